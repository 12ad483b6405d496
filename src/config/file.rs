//! A daemon's TOML file, read as a list of settings.
//!
//! A key is the name of a flag, and its value goes through that flag's parser. So the file and the
//! command line cannot drift apart. No message quotes a line of the file, which may hold a token.

use std::{
    fmt,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8};
use toml::de::{DeTable, DeValue};

use super::switches::quote;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// These keys hold a table for each name.
const TABLES_OF_TABLES: [&str; 2] = ["switch", "radio"];

/// One key of the file, or one named table under such a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setting {
    pub key: String,
    pub line: usize,
    /// The values as they would be typed on a command line. An array gives one for each item, and a
    /// table gives one `KEY=VALUE` for each entry.
    pub values: Vec<String>,
    /// Whether it was an array or a table.
    pub is_list: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("{}{}: {message}", .path.display(), .line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    message: String,
}

pub fn read_settings(path: &Path) -> Result<Vec<Setting>, ConfigError> {
    let text = read_text(path)?;
    let line_at = |offset| 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    let table = DeTable::parse(&text).map_err(|error| ConfigError {
        path: path.to_owned(),
        line: error.span().map(|span| line_at(span.start)),
        message: format!("not valid TOML: {}", error.message()),
    })?;
    let mut settings = Vec::new();
    for (key, value) in table.get_ref() {
        let (key, line) = (key.get_ref().to_string(), line_at(key.span().start));
        if TABLES_OF_TABLES.contains(&key.as_str()) {
            let refusal = |line| {
                let advice = "write a table for each name, such as";
                ConfigError::at(path, line, format!("`{key}`: {advice} [{key}.floor-1]"))
            };
            for (name, table) in value.get_ref().as_table().ok_or_else(|| refusal(line))? {
                let line = line_at(name.span().start);
                let value =
                    named_table(name.get_ref(), table.get_ref()).ok_or_else(|| refusal(line))?;
                settings.push(Setting {
                    key: key.clone(),
                    line,
                    values: vec![value],
                    is_list: true,
                });
            }
            continue;
        }
        let (values, is_list) = match value.get_ref() {
            DeValue::Array(items) => {
                (items.iter().map(|item| flag_value(item.get_ref())).collect(), true)
            }
            DeValue::Table(pairs) => {
                let pair = |name, value| Some(format!("{name}={}", flag_value(value)?));
                let pairs = pairs.iter().map(|(name, value)| pair(name.get_ref(), value.get_ref()));
                (pairs.collect(), true)
            }
            single => (flag_value(single).map(|flag_value| vec![flag_value]), false),
        };
        let Some(values) = values else {
            return Err(ConfigError::at(path, line, format!("{key:?} is nested too deeply")));
        };
        settings.push(Setting { key, line, values, is_list });
    }
    settings.sort_by_key(|setting| setting.line);
    Ok(settings)
}

impl ConfigError {
    pub fn at(path: &Path, line: usize, message: impl fmt::Display) -> Self {
        Self { line: Some(line), ..Self::whole(path, message) }
    }

    pub(super) fn whole(path: &Path, message: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), line: None, message: message.to_string() }
    }
}

/// Reads a text file as UTF-8, or as UTF-16 if it starts with that byte-order mark.
pub(super) fn read_text(path: &Path) -> Result<String, ConfigError> {
    text_of(File::open(path), path)
}

/// The same for a source that is open already, and that errors call `path`.
pub fn text_of(source: io::Result<impl Read>, path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    source
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| ConfigError::whole(path, format!("cannot read it: {cause}")))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(ConfigError::whole(path, "it is larger than 1 MiB; is this the right file?"));
    }
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0));
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .filter(|text| !text.contains('\0'))
        .map(Into::into)
        .ok_or_else(|| ConfigError::whole(path, "it is not UTF-8 text; save it as UTF-8"))
}

/// The table as `NAME,KEY=VALUE,KEY=VALUE`.
fn named_table(name: &str, table: &DeValue<'_>) -> Option<String> {
    let mut text = quote(name);
    for (key, value) in table.as_table()? {
        text += &format!(",{}={}", quote(key.get_ref()), quote(&flag_value(value.get_ref())?));
    }
    Some(text)
}

fn flag_value(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Float(number) => Some(number.to_string()),
        DeValue::Boolean(truth) => Some(truth.to_string()),
        DeValue::Datetime(time) => Some(time.to_string()),
        DeValue::Array(_) | DeValue::Table(_) => None,
    }
}
