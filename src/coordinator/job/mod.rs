//! One job, and its cycle of phases: a roll call, the payloads, and a round, until no member waits.
//!
//! [`Job`] only moves from phase to phase, `messages` hands it what peers say, and `membership` adds
//! and removes members. Each other concern is a type that owns its state:
//!
//! | type | owns |
//! |---|---|
//! | [`Members`] | the ledger, the cohorts, the retries and the alarms of the job's peers |
//! | [`PilotGate`] | who goes first, and whether the others may follow |
//! | [`RollCall`] | who has yet to answer, and for how long the others wait |
//! | [`RoundDriver`] | the running round, and its recovery from congestion |

mod alarms;
mod beliefs;
mod booking;
mod cohorts;
mod driver;
mod idle;
mod ledger;
mod members;
mod membership;
mod messages;
mod pilot;
mod planning;
mod preview;
mod recovery;
mod retries;
mod roll_call;

use std::collections::BTreeSet;

use fdist_proto::{JobId, Moment, Order, PeerId, Window};

pub use self::preview::Preview;
use self::{
    alarms::{Alarms, SHORTEST_STANDBY},
    cohorts::Base,
    driver::RoundDriver,
    idle::Step,
    ledger::TrackedLedger,
    members::Members,
    pilot::PilotGate,
    roll_call::RollCall,
};
use super::{Action, Changes, context::Context, map::Map, round::Round};
use crate::{
    model::job::{JobSpec, JobState, Ledger},
    peer::Uploads,
};

pub(super) struct Job {
    members: Members,
    gate: PilotGate,
    phase: Phase,
    /// Whether this is the one job that may move bytes. A round that is booked for later is not.
    has_turn: bool,
    /// A round could not be repaired, so all later ones are planned as trees, which can be.
    needs_tree: bool,
    /// The coordinator's own sending. An upload can outlast its round for a moment.
    uploads: Uploads,
}

enum Phase {
    /// Between rounds. `next_call` is set if the next roll call waits only for that time.
    Idle {
        next_call: Option<Moment>,
    },
    RollCall(RollCall),
    /// The runtime is making the payloads for these bases.
    Preparing {
        outstanding: BTreeSet<Base>,
    },
    Running(Box<RoundDriver>),
}

/// What one job must know of the others to take its turn.
pub(super) struct Queue {
    /// If another job has the turn, this is when its round should end.
    pub busy_until: Option<Moment>,
    /// The rounds of the other jobs, in order.
    pub bookings: Vec<Window>,
}

const IDLE: Phase = Phase::Idle { next_call: None };

impl Job {
    pub fn new(cx: &Context, id: JobId, targets: &[PeerId], spec: JobSpec) -> Self {
        let mut ledger = TrackedLedger::new(cx, id, spec);
        for record in targets.iter().filter_map(|peer| cx.roster.get(*peer)) {
            ledger.add_member(cx, record);
        }
        pilot::appoint(cx, &mut ledger, 0);
        Self::with(ledger, Alarms::default())
    }

    /// Carries on with a stored job after a restart.
    pub fn restore(cx: &mut Context, ledger: Ledger) -> Self {
        let alarms = Alarms::restore(cx.now, &ledger);
        let job = Self::with(TrackedLedger::restore(cx.now, ledger), alarms);
        // Instructions may have gone out just before the restart, when nothing of them was stored yet.
        for (peer, _) in job.ledger().members.iter().filter(|(_, it)| it.state.is_undecided()) {
            job.members.expect_publish(cx, *peer);
        }
        job
    }

    pub fn ledger(&self) -> &Ledger {
        self.members.ledger.get()
    }

    pub fn has_turn(&self) -> bool {
        self.has_turn
    }

    pub fn is_planning(&self) -> bool {
        matches!(self.phase, Phase::RollCall(_) | Phase::Preparing { .. })
    }

    /// Whether any member may yet be served.
    pub fn is_open(&self) -> bool {
        self.members.ledger.is_open()
    }

    pub fn is_over(&self) -> bool {
        !self.is_open() && !self.uploads.has_streams()
    }

    /// The time that its current round takes up.
    pub fn booking(&self) -> Option<Window> {
        self.round().map(Round::booking)
    }

    pub fn deadline(&self) -> Option<Moment> {
        match &self.phase {
            Phase::Idle { next_call } => *next_call,
            Phase::RollCall(roll_call) => Some(roll_call.deadline()),
            Phase::Preparing { .. } => None,
            Phase::Running(driver) => Some(driver.deadline()),
        }
    }

    pub fn has_changes(&self) -> bool {
        self.members.ledger.has_changes()
    }

    pub fn take_changes(&mut self, changes: &mut Changes) {
        self.members.ledger.take_changes(changes);
    }

    /// The members that were delivered since the last call.
    pub fn take_delivered(&mut self) -> Vec<PeerId> {
        self.members.take_delivered()
    }

    /// Does whatever is due, through as many phases as need no waiting.
    pub fn advance(&mut self, cx: &mut Context, queue: &Queue) {
        while !self.ledger().job.state.has_ended() {
            let before = std::mem::discriminant(&self.phase);
            match &self.phase {
                Phase::Idle { .. } => self.leave_idle(cx, queue),
                Phase::RollCall(roll_call) if roll_call.is_over(cx.now) => self.end_roll_call(cx),
                Phase::Preparing { outstanding } if outstanding.is_empty() => {
                    self.start_round(cx, queue);
                }
                Phase::RollCall(_) | Phase::Preparing { .. } => {}
                Phase::Running(_) => self.run_round(cx, queue),
            }
            if std::mem::discriminant(&self.phase) == before {
                break;
            }
        }
    }

    fn with(ledger: TrackedLedger, alarms: Alarms) -> Self {
        Self {
            gate: PilotGate::new(ledger.get()),
            members: Members::new(ledger, alarms),
            phase: IDLE,
            has_turn: false,
            needs_tree: false,
            uploads: Uploads::default(),
        }
    }

    /// Starts a roll call if one is due, and ends the job if none ever will be.
    fn leave_idle(&mut self, cx: &mut Context, queue: &Queue) {
        self.phase = IDLE;
        if self.uploads.has_streams() {
            return;
        }
        let step = idle::next_step(cx, &mut self.members, &mut self.gate, queue);
        let waits_until = if let Step::WaitUntil(moment) = step { Some(moment) } else { None };
        if self.ledger().job.waits_until != waits_until {
            self.members.ledger.job_mut().waits_until = waits_until;
        }
        match step {
            Step::End(state, note) => self.end(cx, state, note),
            Step::Queue => self.wait(JobState::Queued, None),
            Step::WaitUntil(moment) => self.wait(JobState::Scheduled, Some(moment)),
            // A pilot may go offline without any event, so the gate is looked at again shortly.
            Step::AwaitPilots => self.wait(JobState::Scheduled, Some(cx.now + SHORTEST_STANDBY)),
            Step::RollCall { due, takes_turn: true } => {
                self.take_turn();
                self.start_roll_call(cx, due);
            }
            Step::RollCall { due, takes_turn: false } => {
                self.wait(JobState::Scheduled, None);
                self.start_roll_call(cx, due);
            }
        }
    }

    fn wait(&mut self, state: JobState, next_call: Option<Moment>) {
        self.has_turn = false;
        self.members.ledger.set_job_state(state);
        self.phase = Phase::Idle { next_call };
    }

    fn take_turn(&mut self) {
        self.has_turn = true;
        self.members.ledger.set_job_state(JobState::Running);
        self.members.ledger.begin(self.gate.is_open());
    }

    fn start_roll_call(&mut self, cx: &mut Context, due: BTreeSet<PeerId>) {
        self.members.alarms.turn_came();
        self.members.cohorts.forget_holdings();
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
            self.phase = Phase::Preparing { outstanding: self.request_payloads(cx) };
        }
    }

    /// Asks the runtime for the payloads that are needed and not made yet, and returns their bases.
    fn request_payloads(&self, cx: &mut Context) -> BTreeSet<Base> {
        let Members { ledger, cohorts, .. } = &self.members;
        let missing = cohorts.missing_payloads(cx, ledger.release(), ledger.waiting());
        let bases = missing.iter().map(|request| request.base).collect();
        for request in missing {
            cx.outbox.push(Action::Prepare(ledger.job().id, Box::new(request)));
        }
        bases
    }

    fn start_round(&mut self, cx: &mut Context, queue: &Queue) {
        // A peer that answered while the payloads were being made may need yet another one.
        let outstanding = self.request_payloads(cx);
        if !outstanding.is_empty() {
            self.phase = Phase::Preparing { outstanding };
            return;
        }
        self.phase = IDLE;
        if !planning::has_cohort(cx, &self.members) {
            return;
        }
        let map = Map::new(cx);
        let draft = match planning::draft(cx, &self.members, &map, self.needs_tree) {
            Ok(Some(draft)) => draft,
            Ok(None) => return,
            Err(error) => return self.end(cx, JobState::Failed, Some(error.to_string())),
        };
        let (spec, queue) = (&self.ledger().job.spec, (!self.has_turn).then_some(queue));
        if let Some(night) = planning::first_free_night(cx, spec, &draft, queue) {
            let driver = RoundDriver::start(cx, &mut self.members, draft, map, night);
            self.phase = Phase::Running(Box::new(driver));
        }
    }

    fn run_round(&mut self, cx: &mut Context, queue: &Queue) {
        let Phase::Running(driver) = &mut self.phase else { return };
        let round = &mut driver.round;
        if cx.now >= round.night_end() {
            // The next roll call books the next night for those that are unfinished.
            for peer in self.close_round(cx) {
                self.members.stand_by(cx, peer, None);
            }
            return;
        }
        match queue.busy_until {
            _ if cx.now < round.window().start => {}
            Some(busy_until) if !self.has_turn => {
                round.postpone((busy_until - round.window().start) + cx.settings.patience * 2);
            }
            _ if driver.recovery.is_pausing() => {}
            _ => {
                round.check(cx.now);
                self.take_turn();
            }
        }
        self.sync_round(cx);
        if self.round().is_some_and(Round::is_finished) {
            self.close_round(cx);
        }
    }

    fn round(&self) -> Option<&Round> {
        match &self.phase {
            Phase::Running(driver) => Some(&driver.round),
            _ => None,
        }
    }

    /// Changes the round, if one is running, and carries out what follows from the change.
    fn update_round(&mut self, cx: &mut Context, change: impl FnOnce(&mut Round, Moment)) {
        if let Phase::Running(driver) = &mut self.phase {
            change(&mut driver.round, cx.now);
            self.sync_round(cx);
        }
    }

    fn sync_round(&mut self, cx: &mut Context) {
        if let Phase::Running(driver) = &mut self.phase
            && driver.sync(cx, &mut self.members, &mut self.uploads).is_err()
        {
            // The peers go on as far as they can until the next round's instructions reach them.
            self.needs_tree = true;
            self.close_round(cx);
        }
    }

    /// Ends the current phase. If that is a round, returns the members that it leaves unfinished.
    fn close_round(&mut self, cx: &mut Context) -> Vec<PeerId> {
        cx.outbox.upload(self.uploads.clear());
        match std::mem::replace(&mut self.phase, IDLE) {
            Phase::Running(driver) => driver.close(cx, &mut self.members),
            _ => Vec::new(),
        }
    }

    /// Ends the job. If it is not `Partial`, that is for good.
    pub fn end(&mut self, cx: &mut Context, state: JobState, note: Option<String>) {
        if state.was_stopped() {
            for peer in self.ledger().members.keys() {
                self.call_off(cx, *peer);
            }
        }
        self.close_round(cx);
        for peer in self.members.ledger.waiting() {
            self.members.order(cx, *peer, Order::Dismiss);
        }
        self.has_turn = false;
        self.members.cohorts.forget_payloads();
        let job = self.members.ledger.job_mut();
        (job.state, job.ended, job.note) = (state, Some(cx.now), note);
        cx.outbox.push(Action::Ended(job.id));
    }
}
