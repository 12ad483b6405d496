//! The network: the map that `fdist network` and the status page show, and a job's way through it.
//!
//! The names of switches and ports come from the network. Nothing here escapes them but the
//! functions that write to the terminal.

mod congestion;
mod outline;
mod survey;
mod text;
mod tree;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use fdist_proto::JobId;
use serde::Serialize;

pub use self::{
    congestion::{CongestionReport, Delay},
    outline::Outline,
    survey::SurveyReport,
    text::{write_copies, write_delay},
    tree::Tree,
};
use super::{
    usage::JobBounds,
    words::{self, some_of},
};
use crate::model::{
    job::Ledger,
    map::{NetworkView, Source},
};

const MOST_NAMES: usize = 8;
const MOST_NOTICES: usize = 12;

/// The JSON of `fdist network`.
#[derive(Default, Serialize)]
pub struct NetworkMap {
    pub switches: Tree,
    /// The coordinator, and then the peers by name.
    pub hosts: Vec<HostPlace>,
    /// The latest survey of each site.
    pub surveys: Vec<SurveyReport>,
    pub surveying: bool,
    /// What `fdist network survey` has just done.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub survey: Option<SurveyOutcome>,
    /// The job whose copies `switches` holds.
    #[serde(skip)]
    pub job: Option<JobId>,
}

#[derive(Serialize)]
pub struct HostPlace {
    pub name: String,
    /// An index into the switches, as `measured_at` is.
    pub switch: u32,
    pub source: Source,
    pub port: Option<String>,
    pub measured_at: Option<u32>,
}

#[derive(Serialize)]
pub struct SurveyOutcome {
    pub sites: Vec<SurveyReport>,
    /// The peers that could not take part, because they were not online or their fdistd is too old.
    pub offline_peers: usize,
    pub outdated_peers: usize,
}

impl NetworkMap {
    pub fn new(view: NetworkView) -> Self {
        let (mut tree, mut hosts) = (Tree::new(&view.switches), view.hosts);
        hosts.retain(|host| tree.name(host.switch).is_some());
        hosts.sort_by_cached_key(|it| it.name.as_ref().map(|it| words::natural_order(it.as_str())));
        let hosts = hosts.into_iter().map(|host| {
            let name = host.name.map_or(words::COORDINATOR.to_owned(), |name| name.to_string());
            tree.place(host.party, &name, host.switch, Some(host.source));
            let measured_at = host.measured_at.filter(|switch| tree.name(*switch).is_some());
            HostPlace {
                name,
                switch: host.switch,
                source: host.source,
                port: host.port,
                measured_at,
            }
        });
        Self {
            hosts: hosts.collect(),
            switches: tree,
            surveys: view.surveys.iter().map(SurveyReport::from).collect(),
            surveying: view.surveying,
            ..Self::default()
        }
    }

    /// Follows a job's transfers through this map, which may be newer than the job's own.
    pub fn count_copies(&mut self, ledger: &Ledger) {
        self.switches.count_copies(ledger, &JobBounds::new(ledger));
        self.job = self.switches.has_copies().then_some(ledger.job.id);
    }

    /// Says that nothing is known, if that is so.
    pub fn ignorance(&self) -> Option<&'static str> {
        let is_assumed = self.switches.switches.iter().all(|it| it.source == Source::Assumed);
        (is_assumed && self.surveys.is_empty()).then_some(
            "Nothing is known of the network but its subnets: no zone is declared, no switch has \
             announced itself, and no survey has run. On one switch that is all that fdist needs. \
             It surveys by itself when a push shows congestion, unless the coordinator runs with \
             `--survey manual`. `fdist network survey` does so now.",
        )
    }

    /// A sentence with the next step for each group of hosts that a survey found elsewhere.
    pub fn misplaced(&self) -> Vec<String> {
        let mut groups = BTreeMap::<_, Vec<&str>>::new();
        for host in &self.hosts {
            if let Some(found) = host.measured_at {
                groups.entry((host.switch, host.source, found)).or_default().push(&host.name);
            }
        }
        let name = |switch| self.switches.name(switch).unwrap_or_default();
        let notices = groups.iter().take(MOST_NOTICES).map(|(&(said, source, found), hosts)| {
            let next_step = match source {
                Source::Declared => "Correct or remove its `--zone`",
                _ => "Look for a switch, bridge or radio between it and that port",
            };
            format!(
                "{}: {} on {}, but measured on {}. Such a host is served last, and relays \
                 nothing. {next_step}, and run `fdist network survey`.",
                some_of(hosts, MOST_NAMES),
                outline::how(source),
                name(said),
                name(found),
            )
        });
        let rest: usize = groups.values().skip(MOST_NOTICES).map(Vec::len).sum();
        let rest = (rest > 0).then(|| {
            format!("`fdist network --json` lists {} like these.", words::count(rest, "more host"))
        });
        notices.chain(rest).collect()
    }
}
