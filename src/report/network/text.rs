//! The network as text for the terminal.

use std::io::{self, Write};

use super::{
    Delay, MOST_NAMES, NetworkMap, Outline, SurveyOutcome, SurveyReport, Tree, outline::Row,
};
use crate::{
    model::map::SwitchKind,
    report::{
        terminal::{Style, Table, WIDTH, fold, hanging, paragraph, plain},
        words::{Tone, count, thousands},
    },
};

const MOST_SWITCHES: usize = 100;
const MOST_SWITCHES_OF_A_JOB: usize = 24;
const CORE: &str = "(core)";

impl NetworkMap {
    /// Writes the tree, the hosts that are elsewhere than said, and the surveys. With `all`, no
    /// switch and no host is left out.
    pub fn write(&self, out: &mut dyn Write, all: bool, style: Style) -> io::Result<()> {
        let [switches, names] =
            [MOST_SWITCHES, MOST_NAMES].map(|most| if all { usize::MAX } else { most });
        let outline = Outline::whole(&self.switches, switches);
        for (index, site) in outline.sites.iter().enumerate() {
            if let Some(title) = &site.title {
                writeln!(
                    out,
                    "{}{}",
                    if index > 0 { "\n" } else { "" },
                    style.bold(&plain(title))
                )?;
            }
            if site.has_unknown_core() {
                writeln!(out, "{CORE}")?;
            }
            for row in &site.rows {
                write_row(out, row, names, style)?;
            }
        }
        if let Some(caveat) = outline.caveat() {
            paragraph(out, 0, &format!("{caveat} --all shows every one."))?;
        }
        if let Some(ignorance) = self.ignorance() {
            writeln!(out)?;
            paragraph(out, 0, ignorance)?;
        }
        let title = style.paint(Tone::Warning, "Found elsewhere");
        section(out, style, &title, self.misplaced())?;
        match &self.survey {
            Some(outcome) => section(out, style, "This survey", outcome.lines(&self.switches))?,
            None => section(out, style, "Last survey", survey_lines(&self.surveys))?,
        }
        if self.surveying {
            writeln!(out, "\nA survey is running now.")?;
        }
        Ok(())
    }
}

impl SurveyOutcome {
    fn lines(&self, tree: &Tree) -> Vec<String> {
        let mut lines = survey_lines(&self.sites);
        if self.sites.is_empty() {
            lines.push("Nothing was measured. The coordinator's log may say why.".to_owned());
        }
        let absent = [
            (self.offline_peers, "not online"),
            (self.outdated_peers, "with an older fdistd, which `fdist peers` names"),
        ];
        for (peers, why) in absent.into_iter().filter(|(peers, _)| *peers > 0) {
            lines.push(format!("Not measured: {} {why}.", count(peers, "peer")));
        }
        if tree.switches.iter().any(|it| matches!(it.kind, SwitchKind::Tunnel | SwitchKind::Far)) {
            lines.push("Peers that are far or come through a tunnel are never probed.".to_owned());
        }
        lines
    }
}

/// Writes a job's tree with the copies that crossed each uplink, unless it had only one switch.
pub fn write_copies(out: &mut dyn Write, tree: &Tree, style: Style) -> io::Result<()> {
    if !tree.has_branches() {
        return Ok(());
    }
    let outline = Outline::occupied(tree, MOST_SWITCHES_OF_A_JOB);
    let mut table = Table::new(&["SWITCH", ">HOSTS", "=RATE", "=COPIES ON ITS UPLINK"]);
    for site in &outline.sites {
        for label in
            site.title.as_deref().into_iter().chain(site.has_unknown_core().then_some(CORE))
        {
            table.row([label.into()]);
        }
        for row in &site.rows {
            let guides: String = row.guides.iter().map(|guide| guide.glyphs()).collect();
            let copies = row.copies().into_iter().map(|(way, copies)| format!("{copies:.1} {way}"));
            let behind = row.behind.map(|parent| format!(", behind {parent}")).unwrap_or_default();
            table.row([
                format!("{guides}{}{behind}", row.switch.name).into(),
                thousands(row.switch.hosts.len()).into(),
                row.rate().map(|(rate, _)| rate).unwrap_or_default().into(),
                copies.collect::<Vec<_>>().join(", ").into(),
            ]);
        }
    }
    writeln!(out)?;
    table.write(out, style)?;
    outline
        .caveat()
        .map_or(Ok(()), |caveat| paragraph(out, 0, &format!("{caveat} --json has all.")))
}

pub fn write_delay(out: &mut dyn Write, delay: &Delay, style: Style) -> io::Result<()> {
    writeln!(out, "\n{}", style.bold(&style.paint(delay.tone(), delay.title())))?;
    for (label, value) in delay.facts() {
        hanging(out, &format!("  {label:10}"), &value)?;
    }
    Ok(())
}

fn write_row(out: &mut dyn Write, row: &Row, names: usize, style: Style) -> io::Result<()> {
    let lead: String = row.guides.iter().map(|guide| guide.glyphs()).collect();
    let mut below: String = row.guides.iter().map(|guide| guide.below().glyphs()).collect();
    below += if row.has_children { "│  " } else { "   " };
    let width = WIDTH - below.chars().count();

    let rate = row.rate().map(|(rate, how)| format!("{} {rate} ({how})", row.rate_label()));
    let about: Vec<_> = [Some(row.kind()), row.place(), rate].into_iter().flatten().collect();
    let name = plain(&row.switch.name);
    let heading = format!("{name}: {}", plain(&about.join(", ")));
    for (index, piece) in fold(&heading, width).into_iter().enumerate() {
        match (index, piece.strip_prefix(&name)) {
            (0, Some(rest)) => writeln!(out, "{lead}{}{rest}", style.bold(&name))?,
            (0, None) => writeln!(out, "{lead}{piece}")?,
            _ => writeln!(out, "{below}{piece}")?,
        }
    }
    for hosts in row.hosts(names) {
        for piece in fold(&plain(&hosts), width) {
            writeln!(out, "{below}{piece}")?;
        }
    }
    Ok(())
}

fn survey_lines(surveys: &[SurveyReport]) -> Vec<String> {
    surveys
        .iter()
        .flat_map(|survey| [Some(survey.describe()), survey.warning()])
        .flatten()
        .collect()
}

fn section(out: &mut dyn Write, style: Style, title: &str, lines: Vec<String>) -> io::Result<()> {
    if !lines.is_empty() {
        writeln!(out, "\n{}", style.bold(title))?;
    }
    lines.iter().try_for_each(|line| paragraph(out, 2, line))
}
