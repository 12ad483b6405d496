//! Adds the reports of several jobs up to one.

use std::collections::BTreeMap;

use fdist_proto::{Hash, JobId, Moment, PeerId, Release, ReleaseKind, ReleaseName};

use crate::{
    model::{
        admin::Tariff,
        job::{HostRecord, JobRecord, JobSpec, JobState, Ledger},
        units::Bytes,
    },
    report::{
        PeerReport, Report, attention, energy::Energy, network::Tree, peer::Counts,
        usage::HostUsage, words,
    },
};

/// Adds the reports up, with one row for each machine. Their times must count from the same moment.
pub fn add_up(mut reports: Vec<Report>, tariff: &Tariff) -> Option<Report> {
    let (mut peers, mut concerns) = (BTreeMap::<PeerId, PeerReport>::new(), Vec::new());
    for report in &mut reports {
        let own = std::mem::take(&mut report.attention);
        concerns.extend(own.into_iter().map(|concern| (report.job, concern)));
        for peer in std::mem::take(&mut report.peers) {
            let sum = match peers.remove(&peer.id) {
                Some(earlier) => earlier.add(peer),
                None => peer,
            };
            peers.insert(sum.id, sum);
        }
    }
    let mut peers: Vec<_> = peers.into_values().collect();
    peers.sort_by_cached_key(|peer| words::natural_order(&peer.name));
    let energies: Vec<_> = reports.iter().map(|report| report.energy.baselines()).collect();
    let mut total = reports.into_iter().reduce(|mut sum, report| {
        sum.coordinator.add(report.coordinator);
        sum.verification.add(report.verification);
        sum.size_bytes = Bytes(sum.size_bytes.0.saturating_add(report.size_bytes.0));
        sum.matches_model &= report.matches_model;
        sum.state = if sum.state.has_ended() { report.state } else { sum.state };
        sum.faults.extend(report.faults);
        sum.congestion.extend(report.congestion);
        sum.surveys.extend(report.surveys);
        sum.rounds.extend(report.rounds);
        sum
    })?;
    let hosts = || peers.iter().map(|peer| &peer.usage).chain([&total.coordinator]);
    total.makespan_seconds = HostUsage::span(hosts().flat_map(|host| &host.windows));
    total.predicted_makespan_seconds = HostUsage::span(hosts().flat_map(|it| &it.planned_windows));
    total.coordinator_bytes_sent = total.coordinator.bytes_sent;
    let baselines = energies.into_iter().reduce(|a, b| a + b)?.with_one_wake_each(&peers);
    total.energy = Energy::new(baselines, tariff, &total.coordinator, &peers);
    // Each job has a map of its own.
    (total.switches, total.note) = (Tree::default(), None);
    list_events_once(&mut total);
    total.attention = attention::of_night(concerns);
    (total.counts, total.peers) = (Counts::new(&peers), peers);
    Some(total)
}

/// The total of a night without jobs.
pub fn nothing(tariff: &Tariff) -> Report {
    let (name, hash) = (ReleaseName::os_mirror(), Hash::of(&[]));
    let spec =
        JobSpec::new(Release { name, kind: ReleaseKind::Folder, hash, size: 0, signature: None });
    let job = JobRecord::new(JobId(0), spec, Moment(0), HostRecord::default());
    let job = JobRecord { state: JobState::Done, ..job };
    Report::new(&Ledger { job, members: BTreeMap::new() }, tariff)
}

/// What happens in a round is on record in each of its jobs, with that job's share of the cost.
fn list_events_once(Report { faults, congestion, surveys, .. }: &mut Report) {
    faults.sort_by(|a, b| (a.at.0, &a.blame).cmp(&(b.at.0, &b.blame)));
    faults.dedup_by(|next, kept| {
        let is_same = (next.at.0, &next.blame, next.kind) == (kept.at.0, &kept.blame, kept.kind);
        kept.cost_joules += next.cost_joules * f64::from(is_same);
        is_same
    });
    congestion.sort_by_key(|it| it.at.0);
    congestion.dedup_by(|next, kept| {
        let is_same = next.at.0 == kept.at.0;
        kept.cost_joules += next.cost_joules * f64::from(is_same);
        is_same
    });
    surveys.sort_by(|a, b| (a.started.0, &a.site).cmp(&(b.started.0, &b.site)));
    surveys.dedup_by(|a, b| (a.started.0, &a.site) == (b.started.0, &b.site));
}
