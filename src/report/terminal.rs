//! Text for a terminal of 80 columns. What a user or a peer wrote is escaped, so that it cannot
//! control the terminal.

use std::{
    collections::BTreeMap,
    env,
    io::{self, IsTerminal, Write},
};

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::words::Tone;

pub const WIDTH: usize = 80;
const GAP: usize = 2;
const NARROWEST_COLUMN: usize = 6;

/// Styles text with colour and bold type, or leaves it as it is where colour is not wanted.
#[derive(Clone, Copy, Default)]
pub struct Style {
    colour: bool,
}

/// A table whose columns shrink, the widest first, until it fits the terminal.
pub struct Table {
    flush_right: Vec<bool>,
    never_cut: Vec<bool>,
    rows: Vec<Vec<Cell>>,
    /// The text to write below a row, by the row's index.
    notes: BTreeMap<usize, String>,
}

pub struct Cell(Tone, String);

/// Escapes each character that could control a terminal or reorder a line.
pub fn plain(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    out
}

/// Escapes the text, and writes it in wrapped lines that are indented by `indent` spaces.
pub fn paragraph(out: &mut dyn Write, indent: usize, text: &str) -> io::Result<()> {
    hanging(out, &" ".repeat(indent), text)
}

/// Writes like [`paragraph`], with `lead` in place of the first line's indent.
pub fn hanging(out: &mut dyn Write, lead: &str, text: &str) -> io::Result<()> {
    let (indent, mut column) = (lead.width(), None);
    write!(out, "{lead}")?;
    for word in plain(text).split(' ') {
        let start = match column {
            None => indent,
            Some(end) if end + 1 + word.width() > WIDTH => {
                write!(out, "\n{:indent$}", "")?;
                indent
            }
            Some(end) => {
                write!(out, " ")?;
                end + 1
            }
        };
        write!(out, "{word}")?;
        column = Some(start + word.width());
    }
    writeln!(out)
}

/// Writes a value in the column beside its label.
pub fn labelled(out: &mut dyn Write, label: &str, value: &str) -> io::Result<()> {
    hanging(out, &format!("  {label:9} "), value)
}

/// Escapes the first line of a report, and writes it in bold and in the colour of its tone.
pub fn headline(out: &mut dyn Write, style: Style, tone: Tone, text: &str) -> io::Result<()> {
    let text = plain(text);
    let mut lines = fold(&text, WIDTH).into_iter();
    lines.try_for_each(|line| writeln!(out, "{}", style.bold(&style.paint(tone, line))))
}

/// Starts a section. The text must be escaped already.
pub fn heading(out: &mut dyn Write, style: Style, text: &str) -> io::Result<()> {
    writeln!(out, "\n{}", style.bold(text))
}

/// Cuts or pads text, which must be escaped already, to exactly `width` columns.
pub fn fit(text: &str, width: usize) -> String {
    let mut text = text.to_owned();
    if text.width() > width {
        let mut used = 0;
        text.retain(|c| {
            used += c.width().unwrap_or(0);
            used < width
        });
        text.push('…');
    }
    let padding = width.saturating_sub(text.width());
    text + &" ".repeat(padding)
}

/// Breaks text, which must be escaped already, into pieces of at most `width` columns. It breaks at
/// a space where there is one.
pub fn fold(mut text: &str, width: usize) -> Vec<&str> {
    let mut pieces = Vec::new();
    loop {
        let mut used = 0;
        let beyond = text.char_indices().find(|(at, c)| {
            used += c.width().unwrap_or(0);
            used > width && *at > 0
        });
        let Some((end, _)) = beyond else { break };
        let space = text[..end].rfind(' ').filter(|at| !text[..*at].trim().is_empty());
        pieces.push(&text[..space.unwrap_or(end)]);
        text = &text[space.map_or(end, |at| at + 1)..];
    }
    pieces.push(text);
    pieces
}

impl Style {
    /// Uses colour if stdout is a terminal and the user has not turned colour off.
    pub fn for_stdout() -> Self {
        let declined = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || env::var_os("TERM").is_some_and(|term| term == "dumb");
        Self { colour: io::stdout().is_terminal() && !declined }
    }

    pub fn paint(self, tone: Tone, text: &str) -> String {
        match tone {
            Tone::Bad => self.styled("31", text),
            Tone::Warning => self.styled("33", text),
            Tone::Good => self.styled("32", text),
            Tone::Neutral => text.to_owned(),
        }
    }

    pub fn bold(self, text: &str) -> String {
        self.styled("1", text)
    }

    fn styled(self, code: &str, text: &str) -> String {
        if self.colour { format!("\x1b[{code}m{text}\x1b[0m") } else { text.to_owned() }
    }
}

impl Table {
    /// Starts a table. A heading that starts with `>` aligns its column to the right, and one that
    /// starts with `=` keeps its column from being cut.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            flush_right: headings.iter().map(|heading| heading.starts_with('>')).collect(),
            never_cut: headings.iter().map(|heading| heading.starts_with('=')).collect(),
            rows: vec![
                headings.iter().map(|it| it.trim_start_matches(['>', '=']).into()).collect(),
            ],
            notes: BTreeMap::new(),
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = Cell>) {
        self.rows.push(cells.into_iter().collect());
    }

    /// Adds text below the latest row. It starts under the second column, and is never cut.
    pub fn note(&mut self, text: String) {
        self.notes.insert(self.rows.len() - 1, text);
    }

    pub fn write(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        let widths = self.widths();
        for (index, row) in self.rows.iter().enumerate() {
            let columns = row.iter().zip(&widths).zip(&self.flush_right);
            let cells = columns.map(|((Cell(tone, text), &width), &right)| {
                let before = if right { width.saturating_sub(text.width()) } else { 0 };
                style.paint(*tone, &fit(&format!("{:before$}{text}", ""), width))
            });
            let line = cells.collect::<Vec<_>>().join(&" ".repeat(GAP));
            let line = line.trim_end();
            writeln!(out, "{}", if index == 0 { style.bold(line) } else { line.to_owned() })?;
            if let Some(note) = self.notes.get(&index) {
                paragraph(out, widths[0] + GAP, note)?;
            }
        }
        Ok(())
    }

    fn widths(&self) -> Vec<usize> {
        let widest = |column: usize| {
            self.rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.1.width()).max()
        };
        let mut widths: Vec<_> = (0..self.flush_right.len()).filter_map(widest).collect();
        while widths.iter().map(|width| width + GAP).sum::<usize>() > WIDTH + GAP {
            let columns = widths.iter_mut().zip(&self.never_cut);
            match columns.filter(|(_, never_cut)| !**never_cut).map(|(width, _)| width).max() {
                Some(width) if *width > NARROWEST_COLUMN => *width -= 1,
                _ => break,
            }
        }
        widths
    }
}

impl Cell {
    pub fn toned((tone, text): (Tone, impl AsRef<str>)) -> Self {
        Self(tone, plain(text.as_ref()))
    }
}

impl<T: std::fmt::Display> From<T> for Cell {
    fn from(value: T) -> Self {
        Self::toned((Tone::Neutral, value.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_reordering_marks_are_spelled_out() {
        assert_eq!(plain("a\x1b[2J\r\n\u{9b}\u{202e}é"), r"a\u{1b}[2J\r\n\u{9b}\u{202e}é");
    }

    #[test]
    fn a_table_with_wide_characters_fits_and_stays_aligned() {
        let mut table = Table::new(&["NAME", ">SIZE"]);
        table.row(["会".repeat(100).into(), "1 B".into()]);
        table.row(["b".into(), "100 MB".into()]);
        let mut out = Vec::new();
        table.write(&mut out, Style::default()).unwrap();
        let widths: Vec<_> = str::from_utf8(&out).unwrap().lines().map(|it| it.width()).collect();
        assert_eq!(widths, [WIDTH; 3]);
    }

    #[test]
    fn a_long_line_is_folded_at_spaces_and_otherwise_at_the_width() {
        assert_eq!(fold("  no such file", 10), ["  no such", "file"]);
        assert_eq!(fold(" /usr/会会会/lib", 7), [" /usr/", "会会会/", "lib"]);
    }

    #[test]
    fn a_paragraph_wraps_under_its_lead() {
        let mut out = Vec::new();
        hanging(&mut out, "to: ", &["word"; 16].join(" ")).unwrap();
        let expected = format!("to: {}\n    word\n", ["word"; 15].join(" "));
        assert_eq!(String::from_utf8(out).unwrap(), expected);
    }
}
