//! Runs an install in a process of its own, so that it and its result outlast a restart of the daemon.
//! An install may itself cause one, as when it upgrades fdist or a library.
//!
//! The supervisor holds the lock of the install folder for as long as it lives, and leaves the result
//! there. Whichever daemon then runs waits for that lock.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use fdist_proto::{Install, InstallStatus, JobId};
use tokio::process::Command;

use super::hook;

/// The package's postinst knows by this folder that the running daemon supervises its installs.
const FOLDER: &str = "install";
const LOCK_FILE: &str = "lock";
const RESULT_FILE: &str = "result.json";
const MAX_RESULT_BYTES: u64 = 1 << 16;
const POLL: Duration = Duration::from_millis(200);

/// The daemon's side. One install runs at a time.
#[derive(Clone, Debug)]
pub struct Installs {
    folder: PathBuf,
}

impl Installs {
    pub fn new(state_dir: &Path) -> Self {
        Self { folder: state_dir.join(FOLDER) }
    }

    /// Runs `program` with its one argument under a supervisor, for at most `time_limit`.
    pub async fn run(
        &self,
        job: JobId,
        program: &Path,
        argument: &Path,
        time_limit: Duration,
    ) -> Install {
        let supervised = async {
            let lock = self.lock().await?;
            // Jobs are numbered anew by another coordinator, so an old result could pass for this one's.
            let _none_there = fs::remove_file(self.folder.join(RESULT_FILE));
            // This path leads to the running program even after an upgrade has replaced its file.
            let mut command = Command::new("/proc/self/exe");
            command
                .arg0("fdistd")
                .args(["supervise", "--"])
                .arg(&self.folder)
                .arg(job.0.to_string());
            command.arg(time_limit.as_millis().to_string()).args([program, argument]);
            command.env_remove("NOTIFY_SOCKET").process_group(0);
            // The lock belongs to the open file, so the supervisor has it from its first moment.
            command.stdin(lock).stdout(Stdio::piped());
            let supervisor = command.spawn()?;
            drop(command);
            supervisor.wait_with_output().await
        };
        match supervised.await {
            Ok(output) => parse(job, &output.stdout),
            Err(error) => lost(format!("cannot start the install in {:?}: {error}", self.folder)),
        }
    }

    /// Waits for the install that an earlier daemon has started, and returns its result.
    pub async fn resume(&self, job: JobId) -> Install {
        let _ended = self.lock().await;
        let mut bytes = Vec::new();
        let file = File::open(self.folder.join(RESULT_FILE));
        let _cut_off = file.and_then(|file| file.take(MAX_RESULT_BYTES).read_to_end(&mut bytes));
        parse(job, &bytes)
    }

    async fn lock(&self) -> io::Result<File> {
        fs::create_dir_all(&self.folder)?;
        let file = File::create(self.folder.join(LOCK_FILE))?;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::WouldBlock) => tokio::time::sleep(POLL).await,
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
    }
}

/// The supervisor's side. The result also goes to standard output, which works on a full disk.
pub async fn supervise(
    folder: &Path,
    job: JobId,
    (program, argument): (&Path, &Path),
    time_limit: Duration,
) -> io::Result<()> {
    let result = serde_json::to_vec(&(job, hook::run(program, argument, time_limit).await))?;
    let stored = File::create(folder.join(RESULT_FILE)).and_then(|mut file| {
        file.write_all(&result)?;
        file.sync_all()
    });
    // Either is enough. The daemon that started this process may be gone.
    io::stdout().write_all(&result).and_then(|()| io::stdout().flush()).or(stored)
}

/// A result that is missing, cut short or another job's means that the install was cut off.
fn parse(job: JobId, bytes: &[u8]) -> Install {
    match serde_json::from_slice::<(JobId, Install)>(bytes) {
        Ok((of, install)) if of == job => install,
        _ => lost(String::new()),
    }
}

fn lost(output: String) -> Install {
    Install { status: InstallStatus::Lost, output }
}
