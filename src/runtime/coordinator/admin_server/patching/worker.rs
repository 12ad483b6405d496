//! The thread that starts the runs of standing orders, finds the machines of each run, and keeps the
//! assessments fresh.

use std::{
    collections::BTreeSet,
    sync::{PoisonError, atomic::Ordering},
    thread,
    time::Duration,
};

use fdist_proto::{Moment, PeerId, Span};
use tracing::{info, warn};

use super::{Patcher, RequestError, lock, meant, mirrors};
use crate::{
    host::calendar,
    model::patch::{PatchOrder, PatchState, Run, RunMachine},
    patch::plan::{self, STANDING_LEAD},
};

/// Not everything that happens in a job is announced, so open runs are also looked at this often.
const REVIEW: Span = Span::seconds(30);
/// News is gathered for this long, so that a large fleet's answers share one step.
const GATHER: Duration = Duration::from_millis(200);
/// The indexes are not fetched for the status more often than this, even if that keeps failing.
const SHORTEST_REFRESH: Span = Span::seconds(30 * 60);
const SAVE_INTERVAL: Span = Span::seconds(10);

struct Worker<'a> {
    patcher: Patcher<'a>,
    started: Moment,
    refreshed: Moment,
    saved: Moment,
}

pub fn run(patcher: Patcher) {
    let (patches, started) = (patcher.patches, patcher.now().wall);
    let mut worker = Worker { patcher, started, refreshed: Moment(0), saved: Moment(0) };
    let is_stopping =
        || patches.is_stopping.load(Ordering::SeqCst) || patcher.server.inputs.is_closed();
    while !is_stopping() {
        let mut pause = worker.pause();
        if pause.is_some() {
            pause = match worker.step() {
                Ok(()) => worker.pause(),
                Err(_) if is_stopping() => return,
                Err(error) => {
                    warn!("patching is held up: {}", error.message);
                    Some(REVIEW)
                }
            };
            thread::sleep(GATHER);
        }
        let pause =
            pause.map_or(Duration::MAX, |pause| Duration::from(pause).saturating_sub(GATHER));
        let woken =
            patches.news.1.wait_timeout_while(lock(&patches.news.0), pause, |has_news| !*has_news);
        *woken.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

impl Worker<'_> {
    /// How long nothing is due. It is `None` in a fleet that does not patch.
    fn pause(&self) -> Option<Span> {
        let (store, now) = (lock(&self.patcher.patches.store), self.patcher.now().wall);
        let is_idle = store.orders().is_empty()
            && store.runs().next().is_none()
            && lock(&self.patcher.patches.machines).is_idle();
        let waiting =
            store.runs().flat_map(|run| run.machines.values()).filter(|it| it.needs_mirror());
        let times = store.runs().filter_map(|run| run.looks_at).chain(waiting.map(|it| it.due));
        (!is_idle).then(|| times.map(|at| at - now).fold(REVIEW, Span::min))
    }

    fn step(&mut self) -> Result<(), RequestError> {
        let (patcher, store) = (self.patcher, || lock(&self.patcher.patches.store));
        patcher.review()?;
        self.start_standing_runs()?;
        let open = store().open_runs();
        for number in open {
            let Some(run) = store().get(number)? else { continue };
            let is_looking = run.looks_at.is_some_and(|at| at <= patcher.now().wall);
            if is_looking {
                self.look(&run)?;
            }
            let batches = store().edit(number, |run| plan::due(run, patcher.now().wall));
            for (batch, peers) in batches.unwrap_or_default() {
                mirrors::serve(patcher, number, batch, &peers)?;
            }
            store().edit(number, |run| {
                if is_looking && run.looks_at.is_some() {
                    (run.has_looked, run.looks_at) =
                        (true, plan::next_look(run, patcher.now().wall));
                }
            });
        }
        self.assess();
        self.tidy()
    }

    fn start_standing_runs(&self) -> Result<(), RequestError> {
        let (mut store, now) = (lock(&self.patcher.patches.store), self.patcher.now().wall);
        for index in 0..store.orders().len() {
            let mut orders = store.orders().to_vec();
            let standing = &mut orders[index];
            let nights =
                standing.order.every.map(|every| calendar::weekly(every, standing.done_until, now));
            let nights = nights.unwrap_or_default();
            if let Some(night) = nights.first().filter(|night| night.start <= now + STANDING_LEAD) {
                standing.done_until = night.start;
                let order = PatchOrder { nights, ..standing.order.clone() };
                let run = store.add(order, now, orders)?;
                info!(run = run.number, "a standing order to patch has started a run");
            }
        }
        Ok(())
    }

    /// Lets the run's targets wait for a mirror.
    fn look(&self, run: &Run) -> Result<(), RequestError> {
        self.patcher.ask_peers()?;
        let fleet = self.patcher.fleet()?;
        let (mut peers, left_out) = self.patcher.willing(&fleet, &run.order.targets);
        let mut store = lock(&self.patcher.patches.store);
        if run.order.every.is_some() {
            // Of two standing orders, the later one counts for a machine.
            let later = store
                .orders()
                .iter()
                .skip_while(|it| it.order.targets != run.order.targets)
                .skip(1);
            let mut taken =
                BTreeSet::from_iter(later.flat_map(|it| meant(&fleet, &it.order.targets)));
            // A machine that waits behind a soak must not be put behind the next one.
            let others =
                store.runs().filter(|other| other.number != run.number).flat_map(|it| &it.machines);
            taken.extend(others.filter(|(_, it)| it.is_busy()).map(|(peer, _)| *peer));
            peers.retain(|peer| !taken.contains(peer));
        }
        for earlier in store.open_runs().into_iter().filter(|it| *it < run.number) {
            store.edit(earlier, |earlier| hand_over(earlier, &peers));
        }
        store.edit(run.number, |run| {
            (run.left_out, run.errors) = (left_out, Vec::new());
            for peer in peers.iter().filter(|_| run.looks_at.is_some()) {
                if run.machines.get(peer).is_none_or(|it| it.job.is_none()) {
                    run.machines.insert(*peer, RunMachine::new(fleet[peer].record.name.clone()));
                }
            }
        });
        Ok(())
    }

    /// Assesses the inventories that are new, and all of them if the indexes have aged.
    fn assess(&mut self) {
        let (patches, now) = (self.patcher.patches, self.patcher.now().wall);
        let is_stale = now - self.refreshed >= SHORTEST_REFRESH
            && lock(&patches.machines).is_stale(self.started, now);
        let due = match is_stale {
            true => lock(&patches.machines).in_use(),
            false => lock(&patches.machines).unassessed(),
        };
        if due.is_empty() {
            return;
        }
        let mut upstream = lock(&patches.upstream);
        if is_stale {
            upstream.expire();
            self.refreshed = now;
        }
        upstream
            .assess(due, None, now, |hash, it| lock(&patches.machines).assessed(hash, &it.summary));
        // A machine that has been patched by other means need not be woken.
        patches.wake_worker();
    }

    fn tidy(&mut self) -> Result<(), RequestError> {
        let (patches, now) = (self.patcher.patches, self.patcher.now().clock);
        if now - self.saved < SAVE_INTERVAL {
            return Ok(());
        }
        self.saved = now;
        let (fleet, upstream) = (self.patcher.fleet()?, lock(&patches.upstream));
        let mut machines = lock(&patches.machines);
        let unused = machines.tidy(|peer| fleet.contains_key(&peer));
        // The lock keeps an inventory from being stored again just as its file goes.
        unused.into_iter().for_each(|hash| patches.inventories.remove(hash));
        let in_use = machines.in_use();
        drop(machines);
        upstream.tidy(&in_use);
        patches.save_machines();
        Ok(())
    }
}

/// A later run takes these machines. Those that are in a job leave it when the later job serves them.
fn hand_over(earlier: &mut Run, peers: &BTreeSet<PeerId>) {
    let machines = earlier.machines.iter_mut().filter(|(peer, _)| peers.contains(peer));
    for (_, machine) in machines.filter(|(_, it)| it.is_open && !it.is_in_job) {
        match machine.state {
            PatchState::Waiting => machine.close(PatchState::Dropped, None),
            _ => machine.is_open = false,
        }
    }
}
