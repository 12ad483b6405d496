//! Compares fdist with other tools, on rate-limited networks of namespaces. `docs/performance.md`
//! has the method.

mod cases;
mod checks;
mod delay;
mod far;
mod fleet;
mod lab;
mod lldp;
mod meter;
mod night;
mod plot;
mod results;
mod run;
mod tools;

use std::{
    io::{Write, stderr, stdout},
    path::{Path, PathBuf},
    sync::Mutex,
    thread,
};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

use cases::{Case, Variation};
use checks::Check;
use results::{Results, Run, name};
use run::{RunOptions, Runner};
use tools::Tool;

/// Run as root: cargo bench --bench lan -- --case even --tool fdist,udpcast
#[derive(Parser)]
struct Options {
    /// By default, all but campus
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
    /// Draw the awake ratios into this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    run: RunOptions,
    #[command(flatten)]
    variation: Variation,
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
    let work = || -> Vec<Option<Vec<Run>>> {
        let run = |(case, tool)| {
            let Options { run: options, variation, .. } = &options;
            let runs = Runner::new(case, tool, variation, options).run(&binaries);
            if let Err(error) = &runs {
                let _ = writeln!(stderr(), "{}, {}: {error:#}", name(&case), name(&tool));
            }
            runs.ok()
        };
        std::iter::from_fn(next).map(run).collect()
    };
    let runs: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..options.jobs.max(1)).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap_or(vec![None])).collect()
    });

    let results = match &options.run.results {
        Some(path) => Results::read(path)?,
        None => Results(runs.iter().flatten().flatten().cloned().collect()),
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
        for &case in or(&self.case, &Case::defaults()) {
            for &tool in or(&self.tool, Tool::value_variants()) {
                let pair = (if tool == Tool::Fdist { case } else { case.for_rivals() }, tool);
                if !pairs.contains(&pair) {
                    pairs.push(pair);
                }
            }
        }
        pairs.repeat(self.runs)
    }
}

fn or<'a, T>(chosen: &'a [T], default: &'a [T]) -> &'a [T] {
    if chosen.is_empty() { default } else { chosen }
}
