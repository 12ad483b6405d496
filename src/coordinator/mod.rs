//! The coordinator's state machine. It takes [`Event`]s and the administrator's calls, and gives
//! [`Action`]s, [`Changes`] to store, and one deadline.
//!
//! A job calls the roll to find out which peers are there and what they hold. The scheduler then
//! books those peers into rounds. A round is one audited schedule, and may carry the payloads of
//! several jobs. The roster, the catalog and the ledgers are stored: after a restart, a roll call
//! finds out the rest.

mod admin;
mod bookings;
mod catalog;
mod clamp;
mod context;
mod draft;
mod full_survey;
mod host_model;
mod io;
mod job;
mod jobs;
mod map;
mod measured;
mod outbox;
mod power;
mod rates;
mod reconcile;
mod roster;
mod round;
mod scheduler;
mod survey;
mod targets;
#[cfg(test)]
mod tests;
mod wake;
mod wake_tests;

use std::{
    collections::BTreeMap,
    fmt,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use fdist_proto::{
    Account, Activity, CoordinatorMessage, Features, FromPeer, Hash, Hello, JobId, Moment, Order,
    Party, PeerId, PeerMessage, Profile, RebootReport, SetAsideList, Span, StatusTime, SurveyReply,
    ToPeer, Window, Withdrawn,
};

pub use self::{
    admin::{AdminError, NewPush, NewRollback, PlannedJob},
    catalog::{Import, retention::Limits as RetentionLimits},
    draft::live_request,
    host_model::PAYLOAD_SHARE,
    io::{Action, Base, Changes, Event, PayloadRequest, PreparedPayload, Stored, StreamId},
};
use self::{
    catalog::{Copies, Names, retention},
    context::Context,
    full_survey::FullSurvey,
    job::Job,
    jobs::Jobs,
    measured::MeasuredTree,
    reconcile::Reconciler,
    roster::Roster,
    scheduler::Scheduler,
    wake_tests::WakeTests,
};
use crate::model::{job::LateReport, network::DeclaredSwitch, releases::Hours, units::Rate};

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
    pub switches: Vec<DeclaredSwitch>,
    /// Whether a job may survey the network when it needs to.
    pub auto_survey: bool,
    /// The best of the addresses at which the coordinator listens.
    pub address: Option<IpAddr>,
    /// A random value, from which the keys of surveys are derived.
    pub secret: Hash,
    pub retention: RetentionLimits,
    pub calendar: Arc<dyn Calendar>,
}

/// Knows the time zone, which the state machine does not.
pub trait Calendar: fmt::Debug + Send + Sync {
    /// The nights of a job that keeps to these hours from `now` on.
    fn nights(&self, hours: Hours, now: Moment) -> Vec<Window>;
}

pub struct Coordinator {
    context: Context,
    jobs: Jobs,
    scheduler: Scheduler,
    reconciler: Reconciler,
    /// The survey that the administrator has asked for, while it runs.
    survey: Option<FullSurvey>,
    wake_tests: WakeTests,
    /// The changes that belong neither to the context nor to one of the jobs.
    pending: Changes,
}

impl Coordinator {
    pub fn new(now: Moment, settings: Settings, stored: Stored) -> Self {
        let Stored { peers, names, copies, ledgers, next_job, network } = stored;
        let (roster, measured) = (Roster::new(peers, network.server), MeasuredTree::new(network));
        let mut context =
            Context::new(now, settings, roster, measured, Names::new(names), Copies::new(copies));
        // Without a dial, an idle peer would notice the restart only at its next keep-alive.
        for peer in context.roster.records().map(|record| record.id).collect::<Vec<_>>() {
            context.dial(peer);
        }
        let mut jobs = Jobs::restore(&mut context, ledgers, next_job);
        // The limits may have changed, or the last run may have ended before it pruned.
        for name in context.names.all().map(|record| record.name.clone()).collect::<Vec<_>>() {
            jobs.apply_retention(&mut context, &name);
        }
        let (reconciler, (scheduler, wake_tests, pending)) =
            (Reconciler::new(), Default::default());
        let mut coordinator =
            Self { context, jobs, scheduler, reconciler, survey: None, wake_tests, pending };
        coordinator.advance();
        coordinator
    }

    pub fn handle(&mut self, now: Moment, event: Event) {
        self.context.now = now;
        let cx = &mut self.context;
        match event {
            Event::Tick => {}
            Event::Attached(attachment) => cx.roster.set_attachment(Party::Coordinator, attachment),
            Event::Probed(reply) => self.handle_survey_reply(Party::Coordinator, &reply),
            Event::Connected { stream, peer, address, features, hello } => {
                self.handle_hello(stream, peer, address, features, *hello);
            }
            // A stream that has been replaced or closed no longer speaks for its peer.
            Event::Message { stream, peer, .. } | Event::Closed { stream, peer }
                if cx.roster.stream(peer) != Some(stream) => {}
            Event::Message { stream, peer, message } => match message {
                PeerMessage::Base(message) => self.handle_message(stream, peer, message),
                PeerMessage::ReleaseList(list) => {
                    cx.copies.listed(&cx.names, peer, &list.into_releases());
                    self.reconciler.request_removals(cx, peer);
                }
                PeerMessage::CopyReport(report) => cx.copies.reported(&cx.names, peer, report),
                PeerMessage::Withdrawn(withdrawn) => self.handle_withdrawn(peer, withdrawn),
                PeerMessage::SetAside(SetAsideList { job, mut items }) => {
                    clamp::set_aside(&mut items);
                    self.take_report(job, peer, LateReport::SetAside(items));
                }
                PeerMessage::Reboot(RebootReport { job, reboot }) => {
                    self.take_report(job, peer, LateReport::Reboot(now, reboot));
                }
                PeerMessage::Power(report) => {
                    if let Some((job, it)) =
                        power::handle_report(cx, &mut self.wake_tests, peer, report)
                    {
                        self.take_report(job, peer, LateReport::LeftOn(it));
                    }
                }
                PeerMessage::StatusTime(StatusTime { job, sent_at }) => {
                    // Nothing follows from it until the round's next check.
                    return self.scheduler.handle_status_time(cx, job, peer, sent_at);
                }
                PeerMessage::Attachment(it) => cx.roster.set_attachment(Party::Peer(peer), it),
                PeerMessage::Survey(reply) => self.handle_survey_reply(Party::Peer(peer), &reply),
                _ => {}
            },
            Event::Closed { peer, .. } => cx.roster.disconnected(now, peer),
            Event::Prepared { job, base, prepared } => {
                self.with_job(job, |job, cx| job.handle_prepared(cx, base, prepared));
            }
            Event::Asked { transfer, from, request } => {
                // A request can arrive just before the tick that starts its round.
                self.advance();
                self.scheduler.handle_request(&mut self.context, transfer, from, &request);
            }
            Event::Served { job, transfer, bytes, complete } => {
                self.scheduler.handle_served(cx, &mut self.jobs, job, transfer, bytes, complete);
            }
        }
        self.advance();
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.context.outbox.pop()
    }

    /// When [`Event::Tick`] is due.
    pub fn deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.jobs.deadline(),
            self.scheduler.deadline(),
            self.reconciler.deadline(),
            self.context.waker.deadline(),
            self.wake_tests.deadline(),
            self.survey.as_ref().and_then(FullSurvey::deadline),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn has_changes(&self) -> bool {
        let Context { roster, measured, names, copies, .. } = &self.context;
        roster.has_changes()
            || measured.has_changes()
            || names.has_changes()
            || copies.has_changes()
            || self.jobs.all().any(Job::has_changes)
            || !self.pending.late_reports.is_empty()
            || !self.pending.acknowledgements.is_empty()
    }

    /// What has changed since the last call.
    pub fn take_changes(&mut self) -> Changes {
        let mut changes = std::mem::take(&mut self.pending);
        changes.peers = self.context.roster.take_changed();
        self.context.waker.changes_taken();
        let Context { roster, measured, .. } = &mut self.context;
        if roster.take_server_changed() || measured.has_changes() {
            changes.network = roster.learned(Party::Coordinator).map(|it| measured.take_record(it));
        }
        changes.names = self.context.names.take_changed();
        changes.copies = self.context.copies.take_changed();
        self.jobs.take_changes(&mut changes);
        changes
    }

    /// All the changes that were taken are stored. Until then, closed jobs stay in memory, so that
    /// they can be read although the disk is full.
    pub fn stored(&mut self) {
        self.jobs.forget_stored(&self.context);
        self.reconciler.set_can_store(&mut self.context, true);
        self.context.waker.changes_stored(self.context.now);
    }

    /// The changes that were taken could not be stored. The caller keeps them, and tries again.
    pub fn not_stored(&mut self) {
        self.reconciler.set_can_store(&mut self.context, false);
        self.context.waker.changes_stored(self.context.now);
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
        let known_jobs = hello.jobs.clone();
        let reconnection = match cx.roster.connected(cx.now, stream, peer, address, features, hello)
        {
            Ok(reconnection) => reconnection,
            Err(rejection) => return cx.reject(stream, rejection),
        };
        if let Some(replaced) = reconnection.replaced {
            cx.outbox.push(Action::Close(replaced));
        }
        rates::expire(cx, Party::Peer(peer));
        rates::expire(cx, Party::Coordinator);
        let summoned = cx.waker.arrived(cx.now, peer, resumed_ago, &mut cx.roster);
        cx.copies.greeted(peer, &known_jobs, reconnection.restarted.then_some(cx.now));
        if let Some(name) = cx.roster.get(peer).map(|record| record.name.clone()) {
            cx.send(peer, CoordinatorMessage::Name(name));
        }
        cx.advise(peer);
        self.reconciler.greet(cx, peer);
        self.scheduler.handle_hello(cx, &mut self.jobs, peer, &reconnection);
        let jobs = self.jobs.greet(cx, peer);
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
                cx.outbox.push(Action::Close(stream));
                self.scheduler.handle_goodbye(cx, &mut self.jobs, peer);
            }
            FromPeer::Holding { job: id, holding } => match self.jobs.get_mut(id) {
                Some(job) => {
                    if job.handle_holding(cx, peer, holding) {
                        self.scheduler.add_latecomer(peer);
                    }
                }
                None => {
                    cx.order(peer, id, Order::Dismiss);
                }
            },
            FromPeer::Status { job, status } => {
                if status.revision == 0 && matches!(status.activity, Activity::Resting { .. }) {
                    cx.copies.rested(peer, job);
                }
                self.scheduler.handle_status(cx, &mut self.jobs, job, peer, status);
                if status.activity == Activity::Checking {
                    self.with_job(job, |job, cx| job.handle_checking(cx, peer));
                }
            }
            FromPeer::Trouble { job, from, kind, .. } => {
                self.scheduler.handle_trouble(cx, job, peer, from, kind);
            }
            FromPeer::Account { job: id, serial, sent_at, mut account } => {
                clamp::account(&mut account);
                account.rebase(sent_at, cx.now);
                self.handle_account(peer, id, account);
                self.pending.acknowledgements.push((stream, ToPeer::Settled { job: id, serial }));
            }
        }
    }

    fn handle_account(&mut self, peer: PeerId, id: JobId, account: Box<Account>) {
        let cx = &mut self.context;
        let published = cx.copies.accounted(&cx.names, peer, id, &account);
        self.scheduler.handle_account(cx, &mut self.jobs, id, peer, &account);
        match self.jobs.get_mut(id) {
            Some(job) => job.handle_account(cx, peer, *account),
            None => self.pending.late_reports.push((id, peer, LateReport::Account(account))),
        }
        if let Some(name) = published {
            self.reconciler.forget_request(peer, &name);
            self.reconciler.request_removals(cx, peer);
        }
    }

    /// Enters in a job's ledger what has no consequence for the job's course.
    fn take_report(&mut self, id: JobId, peer: PeerId, report: LateReport) {
        match self.jobs.get_mut(id).map(|job| job.members.ledger.member_mut(peer)) {
            Some(member) => {
                member.into_iter().for_each(|member| member.take_report(report.clone()))
            }
            None => self.pending.late_reports.push((id, peer, report)),
        }
    }

    fn handle_withdrawn(&mut self, peer: PeerId, Withdrawn { name, result }: Withdrawn) {
        let cx = &mut self.context;
        let Some(record) = cx.names.get(&name) else { return };
        if result.is_ok() {
            self.reconciler.forget_request(peer, &name);
        }
        cx.copies.edit(peer, &name, |copy| match result {
            Ok(()) => {
                copy.found(None);
                copy.error = None;
                retention::shorten(record, copy);
            }
            Err(mut failure) => {
                clamp::text(&mut failure.detail);
                copy.error = Some(failure.detail);
            }
        });
    }

    fn handle_survey_reply(&mut self, from: Party, reply: &SurveyReply) {
        if let Some(survey) = &mut self.survey {
            survey.handle_reply(from, reply);
        }
        self.scheduler.handle_survey_reply(from, reply);
    }

    fn with_job(&mut self, id: JobId, work: impl FnOnce(&mut Job, &mut Context)) {
        if let Some(job) = self.jobs.get_mut(id) {
            work(job, &mut self.context);
        }
    }

    /// Lets the jobs, the scheduler and the reconciler do what is due, until none gives another more
    /// to do.
    fn advance(&mut self) {
        let cx = &mut self.context;
        self.survey.take_if(|survey| survey.advance(cx));
        let is_surveying = self.survey.is_some();
        self.jobs.advance(cx);
        while self.scheduler.advance(cx, &mut self.jobs, is_surveying)
            || self.reconciler.run(cx, &mut self.jobs)
        {
            self.jobs.advance(cx);
        }
        self.wake_tests.advance(cx);
        cx.waker.tick(cx.now, &mut cx.roster, &mut cx.outbox);
    }
}
