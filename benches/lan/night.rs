//! A night of several releases, and jobs that should not wait for each other.

use std::{
    fs,
    io::{Write, stderr},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp, tz::TimeZone};

use crate::{
    fleet::Fleet,
    lab::{Host, Lab, Link, wait_until},
    meter::Meter,
    run::list,
};

const LINK: Link = Link { mbit: 50, switch: 0 };
const SIZE: u64 = 8 << 20;
const RELEASES: u64 = 5;
const LIMIT: Duration = Duration::from_secs(300);
const PERIOD: Duration = Duration::from_millis(10);
const LEAD: Duration = Duration::from_secs(12);

/// The peer cannot be reached while this runs. It logs each sleep that an alarm ends.
const SLEEP: &str = r#"[ -n "$FDIST_WAKE_IN" ] || exit 0
kill -STOP $PPID; sleep "$FDIST_WAKE_IN"; kill -CONT $PPID; echo wake >>wakes"#;

/// Five releases for one time, to 12 peers in waves of 4. The peers are asleep from the first push on.
pub fn five_releases(binaries: &Path) -> Result<String> {
    let lab = Lab::new(&[LINK; 13])?;
    let sleep = lab.script("sleep-command", SLEEP)?;
    let flags = |host: &Host| match host.is_server() {
        true => "--link-rate 50Mbit --max-awake 4".to_owned(),
        false => {
            format!("--link-rate 50Mbit --switch-time 2s --sleep command --sleep-command {sleep}")
        }
    };
    let fleet = Fleet::start(&lab, binaries, flags)?;
    let releases =
        (1..=RELEASES).map(|number| named_release(&lab, &format!("release{number}"), SIZE));
    let releases = releases.collect::<Result<Vec<_>>>()?;
    let (start, due) = (Instant::now(), Timestamp::now() + SignedDuration::try_from(LEAD)?);
    let at = TimeZone::system().to_datetime(due).strftime("%F %T").to_string();
    let [earlier @ .., last] = &releases[..] else { anyhow::bail!("there is no release") };
    for release in earlier {
        fleet.ask(&["push", text(release)?, "--detach", "--at", &at])?;
        thread::sleep(Duration::from_millis(500));
    }
    let push = fleet.push_with(last, &["--at", &at])?;
    thread::sleep(Duration::from_secs(1));
    ensure!(start.elapsed() < LEAD - Duration::from_secs(2), "the pushes took too long");

    let mut meter = Meter::start(&lab, PERIOD, LIMIT, &[])?;
    meter.watch(&[push], &[]).with_context(|| fleet.logs())?;
    let meter = meter.finish()?;
    let (mut busy, mut wakes) = (Duration::ZERO, 0);
    for peer in lab.peers() {
        let (first, last) = meter.busy(peer);
        busy += last - first;
        wakes += fs::read_to_string(peer.dir.join("wakes")).unwrap_or_default().lines().count();
        for release in &releases {
            let copy = peer.copy().with_file_name(release.file_name().unwrap_or_default());
            ensure!(fs::read(copy)? == fs::read(release)?, "{} has a wrong copy", peer.name);
        }
    }
    let floor = LINK.time_for(RELEASES * SIZE) * lab.peers().len() as u32;
    let (mut booked, mut matching) = (0, 0);
    for job in 1..=RELEASES {
        let report = fleet.json(&["report", &job.to_string()])?;
        booked +=
            list(&report["peers"]).iter().filter_map(|it| it["wakeups"].as_u64()).sum::<u64>();
        matching += u64::from(report["matches_model"] == true);
    }
    writeln!(stderr(), "{}", fleet.ask(&["report", "--night", "--timeline"])?)?;
    Ok(format!(
        "The peers were busy for {:.3} of the floor. They woke {wakes} times, and the reports book \
         {booked} wakes. {matching} of {RELEASES} reports match the model.",
        busy.div_duration_f64(floor)
    ))
}

/// A push to one peer while another installs for 25 s, against the same push on an idle fleet.
pub fn urgent(binaries: &Path) -> Result<String> {
    let lab = Lab::new(&[LINK; 3])?;
    let install = lab.script("install", "touch \"$1.installing\"; sleep 25")?;
    let [installing, free] = lab.peers() else { anyhow::bail!("the lab has two peers") };
    let flags = |host: &Host| match &host.name {
        _ if host.is_server() => "--link-rate 50Mbit".to_owned(),
        name if *name == free.name => "--link-rate 50Mbit --sleep idle".to_owned(),
        _ => format!("--link-rate 50Mbit --sleep idle --on-delivery {install}"),
    };
    let fleet = Fleet::start(&lab, binaries, flags)?;
    let timed = |name| timed_push(&fleet, &named_release(&lab, name, 1 << 20)?, &[&free.name]);
    let alone = timed("alone")?;
    // A peer is silent for a few seconds after a job, which is no part of what is measured.
    thread::sleep(Duration::from_secs(7));
    let slow = named_release(&lab, "slow", 1 << 20)?;
    fleet.ask(&["push", text(&slow)?, "--detach", "--to", &installing.name])?;
    let mark = installing.copy().with_file_name("slow.installing");
    wait_until("the install runs", LIMIT, || Ok(mark.exists()))?;
    let beside = timed("urgent")?;
    Ok(format!(
        "A push of 1 MiB took {beside:.2?} beside another peer's install, and {alone:.2?} alone."
    ))
}

/// One job for two cohorts of four peers, against each cohort alone. The coordinator has a gigabit.
pub fn cohorts(binaries: &Path) -> Result<String> {
    let lab = Lab::new(&[&[Link { mbit: 1000, ..LINK }][..], &[LINK; 8]].concat())?;
    let flags = |host: &Host| {
        let own = if host.is_server() { "" } else { "--switch-time 2s --sleep idle" };
        format!("--link-rate {}Mbit {own}", host.link.mbit)
    };
    let fleet = Fleet::start(&lab, binaries, flags)?;
    let names: Vec<_> = lab.peers().iter().map(|peer| peer.name.as_str()).collect();
    let (updated, new) = names.split_at(4);
    let mut times = Vec::new();
    for (name, targets) in [("one", updated), ("other", new), ("both", &names)] {
        let release = named_release(&lab, name, 2 * SIZE)?;
        timed_push(&fleet, &release, updated)?;
        fs::write(&release, [fs::read(&release)?, fs::read(lab.release(2 * SIZE)?)?].concat())?;
        thread::sleep(Duration::from_secs(7));
        times.push(timed_push(&fleet, &release, targets)?);
    }
    Ok(format!(
        "A delta of 16 MiB took {:.2?}, the full 32 MiB {:.2?}, and one job for both cohorts {:.2?}.",
        times[0], times[1], times[2]
    ))
}

fn timed_push(fleet: &Fleet, release: &Path, peers: &[&str]) -> Result<Duration> {
    let targets = peers.iter().flat_map(|peer| ["--to", peer]);
    let start = Instant::now();
    fleet.ask(&["push", text(release)?].into_iter().chain(targets).collect::<Vec<_>>())?;
    Ok(start.elapsed())
}

fn named_release(lab: &Lab, name: &str, size: u64) -> Result<PathBuf> {
    let made = lab.release(size)?;
    let path = made.with_file_name(name);
    fs::rename(made, &path)?;
    Ok(path)
}

fn text(path: &Path) -> Result<&str> {
    path.to_str().context("the lab's path is not text")
}
