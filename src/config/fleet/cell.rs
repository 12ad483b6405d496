//! Reads one cell, as text or as a number in the notation of any locale.

use std::{fmt::Display, str::FromStr};

use super::{
    ParseError,
    escape::{GROUP_SEPARATORS, unescape, unguard},
    header::{Field, HeaderRow},
};

/// What spreadsheets and exports write in a cell that has no value.
const PLACEHOLDERS: [&str; 6] = ["-", "–", "n/a", "#n/a", "na", "null"];

pub(super) struct Cells<'a> {
    pub header: &'a HeaderRow,
    pub record: &'a csv::StringRecord,
    pub line: u64,
}

impl Cells<'_> {
    pub fn text<T: FromStr<Err: Display>>(&self, field: Field) -> Result<Option<T>, ParseError> {
        let allows_placeholder = field == Field::Mac;
        self.read(field, allows_placeholder, |text| {
            unescape(unguard(text)).parse().map_err(|error: T::Err| error.to_string())
        })
    }

    pub fn groups(&self) -> Result<Option<Vec<String>>, ParseError> {
        self.read(Field::Groups, false, |text| {
            let groups = unguard(text).split(GROUP_SEPARATORS).map(str::trim);
            Ok(groups.filter(|group| !group.is_empty()).map(unescape).collect())
        })
    }

    pub fn quantity<T: FromStr<Err: Display>>(
        &self,
        field: Field,
    ) -> Result<Option<T>, ParseError> {
        self.read(field, true, |text| {
            let (number, unit) = text.split_at(
                text.find(|c: char| {
                    !(c.is_ascii_digit() || c.is_whitespace() || "+-.,'’".contains(c))
                })
                .unwrap_or(text.len()),
            );
            let unit = if unit.is_empty() { &self.header.columns[&field].unit } else { unit };
            format!("{}{unit}", plain_number(number, self.header.delimiter)?)
                .parse()
                .map_err(|error: T::Err| error.to_string())
        })
    }

    fn read<T>(
        &self,
        field: Field,
        allows_placeholder: bool,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ParseError> {
        let cell = self.header.columns.get(&field).and_then(|column| self.record.get(column.index));
        let Some(text) = cell.map(unwrapped).filter(|text| !text.is_empty()) else {
            return Ok(None);
        };
        if allows_placeholder && PLACEHOLDERS.contains(&text.to_lowercase().as_str()) {
            return Ok(None);
        }
        // A quote that is never closed makes one cell of all the rows below it. That cell must not
        // be shown, because it includes the unknown columns.
        if text.contains('\n') {
            return Err(self.header.cell_error(
                field,
                self.line,
                "a cell runs over several lines; close its quote".into(),
            ));
        }
        parse(text).map(Some).map_err(|reason| {
            self.header.cell_error(
                field,
                self.line,
                format!("{:.60} is refused: {reason}", format!("{text:?}")),
            )
        })
    }
}

/// Strips the spaces around a cell, the quotes that remain if a space came before them, and Excel's
/// `="…"`.
fn unwrapped(cell: &str) -> &str {
    let cell = cell.trim();
    let quoted = cell
        .strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    quoted.map_or(cell, str::trim)
}

/// Rewrites a number with a decimal point and without thousands separators.
fn plain_number(number: &str, delimiter: u8) -> Result<String, String> {
    let digits: String =
        number.chars().filter(|c| !(c.is_whitespace() || "'’".contains(*c))).collect();
    let Some(last) = digits.rfind(['.', ',']) else { return Ok(digits) };
    let (whole, mark, fraction) = (&digits[..last], &digits[last..=last], &digits[last + 1..]);
    let groups: Vec<&str> = whole.split(['.', ',']).collect();
    let grouped = groups[1..].iter().all(|group| group.len() == 3);
    let could_group =
        fraction.len() == 3 && (1..=3).contains(&groups[0].len()) && !whole.starts_with('0');
    match (groups.len(), whole.contains(mark)) {
        // A point separates thousands only in files with decimal commas, and those files use
        // semicolons between cells.
        (1, _) if could_group && (mark == "," || delimiter == b';') => {
            Err(format!("ambiguous; write {whole}{fraction} or {whole}.{fraction}0"))
        }
        (_, false) if grouped => Ok(format!("{}.{fraction}", groups.concat())),
        (_, true) if grouped && could_group => Ok(groups.concat() + fraction),
        _ => Err("not a number".into()),
    }
}
