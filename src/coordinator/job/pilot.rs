//! The pilot gate: which members get a release first, and whether the others may follow.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{InstallStatus, Moment, PeerId, Span};

use crate::{
    coordinator::context::Context,
    model::job::{JobSpec, Ledger, Member, MemberState, PilotSize},
};

/// A pilot that is installing counts as failed only after this long offline. It needs a moment to
/// reconnect when the coordinator restarts, or when its install restarts the network.
const OFFLINE_GRACE: Span = Span::seconds(30);

pub enum PilotGate {
    /// The job has no pilots, or they have passed. The gate never closes again.
    Open,
    /// Only the pilots may be served.
    Closed {
        pilots: BTreeSet<PeerId>,
        pass_percent: f64,
        /// Since when each pilot that is installing has been offline.
        offline_since: BTreeMap<PeerId, Moment>,
    },
}

/// Picks the pilots of a new job. It prefers peers that lack the release, because only they would
/// really try it, and of those the ones that are online. Among equals it follows the order of their
/// keys, which is as good as a random order and the same each time.
pub fn choose(cx: &Context, targets: &[PeerId], spec: &JobSpec) -> BTreeSet<PeerId> {
    let count = match spec.pilot.map(|pilot| pilot.size) {
        None => return BTreeSet::new(),
        Some(PilotSize::Peers(count)) => count as usize,
        Some(PilotSize::Percent(percent)) => {
            (targets.len() as f64 * percent / 100.0).ceil() as usize
        }
    };
    let holds = |peer| cx.roster.release(peer, &spec.release.name) == Some(spec.release.hash);
    let mut ranked = targets.to_vec();
    ranked.sort_by_key(|peer| (holds(*peer), !cx.roster.is_online(cx.now, *peer), *peer));
    ranked.into_iter().take(count.max(1)).collect()
}

impl PilotGate {
    /// The gate of a new job or of a stored one. It had opened if anyone but a pilot was planned for.
    pub fn new(ledger: &Ledger) -> Self {
        let had_opened = ledger.members.values().any(|it| !it.pilot && !it.host.planned.is_empty());
        let Some(pilot) = ledger.job.spec.pilot.filter(|_| !had_opened) else { return Self::Open };
        let pilots = ledger.members.iter().filter(|(_, member)| member.pilot);
        Self::Closed {
            pilots: pilots.map(|(peer, _)| *peer).collect(),
            pass_percent: pilot.pass_percent,
            offline_since: BTreeMap::new(),
        }
    }

    pub fn admits(&self, peer: PeerId) -> bool {
        match self {
            Self::Open => true,
            Self::Closed { pilots, .. } => pilots.contains(&peer),
        }
    }

    /// Opens the gate once every pilot has finished, if enough of them succeeded. If too few did, it
    /// returns the reason for halting the job.
    pub fn update(&mut self, cx: &Context, ledger: &Ledger) -> Result<(), String> {
        let Self::Closed { pilots, pass_percent, offline_since } = self else { return Ok(()) };
        offline_since.retain(|peer, _| !cx.roster.is_online(cx.now, *peer));
        let (mut total, mut passed, mut unfinished) = (0_u32, 0_u32, false);
        for (peer, member) in pilots.iter().map(|peer| (*peer, &ledger.members[peer])) {
            match (member.state, install_status(member)) {
                (MemberState::Superseded, _) => continue,
                (MemberState::Waiting | MemberState::Planned | MemberState::Receiving, _) => {
                    unfinished = true;
                }
                (_, Some(InstallStatus::Running)) => {
                    unfinished |= cx.roster.is_online(cx.now, peer)
                        || cx.now < *offline_since.entry(peer).or_insert(cx.now) + OFFLINE_GRACE;
                }
                (MemberState::Delivered, status) if status.is_none_or(InstallStatus::succeeded) => {
                    passed += 1;
                }
                _ => {}
            }
            total += 1;
        }
        if unfinished {
            return Ok(());
        }
        if f64::from(passed) * 100.0 < *pass_percent * f64::from(total) {
            return Err(format!(
                "only {passed} of {total} pilots delivered and installed, short of {pass_percent}%, \
                 so nobody else was served; `fdist report {}` shows why",
                ledger.job.id
            ));
        }
        *self = Self::Open;
        Ok(())
    }
}

fn install_status(member: &Member) -> Option<InstallStatus> {
    member.host.account.install.as_ref().map(|install| install.status)
}
