//! One job at one peer: its orders, its spool, and the way from the first chunk to the install.

mod account;
mod windows;

use fdist_proto::{
    Account, ChunkSet, Failure, FromPeer, Hash, Holding, Install, InstallStatus, Instructions,
    JobId, Moment, Order, Outcome, PeerId, Request, Span, Window, chunk_count,
};

use self::account::Reporting;
use super::{
    Action, FetchFailure, JobEvent, Outbox, TransferId, UploadAction, Uploads,
    downloads::Downloads,
    journal::{Entry, Orders},
    link::Link,
};

pub(super) struct Job {
    id: JobId,
    entry: Entry,
    spool: Spool,
    offer: Offer,
    /// Publishing or installing.
    finishing: bool,
    downloads: Downloads,
    uploads: Uploads,
    reporting: Reporting,
    /// Whether the account's last window is still open.
    in_window: bool,
    /// When a window last opened or closed, or a chunk last came.
    last_stir: Moment,
    /// When the coordinator last had no use for the peer, though it was up.
    stood_down: Option<Moment>,
    /// Suspended since the last window. It is booked if another follows.
    slept: Span,
    /// When the last of that sleep ended.
    woke: Moment,
}

enum Spool {
    Closed,
    Opening,
    Open(ChunkSet),
}

enum Offer {
    None,
    Inspecting,
    Inspected(Result<Option<Hash>, Failure>),
    /// The peer stays reachable for the orders that follow.
    Answered {
        at: Moment,
    },
}

impl Job {
    /// `sleep` is the one that the machine was woken from for this job.
    pub fn new(now: Moment, id: JobId, sleep: Window) -> Self {
        let orders = Orders::Standby { wake_at: None };
        let entry = Entry { orders, delivery: None, account: Account::default(), serial: 0 };
        Self { slept: sleep.length(), woke: sleep.end, ..Self::with(now, id, entry) }
    }

    /// Carries on after a restart. A published payload is no longer served: its spool may be gone.
    pub fn restore(now: Moment, id: JobId, mut entry: Entry, out: &mut Outbox) -> Self {
        let running = |install: &&mut Install| install.status == InstallStatus::Running;
        if let Some(install) = entry.account.install.as_mut().filter(running) {
            install.status = InstallStatus::Lost;
            entry.serial += 1;
        }
        let mut job = Self::with(now, id, entry);
        if job.entry.account.outcome.is_none() {
            job.open(out);
            job.take_up(now, out);
        }
        job
    }

    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Whether nothing is left to do, or to tell.
    pub fn is_over(&self) -> bool {
        self.entry.orders == Orders::Dismissed
            && !self.in_window
            && !matches!(self.spool, Spool::Opening)
            && self.is_settled()
    }

    pub fn obey(&mut self, now: Moment, sent_at: Moment, order: Order, out: &mut Outbox) {
        match order {
            Order::Offer(release) => {
                if self.entry.orders == Orders::Dismissed {
                    self.entry.orders = Orders::Standby { wake_at: None };
                }
                if !matches!(
                    std::mem::replace(&mut self.offer, Offer::Inspecting),
                    Offer::Inspecting
                ) {
                    out.push(Action::Inspect { job: self.id, release: *release });
                }
            }
            Order::Standby { wake_at } => {
                let wake_at = wake_at.map(|at| at.rebased(sent_at, now));
                self.stood_down = self.is_engaged(now).then_some(now);
                self.stand_by(wake_at, out);
            }
            Order::Instruct(mut instructions) => {
                instructions.rebase(sent_at, now);
                self.instruct(now, instructions, out);
            }
            Order::Dismiss => self.dismiss(out),
        }
    }

    pub fn stand_by(&mut self, wake_at: Option<Moment>, out: &mut Outbox) {
        self.replace_orders(Orders::Standby { wake_at }, out);
        self.halt(out);
    }

    pub fn dismiss(&mut self, out: &mut Outbox) {
        self.replace_orders(Orders::Dismissed, out);
        self.halt(out);
    }

    /// Takes a request on, if the instructions name it.
    pub fn admit(
        &mut self,
        transfer: TransferId,
        from: PeerId,
        request: &Request,
        out: &mut Outbox,
    ) -> bool {
        let ready = matches!(self.spool, Spool::Open(_)) && self.root() == Some(request.root);
        let actions = ready.then(|| self.uploads.admit(transfer, from, request)).flatten();
        actions.map(|actions| upload(actions, out)).is_some()
    }

    pub fn handle(&mut self, now: Moment, event: JobEvent, out: &mut Outbox) {
        match event {
            JobEvent::Inspected(found) => {
                if self.was_published_unrecorded(&found) {
                    self.halt(out);
                    self.finishing = true;
                    self.handle(now, JobEvent::Published(Ok(())), out);
                }
                if matches!(self.offer, Offer::Inspecting) {
                    self.offer = Offer::Inspected(found);
                }
            }
            JobEvent::Opened { root, .. } if self.root() != Some(root) => {}
            JobEvent::Opened { held: Ok(held), .. } => self.spool = Spool::Open(held),
            JobEvent::Opened { held: Err(failure), .. } | JobEvent::Published(Err(failure)) => {
                self.finishing = false;
                self.fail(now, failure, out);
            }
            JobEvent::Progress(chunks) => {
                if let Spool::Open(held) = &mut self.spool
                    && *held != chunks
                {
                    *held = chunks;
                    self.last_stir = now;
                }
            }
            JobEvent::Fetched { fetch, bytes, result } => {
                self.fetched(now, fetch, bytes, result, out)
            }
            JobEvent::Served { transfer, bytes, complete } => {
                let record = self.uploads.ended(now, transfer, bytes, complete);
                self.record(record);
            }
            JobEvent::Published(Ok(())) => {
                let running = Install { status: InstallStatus::Running, output: String::new() };
                self.entry.account.outcome = Some(Outcome::Published);
                self.entry.account.install = Some(running);
                self.account_changed(now, out);
                if let Some((release, _)) = &self.entry.delivery {
                    out.push(Action::Install { job: self.id, name: release.name.clone() });
                }
            }
            JobEvent::Installed(install) => {
                self.finishing = false;
                self.entry.account.install = install;
                self.account_changed(now, out);
            }
        }
    }

    pub fn resumed(&mut self, now: Moment, sleep: Window, out: &mut Outbox) {
        let slept = sleep.length();
        let account = &mut self.entry.account;
        if self.in_window && account.windows.last().is_some_and(|it| now - it.start < slept) {
            // The timer opened this window after the sleep, just before the news of it came.
            let first = account.windows.len() == 1;
            let booked = if first { &mut account.suspended_before } else { &mut account.suspended };
            *booked = *booked + slept;
            return;
        }
        if slept < windows::SHORTEST_SLEEP && !self.in_window && self.next_start(now).is_none() {
            self.retract_sleep(out);
        }
        self.slept = self.slept + slept;
        if slept > Span::ZERO {
            self.woke = sleep.end;
            // A suspend that came unannounced ends the window where it began.
            self.close_window(now - slept, out);
            self.interrupt(out);
        }
    }

    pub fn step(&mut self, now: Moment, suspending: bool, link: &Link, out: &mut Outbox) {
        if self.stop_at(link).is_some_and(|stop| now >= stop) {
            self.stand_by(None, out);
        }
        if suspending {
            self.interrupt(out);
        } else {
            self.work(now, out);
        }
        self.keep_window(now, suspending, out);
        if link.is_open() {
            self.report(now, out);
            self.answer_offer(now, out);
        }
    }

    fn with(now: Moment, id: JobId, entry: Entry) -> Self {
        Self {
            id,
            entry,
            spool: Spool::Closed,
            offer: Offer::None,
            finishing: false,
            downloads: Downloads::default(),
            uploads: Uploads::default(),
            reporting: Reporting::default(),
            in_window: false,
            last_stir: now,
            stood_down: None,
            slept: Span::ZERO,
            woke: now,
        }
    }

    fn instructions(&self) -> Option<&Instructions> {
        match &self.entry.orders {
            Orders::Instructed(instructions) => Some(instructions),
            _ => None,
        }
    }

    fn root(&self) -> Option<Hash> {
        self.entry.delivery.as_ref().map(|(_, payload)| payload.root)
    }

    fn replace_orders(&mut self, orders: Orders, out: &mut Outbox) {
        self.entry.orders = orders;
        self.offer = Offer::None;
        out.journal_changed = true;
    }

    fn instruct(&mut self, now: Moment, instructions: Box<Instructions>, out: &mut Outbox) {
        let known = self.instructions().is_some_and(|old| old.revision == instructions.revision);
        if known && self.instructions().is_some_and(|old| on_time(old, &instructions)) {
            self.offer = Offer::None;
            return self.reporting.status_due();
        }
        let delivery = Some((instructions.release.clone(), instructions.payload));
        let failed = matches!(self.entry.account.outcome, Some(Outcome::Failed(_)));
        let published = self.entry.account.outcome == Some(Outcome::Published);
        self.replace_orders(Orders::Instructed(instructions), out);
        self.reporting.status_due();
        if !published && !self.finishing && (self.entry.delivery != delivery || failed && !known) {
            self.halt(out);
            self.entry.delivery = delivery;
            self.entry.account.outcome = None;
            self.open(out);
        }
        self.take_up(now, out);
    }

    fn open(&mut self, out: &mut Outbox) {
        if let Some((release, payload)) = self.entry.delivery.clone() {
            self.spool = Spool::Opening;
            out.push(Action::Open { job: self.id, release, payload });
        }
    }

    /// Hands the instructions' transfers to the two sides, if the spool is the one that they mean.
    fn take_up(&mut self, now: Moment, out: &mut Outbox) {
        let Orders::Instructed(orders) = &self.entry.orders else { return };
        if matches!(self.spool, Spool::Closed) || self.root() != Some(orders.payload.root) {
            return self.halt(out);
        }
        self.downloads.instruct(now, orders, out);
        upload(
            self.uploads.instruct(now, orders.cut(), orders.patience, orders.serves.clone()),
            out,
        );
    }

    fn work(&mut self, now: Moment, out: &mut Outbox) {
        let (Orders::Instructed(orders), Spool::Open(held)) = (&self.entry.orders, &self.spool)
        else {
            return;
        };
        self.downloads.prune(held);
        self.downloads.start(now, self.id, orders, held, out);
        upload(self.uploads.grant(now), out);
        if let Some((release, payload)) = &self.entry.delivery
            && held.covers(&(0..chunk_count(payload.size)))
            && self.entry.account.outcome.is_none()
            && !self.finishing
        {
            self.finishing = true;
            out.push(Action::Publish { job: self.id, release: release.clone(), payload: *payload });
        }
    }

    fn fetched(
        &mut self,
        now: Moment,
        fetch: u64,
        bytes: u64,
        result: Result<(), FetchFailure>,
        out: &mut Outbox,
    ) {
        let Some(record) = self.downloads.ended(now, fetch, bytes, result.is_ok()) else { return };
        let from = record.partner;
        self.record((record.complete || bytes > 0).then_some(record));
        match result {
            Ok(()) | Err(FetchFailure::Aborted) => {}
            Err(FetchFailure::Trouble(kind)) => self.reporting.troubled(from, kind),
            Err(FetchFailure::Local(failure)) => self.fail(now, failure, out),
        }
    }

    fn answer_offer(&mut self, now: Moment, out: &mut Outbox) {
        let (Offer::Inspected(found), false) = (&self.offer, matches!(self.spool, Spool::Opening))
        else {
            return;
        };
        let partial = self.root().map(|root| (root, self.held_chunks()));
        let holding = found.clone().map(|release| Holding { release, partial });
        out.send(FromPeer::Holding { job: self.id, holding });
        self.offer = Offer::Answered { at: now };
    }

    /// A crash came between publishing the release and noting it, so it is not installed yet.
    fn was_published_unrecorded(&self, found: &Result<Option<Hash>, Failure>) -> bool {
        let wanted = self.entry.delivery.as_ref().map(|(release, _)| release.hash);
        wanted.is_some()
            && *found == Ok(wanted)
            && self.entry.account.outcome.is_none()
            && !self.finishing
    }

    fn held_chunks(&self) -> u64 {
        match &self.spool {
            Spool::Open(held) => held.count(),
            _ => 0,
        }
    }

    fn fail(&mut self, now: Moment, failure: Failure, out: &mut Outbox) {
        self.halt(out);
        self.spool = Spool::Closed;
        self.entry.account.outcome = Some(Outcome::Failed(failure));
        self.account_changed(now, out);
    }

    fn interrupt(&mut self, out: &mut Outbox) {
        self.downloads.interrupt(out);
        upload(self.uploads.interrupt(), out);
    }

    fn halt(&mut self, out: &mut Outbox) {
        self.downloads.clear(out);
        upload(self.uploads.clear(), out);
    }
}

/// Whether two copies of the same instructions differ by no more than their time under way.
fn on_time(old: &Instructions, new: &Instructions) -> bool {
    let near = |old: Moment, new: Moment| (old - new).max(new - old) < Span::millis(250);
    old.fetches.iter().zip(&new.fetches).all(|(old, new)| near(old.window.start, new.window.start))
}

fn upload(actions: Vec<UploadAction>, out: &mut Outbox) {
    out.actions.extend(actions.into_iter().map(Action::Upload));
}
