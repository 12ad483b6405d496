//! How the machine came to be on, and what its wake-ups have shown.

use fdist_proto::{
    JobId, LeftOnReason, Moment, PowerReport, PowerState, Span, WakeAdvice, WakeProof,
};

use super::{
    Boot, Facts, LINK_GRACE, Memory, Person, Presence, Shutdown, Sleep,
    lead::Lead,
    overstay::Overstay,
    wake::{Cause, Wake},
    wake_test::WakeTests,
};

/// The time that a boot is taken to need until one has been measured, and the most that it can.
const USUAL_BOOT: Span = Span::seconds(90);
const LONGEST_BOOT: Span = Span::seconds(600);

#[derive(Debug)]
pub struct History {
    pub(super) wake: Wake,
    pub(super) resume: Lead,
    pub(super) boot: Lead,
    pub(super) proof: Option<WakeProof>,
    pub(super) tests: WakeTests,
    pub(super) overstay: Overstay,
    pub(super) shutdown: Option<Shutdown>,
    /// When the machine last reached its coordinator after fdist had woken it.
    pub(super) last_contact: Option<Moment>,
    /// Since when the peer has tried to reach the coordinator, after a start or a resume.
    awaits_link_since: Option<Moment>,
    timing: Timing,
    /// The coordinator has said when it sent magic packets, on this connection.
    is_advised: bool,
    /// Each resume ends a sleep command, so fdist knows when it began.
    times_every_resume: bool,
    this_boot: Boot,
}

/// How far the present wake-up has been timed.
#[derive(Clone, Copy, Debug)]
enum Timing {
    Running,
    /// The coordinator was reached at this time. `leads` are the estimates from before.
    Stopped {
        at: Moment,
        leads: (Lead, Lead),
    },
    /// Its length says nothing, or has been learned.
    Over,
}

impl History {
    pub(super) fn new(
        now: Moment,
        (boot, memory): (Boot, Memory),
        wake_time: Span,
        times_every_resume: bool,
    ) -> Self {
        let is_new_boot = memory.boot.id != boot.id;
        let Memory { wake, last_contact, boot_time, proof, left_on, .. } =
            memory.at_start(now, boot);
        Self {
            wake,
            resume: Lead::new(wake_time, LINK_GRACE),
            boot: Lead::new(boot_time.unwrap_or(USUAL_BOOT), LONGEST_BOOT),
            proof,
            tests: WakeTests::default(),
            overstay: Overstay::new(left_on),
            shutdown: None,
            last_contact,
            awaits_link_since: Some(now),
            // A reboot has a job already, and began before the time that the wake gives.
            timing: if is_new_boot && wake.job.is_none() { Timing::Running } else { Timing::Over },
            is_advised: false,
            times_every_resume,
            this_boot: boot,
        }
    }

    /// What the next daemon must know. The machine has been `suspended` for so long since its boot.
    pub fn memory(&self, suspended: Span) -> Memory {
        Memory {
            boot: Boot { suspended, ..self.this_boot },
            wake: self.wake,
            shutdown: self.shutdown,
            last_contact: self.last_contact,
            boot_time: Some(self.boot.time).filter(|time| *time != USUAL_BOOT),
            proof: self.proof,
            left_on: self.overstay.record.clone(),
        }
    }

    /// What the coordinator must know. The caller fills in the time at which it sends this.
    pub fn report(&self, state: PowerState, facts: Facts) -> PowerReport {
        PowerReport {
            sent_at: Moment(0),
            state,
            unattended_boot: facts.unattended_boot,
            boot_time: self.boot.time,
            left_on: self.overstay.record.clone(),
            test: self.tests.reply.clone(),
        }
    }

    /// When fdist woke the machine, if it did and nobody has taken it over.
    pub fn woken_at(&self) -> Option<Moment> {
        self.wake.is_ours().then_some(self.wake.at)
    }

    pub fn reachable(&mut self, now: Moment) {
        self.is_advised = false;
        if self.awaits_link_since.take().is_some() && self.wake.is_ours() {
            self.last_contact = Some(now);
        }
        if let Timing::Running = self.timing {
            self.timing = Timing::Stopped { at: now, leads: (self.resume, self.boot) };
            self.learn(now - self.wake.at, self.wake.is_ours() || self.times_every_resume);
        }
    }

    pub fn advise(&mut self, now: Moment, advice: &WakeAdvice) {
        (self.proof, self.is_advised) = (advice.proof, true);
        let packets = advice.packets.iter().map(|sent| sent.rebased(advice.sent_at, now));
        let sent = self.wake.explain(packets);
        if sent.is_some() {
            self.last_contact = Some(now);
        }
        let Timing::Stopped { at, leads } = std::mem::replace(&mut self.timing, Timing::Over)
        else {
            return;
        };
        // The time spent waiting for a coordinator that was not running is not the machine's.
        if advice.started.rebased(advice.sent_at, now) > self.wake.at {
            (self.resume, self.boot) = leads;
        } else if let Some(sent) = sent.filter(|_| self.wake.is_boot) {
            self.learn(at - sent, true);
        }
    }

    /// The welcome says that a magic packet was sent. An old coordinator says no more than that.
    pub fn woken_by_packet(&mut self, now: Moment) {
        if !self.is_advised {
            self.wake.explain_roughly(now);
            self.last_contact = self.wake.is_ours().then_some(now).or(self.last_contact);
        }
    }

    pub fn recall_wake_time(&mut self, wake_time: Span) {
        self.resume.recall(wake_time);
    }

    pub fn works_on(&mut self, job: JobId) {
        self.wake.job = Some(job);
    }

    /// The machine should have gone back by now.
    pub fn stayed_on(&mut self, now: Moment, reason: LeftOnReason, detail: String) {
        if self.wake.is_ours() {
            self.overstay.stayed(now, self.wake.job, reason, detail);
        }
    }

    /// The machine is about to sleep or to shut down, whoever asked it to.
    pub fn goes_down(&mut self, now: Moment) {
        self.overstay.end(now);
    }

    pub(super) fn resumed(&mut self, now: Moment, sleep: Sleep) {
        let after_test = self.tests.resumed(now, sleep.ended_by_alarm, self.wake);
        let settled =
            |it: Wake| Wake { cause: if it.is_ours() { it.cause } else { Cause::Other }, ..it };
        self.wake = after_test.map_or(self.wake.resumed(now, sleep), settled);
        (self.awaits_link_since, self.timing) = (Some(now), Timing::Running);
        self.overstay.resumed();
    }

    /// Takes a look at who is there, and returns whoever is using the machine.
    pub(super) fn observe(&mut self, now: Moment, presence: &Presence) -> Option<Person> {
        let person = presence.person(now, self.woken_at());
        if presence.was_attended_since(self.wake.at) {
            self.wake.keep_from_powering_off();
        }
        self.wake.observe(now, person.as_ref());
        if !self.wake.is_ours() {
            self.overstay.end(now);
        }
        person
    }

    /// Until when a machine that fdist woke waits for its network.
    pub(super) fn link_deadline(&self) -> Option<Moment> {
        self.awaits_link_since.filter(|_| self.wake.is_ours()).map(|since| since + LINK_GRACE)
    }

    fn learn(&mut self, took: Span, is_whole: bool) {
        match self.wake.is_boot {
            // A boot that fdist did not cause may have waited for a person.
            true if !self.wake.is_ours() => {}
            true => self.boot.learn(took, true),
            false => self.resume.learn(took, is_whole),
        }
    }
}
