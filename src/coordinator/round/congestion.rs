//! Telling a full network from a slow host.
//!
//! A slow host makes one step in a chain: all before it are fast, and all behind it are as slow as it
//! is. Moving it to the end cures the others. A full uplink or radio slows many transfers, so another
//! peer is slow as soon as the first has been moved, or the rate falls in many small steps.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Moment, Party, PeerId, Span};

use super::{
    participant::Participant,
    rates::{FEWEST_CHUNKS, MeasuredRates},
    symptoms::{SLOW_SHARE, Slow},
    topology::Topology,
};
use crate::model::units::Rate;

/// A survey is worth its time only if it can save this much.
pub const WORTH_A_SURVEY: Span = Span::seconds(3);
/// No peer above this share of its planned rate counts towards congestion.
pub const NOTICEABLY_SLOW: f64 = 0.87;
/// A peer is held up below this share of its planned rate, if it was below the second throughout.
const HELD_UP: (f64, f64) = (0.75, 0.9);
/// The same for the peers that confirm what a clearly slow transfer suggests.
const CONFIRMING: (f64, f64) = (NOTICEABLY_SLOW, 1.0);
/// The rate falls in small steps if at least this many peers are held up, and this share of all.
const MANY: (usize, f64) = (4, 0.25);
/// One step explains the others' rate if it is at most this factor above that.
const EXPLAINS: f64 = 1.2;
/// A wait of this length in the heartbeats of this many peers shows a queue that they share.
const QUEUED: (Span, usize) = (Span::millis(8), 2);
/// This many slow transfers at once are too many for chance.
const TOO_MANY_SLOW: usize = 3;
/// A host has shown that it can do better if it has reached this many times the rate.
const CLEARLY_FASTER: f64 = 1.4;

/// What is known of the network apart from its map. Sites are given by their numbers.
#[derive(Clone, Default)]
pub struct NetworkBeliefs {
    /// The sites in which the network may be the cause if peers are slow.
    pub congestible: BTreeSet<u32>,
    /// Those of them in which a survey has found links that fill.
    pub measured: BTreeSet<u32>,
    /// Those of them in which a recent survey could not explain a mild slowness.
    pub tolerated: BTreeSet<u32>,
    /// The peers that a survey has measured in this round. Mild slowness brings them no second one.
    pub surveyed: BTreeSet<PeerId>,
    /// The peers for whose slowness a survey in this round has found no cause in the network.
    pub cleared: BTreeSet<PeerId>,
    /// The peers that have no place on the map, and should get one.
    pub unplaced: BTreeSet<PeerId>,
    /// The highest rate at which the coordinator was seen to send.
    pub server_peak: Option<Rate>,
    /// The coordinator's rate is neither declared nor detected.
    pub server_is_guess: bool,
}

/// A slow transfer for which a host has been blamed just now.
pub struct Recent {
    pub receiver: PeerId,
    pub rate: Rate,
}

/// What the rates of all participants together show.
pub enum Overall {
    /// Many peers are held up, and no one transfer explains it.
    Congested,
    /// This peer holds up many, although it is only a little slow.
    Step(PeerId, Slow),
}

impl NetworkBeliefs {
    /// Whether the network is the likelier cause of this slow transfer. `is_repeat` says that the
    /// sender's previous receiver was just as slow.
    pub fn explains(
        &self,
        topology: &Topology,
        peer: PeerId,
        slow: &Slow,
        is_repeat: bool,
        recent: &[Recent],
        (now, patience): (Moment, Span),
    ) -> bool {
        let Some((from, to)) = topology.host(slow.from).zip(topology.host(Party::Peer(peer)))
        else {
            return false;
        };
        if !self.congestible.contains(&to.site)
            || self.is_guess(slow)
            || self.cleared.contains(&peer)
        {
            return false;
        }
        // Where switches are known to matter, a survey is quicker than trying one host after another.
        let is_in_doubt = self.measured.contains(&to.site) || !from.shares_zone(to);
        let behind = topology.subtree(peer);
        // Behind a slow host the links are mostly idle, so no heartbeat from there would wait.
        let is_queued =
            |(it, wait): &(PeerId, Span)| *it != peer && behind.contains(it) && *wait >= QUEUED.0;
        if waits(topology, now).into_iter().filter(is_queued).count() >= QUEUED.1 {
            return true;
        }
        // No slow host holds up those that do not depend on it.
        let others =
            settled_rates(topology, patience, |it, site| *site == to.site && !behind.contains(it));
        if is_in_doubt && behind.len() > 2
            || matches!(judge(topology, &others, CONFIRMING), Some(Overall::Congested))
        {
            return true;
        }
        if is_repeat && slow.from == Party::Coordinator {
            return self.server_peak.is_none_or(|it| it >= slow.rate * CLEARLY_FASTER);
        }
        // A peer that has sped up since it was moved was not held back by its own link.
        let has_sped_up = |earlier: &Recent| {
            let rates = topology
                .get(earlier.receiver)
                .and_then(|it| it.progress.samples.since_first_chunks());
            rates.is_some_and(|rate| rate >= earlier.rate * CLEARLY_FASTER)
        };
        recent.len() + 1 >= TOO_MANY_SLOW || !is_repeat && recent.iter().any(has_sped_up)
    }

    /// Whether the transfer is slow only by a guess at the coordinator's rate.
    pub fn is_guess(&self, slow: &Slow) -> bool {
        slow.from == Party::Coordinator && self.may_be_server_rate(slow.rate)
    }

    /// Whether the coordinator's rate is a guess, and it may really be as low as `rate`. The margin is
    /// wide, since its peak was measured over a tenth of a second, and a chain is slow to start.
    fn may_be_server_rate(&self, rate: Rate) -> bool {
        self.server_is_guess && self.server_peak.is_none_or(|peak| rate > peak * SLOW_SHARE)
    }

    /// Whether `rate` is below the `planned` one only because that rests on a guess at the coordinator's
    /// rate. The peer's own link may then be full, and its heartbeats wait there.
    fn is_planned_too_fast(&self, planned: Rate, rate: Rate) -> bool {
        self.may_be_server_rate(rate)
            && self.server_peak.is_none_or(|peak| planned >= peak * CLEARLY_FASTER)
    }

    /// Looks for a slowness that no single transfer shows clearly.
    pub fn overall(&self, topology: &Topology, now: Moment, patience: Span) -> Option<Overall> {
        let watched = |peer: &PeerId, site: &u32| {
            self.congestible.contains(site)
                && !self.tolerated.contains(site)
                && !self.cleared.contains(peer)
                && !self.surveyed.contains(peer)
        };
        if self.are_slow_and_queued(topology, now, watched) {
            return Some(Overall::Congested);
        }
        let rates = settled_rates(topology, patience, watched);
        let gains = |(peer, rates): &(&PeerId, &MeasuredRates)| {
            topology.get(**peer).is_some_and(|it| self.gains_by_survey(topology, it, rates.mean))
        };
        judge(topology, &rates, HELD_UP).filter(|found| {
            matches!(found, Overall::Step(..)) || rates.iter().filter(gains).count() >= MANY.0
        })
    }

    /// Whether the heartbeats of many peers wait in a queue, although their own links are not full.
    fn are_slow_and_queued(
        &self,
        topology: &Topology,
        now: Moment,
        watched: impl Fn(&PeerId, &u32) -> bool,
    ) -> bool {
        let waits = waits(topology, now);
        let is_slow = |peer: &PeerId| {
            let participant = topology.get(*peer).filter(|it| watched(peer, &it.host.site))?;
            let since = undisturbed_since(topology, participant);
            let rate = participant.progress.samples.since_first_chunks_after(since)?;
            let is_wired = !topology.is_on_shared_medium(participant);
            let matters = topology.time_left(participant, participant.rate) >= WORTH_A_SURVEY
                && self.gains_by_survey(topology, participant, rate);
            let is_slow = rate < participant.rate * CONFIRMING.0
                && !self.is_planned_too_fast(participant.planned_rate, rate);
            (is_wired && matters && is_slow).then_some(())
        };
        let queued =
            waits.iter().filter(|(peer, wait)| **wait >= QUEUED.0 * 2 && is_slow(peer).is_some());
        queued.count() >= MANY.0.max((MANY.1 * waits.len() as f64) as usize)
    }

    /// Whether the participant loses more at `rate` than a survey would cost. A site that has never
    /// been measured gains by a survey on every later night, so there any loss is enough.
    fn gains_by_survey(&self, topology: &Topology, participant: &Participant, rate: Rate) -> bool {
        let [slow, planned] =
            [rate, participant.rate].map(|it| topology.time_left(participant, it));
        !self.measured.contains(&participant.host.site) || slow - planned >= WORTH_A_SURVEY
    }
}

/// How much longer the heartbeats of each participant wait than the quickest of the round's.
fn waits(topology: &Topology, now: Moment) -> BTreeMap<PeerId, Span> {
    let wait = |(peer, it): (PeerId, &Participant)| Some((peer, it.progress.queueing.wait(now)?));
    let mut waits: BTreeMap<_, _> = topology.due_soon().filter_map(wait).collect();
    let quickest = waits.values().copied().min().unwrap_or_default();
    waits.values_mut().for_each(|wait| *wait = *wait - quickest);
    waits
}

/// Judges the peers that are held up by the measure of `limits`, if there are many.
fn judge(
    topology: &Topology,
    rates: &BTreeMap<PeerId, MeasuredRates>,
    limits: (f64, f64),
) -> Option<Overall> {
    let share = |peer: &PeerId| Some(rates.get(peer)?.mean / topology.get(*peer)?.rate);
    let is_held_up = |peer: &&PeerId| {
        let (rates, planned) = (rates[*peer], topology.get(**peer).map_or(Rate::MIN, |it| it.rate));
        rates.mean < planned * limits.0
            && rates.lowest.0 > 0.0
            && rates.highest < planned * limits.1
    };
    let mut held_up: Vec<_> =
        rates.keys().filter(is_held_up).filter_map(|it| Some((share(it)?, *it))).collect();
    if held_up.len() < MANY.0.max((MANY.1 * rates.len() as f64) as usize) {
        return None;
    }
    held_up.sort_by(|a, b| a.0.total_cmp(&b.0));
    let step = |(own, peer): &(f64, PeerId)| {
        let from = topology.get(*peer)?.sender()?;
        Some((own / from.peer().and_then(|from| share(&from)).unwrap_or(1.0), *peer, from))
    };
    let (step, peer, from) = held_up.iter().filter_map(step).min_by(|a, b| a.0.total_cmp(&b.0))?;
    if step > held_up[held_up.len() / 2].0 * EXPLAINS {
        return Some(Overall::Congested);
    }
    let backlog = topology.held_by(from).saturating_sub(topology.held_by(Party::Peer(peer)));
    let slow = Slow { from, rate: rates[&peer].mean, since: rates[&peer].since, is_mild: true };
    (backlog >= FEWEST_CHUNKS).then_some(Overall::Step(peer, slow))
}

/// The recent rates of the wired peers that are fetching, as far as no repair has disturbed them.
fn settled_rates(
    topology: &Topology,
    patience: Span,
    watched: impl Fn(&PeerId, &u32) -> bool,
) -> BTreeMap<PeerId, MeasuredRates> {
    let fetching = topology.due_soon().filter(|(peer, it)| {
        it.is_fetching() && watched(peer, &it.host.site) && !topology.is_on_shared_medium(it)
    });
    let settled = |(peer, participant): (PeerId, &Participant)| {
        let (samples, since) =
            (&participant.progress.samples, undisturbed_since(topology, participant));
        let span =
            topology.time_for(3 * FEWEST_CHUNKS / 2, participant.rate).max(patience * 7 / 10);
        Some((peer, samples.recent(span).filter(|it| it.is_detailed && it.since >= since)?))
    };
    fetching.filter_map(settled).collect()
}

/// When a repair or a pause of the coordinator last interrupted the participant's transfer.
fn undisturbed_since(topology: &Topology, participant: &Participant) -> Moment {
    participant.progress.disturbed_at.max(topology.resumed_at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_that_keep_up_with_an_unknown_coordinator_are_not_slow() {
        let megabits = |it: f64| Rate(it * 1e6);
        let is_excused = |server_is_guess, planned, rate| {
            let server_peak = Some(megabits(50.0));
            NetworkBeliefs { server_is_guess, server_peak, ..NetworkBeliefs::default() }
                .is_planned_too_fast(megabits(planned), megabits(rate))
        };
        assert!(is_excused(true, 1000.0, 47.0) && is_excused(true, 1000.0, 33.0));
        assert!(!is_excused(true, 1000.0, 12.0), "a full uplink");
        assert!(!is_excused(true, 50.0, 40.0), "the plan has the right rate by now");
        assert!(!is_excused(false, 1000.0, 47.0), "the coordinator knows its rate");
    }
}
