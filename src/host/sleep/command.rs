//! The sleep command: a program of the administrator's that puts the machine to sleep, and returns
//! when it is awake again.

use std::{io, path::Path, process::Stdio};

use fdist_proto::{Moment, Span};
use tokio::process::{Child, Command};

const WAKE_IN: &str = "FDIST_WAKE_IN";

/// One run of the program. Dropping it ends the program.
#[derive(Debug)]
pub struct SleepCommand {
    child: Child,
    began: Moment,
}

impl SleepCommand {
    pub fn begin(program: &Path, now: Moment, wake_at: Option<Moment>) -> io::Result<Self> {
        let mut command = Command::new(program);
        command.stdin(Stdio::null()).kill_on_drop(true);
        command.env_remove(WAKE_IN).env_remove("NOTIFY_SOCKET");
        if let Some(wake_at) = wake_at {
            command.env(WAKE_IN, format!("{:.3}", (wake_at - now).as_secs_f64()));
        }
        Ok(Self { child: command.spawn()?, began: now })
    }

    /// Waits until the program has returned. It is safe to cancel.
    pub async fn returned(&mut self) -> io::Result<()> {
        let status = self.child.wait().await?;
        if status.success() { Ok(()) } else { Err(io::Error::other(status.to_string())) }
    }

    pub fn length(&self, now: Moment) -> Span {
        now - self.began
    }
}
