//! `fdist peers revoke`

use serde_json::json;

use crate::{
    cli::{Context, admin},
    model::admin::AdminRequest,
    report::terminal::plain,
};

/// Shut a peer out for good; it can return only by enrolling anew
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers revoke stolen-laptop")]
pub struct Revoke {
    /// The peer's name
    name: String,
}

pub fn run(Revoke { name }: Revoke, context: &Context) -> anyhow::Result<()> {
    admin::order(&context.state_dir, &AdminRequest::Revoke { name: name.clone() })?;
    let json = json!({ "revoked": name });
    Ok(context.print(&json, |out| writeln!(out, "Revoked {}.", plain(&name)))?)
}
