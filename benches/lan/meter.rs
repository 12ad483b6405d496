//! Measures a tool from outside: its bytes at the switch ports, and its CPU and memory in `/proc`.

use std::{
    collections::HashMap,
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use crate::lab::{Host, Lab, Process};

/// This many bytes are ignored at the start and at the end of a port's traffic, so that a greeting
/// or a neighbour's broadcast does not count as busy time. The time that the two margins take on
/// the link is added back.
const MARGIN_BYTES: u64 = 32 << 10;

/// How long the ports are still watched after a tool has finished.
const WATCH_AFTER_END: Duration = Duration::from_secs(1);

/// Peak memory is read once in this many samples, because it cannot be read after a process has
/// ended.
const MEMORY_EVERY: usize = 20;

pub struct Meter<'a> {
    lab: &'a Lab,
    period: Duration,
    limit: Duration,
    start: Instant,
    samples: Vec<Duration>,
    /// At each sample, the bytes that a port has taken in and sent out.
    ports: HashMap<String, Vec<[u64; 2]>>,
    usage: HashMap<u32, ProcessUsage>,
    /// The time from the start until the latest [`Meter::watch`] ended.
    pub elapsed: Duration,
}

#[derive(Clone, Copy, Default)]
struct ProcessUsage {
    ticks_before: u64,
    ticks: u64,
    peak_bytes: u64,
}

impl<'a> Meter<'a> {
    /// Starts the clock. The CPU time that `running` has used so far is not counted.
    pub fn start(
        lab: &'a Lab,
        period: Duration,
        limit: Duration,
        running: &[Process],
    ) -> Result<Self> {
        let (samples, ports, usage, elapsed) = Default::default();
        let start = Instant::now();
        let mut meter = Self { lab, period, limit, start, samples, ports, usage, elapsed };
        meter.read_usage(running)?;
        for usage in meter.usage.values_mut() {
            usage.ticks_before = usage.ticks;
        }
        meter.read_ports()?;
        Ok(meter)
    }

    /// Samples until all of `awaited` have ended. The `others` are measured too.
    pub fn watch(&mut self, awaited: &[Process], others: &[Process]) -> Result<()> {
        let mut pending = awaited;
        while let [first, rest @ ..] = pending {
            if first.ended()? {
                pending = rest;
                continue;
            }
            ensure!(self.start.elapsed() < self.limit, "not done after {:?}", self.limit);
            if self.samples.len().is_multiple_of(MEMORY_EVERY) {
                self.read_usage(pending.iter().chain(others))?;
            }
            thread::sleep(self.period);
            self.read_ports()?;
        }
        self.elapsed = self.start.elapsed();
        self.read_usage(awaited.iter().chain(others))
    }

    /// Watches a little longer, for traffic that outlasts the command.
    pub fn finish(mut self) -> Result<Self> {
        while self.start.elapsed() < self.elapsed + WATCH_AFTER_END {
            thread::sleep(self.period);
            self.read_ports()?;
        }
        Ok(self)
    }

    /// When `host`'s port was first and last busy, in either direction.
    pub fn busy(&self, host: &Host) -> (Duration, Duration) {
        let (first, last) = self.span(&host.name, |[taken, sent]| taken + sent);
        (first, last + host.link.time_for(2 * MARGIN_BYTES))
    }

    /// When a port's traffic began and ended. `count` chooses which of its two counters to use.
    pub fn span(&self, port: &str, count: impl Fn([u64; 2]) -> u64) -> (Duration, Duration) {
        let counts: Vec<u64> = self.ports[port].iter().copied().map(count).collect();
        let (before, after) = (counts[0], counts[counts.len() - 1]);
        let reaching = |bytes: u64| {
            self.samples[counts.partition_point(|count| *count < bytes).min(counts.len() - 1)]
        };
        (reaching(before + MARGIN_BYTES), reaching(after.saturating_sub(MARGIN_BYTES)))
    }

    /// The bytes that `port` has taken in and sent out.
    pub fn bytes(&self, port: &str) -> [u64; 2] {
        let counts = &self.ports[port];
        [0, 1].map(|way| counts[counts.len() - 1][way] - counts[0][way])
    }

    /// The CPU time of all processes together, including the kernel's work on their packets.
    pub fn cpu_seconds(&self) -> f64 {
        // `/proc` counts in hundredths of a second, whatever the kernel's own tick.
        self.usage.values().map(|usage| usage.ticks - usage.ticks_before).sum::<u64>() as f64
            / 100.0
    }

    /// The peak memory of the largest process.
    pub fn peak_bytes(&self) -> u64 {
        self.usage.values().map(|usage| usage.peak_bytes).max().unwrap_or(0)
    }

    fn read_ports(&mut self) -> Result<()> {
        let table = fs::read_to_string(format!("/proc/{}/net/dev", self.lab.switches.pid()))?;
        self.samples.push(self.start.elapsed());
        for (port, counters) in table.lines().filter_map(|line| line.split_once(':')) {
            let mut counters = counters.split_ascii_whitespace();
            let mut counter = |skip| counters.nth(skip).and_then(|text| text.parse().ok());
            let bytes = counter(0).zip(counter(7)).context("cannot read /proc/net/dev")?;
            self.ports.entry(port.trim().to_owned()).or_default().push(bytes.into());
        }
        Ok(())
    }

    fn read_usage<'p>(&mut self, processes: impl IntoIterator<Item = &'p Process>) -> Result<()> {
        for process in processes {
            let pid = process.child.id();
            let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
            let fields = stat.rsplit_once(')').context("cannot read /proc/PID/stat")?.1;
            let ticks = fields.split_ascii_whitespace().skip(11).take(2).map(str::parse::<u64>);
            let usage = self.usage.entry(pid).or_default();
            usage.ticks = ticks.sum::<Result<_, _>>()?;
            usage.peak_bytes = usage.peak_bytes.max(memory(process, "VmHWM").unwrap_or(0));
        }
        Ok(())
    }
}

/// Reads a field of `/proc/PID/status`, in bytes. Returns `None` once the process has ended.
pub fn memory(process: &Process, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.child.id())).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field))?;
    Some(line.split_ascii_whitespace().nth(1)?.parse::<u64>().ok()? << 10)
}
