//! One message as a line of JSON, and which side is the older one if a line cannot be read.
//!
//! Messages only ever gain variants and fields. So a reader that meets an unknown variant is older
//! than the writer, and a writer that leaves out a required field is older than the reader.

use std::io::{BufRead, Write};

use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};

use super::error::{Error, Side};

/// Raising this locks out every older command, so additions to the messages leave it as it is.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Line<T> {
    version: u32,
    message: T,
}

pub fn write_line(out: &mut impl Write, message: &impl Serialize) -> Result<(), Error> {
    let mut line = serde_json::to_vec(&Line { version: VERSION, message })?;
    line.push(b'\n');
    Ok(out.write_all(&line)?)
}

/// The next message, or `None` at the end of the stream. `reader` is the side that calls this.
pub fn read_line<T: DeserializeOwned>(
    from: impl BufRead,
    limit: u64,
    reader: Side,
) -> Result<Option<T>, Error> {
    let mut line = Vec::new();
    from.take(limit).read_until(b'\n', &mut line)?;
    match line.last() {
        None => return Ok(None),
        Some(b'\n') => {}
        Some(_) if line.len() as u64 == limit => return Err(Error::TooLong(limit)),
        Some(_) => return Err(Error::Broken),
    }
    let writer = match reader {
        Side::Command => Side::Coordinator,
        Side::Coordinator => Side::Command,
    };
    let version = serde_json::from_slice::<Line<IgnoredAny>>(&line)?.version;
    if version != VERSION {
        let cause = format!("they speak versions {VERSION} and {version} of their protocol");
        let older = if version > VERSION { reader } else { writer };
        return Err(Error::Mismatch { older, cause });
    }
    match serde_json::from_slice::<Line<T>>(&line) {
        Ok(line) => Ok(Some(line.message)),
        Err(error) => {
            // serde_json tells these two cases apart only in its text.
            let cause = error.to_string();
            let older = if cause.starts_with("missing field") { writer } else { reader };
            Err(Error::Mismatch { older, cause })
        }
    }
}
