//! The planner's model of a host, from what the peer declares, what the administrator has set, and
//! what transfers have shown. Where the host is, [`Map`](super::map::Map) adds.

use fdist_proto::{Medium, Party, Profile, SleepMode, Span};

use super::{clamp::MAX_WATTS, context::Context};
use crate::model::{
    fleet::Host,
    units::{Joules, Rate, Seconds, Watts},
};

/// What is left of a link for payload after Ethernet, IP, UDP and QUIC headers, ACKs and proofs.
pub const PAYLOAD_SHARE: f64 = 0.945;
/// The rates that are assumed for a cable, and for Wi-Fi or a tunnel, if none is declared or detected.
const UNKNOWN_CABLE: u64 = 1_000_000_000;
const UNKNOWN_OTHER: u64 = 100_000_000;
const RATES: (f64, f64) = (8e3, 1e11);
const MAX_SWITCH_TIME: Span = Span::seconds(120);

/// What a host's link should carry, whatever has been learned of it.
#[derive(Clone, Copy)]
pub(super) struct StatedLink {
    /// The payload rate that it sustains both ways.
    pub rate: Rate,
    /// The host has neither declared nor detected a rate.
    pub is_guess: bool,
}

/// The host's figures, in site and zone 0. Returns `None` for a peer that has never connected.
pub(super) fn figures(cx: &Context, party: Party) -> Option<Host> {
    let (profile, learned) = (profile(cx, party)?, cx.roster.learned(party)?);
    let rate = |link: Option<u64>| {
        // A link of which nothing is known is most likely as fast as the coordinator's proved to be.
        let usual =
            cx.roster.learned(Party::Coordinator).and_then(|it| it.rate).filter(|_| link.is_none());
        let stated = payload_rate(cx, party, link);
        capped(profile, learned.rate.unwrap_or(usual.map_or(stated, |usual| usual.min(stated))))
    };
    let overridden = party.peer().and_then(|peer| cx.roster.get(peer)?.overrides.watts);
    let watts = overridden.map_or(profile.watts, |watts| watts.0).clamp(0.1, MAX_WATTS);
    let switch_time = learned.wake_time.filter(|_| !profile.switch_time_declared);
    let switch_time = switch_time.unwrap_or(profile.switch_time).min(MAX_SWITCH_TIME);
    let boot_time = party.peer().and_then(|peer| cx.roster.get(peer)?.boot_time());
    let host = Host {
        watts: Watts(watts),
        sleep_watts: Watts(profile.sleep_watts.min(0.99 * watts)),
        block_joules: Joules(profile.block_joules),
        switch_time: boot_time.unwrap_or(switch_time).into(),
        upload: rate(profile.link_rate),
        download: rate(profile.download_rate.or(profile.link_rate)),
        site: 0,
        zone: 0,
        // A peer in `idle` mode never suspends. It is planned as if it did, so that the energy model
        // can be checked on it.
        can_sleep: profile.can_sleep || profile.sleep == SleepMode::Idle,
        can_relay: !profile.spare_battery && !learned.distrusted,
    };
    Some(match party {
        Party::Peer(_) => host,
        Party::Coordinator => {
            Host { switch_time: Seconds(0.0), can_sleep: true, can_relay: true, ..host }
        }
    })
}

/// The coordinator's own figures.
pub(super) fn server(cx: &Context) -> Host {
    figures(cx, Party::Coordinator).expect("the coordinator always has a profile")
}

pub(super) fn stated_link(cx: &Context, party: Party) -> StatedLink {
    let Some(profile) = profile(cx, party) else {
        return StatedLink { rate: payload_rate(cx, party, None), is_guess: true };
    };
    let link = profile.link_rate.into_iter().chain(profile.download_rate).min();
    StatedLink {
        rate: capped(profile, payload_rate(cx, party, link)),
        is_guess: link.is_none() && profile.max_rate.is_none(),
    }
}

pub(super) fn profile(cx: &Context, party: Party) -> Option<&Profile> {
    match party {
        Party::Coordinator => Some(&cx.settings.profile),
        Party::Peer(peer) => cx.roster.get(peer)?.profile.as_ref(),
    }
}

/// The host's site and zone, as the administrator has set them or else as it declares them.
pub(super) fn declared_place(cx: &Context, party: Party) -> (Option<String>, Option<String>) {
    let set = party.peer().and_then(|peer| cx.roster.get(peer)).map(|record| &record.overrides);
    let own = profile(cx, party);
    let site = set.and_then(|it| it.site.clone()).or_else(|| own?.site.clone());
    (site, set.and_then(|it| it.zone.clone()).or_else(|| own?.zone.clone()))
}

pub(super) fn site_of(cx: &Context, party: Party) -> Option<String> {
    declared_place(cx, party).0
}

/// Where a host stands in a fleet file. A zone that nobody has declared is the subnet.
pub(super) fn site_and_zone(cx: &Context, party: Party) -> (Option<String>, Option<String>) {
    let (site, zone) = declared_place(cx, party);
    (site, zone.or_else(|| Some(profile(cx, party)?.interface?.subnet.to_string())))
}

fn payload_rate(cx: &Context, party: Party, link: Option<u64>) -> Rate {
    let is_wired = cx.roster.attachment(party).is_none_or(|it| it.medium == Medium::Wired);
    let unknown = if is_wired { UNKNOWN_CABLE } else { UNKNOWN_OTHER };
    Rate(link.unwrap_or(unknown) as f64 * PAYLOAD_SHARE)
}

fn capped(profile: &Profile, rate: Rate) -> Rate {
    let cap = profile.max_rate.map_or(f64::INFINITY, |cap| cap as f64);
    Rate(rate.0.min(cap).clamp(RATES.0, RATES.1))
}
