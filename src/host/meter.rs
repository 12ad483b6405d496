//! Reads the processor's own energy counters (RAPL). They do not cover disks, cards or the power
//! supply.
//!
//! A reading is either positive or absent, never zero. It says so if the counters missed part of
//! the time.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use fdist_proto::{Metered, Span};
use tokio::task::JoinHandle;

use super::{Sysfs, clock::time_suspended, sysfs::attribute};

/// The busiest counter wraps after about ten minutes, so it is sampled far more often than that.
const SAMPLE_EVERY: Duration = Duration::from_secs(5);
/// If a step of a counter would mean more power than this, the counter was reset and did not wrap.
const MAX_ZONE_WATTS: f64 = 2000.0;
/// Counters move every millisecond or so. One that stands still for this long is frozen.
const FROZEN_AFTER: Duration = Duration::from_secs(1);

/// Adds up the joules between each [`start`](Self::start) and [`stop`](Self::stop).
#[derive(Debug)]
pub struct Meter {
    counters: Arc<Mutex<Counters>>,
    sampler: Option<JoinHandle<()>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoMeter {
    #[error("this machine has no RAPL counters")]
    Absent,
    #[error("the RAPL counters may not be read")]
    Denied,
}

#[derive(Debug)]
struct Counters {
    zones: Vec<RaplZone>,
    microjoules: u64,
    incomplete: bool,
    /// When the last sample was taken, and how long the machine had been suspended by then. It is
    /// `None` while the meter is stopped.
    last: Option<(Instant, Span)>,
}

#[derive(Debug)]
struct RaplZone {
    folder: PathBuf,
    is_memory: bool,
    range: u64,
    last: Option<u64>,
}

impl Meter {
    pub fn new(sysfs: &Sysfs) -> Self {
        let zones = sysfs.class("powercap").into_iter().filter_map(RaplZone::open).collect();
        let counters = Counters { zones, microjoules: 0, incomplete: false, last: None };
        Self { counters: Arc::new(Mutex::new(counters)), sampler: None }
    }

    /// What the counters cover, or why there will be no figure.
    pub fn source(&self) -> Result<&'static str, NoMeter> {
        let counters = lock(&self.counters);
        if counters.zones.is_empty() {
            Err(NoMeter::Absent)
        } else if counters.zones.iter().any(|zone| zone.read().is_none()) {
            Err(NoMeter::Denied)
        } else {
            Ok(counters.source())
        }
    }

    /// Starts the meter, unless it runs already. It must be called inside the tokio runtime.
    pub fn start(&mut self) {
        if self.sampler.is_some() || self.source().is_err() {
            return;
        }
        lock(&self.counters).sample_now();
        let counters = self.counters.clone();
        self.sampler = Some(tokio::spawn(async move {
            loop {
                tokio::time::sleep(SAMPLE_EVERY).await;
                lock(&counters).sample_now();
            }
        }));
    }

    /// Stops the meter, and returns the same total as [`read`](Self::read).
    pub fn stop(&mut self) -> Option<Metered> {
        let total = self.read();
        if let Some(sampler) = self.sampler.take() {
            sampler.abort();
        }
        lock(&self.counters).last = None;
        total
    }

    /// The total of all the times for which the meter has run.
    pub fn read(&self) -> Option<Metered> {
        let mut counters = lock(&self.counters);
        if self.sampler.is_some() {
            counters.sample_now();
        }
        counters.total()
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Counters {
    fn sample_now(&mut self) {
        self.sample(Instant::now(), time_suspended());
    }

    fn sample(&mut self, now: Instant, suspended: Span) {
        let last = self.last.replace((now, suspended));
        for zone in &mut self.zones {
            let before = zone.last;
            zone.last = zone.read();
            let Some((then, suspended_then)) = last else { continue };
            // A counter may restart during a suspend, and that must not be taken for a wrap.
            let stayed_awake = suspended - suspended_then < Span::millis(500);
            match zone.step(before, now - then).filter(|_| stayed_awake) {
                Some(step) => self.microjoules = self.microjoules.saturating_add(step),
                None => self.incomplete = true,
            }
        }
    }

    fn total(&self) -> Option<Metered> {
        let caveat = if self.incomplete { ", part of the time only" } else { "" };
        (self.microjoules > 0).then(|| Metered {
            joules: self.microjoules as f64 / 1e6,
            source: format!("{}{caveat}", self.source()),
        })
    }

    fn source(&self) -> &'static str {
        if self.zones.iter().any(|zone| zone.is_memory) {
            "RAPL: processor and memory"
        } else {
            "RAPL: processor"
        }
    }
}

impl RaplZone {
    /// Opens the zone if it is a processor package or memory. Every other zone overlaps one of
    /// those, and would be counted twice.
    fn open(folder: PathBuf) -> Option<Self> {
        let name = attribute(&folder, "name")?;
        let is_memory = name == "dram";
        let is_rapl = folder.file_name()?.as_encoded_bytes().starts_with(b"intel-rapl:");
        let range = attribute(&folder, "max_energy_range_uj")?.parse().ok()?;
        let wanted = is_rapl && (is_memory || name.starts_with("package"));
        wanted.then_some(Self { folder, is_memory, range, last: None })
    }

    fn read(&self) -> Option<u64> {
        attribute(&self.folder, "energy_uj")?.parse().ok()
    }

    /// The microjoules between the reading `before` and the latest one, if that step is plausible.
    fn step(&self, before: Option<u64>, elapsed: Duration) -> Option<u64> {
        let (before, after) = (before?, self.last?);
        let wrapped = || self.range.checked_sub(before)?.checked_add(after);
        let step = after.checked_sub(before).or_else(wrapped)?;
        let frozen = step == 0 && elapsed >= FROZEN_AFTER;
        let most = MAX_ZONE_WATTS * (elapsed.as_secs_f64() + 0.1) * 1e6;
        (!frozen && step as f64 <= most).then_some(step)
    }
}

fn lock(counters: &Mutex<Counters>) -> MutexGuard<'_, Counters> {
    counters.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::{super::sysfs::tests::FakeSysfs, *};

    const RANGE: u64 = 262_000;

    fn zone(fake: &FakeSysfs, folder: &str, name: &str, joules: u64) {
        fake.set(&format!("powercap/{folder}/name"), name);
        fake.set(&format!("powercap/{folder}/max_energy_range_uj"), RANGE * 1_000_000);
        fake.set(&format!("powercap/{folder}/energy_uj"), joules * 1_000_000);
    }

    /// Feeds a meter with readings five seconds apart. Each has the joules on the counter and the
    /// seconds suspended so far.
    fn total(readings: &[(u64, u64)]) -> Option<(f64, bool)> {
        let fake = FakeSysfs::new();
        zone(&fake, "intel-rapl:0", "package-0", 0);
        let (meter, mut now) = (Meter::new(&fake.sysfs()), Instant::now());
        for &(joules, suspended) in readings {
            zone(&fake, "intel-rapl:0", "package-0", joules);
            lock(&meter.counters).sample(now, Span::seconds(suspended));
            now += SAMPLE_EVERY;
        }
        meter.read().map(|total| (total.joules, total.source.contains("part of the time")))
    }

    #[test]
    fn a_wrap_is_counted_through() {
        assert_eq!(total(&[(RANGE - 30, 0), (70, 0)]), Some((100.0, false)));
    }

    #[test]
    fn a_reset_is_left_out_and_named() {
        assert_eq!(total(&[(900, 0), (1000, 0), (5, 0), (25, 0)]), Some((120.0, true)));
        assert_eq!(total(&[(RANGE - 30, 0), (70, 600), (80, 600)]), Some((10.0, true)));
    }

    #[test]
    fn a_frozen_counter_is_no_silent_zero() {
        assert_eq!(total(&[(7, 0), (7, 0)]), None);
        assert_eq!(total(&[(7, 0), (9, 0), (9, 0)]), Some((2.0, true)));
    }

    #[tokio::test]
    async fn it_counts_each_joule_once_and_only_while_started() {
        let fake = FakeSysfs::new();
        let all = |joules| {
            zone(&fake, "intel-rapl:0", "package-0", joules);
            zone(&fake, "intel-rapl:0:0", "core", joules);
            zone(&fake, "intel-rapl:0:1", "dram", joules);
            zone(&fake, "intel-rapl:1", "psys", joules);
            zone(&fake, "intel-rapl-mmio:0", "package-0", joules);
        };
        all(0);
        let mut meter = Meter::new(&fake.sysfs());
        for start in [10, 50] {
            all(start);
            meter.start();
            all(start + 3);
            meter.stop();
        }
        let source = "RAPL: processor and memory".into();
        assert_eq!(meter.read(), Some(Metered { joules: 12.0, source }));
    }

    #[tokio::test]
    async fn counters_that_cannot_be_read_give_a_reason_and_no_figure() {
        let fake = FakeSysfs::new();
        assert_eq!(Meter::new(&fake.sysfs()).source(), Err(NoMeter::Absent));
        zone(&fake, "intel-rapl:0", "package-0", 1);
        fake.set("powercap/intel-rapl:0/energy_uj", "");
        let mut meter = Meter::new(&fake.sysfs());
        meter.start();
        assert_eq!((meter.source(), meter.stop()), (Err(NoMeter::Denied), None));
    }
}
