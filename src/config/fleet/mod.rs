//! Reads fleet files, which are CSV in the many forms that spreadsheets and inventories save.
//!
//! A value that could mean two things is refused, with its line and column. The cells of unknown
//! columns are never shown, because exports can hold passwords.

mod cell;
mod header;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use fdist_proto::{Mac, PeerName};

use self::header::{Field, HeaderRow};
use crate::model::units::{Joules, Rate, Seconds, Watts};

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
    let mut first_seen = BTreeMap::new();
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
        let row = read_row(&header, &record, line)?;
        if let Some(first) = first_seen.insert(row.name.as_str().to_lowercase(), line) {
            let message =
                format!("{:?} is on line {first} already; remove or rename one", row.name.as_str());
            return Err(header.cell_error(Field::Name, line, message));
        }
        rows.push(row);
    }
    if let Some(FleetRow { line, name, .. }) = rows.last()
        && TOTALS.contains(&name.as_str().trim_end_matches(':').to_lowercase().as_str())
    {
        let message = "this looks like a row of totals; delete it, or move it up if it is a host";
        return Err(header.cell_error(Field::Name, *line, message.into()));
    }
    Ok(FleetFile { rows, unknown_columns: header.unknown })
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
    let groups = |text: String| {
        text.split([',', ';', '|'])
            .map(str::trim)
            .filter(|group| !group.is_empty())
            .map(str::to_owned)
            .collect()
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
        groups: cells.text(Field::Groups)?.map(groups),
        mac: cells.text(Field::Mac)?,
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
