//! Entering a plan's predictions in the ledgers, where the report compares them with measurements.
//!
//! A member keeps the prediction of the first round that includes it. Later attempts then show as
//! the cost of a fault, and the predictions of a job's rounds add up.

use std::collections::BTreeMap;

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::{needs::Item, work};
use crate::{
    audit::HostCost,
    coordinator::{context::Context, draft::Draft, job::TrackedLedger, map::Map},
    model::{
        fleet::{Fleet, Host, SERVER},
        job::{HostRecord, MemberState, RoundId, RoundRecord},
        units::{Bytes, Joules, Seconds},
    },
    plan::{self, PlanRequest},
};

/// Enters one round in the ledgers of its jobs, oldest job first.
pub struct RoundEntry<'a> {
    id: RoundId,
    draft: &'a Draft,
    /// From the round's start to the end of its night.
    night: Window,
    /// The share of the round's bytes that the jobs so far have.
    entered: f64,
    /// When each peer should have installed the releases of the jobs so far.
    free_at: BTreeMap<PeerId, Moment>,
}

impl<'a> RoundEntry<'a> {
    pub fn new(id: RoundId, draft: &'a Draft, night: Window) -> Self {
        Self { id, draft, night, entered: 0.0, free_at: BTreeMap::new() }
    }

    /// Books the next item, which has this `share` of the bytes, for the peers that the round `includes`.
    pub fn add(
        &mut self,
        cx: &Context,
        ledger: &mut TrackedLedger,
        (item, share): (&Item, f64),
        includes: impl Fn(PeerId) -> bool,
    ) {
        let Draft { fleet, plan, .. } = self.draft;
        self.entered += share;
        let (mut peers, mut newcomers) =
            (0, Fleet { hosts: vec![fleet.hosts[SERVER]], network: fleet.network.clone() });
        for (peer, host, cost) in self.draft.members().filter(|(peer, ..)| includes(*peer)) {
            peers += 1;
            let timings = cx.copies.get(peer, &ledger.release().name).timings;
            let Some(record) = plan_member(ledger, self.id, peer, host) else { continue };
            record.planned_transfers = self.windows(cost);
            record.planned.clone_from(&record.planned_transfers);
            record.active_slots = cost.active_slots * share;
            if let Some(last) = record.planned.last_mut() {
                let transfer =
                    Span::from_secs_f64(last.length().as_secs_f64() * share / self.entered);
                let estimate = self.draft.rebuild_left(item.prepared.rebuild, transfer);
                record.work = work::predict(timings, item.prepared, estimate);
                let free_at = self.free_at.entry(peer).or_default();
                last.end = last.end.max(*free_at) + record.work.planned_publish;
                last.end = last.end + record.work.planned_install;
                *free_at = last.end;
            }
            newcomers.hosts.push(*host);
        }
        let (start, end) = (self.night.start, self.draft.end(self.night.start));
        let mut round = RoundRecord {
            id: self.id,
            scheme: plan.scheme,
            blocks: ((plan.schedule.blocks as f64 * share).round() as u64).max(1),
            slot: plan.schedule.slot,
            peers,
            payload: Bytes(item.prepared.payload.size),
            delta: item.prepared.payload.base().is_some(),
            planned: Window { start, end },
            ..RoundRecord::default()
        };
        let job = ledger.job_mut();
        if !newcomers.peers().is_empty() {
            let (cost, server) = (&plan.cost.hosts[SERVER], &mut job.server);
            (round.server_windows, round.server_slots) =
                (self.windows(cost), cost.active_slots * share);
            server.planned.extend(&round.server_windows);
            server.planned_transfers.extend(&round.server_windows);
            server.active_slots += round.server_slots;
            let bound = (newcomers.hosts.len() == fleet.hosts.len()).then_some(plan.lower_bound);
            set_baselines(&mut round, &newcomers, (plan.schedule.size, share), bound);
        }
        job.rounds.push(round);
        if end > self.night.end {
            job.note = Some(format!(
                "the job does not fit: it needs {} more than its window has. What is unfinished then \
                 keeps its blocks and goes on the next night; to finish in one, widen --at and --until",
                Seconds((end - self.night.end).as_secs_f64())
            ));
        }
    }

    /// A host's windows, each cut off where the payloads so far should have passed.
    fn windows(&self, cost: &HostCost) -> Vec<Window> {
        let at = |offset: Seconds| self.night.start + Span::from(offset);
        let window = |&(from, to): &(Seconds, Seconds)| Window {
            start: at(from),
            end: at(from + (to - from) * self.entered),
        };
        cost.windows.iter().map(window).collect()
    }
}

/// Enters the part of the map on which the job's hosts lie.
pub fn book_map(ledger: &mut TrackedLedger, map: &Map) {
    let peers: Vec<PeerId> = ledger.get().members.keys().copied().collect();
    let hosts: Vec<_> =
        peers.iter().copied().map(Party::Peer).chain([Party::Coordinator]).collect();
    let (switches, places) = map.part(&hosts);
    for (peer, place) in peers.iter().zip(&places) {
        if ledger.member(*peer).is_some_and(|member| member.host.switch != *place)
            && let Some(member) = ledger.member_mut(*peer)
        {
            member.host.switch = *place;
        }
    }
    let job = ledger.job_mut();
    (job.switches, job.server.switch) = (switches, places[peers.len()]);
}

/// Books a peer that joins a running round, for the one window that it should need.
pub fn book_latecomer(
    cx: &Context,
    ledger: &mut TrackedLedger,
    (id, item): (RoundId, &Item),
    (peer, host): (PeerId, &Host),
    transfer: Window,
) {
    let Some(blocks) = ledger.round_mut(id).map(|round| round.blocks) else { return };
    let timings = cx.copies.get(peer, &ledger.release().name).timings;
    let Some(record) = plan_member(ledger, id, peer, host) else { return };
    record.work = work::predict(timings, item.prepared, item.prepared.rebuild - transfer.length());
    let end = transfer.end + record.work.planned_publish + record.work.planned_install;
    (record.planned, record.planned_transfers) = (vec![Window { end, ..transfer }], vec![transfer]);
    record.active_slots = blocks as f64;
    if let Some(round) = ledger.round_mut(id) {
        // Under every scheme, the peer wakes and is awake at least for its own download.
        let floor = host.power() * (round.payload / host.download) + host.switch_energy();
        for total in [&mut round.lower_bound, &mut round.serial, &mut round.parallel] {
            *total += floor;
        }
        round.peers += 1;
    }
}

/// Corrects a round's totals after peers have left it before its start. `rest` is the server and the
/// peers that remain, and the job has this `share` of the round's `size`.
pub fn rebook_round(ledger: &mut TrackedLedger, id: RoundId, rest: &Fleet, part: (Bytes, f64)) {
    if let Some(round) = ledger.round_mut(id) {
        round.peers = rest.peers().len() as u64;
        set_baselines(round, rest, part, None);
    }
}

/// Gives the job its `share` of what sending `size` costs, and all of what waking costs.
fn set_baselines(
    round: &mut RoundRecord,
    fleet: &Fleet,
    (size, share): (Bytes, f64),
    lower_bound: Option<Joules>,
) {
    let planned = || Some(plan::plan(fleet, &PlanRequest::new(size)).ok()?.lower_bound);
    let wakes: Joules = fleet.hosts.iter().map(Host::switch_energy).sum();
    let own = |total: Joules| total * share + wakes * (1.0 - share);
    let baselines = plan::baselines(fleet, size);
    round.lower_bound = lower_bound.or_else(planned).map_or(Joules(0.0), own);
    (round.serial, round.parallel) = (own(baselines.serial), own(baselines.parallel));
}

/// Marks the member as planned. If this is its first round, returns its record for the prediction.
fn plan_member<'a>(
    ledger: &'a mut TrackedLedger,
    round: RoundId,
    peer: PeerId,
    host: &Host,
) -> Option<&'a mut HostRecord> {
    ledger.set_state(peer, MemberState::Planned, None);
    let record = &mut ledger.member_mut(peer).filter(|it| it.host.planned.is_empty())?.host;
    *record = HostRecord {
        round,
        account: std::mem::take(&mut record.account),
        switch: record.switch,
        ..HostRecord::new(host)
    };
    Some(record)
}
