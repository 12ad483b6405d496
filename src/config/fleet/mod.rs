//! Reads fleet files, which are CSV in the many forms that spreadsheets and inventories save, and
//! writes them in one.
//!
//! A value that could mean two things is refused, with its line and column. The cells of unknown
//! columns are never shown, because exports can hold passwords.

mod cell;
pub(super) mod escape;
mod export;
mod header;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    str::FromStr,
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use fdist_proto::{Mac, PeerName};

pub use self::export::write;
use self::header::{Field, HeaderRow};
use crate::model::units::{Joules, Rate, Seconds, Watts};

/// The name of the coordinator's row.
pub const SERVER_NAME: &str = "server";

const MAX_FILE_BYTES: u64 = 128 << 20;
/// What spreadsheets call a row of sums.
const TOTALS: [&str; 7] =
    ["total", "totals", "grand total", "sum", "summe", "gesamtergebnis", "totaal"];

#[derive(Debug, PartialEq)]
pub struct FleetFile {
    pub rows: Vec<FleetRow>,
    /// The headings of the columns that are not used, each listed once.
    pub unknown_columns: Vec<String>,
}

/// One host. What the file leaves empty is `None`.
#[derive(Clone, Debug, PartialEq)]
pub struct FleetRow {
    pub line: u64,
    pub name: PeerName,
    pub watts: Option<Watts>,
    pub sleep_watts: Option<Watts>,
    pub rate: Option<Rate>,
    pub download_rate: Option<Rate>,
    pub block_joules: Option<Joules>,
    pub switch_time: Option<Seconds>,
    pub site: Option<String>,
    pub zone: Option<String>,
    pub groups: Option<Vec<String>>,
    pub mac: Option<Mac>,
    pub role: Option<Role>,
}

/// What a row describes. An export says so, because a peer can have any name, even `server`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Coordinator,
    Peer,
}

#[derive(Debug, thiserror::Error)]
#[error("{}{}", .path.display(), .cause)]
pub struct FleetFileError {
    path: PathBuf,
    cause: ParseError,
}

#[derive(Debug, thiserror::Error)]
enum ParseError {
    #[error(": {0}")]
    File(String),
    #[error(", line {line}, column {column}: {message}")]
    Cell { line: u64, column: usize, message: String },
    #[error(
        ", line {0}: it is not UTF-8, but other text in the file is; retype it, and save as UTF-8"
    )]
    MixedEncodings(usize),
}

impl FleetRow {
    pub fn is_server(&self) -> bool {
        match self.role {
            Some(role) => role == Role::Coordinator,
            None => self.name.as_str().eq_ignore_ascii_case(SERVER_NAME),
        }
    }
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Coordinator => "coordinator",
            Self::Peer => "peer",
        }
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut roles = [Self::Coordinator, Self::Peer].into_iter();
        roles.find(|role| text.eq_ignore_ascii_case(role.name())).ok_or("write coordinator or peer")
    }
}

pub fn read(path: &Path) -> Result<FleetFile, FleetFileError> {
    let mut bytes = Vec::new();
    let result = match File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
    {
        Err(cause) => Err(ParseError::File(format!("cannot read it: {cause}; check the path"))),
        Ok(length) if length as u64 > MAX_FILE_BYTES => {
            Err(ParseError::File("it is larger than 128 MiB; is this the right file?".into()))
        }
        Ok(_) => parse(&bytes),
    };
    result.map_err(|cause| FleetFileError { path: path.to_owned(), cause })
}

fn parse(bytes: &[u8]) -> Result<FleetFile, ParseError> {
    let text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    let header = HeaderRow::find(&text)?;
    let body = &text[header.body..];
    let mut rows = Vec::new();
    for record in records(body, header.delimiter) {
        // The position that the reader gives is before the empty lines that it skipped, so add
        // those.
        let position = record.position().map_or((0, 1), |at| (at.byte() as usize, at.line()));
        let skipped = body.bytes().skip(position.0).take_while(|byte| *byte == b'\n').count();
        let line = header.line + position.1 + skipped as u64;
        // A table that was copied from Markdown may include the lines of its code fence.
        if record.iter().all(|cell| matches!(cell.trim(), "" | "```")) {
            continue;
        }
        rows.push(read_row(&header, &record, line)?);
    }
    refuse_repeats(&header, &rows)?;
    if let Some(FleetRow { line, name, role: None, .. }) = rows.last()
        && TOTALS.contains(&name.as_str().trim_end_matches(':').to_lowercase().as_str())
    {
        let message = "this looks like a row of totals; delete it, or move it up if it is a host";
        return Err(header.cell_error(Field::Name, *line, message.into()));
    }
    Ok(FleetFile { rows, unknown_columns: header.unknown })
}

/// Refuses a host that has two rows. Names that differ only in case are one host, unless both rows
/// are marked as peers: an export gives each name exactly as it is enrolled.
fn refuse_repeats(header: &HeaderRow, rows: &[FleetRow]) -> Result<(), ParseError> {
    let mut seen = BTreeMap::<Option<String>, Vec<&FleetRow>>::new();
    for row in rows {
        let key = (!row.is_server()).then(|| row.name.as_str().to_lowercase());
        let alike = seen.entry(key).or_default();
        let is_other_peer = |other: &FleetRow| {
            [row.role, other.role] == [Some(Role::Peer); 2] && row.name != other.name
        };
        if let Some(first) = alike.iter().find(|other| !is_other_peer(other)) {
            let name = format!("{:?}", row.name.as_str());
            let host = if row.role == Some(Role::Coordinator) { "the coordinator" } else { &name };
            let message = format!("{host} is on line {} already; remove or rename one", first.line);
            return Err(header.cell_error(Field::Name, row.line, message));
        }
        alike.push(row);
    }
    Ok(())
}

fn read_row(
    header: &HeaderRow,
    record: &csv::StringRecord,
    line: u64,
) -> Result<FleetRow, ParseError> {
    if let Some(extra) = record.iter().skip(header.width).position(|cell| !cell.trim().is_empty()) {
        let message =
            "this cell has no heading; put quotes round any cell that holds the separator".into();
        return Err(ParseError::Cell { line, column: header.width + extra + 1, message });
    }
    let cells = cell::Cells { header, record, line };
    let nameless = || {
        header.cell_error(
            Field::Name,
            line,
            "the row has no name; add one, or delete the row".into(),
        )
    };
    Ok(FleetRow {
        line,
        name: cells.text(Field::Name)?.ok_or_else(nameless)?,
        watts: cells.quantity(Field::Watts)?,
        sleep_watts: cells.quantity(Field::SleepWatts)?,
        rate: cells.quantity(Field::Rate)?,
        download_rate: cells.quantity(Field::DownloadRate)?,
        block_joules: cells.quantity(Field::BlockJoules)?,
        switch_time: cells.quantity(Field::SwitchTime)?,
        site: cells.text(Field::Site)?,
        zone: cells.text(Field::Zone)?,
        groups: cells.groups()?,
        mac: cells.text(Field::Mac)?,
        role: cells.text(Field::Role)?,
    })
}

fn records(text: &str, delimiter: u8) -> impl Iterator<Item = csv::StringRecord> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    // The reader cannot fail, because the text is in memory and rows may differ in length.
    reader.into_records().flatten()
}

/// Decodes the file in the encoding that its byte-order mark names. Without a mark, it is UTF-16 if
/// it starts like UTF-16, UTF-8 if it is valid UTF-8, and otherwise Windows-1252.
fn decode(bytes: &[u8]) -> Result<String, ParseError> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ if str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    if encoding == UTF_8 || encoding == WINDOWS_1252 {
        refuse_mixture(bytes)?;
    }
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text = text
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| ParseError::File("it is not text; save it as CSV".into()))?;
    // DOS ends a file with Ctrl-Z.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned())
}

/// Refuses a file that mixes UTF-8 with Windows-1252, because either reading would garble some
/// names.
fn refuse_mixture(bytes: &[u8]) -> Result<(), ParseError> {
    match str::from_utf8(bytes) {
        Err(stray)
            if !bytes.contains(&0) && bytes.utf8_chunks().any(|run| !run.valid().is_ascii()) =>
        {
            let line = bytes[..stray.valid_up_to()].split(|byte| *byte == b'\n').count();
            Err(ParseError::MixedEncodings(line))
        }
        _ => Ok(()),
    }
}
