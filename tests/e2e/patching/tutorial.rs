//! Follows `docs/getting-started.md` on loopback, and compares what the commands print with what it shows.
//!
//! Packages and systemd are left to the test in a virtual machine. Here, the steps that need them start
//! or restart a daemon instead. The real output is left in `target/tmp/tutorial.txt`.

use std::{fs, path::Path, process::Command};

use jiff::{Timestamp, tz::TimeZone};

use crate::support::{
    archive::{Archive, deb},
    finish, list, shifted_clock,
    systems::{MAIN, SECURITY, Scratch, Site},
    text, wait_until,
};

const TUTORIAL: &str = include_str!("../../../docs/getting-started.md");
const PEERS: [&str; 3] = ["pc1", "pc2", "pc3"];
const RATE: [&str; 2] = ["--max-rate", "100Mbit"];
const HOUR: i64 = 3600;

struct Walk {
    site: Site,
    systems: Vec<Scratch>,
    /// How far the clocks of all machines are ahead, in seconds.
    shift: i64,
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn the_tutorial_works_as_it_is_written() {
    let (mut walk, mut transcript, mut wrong) = (Walk::start(), String::new(), Vec::new());
    for section in TUTORIAL.split("\n## ") {
        if section.lines().next().unwrap().contains("morning") {
            walk.pass_the_night();
        }
        for (machine, command, shown) in steps(section) {
            let Some(printed) = walk.run(machine, command) else { continue };
            transcript += &format!("{machine}$ {command}\n{printed}");
            wrong.extend((!matches(&shown, &printed)).then_some(command));
        }
    }
    fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join("tutorial.txt"), &transcript).unwrap();
    assert!(wrong.is_empty(), "{wrong:#?} print something else:\n{transcript}");
    assert!(walk.systems.iter().all(|system| system.packages() == "editor=1.1 viewer=2.4"));
}

#[test]
fn only_figures_may_differ_from_what_the_tutorial_shows() {
    assert!(matches("Job 1: took 3 ms\n…\nend\n", "Job 2: took 1.5 s\nmore\nend\n"));
    assert!(!matches("Job 1: done\n", "Job 1: failed\n") && !matches("", "a warning\n"));
}

impl Walk {
    /// It is four in the afternoon, and two packages have security updates.
    fn start() -> Self {
        let now = TimeZone::system().to_datetime(Timestamp::now());
        let shift = i64::from(16 - now.hour()) * HOUR - i64::from(now.minute()) * 60;
        let archive = Archive::start();
        let sources = Archive::sources(&archive.url, &archive.keyring(), &[MAIN, SECURITY]);
        let mut site = Site::with(archive, &sources, shifted_clock(shift), &RATE);
        site.fleet.env.extend(shifted_clock(shift));
        let installed = [deb("editor 1.0"), deb("viewer 2.3")];
        site.archive.publish(MAIN, &installed);
        site.archive.publish(SECURITY, &[deb("editor 1.1"), deb("viewer 2.4")]);
        let systems = PEERS.map(|name| site.system(name, &installed)).into();
        Self { site, systems, shift }
    }

    /// Returns what the command printed, unless this test can only stand in for it.
    fn run(&mut self, machine: &str, command: &str) -> Option<String> {
        let fleet = &mut self.site.fleet;
        let words = Vec::from_iter(command.split(' ').skip_while(|word| *word == "sudo"));
        let script = match words[..] {
            ["apt", "install", _] | ["systemctl", "enable", "--now", "fdistd-coordinator"] => {
                return None;
            }
            ["fdist", "join", _] => {
                for (name, system) in PEERS.iter().zip(&self.systems) {
                    let config = fleet.path(&format!("{name}.toml"));
                    fs::write(&config, format!("os-root = {:?}\n", system.0)).unwrap();
                    fleet.add_peer(
                        name,
                        &[&["--config", text(&config), "--switch-time", "3s"][..], &RATE].concat(),
                    );
                }
                return None;
            }
            ["systemctl", "restart", "fdistd"] => {
                (0..PEERS.len()).for_each(|peer| fleet.switch_on(peer));
                return None;
            }
            _ => command.replace("sudo ", "").replace("/etc/fdist/peer.toml", "pc?.toml"),
        };
        let dest =
            fleet.peers.iter().find(|peer| peer.name == machine).map(|peer| text(&peer.dest));
        let script = script.replace("/var/lib/fdist/releases", dest.unwrap_or_default());
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("PATH=$0:$PATH; {script} 2>&1")]).arg(&fleet.command_programs.0);
        shell.env("FDIST_STATE_DIR", fleet.state_dir()).envs(shifted_clock(self.shift));
        let output = finish(shell.current_dir(fleet.path("")));
        assert!(output.status.success(), "{command}: {output:?}");
        let printed = String::from_utf8(output.stdout).unwrap();
        if let Some(token) = printed.lines().find(|line| line.starts_with("fdist1_")) {
            fleet.token = token.to_owned();
        }
        Some(printed)
    }

    /// Sets all clocks to two in the morning, and waits until the work is done.
    fn pass_the_night(&mut self) {
        self.site.await_run("the patches are booked", |run| run["jobs"][0].is_u64());
        let fleet = &mut self.site.fleet;
        self.shift += 10 * HOUR;
        fleet.coordinator.stop();
        fleet.coordinator.env.extend(shifted_clock(self.shift));
        for peer in &mut fleet.peers {
            peer.daemon.stop();
            peer.daemon.env.extend(shifted_clock(self.shift));
        }
        fleet.coordinator.restart();
        fleet.await_coordinator();
        fleet.peers.iter_mut().for_each(|peer| peer.daemon.restart());
        wait_until("all jobs are done", || {
            list(&fleet.json(&["jobs"])).iter().all(|job| job["state"] == "done")
        });
        self.site.await_end();
    }
}

/// The commands of a section, each with its machine and with the output that is shown.
fn steps(section: &str) -> Vec<(&str, &str, String)> {
    let blocks = section.split("```console\n").skip(1).filter_map(|rest| rest.split("```").next());
    let mut steps = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match line.split_once("$ ").filter(|(machine, _)| !machine.contains(' ')) {
            Some((machine, command)) => steps.push((machine, command, String::new())),
            None => steps.last_mut().unwrap().2 += &format!("{line}\n"),
        }
    }
    steps
}

/// Compares the words, apart from figures and their units. A line of `…` stands for any lines. The
/// check against the model is left out, since it depends on how busy the machine is.
fn matches(shown: &str, printed: &str) -> bool {
    let words = |text: &str| {
        let units = ["µs", "ms", "s", "min", "mJ", "J", "kJ", "B", "kB", "MB", "now"];
        let mut is_model = false;
        let lines = text.lines().filter(|line| {
            is_model = line.starts_with("  Model ") || is_model && line.starts_with("   ");
            !is_model
        });
        let words =
            lines.flat_map(str::split_whitespace).map(|word| word.trim_end_matches([',', '.']));
        let words =
            words.filter(|it| !it.contains(|c: char| c.is_ascii_digit()) && !units.contains(it));
        String::from_iter(words.map(|word| format!("{word} ")))
    };
    let (printed, parts) = (words(printed), Vec::from_iter(shown.split("…\n").map(words)));
    let mut rest = printed.strip_prefix(&parts[0]);
    for part in parts.iter().skip(1) {
        rest =
            rest.and_then(|rest| Some(if part.is_empty() { "" } else { rest.split_once(part)?.1 }));
    }
    rest == Some("")
}
