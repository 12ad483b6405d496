//! Which machines of a run get a mirror now, and when its job may run.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment, PeerId, Span, Window};

use crate::model::patch::{PatchState, Run};

/// A standing order makes its mirrors this long before the night, while the machines are still on and
/// can set their alarms.
pub const STANDING_LEAD: Span = Span::seconds(12 * 3600);
/// Any other mirror is made at once, unless its night is further ahead than this.
const LONGEST_LEAD: Span = Span::seconds(24 * 3600);
/// A mirror whose signatures never expire is replaced after this time all the same.
const LONGEST_LIFE: Span = Span::seconds(7 * 24 * 3600);
/// A mirror is not delivered this shortly before it expires.
const EXPIRY_MARGIN: Span = Span::seconds(600);
/// After a failure on the coordinator, a standing order tries again this much later.
const RETRY: Span = Span::seconds(15 * 60);
const NO_NIGHT: &str = "the last night has passed; run `fdist patch` again";

/// Machines that can share their jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Batch {
    /// The job whose pilots have passed for them. They get only the versions of its mirror.
    pub passed: Option<JobId>,
    pub not_before: Moment,
}

/// When a run for these nights first looks for machines.
pub fn first_look(nights: &[Window], now: Moment) -> Moment {
    nights.first().map_or(now, |night| before(night.start, LONGEST_LEAD).max(now))
}

/// When the run looks again. A standing order's run does so as its night begins, for the updates that
/// have come out meanwhile, and after a failure.
pub fn next_look(run: &Run, now: Moment) -> Option<Moment> {
    let night = run.order.nights.first().filter(|_| run.order.every.is_some())?;
    let end = night.end.min(night.start + STANDING_LEAD);
    let retry = Some(now + RETRY).filter(|at| !run.errors.is_empty() && *at < end);
    retry.into_iter().chain(Some(night.start).filter(|start| *start > now)).min()
}

/// The machines that need a mirror now. It notes when the others will, and gives up on those that have
/// no night left.
pub fn due(run: &mut Run, now: Moment) -> BTreeMap<Batch, Vec<PeerId>> {
    let mut batches = BTreeMap::<_, Vec<_>>::new();
    for (peer, machine) in run.machines.iter_mut().filter(|(_, it)| it.needs_mirror()) {
        let soak_end = machine.job.and_then(|job| run.jobs.get(&job)?.soak_end);
        let not_before = machine.not_before.max(soak_end.unwrap_or_default());
        let Some(night) = nights(&run.order.nights, not_before.max(now), None).into_iter().next()
        else {
            let cause = machine.error.as_deref().and_then(|it| it.split("; ").next());
            let error = cause.map_or(NO_NIGHT.into(), |cause| format!("{cause}, and {NO_NIGHT}"));
            machine.close(PatchState::Failed, Some(error));
            continue;
        };
        machine.due = machine.due.max(before(night.start, LONGEST_LEAD));
        if machine.due <= now {
            let passed = machine.job.filter(|_| soak_end.is_some());
            let not_before = Some(not_before).filter(|at| *at > now).unwrap_or_default();
            batches.entry(Batch { passed, not_before }).or_default().push(*peer);
        }
    }
    batches
}

/// Until when a mirror may be delivered.
pub fn last_use(valid_until: Option<Moment>, now: Moment) -> Moment {
    let life = valid_until.map_or(LONGEST_LIFE, |until| until - now).min(LONGEST_LIFE);
    now + (life - EXPIRY_MARGIN.min(life / 10))
}

/// The parts of an order's nights between two moments. An order without any may run at any time.
pub fn nights(all: &[Window], from: Moment, until: Option<Moment>) -> Vec<Window> {
    let (until, always) =
        (until.unwrap_or(Moment(u64::MAX)), [Window { start: from, end: Moment(u64::MAX) }]);
    let cut = |it: &Window| Window { start: it.start.max(from), end: it.end.min(until) };
    let all = if all.is_empty() { &always } else { all };
    all.iter().map(cut).filter(|night| night.start < night.end).collect()
}

pub fn before(moment: Moment, lead: Span) -> Moment {
    Moment(moment.0.saturating_sub(lead.0))
}
