//! How long the administrator waits to see which of 10,000 peers hold which of 50 names.
//!
//! `cargo bench --bench releases [-- PEERS [NAMES [JOBS]]]`. One real coordinator starts on a
//! prepared state folder, once with 10 kept jobs and once with JOBS. No peer is connected.

mod state;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::{
    io::{Write, stdout},
    time::Instant,
};

use anyhow::{Result, ensure};
use state::Size;
use support::{Fleet, http, list};

const FEW_JOBS: usize = 10;
const RUNS: usize = 5;

/// What is timed: a command's arguments, or the path of a page.
enum Step {
    Command(&'static [&'static str]),
    Page(&'static str),
}

const STEPS: [Step; 8] = [
    Step::Command(&["releases"]),
    Step::Command(&["releases", "--json"]),
    Step::Command(&["releases", "app0"]),
    Step::Page("/"),
    Step::Page("/machines?q=peer99"),
    Step::Page("/machines/peer9980"),
    Step::Page("/releases/app0"),
    Step::Page("/metrics"),
];

/// The median time of a step, and the size of its answer.
struct Measurement {
    seconds: f64,
    bytes: usize,
}

fn main() -> Result<()> {
    let mut numbers = std::env::args().filter_map(|word| word.parse::<usize>().ok());
    let [peers, names, jobs] = [10_000, 50, 1000].map(|usual| numbers.next().unwrap_or(usual));
    let few = measure(Size { peers, names, jobs: FEW_JOBS })?;
    let many = measure(Size { peers, names, jobs })?;

    let mut out = stdout();
    writeln!(
        out,
        "| {peers} peers, {names} names | seconds, {FEW_JOBS} jobs | seconds, {jobs} jobs | kB |"
    )?;
    writeln!(out, "|---|--:|--:|--:|")?;
    for ((step, few), many) in STEPS.iter().zip(few).zip(many) {
        let label = match step {
            Step::Command(args) => format!("fdist {}", args.join(" ")),
            Step::Page(path) => format!("GET {path}"),
        };
        let kilobytes = many.bytes.div_ceil(1000);
        writeln!(out, "| `{label}` | {:.3} | {:.3} | {kilobytes} |", few.seconds, many.seconds)?;
    }
    Ok(())
}

fn measure(size: Size) -> Result<Vec<Measurement>> {
    let mut fleet = Fleet::empty(&["--http", "127.0.0.1:0", "--keep-jobs", &size.jobs.to_string()]);
    fleet.coordinator.stop();
    state::write(&fleet.state_dir(), size)?;
    fleet.coordinator.restart();
    fleet.await_coordinator();
    check(&fleet, size)?;
    let address = fleet.http_address();
    STEPS.iter().map(|step| time(step, &fleet, &address)).collect()
}

/// A coordinator that had not taken in the whole state would answer faster than it should.
fn check(fleet: &Fleet, size: Size) -> Result<()> {
    ensure!(list(&fleet.json(&["jobs"])).len() == size.jobs, "not every job is kept");
    let names = fleet.json(&["releases"]);
    ensure!(list(&names).len() == size.names, "not every name is listed");
    for name in list(&names) {
        let peers = list(&name["peers"]);
        let holders = |number: u64| peers.iter().filter(|peer| peer["release"] == number).count();
        let on_first = size.peers.div_ceil(state::ONE_IN);
        ensure!(
            [holders(1), holders(2)] == [on_first, size.peers - on_first],
            "{} is not listed as its peers hold it",
            name["name"]
        );
    }
    Ok(())
}

fn time(step: &Step, fleet: &Fleet, address: &str) -> Result<Measurement> {
    let (mut times, mut bytes) = (Vec::new(), 0);
    for _ in 0..RUNS {
        let start = Instant::now();
        bytes = match step {
            Step::Command(args) => {
                let output = fleet.run(args);
                ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
                output.stdout.len()
            }
            Step::Page(path) => {
                let (status, page) = http::get(address, path);
                ensure!(status == 200, "{path}: {page}");
                page.len()
            }
        };
        times.push(start.elapsed());
    }
    times.sort();
    Ok(Measurement { seconds: times[RUNS / 2].as_secs_f64(), bytes })
}
