//! A report's table of peers as CSV. Text is escaped so that no spreadsheet takes it for a formula.

use std::io::{self, Write};

use csv::{QuoteStyle, WriterBuilder};

use super::{PeerReport, Report, terminal::plain};
use crate::model::copy::altered_paths;

pub(super) type Column<Row> = (&'static str, fn(&Row) -> String);

const COLUMNS: [Column<PeerReport>; 25] = [
    ("name", |it| text(&it.name)),
    ("state", |it| text(it.state.shown().1)),
    ("awake_seconds", |it| number(it.usage.awake_seconds.0)),
    ("predicted_awake_seconds", |it| number(it.usage.predicted_awake_seconds.0)),
    ("asleep_seconds", |it| number(it.usage.asleep_seconds.0)),
    ("wakeups", |it| it.usage.wakeups.to_string()),
    ("joules", |it| number(it.usage.joules.0)),
    ("energy_source", |it| text(it.usage.energy_source.name())),
    ("predicted_joules", |it| number(it.usage.predicted_joules.0)),
    ("actual_joules", |it| number(it.usage.actual_joules.0)),
    ("metered_joules", |it| or_empty(&it.usage.metered, |metered| number(metered.joules))),
    ("within_tolerance", |it| it.usage.within_tolerance.to_string()),
    ("bytes_sent", |it| it.usage.bytes_sent.0.to_string()),
    ("bytes_received", |it| it.usage.bytes_received.0.to_string()),
    ("error", |it| or_empty(&it.error, |error| text(error))),
    ("install", |it| or_empty(&it.install, |install| text(&install.status))),
    ("install_output", |it| or_empty(&it.install, |install| text(install.output.trim_end()))),
    ("reinstall", |it| it.reinstall.to_string()),
    ("set_aside", |it| {
        text(&it.set_aside.iter().map(|item| &*item.path).collect::<Vec<_>>().join("; "))
    }),
    ("switch", |it| or_empty(&it.switch, |name| text(name))),
    ("altered", |it| or_empty(&it.altered, |alteration| text(&altered_paths(alteration)))),
    ("reboot", |it| or_empty(&it.reboot, |reboot| text(reboot.state))),
    ("stayed_on", |it| or_empty(&it.stayed_on, |stayed| text(&stayed.detail))),
    ("stayed_on_seconds", |it| or_empty(&it.stayed_on, |stayed| number(stayed.seconds.0))),
    ("stayed_on_joules", |it| or_empty(&it.stayed_on, |stayed| number(stayed.joules.0))),
];

pub fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    write_table(out, &COLUMNS, &report.peers)
}

pub(super) fn write_table<Row>(
    out: &mut dyn Write,
    columns: &[Column<Row>],
    rows: &[Row],
) -> io::Result<()> {
    writeln!(out, "{}", Vec::from_iter(columns.iter().map(|(heading, _)| *heading)).join(","))?;
    // Quoting all text keeps it in one cell where a spreadsheet splits at semicolons.
    let mut table =
        WriterBuilder::new().quote_style(QuoteStyle::NonNumeric).from_writer(Vec::new());
    for row in rows {
        table.write_record(columns.iter().map(|(_, cell)| cell(row)))?;
    }
    out.write_all(&table.into_inner().map_err(|error| error.into_error())?)
}

fn or_empty<T>(value: &Option<T>, cell: fn(&T) -> String) -> String {
    value.as_ref().map(cell).unwrap_or_default()
}

fn number(value: f64) -> String {
    format!("{value:.3}")
}

pub(super) fn text(text: &str) -> String {
    let text = plain(text);
    if text.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{text}") } else { text }
}

#[cfg(test)]
mod tests {
    use crate::report::test_ledger::{chain, peer, report};

    #[test]
    fn names_come_back_as_one_cell_that_is_no_formula() {
        for (name, cell) in [
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("\t=1", "\\t=1"),
            ("a,\"b\"\n=1", "a,\"b\"\\n=1"),
        ] {
            let (mut ledger, mut out) = (chain(1), Vec::new());
            peer(&mut ledger, 1).name = name.parse().unwrap();
            super::write(&mut out, &report(&ledger)).unwrap();
            let row = csv::Reader::from_reader(&out[..]).records().next().unwrap().unwrap();
            assert_eq!((&row[0], &row[1], &row[2]), (cell, "delivered", "10.000"));
        }
    }
}
