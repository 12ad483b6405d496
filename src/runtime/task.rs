//! Waiting for tasks and for blocking work, and what a panic in any of them does.
//!
//! tokio catches a task's panic, and a thread's panic ends only that thread. The daemon would then
//! wait for ever for the lost work while it still fed the watchdog. So any panic ends the process.

use std::{panic, process, sync::Once};

use tokio::task::JoinError;
use tracing::error;

/// The status with which Rust ends a program whose main thread panics. The units restart on it.
const PANIC_STATUS: i32 = 101;

/// From now on, a panic on any thread is written to stderr and then ends the process at once.
///
/// Nothing is unwound or flushed. Both daemons are built to survive `kill -9` at any moment.
pub fn exit_on_panic() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            print(panic);
            error!(
                "stopping because of the panic above, which is a bug in fdist; please report it"
            );
            process::exit(PANIC_STATUS)
        }));
    });
}

/// Runs work that blocks on a thread of its own.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    output(tokio::task::spawn_blocking(work).await).await
}

/// The output of a task that is never aborted. If the task panicked, so does this.
pub async fn output<T>(joined: Result<T, JoinError>) -> T {
    match joined.map_err(JoinError::try_into_panic) {
        Ok(output) => output,
        Err(Ok(panic)) => panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop the waiting task too.
        Err(Err(_cancelled)) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use std::{env, process::Command, thread, time::Duration};

    use super::*;
    use crate::runtime::block_on;

    const PLACE: &str = "FDIST_TEST_PANIC_IN";

    /// The test starts its own program again, as a daemon that panics in the named place.
    #[test]
    fn a_panic_in_any_task_or_thread_ends_the_process() {
        if let Ok(place) = env::var(PLACE) {
            return run_daemon_that_panics(place);
        }
        for place in ["task", "blocking task", "thread"] {
            let output = Command::new(env::current_exe().unwrap())
                .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
                .env(PLACE, place)
                .output()
                .unwrap();
            let log = String::from_utf8_lossy(&output.stderr);
            assert_eq!(output.status.code(), Some(PANIC_STATUS), "{place}: {log}");
            assert!(log.contains(&format!("a bug in a {place}")), "{log}");
            assert!(log.contains("ERROR") && log.contains("please report it"), "{log}");
        }
    }

    #[test]
    fn systemd_restarts_both_daemons_after_a_panic() {
        let peer = include_str!("../../systemd/fdistd.service");
        let coordinator = include_str!("../../systemd/fdistd-coordinator.service");
        for unit in [peer, coordinator] {
            assert!(unit.lines().any(|line| line == "Restart=on-failure"));
            let mut exceptions = unit.lines().filter(|line| line.contains("ExitStatus="));
            assert!(exceptions.all(|line| !line.contains(&PANIC_STATUS.to_string())));
        }
    }

    /// The daemon runs on a second thread, as in `fdist demo`. If it survives, the status is 0.
    fn run_daemon_that_panics(place: String) {
        tracing_subscriber::fmt().with_writer(std::io::stderr).init();
        let daemon = async move {
            let message = format!("a bug in a {place}");
            let bug = move || panic!("{message}");
            match place.as_str() {
                "task" => drop(tokio::spawn(async move { bug() })),
                "blocking task" => drop(tokio::task::spawn_blocking(bug)),
                _ => drop(thread::spawn(bug)),
            }
            tokio::time::sleep(Duration::from_secs(60)).await;
            Ok(())
        };
        thread::spawn(|| block_on(daemon)).join().unwrap().unwrap();
    }
}
