//! One run of one tool: it builds the lab, delivers, and records what was measured.

use std::{
    fs,
    io::{ErrorKind, Write, stderr},
    num::NonZeroUsize,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{
    cases::{Case, Setup, Variation},
    fleet::Fleet,
    lab::{Host, Lab, port_towards, wait_until},
    lldp::Announcer,
    meter::Meter,
    results::{Network, Results, Run, name, with_push},
    tools::{Tool, Trial},
};

const HEARING_TIME: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
pub struct RunOptions {
    /// Add each run to this CSV file, and show the medians of all that it holds
    #[arg(long, value_name = "FILE")]
    pub results: Option<PathBuf>,
    /// fdist's pushes in each run, each of a new release [default: 1; from `scattered` on, 2]
    #[arg(long)]
    pushes: Option<NonZeroUsize>,
    /// Show when each host was busy, and what it and each uplink moved
    #[arg(long)]
    hosts: bool,
    /// Leave each run's logs, reports, maps and busy times in a new folder inside this one
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// How much fdist's daemons log
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: String,
}

pub struct Runner<'a> {
    case: Case,
    variation: String,
    tool: Tool,
    setup: Setup,
    options: &'a RunOptions,
    /// The folder in which this run leaves its files.
    kept: Option<PathBuf>,
}

impl<'a> Runner<'a> {
    pub fn new(case: Case, tool: Tool, variation: &Variation, options: &'a RunOptions) -> Self {
        let setup = Setup::new(case, variation);
        Self { case, variation: variation.label(), tool, setup, options, kept: None }
    }

    /// Returns the figures of each delivery.
    pub fn run(mut self, binaries: &Path) -> Result<Vec<Run>> {
        self.kept = self.options.keep.as_deref().map(|dir| self.new_folder(dir)).transpose()?;
        let lab = Lab::build(&self.setup.layout)?;
        let runs = self.deliver(&lab, binaries);
        self.keep_logs(&lab)?;
        runs
    }

    fn deliver(&self, lab: &Lab, binaries: &Path) -> Result<Vec<Run>> {
        let once = |deliver: &dyn for<'t> Fn(&Trial<'t>) -> Result<Meter<'t>>| {
            let trial = Trial::new(&self.setup, lab)?;
            Ok(vec![self.record(&trial, &deliver(&trial)?, 1, &Value::Null)?])
        };
        match self.tool {
            Tool::Fdist => self.push_repeatedly(lab, binaries),
            Tool::Udpcast => once(&|trial| trial.udpcast()),
            Tool::Uftp => once(&|trial| trial.uftp()),
            Tool::Libtorrent => once(&|trial| trial.libtorrent()),
            Tool::NginxSerial => once(&|trial| trial.nginx(1)),
            Tool::NginxParallel => once(&|trial| trial.nginx(lab.peers().len())),
        }
    }

    fn push_repeatedly(&self, lab: &Lab, binaries: &Path) -> Result<Vec<Run>> {
        let announcer = self.setup.lldp.then(|| Announcer::start(lab, &self.setup.layout));
        let announcer = announcer.transpose()?;
        let fleet = Fleet::start(lab, binaries, |host| self.flags(host))?;
        if let Some(announcer) = &announcer {
            await_announcements(&fleet, announcer.listeners)?;
        }
        let push = |number| {
            let trial = Trial::new(&self.setup, lab)?;
            let meter = trial.fdist(&fleet);
            self.keep_reports(&fleet, number)?;
            self.record(&trial, &meter?, number, &fleet.json(&["report"])?)
        };
        (1..=self.options.pushes.map_or(self.case.pushes(), NonZeroUsize::get)).map(push).collect()
    }

    fn flags(&self, host: &Host) -> String {
        let flags = [
            Some(format!("--log-level {}", self.options.log_level)),
            (!host.is_server()).then(|| "--switch-time 2s --sleep idle".to_owned()),
            self.setup.declared(host.link).map(|mbit| format!("--link-rate {mbit}Mbit")),
            self.setup.zones.get(&host.link.switch).map(|zone| format!("--zone {zone}")),
        ];
        flags.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }

    /// Checks the copies, and prints and stores the figures. `report` is fdist's, or null.
    fn record(&self, trial: &Trial, meter: &Meter, push: usize, report: &Value) -> Result<Run> {
        let traffic = self.traffic(trial.lab, meter);
        self.keep(&format!("{push}-hosts.txt"), &traffic)?;
        trial.lab.compare_copies(&trial.release)?;

        let hosts = trial.lab.hosts.iter();
        let awake: Duration =
            hosts.clone().map(|host| meter.busy(host)).map(|(first, last)| last - first).sum();
        let floor: Duration = hosts.map(|host| self.setup.transfer(host.link)).sum();
        let slow = list(&report["faults"]).iter().filter(|fault| fault["kind"] == "slow");
        let mut slow: Vec<_> = slow.filter_map(|fault| fault["blame"].as_str()).collect();
        slow.sort_unstable();
        slow.dedup();
        let rounded = |figure: f64| (figure * 1e3).round() / 1e3;
        let run = Run {
            case: name(&self.case),
            variation: self.variation.clone(),
            tool: name(&self.tool),
            push,
            awake_ratio: rounded(awake.div_duration_f64(floor)),
            seconds: rounded(meter.elapsed.as_secs_f64()),
            cpu_seconds: meter.cpu_seconds(),
            peak_megabytes: rounded(meter.peak_bytes() as f64 / 1e6),
            called_slow: slow.join(" "),
            surveys: list(&report["surveys"]).len(),
        };
        if let Some(path) = &self.options.results {
            Results::append(path, &run)?;
        }
        let traffic = if self.options.hosts { &traffic } else { "" };
        let network = Network { case: self.case, variation: &self.variation };
        writeln!(stderr(), "{traffic}{network}, {}", summary(&run, report))?;
        Ok(run)
    }

    /// A line for each host and each uplink.
    fn traffic(&self, lab: &Lab, meter: &Meter) -> String {
        let copies = |port: &str| meter.bytes(port).map(|n| n as f64 / self.setup.size as f64);
        let hosts = lab.hosts.iter().map(|host @ Host { name, link, .. }| {
            let ((first, last), [sent, got]) = (meter.busy(host), copies(name));
            format!(
                "{name:>8} on switch {:<2} {first:>9.3?} to {last:>9.3?}, sent {sent:.3} copies, \
                 received {got:.3}\n",
                link.switch
            )
        });
        let uplinks = self.setup.layout.uplinks.iter().zip(1..).map(|(uplink, switch)| {
            let [up, down] = copies(&port_towards(switch));
            let carried = match uplink.radio {
                true => format!("a radio, carried {down:.3} copies"),
                false => format!("carried {down:.3} copies down and {up:.3} up"),
            };
            format!("switch {switch}, behind switch {}: {carried}\n", uplink.parent)
        });
        hosts.chain(uplinks).collect()
    }

    fn new_folder(&self, parent: &Path) -> Result<PathBuf> {
        fs::create_dir_all(parent)?;
        let mut number = 1;
        loop {
            let dir = parent.join(format!("{}-{}-{number}", name(&self.case), name(&self.tool)));
            match fs::create_dir(&dir) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => number += 1,
                made => return Ok(made.and_then(|()| dir.canonicalize())?),
            }
        }
    }

    fn keep(&self, file: &str, text: &str) -> Result<()> {
        let Some(dir) = &self.kept else { return Ok(()) };
        Ok(fs::write(dir.join(file), text)?)
    }

    fn keep_reports(&self, fleet: &Fleet, push: usize) -> Result<()> {
        let Some(dir) = &self.kept else { return Ok(()) };
        let page = dir.join(format!("{push}-report.html"));
        let page = page.to_str().context("the path of --keep is not text")?;
        let commands: [(_, &[_]); 5] = [
            ("report.txt", &["report", "--timeline", "--html", page]),
            ("report.json", &["report", "--json"]),
            ("network.txt", &["network"]),
            ("network.json", &["network", "--json"]),
            ("peers.txt", &["peers"]),
        ];
        for (file, arguments) in commands {
            let text = fleet.ask(arguments).unwrap_or_else(|error| format!("{error:#}"));
            self.keep(&format!("{push}-{file}"), &(text + "\n"))?;
        }
        Ok(())
    }

    fn keep_logs(&self, lab: &Lab) -> Result<()> {
        let Some(dir) = &self.kept else { return Ok(()) };
        for host in &lab.hosts {
            for entry in fs::read_dir(&host.dir)? {
                let entry = entry?;
                if let Some(log) = entry.file_name().to_str().filter(|it| it.ends_with(".log")) {
                    fs::copy(entry.path(), dir.join(format!("{}-{log}", host.name)))?;
                }
            }
        }
        Ok(())
    }
}

/// Waits until the coordinator knows the switch port of as many hosts as can hear one.
fn await_announcements(fleet: &Fleet, listeners: usize) -> Result<()> {
    // The programs of `--binaries` may be too old to read announcements.
    if fleet.ask(&["network", "--help"]).is_err() {
        return Ok(());
    }
    wait_until("the hosts have heard their switches", HEARING_TIME, || {
        let network = fleet.json(&["network"])?;
        let has_heard = |host: &&Value| host["port"].is_string() || host["source"] == "announced";
        Ok(list(&network["hosts"]).iter().filter(has_heard).count() >= listeners)
    })
}

fn summary(run: &Run, report: &Value) -> String {
    let Run { awake_ratio, seconds, cpu_seconds, peak_megabytes, called_slow, .. } = run;
    let figures = format!(
        "{}: ratio {awake_ratio}, {seconds} s, {cpu_seconds} CPU s, {peak_megabytes:.0} MB",
        with_push(&run.tool, run.push)
    );
    if report.is_null() {
        return figures;
    }
    let surveys = list(&report["surveys"]).iter().map(|survey| {
        let (peers, seconds) = (&survey["peers"], survey["seconds"].as_f64().unwrap_or(0.0));
        format!("{peers} peers in {seconds:.1} s found {} bottlenecks", survey["bottlenecks"])
    });
    let surveys = surveys.collect::<Vec<_>>().join(", ");
    let [slow, surveys] = [called_slow, &surveys].map(|it| if it.is_empty() { "none" } else { it });
    format!("{figures}; called slow: {slow}; surveys: {surveys}")
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
