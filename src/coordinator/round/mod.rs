//! A round: one schedule while it runs.
//!
//! A round starts as an audited plan. If that plan is a tree, a fault is repaired in place by giving
//! a peer another sender. Any other plan is given up, and the job plans again from what each peer
//! then holds.
//!
//! | part | job |
//! |---|---|
//! | [`Topology`] | who sends to whom and when, and what each participant last reported |
//! | [`FaultDetector`] | decides who is at fault when a participant stalls or is slow |
//! | [`Repair`] | changes the topology, so that the others can go on |

mod build;
mod congestion;
mod detector;
mod finding;
mod participant;
mod queueing;
mod rates;
mod repair;
mod replan;
mod senders;
mod slow_hosts;
mod symptoms;
mod topology;
mod transfers;
mod wave_view;
mod waves;

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{
    Activity, Cut, Fetch, Instructions, Moment, Party, Payload, PeerId, Release, Serve, Span,
    Status, TroubleKind, Window,
};

pub(super) use self::{
    congestion::{NetworkBeliefs, WORTH_A_SURVEY},
    finding::{Finding, Removal},
    replan::Replan,
    symptoms::SLOW_SHARE,
    transfers::Transfer,
    wave_view::Wave,
};
use self::{
    detector::FaultDetector,
    participant::{Feed, Participant, Stage},
    repair::Repair,
    topology::Topology,
    wave_view::WaveView,
};
use super::{Settings, context::Context, draft::Draft, map::Map, roster::Roster};
use crate::model::{fleet::Host, job::FaultKind, units::Rate};

pub(super) struct Round {
    rebuild: Span,
    patience: Span,
    max_awake: usize,
    site_rates: BTreeMap<u32, Rate>,
    topology: Topology,
    detector: FaultDetector,
    findings: Vec<Finding>,
}

impl Round {
    /// Starts the draft at the start of `night`. Peers that would begin after its end are left out.
    pub fn new(draft: &Draft, night: Window, revision: u64, settings: &Settings) -> Self {
        Self {
            rebuild: draft.rebuild,
            patience: settings.patience,
            max_awake: settings.max_awake as usize,
            site_rates: draft.site_rates.clone(),
            topology: build::topology(draft, night, revision),
            detector: FaultDetector::new(night.start, settings.patience),
            findings: Vec::new(),
        }
    }

    /// How long a peer needs to build all the releases from their payloads.
    pub fn rebuild(&self) -> Span {
        self.rebuild
    }

    /// How the payload is divided into blocks.
    pub fn layout(&self) -> Cut {
        self.topology.layout
    }

    /// When the schedule starts, and when it is now expected to end.
    pub fn window(&self) -> Window {
        self.topology.window
    }

    /// When the round must stop, finished or not.
    pub fn night_end(&self) -> Moment {
        self.topology.night_end
    }

    /// The time that the round takes up: its window, cut off at the end of the night.
    pub fn booking(&self) -> Window {
        Window { end: self.window().end.min(self.night_end()), ..self.window() }
    }

    pub fn deadline(&self) -> Moment {
        self.detector.next_check().max(self.window().start).min(self.night_end())
    }

    pub fn is_finished(&self) -> bool {
        self.topology.is_finished()
    }

    /// The peers that still have something to receive or to send.
    pub fn active_peers(&self) -> impl Iterator<Item = PeerId> {
        self.topology.active_peers()
    }

    pub fn is_active(&self, peer: PeerId) -> bool {
        self.topology.active(peer).is_some()
    }

    pub fn is_awake(&self, peer: PeerId) -> bool {
        self.topology.get(peer).is_some_and(Participant::is_awake)
    }

    /// The revision of the peer's current instructions.
    pub fn revision_of(&self, peer: PeerId) -> Option<u64> {
        Some(self.topology.get(peer)?.revision)
    }

    /// Whether every peer that is left holds all the chunks.
    pub fn has_transferred(&self) -> bool {
        !self.topology.all().any(|it| it.is_active() && self.topology.lacks_chunks(it))
    }

    /// What is left of the peer's transfers, as they are now expected to run.
    pub fn transfers_to(&self, now: Moment, peer: PeerId) -> impl Iterator<Item = Transfer> {
        transfers::to_peer(&self.topology, now, peer)
    }

    /// When the peer is next needed.
    pub fn expected(&self, peer: PeerId) -> Option<Moment> {
        Some(self.topology.get(peer)?.progress.expected)
    }

    /// Whether the peer knows when it is next needed, and will come by itself.
    pub fn comes_by_itself(&self, peer: PeerId) -> bool {
        self.topology.get(peer).is_some_and(|participant| participant.progress.acknowledged)
    }

    pub fn instructions(
        &self,
        peer: PeerId,
        (release, payload): (&Release, Payload),
        roster: &Roster,
    ) -> Option<Instructions> {
        let participant = self.topology.active(peer)?;
        let host = &participant.host;
        let fetch = |feed: &Feed| {
            let crosses_sites =
                self.topology.host(feed.from).is_some_and(|sender| sender.site != host.site);
            let cap = self.site_rates.get(&host.site).filter(|_| crosses_sites);
            Fetch {
                from: feed.from,
                addresses: feed.from.peer().map(|from| roster.addresses(from)).unwrap_or_default(),
                window: feed.window,
                runs: feed.runs.clone(),
                max_rate: cap.map(|rate| rate.0 as u64),
            }
        };
        Some(Instructions {
            revision: participant.revision,
            release: release.clone(),
            payload,
            blocks: self.layout().blocks,
            fetches: participant.feeds.iter().map(fetch).collect(),
            serves: self.serves(Party::Peer(peer)),
            longest_wait: if host.can_sleep {
                participant.break_even_gap()
            } else {
                Span(u64::MAX)
            },
            patience: self.patience,
            schedule_end: self.silence_end(),
            // The peer stops a little late, so that its orders for the next night arrive first.
            until: (self.night_end() != Moment(u64::MAX)).then(|| self.night_end() + self.patience),
        })
    }

    /// What `from` must send, and to whom.
    pub fn serves(&self, from: Party) -> Vec<Serve> {
        let mut serves = Vec::new();
        for (to, receiver) in self.topology.receivers_of(from) {
            for feed in receiver.feeds.iter().filter(|feed| feed.from == from) {
                serves.push(Serve { to, window: feed.window, runs: feed.runs.clone() });
            }
        }
        serves
    }

    pub fn take_findings(&mut self) -> Vec<Finding> {
        std::mem::take(&mut self.findings)
    }

    /// Returns the hosts whose instructions have changed, and gives each the new `revision`.
    pub fn take_revised(&mut self, revision: u64) -> BTreeSet<Party> {
        self.topology.take_revised(revision)
    }

    /// Looks for faults and repairs them, if a check is due.
    pub fn check(&mut self, now: Moment) {
        let due = self.deadline();
        // While the coordinator stands still, it sends nothing, and every transfer looks slow.
        if now - due > self.patience / 16 {
            self.topology.resumed_at = now;
        }
        if self.detector.begin_check(now, due) {
            self.topology.look_ahead_to(now + self.patience);
            self.detector.check(&mut Repair::new(now, &mut self.topology, &mut self.findings));
            waves::keep_apart(&mut self.topology, now, self.patience);
            let topology = &self.topology;
            let needs_survey = |(peer, it): (PeerId, &Participant)| {
                self.detector.slow_hosts.beliefs.unplaced.contains(&peer)
                    && it.is_fetching()
                    && topology.time_left(it, it.rate) >= WORTH_A_SURVEY
            };
            if topology.is_tree && topology.due_soon().any(needs_survey) {
                self.findings.push(Finding::Unplaced);
            }
        }
    }

    /// Reports the slow hosts that are still only suspected, because the round is ending.
    pub fn release_suspicions(&mut self, now: Moment) {
        self.detector.slow_hosts.release(&mut Repair::new(
            now,
            &mut self.topology,
            &mut self.findings,
        ));
    }

    pub fn believe(&mut self, beliefs: NetworkBeliefs) {
        self.detector.slow_hosts.restart(beliefs);
    }

    /// No survey can place these peers in this round.
    pub fn stop_asking_for(&mut self, peers: &BTreeSet<PeerId>) {
        self.detector.slow_hosts.beliefs.unplaced.retain(|peer| !peers.contains(peer));
    }

    pub fn waves(&self, now: Moment) -> WaveView<'_> {
        WaveView { topology: &self.topology, now }
    }

    /// Moves every host to its place on a new map.
    pub fn set_map(&mut self, cx: &Context, map: &Map) {
        let place = |peer| map.host(cx, Party::Peer(peer));
        self.topology.relocate(map.network.clone(), map.server(cx), place);
        self.site_rates = map.site_rates(cx);
    }

    pub fn replan(&mut self, now: Moment, plan: &Replan) {
        replan::apply(&mut self.repair(now), plan);
    }

    pub fn sender_of(&self, peer: PeerId) -> Option<Party> {
        self.topology.get(peer)?.sender()
    }

    pub fn handle_status(&mut self, now: Moment, peer: PeerId, status: Status) {
        let Some(stage) = self.topology.record_status(now, peer, status, self.patience) else {
            return;
        };
        match (status.activity, stage) {
            (Activity::Resting { next_in: None }, Stage::Published) => {
                self.repair(now).finish(peer)
            }
            // The peer could not open its spool, or it has dropped its instructions.
            (Activity::Resting { next_in: None }, _) => self.remove(now, peer),
            _ => {}
        }
    }

    pub fn handle_status_time(&mut self, now: Moment, peer: PeerId, sent_at: Moment) {
        if let Some(participant) = self.topology.get_mut(peer) {
            participant.progress.queueing.record(now, sent_at);
        }
    }

    pub fn handle_trouble(&mut self, now: Moment, peer: PeerId, from: Party, kind: TroubleKind) {
        let Some(participant) = self.topology.get_mut(peer) else { return };
        if participant.feeds.iter().any(|feed| feed.from == from) {
            participant.progress.record_failed_fetch(now, from, kind);
            if kind == TroubleKind::Corrupt {
                self.detector.check_by(now);
            }
        }
    }

    /// The peer has finished a step of its work on disk, so the next gets the whole time limit.
    pub fn handle_work_done(&mut self, now: Moment, peer: PeerId) {
        if let Some(participant) = self.topology.get_mut(peer).filter(|it| !it.is_fetching()) {
            participant.progress.changed_at = now;
        }
    }

    pub fn handle_published(&mut self, peer: PeerId) {
        let chunks = self.topology.chunks();
        if let Some(participant) = self.topology.get_mut(peer) {
            participant.stage = participant.stage.max(Stage::Published);
            participant.progress.held = chunks;
        }
    }

    /// A peer says goodbye inside its window only if it has finished, or is forced to leave.
    pub fn handle_goodbye(&mut self, now: Moment, peer: PeerId) {
        match self.topology.get(peer).filter(|it| it.is_awake()).map(|it| it.stage) {
            Some(Stage::Published) => self.repair(now).finish(peer),
            Some(_) => self.lose(now, peer, Removal::Vanished),
            None => {}
        }
    }

    /// The peer's address has changed, so the peers that fetch from it need the new one.
    pub fn handle_new_address(&mut self, peer: PeerId) {
        self.topology.revise_receivers_of(peer);
    }

    /// Adds a latecomer that holds `held` chunks, if a sender has room for it. Returns its window.
    pub fn add(&mut self, now: Moment, peer: PeerId, host: Host, held: u64) -> Option<Window> {
        let awake = self.topology.all().filter(|it| it.is_awake() && it.host.site == host.site);
        if !self.topology.is_tree || now < self.window().start || awake.count() >= self.max_awake {
            return None;
        }
        self.detector.forget(peer);
        self.repair(now).add(peer, host, held)
    }

    /// Goes on without the peer, and blames nobody.
    pub fn remove(&mut self, now: Moment, peer: PeerId) {
        self.repair(now).remove(peer, Removal::Deferred);
    }

    /// The peer will not have all the chunks, so it must not relay any.
    pub fn make_leaf(&mut self, now: Moment, peer: PeerId) {
        if let Some(participant) = self.topology.get_mut(peer) {
            participant.host.can_relay = false;
        }
        if self.topology.has_dependants(peer) {
            self.repair(now).make_leaf(peer);
        }
    }

    /// The peer's count of chunks so far says nothing of its link. It has waited for another round,
    /// or was counted as holding chunks that it no longer needs.
    pub fn forget_progress(&mut self, now: Moment, peer: PeerId) {
        if let Some(Participant { progress, .. }) = self.topology.get_mut(peer) {
            progress.samples.clear();
            (progress.changed_at, progress.began) = (now, None);
        }
    }

    /// Leaves out the check that is due, because the round waits for another.
    pub fn skip_check(&mut self, now: Moment) {
        if self.detector.begin_check(now, self.deadline()) {
            for peer in self.topology.due_soon().map(|(peer, _)| peer).collect::<Vec<_>>() {
                self.forget_progress(now, peer);
            }
        }
    }

    /// Goes on without a peer that broke off in its window, and records that as its fault.
    pub fn lose(&mut self, now: Moment, peer: PeerId, removal: Removal) {
        let mut repair = Repair::new(now, &mut self.topology, &mut self.findings);
        self.detector.lose(&mut repair, peer, FaultKind::Lost, removal);
    }

    /// Moves the whole round to a later time.
    pub fn postpone(&mut self, delay: Span) {
        self.topology.window.start = self.topology.window.start + delay;
        let peers: Vec<PeerId> = self.active_peers().collect();
        self.topology.delay(&peers, delay);
    }

    /// Until when a peer that has finished should stay silent. After a repair the end rests on a
    /// short measurement, so it gets a margin.
    fn silence_end(&self) -> Moment {
        let booking = self.booking();
        let is_estimate = self.topology.repaired_at > booking.start;
        booking.end + if is_estimate { booking.length() / 3 } else { Span::ZERO }
    }

    fn repair(&mut self, now: Moment) -> Repair<'_> {
        Repair::new(now, &mut self.topology, &mut self.findings)
    }
}
