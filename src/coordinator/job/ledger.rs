//! A job's ledger in memory, which keeps track of the rows that must be stored.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{
    Features, JobId, Moment, Party, PeerId, Release, SleepMode, Span, TransferRecord, Window,
};

use crate::{
    coordinator::{Changes, context::Context, host_model},
    model::{
        admin::JobSummary,
        job::{
            Fault, FaultKind, HostRecord, JobRecord, JobSpec, JobState, Ledger, Member,
            MemberState, RoundId, RoundRecord,
        },
        roster::PeerRecord,
    },
};

/// This limit keeps the record small when a whole fleet is at fault. The cost of further faults is
/// added to the last one.
const MAX_FAULTS: usize = 20_000;
/// The coordinator's uploads count as one window across a pause that is no longer than this.
const SAME_WINDOW_PAUSE: Span = Span::millis(50);

pub struct TrackedLedger {
    ledger: Ledger,
    /// The members that are waiting, those that a round has yet to deliver to, and the missing ones.
    waiting: BTreeSet<PeerId>,
    in_round: BTreeSet<PeerId>,
    missing: BTreeSet<PeerId>,
    /// Whether the database has been told that the job is closed.
    closed: bool,
    job_changed: bool,
    changed_members: BTreeSet<PeerId>,
}

impl TrackedLedger {
    /// A new job without members.
    pub fn new(cx: &Context, id: JobId, spec: JobSpec) -> Self {
        let server = HostRecord::new(&host_model::server(cx));
        let ledger =
            Ledger { job: JobRecord::new(id, spec, cx.now, server), members: BTreeMap::new() };
        Self { job_changed: true, ..Self::track(ledger) }
    }

    /// A stored job after a restart. Its round is lost, so the members in it wait for the next.
    pub fn restore(now: Moment, mut ledger: Ledger) -> Self {
        let Ledger { job, members } = &mut ledger;
        for member in members.values_mut().filter(|member| member.state.is_in_round()) {
            member.state = MemberState::Waiting;
        }
        // A round that had not begun will be planned again.
        for round in job.rounds.clone().iter().filter(|round| round.planned.start > now) {
            unbook(job, members, round);
        }
        if job.state == JobState::Running {
            job.faults.push(Fault::without_cost(now, FaultKind::Restart, Party::Coordinator));
        }
        Self::track(ledger)
    }

    pub fn get(&self) -> &Ledger {
        &self.ledger
    }

    pub fn into_inner(self) -> Ledger {
        self.ledger
    }

    pub fn job(&self) -> &JobRecord {
        &self.ledger.job
    }

    pub fn release(&self) -> &Release {
        &self.ledger.job.spec.release
    }

    pub fn waiting(&self) -> &BTreeSet<PeerId> {
        &self.waiting
    }

    pub fn in_round(&self) -> &BTreeSet<PeerId> {
        &self.in_round
    }

    pub fn member(&self, peer: PeerId) -> Option<&Member> {
        self.ledger.members.get(&peer)
    }

    pub fn state_of(&self, peer: PeerId) -> Option<MemberState> {
        self.member(peer).map(|member| member.state)
    }

    /// Whether any member may yet be served.
    pub fn is_open(&self) -> bool {
        self.job().state.is_open(!self.missing.is_empty())
    }

    /// Adds a member, which waits for a round.
    pub fn add_member(&mut self, cx: &Context, record: &PeerRecord) {
        let host = host_model::figures(cx, Party::Peer(record.id)).as_ref().map(HostRecord::new);
        let sleep = record.profile.as_ref().map_or(SleepMode::Idle, |profile| profile.sleep);
        let member = Member {
            missing_features: missing_features(record),
            ..Member::new(record.name.clone(), sleep, host.unwrap_or_default())
        };
        self.ledger.members.insert(record.id, member);
        self.set_state(record.id, MemberState::Waiting, None);
    }

    pub fn remove_member(&mut self, peer: PeerId) {
        self.set_state(peer, MemberState::Superseded, None);
        self.ledger.members.remove(&peer);
    }

    /// Removes a round that has not begun, and its predictions.
    pub fn unbook_round(&mut self, id: RoundId) {
        let Ledger { job, members } = &mut self.ledger;
        let Some(round) = job.rounds.iter().find(|round| round.id == id).cloned() else { return };
        self.changed_members.extend(unbook(job, members, &round));
        self.job_changed = true;
    }

    /// Removes what a round that has not begun has predicted for one member.
    pub fn unbook_member(&mut self, peer: PeerId, id: RoundId) {
        if let Some(member) = self.member_mut(peer).filter(|member| member.host.round == id) {
            member.host.forget_plan();
        }
    }

    /// The record of a round, which is marked to be stored.
    pub fn round_mut(&mut self, id: RoundId) -> Option<&mut RoundRecord> {
        self.job_mut().rounds.iter_mut().find(|round| round.id == id)
    }

    /// The job's own row, which is marked to be stored.
    pub fn job_mut(&mut self) -> &mut JobRecord {
        self.job_changed = true;
        &mut self.ledger.job
    }

    /// A member's row, which is marked to be stored. Only [`Self::set_state`] may change its state.
    pub fn member_mut(&mut self, peer: PeerId) -> Option<&mut Member> {
        let member = self.ledger.members.get_mut(&peer)?;
        self.changed_members.insert(peer);
        Some(member)
    }

    pub fn set_job_state(&mut self, state: JobState) {
        if self.job().state != state {
            self.job_mut().state = state;
        }
    }

    /// The job has its turn, or needs none. If its gate is open, its release is released.
    pub fn begin(&mut self, gate_is_open: bool) {
        if !self.job().begun || gate_is_open && !self.job().released {
            let job = self.job_mut();
            (job.begun, job.released) = (true, job.released || gate_is_open);
        }
    }

    pub fn set_state(&mut self, peer: PeerId, state: MemberState, error: Option<String>) {
        let Some(member) = self.member_mut(peer) else { return };
        (member.state, member.error, member.unconfirmed) = (state, error, false);
        let sets = [
            (state == MemberState::Waiting, &mut self.waiting),
            (state.is_in_round(), &mut self.in_round),
            (state == MemberState::Missing, &mut self.missing),
        ];
        for (belongs, set) in sets {
            if belongs {
                set.insert(peer);
            } else {
                set.remove(&peer);
            }
        }
    }

    /// Follows an upgrade or a downgrade of a member that the job has yet to serve.
    pub fn update_features(&mut self, cx: &Context, peer: PeerId) {
        let missing = cx.roster.get(peer).map(missing_features).unwrap_or_default();
        let is_outdated = |it: &Member| it.state.is_undecided() && it.missing_features != missing;
        if self.member(peer).is_some_and(is_outdated)
            && let Some(member) = self.member_mut(peer)
        {
            member.missing_features = missing;
        }
    }

    /// Shows how far a member of the round is. This is not stored: after a restart, peers are asked.
    pub fn show_progress(&mut self, peer: PeerId, progress: f64, awake: bool) {
        if let Some(member) = self.ledger.members.get_mut(&peer).filter(|it| it.state.is_in_round())
        {
            member.progress = progress;
            member.state = if awake { MemberState::Receiving } else { MemberState::Planned };
        }
    }

    pub fn add_fault(&mut self, fault: Fault) {
        let faults = &mut self.job_mut().faults;
        match faults.get_mut(MAX_FAULTS - 1) {
            Some(last) => last.cost += fault.cost,
            None => faults.push(fault),
        }
    }

    /// Blames `sender` for the last time that `peer` was found slow or stuck.
    pub fn move_blame(&mut self, peer: PeerId, sender: Party) {
        let is_the_one = |fault: &&mut Fault| {
            fault.blame == Party::Peer(peer)
                && matches!(fault.kind, FaultKind::Slow | FaultKind::Stuck)
        };
        if let Some(fault) = self.job_mut().faults.iter_mut().rev().find(is_the_one) {
            fault.blame = sender;
            if fault.kind == FaultKind::Stuck {
                fault.kind = FaultKind::Silent;
            }
        }
    }

    /// Adds one of the coordinator's own uploads to its account.
    pub fn add_upload(&mut self, upload: TransferRecord) {
        let account = &mut self.job_mut().server.account;
        let mut window = upload.window;
        while let Some(last) =
            account.windows.pop_if(|last| last.end + SAME_WINDOW_PAUSE >= window.start)
        {
            window = Window { start: last.start.min(window.start), end: window.end };
        }
        account.windows.push(window);
        account.transfers.push(upload);
    }

    pub fn has_changes(&self) -> bool {
        self.job_changed || !self.changed_members.is_empty() || !self.is_open() && !self.closed
    }

    pub fn take_changes(&mut self, changes: &mut Changes) {
        if self.has_changes() && !self.is_open() {
            self.closed = true;
            changes.closed.push(JobSummary::from(&self.ledger));
        }
        let Ledger { job, members } = &self.ledger;
        if std::mem::take(&mut self.job_changed) {
            changes.jobs.push(job.clone());
        }
        for peer in std::mem::take(&mut self.changed_members) {
            changes.members.push((job.id, peer, members.get(&peer).cloned()));
        }
    }

    /// Marks the waiting members to be stored, and the job's row if there are any.
    fn track(ledger: Ledger) -> Self {
        let in_state = |state| -> BTreeSet<PeerId> {
            ledger
                .members
                .iter()
                .filter(|(_, it)| it.state == state)
                .map(|(peer, _)| *peer)
                .collect()
        };
        let (waiting, missing) = (in_state(MemberState::Waiting), in_state(MemberState::Missing));
        Self {
            job_changed: !waiting.is_empty(),
            changed_members: waiting.clone(),
            closed: false,
            waiting,
            in_round: BTreeSet::new(),
            missing,
            ledger,
        }
    }
}

/// Returns the members whose predictions it has removed.
fn unbook(
    job: &mut JobRecord,
    members: &mut BTreeMap<PeerId, Member>,
    round: &RoundRecord,
) -> Vec<PeerId> {
    job.rounds.retain(|other| other != round);
    // The rounds of version 1 have no ids, and follow one another.
    let is_later = |window: &Window| window.start >= round.planned.start;
    job.server.planned.retain(|window| match round.id {
        RoundId(0) => !is_later(window),
        _ => !round.server_windows.contains(window),
    });
    job.server.planned_transfers.retain(|window| !round.server_windows.contains(window));
    job.server.active_slots = (job.server.active_slots - round.server_slots).max(0.0);
    if job.server.planned.is_empty() {
        job.server.forget_plan();
    }
    let is_booked =
        |host: &HostRecord| host.round == round.id && host.planned.first().is_some_and(is_later);
    let booked = members.iter_mut().filter(|(_, member)| is_booked(&member.host));
    let forget = |(peer, member): (&PeerId, &mut Member)| {
        member.host.forget_plan();
        *peer
    };
    booked.map(forget).collect()
}

/// A peer whose features are not known yet is not said to lack any.
fn missing_features(record: &PeerRecord) -> Features {
    record.features.as_ref().map(Features::missing).unwrap_or_default()
}
