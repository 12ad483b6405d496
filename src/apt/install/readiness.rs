//! Whether an install can start: dpkg is free, the disks have room, and the window has time.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Flock, FlockType, fcntl_getlk};

use super::fault::Fault;
use crate::{apt::solver::Solution, model::units::Bytes};

const LOCK_POLL: Duration = Duration::from_millis(200);
/// dpkg unpacks a package beside its old files. This is a usual ratio of its size to the download.
const UNPACKED_RATIO: u64 = 4;
/// An install is estimated from these, and then from how the machine's last one compared.
const FIXED_SECONDS: f64 = 2.0;
const SECONDS_PER_PACKAGE: f64 = 0.5;
const BYTES_PER_SECOND: f64 = 3e6;
const SECONDS_PER_KERNEL: f64 = 60.0;
const MARGIN: f64 = 1.5;

/// Waits for another user of dpkg, for `patience` or until the deadline.
pub fn await_lock(root: &Path, patience: Duration, deadline: Option<Instant>) -> Result<(), Fault> {
    let started = Instant::now();
    while let Some(holder) = lock_holder(root) {
        if started.elapsed() >= patience || deadline.is_some_and(|it| it <= Instant::now()) {
            return Err(Fault::locked(&holder));
        }
        thread::sleep(LOCK_POLL);
    }
    Ok(())
}

/// apt itself checks only the room for its downloads, which go into `downloads`.
pub fn check_space(root: &Path, downloads: &Path, solution: &Solution) -> Result<(), Fault> {
    let sizes = || solution.upgrades.iter().map(|it| it.size);
    let unpacked = sizes().max().unwrap_or(0).saturating_mul(UNPACKED_RATIO);
    let boot = root.join("boot");
    let boot_files =
        ["vmlinuz-", "initrd.img-"].iter().map(|start| largest(&boot, start)).sum::<u64>();
    let mut needs = BTreeMap::new();
    for (path, bytes) in [
        (root.join("usr"), solution.growth.saturating_add(unpacked)),
        (downloads.into(), sizes().sum()),
        (boot, boot_files * kernels(solution) as u64),
    ] {
        let path = if path.exists() { path } else { root.into() };
        let need = needs.entry(path.metadata().map_or(0, |it| it.dev())).or_insert((path, 0u64));
        need.1 = need.1.saturating_add(bytes);
    }
    for (path, needed) in needs.into_values() {
        let free = rustix::fs::statvfs(&path)
            .map_or(u64::MAX, |it| it.f_bavail.saturating_mul(it.f_frsize));
        if free < needed {
            let (path, free, needed) = (path.display(), Bytes(free), Bytes(needed));
            return Err(Fault::disk_full(&format!(
                "the disk of {path} has {free} free, and the install needs {needed}"
            )));
        }
    }
    Ok(())
}

pub fn estimate(solution: &Solution) -> Duration {
    let per_package =
        solution.upgrades.iter().map(|it| SECONDS_PER_PACKAGE + it.size as f64 / BYTES_PER_SECOND);
    let seconds =
        FIXED_SECONDS + per_package.sum::<f64>() + kernels(solution) as f64 * SECONDS_PER_KERNEL;
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

/// `pace` is how many times longer than its estimate the last install took. One odd install must not
/// keep the machine from ever starting another, so its weight is limited.
pub fn check_time(
    estimate: Duration,
    pace: Option<f64>,
    deadline: Option<Instant>,
) -> Result<(), Fault> {
    let factor = pace.unwrap_or(1.0).clamp(0.5, 8.0) * MARGIN;
    let needed =
        Duration::try_from_secs_f64(estimate.as_secs_f64() * factor).unwrap_or(Duration::MAX);
    match deadline {
        Some(deadline) if deadline.saturating_duration_since(Instant::now()) < needed => {
            Err(Fault::no_time(Some(needed)))
        }
        _ => Ok(()),
    }
}

fn lock_holder(root: &Path) -> Option<String> {
    let lock = ["lock-frontend", "lock"].into_iter().find_map(|name| {
        let file = File::open(root.join("var/lib/dpkg").join(name)).ok()?;
        fcntl_getlk(&file, &Flock::from(FlockType::WriteLock)).ok()?
    })?;
    let named = lock.pid.and_then(|pid| {
        let name = fs::read_to_string(format!("/proc/{}/comm", pid.as_raw_nonzero())).ok()?;
        Some(format!("{} (process {})", name.trim(), pid.as_raw_nonzero()))
    });
    Some(named.unwrap_or("another program".into()))
}

/// How many kernels are installed beside those that are there.
fn kernels(solution: &Solution) -> usize {
    let new = solution.upgrades.iter().filter(|it| it.from.is_none());
    new.filter(|it| it.name.starts_with("linux-image-")).count()
}

fn largest(folder: &Path, start: &str) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let named = files.filter(|file| file.file_name().to_string_lossy().starts_with(start));
    named.filter_map(|file| Some(file.metadata().ok()?.len())).max().unwrap_or(0)
}
