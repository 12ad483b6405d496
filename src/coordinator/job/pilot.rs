//! The pilot gate: which members get a release first, and whether the others may follow.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{InstallStatus, Moment, PeerId, Reboot, Span};

use super::ledger::TrackedLedger;
use crate::{
    coordinator::context::Context,
    model::job::{Ledger, Member, MemberState, PilotSize},
};

/// A pilot that is installing counts as failed only after this long offline. It needs a moment to
/// reconnect when the coordinator restarts, or when its install restarts the network.
const OFFLINE_GRACE: Span = Span::seconds(30);

/// The same for a pilot that is rebooting.
const REBOOT_GRACE: Span = Span::seconds(10 * 60);
/// If no pilot could have the reboot that its install needs, up to this many more are tried.
const SPARE_PILOTS: usize = 3;

const SOAKING: &str = "its pilots have passed, and the others wait for the end of the soak; \
    `fdist cancel` stops the rollout";

pub enum PilotGate {
    /// Only the pilots may be served.
    Closed {
        pilots: BTreeSet<PeerId>,
        /// Since when each pilot that is installing or rebooting has been offline.
        offline_since: BTreeMap<PeerId, Moment>,
    },
    /// The pilots have passed, and the others wait until `end`.
    Soaking { end: Moment },
    /// The job has no pilots, or they and the soak are behind it. The gate never closes again.
    Open,
}

/// Makes waiting members pilots, until there are enough with the `present` ones, and returns them.
///
/// It prefers peers that would really try the release: first those whose install of it has failed,
/// and then those that lack it. Peers that are online come before the others. Among equals it
/// follows the order of their keys, which is as good as a random order and the same each time.
pub fn appoint(cx: &Context, ledger: &mut TrackedLedger, present: usize) -> Vec<PeerId> {
    let (Ledger { job, members }, wanted) = (ledger.get(), wanted(ledger.get()));
    if present >= wanted {
        return Vec::new();
    }
    let mut ranked: Vec<_> =
        ledger.waiting().iter().filter(|it| !members[it].pilot).copied().collect();
    ranked.sort_by_cached_key(|peer| {
        let copy = cx.copies.get(*peer, &job.spec.release.name);
        let is_complete = job.spec.number.is_some_and(|number| copy.is_complete(number));
        let lacks = copy.intact_release().is_none_or(|held| Some(held) != job.spec.number);
        (is_complete, !cx.roster.is_online(cx.now, *peer), lacks, *peer)
    });
    ranked.truncate(wanted - present);
    for peer in &ranked {
        if let Some(member) = ledger.member_mut(*peer) {
            member.pilot = true;
        }
    }
    ranked
}

impl PilotGate {
    /// The gate of a new job or of a stored one. It had opened if anyone but a pilot was planned for.
    pub fn new(Ledger { job, members }: &Ledger) -> Self {
        let had_opened = members.values().any(|it| !it.pilot && !it.host.planned.is_empty());
        if job.spec.pilot.is_none() || job.released || had_opened {
            return Self::Open;
        }
        if let Some(end) = job.soak_end {
            return Self::Soaking { end };
        }
        let pilots = members.iter().filter(|(_, member)| member.pilot).map(|(peer, _)| *peer);
        Self::Closed { pilots: pilots.collect(), offline_since: BTreeMap::new() }
    }

    pub fn admits(&self, peer: PeerId) -> bool {
        match self {
            Self::Closed { pilots, .. } => pilots.contains(&peer),
            Self::Soaking { .. } => false,
            Self::Open => true,
        }
    }

    /// The pilots, for as long as only they may be served.
    pub fn pilots(&self) -> Option<&BTreeSet<PeerId>> {
        if let Self::Closed { pilots, .. } = self { Some(pilots) } else { None }
    }

    pub fn is_open(&self) -> bool {
        matches!(self, Self::Open)
    }

    pub fn has_passed(&self) -> bool {
        !matches!(self, Self::Closed { .. })
    }

    /// When the pilots should have installed, if they are planned for and have yet to pass.
    pub fn planned_end(&self, ledger: &Ledger) -> Option<Moment> {
        let pilots = self.pilots()?;
        let windows =
            pilots.iter().filter_map(|peer| ledger.members.get(peer)?.host.planned.last());
        windows.map(|window| window.end).max()
    }

    pub fn soak_end(&self) -> Option<Moment> {
        if let Self::Soaking { end } = self { Some(*end) } else { None }
    }

    /// Starts the soak once every pilot has finished, if enough of them succeeded, and opens the gate
    /// after it. If too few did, it returns the reason for halting the job.
    pub fn update(&mut self, cx: &Context, ledger: &mut TrackedLedger) -> Result<(), String> {
        if let Self::Closed { pilots, offline_since } = self {
            // A pilot that has left the job, or that cannot try the release, is replaced.
            pilots.retain(|peer| ledger.member(*peer).is_some_and(counts_as_pilot));
            pilots.extend(appoint(cx, ledger, pilots.len()));
            let Some(passed) = count_passes(cx, ledger.get(), pilots, offline_since) else {
                return Ok(());
            };
            let (total, wanted) = (pilots.len() as u32, wanted(ledger.get()));
            let reboots = || pilots.iter().filter_map(|peer| ledger.member(*peer)?.reboot_state());
            let is_untried =
                reboots().next().is_some() && reboots().all(|it| matches!(it, Reboot::PutOff(_)));
            if is_untried && passed == total && pilots.len() < wanted + SPARE_PILOTS {
                pilots.extend(appoint(cx, ledger, wanted.saturating_sub(1)));
                if pilots.len() as u32 > total {
                    return Ok(());
                }
            }
            let job = ledger.job_mut();
            let pass_percent = job.spec.pilot.map_or(0.0, |pilot| pilot.pass_percent);
            if f64::from(passed) * 100.0 < pass_percent * f64::from(total) {
                return Err(format!(
                    "only {passed} of {total} pilots delivered and installed, short of \
                     {pass_percent}%, so nobody else was served; `fdist report {}` shows why",
                    job.id
                ));
            }
            let end = cx.now + job.spec.soak;
            (job.soak_end, job.note) = (Some(end), Some(SOAKING.to_owned()));
            *self = Self::Soaking { end };
        }
        if self.soak_end().is_some_and(|end| end <= cx.now) {
            ledger.job_mut().note = None;
            *self = Self::Open;
        }
        Ok(())
    }
}

fn wanted(Ledger { job, members }: &Ledger) -> usize {
    match job.spec.pilot.map(|pilot| pilot.size) {
        None => 0,
        Some(PilotSize::Peers(count)) => (count as usize).max(1),
        Some(PilotSize::Percent(percent)) => {
            (members.len() as f64 * percent / 100.0).ceil() as usize
        }
    }
}

/// A pilot that has received everything counts even if it is unconfirmed: the release may be the
/// reason why it has gone silent.
fn counts_as_pilot(member: &Member) -> bool {
    member.state != MemberState::Superseded
        && !(member.unconfirmed && member.host.planned.is_empty())
}

/// How many pilots have delivered, installed and come back from any reboot, or `None` while any is unfinished.
fn count_passes(
    cx: &Context,
    ledger: &Ledger,
    pilots: &BTreeSet<PeerId>,
    offline_since: &mut BTreeMap<PeerId, Moment>,
) -> Option<u32> {
    offline_since.retain(|peer, _| !cx.roster.is_online(cx.now, *peer));
    let (mut passed, mut unfinished) = (0, false);
    for (peer, member) in pilots.iter().map(|peer| (*peer, &ledger.members[peer])) {
        let mut may_return = |grace| {
            cx.roster.is_online(cx.now, peer)
                || cx.now < *offline_since.entry(peer).or_insert(cx.now) + grace
        };
        match (member.state, member.host.account.install.as_ref().map(|install| install.status)) {
            (MemberState::Waiting | MemberState::Planned | MemberState::Receiving, _) => {
                unfinished = true;
            }
            _ if member.reboot_state() == Some(&Reboot::Pending) => {
                unfinished |= may_return(REBOOT_GRACE)
            }
            (_, Some(InstallStatus::Running)) => unfinished |= may_return(OFFLINE_GRACE),
            (MemberState::Delivered, status) if status.is_none_or(InstallStatus::succeeded) => {
                passed += 1;
            }
            _ => {}
        }
    }
    (!unfinished).then_some(passed)
}
