//! The invite tokens that can still be used, as text and as JSON.

use std::io::{self, Write};

use fdist_proto::PeerName;
use serde::Serialize;

use super::{
    terminal::{Style, Table},
    words::{DisplayTime, thousands},
};
use crate::model::roster::InviteView;

/// One token in the JSON of `fdist invite list`.
#[derive(Serialize)]
pub struct InviteLine {
    id: String,
    uses_left: u64,
    expires: DisplayTime,
    groups: Vec<String>,
    replaces: Option<PeerName>,
}

impl From<InviteView> for InviteLine {
    fn from(InviteView { id, uses_left, expires, groups, replaces }: InviteView) -> Self {
        Self { id, uses_left, expires: DisplayTime(expires), groups, replaces }
    }
}

pub fn write_table(out: &mut dyn Write, lines: &[InviteLine], style: Style) -> io::Result<()> {
    let mut table = Table::new(&["ID", ">USES LEFT", "EXPIRES", "GROUPS", "REPLACES"]);
    for line in lines {
        table.row([
            line.id.as_str().into(),
            thousands(line.uses_left as usize).into(),
            format!("{:.16}", line.expires).into(),
            line.groups.join(",").into(),
            line.replaces.as_ref().map_or("", PeerName::as_str).into(),
        ]);
    }
    table.write(out, style)
}
