//! The answers to `fdist patch` and its subcommands.

use std::{
    collections::{BTreeMap, BTreeSet},
    thread,
    time::{Duration, Instant},
};

use fdist_proto::{Moment, Span};

use super::{
    POLL, Patcher, RequestError, has_feature, lock,
    mirrors::{self, Need},
    run_store::RunStore,
};
use crate::{
    host::calendar,
    model::{
        admin::AdminReply,
        patch::{
            MachineView, PatchOrder, PatchOutline, PatchPreview, PatchRequest, PatchState,
            PatchStatusView, PlannedPackage, Run, RunChoice, StandingOrder,
        },
    },
};

/// A client gives up after a minute.
const LONGEST_WAIT: Span = Span::seconds(30);
const RUN_POLL: Duration = Duration::from_millis(250);

impl Patcher<'_> {
    pub(in super::super) fn answer(
        self,
        request: PatchRequest,
    ) -> Result<AdminReply, RequestError> {
        Ok(match request {
            PatchRequest::Order(order) if order.every.is_some() => self.add_standing(order)?,
            PatchRequest::Order(order) => {
                self.check_targets(&order.targets, &[])?;
                let mut store = lock(&self.patches.store);
                let orders = store.orders().to_vec();
                let run = store.add(order, self.now().wall, orders)?;
                self.patches.wake_worker();
                AdminReply::PatchRun(Box::new(run))
            }
            PatchRequest::Preview { targets } => AdminReply::PatchPreview(self.preview(&targets)?),
            PatchRequest::Run { run, wait } => {
                AdminReply::PatchRun(Box::new(self.await_run(run, wait)?))
            }
            PatchRequest::Status { wait } => AdminReply::PatchStatus(self.status(wait)?),
            PatchRequest::Stop { targets } => self.stop(&targets)?,
            PatchRequest::Outline => AdminReply::PatchOutline(self.outline()),
        })
    }

    fn outline(self) -> PatchOutline {
        let (store, now) = (lock(&self.patches.store), self.now().wall);
        let orders = store.orders().iter().filter_map(|it| with_next(it.clone(), now).next);
        let machines = store.runs().flat_map(|run| run.machines.values());
        let waiting = machines.filter(|it| it.needs_mirror() && it.state == PatchState::Waiting);
        let looks = store.runs().filter_map(|run| run.looks_at);
        let next = orders.chain(looks).chain(waiting.map(|machine| machine.due)).min();
        PatchOutline { runs: store.starts().clone(), next }
    }

    fn check_targets(self, targets: &[String], invited: &[String]) -> Result<(), RequestError> {
        let (targets, invited) =
            (targets.to_vec(), Some(invited.to_vec()).filter(|it| !it.is_empty()));
        let checked = self.server.call(move |it, _| it.targets(&targets, invited.as_deref()))?;
        checked.map(drop).map_err(RequestError::refusal)
    }

    /// The order replaces one with the same targets, and all that this had planned.
    fn add_standing(self, mut order: PatchOrder) -> Result<AdminReply, RequestError> {
        let invites = self.server.db.blocking_lock().invites(self.server.clock.now())?;
        self.check_targets(
            &order.targets,
            &Vec::from_iter(invites.into_iter().flat_map(|it| it.groups)),
        )?;
        order.targets = Vec::from_iter(BTreeSet::from_iter(order.targets));
        let (mut store, now) = (lock(&self.patches.store), self.now().wall);
        let (replaced, mut orders): (Vec<_>, Vec<_>) =
            store.orders().iter().cloned().partition(|it| it.order.targets == order.targets);
        // Hours with an end count if they have begun already.
        let done_until =
            if order.every.is_some_and(|it| it.until.is_some()) { Moment(0) } else { now };
        let added = with_next(StandingOrder { order, done_until, next: None }, now);
        orders.push(added.clone());
        store.set_orders(orders)?;
        let runs = self.stop_runs(&mut store, |run| {
            run.order.every.is_some() && run.order.targets == added.order.targets
        })?;
        self.patches.wake_worker();
        Ok(AdminReply::PatchOrders { added: Some(added), ended: replaced, runs })
    }

    fn stop(self, targets: &[String]) -> Result<AdminReply, RequestError> {
        let is_meant = |order: &PatchOrder| {
            targets.is_empty()
                || !order.targets.is_empty() && order.targets.iter().all(|it| targets.contains(it))
        };
        let mut store = lock(&self.patches.store);
        let (ended, orders): (Vec<_>, Vec<_>) =
            store.orders().iter().cloned().partition(|it| is_meant(&it.order));
        if !ended.is_empty() {
            store.set_orders(orders)?;
        }
        let runs = self.stop_runs(&mut store, |run| is_meant(&run.order))?;
        if ended.is_empty() && runs.is_empty() && !targets.is_empty() {
            let refusal =
                "no order to patch has just these targets; `fdist patch status` lists the orders";
            return Err(RequestError::usage(refusal));
        }
        Ok(AdminReply::PatchOrders { added: None, ended, runs })
    }

    /// Cancels the jobs of the open runs that are meant, and returns their numbers. A machine that is
    /// installing goes on, and its result is still entered.
    fn stop_runs(
        self,
        store: &mut RunStore,
        is_meant: impl Fn(&Run) -> bool,
    ) -> Result<Vec<u64>, RequestError> {
        let numbers =
            Vec::from_iter(store.runs().filter(|run| is_meant(run)).map(|run| run.number));
        for number in &numbers {
            let jobs = store.edit(*number, |run| {
                (run.looks_at, run.is_stopped) = (None, true);
                let open = run.machines.values_mut().filter(|machine| machine.is_open);
                open.for_each(|machine| machine.close(PatchState::Dropped, None));
                Vec::from_iter(run.jobs.keys().copied())
            });
            self.server.change(move |coordinator, now| {
                // A job that has ended refuses that, and needs nothing.
                jobs.into_iter().flatten().for_each(|job| drop(coordinator.cancel(now, job)));
                Ok(())
            })?;
        }
        Ok(numbers)
    }

    fn await_run(self, choice: RunChoice, wait: Span) -> Result<Run, RequestError> {
        let deadline = Instant::now() + Duration::from(wait.min(LONGEST_WAIT));
        loop {
            self.review()?;
            let store = lock(&self.patches.store);
            let number = match choice {
                RunChoice::Latest => Some(store.last_run()),
                RunChoice::Number(number) => Some(number),
                RunChoice::OfJob(job) => store.run_of(job),
            };
            let run = number.map(|number| store.get(number)).transpose()?.flatten();
            let run = run.ok_or_else(|| match store.last_run() {
                0 => RequestError::usage(
                    "nothing has been patched yet; start with `fdist patch --dry-run`",
                ),
                last => RequestError::usage(format!("no such run is kept; the latest is {last}")),
            })?;
            drop(store);
            if run.machines.values().any(|it| it.needs_mirror() && it.due <= self.now().wall) {
                self.patches.wake_worker();
            }
            if run.has_ended() || Instant::now() >= deadline {
                return Ok(run);
            }
            thread::sleep(RUN_POLL);
        }
    }

    fn preview(self, targets: &[String]) -> Result<PatchPreview, RequestError> {
        self.check_targets(targets, &[])?;
        self.ask_peers()?;
        let fleet = self.fleet()?;
        let (peers, left_out) = self.willing(&fleet, targets);
        let mut upstream = lock(&self.patches.upstream);
        let assessed = mirrors::assess(self, &mut upstream, &Vec::from_iter(peers), None);
        let mut preview = PatchPreview {
            left_out,
            errors: Vec::from_iter(assessed.upstream_errors()),
            ..PatchPreview::default()
        };
        let mut packages = BTreeMap::<_, (_, Vec<_>)>::new();
        for (peer, need) in assessed.needs() {
            let name = fleet[&peer].record.name.clone();
            match need {
                Need::Nothing => preview.current.push(name),
                Need::Unknown(error) => preview.failed.push((name, error)),
                Need::Mirror(_, assessment) => {
                    for it in &assessment.upgrades {
                        let entry = packages.entry((&it.name, &it.version, &it.sha256));
                        entry.or_insert((it, Vec::new())).1.push(name.clone());
                        preview.separate_download_bytes += it.size;
                    }
                    preview.peers.push(name);
                }
            }
        }
        for (package, peers) in packages.into_values() {
            preview.download_bytes += if upstream.is_cached(package) { 0 } else { package.size };
            preview.packages.push(PlannedPackage {
                name: package.name.clone(),
                version: package.version.clone(),
                architecture: package.architecture.clone(),
                security: package.security,
                size_bytes: package.size,
                peers,
            });
        }
        Ok(preview)
    }

    /// With `wait`, the peers that are connected are asked first, and their inventories assessed.
    fn status(self, wait: bool) -> Result<PatchStatusView, RequestError> {
        let deadline = Instant::now() + Duration::from(LONGEST_WAIT);
        if wait {
            self.ask_peers()?;
        }
        while wait
            && Instant::now() < deadline
            && !lock(&self.patches.machines).unassessed().is_empty()
        {
            thread::sleep(POLL);
        }
        let connected = BTreeSet::from_iter(self.server.call(|it, _| it.os_listeners())?);
        let (fleet, now, store) = (self.fleet()?, self.now(), lock(&self.patches.store));
        let orders = store.orders().iter().map(|it| with_next(it.clone(), now.wall)).collect();
        let mut view = PatchStatusView { now: now.wall, orders, ..PatchStatusView::default() };
        let (machines, mut places) = (lock(&self.patches.machines), BTreeMap::new());
        for (id, peer) in &fleet {
            let (id, seen) = (*id, peer.record.last_seen.map(|at| at.rebased(now.clock, now.wall)));
            let mut record = machines.get(id).filter(|_| has_feature(peer)).cloned();
            // A peer says at once if anything has changed, so what it has said holds while it is connected.
            if let Some(record) = &mut record {
                record.heard = if connected.contains(&id) {
                    now.wall
                } else {
                    record.heard.max(seen.unwrap_or_default())
                };
            }
            let summary = record.as_ref().zip(machines.summary(id)).map(|(record, summary)| {
                *places.entry(record.state.inventory).or_insert_with(|| {
                    view.summaries.push(summary.clone());
                    view.summaries.len() - 1
                })
            });
            let (name, groups) = (peer.record.name.clone(), peer.record.groups.clone());
            view.machines.push(MachineView { name, groups, record, summary });
        }
        Ok(view)
    }
}

/// Fills in the order's next night, which may have its run already.
fn with_next(mut standing: StandingOrder, now: Moment) -> StandingOrder {
    let is_planned = standing.done_until > now;
    let nights =
        standing.order.every.map(|every| calendar::weekly(every, standing.done_until, now));
    let next = nights.and_then(|nights| Some(nights.first()?.start.max(now)));
    standing.next = if is_planned { Some(standing.done_until) } else { next };
    standing
}
