//! Since when each security update has been out. An index names only a package's newest version, and
//! gives it no date, so the coordinator remembers those that it has seen.

use std::collections::BTreeMap;

use fdist_proto::Moment;
use serde::{Deserialize, Serialize};

use crate::model::os::{Platform, Summary, Upgrade, version};

const MOST_VERSIONS: usize = 32;
/// Peers name their releases, so there is a limit on how many are remembered.
const MOST_RELEASES: usize = 64;
/// An earlier time on a file is no date of publication, but an archive's placeholder.
const YEAR_2010: Moment = Moment(1_262_304_000_000_000);

/// By release and package, the versions and their times.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FirstSeen(BTreeMap<String, BTreeMap<String, BTreeMap<String, Moment>>>);

impl FirstSeen {
    /// Notes the summary's updates, and dates each back to the first that its machine has missed.
    pub fn date(&mut self, summary: &mut Summary) {
        let release = &summary.platform.release;
        let has_room = self.0.len() < MOST_RELEASES || self.0.contains_key(release);
        if summary.security.is_empty() || !has_room {
            return;
        }
        let packages = self.0.entry(release.clone()).or_default();
        for (name, update) in &mut summary.security {
            let name = name.split(':').next().unwrap_or(name);
            let seen = packages.entry(name.to_owned()).or_default();
            let time = seen.entry(update.version.clone()).or_insert(update.since);
            *time = update.since.min(*time);
            let missed = seen.iter().filter(|(it, _)| version::is_newer(it, &update.installed));
            update.since = missed.map(|(_, time)| *time).min().unwrap_or(update.since);
            if seen.len() > MOST_VERSIONS {
                let oldest = seen.values().min().copied();
                seen.retain(|_, time| Some(*time) != oldest);
            }
        }
    }

    /// Takes the time of a package's file for that of its publication, if it is earlier.
    pub fn backdate(&mut self, platform: &Platform, package: &Upgrade, published: Moment) {
        let seen = self.0.get_mut(&platform.release).and_then(|it| it.get_mut(&package.name));
        if let Some(time) =
            seen.and_then(|it| it.get_mut(&package.version)).filter(|_| published > YEAR_2010)
        {
            *time = published.min(*time);
        }
    }
}
