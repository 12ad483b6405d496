//! Compares fdist with other tools, on rate-limited networks of namespaces. `docs/performance.md`
//! has the method.

mod cases;
mod checks;
mod fleet;
mod lab;
mod meter;
mod plot;
mod results;
mod tools;

use std::{
    io::{Write, stderr, stdout},
    path::{Path, PathBuf},
    sync::Mutex,
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

use cases::Case;
use checks::Check;
use lab::Lab;
use results::{Results, Run, name};
use tools::{Tool, Trial};

/// Run as root: cargo bench --bench lan -- --case even --tool fdist,udpcast
#[derive(Parser)]
struct Options {
    /// By default, all
    #[arg(long, value_delimiter = ',')]
    case: Vec<Case>,
    /// By default, all
    #[arg(long, value_delimiter = ',')]
    tool: Vec<Tool>,
    /// Measure these figures of fdist alone, instead of comparing tools
    #[arg(long, value_delimiter = ',', conflicts_with_all = ["case", "tool"])]
    check: Vec<Check>,
    /// Runs of each tool in each case; 0 only shows the figures in --results
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// Runs at a time, each in its own network. Keep to 1 unless the CPUs stay mostly idle
    #[arg(long, default_value_t = 1)]
    jobs: usize,
    /// The folder of fdist and fdistd, if not those built with the benchmark
    #[arg(long, value_name = "DIR")]
    binaries: Option<PathBuf>,
    /// Add each run to this CSV file, and show the medians of all that it holds
    #[arg(long, value_name = "FILE")]
    results: Option<PathBuf>,
    /// Draw the awake ratios into this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Show when each host was busy, and what it moved
    #[arg(long)]
    hosts: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let built = Path::new(env!("CARGO_BIN_EXE_fdist")).with_file_name("");
    let binaries = options.binaries.clone().unwrap_or(built).canonicalize()?;
    if !options.check.is_empty() {
        for check in &options.check {
            writeln!(stdout(), "{}", check.run(&binaries)?)?;
        }
        return Ok(());
    }

    let queue = Mutex::new(options.trials().into_iter());
    let next = || queue.lock().ok()?.next();
    let work = || -> Vec<Option<Run>> {
        let run = |(case, tool)| {
            let run = options.measure(case, tool, &binaries);
            let outcome = run.as_ref().map_or_else(|error| format!("{error:#}"), summary);
            let _ = writeln!(stderr(), "{}, {}: {outcome}", name(&case), name(&tool));
            run.ok()
        };
        std::iter::from_fn(next).map(run).collect()
    };
    let runs: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..options.jobs.max(1)).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap_or(vec![None])).collect()
    });

    let results = match &options.results {
        Some(path) => Results::read(path)?,
        None => Results(runs.iter().flatten().cloned().collect()),
    };
    results.print(&mut stdout())?;
    if let Some(path) = &options.plot {
        plot::draw(&results, path)?;
    }
    ensure!(runs.iter().all(Option::is_some), "some runs failed");
    Ok(())
}

impl Options {
    fn trials(&self) -> Vec<(Case, Tool)> {
        let mut pairs = Vec::new();
        for &case in or_all(&self.case) {
            for &tool in or_all(&self.tool) {
                let pair = (if tool == Tool::Fdist { case } else { case.for_rivals() }, tool);
                if !pairs.contains(&pair) {
                    pairs.push(pair);
                }
            }
        }
        pairs.repeat(self.runs)
    }

    fn measure(&self, case: Case, tool: Tool, binaries: &Path) -> Result<Run> {
        let lab = Lab::new(&case.links())?;
        let release = lab.release(case.size())?;
        let meter = Trial { case, lab: &lab, release: &release, binaries }.run(tool)?;
        lab.compare_copies(&release)?;

        let (mut awake, mut floor) = (Duration::ZERO, Duration::ZERO);
        for host in &lab.hosts {
            let (first, last) = meter.busy(host);
            awake += last - first;
            floor += case.transfer(host.link);
            if self.hosts {
                let [sent, got] = meter.bytes(&host.name).map(|n| n as f64 / case.size() as f64);
                let copies = format!("sent {sent:.3} copies, received {got:.3}");
                writeln!(stderr(), "{:>8} {first:>9.3?} to {last:>9.3?}, {copies}", host.name)?;
            }
        }
        let rounded = |figure: f64| (figure * 1e3).round() / 1e3;
        let run = Run {
            case: name(&case),
            tool: name(&tool),
            awake_ratio: rounded(awake.div_duration_f64(floor)),
            seconds: rounded(meter.elapsed.as_secs_f64()),
            cpu_seconds: meter.cpu_seconds(),
            peak_megabytes: rounded(meter.peak_bytes() as f64 / 1e6),
        };
        if let Some(path) = &self.results {
            Results::append(path, &run)?;
        }
        Ok(run)
    }
}

fn summary(Run { awake_ratio, seconds, cpu_seconds, peak_megabytes, .. }: &Run) -> String {
    format!("ratio {awake_ratio}, {seconds} s, {cpu_seconds} CPU s, {peak_megabytes:.0} MB")
}

fn or_all<T: ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}
