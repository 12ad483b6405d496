//! `fdist peers`

use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser as NonEmpty;
use fdist_proto::Mac;
use serde_json::json;

use super::{
    Context, admin,
    exit::{Exit, usage},
    fleet::read_rows,
};
use crate::{
    model::{
        admin::{AdminReply, AdminRequest, PeerChange},
        roster::Overrides,
        units::Watts,
    },
    report::{
        fleet::PeerList,
        terminal::{Style, plain},
        words::{count, some_of},
    },
};

const MOST_LISTED: usize = 100;

/// List the enrolled peers, change their figures, or revoke one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers --group lab")]
pub struct Args {
    #[command(subcommand)]
    command: Option<PeersCommand>,
    #[command(flatten)]
    list: List,
}

#[derive(clap::Subcommand)]
enum PeersCommand {
    List(List),
    Set(Set),
    Import(Import),
    Revoke(Revoke),
}

#[derive(clap::Args)]
#[command(about = "List the peers", after_help = "Example:\n  fdist peers list --all --json")]
struct List {
    /// Only the members of this group
    #[arg(long, value_name = "G")]
    group: Option<String>,
    /// Include revoked peers, and never summarise
    #[arg(long)]
    all: bool,
}

/// Set figures that win over what the peers say of themselves
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers set pc-17 pc-18 --watts 45 --group lab")]
struct Set {
    /// The peers to change
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    settings: PeerSettings,
}

#[derive(clap::Args)]
#[group(required = true)]
struct PeerSettings {
    /// What it draws when awake
    #[arg(long, value_name = "W")]
    watts: Option<Watts>,
    /// Its building
    #[arg(long)]
    site: Option<String>,
    /// Its switch
    #[arg(long)]
    zone: Option<String>,
    /// The address that Wake-on-LAN is sent to
    #[arg(long)]
    mac: Option<Mac>,
    /// Its groups, in place of the present ones; may be repeated
    #[arg(long = "group", value_name = "G", value_parser = NonEmpty::new())]
    groups: Vec<String>,
    /// Take it out of every group
    #[arg(long, conflicts_with = "groups")]
    no_groups: bool,
    /// Forget its learned rate and wake time, and let it relay again
    #[arg(long)]
    forget: bool,
}

/// Set the watts, site, zone, groups and MAC of many peers from a CSV file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers import inventory.csv")]
struct Import {
    /// A row per peer, matched by its `name`; an empty cell changes nothing
    file: PathBuf,
}

/// Shut a peer out for good; it can return only by enrolling anew
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers revoke stolen-laptop")]
struct Revoke {
    /// The peer's name
    name: String,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    match args.command.unwrap_or(PeersCommand::List(args.list)) {
        PeersCommand::List(args) => list(args, context)?,
        PeersCommand::Set(args) => set(args, context)?,
        PeersCommand::Import(args) => import(args, context)?,
        PeersCommand::Revoke(args) => revoke(args, context)?,
    }
    Ok(Exit::Done)
}

fn list(List { group, all }: List, context: &Context) -> anyhow::Result<()> {
    let AdminReply::Peers(mut peers) = admin::ask(&context.state_dir, &AdminRequest::Peers)? else {
        return Err(admin::unexpected());
    };
    peers.retain(|peer| all || !peer.record.revoked);
    peers.retain(|peer| group.as_ref().is_none_or(|group| peer.record.groups.contains(group)));
    let list = PeerList::new(peers);
    Ok(context.print(&list, |out| match (&list.0[..], &group) {
        ([], None) => writeln!(out, "No peers yet. Enrol one with a token from `fdist invite`."),
        ([], Some(group)) => writeln!(out, "No peer is in the group {group:?}."),
        _ => list.write(out, if all { usize::MAX } else { MOST_LISTED }, Style::for_stdout()),
    })?)
}

fn set(Set { names, settings }: Set, context: &Context) -> anyhow::Result<()> {
    let PeerSettings { watts, site, zone, mac, groups, no_groups, forget } = settings;
    let template = PeerChange {
        name: String::new(),
        overrides: Overrides { watts, site, zone, mac },
        groups: (no_groups || !groups.is_empty()).then_some(groups),
        forget,
    };
    let changes = names.into_iter().map(|name| PeerChange { name, ..template.clone() });
    match &change(changes.collect(), context)?[..] {
        [] => Ok(()),
        unmatched => {
            Err(usage(format!("no peer is called {}; see `fdist peers`", some_of(unmatched, 8))))
        }
    }
}

/// An inventory also lists machines that have not enrolled yet, so a row that matches no peer is
/// only a warning.
fn import(Import { file }: Import, context: &Context) -> anyhow::Result<()> {
    let changes = read_rows(&file)?.into_iter().map(|row| PeerChange {
        name: row.name.as_str().to_owned(),
        overrides: Overrides { watts: row.watts, site: row.site, zone: row.zone, mac: row.mac },
        groups: row.groups,
        forget: false,
    });
    let changes: Vec<_> = changes.collect();
    if changes.iter().all(|it| it.overrides == Overrides::default() && it.groups.is_none()) {
        return Err(usage(format!(
            "{file:?} has nothing to import; fill a column watts, site, zone, group or mac"
        )));
    }
    let unmatched = change(changes, context)?;
    if !unmatched.is_empty() {
        let (rows, names) = (count(unmatched.len(), "row"), some_of(&unmatched, MOST_LISTED));
        admin::tell(&format!("warning: no enrolled peer matches {rows}: {names}"));
    }
    Ok(())
}

/// Applies the changes, prints how many peers changed, and returns the names that match no peer.
fn change(changes: Vec<PeerChange>, context: &Context) -> anyhow::Result<Vec<String>> {
    let asked = changes.len();
    let AdminReply::Changed { unmatched } =
        admin::ask(&context.state_dir, &AdminRequest::Change(changes))?
    else {
        return Err(admin::unexpected());
    };
    let changed = asked.saturating_sub(unmatched.len());
    let json = json!({ "changed": changed, "unmatched": unmatched });
    context.print(&json, |out| writeln!(out, "Changed {}.", count(changed, "peer")))?;
    Ok(unmatched)
}

fn revoke(Revoke { name }: Revoke, context: &Context) -> anyhow::Result<()> {
    if admin::ask(&context.state_dir, &AdminRequest::Revoke { name: name.clone() })?
        != AdminReply::Done
    {
        return Err(admin::unexpected());
    }
    let json = json!({ "revoked": name });
    Ok(context.print(&json, |out| writeln!(out, "Revoked {}.", plain(&name)))?)
}
