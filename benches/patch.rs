//! How long one real coordinator takes to resolve 2,000 inventories of 50 kinds, and how fast it
//! answers meanwhile.
//!
//! `cargo bench --bench patch [-- PEERS KINDS]`. It needs apt and gpg. The repository is generated
//! with the size of Debian 12's, and served on loopback. Each peer has its own key and connection, and
//! sends its inventory as a daemon would.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::{
    collections::BTreeSet,
    io::{Write, stdout},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use fdist_proto::{Framed, Hash, OsInventory, OsPolicy, OsState, PeerMessage, ToPeer};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use support::{
    archive::{Archive, deb, sha256},
    client::{self, Client, Stream},
    list,
    systems::{MAIN, SECURITY, Site},
};

const PACKAGES: usize = 63_000;
/// One package in so many has a security update.
const UPDATED_SHARE: usize = 20;
/// Each kind of machine has chosen so many packages, and has their dependencies too.
const CHOSEN: usize = 250;
const AT_ONCE: usize = 100;
const OS_QUERY_KIND: u16 = 23;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let mut numbers = std::env::args().filter_map(|word| word.parse().ok());
    let (peers, kinds): (usize, usize) =
        (numbers.next().unwrap_or(2000), numbers.next().unwrap_or(50));
    let mut site = Site::start(&["--log-level", "warn"]);
    fill(&mut site.archive);
    let installed = Vec::from_iter((0..kinds).map(installed));
    let inventories = Vec::from_iter(installed.iter().map(inventory));
    let mut stranger = Client::stranger(&site.fleet);
    stranger.preamble = client::features(&["os-updates"]);
    let enrol = (0..peers).map(|index| {
        let stranger = stranger.clone();
        async move { stranger.enrolled(&format!("peer{index}")).await }
    });
    let clients: client::Outcome<Vec<_>> =
        stream::iter(enrol).buffered(AT_ONCE).try_collect().await;

    let (site, is_done, start) = (Arc::new(site), Arc::new(AtomicBool::new(false)), Instant::now());
    let (asked, has_ended) = (site.clone(), is_done.clone());
    let answers = thread::spawn(move || time_answers(&asked, &has_ended));
    let clients = clients.map_err(|error| anyhow!(error))?;
    let reports =
        clients.iter().zip(inventories.iter().cycle()).map(|(client, it)| report(client, it));
    let reported: client::Outcome<()> =
        stream::iter(reports).buffer_unordered(AT_ONCE).try_collect().await;
    reported.map_err(|error| anyhow!(error))?;
    let (plan, first) = (dry_run(&site).await?, start.elapsed());
    is_done.store(true, Ordering::SeqCst);
    let answers = answers.join().map_err(|_| anyhow!("the coordinator has not answered"))?;
    let start = Instant::now();
    let (again, second) = (dry_run(&site).await?, start.elapsed());

    let pending = |set: &BTreeSet<usize>| set.iter().filter(|it| *it % UPDATED_SHARE == 0).count();
    let expected: usize = installed.iter().cycle().take(peers).map(pending).sum();
    let planned: usize = list(&plan["packages"]).iter().map(|it| list(&it["peers"]).len()).sum();
    ensure!(
        planned == expected && again == plan,
        "{planned} upgrades instead of {expected}: {:.400}",
        plan.to_string()
    );
    let size = installed.iter().map(BTreeSet::len).sum::<usize>() / kinds;
    let index =
        site.archive.path("dists/one/main/binary-amd64/Packages").metadata()?.len() / 1_000_000;
    let mut out = stdout();
    writeln!(
        out,
        "{peers} peers of {kinds} kinds, each with about {size} packages and {} upgrades; an index of {index} MB",
        planned / peers
    )?;
    writeln!(out, "| step | seconds |\n|---|--:|")?;
    for (step, time) in [
        ("from the first inventory until `fdist patch --dry-run` has ended", first),
        ("`fdist jobs` meanwhile, the median", answers[answers.len() / 2]),
        ("the slowest of those", answers[answers.len() - 1]),
        ("a second dry run", second),
    ] {
        writeln!(out, "| {step} | {:.3} |", time.as_secs_f64())?;
    }
    Ok(())
}

/// A package depends on a few with lower numbers, of which the lowest are the libraries that all share.
fn dependencies(package: usize) -> BTreeSet<usize> {
    let mut random = fastrand::Rng::with_seed(package as u64);
    let mut below = |limit: usize| (limit > 0).then(|| random.usize(..limit));
    [package / 3, package.min(1500), package.min(300), package.min(20)]
        .into_iter()
        .filter_map(&mut below)
        .collect()
}

fn depends(package: usize) -> String {
    let names = dependencies(package).into_iter().map(|it| format!("package{it} (>= 1)"));
    Vec::from_iter(names).join(", ")
}

fn fill(archive: &mut Archive) {
    let updated = (0..PACKAGES).step_by(UPDATED_SHARE).map(|package| (SECURITY, package, 2));
    for (suite, package, version) in (0..PACKAGES).map(|package| (MAIN, package, 1)).chain(updated)
    {
        let mut deb = deb(&format!("package{package} {version} amd64"));
        if package > 0 {
            deb = deb.with(&format!("Depends: {}", depends(package)));
        }
        let (path, hash) = (deb.pool_path(), sha256(deb.control().as_bytes()));
        let stanza = format!(
            "{}Tag: {}\nFilename: {path}\nSize: 500000\nSHA256: {hash}\n\n",
            deb.control(),
            hash.repeat(7)
        );
        archive.add_stanza(suite, &deb, stanza);
    }
    [MAIN, SECURITY].into_iter().for_each(|suite| archive.sign(suite));
}

fn installed(kind: usize) -> BTreeSet<usize> {
    let (mut random, mut all) = (fastrand::Rng::with_seed(!(kind as u64)), BTreeSet::new());
    let mut pending = Vec::from_iter((0..CHOSEN).map(|_| random.usize(..PACKAGES)));
    while let Some(package) = pending.pop() {
        if all.insert(package) {
            pending.extend(dependencies(package));
        }
    }
    all
}

fn inventory(installed: &BTreeSet<usize>) -> OsInventory {
    let package = |&number: &usize| {
        let fields = if number > 0 { json!({"Depends": depends(number)}) } else { json!({}) };
        json!({
            "name": format!("package{number}"), "architecture": "amd64", "version": "1",
            "status": "install ok installed", "fields": fields,
        })
    };
    let source =
        |suite| json!({"suite": suite, "components": ["main"], "architectures": ["amd64"]});
    let inventory = json!({
        "policy": "security", "distribution": "example", "release": MAIN, "architectures": ["amd64"],
        "packages": Value::from_iter(installed.iter().map(package)), "sources": [source(MAIN), source(SECURITY)],
    });
    OsInventory(zstd::bulk::compress(inventory.to_string().as_bytes(), 0).expect("it compresses"))
}

/// Connects and reports, and from then on answers each query.
async fn report(client: &Client, inventory: &OsInventory) -> client::Outcome<()> {
    let state = OsState {
        policy: OsPolicy::Security,
        inventory: Some(Hash::of(&inventory.0)),
        ..OsState::default()
    };
    let (state, mut stream) = (PeerMessage::OsState(state), client.hello(client::profile()).await?);
    send(&mut stream, &PeerMessage::OsInventory(inventory.clone())).await?;
    send(&mut stream, &state).await?;
    while !matches!(stream.next().await?, ToPeer::Welcome { .. }) {}
    tokio::spawn(async move {
        loop {
            let Ok((kind, _)) = stream.next_frame().await else { break };
            if kind == OS_QUERY_KIND && send(&mut stream, &state).await.is_err() {
                break;
            }
        }
    });
    Ok(())
}

async fn send(stream: &mut Stream, message: &PeerMessage) -> client::Outcome<()> {
    Ok(stream.send.write_all(&client::frame(message.kind(), &message.encode()?)).await?)
}

async fn dry_run(site: &Arc<Site>) -> Result<Value> {
    let site = site.clone();
    Ok(tokio::task::spawn_blocking(move || site.patch(&["--dry-run"], 0)).await?)
}

/// The times that a command takes, which goes through the coordinator's loop, in rising order.
fn time_answers(site: &Site, is_done: &AtomicBool) -> Vec<Duration> {
    let mut times = Vec::new();
    while times.is_empty() || !is_done.load(Ordering::SeqCst) {
        let start = Instant::now();
        site.fleet.json(&["jobs"]);
        times.push(start.elapsed());
        thread::sleep(Duration::from_millis(100));
    }
    times.sort();
    times
}
