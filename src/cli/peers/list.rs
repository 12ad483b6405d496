//! `fdist peers list`, which is also what `fdist peers` alone does.

use crate::{
    cli::{Context, admin, exit::usage},
    config::fleet,
    model::admin::{AdminReply, AdminRequest},
    report::{fleet::PeerList, terminal::Style, words::natural_order},
};

const MOST_LISTED: usize = 100;

#[derive(clap::Args, Default, PartialEq)]
#[command(about = "List the peers", after_help = "Example:\n  fdist peers list --all --json")]
pub struct List {
    /// Only the members of this group
    #[arg(long, value_name = "G")]
    group: Option<String>,
    /// Include revoked peers, and never summarise
    #[arg(long)]
    all: bool,
    /// Print a fleet file with the planner's present figures, for `plan --fleet` and `peers import`
    #[arg(long)]
    csv: bool,
}

impl List {
    /// Adds the flags that were typed before the word `list`.
    pub fn or(self, other: Self) -> Self {
        Self {
            group: self.group.or(other.group),
            all: self.all || other.all,
            csv: self.csv || other.csv,
        }
    }
}

pub fn run(List { group, all, csv }: List, context: &Context) -> anyhow::Result<()> {
    let is_wanted = |groups: &[String]| group.as_ref().is_none_or(|group| groups.contains(group));
    if csv {
        if context.json || all {
            return Err(usage(
                "--csv lists every peer that is not revoked, as CSV; leave out --json and --all",
            ));
        }
        return export(is_wanted, context);
    }
    let ask = if context.json { admin::peers } else { admin::brief_peers };
    let mut peers = ask(&context.state_dir)?;
    peers.retain(|peer| (all || !peer.record.revoked) && is_wanted(&peer.record.groups));
    let list = PeerList::new(peers);
    Ok(context.print(&list, |out| match (&list.0[..], &group) {
        ([], None) => writeln!(out, "No peers yet. Enrol one with a token from `fdist invite`."),
        ([], Some(group)) => writeln!(out, "No peer is in the group {group:?}."),
        _ => list.write(out, if all { usize::MAX } else { MOST_LISTED }, Style::for_stdout()),
    })?)
}

fn export(is_wanted: impl Fn(&[String]) -> bool, context: &Context) -> anyhow::Result<()> {
    let AdminReply::Fleet(mut rows) = admin::ask(&context.state_dir, &AdminRequest::Fleet)? else {
        return Err(admin::unexpected());
    };
    rows.retain(|row| row.name.is_none() || is_wanted(&row.groups));
    rows.sort_by_cached_key(|row| row.name.as_ref().map(|name| natural_order(name.as_str())));
    Ok(context.print(&(), |out| fleet::write(out, &rows))?)
}
