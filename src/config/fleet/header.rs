//! Finds the header row, and works out what each of its columns means.

use std::collections::BTreeMap;

use super::{ParseError, records};

/// How many lines are searched for the header.
const MAX_TITLE_LINES: usize = 50;
const MAX_SHOWN_CHARS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Field {
    Name,
    Watts,
    SleepWatts,
    Rate,
    DownloadRate,
    BlockJoules,
    SwitchTime,
    Site,
    Zone,
    Groups,
    Mac,
    Role,
}

/// The headings of each field, in lower case and without spaces or punctuation. If a file has two
/// columns for one field, the heading that is listed first here wins.
const HEADINGS: [(Field, &str); 12] = [
    (
        Field::Name,
        "name hostname computername machinename devicename host computer machine device peer node dnshostname fqdn",
    ),
    (Field::Watts, "watts watt wattage power awakewatts powerdraw"),
    (Field::SleepWatts, "sleepwatts sleeppower standbywatts standbypower"),
    (Field::Rate, "rate uploadrate linkrate linkspeed speed bandwidth upload"),
    (Field::DownloadRate, "downloadrate downloadspeed download"),
    (Field::BlockJoules, "blockjoules delta"),
    (Field::SwitchTime, "switchtime waketime alpha"),
    (Field::Site, "site location building office"),
    (Field::Zone, "zone switch subnet"),
    (Field::Groups, "group groups"),
    (Field::Mac, "mac macaddress macaddr physicaladdress hardwareaddress"),
    // Inventories have a column `Role` of their own, which means something else.
    (Field::Role, "fdistrole"),
];

pub(super) struct HeaderRow {
    pub line: u64,
    /// Where the rows start in the text.
    pub body: usize,
    pub delimiter: u8,
    pub width: usize,
    /// How many of its cells are not empty.
    filled: usize,
    pub columns: BTreeMap<Field, Column>,
    pub unknown: Vec<String>,
    /// The index of a column whose heading repeats that of an earlier one.
    repeated: Option<usize>,
}

pub(super) struct Column {
    pub index: usize,
    pub heading: String,
    /// The unit of numbers that have none of their own. It comes from a heading such as
    /// `Speed (Mbit/s)`.
    pub unit: String,
    rank: usize,
}

impl HeaderRow {
    /// Finds the first line that has a column of names, unless a later line shows that it was a
    /// title.
    pub fn find(text: &str) -> Result<Self, ParseError> {
        let (mut best, mut body): (Option<Self>, _) = (None, 0);
        for (line, number) in text.split_inclusive('\n').take(MAX_TITLE_LINES).zip(1..) {
            body += line.len();
            for delimiter in *b",;\t|" {
                let header = Self::read(line, number, body, delimiter);
                // The rows of an export hold the word `peer`, which must not pass for its header.
                let has = |field| header.columns.contains_key(&field);
                if best.is_none() && has(Field::Role) && !has(Field::Name) {
                    return Err(ParseError::File(
                        "its header has no column `name`; add one".into(),
                    ));
                }
                let better = |best: &Self| header.is_better_than(best);
                if has(Field::Name) && best.as_ref().is_none_or(better) {
                    best = Some(header);
                }
            }
        }
        let header = best.ok_or_else(|| {
            ParseError::File("it has no header with a column `name`; add one above the rows".into())
        })?;
        match header.repeated {
            Some(index) => Err(ParseError::Cell {
                line: header.line,
                column: index + 1,
                message: "an earlier column has this heading too; remove one".into(),
            }),
            None => Ok(header),
        }
    }

    pub fn cell_error(&self, field: Field, line: u64, message: String) -> ParseError {
        let Column { index, heading, .. } = &self.columns[&field];
        ParseError::Cell {
            line,
            column: index + 1,
            message: format!("under {heading:?}, {message}"),
        }
    }

    fn read(line: &str, number: u64, body: usize, delimiter: u8) -> Self {
        let cells = records(line, delimiter).next().unwrap_or_default();
        let mut header = Self {
            line: number,
            body,
            delimiter,
            width: cells.len(),
            filled: cells.iter().filter(|cell| !cell.trim().is_empty()).count(),
            columns: BTreeMap::new(),
            unknown: Vec::new(),
            repeated: None,
        };
        for (index, heading) in cells.iter().map(str::trim).enumerate() {
            let Some((field, column)) = Column::known(index, heading) else {
                header.note_unknown(heading);
                continue;
            };
            match header.columns.get(&field).map(|earlier| earlier.rank) {
                Some(rank) if rank == column.rank => header.repeated = Some(index),
                Some(rank) if rank < column.rank => header.note_unknown(heading),
                _ => {
                    if let Some(worse) = header.columns.insert(field, column) {
                        header.note_unknown(&worse.heading);
                    }
                }
            }
        }
        header
    }

    /// Whether this line is more likely to be the header than an earlier one. A data row whose
    /// cells happen to read like headings must not win, or its other cells would be shown as
    /// unknown columns. A header fills more cells than the title above it, but a data row fills no
    /// more than its header.
    fn is_better_than(&self, earlier: &Self) -> bool {
        let (known, known_earlier) = (self.columns.len(), earlier.columns.len());
        (self.filled > earlier.filled && known >= known_earlier)
            || (self.unknown.is_empty() && known > known_earlier)
    }

    fn note_unknown(&mut self, heading: &str) {
        let shown: String = heading.chars().take(MAX_SHOWN_CHARS).collect();
        if !shown.is_empty()
            && self.unknown.len() < MAX_TITLE_LINES
            && !self.unknown.contains(&shown)
        {
            self.unknown.push(shown);
        }
    }
}

impl Column {
    fn known(index: usize, heading: &str) -> Option<(Field, Self)> {
        let (words, unit) = heading.split_once(['(', '[']).unwrap_or((heading, ""));
        let key: String =
            words.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
        let (field, rank) = HEADINGS.iter().find_map(|(field, words)| {
            Some((*field, words.split(' ').position(|word| word == key)?))
        })?;
        let unit = unit.trim_end_matches([')', ']']).trim().to_owned();
        Some((field, Self { index, heading: heading.to_owned(), unit, rank }))
    }
}
