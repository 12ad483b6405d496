//! The members of a job: each change of a member's state, and the order that goes with it.

use std::collections::BTreeSet;

use fdist_proto::{Failure, FailureKind, Holding, Moment, Order, Party, PeerId, Release, Span};

use super::{
    alarms::{self, Alarms},
    cohorts::Cohorts,
    ledger::TrackedLedger,
    retries::{Retries, Retry, Role},
};
use crate::{
    coordinator::{Action, clamp, context::Context, round::Removal, wake},
    model::job::{Fault, FaultKind, JobState, MemberState},
};

/// How long a peer that is woken only to be asked has to answer, beyond its usual time to wake.
const ANSWER_WAIT: Span = Span::seconds(10);

const UNREACHED: &str = "it could not be reached; it catches up when it is back. If it is on, check \
    `systemctl status fdistd` and `fdist doctor` there";
const KEEPS_FAILING: &str =
    "its transfers keep failing; check its link, firewall and disk with `fdist doctor`";

pub struct Members {
    pub ledger: TrackedLedger,
    pub cohorts: Cohorts,
    pub retries: Retries,
    pub alarms: Alarms,
    newly_delivered: Vec<PeerId>,
}

impl Members {
    pub fn new(ledger: TrackedLedger, alarms: Alarms) -> Self {
        let (cohorts, retries, newly_delivered) = Default::default();
        Self { ledger, cohorts, retries, alarms, newly_delivered }
    }

    /// The members that were delivered since the last call.
    pub fn take_delivered(&mut self) -> Vec<PeerId> {
        std::mem::take(&mut self.newly_delivered)
    }

    /// Sends the order if the peer is connected, and says whether it is.
    pub fn order(&self, cx: &mut Context, peer: PeerId, order: Order) -> bool {
        cx.order(peer, self.ledger.job().id, order)
    }

    /// Asks the peer what it holds, if it is connected, and says whether it is.
    pub fn offer(&self, cx: &mut Context, peer: PeerId) -> bool {
        self.order(cx, peer, Order::Offer(Box::new(self.ledger.release().clone())))
    }

    /// Tells the peer to wait for a later round, and when to wake for it if it needs an alarm.
    /// `round_end` is the end of the job's current round, if it has one.
    pub fn stand_by(&mut self, cx: &mut Context, peer: PeerId, round_end: Option<Moment>) {
        let needs_alarm = self.ledger.waiting().contains(&peer)
            && cx.roster.get(peer).is_some_and(alarms::is_needed);
        let wake_at = (self.alarms.next(cx.now, &self.ledger.job().spec, round_end))
            .filter(|_| needs_alarm)
            .map(|at| at.max(self.retries.not_before(peer).unwrap_or(at)));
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

    /// Takes a waiting member's answer to the offer. If it holds the release, it is delivered.
    pub fn answered(&mut self, cx: &mut Context, peer: PeerId, holding: Holding) {
        let release = self.ledger.release();
        cx.roster.set_release(peer, &release.name, holding.release);
        if holding.release != Some(release.hash) {
            return self.cohorts.set_holding(peer, holding);
        }
        if let Some(member) = self.ledger.member_mut(peer) {
            member.already_held = member.host.planned.is_empty();
        }
        self.deliver(cx, peer);
        self.order(cx, peer, Order::Dismiss);
    }

    /// Decides what becomes of the waiting members that have not answered the roll call.
    pub fn unanswered(&mut self, cx: &mut Context, peers: BTreeSet<PeerId>) {
        let Release { name, hash, .. } = self.ledger.release().clone();
        let night = self.ledger.job().spec.night_from(cx.now);
        let night_start = night.map(|night| night.start).filter(|start| *start > cx.now);
        let mut to_wake = Vec::new();
        for peer in peers {
            let later = self.alarms.get(peer).filter(|at| *at > cx.now).max(night_start);
            let wakeable = cx.roster.get(peer).and_then(wake::target).is_some();
            if cx.roster.stream(peer).is_some() && !wakeable && later.is_none() {
                self.attempt_failed(cx, peer, Removal::Vanished, None);
                continue;
            }
            cx.disconnect(peer);
            // What a peer last said may choose its delta, but only a new answer makes it delivered.
            let release = cx.roster.release(peer, &name);
            if wakeable && release != Some(hash) {
                self.cohorts.set_holding(peer, Holding { release, partial: None });
            } else if let Some(later) = later {
                self.retries.wait_until(peer, later);
            } else if wakeable && self.retries.may_wake(peer) {
                to_wake.push(peer);
            } else {
                self.ledger.set_state(peer, MemberState::Missing, Some(UNREACHED.to_owned()));
            }
        }
        self.wake_to_ask(cx, &to_wake);
    }

    /// The peer has said that it holds the job's release.
    pub fn deliver(&mut self, cx: &mut Context, peer: PeerId) {
        self.ledger.set_state(peer, MemberState::Delivered, None);
        if let Some(member) = self.ledger.member_mut(peer) {
            member.progress = 1.0;
        }
        self.newly_delivered.push(peer);
        let release = self.ledger.release();
        cx.roster.set_release(peer, &release.name, Some(release.hash));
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
        self.ledger.set_state(peer, state, error);
        self.order(cx, peer, Order::Dismiss);
    }

    pub fn out_of_nights(&mut self, cx: &mut Context, peer: PeerId) {
        let error = "the job's last night has passed; push the release again";
        self.dismiss(cx, peer, MemberState::Failed, Some(error.to_owned()));
    }

    /// Counts a failed attempt against the member, so that no member is retried without end.
    pub fn attempt_failed(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        removal: Removal,
        round_end: Option<Moment>,
    ) {
        if removal == Removal::Isolated {
            self.retries.restrict(peer, Role::Isolated);
        }
        match (self.retries.failed(cx.now, peer), removal) {
            (Retry::Never, _) => {
                let error = format!("{KEEPS_FAILING}, then push again");
                self.dismiss(cx, peer, MemberState::Failed, Some(error));
            }
            (_, Removal::Vanished) => {
                self.ledger.set_state(peer, MemberState::Missing, Some(UNREACHED.to_owned()));
                cx.disconnect(peer);
                cx.waker.wake(peer, self.ledger.job().id, cx.now);
            }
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

    /// Wakes peers that should hold the release already, so that they can confirm it. No more than
    /// `max_awake` are woken at once; the others are left to the next roll call.
    fn wake_to_ask(&mut self, cx: &mut Context, peers: &[PeerId]) {
        let records = peers.iter().filter_map(|peer| self.ledger.member(*peer));
        let wake_time = records.map(|member| member.host.switch_time).max().unwrap_or_default();
        for (place, peer) in (0..).zip(peers) {
            if place < cx.settings.max_awake {
                cx.waker.wake(*peer, self.ledger.job().id, cx.now);
                self.retries.woken(*peer);
            }
            self.retries.wait_until(*peer, cx.now + wake_time + ANSWER_WAIT);
        }
    }
}
