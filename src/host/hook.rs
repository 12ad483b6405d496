//! Runs the peer's on-delivery program.
//!
//! The program gets no input and a process group of its own, and only the end of its output is
//! kept. When it ends, runs out of time or is no longer awaited, the whole group is killed.

use std::{
    convert::Infallible,
    future, io,
    os::unix::process::ExitStatusExt,
    path::Path,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use fdist_proto::{Install, InstallStatus};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    io::AsyncReadExt,
    net::unix::pipe,
    process::{Child, Command},
    time::{sleep, timeout},
};

const KEPT_BYTES: usize = 2048;
const KEPT_LINES: usize = 20;

/// What a pipe holds by default.
const READ_BYTES: usize = 64 << 10;

/// The pause between reads, so that endless output cannot keep the daemon busy.
const READ_PAUSE: Duration = Duration::from_millis(5);

/// The time that a program has to obey a signal.
const GRACE: Duration = Duration::from_secs(2);

/// Runs `program` with `published_path` as its one argument, for at most `time_limit`.
pub async fn run(program: &Path, published_path: &Path, time_limit: Duration) -> Install {
    supervise(program, published_path, time_limit).await.unwrap_or_else(|error| Install {
        status: InstallStatus::Lost,
        output: format!("cannot run {program:?}: {error}; check the peer's on-delivery setting"),
    })
}

async fn supervise(program: &Path, argument: &Path, time_limit: Duration) -> io::Result<Install> {
    let (reader, writer) = io::pipe()?;
    let mut output = Tail { pipe: pipe::Receiver::from_owned_fd(reader.into())?, kept: Vec::new() };
    let child = Command::new(program)
        .arg(argument)
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .process_group(0)
        .spawn()?;
    let mut group = Group::led_by(child);
    let status = tokio::select! {
        status = group.wait(time_limit) => status?,
        never = output.follow() => match never {},
    };
    drop(group);
    Ok(Install { status, output: output.finish() })
}

/// A process group, which is killed when this is dropped.
struct Group {
    leader: Child,
    id: Option<Pid>,
}

impl Group {
    fn led_by(leader: Child) -> Self {
        Self { id: leader.id().and_then(|id| Pid::from_raw(id as i32)), leader }
    }

    async fn wait(&mut self, time_limit: Duration) -> io::Result<InstallStatus> {
        if let Ok(status) = timeout(time_limit, self.leader.wait()).await {
            return status.map(install_status);
        }
        for signal in [Signal::TERM, Signal::KILL] {
            self.signal(signal);
            if timeout(GRACE, self.leader.wait()).await.is_ok() {
                break;
            }
        }
        Ok(InstallStatus::TimedOut)
    }

    fn signal(&self, signal: Signal) {
        if let Some(id) = self.id {
            // It fails when nobody is left.
            let _ = kill_process_group(id, signal);
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// The end of what comes out of a pipe.
struct Tail {
    pipe: pipe::Receiver,
    kept: Vec<u8>,
}

impl Tail {
    async fn follow(&mut self) -> Infallible {
        let mut buffer = vec![0; READ_BYTES];
        while let Ok(length @ 1..) = self.pipe.read(&mut buffer).await {
            self.keep(&buffer[..length]);
            sleep(READ_PAUSE).await;
        }
        future::pending().await
    }

    /// Takes what is in the pipe now. A process that left the group may hold it open for ever.
    fn finish(mut self) -> String {
        let mut buffer = vec![0; READ_BYTES];
        if let Ok(length) = rustix::io::read(&self.pipe, &mut buffer[..]) {
            self.keep(&buffer[..length]);
        }
        let text = String::from_utf8_lossy(&self.kept);
        let lines = Vec::from_iter(text.trim_end().lines());
        lines[lines.len().saturating_sub(KEPT_LINES)..].join("\n")
    }

    fn keep(&mut self, bytes: &[u8]) {
        self.kept.extend_from_slice(bytes);
        self.kept.drain(..self.kept.len().saturating_sub(KEPT_BYTES));
    }
}

fn install_status(status: ExitStatus) -> InstallStatus {
    (status.code().map(InstallStatus::Exited))
        .or(status.signal().map(InstallStatus::Signalled))
        .unwrap_or(InstallStatus::Lost)
}
