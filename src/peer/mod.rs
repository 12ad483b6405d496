//! The peer's state machine: [`Event`]s in, [`Action`]s out, and one deadline.
//!
//! What always holds: only a payload whose every chunk was verified is published; a peer serves
//! only whom its instructions name; and nothing keeps it awake without bound.

mod control;
mod downloads;
mod hand_in;
mod io;
mod job;
mod journal;
mod reboots;
mod requests;
mod survey;
mod uploads;
mod withdrawals;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};

use fdist_proto::{
    CoordinatorMessage, FromPeer, JobId, Moment, Order, PeerMessage, Release, Span, SurveyOrder,
    ToPeer, Window,
};

use self::{
    control::Control,
    job::{Job, Others},
    reboots::Reboots,
    requests::EarlyRequests,
    survey::Survey,
    withdrawals::Withdrawals,
};
pub use self::{
    io::{Action, Event, FetchFailure, JobEvent},
    journal::Journal,
    uploads::{TransferId, UploadAction, Uploads},
};
use crate::power::Need;

/// If a job or a window comes this soon after a resume, the machine counts as woken for it.
const JUST_WOKEN: Span = Span::seconds(90);
/// The most time that is counted for suspending and resuming once.
const LONGEST_SWITCH: Span = Span::seconds(20);

pub struct Peer {
    jobs: BTreeMap<JobId, Job>,
    withdrawals: Withdrawals,
    reboots: Reboots,
    survey: Survey,
    control: Control,
    early: EarlyRequests,
    need: Need,
    /// Whether the machine is to rest once nothing keeps it awake. A survey alone does not cause that.
    rests_after: bool,
    /// The alarm that is set for handing in an unacknowledged result.
    hand_in_at: Option<Moment>,
    /// When a suspend was announced. From then until the resume, nothing starts.
    suspend_announced: Option<Moment>,
    last_sleep: Window,
    /// The job for which the machine last woke, until any job opens a window.
    unbooked_wake: Option<JobId>,
    /// When the last window closed, and when the last control stream opened.
    booked_until: Moment,
    connected_at: Moment,
    out: Outbox,
    /// When the last event was handled.
    stepped: Moment,
}

/// What the jobs and the control stream ask for during one step.
#[derive(Default)]
struct Outbox {
    actions: VecDeque<Action>,
    next_fetch: u64,
    journal_changed: bool,
}

impl Peer {
    /// `seed` varies the pauses between dials, so that a fleet does not dial all at once. `boot` is
    /// a number that differs for each boot of the machine.
    pub fn new(now: Moment, journal: Journal, seed: u64, boot: u64) -> Self {
        let mut out = Outbox::default();
        let restore = |(id, entry)| (id, Job::restore(now, boot, (id, entry), &mut out));
        let mut peer = Self {
            jobs: journal.jobs.into_iter().map(restore).collect(),
            withdrawals: Withdrawals::default(),
            reboots: Reboots::default(),
            survey: Survey::default(),
            control: Control::new(now, seed),
            early: EarlyRequests::default(),
            need: Need::Free { wake_at: None },
            rests_after: false,
            hand_in_at: None,
            suspend_announced: None,
            last_sleep: Window::default(),
            unbooked_wake: None,
            booked_until: Moment(0),
            connected_at: Moment(0),
            out,
            stepped: now,
        };
        peer.handle(now, Event::Tick);
        peer
    }

    pub fn handle(&mut self, now: Moment, event: Event) {
        // The counts of the other jobs follow this one, and no status may leave with an old count.
        let may_talk = !matches!(event, Event::Job(_, JobEvent::Progress(_)));
        match event {
            Event::Tick => {}
            Event::Connected(mut hello) => {
                self.leave_survey(now);
                hello.jobs = self.jobs.keys().copied().collect();
                self.control.connected(now);
                self.connected_at = now;
                self.out.send(FromPeer::Hello(hello));
                for job in self.jobs.values_mut() {
                    job.reconnected();
                }
            }
            Event::Disconnected => self.control.disconnected(now),
            Event::Message(CoordinatorMessage::Base(message)) => self.handle_message(now, message),
            Event::Message(CoordinatorMessage::Withdraw(name)) => self.withdrawals.request(name),
            Event::Message(CoordinatorMessage::Survey(order)) => self.handle_survey(now, order),
            Event::Message(_) => {}
            Event::Probed(reply) => self.survey.reply(reply, &mut self.out),
            Event::Withdrawn(answer) => {
                self.withdrawals.ended(now);
                if self.control.is_open() {
                    self.out.push(Action::Send(PeerMessage::Withdrawn(answer)));
                }
            }
            Event::Asked { transfer, from, request } => {
                self.early.add(now, transfer, from, request);
            }
            Event::Job(id, event) => {
                if let Some(job) = self.jobs.get_mut(&id) {
                    job.handle(now, event, &mut self.out);
                }
            }
            Event::NoReboot(why) => self.reboots.put_off(now, why, &mut self.jobs, &mut self.out),
            Event::Suspending => self.suspend_announced = Some(now),
            Event::Resumed { slept } => {
                // The time spent suspending and resuming is time awake, and is counted as waking.
                let switching =
                    self.suspend_announced.take().map_or(Span::ZERO, |at| now - at - slept);
                let end = now - switching.min(LONGEST_SWITCH);
                self.last_sleep = Window { start: end - slept, end };
                if let Need::Rest { wake_at } = self.need {
                    self.need(Need::Free { wake_at });
                }
                self.control.resumed(now, slept, &mut self.out);
                let woken_for = self.jobs.iter().find(|(_, job)| job.was_woken_for(now, slept));
                self.unbooked_wake = woken_for.map(|(id, _)| *id);
                for job in self.jobs.values_mut() {
                    job.resumed(now, self.last_sleep, &mut self.out);
                }
            }
        }
        self.step(now, may_talk);
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.out.actions.pop_front()
    }

    /// The release that the job has been told to publish.
    pub fn release_of(&self, job: JobId) -> Option<&Release> {
        self.jobs.get(&job)?.entry().delivery.as_ref().map(|(release, _)| release)
    }

    /// The end of the hours in which the job's release was published, if they have one.
    pub fn window_end(&self, job: JobId) -> Option<Moment> {
        self.jobs.get(&job)?.entry().until
    }

    /// When [`Event::Tick`] is due. `None` if only the outside world can cause anything.
    pub fn deadline(&self) -> Option<Moment> {
        let jobs = self.jobs.values().flat_map(|job| job.deadlines(&self.control));
        let early = self.early.deadlines();
        let others = self.control.deadlines().chain(self.withdrawals.deadline());
        let others = others.chain(self.survey.deadline()).chain(self.reboots.deadline());
        jobs.chain(early).chain(others).filter(|at| *at > self.stepped).min()
    }

    fn handle_message(&mut self, now: Moment, message: ToPeer) {
        match message {
            ToPeer::Welcome { jobs, summoned, .. } => {
                self.out.actions.extend(summoned.then_some(Action::WokenByPacket));
                self.control.welcomed();
                for (_, job) in self.jobs.iter_mut().filter(|(id, _)| !jobs.contains(id)) {
                    job.dismiss(&mut self.out);
                }
            }
            ToPeer::Order { job, sent_at, order } => {
                match &order {
                    Order::Offer(release) => self.withdrawals.cancel(&release.name),
                    Order::Instruct(orders) => self.withdrawals.cancel(&orders.release.name),
                    Order::Standby { .. } | Order::Dismiss => {}
                }
                let woke = self.last_sleep.end;
                let just_woken = now - woke < JUST_WOKEN && self.booked_until <= woke;
                let sleep = if just_woken { self.last_sleep } else { Window::default() };
                let entry = self.jobs.entry(job).or_insert_with(|| Job::new(now, job, sleep));
                entry.handle_order(now, sent_at, order, &mut self.out);
            }
            ToPeer::Settled { job, serial } => {
                if let Some(job) = self.jobs.get_mut(&job) {
                    job.settle(serial, &mut self.out);
                }
            }
            ToPeer::Wake { mac, subnet } => self.out.push(Action::Wake { mac, subnet }),
            ToPeer::Refused(reason) => {
                self.control.refused();
                self.leave_survey(now);
                self.withdrawals.cancel_all();
                for job in self.jobs.values_mut() {
                    job.abandon(&mut self.out);
                }
                self.out.push(Action::Refused(reason));
            }
        }
    }

    fn handle_survey(&mut self, now: Moment, order: SurveyOrder) {
        match order {
            SurveyOrder::Join { survey, job, .. } => {
                self.leave_survey(now);
                self.survey.join(now, survey, job.filter(|id| self.jobs.contains_key(id)));
                // The named job may share its round with others, whose load would spoil the survey.
                let named = self.survey.job();
                for (id, job) in self.jobs.iter_mut().filter(|_| named.is_some()) {
                    job.pause(named == Some(*id), &mut self.out);
                }
                self.survey.relay(now, order, &mut self.out);
            }
            SurveyOrder::Step(_) => self.survey.relay(now, order, &mut self.out),
            SurveyOrder::Leave(id) if self.survey.id() == Some(id) => self.leave_survey(now),
            SurveyOrder::Leave(_) => {}
        }
    }

    fn leave_survey(&mut self, now: Moment) {
        if self.survey.leave(&mut self.out).is_some() {
            self.jobs.values_mut().for_each(|job| job.unpause(now, &mut self.out));
        }
    }

    fn step(&mut self, now: Moment, may_talk: bool) {
        self.stepped = now;
        let suspending = self.suspend_announced.is_some();
        let lease_is_over = self.survey.deadline().is_some_and(|at| now >= at);
        if suspending || lease_is_over || !self.control.is_open() {
            self.leave_survey(now);
        }
        self.early.answer(now, &mut self.jobs, &mut self.out);
        // A job that waits behind another's payload is not stalled while that one moves.
        let last_activity = self.jobs.values().map(Job::last_activity).max().unwrap_or(now);
        for job in self.jobs.values_mut() {
            job.machine_active_at = last_activity;
            job.expire(now, &self.control, &mut self.out);
        }
        // Every publish starts before any offer is answered, so that the answer can wait for it.
        self.for_each_job(|job, others, out| job.publish_if_due(suspending, others, out));
        if !suspending {
            let is_in_use = |name: &_| {
                self.jobs.values().any(|job| job.is_finishing() && job.name() == Some(name))
            };
            self.out.actions.extend(self.withdrawals.start(is_in_use).map(Action::Withdraw));
        }
        let is_free =
            !suspending && self.survey.id().is_none() && !self.withdrawals.is_engaged(now);
        self.reboots.step(now, is_free, &mut self.jobs, &mut self.out);
        let was_in_window = self.jobs.values().any(Job::is_in_window);
        self.for_each_job(|job, others, out| job.step(now, suspending, others, out));
        self.book_time_between_windows(now, was_in_window);
        for job in self.jobs.values_mut().filter(|_| may_talk) {
            job.talk(now, &self.control, &mut self.out);
        }
        self.jobs.retain(|id, job| {
            let over = job.is_over() && self.unbooked_wake != Some(*id);
            if over {
                self.out.journal_changed = true;
                self.out.push(Action::Forget(*id));
            }
            !over
        });
        if std::mem::take(&mut self.out.journal_changed) {
            let jobs = self.jobs.iter().map(|(id, job)| (*id, job.entry().clone())).collect();
            // The journal is saved first, because an install must not start before it is on disk.
            // An earlier version that is still queued would then be written over it, so it is dropped.
            self.out.actions.retain(|action| !matches!(action, Action::Save(_)));
            self.out.actions.push_front(Action::Save(Journal { jobs }));
        }
        self.update(now);
    }

    /// Books the time for which the machine is up for the jobs although none has a window open: the
    /// short wait between two jobs, and a wake that has turned out to be for nothing.
    fn book_time_between_windows(&mut self, now: Moment, was_in_window: bool) {
        let suspending = self.suspend_announced.is_some();
        if self.jobs.values().any(Job::is_in_window) {
            self.unbooked_wake = None;
        } else if was_in_window && !suspending {
            self.jobs.values_mut().for_each(|job| job.wake_was_booked(now));
            self.booked_until = now;
            let next = self.jobs.values_mut().find(|job| job.follows_closely(now));
            next.into_iter().for_each(|job| job.open_window(now, &mut self.out));
        } else if let Some(id) = self.unbooked_wake
            && (suspending || !self.is_working(now) && !self.awaits_window(now, id))
        {
            self.unbooked_wake = None;
            let wake = Window { start: self.last_sleep.end.max(self.connected_at), end: now };
            self.jobs.get_mut(&id).into_iter().for_each(|job| job.book_wake(wake, &mut self.out));
        }
    }

    /// Whether the job's next window is so near that it books the time since the wake.
    fn awaits_window(&self, now: Moment, id: JobId) -> bool {
        let start = self.jobs.get(&id).and_then(|job| job.next_transfer(now));
        start.is_some_and(|at| at - self.last_sleep.end < JUST_WOKEN)
    }

    /// Whether a job or a withdrawal needs the machine awake.
    fn is_working(&self, now: Moment) -> bool {
        let engages =
            |job: &Job| job.is_engaged(now) || self.control.is_open() && job.starts_soon(now);
        let has_plans = |job: &Job| job.next_start(now).or(job.hand_in_at(now, false)).is_some();
        self.control.needs_news(now) && self.jobs.values().any(has_plans)
            || self.withdrawals.is_engaged(now)
            || self.jobs.values().any(engages)
    }

    /// Calls `work` for each job, with what the others do at that point.
    fn for_each_job(&mut self, mut work: impl FnMut(&mut Job, Others, &mut Outbox)) {
        for id in self.jobs.keys().copied().collect::<Vec<_>>() {
            let others = self.others(id);
            if let Some(job) = self.jobs.get_mut(&id) {
                work(job, others, &mut self.out);
            }
        }
    }

    fn others(&self, id: JobId) -> Others {
        let Some(name) = self.jobs.get(&id).and_then(Job::name) else { return Others::default() };
        let others =
            || self.jobs.iter().filter(|(other, job)| **other != id && job.name() == Some(name));
        let withdrawing = self.withdrawals.running() == Some(name);
        let comes_first = |(other, job): (&JobId, &Job)| {
            let is_earlier = *other < id && job.name() != Some(name);
            *other != id && job.is_at_work() || is_earlier && job.is_about_to_publish(self.stepped)
        };
        Others {
            // The coordinator stops an older job only once it has heard of the newer release, so the
            // peer itself keeps the older one from publishing.
            newer_claims: others().any(|(other, job)| *other > id && job.claims_name()),
            come_first: withdrawing
                || self.reboots.is_under_way()
                || self.jobs.iter().any(comes_first),
            changing: withdrawing || others().any(|(_, job)| job.is_replacing()),
            transfer_is_near: self.jobs[&id].awaits_reboot()
                && self.jobs.values().any(|job| job.has_near_transfer(self.stepped)),
        }
    }

    /// Decides whether to be connected, and what to ask of the machine's power.
    fn update(&mut self, now: Moment) {
        let suspending = self.suspend_announced.is_some();
        let hand_in_at = self.jobs.values().filter_map(|job| job.hand_in_at(now, suspending)).min();
        let was_hand_in_at = std::mem::replace(&mut self.hand_in_at, hand_in_at);
        let wake_at =
            self.jobs.values().filter_map(|job| job.next_start(now)).chain(hand_in_at).min();
        // The silence lasts until the first job wants to talk again.
        let quiet_until = self.jobs.values().filter_map(|job| job.quiet_until(now)).min();
        let working = !suspending && self.is_working(now);
        let engaged = working || self.survey.id().is_some();
        if working || self.survey.job().is_some() {
            self.rests_after = true;
        } else if !matches!(self.need, Need::Awake { .. }) {
            self.rests_after = matches!(self.need, Need::Rest { wake_at: Some(_) });
        }
        let intent = match quiet_until {
            _ if suspending => control::Intent::Sleep { wake_at },
            _ if engaged => control::Intent::Urgent,
            Some(until) => control::Intent::Quiet { until, wake_at },
            None => control::Intent::Connected,
        };
        self.control.update(now, intent, &mut self.out);

        let rest = Need::Rest { wake_at };
        match self.need {
            _ if engaged => self.need(Need::Awake { next: wake_at }),
            _ if suspending && self.need != rest => self.need(Need::Free { wake_at }),
            Need::Awake { .. } if self.control.is_leaving() => {}
            Need::Awake { .. } if self.rests_after => self.need(rest),
            need if need == rest => {}
            // A late acknowledgement takes away the alarm, but not the reason to sleep.
            Need::Rest { wake_at: Some(at) } if Some(at) == was_hand_in_at => self.need(rest),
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
