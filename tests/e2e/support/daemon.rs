//! One `fdistd` process, which ends with its handle.

use std::{
    fs::{self, File},
    path::PathBuf,
    process::{Child, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};

use super::programs::Programs;

/// Variables to add to a daemon's environment.
pub type Env = Vec<(String, String)>;

pub struct Daemon {
    /// [`Daemon::restart`] starts it with these arguments, and with the two fields below.
    pub args: Vec<String>,
    pub env: Env,
    pub programs: Programs,
    child: Child,
    log: PathBuf,
}

impl Daemon {
    /// Each of `defaults` applies unless `flags` has it.
    pub fn start(
        programs: Programs,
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
        Self { child: spawn(&programs, &args, &env, &log), args, env, programs, log }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Stops it as systemd would.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.await_exit(), Some(0));
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Kills it if it runs, and starts it again.
    pub fn restart(&mut self) {
        self.kill();
        self.child = spawn(&self.programs, &self.args, &self.env, &self.log);
    }

    /// Kills it and any install that it runs, as a power cut does, and starts it again.
    pub fn reboot(&mut self) {
        self.kill_with_install();
        self.restart();
    }

    fn kill_with_install(&mut self) {
        let (pid, is_running) = (self.child.id(), self.is_running());
        let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        let children = threads.filter_map(|it| fs::read_to_string(it.path().join("children")).ok());
        let children: String = children.filter(|_| is_running).collect();
        self.kill();
        for child in children.split_whitespace().filter_map(|it| Pid::from_raw(it.parse().ok()?)) {
            let _has_ended = kill_process(child, Signal::TERM);
        }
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
        self.kill_with_install();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- {}\n{log}", self.log.display());
        } else {
            assert!(!log.contains("panicked at"), "{log}");
        }
    }
}

fn spawn(programs: &Programs, args: &[String], env: &Env, log: &PathBuf) -> Child {
    let log = File::options().create(true).append(true).open(log).unwrap();
    programs
        .fdistd()
        .args(args)
        .envs(env.clone())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(log)
        .spawn()
        .unwrap()
}
