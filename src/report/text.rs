//! A report as text for the terminal.

use std::io::{self, Write};

use super::{
    Report,
    attention::Concern,
    energy_words::EnergyFigure,
    network,
    night::NightReport,
    terminal::{
        self, Cell, Style, Table, WIDTH, hanging, heading, headline, labelled, paragraph, plain,
    },
    timeline::{Axis, Timeline},
    usage::{HostUsage, Interval},
    words::{self, COORDINATOR, Tone},
};
use crate::model::units::Seconds;

/// Longer lists are summarised. JSON and CSV always have every row.
const MOST_ROWS: usize = 24;
const MOST_CONCERNS: usize = 8;
/// This is more than a peer keeps of an install's output, so it cuts only what a broken one sends.
const MOST_OUTPUT_LINES: usize = 60;
const LONGEST_LABEL: usize = 16;

/// Writes the answers first, then the peers that need attention, and then the details.
pub fn write(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    let (tone, verdict) = report.verdict();
    headline(out, style, tone, &format!("Job {}: {verdict}", report.job))?;
    write_subject(out, report)?;
    write_answers(out, report)?;
    write_findings(out, report, style)?;
    write_details(out, report, &report.facts(), style)
}

/// Writes the same parts as for one job, and a line for each job of the night.
pub fn write_night(out: &mut dyn Write, night: &NightReport, style: Style) -> io::Result<()> {
    write_night_summary(out, night, style)?;
    write_details(out, &night.total, &night.facts(), style)
}

/// Writes all that comes before the details of a night.
pub fn write_night_summary(
    out: &mut dyn Write,
    night: &NightReport,
    style: Style,
) -> io::Result<()> {
    let (tone, verdict) = night.verdict();
    headline(out, style, tone, &format!("{}: {verdict}", night.title()))?;
    write_answers(out, &night.total)?;
    let mut table =
        Table::new(&[">JOB", "RELEASE", "=STATE", ">DELIVERED", ">AWAKE", ">WAKES", ">REPORTED"]);
    for job in &night.jobs {
        table.row([
            job.job.to_string().into(),
            job.named_release().into(),
            Cell::toned(job.shown_state()),
            job.delivered().into(),
            job.awake_seconds.into(),
            job.wakeups.into(),
            job.reported_joules.into(),
        ]);
    }
    if !night.jobs.is_empty() {
        writeln!(out)?;
        table.write(out, style)?;
    }
    write_findings(out, &night.total, style)
}

fn write_subject(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    if let Some(note) = &report.note {
        paragraph(out, 2, note)?;
    }
    labelled(out, "Release", &report.described_release())
}

fn write_answers(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    report.answers().iter().try_for_each(|answer| labelled(out, answer.label, &answer.text))
}

/// Writes what the administrator may have to act on.
fn write_findings(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    write_attention(out, report, style)?;
    if let Some(delay) = report.delay() {
        network::write_delay(out, &delay, style)?;
    }
    write_upgrade_notices(out, report, style)
}

fn write_details(
    out: &mut dyn Write,
    report: &Report,
    facts: &[(&str, String)],
    style: Style,
) -> io::Result<()> {
    heading(out, style, "Details")?;
    facts.iter().try_for_each(|(label, value)| labelled(out, label, value))?;
    if !report.rounds.is_empty() {
        write_energy(out, report, style)?;
    }
    if report.has_run() {
        let (tone, outcome) = report.model_verdict();
        heading(out, style, &style.paint(tone, outcome))?;
        for line in &report.model_grounds() {
            paragraph(out, 2, line)?;
        }
        write_faults(out, report, style)?;
        network::write_copies(out, &report.switches, style)?;
        write_peers(out, report, style)?;
    }
    for run in &report.patch_runs {
        writeln!(out)?;
        run.write(out, style)?;
    }
    Ok(())
}

/// Writes the plan of a dry run.
pub fn write_dry_run(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    let peers = words::count(report.counts.peers, "peer");
    writeln!(out, "{}", style.bold(&format!("Dry run for {peers}: nothing was sent")))?;
    write_subject(out, report)?;
    report.facts().iter().try_for_each(|(label, value)| labelled(out, label, value))?;
    write_attention(out, report, style)?;
    write_upgrade_notices(out, report, style)?;
    write_energy(out, report, style)
}

/// Draws who was awake when, with one line for each host.
pub fn write_timeline(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    let timeline = Timeline::new(report, MOST_ROWS);
    let longest = timeline.rows.iter().map(|row| plain(row.name).chars().count()).max();
    let label = longest.unwrap_or(0).min(LONGEST_LABEL);
    let columns = WIDTH - label - 1;

    heading(out, style, "Who was awake when")?;
    for row in &timeline.rows {
        let name = style.paint(row.tone, &terminal::fit(&plain(row.name), label));
        writeln!(out, "{name} {}", lane(row.usage, &timeline.axis, columns))?;
    }
    let length = format!(" {} ", Seconds(timeline.axis.end() - timeline.axis.start()));
    writeln!(out, "{:label$} └{length:─^inner$}┘", "", inner = columns - 2)?;
    writeln!(out, "{:label$} ▀ receiving  ▄ sending  █ both  ░ awake  · resting", "")?;
    if let Some(caveat) = timeline.caveat() {
        paragraph(out, label + 1, &caveat)?;
    }
    Ok(())
}

fn write_attention(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    for concern in report.attention.iter().take(MOST_CONCERNS) {
        let diagnosis = &concern.diagnosis;
        let title = format!("{}: {}", diagnosis.title, words::count(concern.peers.len(), "peer"));
        heading(out, style, &style.paint(diagnosis.tone, &title))?;
        labelled(out, "Which", &words::some_of(&concern.peers, 8))?;
        if let Some(jobs) = concern.listed_jobs() {
            labelled(out, "In", &jobs)?;
        }
        labelled(out, "Cause", &diagnosis.cause)?;
        write_output(out, concern)?;
        for (index, place) in concern.places().iter().enumerate() {
            labelled(out, if index == 0 { concern.places_label() } else { "" }, place)?;
        }
        labelled(out, "Next", &diagnosis.next_step)?;
    }
    if let Some(rest @ [_, ..]) = report.attention.get(MOST_CONCERNS..) {
        let peers = words::count(rest.iter().map(|concern| concern.peers.len()).sum(), "more peer");
        writeln!(out, "\nOther causes touch {peers}: see `{} --json`.", report.command())?;
    }
    Ok(())
}

/// Writes all that the peer kept of a failed install's output. The cause is often far from the end,
/// and at the end of a long line, so lines are folded and not cut.
fn write_output(out: &mut dyn Write, concern: &Concern) -> io::Result<()> {
    let Some(output) = &concern.output else { return Ok(()) };
    if let [first, _, ..] = &concern.peers[..] {
        labelled(out, "Output", &format!("of {first}; the report's CSV has every peer's"))?;
    }
    let mut lines: Vec<_> = output.lines().filter(|line| !line.trim().is_empty()).collect();
    if lines.len() > MOST_OUTPUT_LINES {
        lines.splice(MOST_OUTPUT_LINES / 2..lines.len() - MOST_OUTPUT_LINES / 2, ["…"]);
    }
    for line in lines {
        for piece in terminal::fold(&plain(line.trim_end()), WIDTH - 6) {
            writeln!(out, "    | {piece}")?;
        }
    }
    Ok(())
}

fn write_upgrade_notices(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    let notices = report.upgrade_notices();
    if !notices.is_empty() {
        heading(out, style, "Peers to upgrade")?;
    }
    for notice in &notices {
        paragraph(out, 2, notice)?;
    }
    Ok(())
}

fn write_energy(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    let line = |out: &mut dyn Write, EnergyFigure { label, joules, meaning }: &EnergyFigure| {
        hanging(out, &format!("  {label:12} {:>9}  ", joules.to_string()), meaning)
    };
    heading(out, style, "Energy above sleep")?;
    for figure in &report.model_figures() {
        line(out, figure)?;
    }
    if !report.has_run() {
        return Ok(());
    }
    paragraph(out, 2, &report.schedule_saving())?;
    heading(out, style, "Energy of the whole machines, from the first wake to the end")?;
    for figure in &report.machine_figures() {
        line(out, figure)?;
    }
    paragraph(out, 2, &format!("Actual is {}.", report.energy.bill.describe()))?;
    paragraph(out, 2, &report.sleep_saving())
}

fn write_faults(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    if report.faults.is_empty() {
        return Ok(());
    }
    heading(out, style, &report.fault_tally())?;
    for fault in report.costliest_faults(MOST_CONCERNS) {
        let lead = format!("  {} {:>9}  ", fault.at, fault.cost_joules.to_string());
        hanging(out, &lead, &format!("{} {}", fault.blame, words::fault(fault.kind)))?;
    }
    Ok(())
}

fn write_peers(out: &mut dyn Write, report: &Report, style: Style) -> io::Result<()> {
    let mut table = Table::new(&[
        "HOST",
        "=STATE",
        ">AWAKE",
        ">PREDICTED",
        ">WAKES",
        ">REPORTED",
        ">PREDICTED",
    ]);
    let mut row = |name: &str, state: Cell, usage: &HostUsage| {
        let tone = if usage.within_tolerance { Tone::Neutral } else { Tone::Warning };
        table.row([
            name.into(),
            state,
            Cell::toned((tone, usage.awake_seconds.to_string())),
            usage.predicted_awake_seconds.into(),
            usage.wakeups.into(),
            usage.joules.into(),
            usage.predicted_joules.into(),
        ]);
    };
    row(COORDINATOR, "".into(), &report.coordinator);
    let shown = report.notable_peers(MOST_ROWS);
    for peer in &shown {
        row(&peer.name, Cell::toned(peer.shown_state()), &peer.usage);
    }
    writeln!(out)?;
    table.write(out, style)?;
    if shown.len() < report.peers.len() {
        let all = words::count(report.peers.len(), "peer");
        writeln!(
            out,
            "{} of {all}, in trouble or farthest from the plan; --csv has all.",
            shown.len()
        )?;
    }
    Ok(())
}

fn lane(usage: &HostUsage, axis: &Axis, columns: usize) -> String {
    let covered = |intervals: &[Interval]| {
        let column = |seconds| (axis.position(seconds) * columns as f64).round() as usize;
        let mut covered = vec![false; columns];
        for interval in intervals {
            let start = column(interval.start).min(columns - 1);
            covered[start..column(interval.end).clamp(start + 1, columns)].fill(true);
        }
        covered
    };
    let awake = covered(&[&usage.windows[..], &usage.switching()].concat());
    let (receiving, sending) = (covered(&usage.receiving), covered(&usage.sending));
    let glyph = |at: usize| match (receiving[at], sending[at], awake[at]) {
        (true, true, _) => '█',
        (true, false, _) => '▀',
        (false, true, _) => '▄',
        (false, false, true) => '░',
        (false, false, false) => '·',
    };
    (0..columns).map(glyph).collect()
}
