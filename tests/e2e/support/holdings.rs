//! Fleets that are pushed versions of `app`: what their disks hold, and what fdist says they hold.
//!
//! Both are given as one word for each peer, in the order in which the peers were added.

use std::{
    fs,
    path::PathBuf,
    time::{Duration, Instant},
};

use jiff::{Timestamp, tz::TimeZone};
use serde_json::Value;

use super::{Fleet, Peer, list, row, shifted_clock, text, wait_until};

/// A job waits this long for a peer that is away.
pub const IMPATIENT: [&str; 2] = ["--patience", "3s"];

/// Notes the version in the host's file `runs`, waits while the host has a file `slow`, and fails if
/// the host or the release has a file `broken`.
const INSTALLER: &str = r#"host=$(dirname "$(dirname "$1")")
echo "$(cat "$1/version")" >>"$host/runs"
while [ -e "$host/slow" ]; do sleep 0.05; done
[ ! -e "$host/broken" ] && [ ! -e "$1/broken" ]"#;

/// A change that is still to come after this long is taken for one that never comes.
const SETTLE: Duration = Duration::from_secs(60);

impl Fleet {
    /// A coordinator with these flags, and a peer for each of `groups`.
    pub fn in_groups(flags: &[&str], groups: &[&str]) -> Self {
        let mut fleet = Self::empty(flags);
        for group in groups {
            fleet.enrol(group, &[]);
        }
        fleet
    }

    /// Adds a peer that installs what it gets, and that is in `group` from its first moment.
    pub fn enrol(&mut self, group: &str, flags: &[&str]) {
        let installer = self.path("installer");
        if !installer.exists() {
            self.script("installer", INSTALLER);
        }
        let token = self.invite(&["--uses", "2", "--group", group]);
        self.add_peers(
            1,
            &[&["--join", &token, "--on-delivery", text(&installer)], flags].concat(),
        );
    }

    /// A version of the app whose install fails everywhere.
    pub fn broken_app(&self, version: u32) -> PathBuf {
        let app = self.app(version);
        fs::write(app.join("broken"), "").unwrap();
        app
    }

    /// A file beside the peer's destination, where its installer looks.
    pub fn host_file(&self, peer: usize, name: &str) -> PathBuf {
        self.peers[peer].dest.with_file_name(name)
    }

    /// Runs a command line that must end with `status`, and returns all that it prints as one line.
    #[track_caller]
    pub fn says(&self, line: &str, status: i32) -> String {
        let output = self.run(&line.split(' ').collect::<Vec<_>>());
        let printed = String::from_utf8([output.stderr, output.stdout].concat()).unwrap();
        println!("$ fdist {line}\n{printed}");
        assert_eq!(output.status.code(), Some(status), "fdist {line}");
        printed.split_whitespace().collect::<Vec<_>>().join(" ")
    }

    /// The version on each peer's disk, or `-`.
    pub fn versions(&self) -> String {
        let files = self.peers.iter().map(|peer| peer.dest.join("app/version"));
        words(files.map(|file| fs::read_to_string(file).ok()))
    }

    /// The versions that each peer has run its installer for, as in `1,2,1`, or `-`.
    pub fn runs(&self) -> String {
        let files = (0..self.peers.len()).map(|peer| self.host_file(peer, "runs"));
        words(files.map(|file| Some(fs::read_to_string(file).ok()?.trim().replace('\n', ","))))
    }

    /// Each peer's state and release in `fdist releases`, as in `behind:2`, or `-`.
    pub fn standings(&self) -> String {
        let names = self.json(&["releases"]);
        words(self.peers.iter().map(|peer| {
            let copy = row(row(&names, "app"), &peer.name);
            let release = copy["release"].as_u64().map(|it| format!(":{it}")).unwrap_or_default();
            Some(format!("{}{release}", copy["state"].as_str()?))
        }))
    }

    /// Waits until `fdist releases` says this, and checks that the disks agree with it.
    #[track_caller]
    pub fn await_standings(&self, expected: &str) {
        settle(|| self.standings() == expected);
        assert_eq!(self.standings(), expected, "{}", self.says("jobs", 0));
        let claimed = expected.split(' ').map(|it| Some(it.split_once(':')?.1.to_owned()));
        assert_eq!(self.versions(), words(claimed), "the disks differ from {expected:?}");
    }

    /// The numbers of the app's releases whose files the coordinator keeps.
    pub fn kept(&self) -> Vec<u64> {
        let names = self.json(&["releases"]);
        let kept = list(&row(&names, "app")["releases"]).iter().filter(|it| it["kept"] == true);
        let mut numbers: Vec<_> = kept.map(|it| it["number"].as_u64().unwrap()).collect();
        numbers.sort_unstable();
        numbers
    }

    pub fn await_state(&self, job: &str, state: &str) -> Value {
        self.await_report(job, &format!("job {job} is {state}"), |report| report["state"] == state)
    }

    pub fn switch_off(&mut self, peer: usize) {
        self.peers[peer].daemon.stop();
    }

    /// Starts or restarts the peer, and waits until it has connected.
    pub fn switch_on(&mut self, peer: usize) {
        // A peer counts as online for some seconds after it has stopped, so its log must tell.
        let daemon = &mut self.peers[peer].daemon;
        daemon.kill();
        let before = daemon.log().len();
        daemon.restart();
        wait_until("it connects", || {
            daemon.log()[before..].contains("connected to the coordinator")
        });
        self.await_online([self.peers[peer].name.as_str()]);
    }

    /// Restarts the coordinator, and waits until the peers that are running are back.
    pub fn restart_coordinator(&mut self) {
        self.coordinator.stop();
        self.coordinator.restart();
        self.await_coordinator();
        let running = |peer: &mut Peer| peer.daemon.is_running().then(|| peer.name.clone());
        let names: Vec<_> = self.peers.iter_mut().filter_map(running).collect();
        self.await_online(names.iter().map(String::as_str));
    }

    /// Restarts the coordinator with its clock just before `time`, which a test cannot wait for.
    pub fn skip_to(&mut self, time: Timestamp) {
        self.coordinator.env = shifted_clock(time.as_second() - Timestamp::now().as_second() - 2);
        self.restart_coordinator();
    }
}

#[track_caller]
pub fn assert_mentions(printed: &str, parts: &[&str]) {
    for part in parts {
        assert!(printed.contains(part), "no {part:?} in: {printed}");
    }
}

/// A whole second that lies so far ahead.
pub fn in_seconds(seconds: i64) -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second() + seconds).unwrap()
}

/// The local time of day, as `--at` takes it.
pub fn time_of_day(time: Timestamp) -> String {
    TimeZone::system().to_datetime(time).strftime("%T").to_string()
}

/// Waits for the condition, but leaves it to the caller to say what is wrong if it never holds.
fn settle(condition: impl Fn() -> bool) {
    let start = Instant::now();
    wait_until("the fleet has settled", || condition() || start.elapsed() > SETTLE);
}

fn words(each: impl Iterator<Item = Option<String>>) -> String {
    each.map(|word| word.unwrap_or_else(|| "-".to_owned())).collect::<Vec<_>>().join(" ")
}
