//! The text of `fdist releases`.

use std::io::{self, Write};

use super::{NameLine, ReleaseList, describe};
use crate::{
    model::releases::CopyState,
    report::{
        terminal::{Cell, Style, Table, hanging, paragraph, plain},
        words::{self, Tone, count, thousands},
    },
};

/// Peers that are current need no look, so only this many of a group are named.
const MOST_CURRENT: usize = 24;

impl ReleaseList {
    /// Writes each name with its counts, its releases and its assignments.
    pub fn write(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        for (index, line) in self.names.iter().enumerate() {
            if index > 0 {
                writeln!(out)?;
            }
            write_name(out, line, style)?;
        }
        if self.totals().tone() < Tone::Neutral {
            writeln!(out, "\n`fdist releases NAME` says which peers are not current, and why.")?;
        }
        Ok(())
    }

    /// Writes as [`Self::write`] does, and also names every peer that is not current.
    pub fn write_with_peers(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        for line in &self.names {
            write_name(out, line, style)?;
            for group in &line.groups {
                let state = group.standing.state;
                let (tone, word) = words::copy_state(state);
                let title = format!("{word}: {}", count(group.peers.len(), "peer"));
                writeln!(out, "\n{}", style.bold(&style.paint(tone, &title)))?;
                let most = if state == CopyState::Current { MOST_CURRENT } else { usize::MAX };
                hanging(out, "  Which     ", &self.members(group, most))?;
                hanging(out, "  State     ", &describe(group))?;
                if let Some(next_step) = line.next_step(group) {
                    hanging(out, "  Next      ", &next_step)?;
                }
            }
        }
        Ok(())
    }
}

fn write_name(out: &mut dyn Write, line: &NameLine, style: Style) -> io::Result<()> {
    let tally = style.paint(line.counts.tone(), &line.tally());
    writeln!(out, "{}: {tally}", style.bold(&plain(line.name.as_str())))?;
    if line.releases.is_empty() {
        return paragraph(out, 2, "It was withdrawn, but not every peer has removed it yet.");
    }
    let holders = line.holders();
    let mut table = Table::new(&[">  RELEASE", "=STATUS", ">SIZE", "PUSHED", "BY", ">PEERS"]);
    for release in &line.releases {
        table.row([
            release.number.into(),
            Cell::toned(release.shown_status()),
            release.size_bytes.into(),
            release.pushed_at.map(|at| format!("{at:.16}")).unwrap_or_default().into(),
            release.pushed_by.as_deref().unwrap_or("").into(),
            thousands(holders.get(&release.number).copied().unwrap_or(0)).into(),
        ]);
    }
    table.write(out, style)?;
    for assignment in &line.assignments {
        hanging(out, "  Assigned  ", &assignment.describe())?;
    }
    Ok(())
}
