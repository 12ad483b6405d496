//! A coordinator and its peers, as processes in a temporary folder.
//!
//! Unless a test says otherwise, every daemon listens on a free loopback port, peers are `idle`
//! with no switch time, and the coordinator is so patient that a busy test machine causes no fault.

pub mod archive;
mod browser;
pub mod client;
mod clock;
mod daemon;
mod files;
pub mod holdings;
pub mod http;
mod programs;
mod stand_in;
pub mod systems;
pub mod trees;
pub mod underway;
mod unprivileged;

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tempfile::TempDir;

pub use self::{
    browser::Browser,
    clock::{clock_at_hour, shifted_clock},
    daemon::{Daemon, Env},
    files::{copy_folder, files_under, read_json},
    programs::{Programs, fdist, fdistd},
    stand_in::StandIn,
};

/// This is far longer than anything should take. It only turns a hang into a failure.
const GIVE_UP: Duration = Duration::from_secs(180);

/// A script that waits until the test writes the file `go`, or until the test's folder is deleted.
pub const AWAIT_GO: &str =
    r#"while [ -e "$0" ] && [ ! -e "$(dirname "$0")/go" ]; do sleep 0.05; done"#;

pub struct Fleet {
    pub peers: Vec<Peer>,
    pub coordinator: Daemon,
    /// An invite token for any number of peers.
    pub token: String,
    /// The environment of the peers that are added from now on.
    pub env: Env,
    /// The programs of the peers that are added from now on.
    pub peer_programs: Programs,
    /// The programs from which the `fdist` command is taken.
    pub command_programs: Programs,
    dir: TempDir,
}

pub struct Peer {
    pub name: String,
    pub daemon: Daemon,
    pub state_dir: PathBuf,
    pub dest: PathBuf,
}

impl Fleet {
    /// A coordinator and `peers` peers that are online, all with the same `host` flags.
    pub fn start(peers: usize, host: &[&str]) -> Self {
        let mut fleet = Self::empty(host);
        fleet.add_peers(peers, host);
        fleet
    }

    /// A coordinator with these flags, and no peers yet.
    pub fn empty(flags: &[&str]) -> Self {
        Self::empty_in(Env::new(), flags)
    }

    /// As [`Fleet::empty`], with `env` for the coordinator.
    pub fn empty_in(env: Env, flags: &[&str]) -> Self {
        Self::empty_with(Programs::current(), env, flags)
    }

    /// As [`Fleet::empty_in`], with `programs` for the coordinator, the peers and the command.
    pub fn empty_with(programs: Programs, env: Env, flags: &[&str]) -> Self {
        let dir = tempfile::Builder::new().prefix("fdist-test-").tempdir().unwrap();
        let state_dir = dir.path().join("coordinator");
        let defaults =
            [("--state-dir", text(&state_dir)), ("--listen", "127.0.0.1:0"), ("--patience", "30s")];
        let coordinator = Daemon::start(
            programs.clone(),
            "coordinator",
            flags,
            &defaults,
            env,
            dir.path().join("coordinator.log"),
        );
        let mut fleet = Self {
            peers: Vec::new(),
            coordinator,
            token: String::new(),
            env: Env::new(),
            peer_programs: programs.clone(),
            command_programs: programs,
            dir,
        };
        fleet.await_coordinator();
        fleet.token = fleet.invite(&["--uses", "100000"]);
        fleet
    }

    /// Adds peers called `peer0`, `peer1` and so on, and waits until they are online.
    pub fn add_peers(&mut self, count: usize, flags: &[&str]) {
        let first = self.peers.len();
        for index in first..first + count {
            self.spawn_peer(&format!("peer{index}"), flags);
        }
        self.await_online(self.peers[first..].iter().map(|peer| peer.name.as_str()));
    }

    /// Adds one peer, and waits until it is online.
    pub fn add_peer(&mut self, name: &str, flags: &[&str]) {
        self.spawn_peer(name, flags);
        self.await_online([name]);
    }

    /// Adds one peer without waiting for anything.
    pub fn spawn_peer(&mut self, name: &str, flags: &[&str]) {
        let home = self.path(&format!("host{}", self.peers.len()));
        let (state_dir, dest) = (home.join("state"), home.join("dest"));
        let defaults = [
            ("--state-dir", text(&state_dir)),
            ("--dest", text(&dest)),
            ("--name", name),
            ("--join", &self.token),
            ("--listen", "127.0.0.1:0"),
            ("--sleep", "idle"),
            ("--switch-time", "0s"),
        ];
        let daemon = Daemon::start(
            self.peer_programs.clone(),
            "peer",
            flags,
            &defaults,
            self.env.clone(),
            home.with_extension("log"),
        );
        self.peers.push(Peer { name: name.to_owned(), daemon, state_dir, dest });
    }

    pub fn peer(&mut self, name: &str) -> &mut Peer {
        self.peers.iter_mut().find(|peer| peer.name == name).expect("a peer of that name")
    }

    pub fn await_coordinator(&self) {
        wait_until("the coordinator answers", || self.run(&["jobs"]).status.success());
    }

    pub fn await_online<'a>(&self, names: impl IntoIterator<Item = &'a str>) {
        let names: Vec<_> = names.into_iter().collect();
        wait_until("the peers are online", || {
            let peers = self.json(&["peers"]);
            let online = |name: &&str| {
                list(&peers).iter().any(|peer| peer["name"] == *name && peer["online"] == true)
            };
            names.iter().all(online)
        });
    }

    /// A path in the test's own folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn state_dir(&self) -> PathBuf {
        self.path("coordinator")
    }

    /// Writes a file of bytes that do not compress, and that differ with its name and size.
    pub fn file(&self, name: &str, size: usize) -> PathBuf {
        let mut bytes = vec![0; size];
        blake3::Hasher::new()
            .update(format!("{name} {size}").as_bytes())
            .finalize_xof()
            .fill(&mut bytes);
        let path = self.path(name);
        fs::write(&path, bytes).unwrap();
        path
    }

    /// `fdist`, pointed at this coordinator.
    pub fn fdist(&self, args: &[&str]) -> Command {
        let mut command = self.command_programs.fdist();
        command.env("FDIST_STATE_DIR", self.state_dir()).args(args);
        command
    }

    pub fn run(&self, args: &[&str]) -> Output {
        finish(&mut self.fdist(args))
    }

    /// The JSON of a command that must succeed.
    pub fn json(&self, args: &[&str]) -> Value {
        json_with_status(&finish(self.fdist(args).arg("--json")), 0)
    }

    pub fn invite(&self, flags: &[&str]) -> String {
        let output = finish(self.fdist(&["invite"]).args(flags));
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// The report of a push that must reach every peer.
    pub fn push(&self, path: &Path, flags: &[&str]) -> Value {
        self.push_with_status(path, flags, 0)
    }

    pub fn push_with_status(&self, path: &Path, flags: &[&str], status: i32) -> Value {
        json_with_status(&finish(self.fdist(&["push", text(path), "--json"]).args(flags)), status)
    }

    /// Starts a push, and returns its job.
    pub fn detach(&self, path: &Path, flags: &[&str]) -> String {
        self.json(&[&["push", text(path), "--detach"], flags].concat())["job"].to_string()
    }

    /// The job's report, as soon as it meets the condition.
    pub fn await_report(&self, job: &str, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut report = Value::Null;
        wait_until(what, || {
            report = serde_json::from_slice(&self.run(&["report", job, "--json"]).stdout)
                .unwrap_or_default();
            condition(&report)
        });
        report
    }

    /// The job's report, once every peer has the release.
    pub fn await_done(&self, job: &str) -> Value {
        self.await_report(job, "the job is done", |report| report["state"] == "done")
    }

    /// Pushes a small new file, and returns the report once every peer has it, latecomers included.
    pub fn push_until_done(&self, name: &str) -> Value {
        let file = self.file(name, 100_000);
        let report = self.await_done(&self.detach(&file, &[]));
        self.assert_all_hold(&file);
        report
    }

    /// Asserts that every peer holds exactly the bytes of this file, under its name.
    pub fn assert_all_hold(&self, file: &Path) {
        for peer in &self.peers {
            peer.assert_holds(file);
        }
    }
}

impl Peer {
    pub fn assert_holds(&self, file: &Path) {
        let copy = fs::read(self.dest.join(file.file_name().unwrap())).ok();
        assert!(
            copy == Some(fs::read(file).unwrap()),
            "{} lacks a true copy of {file:?}",
            self.name
        );
    }
}

/// Runs a command to its end, and kills it if it hangs.
pub fn finish(command: &mut Command) -> Output {
    let child =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let pid = rustix::process::Pid::from_child(&child);
    let (done, is_done) = std::sync::mpsc::channel();
    thread::spawn(move || done.send(child.wait_with_output().unwrap()));
    is_done.recv_timeout(GIVE_UP).unwrap_or_else(|_| {
        rustix::process::kill_process(pid, rustix::process::Signal::KILL).unwrap();
        panic!("{command:?} hangs: {:?}", is_done.recv())
    })
}

pub fn json_with_status(output: &Output, status: i32) -> Value {
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert_eq!(output.status.code(), Some(status), "{stderr}\n{stdout}");
    serde_json::from_str(&stdout).unwrap_or_else(|error| panic!("{error}: {stdout}"))
}

/// Asserts that the command ended with `status` and one error, which holds `expected`.
pub fn assert_refused(output: &Output, status: i32, expected: &str) {
    let stderr = String::from_utf8_lossy(&output.stderr);
    let errors: Vec<_> = stderr.lines().filter(|line| line.starts_with("error: ")).collect();
    assert!(
        matches!(errors[..], [error] if error.contains(expected)),
        "no {expected:?} in: {stderr}"
    );
    assert_eq!(output.status.code(), Some(status), "{stderr}");
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(5));
    while !condition() {
        assert!(start.elapsed() < GIVE_UP, "gave up waiting until {what}");
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The row of a report, or of `fdist peers`, that has this name.
pub fn row<'a>(rows: &'a Value, name: &str) -> &'a Value {
    let mut rows = list(rows.get("peers").unwrap_or(rows)).iter();
    rows.find(|row| row["name"] == name).unwrap_or(&Value::Null)
}

pub fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// Sends one line to the coordinator's socket, and returns the message that it answers with.
pub fn ask_socket(fleet: &Fleet, message: &Value) -> Value {
    let mut socket = UnixStream::connect(fleet.state_dir().join("admin.sock")).unwrap();
    writeln!(socket, "{}", json!({ "version": 1, "message": message })).unwrap();
    let line = BufReader::new(socket).lines().next().unwrap().unwrap();
    serde_json::from_str::<Value>(&line).unwrap()["message"].take()
}
