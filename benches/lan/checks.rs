//! Measurements of fdist alone: what happens around a transfer, and what it costs a machine.

use std::{
    fs,
    path::Path,
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};

use crate::{
    cases::{Case, Setup, Variation},
    fleet::Fleet,
    lab::{Host, Lab, Link, Process, port_towards, wait_until},
    meter::{Meter, memory},
    night,
};

const LIMIT: Duration = Duration::from_secs(1200);
const PERIOD: Duration = Duration::from_millis(10);
const ON_LOOPBACK: &str = "--listen 127.0.0.1:0";

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Check {
    /// How soon after its last block a peer asks to sleep.
    Ready,
    /// What crosses a capped link to a second site.
    SiteCap,
    /// A peer's memory and CPU between jobs.
    Idle,
    /// Memory while 10 GB pass through a relay. Needs 40 GB of disk.
    Large,
    /// Ten pushes to 250 peer processes on loopback.
    Swarm,
    /// How much of its link a peer gets behind a long round trip, with and without loss.
    Far,
    /// Five releases for one time, to peers that sleep.
    Night,
    /// How long a push waits for another peer's install.
    Urgent,
    /// One job for two cohorts.
    Cohorts,
}

impl Check {
    /// Runs the check, and describes the result in a sentence.
    pub fn run(self, binaries: &Path) -> Result<String> {
        match self {
            Self::Ready => ready(binaries),
            Self::SiteCap => site_cap(binaries),
            Self::Idle => idle(binaries),
            Self::Large => large(binaries),
            Self::Swarm => swarm(binaries),
            Self::Far => crate::far::check(binaries),
            Self::Night => night::five_releases(binaries),
            Self::Urgent => night::urgent(binaries),
            Self::Cohorts => night::cohorts(binaries),
        }
    }
}

fn ready(binaries: &Path) -> Result<String> {
    let setup = Setup::new(Case::Even, &Variation::default());
    let lab = Lab::build(&setup.layout)?;
    let release = lab.release(setup.size)?;
    let program =
        lab.script("sleep-command", "[ -e dest/release ] && [ ! -e asleep ] && : >asleep\nexit 0")?;
    let peer_flags = format!("--switch-time 2s --sleep command --sleep-command {program}");
    let flags = |host: &Host| {
        format!("--link-rate 50Mbit {}", if host.is_server() { "" } else { &peer_flags })
    };
    let fleet = Fleet::start(&lab, binaries, flags)?;
    let (start, meter) = (SystemTime::now(), metered_push(&lab, &fleet, &release)?);

    let mut delays = Vec::new();
    for peer in lab.peers() {
        let mark = peer.dir.join("asleep");
        wait_until("the peer asks to sleep", Duration::from_secs(10), || Ok(mark.exists()))?;
        let asleep = fs::metadata(mark)?.modified()?.duration_since(start)?;
        let (_, last_block) = meter.span(&peer.name, |[_, received]| received);
        delays.push(asleep.saturating_sub(last_block));
    }
    delays.sort();
    let (median, most) = (delays[delays.len() / 2], delays[delays.len() - 1]);
    Ok(format!("From last block to sleep: median {median:.0?}, at most {most:.0?}."))
}

fn site_cap(binaries: &Path) -> Result<String> {
    const SIZE: u64 = 16 << 20;
    let links: Vec<_> = (0..9).map(|host| Link { mbit: 50, switch: host % 2 }).collect();
    let lab = Lab::new(&links)?;
    let release = lab.release(SIZE)?;
    let flags = |host: &Host| {
        let own = if host.is_server() { "--site-rate site1=10Mbit" } else { "--sleep idle" };
        format!("--link-rate 50Mbit --site site{} {own}", host.link.switch)
    };
    let meter = metered_push(&lab, &Fleet::start(&lab, binaries, flags)?, &release)?;
    let uplink = port_towards(1);
    let [back, out] = meter.bytes(&uplink).map(|bytes| bytes as f64 / SIZE as f64);
    let (first, last) = meter.span(&uplink, |[_, out]| out);
    let mbit = SIZE as f64 * 8e-6 / (last - first).as_secs_f64();
    Ok(format!(
        "A site capped at 10 Mbit/s got {out:.3} copies, headers included, at {mbit:.2} Mbit/s of \
         payload, and sent {back:.3} back."
    ))
}

fn idle(binaries: &Path) -> Result<String> {
    const WATCHED: Duration = Duration::from_secs(60);
    let lab = Lab::on_loopback(2)?;
    let fleet = on_loopback(&lab, binaries)?;
    let peers = &fleet.daemons[1..];
    let fresh = megabytes(peers, "VmRSS");
    metered_push(&lab, &fleet, &lab.release(512 << 20)?)?;
    // Wait for the threads that did the peer's disk work, which exit after ten idle seconds.
    thread::sleep(Duration::from_secs(12));
    let before = on_cpu(&peers[0])?;
    thread::sleep(WATCHED);
    let percent = 100.0 * (on_cpu(&peers[0])? - before).div_duration_f64(WATCHED);
    let after = megabytes(peers, "VmRSS");
    Ok(format!(
        "An idle peer holds {fresh:.1} MB when new and {after:.1} MB after a job of 512 MiB, and \
         uses {percent:.4}% of a core."
    ))
}

fn large(binaries: &Path) -> Result<String> {
    let lab = Lab::on_loopback(2)?;
    let fleet = on_loopback(&lab, binaries)?;
    let elapsed = metered_push(&lab, &fleet, &lab.release(10_000_000_000)?)?.elapsed;
    let (coordinator, peers) = fleet.daemons.split_at(1);
    let [coordinator, peers] = [coordinator, peers].map(|daemons| megabytes(daemons, "VmHWM"));
    Ok(format!(
        "10 GB reached two peers in {elapsed:.0?}. At most, a peer held {peers:.1} MB and the \
         coordinator {coordinator:.1} MB."
    ))
}

fn swarm(binaries: &Path) -> Result<String> {
    let lab = Lab::on_loopback(250)?;
    let fleet = on_loopback(&lab, binaries)?;
    let mut times = Vec::new();
    for number in 1..=10 {
        let (release, start) = (lab.release(4 << 20)?, Instant::now());
        fleet.push(&release)?.wait(LIMIT).with_context(|| format!("push {number}"))?;
        times.push(start.elapsed());
        lab.compare_copies(&release)?;
    }
    Ok(format!("Ten pushes of 4 MiB reached all 250 peers, in {times:.1?}."))
}

fn on_loopback<'a>(lab: &'a Lab, binaries: &Path) -> Result<Fleet<'a>> {
    Fleet::start(lab, binaries, |host| {
        format!("{ON_LOOPBACK} {}", if host.is_server() { "" } else { "--sleep idle" })
    })
}

fn metered_push<'a>(lab: &'a Lab, fleet: &Fleet, release: &Path) -> Result<Meter<'a>> {
    let mut meter = Meter::start(lab, PERIOD, LIMIT, &[])?;
    meter.watch(&[fleet.push(release)?], &[]).with_context(|| fleet.logs())?;
    let meter = meter.finish()?;
    lab.compare_copies(release)?;
    Ok(meter)
}

/// The largest value of a memory field among `daemons`, in megabytes.
fn megabytes(daemons: &[Process], field: &str) -> f64 {
    daemons.iter().filter_map(|daemon| memory(daemon, field)).max().unwrap_or(0) as f64 / 1e6
}

/// The CPU time of the threads that are alive. It is more precise than the ticks in
/// `/proc/PID/stat`.
fn on_cpu(process: &Process) -> Result<Duration> {
    let mut total = Duration::ZERO;
    for task in fs::read_dir(format!("/proc/{}/task", process.child.id()))? {
        let stat = fs::read_to_string(task?.path().join("schedstat"))?;
        total += Duration::from_nanos(stat.split(' ').next().unwrap_or_default().parse()?);
    }
    Ok(total)
}
