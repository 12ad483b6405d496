//! What `fdist patch --dry-run` prints.

use std::io::{self, Write};

use super::{Concern, NOBODY, left_out, wan, write_concerns, write_errors};
use crate::{
    model::{patch::PatchPreview, units::Bytes},
    report::{
        terminal::{Cell, Style, Table, labelled},
        words::{Tone, count, some_of, sorted},
    },
};

pub fn write_preview(out: &mut dyn Write, preview: &PatchPreview, style: Style) -> io::Result<()> {
    let PatchPreview { packages, peers, current, failed, .. } = preview;
    let headline = match peers.len() {
        0 => "Dry run: nothing to install, so no machine would be woken".to_owned(),
        peers => {
            format!("Dry run: {} for {}", count(packages.len(), "package"), count(peers, "machine"))
        }
    };
    writeln!(out, "{}", style.bold(&headline))?;
    let has_nobody = peers.is_empty() && current.is_empty() && failed.is_empty();
    let bytes = wan(Bytes(preview.download_bytes), Bytes(preview.separate_download_bytes));
    for (label, text) in [
        ("WAN", (!peers.is_empty()).then_some(bytes)),
        ("Current", (!current.is_empty()).then(|| count(current.len(), "machine"))),
        ("Left out", left_out(preview.left_out)),
        ("Next step", has_nobody.then(|| NOBODY.to_owned())),
    ] {
        text.map_or(Ok(()), |text| labelled(out, label, &text))?;
    }
    write_errors(out, &preview.errors)?;
    let failed = failed.iter().filter(|(_, error)| !preview.errors.contains(error));
    let failed = failed
        .map(|(peer, error)| ((Tone::Bad, "Cannot be patched"), error.as_str(), peer.as_str()));
    write_concerns(out, &Concern::gather(failed), style)?;
    if packages.is_empty() {
        return Ok(());
    }
    let mut table = Table::new(&["PACKAGE", "VERSION", "=KIND", ">SIZE", "MACHINES"]);
    for it in packages {
        let kind = Cell::toned(if it.security {
            (Tone::Warning, "security")
        } else {
            (Tone::Neutral, "")
        });
        let peers = if it.peers.len() <= 2 {
            some_of(&sorted(&it.peers), 2)
        } else {
            it.peers.len().to_string()
        };
        table.row([
            (&it.name).into(),
            (&it.version).into(),
            kind,
            Bytes(it.size_bytes).into(),
            peers.into(),
        ]);
    }
    writeln!(out)?;
    table.write(out, style)
}
