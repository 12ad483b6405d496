//! `fdist peers import`
//!
//! Only a cell that differs from the peer's present value is sent. An export also holds the values
//! that the peers declare, and to send those back would fix them as the administrator's own.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use serde_json::json;

use crate::{
    cli::{Context, admin, exit::usage, fleet::read_rows},
    config::fleet::{FleetRow, Role},
    model::{
        admin::{AdminReply, AdminRequest, PeerChange},
        roster::{self, Overrides},
    },
    net::admin::Error,
    report::words::{count, some_of, thousands},
};

const MOST_LISTED: usize = 100;

/// Set the watts, site, zone, groups and MAC of many peers from a CSV file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers import inventory.csv")]
pub struct Import {
    /// A row per peer, matched by its `name`; an empty cell changes nothing
    file: PathBuf,
}

/// The hosts as they are now, by name.
struct Hosts<'a> {
    server: Option<&'a roster::FleetRow>,
    exact: BTreeMap<&'a str, &'a roster::FleetRow>,
    lower_case: BTreeMap<String, &'a roster::FleetRow>,
}

pub fn run(Import { file }: Import, context: &Context) -> anyhow::Result<()> {
    let rows = read_rows(&file)?;
    if rows.iter().all(|row| is_empty(&change(row, None))) {
        return Err(usage(format!(
            "{file:?} has nothing to import; fill a column watts, site, zone, group or mac"
        )));
    }
    let present = present_fleet(&context.state_dir)?;
    let hosts = Hosts::new(&present);
    let (mut changes, mut unchanged, mut ignored) = (Vec::new(), 0, Vec::new());
    for row in &rows {
        let host = hosts.find(row);
        let (change, is_coordinator) = (change(row, host), row.role == Some(Role::Coordinator));
        let differs = |host| has_other_figures(row, host) || is_coordinator && !is_empty(&change);
        if row.role.is_some() && host.is_some_and(differs) {
            ignored.push(row.name.as_str());
        }
        match host {
            _ if is_coordinator => {}
            Some(_) if is_empty(&change) => unchanged += 1,
            _ => changes.push(change),
        }
    }

    let (changed, unmatched) = admin::change(&context.state_dir, changes)?;
    let json = json!({ "changed": changed, "unchanged": unchanged, "unmatched": unmatched });
    context.print(&json, |out| match (count(changed, "peer"), unchanged) {
        (changed, 0) => writeln!(out, "Changed {changed}."),
        (changed, _) => {
            writeln!(out, "Changed {changed}; {} needed no change.", thousands(unchanged))
        }
    })?;
    // An inventory also lists machines that have not enrolled yet, so this is only a warning.
    if !unmatched.is_empty() {
        let (rows, names) = (count(unmatched.len(), "row"), some_of(&unmatched, MOST_LISTED));
        admin::tell(&format!("warning: no enrolled peer matches {rows}: {names}"));
    }
    if !ignored.is_empty() {
        admin::tell(&format!(
            "warning: the file's figures for {} differ from the present ones, but rates, sleep \
             watts, block joules, switch times and the coordinator's row are not imported; set \
             them in each machine's configuration",
            some_of(&ignored, 8)
        ));
    }
    Ok(())
}

impl<'a> Hosts<'a> {
    fn new(rows: &'a [roster::FleetRow]) -> Self {
        let peers = || rows.iter().filter_map(|row| Some((row.name.as_ref()?.as_str(), row)));
        Self {
            server: rows.iter().find(|row| row.name.is_none()),
            exact: peers().collect(),
            lower_case: peers().map(|(name, row)| (name.to_lowercase(), row)).collect(),
        }
    }

    /// Matches a name as the coordinator does: exactly, or else without regard to case.
    fn find(&self, row: &FleetRow) -> Option<&'a roster::FleetRow> {
        if row.role == Some(Role::Coordinator) {
            return self.server;
        }
        let name = row.name.as_str();
        self.exact.get(name).or_else(|| self.lower_case.get(&name.to_lowercase())).copied()
    }
}

/// An older coordinator refuses the request. It cannot have made an export, and is sent every cell.
fn present_fleet(state_dir: &Path) -> anyhow::Result<Vec<roster::FleetRow>> {
    match admin::ask(state_dir, &AdminRequest::Fleet) {
        Ok(AdminReply::Fleet(rows)) => Ok(rows),
        Ok(_) => Err(admin::unexpected()),
        Err(Error::Refused { usage: true, .. }) => Ok(Vec::new()),
        Err(error) => Err(error.into()),
    }
}

/// The cells of the row that can be imported, without those that the host has already.
fn change(row: &FleetRow, host: Option<&roster::FleetRow>) -> PeerChange {
    let mut overrides = Overrides {
        watts: row.watts,
        site: row.site.clone(),
        zone: row.zone.clone(),
        mac: row.mac,
    };
    let mut groups = row.groups.clone();
    if let Some(host) = host {
        overrides
            .watts
            .take_if(|watts| host.figures.is_some_and(|it| is_close(watts.0, it.watts.0)));
        overrides.site.take_if(|site| host.site.as_ref() == Some(site));
        overrides.zone.take_if(|zone| host.zone.as_ref() == Some(zone));
        overrides.mac.take_if(|mac| host.mac == Some(*mac));
        groups.take_if(|groups| BTreeSet::from_iter(&*groups) == BTreeSet::from_iter(&host.groups));
    }
    PeerChange { name: row.name.to_string(), overrides, groups, forget: false }
}

fn is_empty(change: &PeerChange) -> bool {
    change.overrides == Overrides::default() && change.groups.is_none()
}

/// Whether the row differs from the host in a figure that only the machine itself can set.
fn has_other_figures(row: &FleetRow, host: &roster::FleetRow) -> bool {
    let Some(figures) = host.figures else { return false };
    let pairs = [
        (row.sleep_watts.map(|it| it.0), figures.sleep_watts.0),
        (row.rate.map(|it| it.0), figures.upload.0.round()),
        (row.download_rate.map(|it| it.0), figures.download.0.round()),
        (row.block_joules.map(|it| it.0), figures.block_joules.0),
        (row.switch_time.map(|it| it.0), figures.switch_time.0),
    ];
    pairs.into_iter().any(|(cell, present)| cell.is_some_and(|cell| !is_close(cell, present)))
}

/// A spreadsheet drops the last digits of a number when it saves a file.
fn is_close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-8 * a.abs().max(b.abs())
}
