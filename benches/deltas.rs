//! Measures what an update costs a peer, and compares it with rsync. `docs/performance.md` has the
//! method.
//!
//! Needs rsync, Python 3 with pip, and 8 GB of disk. Arguments choose cases by name.

#[allow(dead_code, unused_imports, reason = "shared with the tests")]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::{
    env,
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write, stdout},
    path::{Path, PathBuf},
    process::Command,
    time::Instant,
};

use anyhow::{Context, Result, ensure};

use support::{Fleet, row, trees::fingerprint};

const MEMORY_LIMIT: u64 = 64_000_000;
const GIGABYTE: u64 = 1_000_000_000;

/// The flags of a gigabit link, so that the choice of payload does not depend on the speed of
/// loopback.
const LINK: [&str; 4] = ["--link-rate", "1Gbit", "--max-rate", "940Mbit"];

struct Case {
    name: &'static str,
    /// Writes the earlier (0) or the later (1) release at the path.
    make: fn(usize, &Path) -> Result<()>,
    meets_target: fn(&Measurements) -> bool,
}

struct Measurements {
    first: Delivery,
    update: Delivery,
    rsync_bytes: u64,
    peak_memory: u64,
}

struct Delivery {
    size: u64,
    bytes_received: u64,
    push_seconds: f64,
    awake_seconds: f64,
}

const CASES: [Case; 5] = [
    Case {
        name: "numpy",
        make: |which, path| wheel(["numpy==1.26.3", "numpy==1.26.4"][which], path),
        meets_target: |got| {
            got.update.bytes_received < got.rsync_bytes / 2 && got.first.bytes_received < 16_000_000
        },
    },
    Case {
        name: "django",
        make: |which, path| wheel(["django==5.0.1", "django==5.0.2"][which], path),
        meets_target: beats_rsync,
    },
    Case {
        name: "ruff",
        make: |which, path| wheel(["ruff==0.4.3", "ruff==0.4.4"][which], path),
        meets_target: beats_rsync,
    },
    Case {
        name: "gigabyte",
        make: gigabyte,
        meets_target: |got| got.update.bytes_received < GIGABYTE * 3 / 100,
    },
    Case { name: "small-files", make: small_files, meets_target: beats_rsync },
];

fn main() -> Result<()> {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    if !env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let chosen = Vec::from_iter(env::args().skip(1).filter(|argument| !argument.starts_with('-')));
    for name in &chosen {
        ensure!(CASES.iter().any(|case| case.name == name), "no case is called {name:?}");
    }
    writeln!(
        stdout(),
        "| case | size | first release | update | `rsync -z` | update: push, awake | peer's peak memory |\n\
         |---|--:|--:|--:|--:|--:|--:|"
    )?;
    let mut missed = Vec::new();
    for case in CASES.iter().filter(|case| chosen.is_empty() || chosen.contains(&case.name.into()))
    {
        let measurements = measure(case)?;
        print(case.name, &measurements)?;
        if !(case.meets_target)(&measurements) || measurements.peak_memory > MEMORY_LIMIT {
            missed.push(case.name);
        }
    }
    ensure!(missed.is_empty(), "these cases missed their targets: {missed:?}");
    Ok(())
}

fn measure(case: &Case) -> Result<Measurements> {
    let fleet = Fleet::start(1, &LINK);
    let releases = [fleet.path("earlier"), fleet.path("later")];
    for (which, path) in releases.iter().enumerate() {
        (case.make)(which, path)?;
    }
    let (first, update) = (deliver(&fleet, &releases[0])?, deliver(&fleet, &releases[1])?);
    let status = format!("/proc/{}/status", fleet.peers[0].daemon.pid().as_raw_nonzero());
    let peak_memory = 1024 * number_after("VmHWM:", &fs::read_to_string(status)?)?;
    Ok(Measurements { first, update, rsync_bytes: rsync(&releases)?, peak_memory })
}

fn deliver(fleet: &Fleet, release: &Path) -> Result<Delivery> {
    // Sync first, or the peer's own sync would wait for what the benchmark has written.
    rustix::fs::syncfs(File::open(release)?)?;
    let start = Instant::now();
    let report = fleet.push(release, &["--name", "release"]);
    let push_seconds = start.elapsed().as_secs_f64();
    let copy = fleet.peers[0].dest.join("release");
    ensure!(fingerprint(&copy) == fingerprint(release), "the peer's copy is wrong");
    let peer = row(&report, "peer0");
    Ok(Delivery {
        size: report["size_bytes"].as_u64().context("no size")?,
        bytes_received: peer["bytes_received"].as_u64().context("no bytes")?,
        awake_seconds: peer["awake_seconds"].as_f64().context("no time")?,
        push_seconds,
    })
}

/// Updates the earlier release in place, and returns the bytes that the sender sent.
fn rsync([earlier, later]: &[PathBuf; 2]) -> Result<u64> {
    let source = if later.is_dir() { later.join("") } else { later.clone() };
    let flags = ["-az", "--delete", "--no-whole-file", "--ignore-times", "--stats", "--no-h"];
    number_after(
        "Total bytes sent:",
        &run(Command::new("rsync").args(flags).arg(source).arg(earlier))?,
    )
}

fn beats_rsync(got: &Measurements) -> bool {
    got.update.bytes_received < got.rsync_bytes
}

/// Unpacks a Python package as it is built for x86-64 Linux.
fn wheel(requirement: &str, path: &Path) -> Result<()> {
    let downloads = tempfile::tempdir()?;
    run(Command::new("python3")
        .args(["-m", "pip", "download", "--no-deps", "--only-binary=:all:", requirement])
        .args(["--python-version=3.11", "--platform=manylinux2014_x86_64", "--dest"])
        .arg(downloads.path()))?;
    let wheel = fs::read_dir(&downloads)?.next().context("pip fetched nothing")??.path();
    run(Command::new("python3").args(["-m", "zipfile", "--extract"]).arg(wheel).arg(path))?;
    Ok(())
}

/// Writes a gigabyte of random bytes. The later file has seven more bytes near its start, and 1%
/// rewritten in five places.
fn gigabyte(which: usize, path: &Path) -> Result<()> {
    let stream = |seed: &[u8]| blake3::Hasher::new().update(seed).finalize_xof();
    let (mut file, mut bytes, mut other) = (File::create(path)?, stream(b"1"), stream(b"2"));
    io::copy(&mut bytes.by_ref().take(1000), &mut file)?;
    io::copy(&mut other.by_ref().take(7 * which as u64), &mut file)?;
    io::copy(&mut bytes.take(GIGABYTE - 1000), &mut file)?;
    for place in (0..5).filter(|_| which == 1) {
        file.seek(SeekFrom::Start(GIGABYTE / 10 + place * GIGABYTE / 5))?;
        io::copy(&mut other.by_ref().take(GIGABYTE / 500), &mut file)?;
    }
    Ok(())
}

/// Writes 100,000 files of 65 bytes in 100 folders. In the later release, one file in a hundred is
/// changed.
fn small_files(which: usize, path: &Path) -> Result<()> {
    for number in 0..100_000 {
        let folder = path.join(format!("folder-{}", number / 1000));
        if number % 1000 == 0 {
            fs::create_dir_all(&folder)?;
        }
        let version = if number % 100 == 0 { which } else { 0 };
        let line = format!("{}\n", blake3::hash(format!("{number} {version}").as_bytes()));
        fs::write(folder.join(format!("a-rather-small-file-{number}.txt")), line)?;
    }
    Ok(())
}

fn print(
    name: &str,
    Measurements { first, update, rsync_bytes, peak_memory }: &Measurements,
) -> Result<()> {
    let [size, first_bytes, update_bytes, rsync_bytes, memory] =
        [update.size, first.bytes_received, update.bytes_received, *rsync_bytes, *peak_memory]
            .map(|bytes| bytes as f64 / 1e6);
    Ok(writeln!(
        stdout(),
        "| {name} | {size:.1} MB | {first_bytes:.2} MB | {update_bytes:.3} MB | {rsync_bytes:.3} MB \
         | {:.1} s, {:.1} s | {memory:.0} MB |",
        update.push_seconds,
        update.awake_seconds
    )?)
}

fn number_after(label: &str, text: &str) -> Result<u64> {
    let word = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(word.with_context(|| format!("no {label:?} in {text:?}"))?.parse()?)
}

fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
