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
    /// Prints a result to stdout: `value` under `--json`, and otherwise what `text` writes.
    pub fn print(
        &self,
        value: &impl Serialize,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            serde_json::to_writer_pretty(&mut out, value)?;
            writeln!(out)?;
        } else {
            text(&mut out)?;
        }
        out.flush()
    }
}
