//! What every subcommand is given: where the coordinator is, and how to print.

use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
};

use serde::Serialize;

pub struct Context {
    pub state_dir: PathBuf,
    pub json: bool,
}

impl Context {
    /// Prints a result to stdout: `value` under `--json`, and otherwise what `text` writes. If the
    /// reader has closed the pipe, as `head` does, that is no error and the exit status stays the
    /// same.
    pub fn print(
        &self,
        value: &impl Serialize,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        let written = if self.json {
            let value = serde_json::to_writer_pretty(&mut out, value).map_err(io::Error::from);
            value.and_then(|()| writeln!(out))
        } else {
            text(&mut out)
        };
        match written.and_then(|()| out.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            result => result,
        }
    }
}
