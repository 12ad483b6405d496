//! One job at one peer: its orders, its spool, and the way from the first chunk to the install.

mod account;
mod offer;
mod pause;
mod publishing;
mod reboot;
mod windows;

use fdist_proto::{
    ChunkSet, Failure, Hash, Instructions, JobId, Moment, Order, Outcome, PeerId, Reboot, Request,
    Span, Window,
};

pub(super) use self::publishing::Others;
use self::{account::Reporting, offer::Offer, pause::Pause, publishing::Stage};
use super::{
    Action, FetchFailure, JobEvent, Outbox, TransferId, UploadAction, Uploads,
    control::Control,
    downloads::Downloads,
    journal::{Entry, Orders},
};

pub(super) struct Job {
    id: JobId,
    entry: Entry,
    spool: SpoolStatus,
    offer: Offer,
    stage: Stage,
    downloads: Downloads,
    uploads: Uploads,
    reporting: Reporting,
    /// Set while a survey holds the transfers still.
    paused: Option<Pause>,
    /// Whether the account's last window is still open.
    in_window: bool,
    /// Whether the control stream has stayed open ever since the last window closed.
    stayed_connected: bool,
    /// When a window last opened or closed, or a chunk last came.
    last_activity: Moment,
    /// The same for all the peer's jobs.
    pub machine_active_at: Moment,
    /// When the peer was told to stand by while this job was keeping it awake.
    standby_since: Option<Moment>,
    /// The time asleep since the last window. It enters the account if another window follows.
    slept: Span,
    /// When the machine last woke.
    woke: Moment,
    /// When a window of another job closed, if the machine has not slept since.
    others_closed: Option<Moment>,
}

enum SpoolStatus {
    Closed,
    Opening,
    Open(ChunkSet),
}

impl Job {
    /// `sleep` is the sleep from which the machine was woken for this job.
    pub fn new(now: Moment, id: JobId, sleep: Window) -> Self {
        Self { slept: sleep.length(), woke: sleep.end, ..Self::with(now, id, Entry::default()) }
    }

    /// Carries on after a restart in the boot with this number. A published payload is no longer
    /// served: its spool may be gone.
    pub fn restore(now: Moment, boot: u64, (id, entry): (JobId, Entry), out: &mut Outbox) -> Self {
        let mut job = Self::with(now, id, entry);
        if job.entry.account.outcome.is_none() {
            job.open(out);
            job.apply_instructions(now, out);
        }
        if job.resume_install(out) || job.awaits_reboot() {
            job.reopen_window(now, out);
        }
        if job.entry.reboot.as_ref().is_some_and(|reboot| reboot.boot != boot) {
            job.end_reboot(now, Reboot::Done, out);
        }
        job
    }

    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    pub fn last_activity(&self) -> Moment {
        self.last_activity
    }

    /// Whether nothing is left to do, or to tell.
    pub fn is_over(&self) -> bool {
        self.entry.orders == Orders::Dismissed
            && !self.in_window
            && !self.awaits_reboot()
            && !matches!(self.spool, SpoolStatus::Opening)
            && self.is_settled()
    }

    pub fn handle_order(&mut self, now: Moment, sent_at: Moment, order: Order, out: &mut Outbox) {
        self.reporting.abandoned = false;
        match order {
            Order::Offer(release) => {
                if self.entry.orders == Orders::Dismissed {
                    self.entry.orders = Orders::Standby { wake_at: None };
                }
                self.offer.offered(*release);
            }
            Order::Standby { wake_at } => {
                let wake_at = wake_at.map(|at| at.rebased(sent_at, now));
                self.standby_since = self.is_engaged(now).then_some(now);
                self.stand_by(wake_at, out);
            }
            Order::Instruct(mut instructions) => {
                instructions.rebase(sent_at, now);
                self.unpause(now, out);
                self.instruct(now, instructions, out);
            }
            Order::Dismiss => self.dismiss(out),
        }
    }

    pub fn stand_by(&mut self, wake_at: Option<Moment>, out: &mut Outbox) {
        self.replace_orders(Orders::Standby { wake_at }, out);
        self.stop_transfers(out);
    }

    pub fn dismiss(&mut self, out: &mut Outbox) {
        self.replace_orders(Orders::Dismissed, out);
        self.stop_transfers(out);
    }

    /// Ends a job whose account the coordinator will never take. A publish or an install that has
    /// begun still runs to its end.
    pub fn abandon(&mut self, out: &mut Outbox) {
        self.dismiss(out);
        self.reporting.abandoned = true;
    }

    /// Accepts a request if the instructions plan for it, and says whether they do.
    pub fn admit(
        &mut self,
        transfer: TransferId,
        from: PeerId,
        request: &Request,
        out: &mut Outbox,
    ) -> bool {
        let ready = matches!(self.spool, SpoolStatus::Open(_)) && self.root() == Some(request.root);
        let actions = ready.then(|| self.uploads.admit(transfer, from, request)).flatten();
        actions.map(|actions| upload(actions, out)).is_some()
    }

    pub fn handle(&mut self, now: Moment, event: JobEvent, out: &mut Outbox) {
        match event {
            JobEvent::Inspected(found) => self.inspected(now, &found, out),
            JobEvent::Opened { root, .. } if self.root() != Some(root) => {}
            JobEvent::Opened { held: Ok(held), .. } => self.spool = SpoolStatus::Open(held),
            JobEvent::Opened { held: Err(failure), .. } | JobEvent::Published(Err(failure)) => {
                self.stage = Stage::Idle;
                self.fail(now, failure, out);
            }
            JobEvent::Progress(chunks) => {
                if let SpoolStatus::Open(held) = &mut self.spool
                    && *held != chunks
                {
                    *held = chunks;
                    self.last_activity = now;
                }
            }
            JobEvent::Fetched { fetch, bytes, result } => {
                self.fetched(now, fetch, bytes, result, out)
            }
            JobEvent::Served { transfer, bytes, complete } => {
                let record = self.uploads.ended(now, transfer, bytes, complete);
                self.record(record);
            }
            JobEvent::SetAside(items) => self.set_aside(items, out),
            JobEvent::Published(Ok(())) => self.published(now, out),
            JobEvent::NeedsReboot { boot } => self.need_reboot(boot),
            JobEvent::Installed(install) => self.installed(now, install, out),
        }
    }

    pub fn resumed(&mut self, now: Moment, sleep: Window, out: &mut Outbox) {
        let slept = sleep.length();
        let account = &mut self.entry.account;
        if self.in_window && account.windows.last().is_some_and(|it| now - it.start < slept) {
            // The timer opened this window after the sleep, just before the resume was reported.
            let first = account.windows.len() == 1;
            let booked = if first { &mut account.suspended_before } else { &mut account.suspended };
            *booked = *booked + slept;
            return;
        }
        if slept < windows::SHORTEST_SLEEP && !self.in_window && self.next_start(now).is_none() {
            self.record_failed_sleep(out);
        }
        self.slept = self.slept + slept;
        if slept > Span::ZERO {
            (self.woke, self.others_closed) = (sleep.end, None);
            // A suspend that came unannounced ends the window where it began.
            self.close_window(now - slept, out);
            self.interrupt(out);
        }
    }

    /// Drops instructions whose time is up. This comes before anything is started for them.
    pub fn expire(&mut self, now: Moment, control: &Control, out: &mut Outbox) {
        if self.stop_at(control).is_some_and(|stop| now >= stop) {
            self.stand_by(None, out);
        }
    }

    pub fn step(&mut self, now: Moment, suspending: bool, others: Others, out: &mut Outbox) {
        self.inspect_if_due(others, out);
        if suspending {
            self.interrupt(out);
        } else {
            self.transfer(now, out);
        }
        self.update_window(now, suspending, others, out);
        self.note_rest(now, out);
    }

    /// Tells the coordinator what is due.
    pub fn talk(&mut self, now: Moment, control: &Control, out: &mut Outbox) {
        self.stayed_connected &= control.is_open();
        if control.is_open() {
            self.report(now, out);
            self.answer_offer(now, out);
        }
    }

    fn with(now: Moment, id: JobId, entry: Entry) -> Self {
        Self {
            id,
            entry,
            spool: SpoolStatus::Closed,
            offer: Offer::default(),
            stage: Stage::Idle,
            downloads: Downloads::default(),
            uploads: Uploads::default(),
            reporting: Reporting::default(),
            paused: None,
            in_window: false,
            stayed_connected: false,
            last_activity: now,
            machine_active_at: now,
            standby_since: None,
            slept: Span::ZERO,
            woke: now,
            others_closed: None,
        }
    }

    fn instructions(&self) -> Option<&Instructions> {
        match &self.entry.orders {
            Orders::Instructed(instructions) => Some(instructions),
            _ => None,
        }
    }

    /// Whether it is reading its disk, for an offer or to open its spool.
    fn is_checking(&self) -> bool {
        matches!(self.spool, SpoolStatus::Opening) || self.offer.is_unanswered()
    }

    fn root(&self) -> Option<Hash> {
        self.entry.delivery.as_ref().map(|(_, payload)| payload.root)
    }

    fn replace_orders(&mut self, orders: Orders, out: &mut Outbox) {
        self.entry.orders = orders;
        self.paused = None;
        self.offer.close();
        out.journal_changed = true;
    }

    fn instruct(&mut self, now: Moment, instructions: Box<Instructions>, out: &mut Outbox) {
        let known = self.instructions().is_some_and(|old| old.revision == instructions.revision);
        if known && self.instructions().is_some_and(|old| on_time(old, &instructions)) {
            self.offer.close();
            return self.reporting.status_due();
        }
        let delivery = Some((instructions.release.clone(), instructions.payload));
        let failed = matches!(self.entry.account.outcome, Some(Outcome::Failed(_)));
        let published = self.is_published();
        self.replace_orders(Orders::Instructed(instructions), out);
        self.reporting.status_due();
        if !published && !self.is_at_work() && (self.entry.delivery != delivery || failed && !known)
        {
            self.stop_transfers(out);
            self.entry.delivery = delivery;
            self.entry.account.outcome = None;
            self.open(out);
        }
        self.apply_instructions(now, out);
    }

    fn open(&mut self, out: &mut Outbox) {
        if let Some((release, payload)) = self.entry.delivery.clone() {
            self.spool = SpoolStatus::Opening;
            out.push(Action::Open { job: self.id, release, payload });
        }
    }

    /// Starts to follow the instructions, if the spool holds the payload that they are about.
    fn apply_instructions(&mut self, now: Moment, out: &mut Outbox) {
        let Orders::Instructed(orders) = &self.entry.orders else { return };
        if matches!(self.spool, SpoolStatus::Closed) || self.root() != Some(orders.payload.root) {
            return self.stop_transfers(out);
        }
        self.downloads.instruct(now, orders, out);
        upload(
            self.uploads.instruct(now, orders.cut(), orders.patience, orders.serves.clone()),
            out,
        );
    }

    fn transfer(&mut self, now: Moment, out: &mut Outbox) {
        let (Orders::Instructed(orders), SpoolStatus::Open(held)) =
            (&self.entry.orders, &self.spool)
        else {
            return;
        };
        self.downloads.prune(held);
        if self.is_paused() {
            return;
        }
        self.downloads.start(now, self.id, orders, held, out);
        upload(self.uploads.grant(now), out);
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
            // The sender has probably been paused too.
            Err(FetchFailure::Trouble(_)) if self.is_paused() => {}
            Err(FetchFailure::Trouble(kind)) => self.reporting.fetch_failed(from, kind),
            Err(FetchFailure::Local(failure)) => self.fail(now, failure, out),
        }
    }

    fn held_chunks(&self) -> u64 {
        match &self.spool {
            SpoolStatus::Open(held) => held.count(),
            _ => 0,
        }
    }

    fn fail(&mut self, now: Moment, failure: Failure, out: &mut Outbox) {
        self.stop_transfers(out);
        self.spool = SpoolStatus::Closed;
        self.entry.account.outcome = Some(Outcome::Failed(failure));
        self.result_changed(now, out);
    }

    fn interrupt(&mut self, out: &mut Outbox) {
        self.downloads.interrupt(out);
        upload(self.uploads.interrupt(), out);
    }

    fn stop_transfers(&mut self, out: &mut Outbox) {
        self.downloads.clear(out);
        upload(self.uploads.clear(), out);
    }
}

/// Whether two copies of the same instructions differ by no more than the delay of the network.
fn on_time(old: &Instructions, new: &Instructions) -> bool {
    let near = |old: Moment, new: Moment| (old - new).max(new - old) < Span::millis(250);
    old.fetches.iter().zip(&new.fetches).all(|(old, new)| near(old.window.start, new.window.start))
}

fn upload(actions: Vec<UploadAction>, out: &mut Outbox) {
    out.actions.extend(actions.into_iter().map(Action::Upload));
}
