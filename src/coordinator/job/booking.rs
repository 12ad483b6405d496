//! Entering a plan's predictions in the ledger, where the report compares them with measurements.
//!
//! A member keeps the prediction of the first round that includes it. Later attempts then show as
//! the cost of a fault, and the predictions of a job's rounds add up.

use fdist_proto::{Moment, Party, PeerId, Span, Window};

use super::ledger::TrackedLedger;
use crate::{
    audit::HostCost,
    coordinator::{draft::Draft, map::Map},
    model::{
        fleet::{Fleet, Host, SERVER},
        job::{HostRecord, MemberState, RoundRecord},
        units::{Bytes, Joules, Seconds},
    },
    plan::{self, PlanRequest},
};

/// Books a round that starts with `night`, for those of the draft's peers that it `includes`.
pub fn book_round(
    ledger: &mut TrackedLedger,
    draft: &Draft,
    night: Window,
    includes: impl Fn(PeerId) -> bool,
) {
    let Draft { fleet, plan, prepared, .. } = draft;
    let (start, end) = (night.start, draft.end(night.start));
    let (mut peers, mut newcomers) =
        (0, Fleet { hosts: vec![fleet.hosts[SERVER]], network: fleet.network.clone() });
    for (peer, host, cost) in draft.members().filter(|(peer, ..)| includes(*peer)) {
        peers += 1;
        if let Some(record) = plan_member(ledger, peer, host) {
            add_windows(record, cost, start, draft.rebuild_left(cost));
            newcomers.hosts.push(*host);
        }
    }
    let size = Bytes(prepared.payload.size);
    let mut round = RoundRecord {
        scheme: plan.scheme,
        blocks: plan.schedule.blocks,
        slot: plan.schedule.slot,
        peers,
        payload: size,
        delta: prepared.payload.base().is_some(),
        planned: Window { start, end },
        lower_bound: Joules(0.0),
        serial: Joules(0.0),
        parallel: Joules(0.0),
    };
    let job = ledger.job_mut();
    if !newcomers.peers().is_empty() {
        add_windows(&mut job.server, &plan.cost.hosts[SERVER], start, Span::ZERO);
        round.lower_bound = if newcomers.hosts.len() == fleet.hosts.len() {
            plan.lower_bound
        } else {
            lower_bound(&newcomers, size)
        };
        let baselines = plan::baselines(&newcomers, size);
        (round.serial, round.parallel) = (baselines.serial, baselines.parallel);
    }
    job.rounds.push(round);
    job.note = (end > night.end).then(|| {
        format!(
            "the job does not fit: it needs {} more than its window has. What is unfinished then \
             keeps its blocks and goes on the next night; to finish in one, widen --at and --until",
            Seconds((end - night.end).as_secs_f64())
        )
    });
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
pub fn book_latecomer(ledger: &mut TrackedLedger, peer: PeerId, host: &Host, window: Window) {
    let Some(blocks) = ledger.job().rounds.last().map(|round| round.blocks) else { return };
    let Some(record) = plan_member(ledger, peer, host) else { return };
    (record.planned, record.active_slots) = (vec![window], blocks as f64);
    if let Some(round) = ledger.job_mut().rounds.last_mut() {
        // Under every scheme, the peer is awake at least for its own download.
        let floor = host.power() * (round.payload / host.download);
        for total in [&mut round.lower_bound, &mut round.serial, &mut round.parallel] {
            *total += floor;
        }
        round.peers += 1;
    }
}

/// Corrects the last round's totals after peers have left it before its start. `rest` is the server
/// and the peers that remain.
pub fn rebook_round(ledger: &mut TrackedLedger, rest: &Fleet) {
    if rest.peers().is_empty() {
        return ledger.unbook_last_round();
    }
    if let Some(round) = ledger.job_mut().rounds.last_mut() {
        round.peers = rest.peers().len() as u64;
        round.lower_bound = lower_bound(rest, round.payload);
        let baselines = plan::baselines(rest, round.payload);
        (round.serial, round.parallel) = (baselines.serial, baselines.parallel);
    }
}

fn lower_bound(fleet: &Fleet, size: Bytes) -> Joules {
    plan::plan(fleet, &PlanRequest::new(size)).map_or(Joules(0.0), |plan| plan.lower_bound)
}

/// Marks the member as planned. If this is its first round, returns its record for the prediction.
fn plan_member<'a>(
    ledger: &'a mut TrackedLedger,
    peer: PeerId,
    host: &Host,
) -> Option<&'a mut HostRecord> {
    ledger.set_state(peer, MemberState::Planned, None);
    let record = &mut ledger.member_mut(peer).filter(|it| it.host.planned.is_empty())?.host;
    *record = HostRecord {
        account: std::mem::take(&mut record.account),
        switch: record.switch,
        ..HostRecord::new(host)
    };
    Some(record)
}

fn add_windows(record: &mut HostRecord, cost: &HostCost, start: Moment, rebuild: Span) {
    let at = |offset: Seconds| start + Span::from_secs_f64(offset.0);
    let windows = cost.windows.iter().map(|(from, to)| Window { start: at(*from), end: at(*to) });
    record.planned.extend(windows);
    if let Some(last) = record.planned.last_mut() {
        last.end = last.end + rebuild;
    }
    record.active_slots += cost.active_slots;
}
