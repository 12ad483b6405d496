//! `fdist peers rename`

use fdist_proto::PeerName;
use serde_json::json;

use crate::{
    cli::{Context, admin},
    model::admin::AdminRequest,
    report::terminal::plain,
};

/// Give a peer another name; it keeps its groups, figures and releases
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers rename pc-17 reception")]
pub struct Rename {
    /// The peer's present name
    old: String,
    /// Its new name
    new: PeerName,
}

pub fn run(Rename { old, new }: Rename, context: &Context) -> anyhow::Result<()> {
    admin::order(&context.state_dir, &AdminRequest::Rename { name: old.clone(), to: new.clone() })?;
    let json = json!({ "renamed": old, "to": new });
    Ok(context
        .print(&json, |out| writeln!(out, "Renamed {} to {}.", plain(&old), plain(new.as_str())))?)
}
