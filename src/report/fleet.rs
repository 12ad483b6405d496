//! The list of enrolled peers, for `fdist peers`, the overview page and the metrics.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    net::SocketAddr,
};

use fdist_proto::{Features, Hash, PeerId, PowerState, ReleaseName, SleepMode, WakeProof};
use serde::Serialize;

use super::{
    features,
    power::WakeTestResult,
    terminal::{Cell, Style, Table, paragraph},
    words::{self, DisplayTime, Tone, count, some_of, thousands},
};
use crate::model::{
    roster::PeerView,
    units::{Rate, Seconds, Watts},
};

/// Schedules need no shared clock, but certificates and logs need one that is roughly right.
const NOTABLE_CLOCK_OFFSET: Seconds = Seconds(300.0);
const MOST_NAMES: usize = 8;

/// The enrolled peers, sorted by name.
#[derive(Default, Serialize)]
pub struct PeerList(pub Vec<PeerLine>);

/// One peer in the JSON of `fdist peers`. Where the administrator has set a value, it replaces the
/// one that the peer declared.
#[derive(Serialize)]
pub struct PeerLine {
    pub name: String,
    pub online: bool,
    pub groups: Vec<String>,
    pub id: PeerId,
    pub revoked: bool,
    pub cloned: bool,
    pub distrusted: bool,
    pub address: Option<SocketAddr>,
    pub last_seen: Option<DisplayTime>,
    pub version: Option<String>,
    /// The protocol features that its fdistd lacks. It is empty while they are not known.
    pub missing_features: Features,
    pub watts: Option<Watts>,
    pub site: Option<String>,
    pub zone: Option<String>,
    pub mac: Option<String>,
    pub sleep: Option<SleepMode>,
    pub can_sleep: bool,
    pub wake_on_lan: bool,
    /// Its last wake test, if that still holds.
    pub wake_test: Option<WakeTestResult>,
    /// The state that its machine last said it was in, or was entering.
    pub power: PowerState,
    /// Why its machine is still on, if fdist woke it and its work is done.
    pub stays_on: Option<String>,
    pub link_bits_per_second: Option<u64>,
    pub learned_bits_per_second: Option<Rate>,
    pub learned_wake_seconds: Option<Seconds>,
    pub clock_offset_seconds: f64,
    pub releases: BTreeMap<ReleaseName, Hash>,
    /// The names whose on-delivery program failed or was cut off on the release that it holds.
    pub failed_installs: Vec<ReleaseName>,
}

impl PeerList {
    pub fn new(peers: impl IntoIterator<Item = PeerView>) -> Self {
        let mut lines: Vec<_> = peers.into_iter().map(PeerLine::new).collect();
        lines.sort_by_cached_key(|line| words::natural_order(&line.name));
        Self(lines)
    }

    /// The peer with this name, or else with this name in another case.
    pub fn into_named(mut self, name: &str) -> Option<PeerLine> {
        let lower = name.to_lowercase();
        let is_like = |it: &PeerLine| it.name.to_lowercase() == lower;
        let exact = self.0.iter().position(|peer| peer.name == name);
        let index = exact.or_else(|| self.0.iter().position(is_like))?;
        Some(self.0.swap_remove(index))
    }

    pub fn online(&self) -> usize {
        self.0.iter().filter(|peer| peer.online).count()
    }

    /// Selects at most `most` peers to show. If there are more, peers with a warning come first,
    /// then those with a failed install, and then those that have been offline the longest.
    pub fn notable(&self, most: usize) -> Vec<&PeerLine> {
        let mut peers: Vec<_> = self.0.iter().collect();
        if peers.len() > most {
            peers.sort_by_cached_key(|peer| {
                let seen = peer.last_seen.filter(|_| !peer.online).map(|seen| seen.0);
                (peer.warning().is_none(), !peer.has_failed_install(), peer.online, seen)
            });
            peers.truncate(most);
        }
        peers
    }

    /// Says which peers run an older fdistd. Revoked peers need no upgrade, so they are left out.
    pub fn upgrade_notices(&self) -> Vec<String> {
        let enrolled = self.0.iter().filter(|peer| !peer.revoked);
        features::notices(enrolled.map(|peer| (&*peer.name, &peer.missing_features)))
    }

    /// Says for each name on which peers its install has failed.
    pub fn install_notices(&self) -> Vec<String> {
        let mut failed = BTreeMap::<&ReleaseName, Vec<&str>>::new();
        for peer in self.0.iter().filter(|peer| peer.has_failed_install()) {
            for name in &peer.failed_installs {
                failed.entry(name).or_default().push(&peer.name);
            }
        }
        let shown = failed.iter().take(MOST_NAMES).map(|(name, peers)| {
            let (number, peers) = (count(peers.len(), "peer"), some_of(peers, MOST_NAMES));
            format!(
                "The install of {name} failed on {number}: {peers}. Next, {}.",
                words::RETRY_INSTALL
            )
        });
        let mut notices: Vec<_> = shown.collect();
        if failed.len() > MOST_NAMES {
            let rest = count(failed.len() - MOST_NAMES, "more name");
            notices.push(format!("Installs of {rest} failed too; see `fdist releases`."));
        }
        notices
    }

    pub fn write(&self, out: &mut dyn Write, most: usize, style: Style) -> io::Result<()> {
        let shown = self.notable(most);
        let mut table = Table::new(&["NAME", "=STATE", "GROUPS", "ADDRESS", "LAST SEEN"]);
        for peer in &shown {
            table.row([
                peer.name.as_str().into(),
                Cell::toned(peer.state()),
                peer.groups.join(",").into(),
                peer.ip().into(),
                peer.seen().into(),
            ]);
        }
        table.write(out, style)?;
        writeln!(out, "\n{}, {} online.", count(self.0.len(), "peer"), thousands(self.online()))?;
        if shown.len() < self.0.len() {
            writeln!(out, "These are the {most} most in need of a look; --all lists every one.")?;
        }
        for peer in &shown {
            if let Some(warning) = peer.warning() {
                paragraph(out, 0, &format!("{}: {warning}", peer.name))?;
            }
        }
        for notice in self.install_notices().into_iter().chain(self.upgrade_notices()) {
            paragraph(out, 0, &notice)?;
        }
        Ok(())
    }
}

impl PeerLine {
    fn new(PeerView { record, online, failed_installs }: PeerView) -> Self {
        let wake_test = record.wake_test().map(WakeTestResult::from);
        let (overrides, profile) = (record.overrides, record.profile.as_ref());
        let interface = profile.and_then(|profile| profile.interface);
        let zone = overrides.zone.or_else(|| profile?.zone.clone());
        Self {
            name: record.name.to_string(),
            online,
            groups: record.groups,
            id: record.id,
            revoked: record.revoked,
            cloned: record.cloned,
            distrusted: record.learned.distrusted,
            address: record.address,
            last_seen: record.last_seen.map(DisplayTime),
            version: record.version,
            missing_features: record.features.as_ref().map(Features::missing).unwrap_or_default(),
            watts: overrides.watts.or(profile.map(|profile| Watts(profile.watts))),
            site: overrides.site.or_else(|| profile?.site.clone()),
            zone: zone.or_else(|| Some(interface?.subnet.to_string())),
            mac: overrides.mac.or_else(|| interface?.mac).map(|mac| mac.to_string()),
            sleep: profile.map(|profile| profile.sleep),
            can_sleep: profile.is_some_and(|profile| profile.can_sleep),
            wake_on_lan: profile.is_some_and(|profile| profile.wake_on_lan)
                && wake_test.as_ref().is_none_or(|test| test.woken_by == WakeProof::Packet),
            wake_test,
            power: record.power.state,
            stays_on: (record.power.left_on.filter(|it| !it.is_over && online))
                .map(|it| it.detail.as_str().to_owned()),
            link_bits_per_second: profile.and_then(|profile| profile.link_rate),
            learned_bits_per_second: record.learned.rate,
            learned_wake_seconds: record.learned.wake_time.map(Seconds::from),
            clock_offset_seconds: record.clock_offset_seconds,
            releases: record.releases,
            failed_installs,
        }
    }

    pub fn state(&self) -> (Tone, &'static str) {
        match self {
            Self { revoked: true, .. } => (Tone::Neutral, "revoked"),
            Self { cloned: true, .. } => (Tone::Bad, "cloned"),
            Self { online: true, .. } if self.has_failed_install() => {
                (Tone::Bad, "online, install failed")
            }
            _ if self.has_failed_install() => (Tone::Bad, "offline, install failed"),
            Self { online: true, .. } => (Tone::Good, "online"),
            _ => (Tone::Neutral, "offline"),
        }
    }

    pub fn ip(&self) -> String {
        self.address.map(|address| address.ip().to_canonical().to_string()).unwrap_or_default()
    }

    pub fn seen(&self) -> String {
        match self.last_seen {
            _ if self.online => "now".to_owned(),
            Some(seen) => format!("{seen:.16}"),
            None => "never".to_owned(),
        }
    }

    fn has_failed_install(&self) -> bool {
        !self.revoked && !self.failed_installs.is_empty()
    }

    pub fn has_wrong_clock(&self) -> bool {
        self.clock_offset_seconds.abs() > NOTABLE_CLOCK_OFFSET.0
    }

    /// What is wrong with the peer, if anything is, and the next step.
    pub fn warning(&self) -> Option<String> {
        let offset = Seconds(self.clock_offset_seconds.abs());
        let way = if self.clock_offset_seconds > 0.0 { "ahead" } else { "behind" };
        match self {
            Self { revoked: true, .. } => None,
            Self { cloned: true, .. } => Some(
                "two machines share this identity. On the copy, run \
                 `sudo fdist join --rejoin --name NEW-NAME TOKEN`."
                    .to_owned(),
            ),
            Self { distrusted: true, .. } => Some(
                "it sent wrong bytes or none, and does not relay. Once it is repaired, run \
                 `fdist peers set --forget` on its name."
                    .to_owned(),
            ),
            Self {
                wake_test: Some(WakeTestResult { woken_by: WakeProof::Nothing, .. }), ..
            } => Some(
                "nothing woke it in its wake test. Check its firmware, and run \
                 `fdist peers wake-test` on it again."
                    .to_owned(),
            ),
            Self { stays_on: Some(why), .. } => {
                Some(format!("fdist woke it, and it is still on: {why}."))
            }
            _ => self
                .has_wrong_clock()
                .then(|| format!("its clock is {offset} {way}. Turn on time synchronisation.")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};

    use super::*;
    use crate::{
        model::roster::PeerRecord,
        report::test_ledger::{id, written},
    };

    #[test]
    fn a_failed_install_is_listed_even_in_a_summary_of_a_large_fleet() {
        let list = PeerList::new((1..=200).map(|index| PeerView {
            record: PeerRecord::new(id(index), format!("pc{index}").parse().unwrap(), Vec::new()),
            online: index == 150,
            failed_installs: (index == 150).then(|| "app".parse().unwrap()).into_iter().collect(),
        }));
        assert_eq!(to_value(&list).unwrap()[149]["failed_installs"], json!(["app"]));
        let text = written(|out| list.write(out, 10, Style::default()));
        assert!(text.contains("pc150 online, install failed"), "{text}");
        assert!(text.contains("The install of app failed on 1 peer: pc150. Next, fix"), "{text}");
    }
}
