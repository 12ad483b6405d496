//! Pilots: who goes first, and whether the others may follow.

use std::collections::BTreeSet;

use fdist_proto::{InstallStatus, PeerId};

use super::Job;
use crate::{
    coordinator::Context,
    model::job::{JobSpec, Member, MemberState, PilotSize},
};

pub(super) enum Gate {
    /// There is no pilot, or it has passed.
    Open,
    Pending,
    Failed(String),
}

/// Picks peers that would really try the release: those that lack it, and of those the ones that
/// are there. The order of their keys is as good as a random one, and the same each time.
pub(super) fn choose(cx: &Context, targets: &[PeerId], spec: &JobSpec) -> BTreeSet<PeerId> {
    let count = match spec.pilot.map(|pilot| pilot.size) {
        None => return BTreeSet::new(),
        Some(PilotSize::Peers(count)) => count as usize,
        Some(PilotSize::Percent(percent)) => {
            (targets.len() as f64 * percent / 100.0).ceil() as usize
        }
    };
    let holds = |peer: PeerId| {
        cx.roster.get(peer).is_some_and(|record| {
            record.releases.get(&spec.release.name) == Some(&spec.release.hash)
        })
    };
    let mut ranked = targets.to_vec();
    ranked.sort_by_key(|peer| (holds(*peer), !cx.roster.is_online(cx.now, *peer), *peer));
    ranked.into_iter().take(count.max(1)).collect()
}

impl Job {
    pub(super) fn gate(&self, cx: &Context) -> Gate {
        let (Some(pilot), members) = (self.ledger.job.spec.pilot, &self.ledger.members) else {
            return Gate::Open;
        };
        if members.values().any(|member| {
            !member.pilot && member.state != MemberState::Waiting && !member.host.planned.is_empty()
        }) {
            return Gate::Open;
        }
        let pilots = || {
            members
                .iter()
                .filter(|(_, member)| member.pilot && member.state != MemberState::Superseded)
        };
        let install =
            |member: &Member| member.host.account.install.as_ref().map(|install| install.status);
        let under_way = |(peer, member): (&PeerId, &Member)| match member.state {
            MemberState::Waiting | MemberState::Planned | MemberState::Receiving => true,
            _ => {
                install(member) == Some(InstallStatus::Running)
                    && cx.roster.is_online(cx.now, *peer)
            }
        };
        if pilots().any(under_way) {
            return Gate::Pending;
        }
        let passed = |member: &Member| {
            member.state == MemberState::Delivered
                && install(member).is_none_or(InstallStatus::succeeded)
        };
        let (total, good) =
            (pilots().count(), pilots().filter(|(_, member)| passed(member)).count());
        if good as f64 * 100.0 >= pilot.pass_percent * total as f64 {
            return Gate::Open;
        }
        Gate::Failed(format!(
            "only {good} of {total} pilots delivered and installed, short of {}%, so nobody else was served; \
             `fdist report {}` shows why",
            pilot.pass_percent, self.ledger.job.id
        ))
    }

    /// The waiting members that may be in the next round.
    pub(super) fn eligible(&self, cx: &Context) -> BTreeSet<PeerId> {
        let open = matches!(self.gate(cx), Gate::Open);
        self.waiting
            .iter()
            .copied()
            .filter(|peer| open || self.ledger.members[peer].pilot)
            .collect()
    }

    pub(super) fn is_eligible(&self, cx: &Context, peer: PeerId) -> bool {
        self.ledger.members.get(&peer).is_some_and(|member| member.pilot)
            || matches!(self.gate(cx), Gate::Open)
    }
}
