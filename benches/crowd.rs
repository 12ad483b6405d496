//! One real coordinator and 10,000 lightweight peers, over real QUIC on loopback.
//!
//! `cargo bench --bench crowd [-- PEERS]`. Each peer has its own key, certificate and connection.
//! It answers as a daemon would and reports when its planned window ends, but fetches no payload.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::{
    fs,
    io::{Write, stdout},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use fdist_proto::{Account, Activity, FromPeer, Outcome, Status, ToPeer};
use futures_util::{StreamExt, TryStreamExt, stream};
use support::{
    Fleet,
    client::{self, Client, Stream},
    list,
};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

const PEERS_PER_SOCKET: usize = 50;
const ENROLLING_AT_ONCE: usize = 200;
const DIAL_PATIENCE: Duration = Duration::from_secs(3);
const GIVE_UP: Duration = Duration::from_secs(300);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let count = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(10_000);
    let mut fleet = Fleet::empty(&["--patience", "2s", "--log-level", "warn"]);
    writeln!(
        stdout(),
        "| {count} peers | seconds | coordinator's CPU seconds so far | its peak MB |"
    )?;
    writeln!(stdout(), "|---|--:|--:|--:|")?;

    let start = Instant::now();
    let clients = enrol(&fleet, count).await.map_err(|error| anyhow!(error))?;
    show(&fleet, "enrol", start.elapsed())?;

    let start = Instant::now();
    let streams = connect(&fleet, &clients).await?;
    show(&fleet, "connect, all at once", start.elapsed())?;

    let streams = push(&fleet, streams).await?;

    let start = Instant::now();
    drop(streams);
    let streams = connect(&fleet, &clients).await?;
    show(&fleet, "hang up and reconnect, all at once", start.elapsed())?;

    fleet.coordinator.restart();
    let start = Instant::now();
    drop(streams);
    let streams = connect(&fleet, &clients).await?;
    show(&fleet, "reconnect after `kill -9` and a restart", start.elapsed())?;
    drop(streams);
    Ok(())
}

async fn enrol(fleet: &Fleet, count: usize) -> client::Outcome<Vec<Client>> {
    let mut stranger = Client::stranger(fleet);
    let applications = (0..count).map(|index| {
        if index % PEERS_PER_SOCKET == 0 {
            stranger.endpoint = client::loopback();
        }
        let stranger = stranger.clone();
        async move { stranger.enrolled(&format!("peer{index}")).await }
    });
    stream::iter(applications).buffer_unordered(ENROLLING_AT_ONCE).try_collect().await
}

/// Until every peer is welcomed. One that is turned away tries again within a second.
async fn connect(fleet: &Fleet, clients: &[Client]) -> Result<Vec<Stream>> {
    let tasks = clients.iter().cloned().map(|client| async move {
        loop {
            if let Ok(Ok(mut stream)) =
                timeout(DIAL_PATIENCE, client.hello(client::profile())).await
                && let Ok(ToPeer::Welcome { .. }) = stream.next().await
            {
                return stream;
            }
            sleep(Duration::from_millis(fastrand::u64(100..1000))).await;
        }
    });
    let all = JoinSet::from_iter(tasks).join_all();
    timeout(GIVE_UP, all).await.with_context(|| fleet.coordinator.log())
}

async fn push(fleet: &Fleet, streams: Vec<Stream>) -> Result<Vec<Stream>> {
    let (file, count) = (fleet.file("release", 10 << 20), streams.len());
    let tasks = JoinSet::from_iter(streams.into_iter().map(run_job));
    let start = Instant::now();
    let job = fleet.detach(&file, &[]);
    let parts =
        timeout(GIVE_UP, tasks.join_all()).await.with_context(|| fleet.coordinator.log())?;
    let settled = start.elapsed();
    let parts: client::Outcome<Vec<_>> = parts.into_iter().collect();
    let (instructed, streams): (Vec<_>, _) =
        parts.map_err(|error| anyhow!(error))?.into_iter().unzip();
    show(
        fleet,
        "from `fdist push` until all are instructed",
        instructed.into_iter().max().unwrap_or(start) - start,
    )?;
    show(fleet, "from `fdist push` until all reports are stored", settled)?;

    let start = Instant::now();
    let report = fleet.await_done(&job);
    show(fleet, "`fdist report`", start.elapsed())?;
    let delivered = list(&report["peers"]).iter().filter(|peer| peer["state"] == "delivered");
    ensure!(delivered.count() == count, "not every report was counted");
    ensure!(
        list(&report["faults"]).is_empty(),
        "healthy peers were blamed: {}",
        report["faults"][0]
    );
    Ok(streams)
}

/// Returns, with the time at which it was instructed, once its account is stored.
async fn run_job(mut stream: Stream) -> client::Outcome<(Instant, Stream)> {
    let (job, sent_at, instructions) = stream.instructions().await?;
    let instructed = Instant::now();
    let window = instructions.fetches.first().ok_or("nothing to fetch")?.window;
    let activity = Activity::Resting { next_in: Some(window.start - sent_at) };
    let status = Status { revision: instructions.revision, held_chunks: 0, activity };
    stream.say(&FromPeer::Status { job, status }).await?;

    sleep((window.end - sent_at).into()).await;
    let account =
        Account { windows: vec![window], outcome: Some(Outcome::Published), ..Account::default() };
    stream
        .say(&FromPeer::Account { job, serial: 1, sent_at: window.end, account: account.into() })
        .await?;
    while !matches!(stream.next().await?, ToPeer::Settled { .. }) {}
    Ok((instructed, stream))
}

fn show(fleet: &Fleet, step: &str, time: Duration) -> Result<()> {
    let read = |file| {
        fs::read_to_string(format!("/proc/{}/{file}", fleet.coordinator.pid().as_raw_nonzero()))
    };
    let (status, stat) = (read("status")?, read("stat")?);
    let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
    let megabytes = peak.context("the coordinator has died")?.parse::<f64>()? * 1024.0 / 1e6;
    // User and system time, in hundredths of a second.
    let ticks: Result<f64, _> = stat.split(' ').skip(13).take(2).map(str::parse::<f64>).sum();
    let (seconds, cpu) = (time.as_secs_f64(), ticks? / 100.0);
    Ok(writeln!(stdout(), "| {step} | {seconds:.1} | {cpu:.1} | {megabytes:.0} |")?)
}
