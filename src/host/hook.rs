//! Runs a program of the administrator's: on-delivery on a peer, and on-night-end on the coordinator.
//!
//! The program gets no input and a process group of its own, and only a few lines of its output are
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

use super::install_output::InstallOutput;

/// The default capacity of a pipe.
const READ_BYTES: usize = 64 << 10;

/// The pause between reads, so that endless output cannot keep the daemon busy.
const READ_PAUSE: Duration = Duration::from_millis(5);

/// How long a program may take to exit after a signal.
const GRACE: Duration = Duration::from_secs(2);

/// Runs `program` with `published_path` as its one argument, for at most `time_limit`.
pub async fn run(program: &Path, published_path: &Path, time_limit: Duration) -> Install {
    let mut command = Command::new(program);
    command.arg(published_path);
    supervise(command, time_limit).await.unwrap_or_else(|error| Install {
        status: InstallStatus::Lost,
        output: format!("cannot run {program:?}: {error}; check the peer's on-delivery setting"),
    })
}

/// Runs the command for at most `time_limit`, and returns how it ended and what it printed.
pub async fn supervise(mut command: Command, time_limit: Duration) -> io::Result<Install> {
    let (reader, writer) = io::pipe()?;
    let mut output = OutputReader {
        pipe: pipe::Receiver::from_owned_fd(reader.into())?,
        kept: InstallOutput::default(),
    };
    let child = command
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .process_group(0)
        .spawn()?;
    // The command holds the pipe's other end, which must close for the output to end.
    drop(command);
    let mut group = ProcessGroup::led_by(child);
    let status = tokio::select! {
        status = group.wait(time_limit) => status?,
        never = output.follow() => match never {},
    };
    drop(group);
    Ok(Install { status, output: output.finish(status) })
}

/// A process group, which is killed when this is dropped.
struct ProcessGroup {
    leader: Child,
    id: Option<Pid>,
}

impl ProcessGroup {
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
            // This fails if the group has no processes left, which needs no handling.
            let _ = kill_process_group(id, signal);
        }
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// Reads the output from a pipe.
struct OutputReader {
    pipe: pipe::Receiver,
    kept: InstallOutput,
}

impl OutputReader {
    async fn follow(&mut self) -> Infallible {
        let mut buffer = vec![0; READ_BYTES];
        while let Ok(length @ 1..) = self.pipe.read(&mut buffer).await {
            self.kept.push(&buffer[..length]);
            sleep(READ_PAUSE).await;
        }
        future::pending().await
    }

    /// Reads what is in the pipe now, and returns the kept lines. It does not wait for the pipe to
    /// close, because a process that left the group may hold it open for ever.
    fn finish(mut self, status: InstallStatus) -> String {
        let mut buffer = vec![0; READ_BYTES];
        if let Ok(length) = rustix::io::read(&self.pipe, &mut buffer[..]) {
            self.kept.push(&buffer[..length]);
        }
        self.kept.finish(!status.succeeded())
    }
}

fn install_status(status: ExitStatus) -> InstallStatus {
    (status.code().map(InstallStatus::Exited))
        .or(status.signal().map(InstallStatus::Signalled))
        .unwrap_or(InstallStatus::Lost)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const PLENTY: Duration = Duration::from_secs(600);

    #[tokio::test]
    async fn the_status_and_both_outputs_are_reported_in_order() {
        let install = shell("echo one; echo two >&2; printf 'three \\377'; exit 7", PLENTY).await;
        assert_eq!(install.status, InstallStatus::Exited(7));
        assert_eq!(install.output, "one\ntwo\nthree \u{fffd}");
        assert_eq!(shell("kill -9 $$", PLENTY).await.status, InstallStatus::Signalled(9));
    }

    #[tokio::test]
    async fn a_program_that_reads_gets_no_input() {
        let install = shell("cat; read answer || echo none", PLENTY).await;
        assert_eq!((install.status, install.output.as_str()), (InstallStatus::Exited(0), "none"));
    }

    #[tokio::test]
    async fn only_the_end_of_much_output_is_kept() {
        let lines = Vec::from_iter((99_982..=100_000).map(|line| line.to_string()));
        let expected = format!("[99981 lines omitted]\n{}", lines.join("\n"));
        assert_eq!(shell("seq 100000", PLENTY).await.output, expected);
        assert_eq!(shell("head -c 300000 /dev/zero", PLENTY).await.output.len(), 300);
    }

    #[tokio::test]
    async fn a_program_that_hangs_or_prints_for_ever_is_stopped() {
        let limit = Duration::from_millis(200);
        let installs = tokio::join!(
            shell("sleep 600", limit),
            shell("yes", limit),
            shell("trap '' TERM; exec >&- 2>&-; sleep 600", limit),
        );
        for install in <[Install; 3]>::from(installs) {
            assert_eq!(install.status, InstallStatus::TimedOut);
        }
    }

    #[tokio::test]
    async fn children_left_behind_are_not_waited_for_and_do_not_survive() {
        let install = shell("sleep 600 & echo $!", PLENTY).await;
        assert_eq!(install.status, InstallStatus::Exited(0));
        let stat = format!("/proc/{}/stat", install.output.parse::<u32>().unwrap());
        let died = async {
            while fs::read_to_string(&stat).is_ok_and(|stat| !stat.contains(") Z ")) {
                sleep(READ_PAUSE).await;
            }
        };
        timeout(Duration::from_secs(60), died).await.unwrap();
    }

    #[tokio::test]
    async fn a_missing_program_is_named() {
        let install = run("/no/such/program".as_ref(), "x".as_ref(), PLENTY).await;
        assert_eq!(install.status, InstallStatus::Lost);
        assert!(install.output.contains("/no/such/program"), "{}", install.output);
    }

    async fn shell(script: &str, time_limit: Duration) -> Install {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, script).unwrap();
        run("/bin/sh".as_ref(), file.path(), time_limit).await
    }
}
