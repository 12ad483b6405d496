//! Text files of apt and dpkg, and the `Key: value` paragraphs that most of them consist of.

use std::{
    fs::{self, File},
    io::{ErrorKind, Read},
    path::{Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8};

use super::{AptError, at};

/// This is several times Debian's largest index.
const MAX_FILE_BYTES: u64 = 512 << 20;

/// One paragraph. A value includes its continuation lines.
#[derive(Default)]
pub struct Stanza<'a> {
    /// The number of its first line.
    pub line: usize,
    /// The number of its first line that is no field, if it has one.
    pub stray_line: Option<usize>,
    fields: Vec<(&'a str, &'a str)>,
}

/// Reads a file as UTF-8, or as UTF-16 if it starts with that mark. A missing file is `None`.
/// Descriptions of packages can be in any encoding, so invalid bytes are replaced.
pub fn read(path: &Path) -> Result<Option<String>, AptError> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Ok(length) if length as u64 > MAX_FILE_BYTES => {
            return Err(at(path)(ErrorKind::FileTooLarge.into()));
        }
        read => read.map_err(at(path))?,
    };
    Ok(Some(match Encoding::for_bom(&bytes) {
        Some(_) => UTF_8.decode(&bytes).0.into_owned(),
        None => String::from_utf8(bytes)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()),
    }))
}

/// The files of a folder such as `preferences.d` that apt reads, in its order. An empty extension
/// stands for none.
pub fn parts(folder: &Path, extensions: &[&str]) -> Vec<PathBuf> {
    let is_read = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let extension = path.extension().unwrap_or_default();
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.:".contains(&byte))
            && !name.starts_with('.')
            && extensions.iter().any(|it| extension == *it)
            && path.is_file()
    };
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths = Vec::from_iter(entries.map(|entry| entry.path()).filter(is_read));
    paths.sort();
    paths
}

pub fn parse(text: &str) -> impl Iterator<Item = Stanza<'_>> {
    let (mut lines, mut end) = ((1..).zip(text.split_inclusive('\n')), 0);
    std::iter::from_fn(move || {
        let (mut stanza, mut value_start) = (Stanza::default(), 0);
        for (number, line) in lines.by_ref() {
            end += line.len();
            if line.trim_ascii().is_empty() && stanza.line > 0 {
                break;
            } else if line.trim_ascii().is_empty() || line.starts_with('#') {
                continue;
            } else if stanza.line == 0 {
                stanza.line = number;
            }
            let is_indented = line.starts_with([' ', '\t']);
            match (stanza.fields.last_mut().filter(|_| is_indented), line.split_once(':')) {
                (Some((_, value)), _) => *value = text[value_start..end].trim_ascii(),
                (None, Some((key, value))) => {
                    value_start = end - value.len();
                    stanza.fields.push((key.trim_ascii(), value.trim_ascii()));
                }
                (None, None) => stanza.stray_line = stanza.stray_line.or(Some(number)),
            }
        }
        (stanza.line > 0).then_some(stanza)
    })
}

impl<'a> Stanza<'a> {
    /// Keys are compared without regard to case, and the last one counts.
    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.fields.iter().rfind(|(it, _)| it.eq_ignore_ascii_case(key)).map(|(_, value)| *value)
    }

    pub fn words(&self, key: &str) -> Vec<&'a str> {
        let lines = self.get(key).unwrap_or_default().lines().filter(|it| !it.starts_with('#'));
        lines.flat_map(str::split_whitespace).collect()
    }

    /// The value on one line, which is empty if there is none.
    pub fn text(&self, key: &str) -> String {
        self.words(key).join(" ")
    }
}
