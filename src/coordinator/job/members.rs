//! A member's way through a job, and the orders that go with each state.

use fdist_proto::{Order, PeerId, SleepMode, Span, ToPeer};

use super::{Job, Phase};
use crate::{
    coordinator::{Context, round::Exit, wake},
    model::{
        admin::JobSummary,
        job::{FaultKind, JobRecord, JobState, Member, MemberState},
        units::Bytes,
    },
};

/// After this many setbacks a peer no longer relays, so that its next one costs nobody else.
const RELAY_SETBACKS: u32 = 2;
/// After this many it is left alone for a time, and after the last it has failed.
const PAUSE_SETBACKS: u32 = 5;
const LAST_SETBACK: u32 = 10;
const PAUSE: Span = Span::seconds(60);

pub(super) const UNREACHED: &str = "it could not be reached; it catches up when it is back. If it is on, check \
    `systemctl status fdistd` and `fdist doctor` there";
const RESTLESS: &str =
    "its transfers keep failing; check its link, firewall and disk with `fdist doctor`";

/// Sums a job up, from how many of its members are in each state and how far they are together.
pub fn summary(
    job: &JobRecord,
    members: impl IntoIterator<Item = (MemberState, u64, f64)>,
) -> JobSummary {
    let mut summary = JobSummary {
        job: job.id,
        name: job.spec.release.name.clone(),
        size: Bytes(job.spec.release.size),
        state: job.state,
        note: job.note.clone(),
        submitted: job.submitted,
        starts: job.rounds.last().map(|round| round.planned.start),
        ended: job.ended,
        peers: 0,
        delivered: 0,
        receiving: 0,
        missing: 0,
        failed: 0,
        progress: 0.0,
    };
    for (state, count, progress) in members {
        summary.peers += count;
        summary.progress += progress;
        match state {
            MemberState::Delivered => summary.delivered += count,
            MemberState::Receiving => summary.receiving += count,
            MemberState::Missing => summary.missing += count,
            MemberState::Failed => summary.failed += count,
            MemberState::Waiting | MemberState::Planned | MemberState::Superseded => {}
        }
    }
    summary.progress /= summary.peers.max(1) as f64;
    summary
}

impl Job {
    /// Gives a peer that has just connected its orders, and says whether it has any part left.
    /// `shadowed` says that a newer release of this name is on its way to the peer.
    pub fn greet(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        restarted: bool,
        moved: bool,
        shadowed: bool,
    ) -> bool {
        if self.state_of(peer).is_none()
            || self.ledger.job.state.has_ended() && self.ledger.job.state != JobState::Partial
        {
            return false;
        }
        if let Some(round) = self.round_mut() {
            if restarted && round.is_awake(peer) {
                round.lose(cx.now, peer, FaultKind::Lost, Exit::Deferred);
            } else if moved {
                round.moved(peer);
            }
            self.follow_round(cx);
        }
        if self.state_of(peer) == Some(MemberState::Missing) && !shadowed {
            self.revive(cx, peer);
        }
        if self.prospect(peer).setbacks < PAUSE_SETBACKS {
            self.prospect(peer).not_before = None;
        }
        self.brief(cx, peer)
    }

    /// Sends the peer the order that its state calls for, and says whether there is one.
    pub(super) fn brief(&mut self, cx: &mut Context, peer: PeerId) -> bool {
        let release = &self.ledger.job.spec.release;
        if let Some(instructions) =
            self.round().and_then(|round| round.instructions(peer, release, &cx.roster))
        {
            self.order(cx, peer, Order::Instruct(Box::new(instructions)));
            return true;
        }
        match self.state_of(peer) {
            Some(MemberState::Waiting)
                if !matches!(self.phase, Phase::Idle) && self.is_eligible(cx, peer) =>
            {
                self.offer(cx, peer);
            }
            Some(MemberState::Waiting | MemberState::Missing) => self.stand_by(cx, peer),
            _ => return false,
        }
        true
    }

    /// Sends the order if the peer is connected, and says whether it is.
    pub(super) fn order(&self, cx: &mut Context, peer: PeerId, order: Order) -> bool {
        cx.roster.send(peer, ToPeer::Order { job: self.ledger.job.id, sent_at: cx.now, order })
    }

    /// Only a peer that may fall asleep, and cannot be woken, needs to set an alarm.
    pub(super) fn stand_by(&mut self, cx: &mut Context, peer: PeerId) {
        let needs_alarm = cx.roster.get(peer).is_some_and(|record| {
            let sleeps = record
                .profile
                .as_ref()
                .is_some_and(|profile| profile.sleep != SleepMode::Idle && !profile.spare_battery);
            sleeps && wake::target(record).is_none()
        });
        let not_before = self.prospect(peer).not_before;
        let wake_at =
            self.next_rendezvous(cx.now).filter(|_| needs_alarm && self.waiting.contains(&peer));
        let wake_at = wake_at.map(|at| at.max(not_before.unwrap_or(at)));
        if self.order(cx, peer, Order::Standby { wake_at }) {
            let prospect = self.prospect(peer);
            (prospect.alarm, prospect.answer) = (wake_at, None);
        }
    }

    pub(super) fn state_of(&self, peer: PeerId) -> Option<MemberState> {
        self.ledger.members.get(&peer).map(|member| member.state)
    }

    /// A member's row, to be changed and stored.
    pub(super) fn member(&mut self, peer: PeerId) -> Option<&mut Member> {
        let member = self.ledger.members.get_mut(&peer)?;
        self.changed_members.insert(peer);
        Some(member)
    }

    pub(super) fn set_state(&mut self, peer: PeerId, state: MemberState, error: Option<String>) {
        let Some(member) = self.member(peer) else { return };
        (member.state, member.error) = (state, error);
        if state == MemberState::Waiting {
            self.waiting.insert(peer);
        } else {
            self.waiting.remove(&peer);
            if let Phase::Calling { unanswered, .. } = &mut self.phase {
                unanswered.remove(&peer);
            }
        }
    }

    pub(super) fn deliver(&mut self, cx: &mut Context, peer: PeerId) {
        self.set_state(peer, MemberState::Delivered, None);
        self.member(peer).into_iter().for_each(|member| member.progress = 1.0);
        self.newly_delivered.push(peer);
        self.round_mut().into_iter().for_each(|round| round.delivered(peer));
        let release = &self.ledger.job.spec.release;
        cx.roster.edit(peer, |record| {
            record.releases.insert(release.name.clone(), release.hash);
        });
        self.reconsider_end(cx);
    }

    /// A missing member is back.
    pub(super) fn revive(&mut self, cx: &mut Context, peer: PeerId) {
        if self.night_from(cx.now).is_some() {
            self.set_state(peer, MemberState::Waiting, None);
            self.reopen();
        }
    }

    /// The job is over for this member.
    pub(super) fn drop_member(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        state: MemberState,
        error: Option<String>,
    ) {
        self.set_state(peer, state, error);
        self.unseat(cx, peer);
        self.order(cx, peer, Order::Dismiss);
    }

    /// The round has gone on without this member.
    pub(super) fn unseated(&mut self, cx: &mut Context, peer: PeerId, exit: Exit) {
        if !matches!(self.state_of(peer), Some(MemberState::Planned | MemberState::Receiving)) {
            self.order(cx, peer, Order::Dismiss);
            return;
        }
        self.set_back(cx, peer, exit);
    }

    /// Counts a failed attempt against the member, so that none is retried without end.
    pub(super) fn set_back(&mut self, cx: &mut Context, peer: PeerId, exit: Exit) {
        let prospect = self.prospect(peer);
        prospect.setbacks += 1;
        prospect.isolated |= exit == Exit::Isolated;
        prospect.no_relay |= prospect.setbacks >= RELAY_SETBACKS;
        let setbacks = prospect.setbacks;
        prospect.not_before = (setbacks >= PAUSE_SETBACKS)
            .then(|| cx.now + PAUSE * u64::from(setbacks + 1 - PAUSE_SETBACKS));
        if setbacks >= LAST_SETBACK {
            self.drop_member(
                cx,
                peer,
                MemberState::Failed,
                Some(format!("{RESTLESS}, then push again")),
            );
        } else if exit == Exit::Vanished {
            self.set_state(peer, MemberState::Missing, Some(UNREACHED.to_owned()));
            cx.roster.give_up_on(cx.now, peer);
            cx.waker.summon(peer, cx.now);
        } else {
            self.set_state(
                peer,
                MemberState::Waiting,
                (setbacks >= PAUSE_SETBACKS).then(|| RESTLESS.to_owned()),
            );
            self.stand_by(cx, peer);
        }
    }
}
