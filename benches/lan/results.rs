//! The figures of each run, kept in a CSV file, and their medians as tables.

use std::{fs::File, io::Write, path::Path};

use anyhow::Result;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::{cases::Case, tools::Tool};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub case: String,
    pub tool: String,
    pub awake_ratio: f64,
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_megabytes: f64,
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

    pub fn median(&self, case: Case, tool: Tool, figure: fn(&Run) -> f64) -> Option<f64> {
        let case = if tool == Tool::Fdist { case } else { case.for_rivals() };
        let runs = self.0.iter().filter(|run| run.case == name(&case) && run.tool == name(&tool));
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
        for case in Case::value_variants() {
            let cell = |tool: &Tool| self.median(*case, *tool, figure);
            let cells = tools.iter().map(|tool| cell(tool).map(|n| format!("{n:.decimals$}")));
            let cells: Vec<_> = cells.map(Option::unwrap_or_default).collect();
            if cells.iter().any(|cell| !cell.is_empty()) {
                writeln!(out, "| {} | {} |", name(case), cells.join(" | "))?;
            }
        }
        Ok(())
    }
}

/// The name of a case or a tool, as the command line spells it.
pub fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
