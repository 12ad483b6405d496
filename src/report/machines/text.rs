//! One machine as text for the terminal.

use std::io::{self, Write};

use super::Machine;
use crate::report::terminal::{Cell, Style, Table, heading, headline, labelled, paragraph};

impl Machine {
    pub fn write(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        let (tone, verdict) = self.verdict();
        headline(out, style, tone, &verdict)?;
        if let Some(warning) = self.peer.warning() {
            labelled(out, "Warning", &warning)?;
        }
        self.facts().iter().try_for_each(|(label, value)| labelled(out, label, value))?;
        heading(out, style, "How it sleeps and wakes")?;
        self.waking().iter().try_for_each(|(label, value)| labelled(out, label, value))?;
        if let Some(patch) = &self.patch {
            heading(out, style, &format!("Operating system: {}", patch.state.shown().1))?;
            patch.facts().iter().try_for_each(|(label, value)| labelled(out, label, value))?;
        }
        self.write_copies(out, style)?;
        self.write_nights(out, style)
    }

    fn write_copies(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        if !self.copies.is_empty() {
            heading(out, style, "What it holds")?;
        }
        for copy in &self.copies {
            let next_step = copy.next_step.as_ref().map(|step| format!(" Next, {step}."));
            let (name, state, description) = (&copy.name, copy.shown_state().1, &copy.description);
            let line = format!("{name}: {state}, {description}.{}", next_step.unwrap_or_default());
            paragraph(out, 2, &line)?;
        }
        Ok(())
    }

    fn write_nights(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        for night in &self.nights {
            heading(out, style, &format!("Night to {}: {}", night.night, night.describe()))?;
            let mut table = Table::new(&[">JOB", "RELEASE", "=STATE", ">AWAKE", ">RECEIVED"]);
            for job in &night.jobs {
                table.row([
                    job.job.into(),
                    job.named_release().into(),
                    Cell::toned(job.shown_state),
                    job.awake_seconds.into(),
                    job.bytes_received.into(),
                ]);
                if !job.attention.is_empty() {
                    table.note(
                        Vec::from_iter(job.attention.iter().map(|it| it.describe())).join(" "),
                    );
                }
            }
            table.write(out, style)?;
        }
        Ok(())
    }
}
