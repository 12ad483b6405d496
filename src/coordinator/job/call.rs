//! The roll call before a round: who is there, what they hold, and which payloads that needs.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Failure, Hash, Holding, Order, PeerId, Span};

use super::{Job, Phase};
use crate::{
    coordinator::{
        Action, Context, PreparedPayload,
        host_model::{self, Places},
        round::Exit,
        wake,
    },
    model::{
        job::{Fault, FaultKind, JobState, MemberState},
        units::Rate,
    },
};

/// However many peers are still checking their disks, the others wait no longer than this.
const LONGEST_CALL: Span = Span::seconds(30);

impl Job {
    pub fn hear_holding(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        holding: Result<Holding, Failure>,
    ) {
        if self.state_of(peer) == Some(MemberState::Missing) {
            self.revive(cx, peer);
        }
        if !self.waiting.contains(&peer) || self.ledger.job.state.has_ended() {
            return;
        }
        let holding = match holding {
            Ok(holding) => holding,
            Err(failure) => return self.fail(cx, peer, failure),
        };
        let release = &self.ledger.job.spec.release;
        if cx.roster.get(peer).and_then(|record| record.releases.get(&release.name).copied())
            != holding.release
        {
            cx.roster.edit(peer, |record| match holding.release {
                Some(hash) => drop(record.releases.insert(release.name.clone(), hash)),
                None => drop(record.releases.remove(&release.name)),
            });
        }
        self.prolong_call(cx, peer);
        self.take_answer(cx, peer, holding);
        match &mut self.phase {
            Phase::Calling { unanswered, .. } => drop(unanswered.remove(&peer)),
            Phase::Running(_) if self.waiting.contains(&peer) => {
                self.seat_latecomer(cx, peer, holding)
            }
            _ => {}
        }
    }

    pub fn prepared(
        &mut self,
        cx: &mut Context,
        base: Option<Hash>,
        prepared: Result<PreparedPayload, String>,
    ) {
        let Phase::Preparing { outstanding } = &mut self.phase else { return };
        outstanding.remove(&base);
        match prepared {
            Ok(prepared) => drop(self.payloads.insert(base, prepared)),
            Err(reason) => self.end(cx, JobState::Failed, Some(reason)),
        }
    }

    /// Takes every waiting member to hold what it last said it does.
    pub fn assume_answers(&mut self, cx: &Context) {
        for peer in self.waiting.clone() {
            let holding = self.remembered(cx, peer);
            if holding.release == Some(self.ledger.job.spec.release.hash) {
                self.set_state(peer, MemberState::Delivered, None);
                self.member(peer).into_iter().for_each(|member| member.already_held = true);
            }
            self.prospect(peer).answer = Some(holding);
        }
    }

    /// The earlier releases that the answering members hold, and the median rate of each cohort.
    pub fn cohorts(&self, cx: &Context) -> BTreeMap<Option<Hash>, Rate> {
        let mut places = Places::default();
        let server = places.server(&cx.settings, cx.roster.server).upload.0;
        let mut rates = BTreeMap::<_, Vec<f64>>::new();
        for peer in &self.waiting {
            if let (Some(base), Some(host)) =
                (self.base_of(*peer), cx.roster.get(*peer).and_then(|record| places.peer(record)))
            {
                rates.entry(base).or_default().push(host.download.0.min(server));
            }
        }
        let median = |(base, mut rates): (_, Vec<f64>)| {
            rates.sort_by(f64::total_cmp);
            (base, Rate(rates[rates.len() / 2]))
        };
        rates.into_iter().map(median).collect()
    }

    /// The release that a member's payload may draw on; `None` if it has not answered.
    pub(super) fn base_of(&self, peer: PeerId) -> Option<Option<Hash>> {
        let prospect = self.prospects.get(&peer)?;
        Some(prospect.answer?.release.filter(|_| !prospect.needs_full))
    }

    pub(super) fn begin_call(&mut self, cx: &mut Context, mut peers: BTreeSet<PeerId>) {
        self.rendezvous = None;
        self.prospects.values_mut().for_each(|prospect| prospect.answer = None);
        peers.retain(|peer| {
            self.prospects
                .get(peer)
                .and_then(|prospect| prospect.not_before)
                .is_none_or(|at| at <= cx.now)
        });
        for peer in &peers {
            if !self.offer(cx, *peer) {
                cx.roster.dial(*peer);
            }
        }
        self.phase = Phase::Calling {
            unanswered: peers,
            since: cx.now,
            deadline: cx.now + cx.settings.patience,
        };
    }

    /// Sends the offer if the peer is connected, and says whether it is.
    pub(super) fn offer(&self, cx: &mut Context, peer: PeerId) -> bool {
        self.order(cx, peer, Order::Offer(Box::new(self.ledger.job.spec.release.clone())))
    }

    /// A sign of life from one who has yet to answer keeps the call open.
    pub(super) fn prolong_call(&mut self, cx: &Context, peer: PeerId) {
        if let Phase::Calling { unanswered, since, deadline } = &mut self.phase
            && unanswered.contains(&peer)
        {
            *deadline = (cx.now + cx.settings.patience).min(*since + LONGEST_CALL).max(*deadline);
        }
    }

    pub(super) fn end_call(&mut self, cx: &mut Context) {
        let Phase::Calling { unanswered, .. } = std::mem::replace(&mut self.phase, Phase::Idle)
        else {
            return;
        };
        let opens = self.night_from(cx.now).map(|night| night.start);
        for peer in unanswered {
            let alarm = self.prospect(peer).alarm;
            let wakeable = cx.roster.get(peer).and_then(wake::target).is_some();
            let later = alarm.max(opens).filter(|at| *at > cx.now);
            if cx.roster.link(peer).is_some() && !wakeable && later.is_none() {
                self.set_back(cx, peer, Exit::Vanished);
                continue;
            }
            cx.roster.give_up_on(cx.now, peer);
            if wakeable {
                self.take_answer(cx, peer, self.remembered(cx, peer));
            } else if later.is_some() {
                self.prospect(peer).not_before = later;
            } else {
                self.set_state(
                    peer,
                    MemberState::Missing,
                    Some(super::members::UNREACHED.to_owned()),
                );
            }
        }
        self.request_payloads(cx);
    }

    pub(super) fn request_payloads(&mut self, cx: &mut Context) {
        let mut outstanding = BTreeSet::new();
        for (base, rate) in
            self.cohorts(cx).into_iter().filter(|(base, _)| !self.payloads.contains_key(base))
        {
            let job = &self.ledger.job;
            cx.act(Action::Prepare { job: job.id, release: job.spec.release.clone(), base, rate });
            outstanding.insert(base);
        }
        self.phase = Phase::Preparing { outstanding };
    }

    pub(super) fn fail(&mut self, cx: &mut Context, peer: PeerId, mut failure: Failure) {
        if failure.kind == fdist_proto::FailureKind::Disk {
            let blame = fdist_proto::Party::Peer(peer);
            self.add_fault(Fault {
                at: cx.now,
                kind: FaultKind::Disk,
                blame,
                cost: Default::default(),
            });
        }
        host_model::clamp_text(&mut failure.detail);
        self.drop_member(cx, peer, MemberState::Failed, Some(failure.detail));
    }

    fn take_answer(&mut self, cx: &mut Context, peer: PeerId, holding: Holding) {
        if holding.release == Some(self.ledger.job.spec.release.hash) {
            self.member(peer)
                .into_iter()
                .for_each(|member| member.already_held = member.host.planned.is_empty());
            self.deliver(cx, peer);
            self.order(cx, peer, Order::Dismiss);
        } else {
            self.prospect(peer).answer = Some(holding);
        }
    }

    fn remembered(&self, cx: &Context, peer: PeerId) -> Holding {
        let name = &self.ledger.job.spec.release.name;
        Holding {
            release: cx.roster.get(peer).and_then(|record| record.releases.get(name).copied()),
            partial: None,
        }
    }
}
