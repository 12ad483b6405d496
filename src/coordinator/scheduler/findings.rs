//! Applying what a round has found to the members of its jobs and to the roster.

use fdist_proto::Party;

use super::{driver::RoundDriver, round_jobs::RoundJobs};
use crate::{
    coordinator::{
        context::Context,
        host_model,
        job::Role,
        jobs::Jobs,
        round::{Finding, SLOW_SHARE},
    },
    model::job::{Fault, FaultKind},
};

/// Why a round cannot go on as it is, and must be closed.
#[derive(Clone, Copy, PartialEq)]
pub enum Breakdown {
    /// Its plan cannot be repaired in place.
    Unrepairable,
    /// It is slow, or needs a survey, while another round runs beside it.
    Crowded,
}

/// `has_company` says that the coordinator has just been sending for another round too. No rate that
/// the round has measured then says anything about a host.
pub fn apply(
    cx: &mut Context,
    jobs: &mut Jobs,
    driver: &mut RoundDriver,
    has_company: bool,
) -> Result<(), Breakdown> {
    let mut result = Ok(());
    for finding in driver.round.take_findings() {
        let mut own = RoundJobs { jobs, parts: &driver.parts };
        let now = cx.now;
        match finding {
            Finding::ServerPeak(_) if has_company => {}
            Finding::Fault(Fault { kind: FaultKind::Slow, .. })
            | Finding::Measured(..)
            | Finding::Congested
            | Finding::Unplaced
                if has_company =>
            {
                result = Err(Breakdown::Crowded);
            }
            Finding::Fault(fault) if is_unfounded(cx, &fault) => {}
            Finding::Fault(fault) => own.add_fault(&fault),
            Finding::Removed(peer, removal) => driver.removed(cx, jobs, peer, removal),
            Finding::Unreachable(peer) => {
                own.for_each(|members, _| members.retries.restrict(peer, Role::Leaf));
            }
            Finding::Distrusted(peer) => {
                own.for_each(|members, _| members.retries.restrict(peer, Role::Leaf));
                cx.roster.edit(peer, |record| record.learned.distrusted = true);
            }
            Finding::Measured(host, rate) => cx.roster.learn(host, |learned| {
                learned.set_rate(now, rate);
                learned.peak_rate = learned.peak_rate.and(Some(rate));
            }),
            Finding::BlameMoved { peer, sender } => {
                cx.roster.edit(peer, |record| record.learned.forget_rate());
                own.for_each(|members, _| members.ledger.move_blame(peer, sender));
            }
            Finding::ServerPeak(rate) => {
                cx.roster.learn(Party::Coordinator, |learned| learned.peak_rate = Some(rate));
            }
            Finding::Congested => driver.recovery.begin(cx, &driver.round, true),
            Finding::Unplaced => driver.recovery.begin(cx, &driver.round, false),
            Finding::Broken => {
                own.for_each(|members, _| members.needs_tree = true);
                result = result.and(Err(Breakdown::Unrepairable));
            }
        }
    }
    result
}

/// A host whose rate was only guessed is not called slow, unless the coordinator can do much better.
fn is_unfounded(cx: &Context, fault: &Fault) -> bool {
    let server = host_model::stated_link(cx, Party::Coordinator);
    let learned = |host| cx.roster.learned(host).unwrap_or_default();
    let possible =
        learned(Party::Coordinator).peak_rate.or((!server.is_guess).then_some(server.rate));
    fault.kind == FaultKind::Slow
        && host_model::stated_link(cx, fault.blame).is_guess
        && learned(fault.blame).rate.zip(possible).is_none_or(|(rate, it)| rate > it * SLOW_SHARE)
}
