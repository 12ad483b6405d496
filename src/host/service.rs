//! What a systemd service needs: notifications, the watchdog and signals. Outside systemd, the
//! notifications are dropped.

use std::{io, time::Duration};

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

pub fn ready() {
    notify(NotifyState::Ready);
}

/// Sets the line that `systemctl status` shows.
pub fn status(text: &str) {
    // systemd would read a second line as another notification.
    notify(NotifyState::Status(&text.replace(char::is_control, " ")));
}

pub fn stopping() {
    notify(NotifyState::Stopping);
}

/// How often to call [`ping_watchdog`], if the unit has a watchdog. The watchdog does not count
/// time in suspend.
pub fn watchdog_interval() -> Option<Duration> {
    sd_notify::watchdog_enabled().map(|limit| limit / 3)
}

/// Call this from the main loop, so that the watchdog notices when that loop hangs.
pub fn ping_watchdog() {
    notify(NotifyState::Watchdog);
}

/// Completes at SIGTERM or SIGINT. They are caught from this call on, not from the first poll.
pub fn termination() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// From now on, a write past the limit on the size of a file fails instead of ending the process.
pub fn survive_file_size_limit() -> io::Result<()> {
    // tokio keeps the signal handler installed after the listener is dropped.
    let _listener = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    Ok(())
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}
