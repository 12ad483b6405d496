//! The coordinator's state machine. It takes [`Event`]s and the administrator's calls, and gives
//! [`Action`]s, [`Changes`] to store, and one deadline.
//!
//! A job runs in rounds. Before each round, a roll call finds out which peers are there and what they
//! hold. The round is then one audited schedule for one cohort. At most one job moves bytes at any
//! time. Only the ledgers and the roster are stored: after a restart, a roll call finds out the rest.

mod admin;
mod clamp;
mod context;
mod draft;
mod host_model;
mod io;
mod job;
mod outbox;
mod roster;
mod round;
#[cfg(test)]
mod tests;
mod wake;

use std::{collections::BTreeMap, net::SocketAddr};

use fdist_proto::{
    Features, FromPeer, Hello, JobId, Moment, Order, Outcome, PeerId, PeerMessage, Profile,
    Request, Span, ToPeer,
};

pub use self::{
    admin::AdminError,
    draft::live_request,
    host_model::PAYLOAD_SHARE,
    io::{Action, Changes, Event, PreparedPayload, StreamId},
    job::summary,
};
use self::{
    context::Context,
    job::{Job, Queue},
};
use crate::{
    model::{
        job::{JobRecord, JobState, Ledger},
        roster::PeerRecord,
        units::Rate,
    },
    peer::{TransferId, UploadAction},
};

#[derive(Clone, Debug)]
pub struct Settings {
    /// The machine that the coordinator runs on.
    pub profile: Profile,
    /// How long a peer may be silent before the others go on without it.
    pub patience: Span,
    /// The most peers of one site that are awake at once.
    pub max_awake: u64,
    /// Caps on the links into sites.
    pub site_rates: BTreeMap<String, Rate>,
}

pub struct Coordinator {
    context: Context,
    /// The jobs that may yet do something.
    jobs: BTreeMap<JobId, Job>,
    /// The changes that belong neither to the roster nor to one of `jobs`.
    pending: Changes,
}

impl Coordinator {
    /// Carries on with the stored peers, and with the ledgers of the jobs that can still run.
    pub fn new(
        now: Moment,
        settings: Settings,
        peers: Vec<PeerRecord>,
        ledgers: Vec<Ledger>,
    ) -> Self {
        let mut context = Context::new(now, settings, peers);
        // Without a dial, an idle peer would notice the restart only at its next keep-alive.
        for peer in context.roster.records().map(|record| record.id).collect::<Vec<_>>() {
            context.dial(peer);
        }
        let jobs =
            ledgers.into_iter().map(|ledger| (ledger.job.id, Job::restore(&mut context, ledger)));
        let mut coordinator = Self { jobs: jobs.collect(), context, pending: Changes::default() };
        coordinator.advance();
        coordinator
    }

    pub fn handle(&mut self, now: Moment, event: Event) {
        self.context.now = now;
        let cx = &mut self.context;
        match event {
            Event::Tick => {}
            Event::Connected { stream, peer, address, features, hello } => {
                self.handle_hello(stream, peer, address, features, *hello);
            }
            // A stream that has been replaced or closed no longer speaks for its peer.
            Event::Message { stream, peer, .. } | Event::Closed { stream, peer }
                if cx.roster.stream(peer) != Some(stream) => {}
            Event::Message { stream, peer, message } => match message {
                PeerMessage::Base(message) => self.handle_message(stream, peer, message),
                PeerMessage::ReleaseList(list) => {
                    let intact = list.into_releases().into_iter().filter(|(_, it)| !it.altered);
                    cx.roster.set_releases(peer, intact.map(|(name, it)| (name, it.hash)).collect())
                }
                _ => {}
            },
            Event::Closed { peer, .. } => cx.roster.disconnected(now, peer),
            Event::Prepared { job, base, prepared } => {
                self.with_job(job, |job, cx| job.handle_prepared(cx, base, prepared));
                // A payload that cannot be made ends its job.
                self.update_older(job);
            }
            Event::Asked { transfer, from, request } => {
                self.handle_request(transfer, from, &request)
            }
            Event::Served { job, transfer, bytes, complete } => {
                self.with_job(job, |job, cx| job.handle_served(cx, transfer, bytes, complete));
            }
        }
        self.advance();
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.context.outbox.pop()
    }

    /// When [`Event::Tick`] is due.
    pub fn deadline(&self) -> Option<Moment> {
        self.jobs.values().filter_map(Job::deadline).chain(self.context.waker.deadline()).min()
    }

    pub fn has_changes(&self) -> bool {
        self.context.roster.has_changes()
            || self.jobs.values().any(Job::has_changes)
            || !self.pending.acknowledgements.is_empty()
    }

    /// What has changed since the last call. After this call, jobs that are over are forgotten.
    pub fn take_changes(&mut self) -> Changes {
        let mut changes = std::mem::take(&mut self.pending);
        changes.peers = self.context.roster.take_changed();
        for job in self.jobs.values_mut() {
            job.take_changes(&mut changes);
        }
        self.jobs.retain(|_, job| !job.is_over());
        changes
    }

    fn handle_hello(
        &mut self,
        stream: StreamId,
        peer: PeerId,
        address: SocketAddr,
        features: Features,
        hello: Hello,
    ) {
        let (cx, resumed_ago) = (&mut self.context, hello.resumed_ago);
        let reconnection = match cx.roster.connected(cx.now, stream, peer, address, features, hello)
        {
            Ok(reconnection) => reconnection,
            Err(rejection) => return cx.reject(stream, rejection),
        };
        if let Some(replaced) = reconnection.replaced {
            cx.outbox.push(Action::Close(replaced));
        }
        let summoned = cx.waker.arrived(cx.now, peer, resumed_ago, &mut cx.roster);
        // The newest job goes first, so that a peer that has missed several releases of one name
        // fetches only the newest.
        let (mut jobs, mut names) = (Vec::new(), Vec::new());
        for (id, job) in self.jobs.iter_mut().rev() {
            let name = job.ledger().job.spec.release.name.clone();
            if job.handle_hello(cx, peer, &reconnection, names.contains(&name)) {
                jobs.push(*id);
                names.push(name);
            }
        }
        // The peer may fall silent after the welcome, so any roll call that its return starts must
        // reach it first.
        self.advance();
        let wake_time = self.context.roster.get(peer).and_then(|record| record.learned.wake_time);
        self.context.send(peer, ToPeer::Welcome { jobs, summoned, wake_time });
    }

    fn handle_message(&mut self, stream: StreamId, peer: PeerId, message: FromPeer) {
        let cx = &mut self.context;
        match message {
            FromPeer::Hello(_) => {}
            FromPeer::Profile(profile) => cx.roster.set_profile(peer, *profile),
            FromPeer::Goodbye { farewell, back_in } => {
                cx.roster.left(cx.now, peer, farewell, back_in);
                cx.waker.left(peer);
                cx.outbox.push(Action::Close(stream));
                for job in self.jobs.values_mut() {
                    job.handle_goodbye(cx, peer);
                }
            }
            FromPeer::Holding { job: id, holding } => match self.jobs.get_mut(&id) {
                Some(job) => job.handle_holding(cx, peer, holding),
                None => {
                    cx.order(peer, id, Order::Dismiss);
                }
            },
            FromPeer::Status { job, status } => {
                self.with_job(job, |job, cx| job.handle_status(cx, peer, status));
            }
            FromPeer::Trouble { job, from, kind, .. } => {
                self.with_job(job, |job, cx| job.handle_trouble(cx, peer, from, kind));
            }
            FromPeer::Account { job: id, serial, sent_at, mut account } => {
                clamp::account(&mut account);
                account.rebase(sent_at, cx.now);
                if account.outcome == Some(Outcome::Published) {
                    cx.roster.published(peer, id);
                }
                match self.jobs.get_mut(&id) {
                    Some(job) => job.handle_account(cx, peer, *account),
                    None => self.pending.late_accounts.push((id, peer, *account)),
                }
                self.pending.acknowledgements.push((stream, ToPeer::Settled { job: id, serial }));
            }
        }
    }

    fn handle_request(&mut self, transfer: TransferId, from: PeerId, request: &Request) {
        // A request can arrive just before the tick that starts its round.
        self.advance();
        let may_send = self.queue_for(request.job).busy_until.is_none();
        let (job, cx) = (self.jobs.get_mut(&request.job), &mut self.context);
        if !(may_send && job.is_some_and(|job| job.handle_request(cx, transfer, from, request))) {
            cx.outbox.push(Action::Upload(UploadAction::Refuse(transfer)));
        }
    }

    fn with_job(&mut self, id: JobId, work: impl FnOnce(&mut Job, &mut Context)) {
        if let Some(job) = self.jobs.get_mut(&id) {
            work(job, &mut self.context);
        }
    }

    /// Lets every job do what is due. When a job gives up its turn or reopens another, all jobs
    /// are asked again.
    fn advance(&mut self) {
        let mut again = true;
        while std::mem::take(&mut again) {
            let active = self.jobs.iter().filter(|(_, job)| !job.ledger().job.state.has_ended());
            for id in active.map(|(id, _)| *id).collect::<Vec<_>>() {
                let queue = self.queue_for(id);
                self.with_job(id, |job, cx| {
                    let had_turn = job.has_turn();
                    job.advance(cx, &queue);
                    again |= had_turn && !job.has_turn();
                });
                again |= self.update_older(id);
            }
        }
        let Context { now, waker, roster, outbox, .. } = &mut self.context;
        waker.tick(*now, roster, outbox);
    }

    /// What this job must know of the others to take its turn.
    fn queue_for(&self, id: JobId) -> Queue {
        let others = || self.jobs.iter().filter(|(other, _)| **other != id).map(|(_, job)| job);
        let running = others().find(|job| job.has_turn());
        let mut bookings: Vec<_> = others().filter_map(Job::booking).collect();
        bookings.sort();
        Queue {
            busy_until: running.map(|job| job.booking().map_or(self.context.now, |it| it.end)),
            bookings,
        }
    }

    /// Brings the older jobs of the same name into line with this one, and says whether any of them
    /// has got work from that.
    fn update_older(&mut self, id: JobId) -> bool {
        let Some(job) = self.jobs.get_mut(&id) else { return false };
        // An older release must never overwrite this one, nor reach a peer that this job will serve.
        let mut superseded = job.take_delivered();
        let Ledger { job: JobRecord { spec, state, .. }, members } = job.ledger();
        if matches!(state, JobState::Done | JobState::Partial) {
            superseded = members.keys().copied().collect();
        }
        let (name, was_stopped) = (spec.release.name.clone(), state.was_stopped());
        let mut reopened = false;
        for (_, older) in self.jobs.range_mut(..id) {
            if older.ledger().job.spec.release.name == name {
                older.supersede(&mut self.context, &superseded);
                // A missing peer that came back was left to this job, which now will not serve it.
                reopened |= was_stopped && older.catch_up_connected(&mut self.context);
            }
        }
        reopened
    }
}
