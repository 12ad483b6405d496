//! The coordinator's state machine: [`Event`]s and the administrator's calls in, [`Action`]s and
//! [`Changes`] out, and one deadline.
//!
//! A job runs as rounds. Before each, a roll call finds out who is there and what they hold; a round
//! is then one audited schedule for one cohort. At most one job moves bytes at any time. Only
//! ledgers and the roster are stored: after a restart, a roll call finds out the rest.

mod admin;
mod host_model;
mod io;
mod job;
mod roster;
mod round;
mod wake;

use std::{collections::BTreeMap, net::SocketAddr};

use fdist_proto::{
    Features, FromPeer, Hello, JobId, Moment, PeerId, PeerMessage, Profile, Span, ToPeer,
};

pub use self::{
    admin::AdminError,
    host_model::PAYLOAD_SHARE,
    io::{Action, Changes, Event, LinkId, PreparedPayload},
    job::{live_request, summary},
};
use self::{
    job::{Job, Queue},
    roster::{Greeting, Roster},
    wake::Waker,
};
use crate::{
    model::{
        job::{JobState, Ledger},
        roster::PeerRecord,
        units::Rate,
    },
    peer::UploadAction,
};

#[derive(Clone, Debug)]
pub struct Settings {
    /// The coordinator's own machine.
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
    pending: Changes,
}

/// What every job works with.
struct Context {
    now: Moment,
    settings: Settings,
    roster: Roster,
    waker: Waker,
}

impl Coordinator {
    /// Carries on with the stored peers, and the ledgers of the jobs that had not finally ended.
    pub fn new(
        now: Moment,
        settings: Settings,
        peers: Vec<PeerRecord>,
        ledgers: Vec<Ledger>,
    ) -> Self {
        let context =
            Context { now, settings, roster: Roster::new(peers), waker: Waker::default() };
        let jobs = ledgers.into_iter().map(|ledger| (ledger.job.id, Job::restore(now, ledger)));
        let mut coordinator = Self { context, jobs: jobs.collect(), pending: Changes::default() };
        // An idle peer would not miss its coordinator before its next keep-alive.
        let roster = &mut coordinator.context.roster;
        for peer in roster.records().map(|record| record.id).collect::<Vec<_>>() {
            roster.dial(peer);
        }
        coordinator.advance();
        coordinator
    }

    pub fn handle(&mut self, now: Moment, event: Event) {
        self.context.now = now;
        let cx = &mut self.context;
        match event {
            Event::Tick => {}
            Event::Connected { link, peer, address, features, hello } => {
                self.greet(link, peer, address, features, *hello);
            }
            Event::Message { link, peer, .. } if cx.roster.link(peer) != Some(link) => {}
            Event::Message { link, peer, message } => match message {
                PeerMessage::Base(message) => self.hear(link, peer, message),
                PeerMessage::ReleaseList(list) => {
                    cx.roster.edit(peer, |record| record.releases = list.into_releases())
                }
                _ => {}
            },
            Event::Closed { link, peer } => {
                if cx.roster.link(peer) == Some(link) {
                    cx.roster.part(now, peer, None);
                }
            }
            Event::Prepared { job, base, prepared } => {
                self.jobs.entry(job).and_modify(|job| job.prepared(cx, base, prepared));
            }
            Event::Asked { transfer, from, request } => {
                self.advance();
                let free = self.queue_for(request.job).busy_until.is_none();
                let (job, cx) = (self.jobs.get_mut(&request.job), &mut self.context);
                if !(free && job.is_some_and(|job| job.admit(cx, transfer, from, &request))) {
                    cx.act(Action::Upload(UploadAction::Refuse(transfer)));
                }
            }
            Event::Served { job, transfer, bytes, complete } => {
                self.jobs.entry(job).and_modify(|job| job.served(cx, transfer, bytes, complete));
            }
        }
        self.advance();
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.context.roster.actions.pop_front()
    }

    /// When [`Event::Tick`] is due.
    pub fn deadline(&self) -> Option<Moment> {
        self.jobs.values().filter_map(Job::deadline).chain(self.context.waker.deadline()).min()
    }

    pub fn has_changes(&self) -> bool {
        self.context.roster.has_changes()
            || self.jobs.values().any(Job::has_changes)
            || !self.pending.receipts.is_empty()
    }

    /// What has changed since the last call. Jobs that are over leave the machine with it.
    pub fn take_changes(&mut self) -> Changes {
        let mut changes = std::mem::take(&mut self.pending);
        changes.peers = self.context.roster.take_changed();
        self.jobs.values_mut().for_each(|job| job.take_changes(&mut changes));
        self.jobs.retain(|_, job| !job.is_over());
        changes
    }

    fn greet(
        &mut self,
        link: LinkId,
        peer: PeerId,
        address: SocketAddr,
        features: Features,
        hello: Hello,
    ) {
        let cx = &mut self.context;
        let (resumed_ago, old_addresses) = (hello.resumed_ago, cx.roster.addresses(peer));
        let Greeting::Welcome { restarted } = cx.roster.greet(cx.now, link, peer, address, hello)
        else {
            return;
        };
        cx.roster.edit(peer, |record| record.features = Some(features));
        let summoned = cx.waker.arrived(cx.now, peer, resumed_ago, &mut cx.roster);
        let moved = cx.roster.addresses(peer) != old_addresses;
        // Newest first: a peer that missed several releases of one name fetches only the newest.
        let mut names = Vec::new();
        let mut jobs = Vec::new();
        for (id, job) in self.jobs.iter_mut().rev() {
            let name = job.ledger().job.spec.release.name.clone();
            if job.greet(cx, peer, restarted, moved, names.contains(&name)) {
                jobs.push(*id);
                names.push(name);
            }
        }
        // Any call that the peer's return starts is under way before it may fall silent again.
        self.advance();
        let wake_time = self.context.roster.get(peer).and_then(|record| record.learned.wake_time);
        self.context.roster.send(peer, ToPeer::Welcome { jobs, summoned, wake_time });
    }

    fn hear(&mut self, link: LinkId, peer: PeerId, message: FromPeer) {
        let cx = &mut self.context;
        match message {
            FromPeer::Hello(_) => {}
            FromPeer::Profile(profile) => cx.roster.describe(peer, *profile),
            FromPeer::Goodbye { farewell, back_in } => {
                cx.roster.part(cx.now, peer, Some((farewell, back_in)));
                cx.act(Action::Close(link));
                self.jobs.values_mut().for_each(|job| job.hear_goodbye(cx, peer));
            }
            FromPeer::Holding { job, holding } => {
                self.jobs.entry(job).and_modify(|job| job.hear_holding(cx, peer, holding));
            }
            FromPeer::Status { job, status } => {
                self.jobs.entry(job).and_modify(|job| job.hear_status(cx, peer, status));
            }
            FromPeer::Trouble { job, from, kind, .. } => {
                self.jobs.entry(job).and_modify(|job| job.hear_trouble(cx, peer, from, kind));
            }
            FromPeer::Account { job: id, serial, sent_at, mut account } => {
                host_model::clamp_account(&mut account);
                account.rebase(sent_at, cx.now);
                match self.jobs.get_mut(&id) {
                    Some(job) => job.hear_account(cx, peer, *account),
                    None => self.pending.late_accounts.push((id, peer, *account)),
                }
                self.pending.receipts.push((link, ToPeer::Settled { job: id, serial }));
            }
        }
    }

    /// Lets every job do what is due. One job's end can be another's turn, hence the loop.
    fn advance(&mut self) {
        loop {
            let mut released = false;
            let active = self.jobs.iter().filter(|(_, job)| !job.ledger().job.state.has_ended());
            for id in active.map(|(id, _)| *id).collect::<Vec<_>>() {
                let queue = self.queue_for(id);
                let Some(job) = self.jobs.get_mut(&id) else { continue };
                let held = job.holds_queue();
                job.advance(&mut self.context, &queue);
                released |= held && !job.holds_queue();
                self.supersede_before(id);
            }
            if !released {
                break;
            }
        }
        let Context { now, waker, roster, .. } = &mut self.context;
        waker.tick(*now, roster);
    }

    /// What the other jobs leave for this one.
    fn queue_for(&self, id: JobId) -> Queue {
        let others = || self.jobs.iter().filter(|(other, _)| **other != id).map(|(_, job)| job);
        let holder = others().find(|job| job.holds_queue());
        let mut bookings: Vec<_> = others().filter_map(Job::booking).collect();
        bookings.sort();
        Queue {
            busy_until: holder
                .map(|job| job.booking().map_or(self.context.now, |window| window.end)),
            bookings,
        }
    }

    /// An older release never overwrites a newer one, nor is it kept for a peer that missed both.
    fn supersede_before(&mut self, id: JobId) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        let mut peers = job.take_delivered();
        let ledger = job.ledger();
        if matches!(ledger.job.state, JobState::Done | JobState::Partial) {
            peers = ledger.members.keys().copied().collect();
        }
        let name = ledger.job.spec.release.name.clone();
        for (_, older) in self.jobs.range_mut(..id) {
            if older.ledger().job.spec.release.name == name {
                older.supersede(&mut self.context, &peers);
            }
        }
    }
}

impl Context {
    fn act(&mut self, action: Action) {
        self.roster.actions.push_back(action);
    }
}
