//! `fdist peers set`

use clap::builder::NonEmptyStringValueParser as NonEmpty;
use fdist_proto::Mac;
use serde_json::json;

use crate::{
    cli::{Context, admin, exit::usage},
    model::{admin::PeerChange, roster::Overrides, units::Watts},
    report::words::{count, some_of},
};

/// Set the groups of peers, or override their watts, site, zone or MAC address
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers set pc-17 pc-18 --watts 45 --group lab")]
pub struct Set {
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

pub fn run(Set { names, settings }: Set, context: &Context) -> anyhow::Result<()> {
    let PeerSettings { watts, site, zone, mac, groups, no_groups, forget } = settings;
    let template = PeerChange {
        name: String::new(),
        overrides: Overrides { watts, site, zone, mac },
        groups: (no_groups || !groups.is_empty()).then_some(groups),
        forget,
    };
    let changes = names.into_iter().map(|name| PeerChange { name, ..template.clone() });
    let (changed, unmatched) = admin::change(&context.state_dir, changes.collect())?;
    let json = json!({ "changed": changed, "unmatched": unmatched });
    context.print(&json, |out| writeln!(out, "Changed {}.", count(changed, "peer")))?;
    match &unmatched[..] {
        [] => Ok(()),
        names => Err(usage(format!("no peer is called {}; see `fdist peers`", some_of(names, 8)))),
    }
}
