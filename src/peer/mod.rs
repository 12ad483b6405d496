//! The peer's state machine: [`Event`]s in, [`Action`]s out, and one deadline.
//!
//! What always holds: only a payload whose every chunk was verified is published; a peer serves
//! only whom its instructions name; and nothing keeps it awake without bound.

mod downloads;
mod io;
mod job;
mod journal;
mod link;
mod uploads;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};

use fdist_proto::{
    CoordinatorMessage, FromPeer, JobId, Moment, PeerId, Request, Span, ToPeer, Window,
};

pub use self::{
    io::{Action, Event, FetchFailure, JobEvent},
    journal::Journal,
    uploads::{TransferId, UploadAction, Uploads},
};
use self::{job::Job, link::Link};
use crate::power::Need;

/// How long a request waits for instructions that may still be on their way here.
const EARLY_REQUEST_WAIT: Span = Span::millis(500);
const MAX_EARLY_REQUESTS: usize = 64;
/// A job or a window that comes this soon after a resume is taken to have ended that sleep.
const JUST_WOKEN: Span = Span::seconds(90);
const LONGEST_SWITCH: Span = Span::seconds(20);

pub struct Peer {
    jobs: BTreeMap<JobId, Job>,
    link: Link,
    early: Vec<EarlyRequest>,
    need: Need,
    /// Between the announcement of a suspend and the resume, nothing starts.
    suspending: bool,
    /// When the last suspend was announced.
    announced: Moment,
    last_sleep: Window,
    out: Outbox,
    stepped: Moment,
}

/// What the parts of the machine hand upwards.
#[derive(Default)]
struct Outbox {
    actions: VecDeque<Action>,
    next_fetch: u64,
    journal_changed: bool,
}

struct EarlyRequest {
    transfer: TransferId,
    from: PeerId,
    request: Request,
    expires: Moment,
}

impl Peer {
    /// `seed` spreads the retries of a fleet whose coordinator restarts.
    pub fn new(now: Moment, journal: Journal, seed: u64) -> Self {
        let mut out = Outbox::default();
        let restore = |(id, entry)| (id, Job::restore(now, id, entry, &mut out));
        let mut peer = Self {
            jobs: journal.jobs.into_iter().map(restore).collect(),
            link: Link::new(now, seed),
            early: Vec::new(),
            need: Need::Free { wake_at: None },
            suspending: false,
            announced: now,
            last_sleep: Window::default(),
            out,
            stepped: now,
        };
        peer.handle(now, Event::Tick);
        peer
    }

    pub fn handle(&mut self, now: Moment, event: Event) {
        match event {
            Event::Tick => {}
            Event::Connected(mut hello) => {
                hello.jobs = self.jobs.keys().copied().collect();
                self.link.connected(now);
                self.out.send(FromPeer::Hello(hello));
                self.jobs.values_mut().for_each(Job::reconnected);
            }
            Event::Disconnected => self.link.disconnected(now),
            Event::Message(CoordinatorMessage::Base(message)) => self.hear(now, message),
            Event::Message(_) => {}
            Event::Asked { transfer, from, request } => {
                let expires = now + EARLY_REQUEST_WAIT;
                self.early.push(EarlyRequest { transfer, from, request, expires });
            }
            Event::Job(id, event) => {
                if let Some(job) = self.jobs.get_mut(&id) {
                    job.handle(now, event, &mut self.out);
                }
            }
            Event::Suspending => (self.suspending, self.announced) = (true, now),
            Event::Resumed { slept } => {
                // Going down and coming up are time awake too, and count as waking.
                let was_announced = std::mem::take(&mut self.suspending);
                let switching =
                    if was_announced { now - self.announced - slept } else { Span::ZERO };
                let end = now - switching.min(LONGEST_SWITCH);
                self.last_sleep = Window { start: end - slept, end };
                if let Need::Rest { wake_at } = self.need {
                    self.need(Need::Free { wake_at });
                }
                self.link.resumed(now, slept, &mut self.out);
                self.jobs
                    .values_mut()
                    .for_each(|job| job.resumed(now, self.last_sleep, &mut self.out));
            }
        }
        self.step(now);
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.out.actions.pop_front()
    }

    /// When [`Event::Tick`] is due. `None` if only the outside world can cause anything.
    pub fn deadline(&self) -> Option<Moment> {
        let jobs = self.jobs.values().flat_map(|job| job.deadlines(&self.link));
        let early = self.early.iter().map(|early| early.expires);
        jobs.chain(early).chain(self.link.deadlines()).filter(|at| *at > self.stepped).min()
    }

    fn hear(&mut self, now: Moment, message: ToPeer) {
        match message {
            ToPeer::Welcome { jobs, summoned, .. } => {
                self.out.actions.extend(summoned.then_some(Action::Summoned));
                self.link.welcomed();
                for (_, job) in self.jobs.iter_mut().filter(|(id, _)| !jobs.contains(id)) {
                    job.dismiss(&mut self.out);
                }
            }
            ToPeer::Order { job, sent_at, order } => {
                let just_woken = now - self.last_sleep.end < JUST_WOKEN;
                let sleep = if just_woken { self.last_sleep } else { Window::default() };
                let entry = self.jobs.entry(job).or_insert_with(|| Job::new(now, job, sleep));
                entry.obey(now, sent_at, order, &mut self.out);
            }
            ToPeer::Settled { job, serial } => {
                if let Some(job) = self.jobs.get_mut(&job) {
                    job.settle(serial);
                }
            }
            ToPeer::Wake { mac, subnet } => self.out.push(Action::Wake { mac, subnet }),
            ToPeer::Refused(reason) => {
                self.link.refused();
                self.jobs.values_mut().for_each(|job| job.stand_by(None, &mut self.out));
                self.out.push(Action::Refused(reason));
            }
        }
    }

    fn step(&mut self, now: Moment) {
        self.stepped = now;
        self.answer_requests(now);
        for job in self.jobs.values_mut() {
            job.step(now, self.suspending, &self.link, &mut self.out);
        }
        self.jobs.retain(|id, job| {
            let over = job.is_over();
            if over {
                self.out.journal_changed = true;
                self.out.push(Action::Forget(*id));
            }
            !over
        });
        if std::mem::take(&mut self.out.journal_changed) {
            let jobs = self.jobs.iter().map(|(id, job)| (*id, job.entry().clone())).collect();
            // First, so that whatever follows may rely on it.
            self.out.actions.push_front(Action::Save(Journal { jobs }));
        }
        self.steer(now);
    }

    fn answer_requests(&mut self, now: Moment) {
        let crowded = self.early.len() > MAX_EARLY_REQUESTS;
        self.early.retain(|early| {
            let EarlyRequest { transfer, from, request, expires } = early;
            let job = self.jobs.get_mut(&request.job);
            if job.is_some_and(|job| job.admit(*transfer, *from, request, &mut self.out)) {
                return false;
            }
            let refuse = crowded || now >= *expires;
            if refuse {
                self.out.push(Action::Upload(UploadAction::Refuse(*transfer)));
            }
            !refuse
        });
    }

    /// Decides whether to be connected, and what to ask of the machine's power.
    fn steer(&mut self, now: Moment) {
        let wake_at = self.jobs.values().filter_map(|job| job.next_start(now)).min();
        let engages =
            |job: &Job| job.is_engaged(now) || self.link.is_open() && job.starts_soon(now);
        // The silence lasts until the first job wants to talk again.
        let quiet_until = self.jobs.values().filter_map(|job| job.quiet_until(now)).min();
        let asking = self.link.is_curious(now) && wake_at.is_some();
        let engaged = !self.suspending && (asking || self.jobs.values().any(engages));
        let wish = match quiet_until {
            _ if self.suspending => link::Wish::Sleep { wake_at },
            _ if engaged => link::Wish::Urgent,
            Some(until) => link::Wish::Quiet { until, wake_at },
            None => link::Wish::Connected,
        };
        self.link.steer(now, wish, &mut self.out);

        let rest = Need::Rest { wake_at };
        match self.need {
            _ if engaged => self.need(Need::Awake { next: wake_at }),
            _ if self.suspending && self.need != rest => self.need(Need::Free { wake_at }),
            Need::Awake { .. } if self.link.is_leaving() => {}
            Need::Awake { .. } => self.need(rest),
            need if need == rest => {}
            _ => self.need(Need::Free { wake_at }),
        }
    }

    fn need(&mut self, need: Need) {
        if std::mem::replace(&mut self.need, need) != need {
            self.out.push(Action::Need(need));
        }
    }
}

impl Outbox {
    fn push(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    fn send(&mut self, message: FromPeer) {
        self.push(Action::Send(message.into()));
    }
}
