//! The members of a job: each change of a member's state, and the order that goes with it.

use std::collections::BTreeSet;

use fdist_proto::{
    Failure, FailureKind, Holding, InstallStatus, JobId, Moment, Order, Party, PeerId,
};

use super::{
    alarms::{self, Alarms, SHORTEST_STANDBY},
    cohorts::Cohorts,
    ledger::TrackedLedger,
    retries::{Retries, Retry, Role},
};
use crate::{
    coordinator::{
        Action, catalog::standing::Wanted, clamp, context::Context, round::Removal, wake,
    },
    model::{
        copy::{Arrival, CopyRecord},
        job::{Fault, FaultKind, JobRecord, JobSpec, JobState, Member, MemberState, Origin},
    },
};

const UNREACHED: &str = "it could not be reached; it catches up when it is back. If it is on, check \
    `systemctl status fdistd` and `fdist doctor` there";
const NOT_ASKED: &str = "it last said that it holds this release, and was not there to \
    confirm it; it is asked when it next connects";
const LEFT_WITH_EVERYTHING: &str = "it had received everything when it went out of reach; it says \
    whether it has published when it next connects";
const KEEPS_FAILING: &str =
    "its transfers keep failing; check its link, firewall and disk with `fdist doctor`";

pub struct Members {
    pub ledger: TrackedLedger,
    pub cohorts: Cohorts,
    pub retries: Retries,
    pub alarms: Alarms,
    /// The members that were offered the release, and have had no order and given no answer since.
    pub asked: BTreeSet<PeerId>,
    /// A round could not be repaired, so all later ones are planned as trees, which can be.
    pub needs_tree: bool,
    newly_delivered: Vec<PeerId>,
}

impl Members {
    pub fn new(ledger: TrackedLedger, alarms: Alarms) -> Self {
        let (cohorts, retries, asked, needs_tree, newly_delivered) = Default::default();
        Self { ledger, cohorts, retries, alarms, asked, needs_tree, newly_delivered }
    }

    /// The members of a new job, which all wait.
    pub fn of_targets(cx: &Context, id: JobId, targets: &[PeerId], spec: JobSpec) -> Self {
        let mut ledger = TrackedLedger::new(cx, id, spec);
        for record in targets.iter().filter_map(|peer| cx.roster.get(*peer)) {
            ledger.add_member(cx, record);
        }
        Self::new(ledger, Alarms::default())
    }

    /// When the first of the job's rounds that still have bytes to move should end.
    pub fn transfers_end(&self, cx: &Context) -> Option<Moment> {
        cx.bookings.rounds_of(self.ledger.job().id)?.transfers_end
    }

    /// The members that were delivered since the last call.
    pub fn take_delivered(&mut self) -> Vec<PeerId> {
        std::mem::take(&mut self.newly_delivered)
    }

    /// Sends the order if the peer is connected, and says whether it is.
    pub fn order(&mut self, cx: &mut Context, peer: PeerId, order: Order) -> bool {
        let is_offer = matches!(order, Order::Offer(_));
        let is_sent = cx.order(peer, self.ledger.job().id, order);
        if is_offer && is_sent {
            self.asked.insert(peer);
        } else {
            self.asked.remove(&peer);
        }
        is_sent
    }

    /// Asks the peer what it holds, if it is connected, and says whether it is.
    pub fn offer(&mut self, cx: &mut Context, peer: PeerId) -> bool {
        self.order(cx, peer, Order::Offer(Box::new(self.ledger.release().clone())))
    }

    /// Tells the peer to wait for a later round, and when to wake for it if it needs an alarm.
    /// `round_end` is the end of the job's current round, if it has one.
    pub fn stand_by(&mut self, cx: &mut Context, peer: PeerId, round_end: Option<Moment>) {
        let needs_alarm = self.ledger.waiting().contains(&peer)
            && cx.roster.get(peer).is_some_and(alarms::is_needed);
        let wake_at = needs_alarm.then(|| self.next_wake(cx, peer, round_end)).flatten();
        if self.order(cx, peer, Order::Standby { wake_at }) {
            self.alarms.set(peer, wake_at);
            self.cohorts.forget_holding(peer);
        }
    }

    pub fn stand_by_all(&mut self, cx: &mut Context, round_end: Option<Moment>) {
        for peer in self.ledger.waiting().clone() {
            self.stand_by(cx, peer, round_end);
        }
    }

    /// A round has gone on without the member.
    pub fn left_round(&mut self, cx: &mut Context, peer: PeerId, removal: Removal) {
        cx.waker.cancel(peer, self.ledger.job().id);
        if self.ledger.in_round().contains(&peer) {
            self.attempt_failed(cx, peer, removal, self.transfers_end(cx));
        } else {
            self.order(cx, peer, Order::Dismiss);
        }
    }

    /// Takes a waiting member's answer to the offer. It is delivered if it holds the release, and has
    /// no install left to run.
    pub fn answered(&mut self, cx: &mut Context, peer: PeerId, holding: Holding) {
        cx.copies.answered(&cx.names, peer, self.ledger.release(), holding.release);
        let copy = self.copy(cx, peer);
        if holding.release != Some(self.ledger.release().hash) || copy.install_failed() {
            return self.add_to_cohort(cx, peer, holding);
        }
        if copy.install == Some(InstallStatus::Running) && copy.published_by.is_some() {
            // An earlier job is installing this release, and its result decides.
            self.retries.wait_until(peer, cx.now + SHORTEST_STANDBY);
            return self.stand_by(cx, peer, None);
        }
        if let Some(member) = self.ledger.member_mut(peer) {
            (member.already_held, member.reinstall) = (member.host.planned.is_empty(), false);
        }
        self.deliver(cx, peer);
        self.order(cx, peer, Order::Dismiss);
    }

    /// Decides what becomes of the waiting members that have not answered the roll call. Those that a
    /// magic packet or another job will wake are planned for.
    pub fn unanswered(&mut self, cx: &mut Context, peers: BTreeSet<PeerId>) {
        let night = self.ledger.job().spec.night_from(cx.now);
        let night_start = night.map(|night| night.start).filter(|start| *start > cx.now);
        for peer in peers {
            self.asked.remove(&peer);
            let later = self.alarms.get(peer).filter(|at| *at > cx.now).max(night_start);
            let wakeable = cx.roster.get(peer).and_then(wake::target).is_some();
            let wakeable = wakeable
                || cx.roster.stream(peer).is_none()
                    && night.is_some_and(|it| cx.bookings.next_wake(cx.now, peer, it).is_some());
            if cx.roster.stream(peer).is_some() && !wakeable && later.is_none() {
                self.attempt_failed(cx, peer, Removal::Vanished, None);
                continue;
            }
            cx.disconnect(peer);
            // What a peer last said may choose its delta, but only a new answer makes it delivered.
            let is_complete = self.is_probably_complete(cx, peer);
            if wakeable && !is_complete {
                self.assume_last_holding(cx, peer);
            } else if let Some(later) = later {
                self.retries.wait_until(peer, later);
            } else if is_complete {
                self.set_unconfirmed(cx, peer, NOT_ASKED);
            } else {
                self.ledger.set_state(peer, MemberState::Missing, Some(UNREACHED.to_owned()));
            }
        }
    }

    /// Whether the member last said that it holds the release and has installed it, and cannot have
    /// published another since. Waking it would then most likely be for nothing.
    pub fn is_probably_complete(&self, cx: &Context, peer: PeerId) -> bool {
        let (copy, Some(number)) = (self.copy(cx, peer), self.ledger.job().spec.number) else {
            return false;
        };
        copy.is_complete(number) && copy.unheard_arrivals().all(|it| it.release == number)
    }

    /// Plans for the member as if it had answered with what it last said.
    pub fn assume_last_holding(&mut self, cx: &Context, peer: PeerId) {
        let release = self.copy(cx, peer).intact().map(|held| held.hash);
        self.add_to_cohort(cx, peer, Holding { release, partial: None });
    }

    /// The peer has said that it holds the job's release.
    pub fn deliver(&mut self, cx: &mut Context, peer: PeerId) {
        self.ledger.set_state(peer, MemberState::Delivered, None);
        if let Some(member) = self.ledger.member_mut(peer) {
            member.progress = 1.0;
        }
        self.newly_delivered.push(peer);
        self.edit_copy(cx, peer, |copy| copy.error = None);
        self.finish_if_all_served(cx);
    }

    /// Lets a missing member that is back wait for a round again, if the job has a night left.
    pub fn returned(&mut self, cx: &mut Context, peer: PeerId) {
        if self.ledger.state_of(peer) != Some(MemberState::Missing)
            || self.ledger.job().state.was_stopped()
        {
            return;
        }
        if self.ledger.job().spec.night_from(cx.now).is_none() {
            return self.out_of_nights(cx, peer);
        }
        self.ledger.set_state(peer, MemberState::Waiting, None);
        if self.ledger.job().state == JobState::Partial {
            let job = self.ledger.job_mut();
            (job.state, job.ended) = (JobState::Queued, None);
        }
    }

    /// Records a failure that the peer has reported, and returns its text for the administrator.
    pub fn record_failure(&mut self, cx: &Context, peer: PeerId, mut failure: Failure) -> String {
        if failure.kind == FailureKind::Disk {
            self.ledger.add_fault(Fault::without_cost(cx.now, FaultKind::Disk, Party::Peer(peer)));
        }
        clamp::text(&mut failure.detail);
        failure.detail
    }

    /// Ends the job for a member that is in no round.
    pub fn dismiss(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        state: MemberState,
        error: Option<String>,
    ) {
        if state == MemberState::Failed {
            let now = cx.now;
            self.edit_copy(cx, peer, |copy| {
                copy.error.clone_from(&error);
                copy.repairs.failed(now);
            });
        }
        self.ledger.set_state(peer, state, error);
        self.order(cx, peer, Order::Dismiss);
    }

    pub fn out_of_nights(&mut self, cx: &mut Context, peer: PeerId) {
        let error = "the job's last night has passed; push the release again";
        self.dismiss(cx, peer, MemberState::Failed, Some(error.to_owned()));
    }

    /// Counts a failed attempt against the member, so that no member is retried without end.
    fn attempt_failed(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        removal: Removal,
        round_end: Option<Moment>,
    ) {
        if removal == Removal::Postponed {
            self.ledger.set_state(peer, MemberState::Waiting, None);
            return self.stand_by(cx, peer, round_end);
        }
        if removal == Removal::Isolated {
            self.retries.restrict(peer, Role::Isolated);
        }
        match (self.retries.failed(cx.now, peer), removal) {
            (Retry::Never, _) => {
                let error = format!("{KEEPS_FAILING}, then push again");
                self.dismiss(cx, peer, MemberState::Failed, Some(error));
            }
            (_, Removal::Vanished) => self.vanished(cx, peer),
            (retry, _) => {
                let error = (retry == Retry::AfterPause).then(|| KEEPS_FAILING.to_owned());
                self.ledger.set_state(peer, MemberState::Waiting, error);
                self.stand_by(cx, peer, round_end);
            }
        }
    }

    /// A job that ended with members unserved is done once the last of them is served.
    pub fn finish_if_all_served(&mut self, cx: &mut Context) {
        if self.ledger.job().state == JobState::Partial && self.ledger.get().all_served() {
            self.ledger.set_job_state(JobState::Done);
            cx.outbox.push(Action::Ended(self.ledger.job().id));
        }
    }

    /// The peer is about to be told to fetch the job's release.
    pub fn expect_publish(&self, cx: &mut Context, peer: PeerId) {
        let JobRecord { id, spec, .. } = self.ledger.job();
        let Some(release) = spec.number else { return };
        // What an assignment delivers belongs to the push that released it, and is undone with that.
        let push = match (spec.origin, cx.wanted(&spec.release.name, peer)) {
            (Origin::Assignment, Wanted::Release { push, release: wanted }) => {
                (wanted == release).then_some(push)
            }
            (Origin::Assignment, _) => None,
            _ => Some(*id),
        };
        cx.copies.instructed(peer, &spec.release.name, *id, Arrival { push, release });
    }

    /// The job stops following the member. If its window has begun, it may publish all the same.
    pub fn lose_sight_of(&self, cx: &mut Context, peer: PeerId) {
        let (job, now) = (self.ledger.job().id, cx.now);
        let could_publish = |member: &Member| {
            member.state.is_undecided()
                && member.host.planned.first().is_some_and(|it| it.start <= now)
        };
        if self.ledger.member(peer).is_some_and(could_publish) {
            self.edit_copy(cx, peer, |copy| {
                copy.unheard.extend(copy.fetching.contains_key(&job).then_some(job));
            });
        }
    }

    /// When a waiting member should be awake for this job. If another job wakes it later in the same
    /// hours, that will do.
    fn next_wake(&self, cx: &Context, peer: PeerId, round_end: Option<Moment>) -> Option<Moment> {
        let ledger = self.ledger.get();
        let after = round_end.max(self.alarms.after_pilots(cx.now));
        let own = self.alarms.next(cx.now, &ledger.job.spec, after)?;
        let own = own.max(self.retries.not_before(peer).unwrap_or(own));
        let night = ledger.job.spec.night_from(cx.now)?;
        Some(cx.bookings.next_wake(cx.now, peer, night).map_or(own, |other| other.max(own)))
    }

    fn copy<'a>(&self, cx: &'a Context, peer: PeerId) -> &'a CopyRecord {
        cx.copies.get(peer, &self.ledger.release().name)
    }

    fn edit_copy(&self, cx: &mut Context, peer: PeerId, change: impl FnOnce(&mut CopyRecord)) {
        cx.copies.edit(peer, &self.ledger.release().name, change);
    }

    /// Puts the member into the cohort of what it holds. If that is the job's own release, it needs
    /// only another install, and its payload is the release's delta against itself.
    fn add_to_cohort(&mut self, cx: &Context, peer: PeerId, holding: Holding) {
        let held = self.copy(cx, peer).intact_release();
        let reinstall = held.is_some() && held == self.ledger.job().spec.number;
        let reinstall = reinstall && self.copy(cx, peer).install_failed();
        if self.ledger.member(peer).is_some_and(|member| member.reinstall != reinstall)
            && let Some(member) = self.ledger.member_mut(peer)
        {
            member.reinstall = reinstall;
        }
        let copy = self.copy(cx, peer);
        if let Some(alteration) = copy.alteration()
            && let Some(member) = self.ledger.member_mut(peer)
        {
            member.altered = Some(alteration.clone());
        }
        self.cohorts.set_holding(cx, peer, holding, copy);
    }

    /// Marks a member as missing although it probably holds the release.
    fn set_unconfirmed(&mut self, cx: &mut Context, peer: PeerId, reason: &str) {
        self.ledger.set_state(peer, MemberState::Missing, Some(reason.to_owned()));
        if let Some(member) = self.ledger.member_mut(peer) {
            member.unconfirmed = true;
        }
        self.edit_copy(cx, peer, |copy| copy.unconfirmed = true);
    }

    /// The member has vanished from a round, and may have finished without the coordinator.
    fn vanished(&mut self, cx: &mut Context, peer: PeerId) {
        let progress = self.ledger.member(peer).map_or(0.0, |member| member.progress);
        if progress >= 1.0 {
            self.set_unconfirmed(cx, peer, LEFT_WITH_EVERYTHING);
        } else {
            self.ledger.set_state(peer, MemberState::Missing, Some(UNREACHED.to_owned()));
        }
        if progress > 0.0 {
            self.lose_sight_of(cx, peer);
        }
        cx.disconnect(peer);
        cx.waker.wake(peer, self.ledger.job().id, cx.now);
    }
}
