//! How far a withdrawal has come, as text and as JSON.

use std::io::{self, Write};

use fdist_proto::ReleaseName;
use serde::Serialize;

use super::{
    setbacks::Setbacks,
    terminal::{hanging, paragraph},
    words::{self, count, some_of},
};
use crate::model::admin::WithdrawalView;

const MOST_NAMES: usize = 8;

#[derive(Serialize)]
pub struct Withdrawal {
    name: ReleaseName,
    removed: Vec<String>,
    pending: Vec<String>,
    failed: Setbacks,
    /// Whether the coordinator has deleted its own copies too.
    deleted: bool,
}

impl Withdrawal {
    pub fn new(name: ReleaseName, view: &WithdrawalView) -> Self {
        Self {
            name,
            removed: words::sorted(&view.removed),
            pending: words::sorted(&view.pending),
            failed: Setbacks::new(&view.failed),
            deleted: view.deleted,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.pending.is_empty() && self.failed.is_empty()
    }

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let (name, removed) = (&self.name, count(self.removed.len(), "peer"));
        let title = match (self.is_complete(), self.removed.is_empty()) {
            (true, true) => format!("Withdrew {name}; no peer had a copy to remove"),
            (true, false) => format!("Withdrew {name} from {removed}"),
            (false, true) => format!("Withdrawing {name}: no peer has removed it yet"),
            (false, false) => format!("Withdrew {name} from {removed} so far"),
        };
        paragraph(out, 0, &title)?;
        if !self.removed.is_empty() {
            hanging(out, "  Removed   ", &some_of(&self.removed, MOST_NAMES))?;
        }
        if !self.pending.is_empty() {
            let names = some_of(&self.pending, MOST_NAMES);
            let when = "each removes it when it next connects, or when its install has ended";
            hanging(out, "  Pending   ", &format!("{names}: {when}"))?;
        }
        for line in self.failed.lines() {
            hanging(out, "  Failed    ", &line)?;
        }
        let own = if self.deleted { "has deleted" } else { "keeps" };
        paragraph(out, 2, &format!("The coordinator {own} its own copies."))?;
        if !self.removed.is_empty() {
            paragraph(out, 2, "Whatever an on-delivery program has installed stays installed.")?;
        }
        if !self.is_complete() {
            paragraph(out, 2, "`fdist releases` lists the peers that still hold it.")?;
        }
        Ok(())
    }
}
