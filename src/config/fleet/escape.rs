//! Writes any text into a cell so that it is read back exactly, and is no formula in a spreadsheet.
//!
//! A character that the reader would drop or split at is spelled as `\u{2c}`. A cell that would
//! start a formula gets a leading apostrophe. No inventory uses either form for anything else.

/// What separates the groups in one cell.
pub(super) const GROUP_SEPARATORS: [char; 3] = [',', ';', '|'];
const FORMULA_STARTS: [char; 4] = ['=', '+', '-', '@'];
const ESCAPE_START: &str = "\\u{";

/// Spells out the characters that would not survive in a cell, and those in `also`.
pub fn escape(text: &str, also: &[char]) -> String {
    let mut out = String::with_capacity(text.len());
    for (at, c) in text.char_indices() {
        let (rest, is_last) = (&text[at..], at + c.len_utf8() == text.len());
        let is_trimmed = (at == 0 || is_last) && c.is_whitespace();
        let reads_as_wrapping = at == 0 && (c == '"' || unguard(text) != text);
        let disturbs_terminals =
            c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        let is_special = also.contains(&c) || rest.starts_with(ESCAPE_START);
        if is_trimmed || reads_as_wrapping || disturbs_terminals || is_special {
            out.extend(c.escape_unicode());
        } else {
            out.push(c);
        }
    }
    out
}

/// Undoes [`escape`]. Any other backslash stays, as in `DOMAIN\user`.
pub fn unescape(text: &str) -> String {
    let mut pieces = text.split(ESCAPE_START);
    let mut out = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let escaped = piece.split_once('}').and_then(|(digits, rest)| {
            Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, rest))
        });
        match escaped {
            Some((c, rest)) => out.extend([c].into_iter().chain(rest.chars())),
            None => out.extend([ESCAPE_START, piece]),
        }
    }
    out
}

/// Keeps a spreadsheet from taking the cell for a formula.
pub(super) fn guard(cell: String) -> String {
    if cell.starts_with(FORMULA_STARTS) { format!("'{cell}") } else { cell }
}

/// Undoes [`guard`]. Any other apostrophe stays, as in `'s-Hertogenbosch`.
pub(super) fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA_STARTS)).unwrap_or(cell)
}
