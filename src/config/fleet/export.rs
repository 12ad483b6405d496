//! Writes the live fleet as a fleet file, which reads back without loss.

use std::io::{self, Write};

use csv::{QuoteStyle, WriterBuilder};

use super::{
    Role, SERVER_NAME,
    escape::{GROUP_SEPARATORS, escape, guard},
};
use crate::model::{
    roster::{Figures, FleetRow},
    units::Rate,
};

type Column = (&'static str, fn(&FleetRow) -> String);

const COLUMNS: [Column; 12] = [
    ("name", |row| text(Some(row.name.as_ref().map_or(SERVER_NAME, |name| name.as_str())))),
    ("watts", |row| figure(row, |it| it.watts.0.to_string())),
    ("sleep_watts", |row| figure(row, |it| it.sleep_watts.0.to_string())),
    ("rate", |row| figure(row, |it| rate(it.upload))),
    ("download_rate", |row| figure(row, |it| rate(it.download))),
    ("block_joules", |row| figure(row, |it| it.block_joules.0.to_string())),
    ("switch_time", |row| figure(row, |it| it.switch_time.0.to_string())),
    ("site", |row| text(row.site.as_deref())),
    ("zone", |row| text(row.zone.as_deref())),
    ("group", |row| {
        let groups = row.groups.iter().map(|group| escape(group, &GROUP_SEPARATORS));
        guard(groups.collect::<Vec<_>>().join(","))
    }),
    ("mac", |row| row.mac.map(|mac| mac.to_string()).unwrap_or_default()),
    ("fdist_role", |row| {
        if row.name.is_some() { Role::Peer } else { Role::Coordinator }.name().to_owned()
    }),
];

pub fn write(out: &mut dyn Write, rows: &[FleetRow]) -> io::Result<()> {
    writeln!(out, "{}", COLUMNS.map(|(heading, _)| heading).join(","))?;
    // Quoting all text keeps it in one cell where a spreadsheet splits at semicolons.
    let mut table =
        WriterBuilder::new().quote_style(QuoteStyle::NonNumeric).from_writer(Vec::new());
    for row in rows {
        table.write_record(COLUMNS.map(|(_, cell)| cell(row)))?;
    }
    out.write_all(&table.into_inner().map_err(|error| error.into_error())?)
}

fn text(text: Option<&str>) -> String {
    guard(escape(text.unwrap_or_default(), &[]))
}

fn figure(row: &FleetRow, cell: fn(Figures) -> String) -> String {
    row.figures.map(cell).unwrap_or_default()
}

/// The rate to the nearest bit per second.
fn rate(rate: Rate) -> String {
    format!("{}Mbit", rate.0.round() / 1e6)
}
