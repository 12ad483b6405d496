//! Virtual time: one queue of events. Events of the same moment happen in the order of their booking.

use std::collections::BTreeMap;

use fdist_proto::{
    CoordinatorMessage, Features, Install, JobId, Moment, Party, Payload, PeerMessage, Release,
    ReleaseName, Request, Span, SurveyOrder, SurveyReply,
};

use crate::{
    coordinator::{self, StreamId},
    model::fleet::HostIndex,
    peer::{JobEvent, TransferId, UploadAction},
};

/// The time that a packet takes through a switch or two.
pub const LATENCY: Span = Span(100);
/// The time until a connection is open.
pub const HANDSHAKE: Span = Span(3 * LATENCY.0);

pub struct Agenda {
    pub now: Moment,
    pub random: fastrand::Rng,
    events: BTreeMap<(Moment, u64), Box<Event>>,
    booked: u64,
}

#[derive(Debug)]
pub enum Event {
    Server(ServerEvent),
    Machine(HostIndex, MachineEvent),
    Flow(FlowEvent),
    Probe(HostIndex, ProbeEvent),
    /// A peer dials the coordinator. The number tells this attempt from its later ones.
    Dial {
        host: HostIndex,
        attempt: u64,
    },
    /// The handshake for a control stream ends. `attempt` is `None` if the coordinator dialled.
    Handshake {
        host: HostIndex,
        attempt: Option<u64>,
    },
}

#[derive(Debug)]
pub enum ServerEvent {
    Start,
    /// The process is killed.
    Stop,
    Tick,
    /// A database transaction completes.
    Commit,
    Message(StreamId, PeerMessage),
    /// The coordinator notices that the stream has ended.
    Closed(StreamId),
    Input(coordinator::Event),
}

#[derive(Debug)]
pub enum MachineEvent {
    /// The machine is switched on, if it is off.
    Boot,
    /// An alarm, a packet or a person begins a boot, if the one with this number was the last.
    SwitchOn {
        after: u64,
    },
    /// That boot has come as far as the daemon.
    Booted,
    /// The daemon with this number has asked for a reboot.
    Reboot {
        instance: u64,
    },
    /// A defect that does not wait for a download strikes now.
    NightBegins,
    PlugIn,
    /// Its owner suspends it, as soon as fdist does not object.
    OwnerSuspends,
    /// The suspend that was announced takes effect.
    Suspend,
    MagicPacket,
    /// The sleep with this number ends. `rang` is the time of the alarm, if that was the cause.
    Resume {
        sleep: u64,
        rang: Option<Moment>,
    },
    Tick,
    Message(StreamId, CoordinatorMessage),
    /// The coordinator's features arrive on the stream.
    Features(StreamId, Features),
    /// The peer notices that the stream has ended.
    Closed(StreamId),
    /// Work of the daemon completes. It is void unless that start of the daemon still runs.
    Work {
        instance: u64,
        work: Work,
    },
    /// The answer to an order in a survey.
    Probed(SurveyReply),
    /// The daemon checks its copies, as it does after its start and at intervals. To keep a night
    /// short, only the first check is booked; a script that alters a copy books another.
    Verify,
}

#[derive(Debug)]
pub enum Work {
    Inspect(JobId, Release),
    Publish(JobId, Release, Payload),
    Installed(JobId, ReleaseName, Option<Install>),
    Withdraw(ReleaseName),
    Verify,
    Done(JobId, JobEvent),
}

#[derive(Debug)]
pub enum FlowEvent {
    Fetch {
        to: HostIndex,
        fetch: u64,
        from: Party,
        request: Request,
    },
    AbortFetch {
        to: HostIndex,
        fetch: u64,
    },
    Upload(HostIndex, UploadAction),
    /// The host's transfers break. If it has `crashed`, it is not told of their ends.
    Break {
        host: HostIndex,
        crashed: bool,
    },
    /// A link's rate has changed.
    Reshare,
    /// The receiver's handshake reaches the sender, or would if the sender were there.
    Connect(TransferId),
    TimeOut(TransferId),
    Step,
}

#[derive(Debug)]
pub enum ProbeEvent {
    Order(SurveyOrder),
    /// The host's daemon is gone.
    Crash,
    /// It is void unless the step with this start and this number still runs.
    Phase {
        started: Moment,
        number: u32,
        phase: ProbePhase,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbePhase {
    Quiet,
    Loaded,
    Report,
}

/// The earliest tick that is booked for a state machine.
#[derive(Default)]
pub struct Timer(Option<Moment>);

impl Agenda {
    pub fn new(now: Moment, seed: u64) -> Self {
        Self { now, random: fastrand::Rng::with_seed(seed), events: BTreeMap::new(), booked: 0 }
    }

    pub fn at(&mut self, moment: Moment, event: Event) {
        self.booked += 1;
        self.events.insert((moment.max(self.now), self.booked), Box::new(event));
    }

    pub fn after(&mut self, delay: Span, event: Event) {
        self.at(self.now + delay, event);
    }

    /// Books an event for this very moment.
    pub fn push(&mut self, event: Event) {
        self.at(self.now, event);
    }

    /// Moves the time to the next event and returns it, unless it comes after `limit`.
    pub fn next_by(&mut self, limit: Moment) -> Option<Event> {
        let next = self.events.first_entry().filter(|entry| entry.key().0 <= limit)?;
        self.now = next.key().0;
        Some(*next.remove())
    }
}

impl Timer {
    /// Books `tick` for the deadline, unless an earlier tick is booked.
    pub fn set(&mut self, agenda: &mut Agenda, deadline: Option<Moment>, tick: Event) {
        if let Some(at) = deadline.filter(|at| self.0.is_none_or(|booked| *at < booked)) {
            self.0 = Some(at);
            agenda.at(at, tick);
        }
    }

    /// Says whether a tick that comes now is the booked one, and not one that it has replaced.
    pub fn fire(&mut self, now: Moment) -> bool {
        self.0.take_if(|at| *at <= now).is_some()
    }
}
