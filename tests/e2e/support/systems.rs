//! A fleet whose peers each look after a scratch system, with the real apt and dpkg.

use std::{
    env,
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
};

use rustix::fs::{FlockOperation, fcntl_lock};
use serde_json::Value;

use super::{
    Env, Fleet,
    archive::{Archive, Deb, deb, succeed, write},
    json_with_status, list, row, text, wait_until,
};

pub const MAIN: &str = "one";
pub const SECURITY: &str = "one-security";
/// The peers' own sources have this address, which nobody asks.
pub const UNREACHED: &str = "http://deb.example.com";
/// A scratch system has no shell for its maintainer scripts.
const DPKG_FORCE: (&str, &str) = ("DPKG_FORCE", "script-chrootless,not-root");

pub struct Site {
    pub fleet: Fleet,
    pub archive: Archive,
}

/// A folder with dpkg's database and apt's configuration.
pub struct Scratch(pub PathBuf);

impl Site {
    /// The repository has [`MAIN`] and [`SECURITY`], which are empty.
    pub fn start(flags: &[&str]) -> Self {
        let archive = Archive::start();
        let sources = Archive::sources(&archive.url, &archive.keyring(), &[MAIN, SECURITY]);
        Self::with(archive, &sources, Env::new(), flags)
    }

    pub fn with(mut archive: Archive, sources: &str, env: Env, flags: &[&str]) -> Self {
        [MAIN, SECURITY].into_iter().for_each(|suite| archive.publish(suite, &[]));
        let file = archive.path("sources");
        write(&file, sources);
        // The coordinator must not take over a proxy of the machine that runs the tests.
        let config = archive.path("apt.conf");
        write(&config, "Dir::Etc::main \"/dev/null\";\nDir::Etc::parts \"/dev/null\";\n");
        let own = [("APT_CONFIG", text(&config)), ("http_proxy", ""), ("no_proxy", "")];
        let env =
            own.map(|(key, value)| (key.into(), value.into())).into_iter().chain(env).collect();
        let mut fleet = Fleet::empty_in(env, &[&["--apt-sources", text(&file)], flags].concat());
        fleet.env = vec![(DPKG_FORCE.0.into(), DPKG_FORCE.1.into())];
        Self { fleet, archive }
    }

    /// A system of the release [`MAIN`] for amd64, with these packages.
    pub fn system(&self, name: &str, debs: &[Deb]) -> Scratch {
        let system = Scratch(self.fleet.path(&format!("root-{name}")));
        for folder in ["var/lib/dpkg/updates", "var/lib/dpkg/info", "var/log", "etc/apt/apt.conf.d"]
        {
            fs::create_dir_all(system.0.join(folder)).unwrap();
        }
        system.write("var/lib/dpkg/status", "");
        system.write("var/lib/dpkg/arch", "amd64\n");
        fs::copy(self.archive.keyring(), system.0.join("etc/apt/archive.gpg")).unwrap();
        system.set_release(MAIN);
        if !debs.is_empty() {
            succeed(
                system.dpkg().arg("--install").args(debs.iter().map(|it| self.archive.build(it))),
            );
        }
        system
    }

    pub fn add_peer(&mut self, name: &str, system: &Scratch, level: &str, flags: &[&str]) {
        self.fleet.add_peer(
            name,
            &[&["--os-root", text(&system.0), "--os-updates", level], flags].concat(),
        );
    }

    /// A peer that installs all updates, on a system that has version 1 of `tool`.
    pub fn add_plain_peer(&mut self, name: &str) -> Scratch {
        let system = self.system(name, &[deb("tool 1")]);
        self.add_peer(name, &system, "all", &[]);
        system
    }

    /// The report of a `fdist patch` that must end with this status.
    pub fn patch(&self, flags: &[&str], status: i32) -> Value {
        json_with_status(&self.fleet.run(&[&["patch", "--json"], flags].concat()), status)
    }

    /// The latest run's report, as soon as it meets the condition.
    pub fn await_run(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut report = Value::Null;
        wait_until(what, || {
            let output = self.fleet.run(&["patch", "report", "--json"]);
            report = serde_json::from_slice(&output.stdout).unwrap_or_default();
            condition(&report)
        });
        report
    }

    pub fn await_end(&self) -> Value {
        self.await_run("the run ends", |it| it["state"].is_string() && it["state"] != "running")
    }

    /// Starts a run, and returns once the peer has its mirror, whose folder this returns.
    pub fn deliver(&mut self, peer: &str, flags: &[&str]) -> PathBuf {
        let run = self.patch(&[&["--detach"], flags].concat(), 0)["run"].clone();
        let report =
            self.await_run("a job starts", |it| it["run"] == run && it["jobs"][0].is_u64());
        let has_it = |report: &Value| row(report, peer)["state"] == "delivered";
        self.fleet.await_report(&report["jobs"][0].to_string(), "the mirror arrives", has_it);
        self.fleet.peer(peer).dest.join("fdist-os-updates")
    }

    pub fn status(&self, peer: &str) -> Value {
        row(&self.fleet.json(&["patch", "status"]), peer).clone()
    }
}

impl Scratch {
    pub fn write(&self, file: &str, text: &str) {
        write(&self.0.join(file), text);
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.join(file)).unwrap()
    }

    pub fn set_release(&self, release: &str) {
        self.write("etc/os-release", &format!("ID=example\nVERSION_CODENAME={release}\n"));
        let (keyring, security) =
            (Path::new("/etc/apt/archive.gpg"), format!("{release}-security"));
        self.write(
            "etc/apt/sources.list",
            &Archive::sources(UNREACHED, keyring, &[release, &security]),
        );
    }

    pub fn dpkg(&self) -> Command {
        let mut dpkg = Command::new("dpkg");
        dpkg.env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap()));
        dpkg.env(DPKG_FORCE.0, DPKG_FORCE.1).arg("--root").arg(&self.0);
        dpkg
    }

    /// Each package as `NAME=VERSION`, with its state in brackets unless it is installed.
    pub fn packages(&self) -> String {
        let mut query = Command::new("dpkg-query");
        query
            .arg("--root")
            .arg(&self.0)
            .args(["--show", "--showformat=${Package}=${Version}(${db:Status-Status}) "]);
        succeed(&mut query).replace("(installed)", "").trim().to_owned()
    }

    /// Holds dpkg's lock until the file is dropped. An install waits for it before it reads anything.
    pub fn lock(&self) -> File {
        let file = File::create(self.0.join("var/lib/dpkg/lock-frontend")).unwrap();
        fcntl_lock(&file, FlockOperation::LockExclusive).unwrap();
        file
    }
}

/// Each peer of a run's report or of the status as `NAME:STATE`.
pub fn states(report: &Value) -> String {
    let each = list(&report["peers"]).iter().map(|it| format!("{}:{}", it["name"], it["state"]));
    Vec::from_iter(each).join(" ").replace('"', "")
}

#[track_caller]
pub fn assert_has(value: &Value, expected: &str) {
    assert!(value.to_string().contains(expected), "no {expected:?} in {value:#}");
}
