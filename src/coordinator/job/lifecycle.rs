//! When a job starts its next round, what it waits for meanwhile, and how it ends.

use fdist_proto::{Moment, Order, PeerId, Span, Window};

use super::{Job, Phase, Queue, pilot::Gate};
use crate::{
    coordinator::{Action, Context},
    model::job::{JobState, MemberState},
};

/// A peer is not told to wake for a wait shorter than this: it might not be asleep by then.
const SHORTEST_STANDBY: Span = Span::seconds(5);

impl Job {
    /// Whether any peer may yet be served.
    pub fn is_open(&self) -> bool {
        let state = self.ledger.job.state;
        let missing =
            || self.ledger.members.values().any(|member| member.state == MemberState::Missing);
        !state.has_ended() || state == JobState::Partial && missing()
    }

    pub fn is_over(&self) -> bool {
        !self.is_open() && !self.uploads.has_streams()
    }

    /// Does whatever is due, through as many phases as need no waiting.
    pub fn advance(&mut self, cx: &mut Context, queue: &Queue) {
        while !self.ledger.job.state.has_ended() {
            let before = std::mem::discriminant(&self.phase);
            match &self.phase {
                Phase::Idle => self.consider_call(cx, queue),
                Phase::Calling { unanswered, deadline, .. } => {
                    if unanswered.is_empty() || cx.now >= *deadline {
                        self.end_call(cx);
                    }
                }
                Phase::Preparing { outstanding } => {
                    if outstanding.is_empty() {
                        self.plan_round(cx, queue);
                    }
                }
                Phase::Running(_) => self.run(cx, queue),
            }
            if std::mem::discriminant(&self.phase) == before {
                break;
            }
        }
    }

    pub fn cancel(&mut self, cx: &mut Context) {
        self.end(cx, JobState::Cancelled, None);
    }

    /// These peers have, or are promised, a newer release of this name.
    pub fn supersede(&mut self, cx: &mut Context, peers: &[PeerId]) {
        let mut any = false;
        for peer in peers
            .iter()
            .filter(|_| self.ledger.job.state != JobState::Cancelled)
            .collect::<Vec<_>>()
        {
            if self.state_of(*peer).is_some_and(|state| {
                state != MemberState::Delivered && state != MemberState::Failed
            }) {
                self.drop_member(cx, *peer, MemberState::Superseded, None);
                any = true;
            }
        }
        if any {
            self.reconsider_end(cx);
        }
    }

    pub fn revoke(&mut self, cx: &mut Context, peer: PeerId) {
        match self.state_of(peer) {
            None | Some(MemberState::Superseded | MemberState::Failed) => {}
            Some(MemberState::Delivered) => self.unseat(cx, peer),
            Some(_) => {
                self.drop_member(cx, peer, MemberState::Failed, Some("it was revoked".to_owned()))
            }
        }
        self.reconsider_end(cx);
    }

    /// The first night that is not over at `from`, from the moment at which it could be used.
    pub(super) fn night_from(&self, from: Moment) -> Option<Window> {
        let nights = &self.ledger.job.spec.nights;
        if nights.is_empty() {
            return Some(Window { start: from, end: Moment(u64::MAX) });
        }
        nights
            .iter()
            .find(|night| night.end > from)
            .map(|night| Window { start: night.start.max(from), end: night.end })
    }

    /// A job that had ended with peers missing runs again for them.
    pub(super) fn reopen(&mut self) {
        if self.ledger.job.state == JobState::Partial {
            let job = self.record();
            (job.state, job.ended) = (JobState::Queued, None);
        }
    }

    /// A job that had ended with peers missing may have none left.
    pub(super) fn reconsider_end(&mut self, cx: &mut Context) {
        if self.ledger.job.state == JobState::Partial && self.all_served() {
            self.record().state = JobState::Done;
            cx.act(Action::Ended(self.ledger.job.id));
        }
    }

    pub(super) fn end(&mut self, cx: &mut Context, state: JobState, note: Option<String>) {
        // Those who rest must hear that their alarms are void.
        for peer in self.round().into_iter().flat_map(|round| round.seated()) {
            if cx.roster.link(peer).is_none() {
                cx.roster.dial(peer);
            }
        }
        self.close_round(cx);
        if state != JobState::Partial {
            for peer in &self.waiting {
                self.order(cx, *peer, Order::Dismiss);
            }
        }
        (self.holds_queue, self.next_call) = (false, None);
        self.payloads.clear();
        let job = self.record();
        (job.state, job.ended, job.note) = (state, Some(cx.now), note);
        cx.act(Action::Ended(job.id));
    }

    pub(super) fn set_job_state(&mut self, state: JobState) {
        if self.ledger.job.state != state {
            self.record().state = state;
        }
    }

    fn all_served(&self) -> bool {
        let served = [MemberState::Delivered, MemberState::Superseded];
        self.ledger.members.values().all(|member| served.contains(&member.state))
    }

    fn consider_call(&mut self, cx: &mut Context, queue: &Queue) {
        self.next_call = None;
        if self.uploads.has_streams() {
            return;
        }
        if self.waiting.is_empty() {
            let state = if self.all_served() { JobState::Done } else { JobState::Partial };
            return self.end(cx, state, None);
        }
        let Some(night) = self.night_from(cx.now) else {
            let error = "the job's last night has passed; push the release again";
            for peer in self.waiting.clone() {
                self.drop_member(cx, peer, MemberState::Failed, Some(error.to_owned()));
            }
            return self.end(cx, JobState::Partial, None);
        };
        let tonight = night.start <= cx.now;
        if let Some(busy_until) = queue.busy_until.filter(|_| tonight) {
            self.holds_queue = false;
            self.set_job_state(JobState::Queued);
            return self.invite_all(cx, busy_until.max(cx.now + SHORTEST_STANDBY));
        }
        if let Gate::Failed(reason) = self.gate(cx) {
            return self.end(cx, JobState::Halted, Some(reason));
        }
        let not_before =
            |peer: &PeerId| self.prospects.get(peer).and_then(|prospect| prospect.not_before);
        let callable = self.eligible(cx);
        let due = callable.iter().map(|peer| not_before(peer).unwrap_or(cx.now)).min();
        self.holds_queue = tonight && due.is_some_and(|due| due <= cx.now);
        self.set_job_state(if self.holds_queue { JobState::Running } else { JobState::Scheduled });
        match due {
            Some(due) if due <= cx.now => self.begin_call(cx, callable),
            Some(due) => self.next_call = Some(due),
            // A pilot's install is still running, or its peer will drop off line.
            None => self.next_call = Some(cx.now + SHORTEST_STANDBY),
        }
    }

    /// Tells the waiting members when to be there, unless they have been told much the same.
    pub(super) fn invite_all(&mut self, cx: &mut Context, at: Moment) {
        if self.rendezvous.is_none_or(|told| told <= cx.now || at > told + SHORTEST_STANDBY * 6) {
            self.rendezvous = Some(at);
            for peer in self.waiting.clone() {
                self.stand_by(cx, peer);
            }
        }
    }

    /// When the members that wait should next be there.
    pub(super) fn next_rendezvous(&self, now: Moment) -> Option<Moment> {
        let after = self.booking().map(|booking| booking.end).or(self.rendezvous).unwrap_or(now);
        self.night_from(after.max(now + SHORTEST_STANDBY)).map(|night| night.start)
    }
}
