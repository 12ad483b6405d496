//! Splits Rust source into words and punctuation.
//!
//! Comments, strings and character literals are dropped, so that their text is never taken for code.

/// A word, `::`, or one other character.
#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub text: &'a str,
    pub line: usize,
}

impl Token<'_> {
    pub fn is_word(&self) -> bool {
        self.text.starts_with(|c: char| c.is_alphabetic() || c == '_')
    }
}

pub fn tokenize(source: &str) -> Vec<Token<'_>> {
    let (mut tokens, mut rest, mut line) = (Vec::new(), source, 1);
    while let Some(first) = rest.chars().next() {
        let dropped = comment_length(rest).or_else(|| literal_length(rest));
        let length = match dropped {
            Some(length) => length,
            None if rest.starts_with("::") => 2,
            None if is_word_char(first) => rest.find(|c| !is_word_char(c)).unwrap_or(rest.len()),
            None => first.len_utf8(),
        };
        let (text, after) = rest.split_at(length);
        if dropped.is_none() && !first.is_whitespace() {
            tokens.push(Token { text, line });
        }
        line += text.matches('\n').count();
        rest = after;
    }
    tokens
}

/// The length of the comment that `text` starts with, if it starts with one.
fn comment_length(text: &str) -> Option<usize> {
    if text.starts_with("//") {
        return Some(text.find('\n').unwrap_or(text.len()));
    }
    if !text.starts_with("/*") {
        return None;
    }
    // Block comments nest.
    let (mut depth, mut end) = (1, 2);
    while depth > 0 {
        match &text.as_bytes()[end..end + 2] {
            b"/*" => (depth, end) = (depth + 1, end + 2),
            b"*/" => (depth, end) = (depth - 1, end + 2),
            _ => end += 1,
        }
    }
    Some(end)
}

/// The length of the string or character literal that `text` starts with, if it starts with one.
fn literal_length(text: &str) -> Option<usize> {
    if let Some(raw) = ["r", "br", "cr"].iter().find_map(|prefix| text.strip_prefix(prefix)) {
        let after_hashes = raw.trim_start_matches('#');
        let closing = format!("\"{}", &raw[..raw.len() - after_hashes.len()]);
        let (_, after) = after_hashes.strip_prefix('"')?.split_once(&closing)?;
        return Some(text.len() - after.len());
    }
    let mut chars = text.char_indices();
    let (_, quote) = chars.next().filter(|(_, first)| matches!(first, '"' | '\''))?;
    let is_lifetime =
        quote == '\'' && !text.starts_with("'\\") && text.chars().nth(2) != Some('\'');
    if is_lifetime {
        return None;
    }
    loop {
        match chars.next()? {
            (_, '\\') => _ = chars.next(),
            (index, c) if c == quote => return Some(index + 1),
            _ => {}
        }
    }
}

fn is_word_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}
