//! The planner's model of a host, from what the peer declares, what the administrator has set, and
//! what transfers have shown.

use std::collections::BTreeMap;

use fdist_proto::{Account, Direction, Party, PeerId, Profile, SleepMode, Span};

use super::{Settings, clamp::MAX_WATTS, roster::Roster};
use crate::model::{
    fleet::Host,
    roster::{Learned, Overrides, PeerRecord},
    units::{Joules, Rate, Seconds, Watts},
};

/// What is left of a link for payload after Ethernet, IP, UDP and QUIC headers, ACKs and proofs.
pub const PAYLOAD_SHARE: f64 = 0.945;
/// The rate that is assumed for a link that is neither declared nor detected.
const UNKNOWN_LINK: u64 = 1_000_000_000;
const RATES: (f64, f64) = (8e3, 1e11);
const MAX_SWITCH_TIME: Span = Span::seconds(120);
/// A transfer shorter than this says little about a link.
const SHORTEST_MEASUREMENT: Span = Span::seconds(1);
/// A host's rate is raised when a transfer beats it by this factor.
const CLEARLY_FASTER: f64 = 1.15;

/// Numbers the sites and zones of one fleet.
#[derive(Default)]
pub(super) struct Places {
    sites: BTreeMap<Option<String>, u32>,
    zones: BTreeMap<Option<String>, u32>,
}

impl Places {
    pub fn server(&mut self, settings: &Settings, learned: Learned) -> Host {
        let host = self.host(&settings.profile, &Overrides::default(), learned);
        Host { switch_time: Seconds(0.0), can_sleep: true, can_relay: true, ..host }
    }

    /// Returns `None` for a peer that has never connected.
    pub fn peer(&mut self, record: &PeerRecord) -> Option<Host> {
        Some(self.host(record.profile.as_ref()?, &record.overrides, record.learned))
    }

    /// The configured caps, by number, of the sites that have been numbered so far.
    pub fn site_rates(&self, settings: &Settings) -> BTreeMap<u32, Rate> {
        let capped = |(site, number): (&Option<String>, &u32)| {
            Some((*number, *settings.site_rates.get(site.as_ref()?)?))
        };
        self.sites.iter().filter_map(capped).collect()
    }

    fn host(&mut self, profile: &Profile, overrides: &Overrides, learned: Learned) -> Host {
        let (site, zone) = site_and_zone(profile, overrides);
        let rate = |link: Option<u64>| {
            let declared = link.unwrap_or(UNKNOWN_LINK) as f64 * PAYLOAD_SHARE;
            let cap = profile.max_rate.map_or(f64::INFINITY, |cap| cap as f64);
            Rate(learned.rate.map_or(declared, |rate| rate.0).min(cap).clamp(RATES.0, RATES.1))
        };
        let watts = overrides.watts.map_or(profile.watts, |watts| watts.0).clamp(0.1, MAX_WATTS);
        let switch_time = learned.wake_time.filter(|_| !profile.switch_time_declared);
        Host {
            watts: Watts(watts),
            sleep_watts: Watts(profile.sleep_watts.min(0.99 * watts)),
            block_joules: Joules(profile.block_joules),
            switch_time: Seconds(
                switch_time.unwrap_or(profile.switch_time).min(MAX_SWITCH_TIME).as_secs_f64(),
            ),
            upload: rate(profile.link_rate),
            download: rate(profile.download_rate.or(profile.link_rate)),
            site: number(&mut self.sites, site),
            zone: number(&mut self.zones, zone),
            // A peer in `idle` mode never suspends. It is planned as if it did, so that the energy model
            // can be checked on it.
            can_sleep: profile.can_sleep || profile.sleep == SleepMode::Idle,
            can_relay: !profile.spare_battery && !learned.distrusted,
        }
    }
}

/// Where a host stands. A zone that nobody has declared is the subnet.
pub(super) fn site_and_zone(
    profile: &Profile,
    overrides: &Overrides,
) -> (Option<String>, Option<String>) {
    let subnet = || profile.interface.map(|interface| interface.subnet.to_string());
    let zone = overrides.zone.clone().or(profile.zone.clone()).or_else(subnet);
    (overrides.site.clone().or(profile.site.clone()), zone)
}

/// Raises the rates of the peer and of the coordinator, if the peer's download was clearly faster.
///
/// A transfer proves that both its ends are at least that fast. It cannot prove which end is slow,
/// so only the round's fault detector lowers a rate.
pub(super) fn learn_rates(
    roster: &mut Roster,
    settings: &Settings,
    peer: PeerId,
    account: &Account,
) {
    let usable = account.transfers.iter().filter(|transfer| {
        transfer.direction == Direction::Received
            && transfer.window.length() >= SHORTEST_MEASUREMENT
    });
    let Some(transfer) = usable.max_by_key(|transfer| transfer.bytes) else { return };
    let rate = Rate(8.0 * transfer.bytes as f64 / transfer.window.length().as_secs_f64());
    let mut places = Places::default();
    let modelled = roster.get(peer).and_then(|record| places.peer(record));
    if modelled.is_some_and(|host| rate.0 > CLEARLY_FASTER * host.download.0) {
        roster.edit(peer, |record| record.learned.rate = Some(rate));
    }
    let server = places.server(settings, roster.server);
    if transfer.partner == Party::Coordinator && rate.0 > CLEARLY_FASTER * server.upload.0 {
        roster.server.rate = Some(rate);
    }
}

fn number(numbers: &mut BTreeMap<Option<String>, u32>, label: Option<String>) -> u32 {
    let next = numbers.len() as u32;
    *numbers.entry(label).or_insert(next)
}
