//! Measures the time, the writes and the memory that a small change to a large release costs, beside
//! `rsync -a --fsync`. `docs/performance.md` has the method.
//!
//! Needs root, rsync, Python 3, xfsprogs, btrfs-progs and 12 GB of disk. Arguments choose cases by
//! name.

mod disk;
mod releases;
#[allow(dead_code, unused_imports, reason = "shared with the tests")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::{
    env, fs,
    io::{Write, stdout},
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use self::{
    disk::{Disk, allocated},
    releases::Release,
    support::{Fleet, row, trees::fingerprint},
};

const MEMORY_LIMIT: f64 = 64e6;
const UPDATES: usize = 3;
/// The unit of the processor times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

/// The flags of a gigabit link, so that the choice of payload does not depend on the speed of
/// loopback.
const LINK: [&str; 4] = ["--link-rate", "1Gbit", "--max-rate", "940Mbit"];

/// Each case's name, its release, and the peer's file system.
const CASES: [(&str, Release, &str); 8] = [
    ("python", Release::Python, "ext4"),
    ("10000-files", Release::SmallFiles(10_000), "ext4"),
    ("100000-files", Release::SmallFiles(100_000), "ext4"),
    ("gigabyte-ext4", Release::Gigabyte { shifts: false }, "ext4"),
    ("gigabyte-xfs", Release::Gigabyte { shifts: false }, "xfs"),
    ("gigabyte-btrfs", Release::Gigabyte { shifts: false }, "btrfs"),
    ("shifted-ext4", Release::Gigabyte { shifts: true }, "ext4"),
    ("shifted-xfs", Release::Gigabyte { shifts: true }, "xfs"),
];

/// A peer and an rsync target on one file system, and the source of both.
struct Lab {
    // The fields are dropped in this order, so the daemons end before their disk does.
    fleet: Fleet,
    disk: Disk,
    source: PathBuf,
}

/// What one delivery has cost.
struct Cost {
    payload: f64,
    push_seconds: f64,
    snapshot_bytes: f64,
    awake_seconds: f64,
    processor_seconds: f64,
    written: f64,
    rsync_seconds: f64,
    rsync_written: f64,
}

fn main() -> Result<()> {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    if !env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let chosen = Vec::from_iter(env::args().skip(1).filter(|argument| !argument.starts_with('-')));
    for name in &chosen {
        ensure!(CASES.iter().any(|case| case.0 == name), "no case is called {name:?}");
    }
    writeln!(
        stdout(),
        "| case | step | payload | push | snapshot | awake | processor | written | rsync | rsync wrote \
         | peak memory |\n|---|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|"
    )?;
    let mut missed = Vec::new();
    for (name, release, file_system) in CASES {
        if (chosen.is_empty() || chosen.iter().any(|it| it == name))
            && !measure(name, release, file_system)?
        {
            missed.push(name);
        }
    }
    ensure!(missed.is_empty(), "these cases missed their targets: {missed:?}");
    Ok(())
}

/// Prints the case's rows, and says whether it has met its targets.
fn measure(name: &str, release: Release, file_system: &str) -> Result<bool> {
    let lab = Lab::new(file_system)?;
    release.write(&lab.source)?;
    let size = allocated(&lab.source)?;
    lab.print(name, "first", &lab.deliver()?)?;
    let mut meets_targets = true;
    for update in 1..=UPDATES {
        release.change(&lab.source, update)?;
        let cost = lab.deliver()?;
        lab.print(name, &format!("update {update}"), &cost)?;
        // Among tiny files, the file system's own records are most of what any program writes.
        let writes_little = cost.written < (size / 10.0).max(cost.rsync_written);
        let is_cheap = cost.awake_seconds <= 2.0 * cost.rsync_seconds && writes_little;
        meets_targets &= is_cheap || !lab.source.is_dir();
    }
    if lab.source.is_dir() {
        lab.delete_spare()?;
        release.change(&lab.source, UPDATES + 1)?;
        lab.print(name, "no spare", &lab.deliver()?)?;
    }
    ensure!(
        fingerprint(&lab.dest().join("release")) == fingerprint(&lab.source),
        "the copy is wrong"
    );
    Ok(meets_targets && lab.peak_memory()? <= MEMORY_LIMIT)
}

impl Lab {
    fn new(file_system: &str) -> Result<Self> {
        let (disk, mut fleet) = (Disk::mount(file_system)?, Fleet::empty(&LINK));
        let [state, dest] = ["state", "dest"].map(|folder| disk.path().join(folder));
        let folders = ["--state-dir", support::text(&state), "--dest", support::text(&dest)];
        fleet.add_peers(1, &[&LINK[..], &folders].concat());
        Ok(Self { source: fleet.path("release"), fleet, disk })
    }

    fn dest(&self) -> PathBuf {
        self.disk.path().join("dest")
    }

    /// Pushes the source, and then copies it with rsync.
    fn deliver(&self) -> Result<Cost> {
        let library = self.fleet.state_dir().join("library");
        // Otherwise a sync of the peer's would wait for what the benchmark has written.
        rustix::fs::sync();
        let before = [allocated(&library)?, self.processor_seconds()?, self.disk.written()?];
        let start = Instant::now();
        let report = self.fleet.push(&self.source, &[]);
        let push_seconds = start.elapsed().as_secs_f64();
        let stored = allocated(&library)?;
        self.await_idle_peer()?;
        let (processor, written) = (self.processor_seconds()?, self.disk.written()?);

        // Syncing each file of a first copy would take minutes, and only updates are compared.
        let sync = self.disk.path().join("release").exists().then_some("--fsync");
        let start = Instant::now();
        run(Command::new("rsync").arg("-a").args(sync).arg(&self.source).arg(self.disk.path()))?;
        let rsync_seconds = start.elapsed().as_secs_f64();
        let figure =
            |key: &str| row(&report, "peer0")[key].as_f64().context("the report lacks a figure");
        Ok(Cost {
            payload: figure("bytes_received")?,
            push_seconds,
            snapshot_bytes: stored - before[0],
            awake_seconds: figure("awake_seconds")?,
            processor_seconds: processor - before[1],
            written: written - before[2],
            rsync_seconds,
            rsync_written: self.disk.written()? - written,
        })
    }

    /// Waits for what the peer does after a job, so that this is counted too.
    fn await_idle_peer(&self) -> Result<()> {
        loop {
            let before = self.processor_seconds()?;
            thread::sleep(Duration::from_millis(500));
            if self.processor_seconds()? == before && self.reserved("trash")?.is_empty() {
                return Ok(());
            }
        }
    }

    /// Leaves the peer as one that has slept ever since its first delivery.
    fn delete_spare(&self) -> Result<()> {
        self.reserved("spare")?.iter().try_for_each(fs::remove_dir_all)?;
        // The deletion has changed the files' stamps, so this makes the peer read them now.
        self.fleet.push(&self.source, &[]);
        Ok(())
    }

    fn reserved(&self, what: &str) -> Result<Vec<PathBuf>> {
        let entries = fs::read_dir(self.dest())?.flatten();
        let prefix = format!(".fdist-{what}-");
        let is_one =
            |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(&prefix);
        Ok(entries.filter(is_one).map(|entry| entry.path()).collect())
    }

    fn processor_seconds(&self) -> Result<f64> {
        let stat = self.read_proc("stat")?;
        Ok((number_at(&stat, 13)? + number_at(&stat, 14)?) / TICKS_PER_SECOND)
    }

    fn peak_memory(&self) -> Result<f64> {
        let status = self.read_proc("status")?;
        Ok(1024.0 * number_at(status.split_once("VmHWM:").context("no peak")?.1, 0)?)
    }

    fn read_proc(&self, file: &str) -> Result<String> {
        let pid = self.fleet.peers[0].daemon.pid().as_raw_nonzero();
        Ok(fs::read_to_string(Path::new("/proc").join(pid.to_string()).join(file))?)
    }

    fn print(&self, name: &str, step: &str, cost: &Cost) -> Result<()> {
        let Cost { push_seconds, awake_seconds, processor_seconds, rsync_seconds, .. } = cost;
        let [payload, snapshot, written, rsync_written, memory] = [
            cost.payload,
            cost.snapshot_bytes,
            cost.written,
            cost.rsync_written,
            self.peak_memory()?,
        ]
        .map(|bytes| bytes / 1e6);
        Ok(writeln!(
            stdout(),
            "| {name} | {step} | {payload:.3} MB | {push_seconds:.2} s | {snapshot:.1} MB \
             | {awake_seconds:.2} s | {processor_seconds:.2} s | {written:.1} MB \
             | {rsync_seconds:.2} s | {rsync_written:.1} MB | {memory:.0} MB |"
        )?)
    }
}

fn number_at(text: &str, word: usize) -> Result<f64> {
    Ok(text.split_whitespace().nth(word).with_context(|| format!("{text:?} is short"))?.parse()?)
}

fn run(command: &mut Command) -> Result<String> {
    let output = support::finish(command);
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
