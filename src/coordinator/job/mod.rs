//! One job: its ledger, and the cycle of roll call, payload, plan and round that fills it.

mod call;
mod hearing;
mod lifecycle;
mod members;
mod pilot;
mod planning;
mod running;

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Hash, Holding, JobId, Moment, PeerId, SleepMode, Window};

pub(super) use self::planning::Draft;
pub use self::{members::summary, planning::live_request};
use super::{
    Changes, Context, PreparedPayload,
    host_model::{self, Places},
    round::Round,
};
use crate::{
    model::job::{Fault, FaultKind, JobRecord, JobSpec, JobState, Ledger, Member, MemberState},
    peer::Uploads,
};

pub(super) struct Job {
    ledger: Ledger,
    phase: Phase,
    /// Whether it is this job's turn. A round that is only booked for later holds nobody up.
    holds_queue: bool,
    /// The members whose state is `Waiting`.
    waiting: BTreeSet<PeerId>,
    prospects: BTreeMap<PeerId, Prospect>,
    /// By the earlier release that a cohort holds.
    payloads: BTreeMap<Option<Hash>, PreparedPayload>,
    /// How the current round numbers sites and zones.
    places: Places,
    /// The coordinator's own sending.
    uploads: Uploads,
    /// Counts on from the time of day, so that none repeats after a restart.
    revision: u64,
    /// When the waiting members were last told to be there.
    rendezvous: Option<Moment>,
    /// When the next call is due, if only time stands in its way.
    next_call: Option<Moment>,
    /// A round broke, so later ones are trees, which can be mended.
    broke: bool,
    newly_delivered: Vec<PeerId>,
    changed: bool,
    changed_members: BTreeSet<PeerId>,
}

enum Phase {
    Idle,
    /// Ends when all have answered, or none has for a while.
    Calling {
        unanswered: BTreeSet<PeerId>,
        since: Moment,
        deadline: Moment,
    },
    Preparing {
        outstanding: BTreeSet<Option<Hash>>,
    },
    Running(Box<Round>),
}

/// What the job knows of a member beyond its ledger. A restart forgets it.
#[derive(Default)]
struct Prospect {
    /// What it holds, by the current roll call.
    answer: Option<Holding>,
    /// When it will wake by itself.
    alarm: Option<Moment>,
    /// It is not called again before this, unless it connects.
    not_before: Option<Moment>,
    setbacks: u32,
    needs_full: bool,
    no_relay: bool,
    isolated: bool,
}

/// What the other jobs leave for one.
pub(super) struct Queue {
    /// When the job whose turn it is should be done.
    pub busy_until: Option<Moment>,
    /// The others' rounds, in order.
    pub bookings: Vec<Window>,
}

impl Job {
    pub fn new(cx: &Context, id: JobId, targets: &[PeerId], spec: JobSpec) -> Self {
        let mut places = Places::default();
        let pilots = pilot::choose(cx, targets, &spec);
        let server = host_model::part(&places.server(&cx.settings, cx.roster.server));
        let members = targets.iter().filter_map(|peer| cx.roster.get(*peer)).map(|record| {
            let member = Member {
                name: record.name.clone(),
                state: MemberState::Waiting,
                error: None,
                pilot: pilots.contains(&record.id),
                sleep: record.profile.as_ref().map_or(SleepMode::Idle, |profile| profile.sleep),
                already_held: false,
                missing_features: record
                    .features
                    .as_ref()
                    .map(fdist_proto::Features::missing)
                    .unwrap_or_default(),
                progress: 0.0,
                host: places.peer(record).as_ref().map(host_model::part).unwrap_or_default(),
            };
            (record.id, member)
        });
        let job = JobRecord {
            id,
            spec,
            state: JobState::Queued,
            note: None,
            submitted: cx.now,
            ended: None,
            rounds: Vec::new(),
            faults: Vec::new(),
            server,
        };
        let job = Self::with(cx.now, Ledger { job, members: members.collect() });
        Self { changed: true, changed_members: job.waiting.clone(), ..job }
    }

    /// Carries on after a restart. The round is gone, so whoever had a seat in it waits for the next.
    pub fn restore(now: Moment, mut ledger: Ledger) -> Self {
        let mut prospects = BTreeMap::new();
        // A round that was only booked is planned anew, and leaves no trace.
        let booked = ledger
            .job
            .rounds
            .pop_if(|round| round.planned.start > now)
            .map(|round| round.planned.start);
        let unbegun = |window: &Window| booked.is_some_and(|start| window.start >= start);
        for (peer, member) in &mut ledger.members {
            if matches!(member.state, MemberState::Planned | MemberState::Receiving) {
                member.state = MemberState::Waiting;
                let alarm = member
                    .host
                    .planned
                    .iter()
                    .map(|window| window.start)
                    .find(|start| *start > now);
                prospects.insert(*peer, Prospect { alarm, ..Prospect::default() });
            }
        }
        for part in ledger
            .members
            .values_mut()
            .map(|member| &mut member.host)
            .chain([&mut ledger.job.server])
        {
            part.planned.retain(|window| !unbegun(window));
            if part.planned.is_empty() {
                part.active_slots = 0.0;
            }
        }
        if ledger.job.state == JobState::Running {
            let blame = fdist_proto::Party::Coordinator;
            ledger.job.faults.push(Fault {
                at: now,
                kind: FaultKind::Restart,
                blame,
                cost: Default::default(),
            });
        }
        let job = Self::with(now, ledger);
        Self {
            prospects,
            changed: !job.waiting.is_empty(),
            changed_members: job.waiting.clone(),
            ..job
        }
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn holds_queue(&self) -> bool {
        self.holds_queue
    }

    pub fn is_planning(&self) -> bool {
        matches!(self.phase, Phase::Calling { .. } | Phase::Preparing { .. })
    }

    /// The time that its round takes up.
    pub fn booking(&self) -> Option<Window> {
        self.round().map(|round| Window { end: round.window.end.min(round.until), ..round.window })
    }

    pub fn deadline(&self) -> Option<Moment> {
        match &self.phase {
            Phase::Idle => self.next_call,
            Phase::Calling { deadline, .. } => Some(*deadline),
            Phase::Preparing { .. } => None,
            Phase::Running(round) => Some(round.deadline()),
        }
    }

    pub fn has_changes(&self) -> bool {
        self.changed || !self.changed_members.is_empty()
    }

    pub fn take_changes(&mut self, changes: &mut Changes) {
        let Ledger { job, members } = &self.ledger;
        changes.jobs.extend(std::mem::take(&mut self.changed).then(|| job.clone()));
        let changed = std::mem::take(&mut self.changed_members).into_iter();
        changes
            .members
            .extend(changed.filter_map(|peer| Some((job.id, peer, members.get(&peer)?.clone()))));
    }

    pub fn take_delivered(&mut self) -> Vec<PeerId> {
        std::mem::take(&mut self.newly_delivered)
    }

    fn with(now: Moment, ledger: Ledger) -> Self {
        let waiting =
            ledger.members.iter().filter(|(_, member)| member.state == MemberState::Waiting);
        Self {
            waiting: waiting.map(|(peer, _)| *peer).collect(),
            ledger,
            phase: Phase::Idle,
            holds_queue: false,
            prospects: BTreeMap::new(),
            payloads: BTreeMap::new(),
            places: Places::default(),
            uploads: Uploads::default(),
            revision: now.0.max(1),
            rendezvous: None,
            next_call: None,
            broke: false,
            newly_delivered: Vec::new(),
            changed: false,
            changed_members: BTreeSet::new(),
        }
    }

    fn round(&self) -> Option<&Round> {
        match &self.phase {
            Phase::Running(round) => Some(round),
            _ => None,
        }
    }

    fn round_mut(&mut self) -> Option<&mut Round> {
        match &mut self.phase {
            Phase::Running(round) => Some(round),
            _ => None,
        }
    }

    fn prospect(&mut self, peer: PeerId) -> &mut Prospect {
        self.prospects.entry(peer).or_default()
    }

    /// The job's own record, to be changed and stored.
    fn record(&mut self) -> &mut JobRecord {
        self.changed = true;
        &mut self.ledger.job
    }
}
