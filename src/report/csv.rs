//! A report's table of peers as CSV, in which no text can pass for a spreadsheet's formula.

use std::io::{self, Write};

use csv::{QuoteStyle, WriterBuilder};

use super::{PeerReport, Report, terminal::plain, words};

type Column = (&'static str, fn(&PeerReport) -> String);

const COLUMNS: [Column; 17] = [
    ("name", |it| text(&it.name)),
    ("state", |it| text(words::member_state(it.state).1)),
    ("awake_seconds", |it| number(it.usage.awake_seconds.0)),
    ("predicted_awake_seconds", |it| number(it.usage.predicted_awake_seconds.0)),
    ("asleep_seconds", |it| number(it.usage.asleep_seconds.0)),
    ("wakeups", |it| it.usage.wakeups.to_string()),
    ("joules", |it| number(it.usage.joules.0)),
    ("energy_source", |it| text(it.usage.energy_source.name())),
    ("predicted_joules", |it| number(it.usage.predicted_joules.0)),
    ("actual_joules", |it| number(it.usage.actual_joules.0)),
    ("metered_joules", |it| it.usage.metered.iter().map(|it| number(it.joules)).collect()),
    ("within_tolerance", |it| it.usage.within_tolerance.to_string()),
    ("bytes_sent", |it| it.usage.bytes_sent.0.to_string()),
    ("bytes_received", |it| it.usage.bytes_received.0.to_string()),
    ("error", |it| it.error.iter().map(|error| text(error)).collect()),
    ("install", |it| it.install.iter().map(|install| text(&install.status)).collect()),
    ("install_output", |it| it.install.iter().map(|it| text(it.output.trim_end())).collect()),
];

pub fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    writeln!(out, "{}", COLUMNS.map(|(heading, _)| heading).join(","))?;
    // Quoting all text keeps it in one cell where a spreadsheet splits at semicolons.
    let mut table =
        WriterBuilder::new().quote_style(QuoteStyle::NonNumeric).from_writer(Vec::new());
    for peer in &report.peers {
        table.write_record(COLUMNS.map(|(_, cell)| cell(peer)))?;
    }
    out.write_all(&table.into_inner().map_err(|error| error.into_error())?)
}

fn number(value: f64) -> String {
    format!("{value:.3}")
}

fn text(text: &str) -> String {
    let text = plain(text);
    if text.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{text}") } else { text }
}

#[cfg(test)]
mod tests {
    use crate::report::sample::{chain, peer, report};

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
