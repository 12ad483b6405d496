//! One `fdistd` process, which ends with its handle.

use std::{
    fs::{self, File},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};

/// No test may reach the logind of the machine that it runs on.
pub const NO_BUS: &str = "unix:path=/nonexistent";

/// Variables to add to a daemon's environment.
pub type Env = Vec<(String, String)>;

pub struct Daemon {
    /// What [`Daemon::restart`] starts it with.
    pub args: Vec<String>,
    pub env: Env,
    child: Child,
    log: PathBuf,
}

pub fn fdistd() -> Command {
    let mut command = super::program("fdistd");
    command
        .env("DBUS_SYSTEM_BUS_ADDRESS", NO_BUS)
        .env_remove("NOTIFY_SOCKET")
        .env_remove("JOURNAL_STREAM");
    command
}

impl Daemon {
    /// Each of `defaults` applies unless `flags` has it.
    pub fn start(
        role: &str,
        flags: &[&str],
        defaults: &[(&str, &str)],
        env: Env,
        log: PathBuf,
    ) -> Self {
        let defaults = defaults
            .iter()
            .filter(|(flag, _)| !flags.contains(flag))
            .flat_map(|(flag, value)| [*flag, *value]);
        let args: Vec<_> = [role]
            .into_iter()
            .chain(flags.iter().copied())
            .chain(defaults)
            .map(str::to_owned)
            .collect();
        Self { child: spawn(&args, &env, &log), args, env, log }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Stops it as systemd would.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.await_exit(), Some(0));
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Kills it if it runs, and starts it again.
    pub fn restart(&mut self) {
        self.kill();
        self.child = spawn(&self.args, &self.env, &self.log);
    }

    /// Waits until it ends by itself, and returns its exit status.
    pub fn await_exit(&mut self) -> Option<i32> {
        super::wait_until("the daemon exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- {}\n{log}", self.log.display());
        } else {
            assert!(!log.contains("panicked at"), "{log}");
        }
    }
}

fn spawn(args: &[String], env: &Env, log: &PathBuf) -> Child {
    let log = File::options().create(true).append(true).open(log).unwrap();
    fdistd()
        .args(args)
        .envs(env.clone())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(log)
        .spawn()
        .unwrap()
}
