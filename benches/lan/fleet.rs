//! fdist in a lab: a coordinator on the server, and an enrolled peer on every other host.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::lab::{Host, Lab, Process, wait_until};

pub const PORT: u16 = 7400;

const START_TIME: Duration = Duration::from_secs(120);

pub struct Fleet<'a> {
    /// The daemons, in the order of the lab's hosts.
    pub daemons: Vec<Process>,
    lab: &'a Lab,
    binaries: PathBuf,
}

impl<'a> Fleet<'a> {
    /// Starts the daemons, and returns once every peer is online. `flags` gives each daemon's own
    /// flags, separated by spaces.
    pub fn start(lab: &'a Lab, binaries: &Path, flags: impl Fn(&Host) -> String) -> Result<Self> {
        let mut fleet = Self { daemons: Vec::new(), lab, binaries: binaries.to_owned() };
        let daemon = |host: &Host, role: String| {
            let line = format!("{role} --state-dir state {}", flags(host));
            host.start(binaries.join("fdistd"), line.split_whitespace())
        };
        let server = lab.server();
        let listen = match flags(server).contains("--listen") {
            true => String::new(),
            false => format!("--listen {}:{PORT}", server.address),
        };
        fleet.daemons.push(daemon(server, format!("coordinator {listen}"))?);
        fleet.await_online(0)?;
        let token = fleet.ask(&["invite", "--uses", &lab.peers().len().to_string()])?;
        for peer in lab.peers() {
            let role = format!("peer --dest dest --name {} --join {token}", peer.name);
            fleet.daemons.push(daemon(peer, role)?);
        }
        fleet.await_online(lab.peers().len())?;
        Ok(fleet)
    }

    /// Starts `fdist push`.
    pub fn push(&self, release: &Path) -> Result<Process> {
        self.push_with(release, &[])
    }

    pub fn push_with(&self, release: &Path, flags: &[&str]) -> Result<Process> {
        let release = release.to_str().context("the lab's path is not text")?;
        self.lab
            .server()
            .start(self.fdist(), [&["--state-dir", "state", "push", release], flags].concat())
    }

    /// Runs `fdist` with `--json`.
    pub fn json(&self, arguments: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&self.ask(&[arguments, &["--json"]].concat())?)?)
    }

    /// The end of every daemon's log, to explain a failure.
    pub fn logs(&self) -> String {
        let log = |(host, daemon): (&Host, &Process)| {
            let output = daemon.output();
            let lines: Vec<_> = output.lines().collect();
            format!("{}:\n{}\n", host.name, lines[lines.len().saturating_sub(30)..].join("\n"))
        };
        self.lab.hosts.iter().zip(&self.daemons).map(log).collect()
    }

    pub fn await_online(&self, count: usize) -> Result<()> {
        wait_until("the daemons are up", START_TIME, || {
            for daemon in &self.daemons {
                ensure!(!daemon.ended()?, "a daemon stopped: {}", daemon.output());
            }
            let Ok(Value::Array(peers)) = self.json(&["peers"]) else { return Ok(false) };
            Ok(peers.iter().filter(|peer| peer["online"] == true).count() == count)
        })
    }

    /// Runs `fdist`, and returns what it printed.
    pub fn ask(&self, arguments: &[&str]) -> Result<String> {
        let mut command = self.lab.server().net.command(self.fdist());
        command.current_dir(&self.lab.server().dir).args(["--state-dir", "state"]);
        let output = command.args(arguments).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?.trim().to_owned())
    }

    fn fdist(&self) -> PathBuf {
        self.binaries.join("fdist")
    }
}
