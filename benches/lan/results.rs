//! The figures of each run, kept in a CSV file, and their medians as tables.

use std::{collections::BTreeSet, fmt, fs::File, io::Write, path::Path};

use anyhow::Result;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::{cases::Case, tools::Tool};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub case: String,
    /// The options that changed the case.
    pub variation: String,
    pub tool: String,
    /// Counts fdist's pushes through the same daemons, from 1.
    pub push: usize,
    pub awake_ratio: f64,
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_megabytes: f64,
    /// The hosts that fdist's report calls slow, separated by spaces.
    pub called_slow: String,
    pub surveys: usize,
}

/// A case in one variation.
#[derive(Clone, Copy)]
pub struct Network<'a> {
    pub case: Case,
    pub variation: &'a str,
}

pub struct Results(pub Vec<Run>);

impl Results {
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self(csv::Reader::from_path(path)?.deserialize().collect::<Result<_, _>>()?))
    }

    pub fn append(path: &Path, run: &Run) -> Result<()> {
        let file = File::options().append(true).create(true).open(path)?;
        file.lock()?;
        let is_new = file.metadata()?.len() == 0;
        let mut writer = csv::WriterBuilder::new().has_headers(is_new).from_writer(file);
        writer.serialize(run)?;
        Ok(writer.flush()?)
    }

    /// The networks for which there are figures, in the order of the cases.
    pub fn networks(&self) -> Vec<Network<'_>> {
        let variations: BTreeSet<_> = self.0.iter().map(|run| run.variation.as_str()).collect();
        let varied = |&case| variations.iter().map(move |variation| Network { case, variation });
        let was_run = |network: &Network| {
            let case = name(&network.case);
            self.0.iter().any(|run| run.case == case && run.variation == network.variation)
        };
        Case::value_variants().iter().flat_map(varied).filter(was_run).collect()
    }

    /// The most pushes that any run has made.
    pub fn pushes(&self) -> usize {
        self.0.iter().map(|run| run.push).max().unwrap_or(1)
    }

    pub fn median(
        &self,
        Network { case, variation }: Network,
        tool: Tool,
        push: usize,
        figure: fn(&Run) -> f64,
    ) -> Option<f64> {
        let case = name(&if tool == Tool::Fdist { case } else { case.for_rivals() });
        let wanted = (&case, variation, &name(&tool), push);
        let runs =
            self.0.iter().filter(|run| (&run.case, &*run.variation, &run.tool, run.push) == wanted);
        let mut figures: Vec<_> = runs.map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures.get(figures.len() / 2).copied()
    }

    /// Prints one Markdown table for each measured quantity.
    pub fn print(&self, out: &mut impl Write) -> Result<()> {
        self.table(out, "awake ratio", 2, |run| run.awake_ratio)?;
        self.table(out, "seconds", 1, |run| run.seconds)?;
        self.table(out, "CPU seconds", 1, |run| run.cpu_seconds)?;
        self.table(out, "peak MB", 0, |run| run.peak_megabytes)
    }

    fn table(
        &self,
        out: &mut impl Write,
        title: &str,
        decimals: usize,
        figure: fn(&Run) -> f64,
    ) -> Result<()> {
        let tools = Tool::value_variants();
        let names: Vec<_> = tools.iter().map(name).collect();
        writeln!(
            out,
            "\n| {title} | {} |\n|---|{}",
            names.join(" | "),
            "--:|".repeat(tools.len())
        )?;
        for network in self.networks() {
            for push in 1..=self.pushes() {
                let cell = |tool: &Tool| self.median(network, *tool, push, figure);
                let cells = tools.iter().map(|tool| cell(tool).map(|n| format!("{n:.decimals$}")));
                let cells: Vec<_> = cells.map(Option::unwrap_or_default).collect();
                if cells.iter().any(|cell| !cell.is_empty()) {
                    writeln!(out, "| {} | {} |", with_push(network, push), cells.join(" | "))?;
                }
            }
        }
        Ok(())
    }
}

impl fmt::Display for Network<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(format!("{} {}", name(&self.case), self.variation).trim_end())
    }
}

/// Adds the number of the push to a label, unless it is the first.
pub fn with_push(label: impl fmt::Display, push: usize) -> String {
    if push == 1 { label.to_string() } else { format!("{label}, push {push}") }
}

/// The name of a case or a tool, as the command line spells it.
pub fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
