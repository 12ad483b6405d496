//! One job, and its cycle of phases: a roll call, the payloads, and a wait for the rounds that the
//! scheduler books, until no member waits.
//!
//! [`Job`] only moves from phase to phase, `messages` hands it what peers say, and `membership` adds
//! and removes members. Each other concern is a type that owns its state:
//!
//! | type | owns |
//! |---|---|
//! | [`Members`] | the ledger, the cohorts, the retries and the alarms of the job's peers |
//! | [`PilotGate`] | who goes first, and whether the others may follow |
//! | [`RollCall`] | who has yet to answer, and for how long the others wait |

mod alarms;
mod cohorts;
mod idle;
mod ledger;
mod members;
mod membership;
mod messages;
mod pilot;
mod retries;
mod roll_call;

use std::collections::BTreeSet;

use fdist_proto::{JobId, Moment, Order, PeerId};

use self::{alarms::Alarms, idle::Step, pilot::PilotGate, roll_call::RollCall};
pub use self::{
    alarms::SHORTEST_STANDBY, idle::Queue, ledger::TrackedLedger, members::Members, pilot::appoint,
    retries::Role,
};
use super::{Action, Base, Changes, context::Context};
use crate::model::job::{JobSpec, JobState, Ledger, MemberState};

pub(super) struct Job {
    pub members: Members,
    pub gate: PilotGate,
    phase: Phase,
    /// When its latest roll call began.
    called_at: Moment,
}

enum Phase {
    /// `next_call` is set if the next roll call waits only for that time.
    Idle {
        next_call: Option<Moment>,
    },
    RollCall(RollCall),
    /// The runtime is making the payloads for these bases.
    Preparing {
        outstanding: BTreeSet<Base>,
    },
    /// The members that have answered wait for the scheduler.
    Ready,
    /// The next roll call waits until one of the job's rounds has moved its bytes.
    Booked,
    /// Other jobs fill the rest of the night, which ends then.
    CrowdedOut {
        until: Moment,
    },
}

const IDLE: Phase = Phase::Idle { next_call: None };

impl Job {
    pub fn new(cx: &Context, id: JobId, targets: &[PeerId], spec: JobSpec) -> Self {
        let mut members = Members::of_targets(cx, id, targets, spec);
        pilot::appoint(cx, &mut members.ledger, 0);
        Self::with(members)
    }

    /// Carries on with a stored job after a restart.
    pub fn restore(cx: &mut Context, ledger: Ledger) -> Self {
        let alarms = Alarms::restore(cx.now, &ledger);
        let job = Self::with(Members::new(TrackedLedger::restore(cx.now, ledger), alarms));
        // Instructions may have gone out just before the restart, when nothing of them was stored yet.
        for (peer, _) in job.ledger().members.iter().filter(|(_, it)| it.state.is_undecided()) {
            job.members.expect_publish(cx, *peer);
        }
        job
    }

    pub fn id(&self) -> JobId {
        self.ledger().job.id
    }

    pub fn ledger(&self) -> &Ledger {
        self.members.ledger.get()
    }

    pub fn has_ended(&self) -> bool {
        self.ledger().job.state.has_ended()
    }

    pub fn is_crowded_out(&self) -> bool {
        matches!(self.phase, Phase::CrowdedOut { .. })
    }

    pub fn is_running(&self) -> bool {
        self.ledger().job.state == JobState::Running
    }

    /// Whether it is on its way from a roll call to its rounds.
    pub fn is_planning(&self) -> bool {
        matches!(self.phase, Phase::RollCall(_) | Phase::Preparing { .. } | Phase::Ready)
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle { .. })
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.phase, Phase::Ready)
    }

    pub fn called_at(&self) -> Moment {
        self.called_at
    }

    /// Whether any member may yet be served.
    pub fn is_open(&self) -> bool {
        self.members.ledger.is_open()
    }

    pub fn deadline(&self) -> Option<Moment> {
        match &self.phase {
            Phase::Idle { next_call } => *next_call,
            Phase::RollCall(roll_call) => Some(roll_call.deadline()),
            Phase::CrowdedOut { until } => Some(*until),
            Phase::Preparing { .. } | Phase::Ready | Phase::Booked => None,
        }
    }

    pub fn has_changes(&self) -> bool {
        self.members.ledger.has_changes()
    }

    pub fn take_changes(&mut self, changes: &mut Changes) {
        self.members.ledger.take_changes(changes);
    }

    /// Ends a wait for rounds that is over. It comes before the [`Queue`] is made, which only an idle
    /// job needs.
    pub fn end_wait(&mut self, cx: &Context) {
        match self.phase {
            Phase::Booked if self.members.transfers_end(cx).is_none() => self.phase = IDLE,
            Phase::CrowdedOut { until } if until <= cx.now => self.phase = IDLE,
            _ => {}
        }
    }

    /// Does whatever is due, through as many phases as need no waiting.
    pub fn advance(&mut self, cx: &mut Context, queue: &Queue) {
        while !self.ledger().job.state.has_ended() {
            let before = std::mem::discriminant(&self.phase);
            match &self.phase {
                Phase::Idle { .. } => self.leave_idle(cx, queue),
                Phase::RollCall(roll_call) if roll_call.is_over(cx.now) => self.end_roll_call(cx),
                Phase::Preparing { outstanding } if outstanding.is_empty() => self.prepare(cx),
                _ => {}
            }
            if std::mem::discriminant(&self.phase) == before {
                break;
            }
        }
    }

    /// The scheduler has booked all the members that it could, or has booked some anew without the job
    /// having asked. `no_room_until` is the end of the night, if other jobs have left no time in it
    /// for some.
    pub fn booked(&mut self, cx: &mut Context, has_asked: bool, no_room_until: Option<Moment>) {
        self.members.alarms.pilots_end = self.gate.planned_end(self.ledger());
        if self.is_planning() && !has_asked {
            return;
        }
        self.members.cohorts.forget_holdings();
        let transfers_end = self.members.transfers_end(cx);
        self.phase = match (transfers_end, no_room_until) {
            (None, Some(until)) => Phase::CrowdedOut { until },
            _ => Phase::Booked,
        };
        if let Some(end) = transfers_end.or(no_room_until) {
            self.members.stand_by_all(cx, Some(end));
        }
    }

    /// One of the job's rounds has begun.
    pub fn begin(&mut self) {
        self.members.ledger.set_job_state(JobState::Running);
        self.members.ledger.begin(self.gate.is_open());
    }

    /// A round has moved its bytes or was given up, so there may be room for the waiting members.
    pub fn call_again(&mut self) {
        if matches!(self.phase, Phase::Booked | Phase::CrowdedOut { .. }) {
            self.phase = IDLE;
        }
    }

    /// Ends the job. If it is not `Partial`, that is for good.
    pub fn end(&mut self, cx: &mut Context, state: JobState, note: Option<String>) {
        let id = self.id();
        for peer in self.ledger().members.keys().copied().collect::<Vec<_>>() {
            if state.was_stopped() {
                self.call_off(cx, peer);
            }
            let was_booked = cx.bookings.release(peer, id);
            if self.members.ledger.in_round().contains(&peer) {
                self.members.ledger.set_state(peer, MemberState::Waiting, None);
            }
            if was_booked || self.members.ledger.waiting().contains(&peer) {
                self.members.order(cx, peer, Order::Dismiss);
            }
        }
        self.phase = IDLE;
        self.members.cohorts.forget_payloads();
        let job = self.members.ledger.job_mut();
        (job.state, job.ended, job.note) = (state, Some(cx.now), note);
        cx.outbox.push(Action::Ended(id));
    }

    fn with(members: Members) -> Self {
        let gate = PilotGate::new(members.ledger.get());
        Self { gate, members, phase: IDLE, called_at: Moment(0) }
    }

    /// Starts a roll call if one is due, and ends the job if none ever will be.
    fn leave_idle(&mut self, cx: &mut Context, queue: &Queue) {
        let step = idle::next_step(cx, &mut self.members, &mut self.gate, queue);
        let waits_until = if let Step::WaitUntil(moment) = step { Some(moment) } else { None };
        if self.ledger().job.waits_until != waits_until {
            self.members.ledger.job_mut().waits_until = waits_until;
        }
        match step {
            Step::End(state, note) => self.end(cx, state, note),
            Step::Queue(state) => self.wait(cx, state, None),
            Step::WaitUntil(moment) => self.wait(cx, JobState::Scheduled, Some(moment)),
            // A pilot may go offline without any event, so the gate is looked at again shortly.
            Step::AwaitPilots => {
                self.wait(cx, JobState::Scheduled, Some(cx.now + SHORTEST_STANDBY))
            }
            Step::AwaitRounds => self.wait(cx, self.ledger().job.state, None),
            Step::RollCall { due, state } => {
                match state {
                    JobState::Running => self.begin(),
                    _ => self.wait(cx, state, None),
                }
                self.start_roll_call(cx, due);
            }
        }
    }

    /// The job shows `state` while it waits, unless one of its rounds is under way.
    fn wait(&mut self, cx: &Context, state: JobState, next_call: Option<Moment>) {
        let rounds = cx.bookings.rounds_of(self.id()).unwrap_or_default();
        if rounds.has_begun {
            self.begin();
        } else if rounds.transfers_end.is_none() {
            self.members.ledger.set_job_state(state);
        }
        self.phase =
            if rounds.transfers_end.is_some() { Phase::Booked } else { Phase::Idle { next_call } };
    }

    fn start_roll_call(&mut self, cx: &mut Context, due: BTreeSet<PeerId>) {
        self.called_at = cx.now;
        self.members.ledger.job_mut().note = None;
        self.members.alarms.turn_came();
        self.members.cohorts.forget_holdings();
        // A peer that has gone to sleep for another job cannot answer, so nobody waits for it.
        let night = self.ledger().job.spec.night_from(cx.now);
        let (asleep, due): (BTreeSet<_>, BTreeSet<_>) = due.into_iter().partition(|peer| {
            !cx.roster.is_online(cx.now, *peer)
                && night.is_some_and(|night| cx.bookings.next_wake(cx.now, *peer, night).is_some())
        });
        self.members.unanswered(cx, asleep);
        for peer in &due {
            if !self.members.offer(cx, *peer) {
                cx.dial(*peer);
            }
        }
        self.phase = Phase::RollCall(RollCall::new(cx.now, due, cx.settings.patience));
    }

    fn end_roll_call(&mut self, cx: &mut Context) {
        if let Phase::RollCall(roll_call) = std::mem::replace(&mut self.phase, IDLE) {
            self.members.unanswered(cx, roll_call.into_unanswered());
            self.prepare(cx);
        }
    }

    /// Asks the runtime for the payloads that are needed and not made yet.
    fn prepare(&mut self, cx: &mut Context) {
        let Members { ledger, cohorts, .. } = &self.members;
        let missing = cohorts.missing_payloads(cx, ledger.release(), ledger.waiting());
        let outstanding: BTreeSet<_> = missing.iter().map(|request| request.base).collect();
        for request in missing {
            cx.outbox.push(Action::Prepare(ledger.job().id, Box::new(request)));
        }
        self.phase =
            if outstanding.is_empty() { Phase::Ready } else { Phase::Preparing { outstanding } };
    }
}
