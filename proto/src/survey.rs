//! A survey: hosts load the network for a moment and time round trips across it, so that the
//! coordinator can tell which of them share a switch, an uplink or a radio.

use std::net::SocketAddr;

use serde::{Deserialize, Deserializer, Serialize, de::Error as _};

use crate::{Hash, JobId, Moment, Span};

/// How many round trips to each target a host times under load.
pub const LOADED_PINGS: u8 = 4;
/// How many round trips to each target a host times before the load begins.
pub const QUIET_PINGS: u8 = 2;
/// The bytes of one ping or its answer on an Ethernet link, at most.
pub const PING_BYTES: u64 = 112;
/// The most targets in one step.
pub const MAX_TARGETS: usize = 96;
/// The most callers in one step.
pub const MAX_CALLERS: usize = 1024;
/// The longest that the four parts of a step may last together.
pub const LONGEST_STEP: Span = Span::seconds(3);
/// How long after its last ping a host still waits for an answer.
pub const ANSWER_WAIT: Span = Span::millis(400);
/// A host leaves a survey by itself if it gets no order for this long.
pub const SURVEY_LEASE: Span = Span::seconds(10);

/// When a peer sent a status. It follows the statuses at the start of a download, so that the
/// coordinator can tell whether they wait in a queue, and so whether a survey is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StatusTime {
    /// The job of the status.
    pub job: JobId,
    /// The peer's clock.
    pub sent_at: Moment,
}

/// The number of one survey.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SurveyId(pub u64);

/// What a coordinator tells a host to do in a survey.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SurveyOrder {
    /// Stay awake, open a socket for probes, and answer [`SurveyReply::Joined`]. It replaces any
    /// earlier survey.
    Join {
        /// The survey.
        survey: SurveyId,
        /// The job whose window includes the survey. If there is one, the transfers of every job stop
        /// until that job's next order.
        job: Option<JobId>,
        /// The secret with which the hosts of this survey authenticate their probes.
        key: Hash,
    },
    /// Run this step at once, and answer [`SurveyReply::Measured`].
    Step(ProbeStep),
    /// The survey is over.
    Leave(SurveyId),
}

/// One host's part in one step. Its four parts follow one another, in the order of their fields.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProbeStep {
    /// The survey.
    pub survey: SurveyId,
    /// The number of the step within the survey.
    pub number: u32,
    /// What the host sends in all parts but the first.
    pub load: Option<ProbeLoad>,
    /// The hosts to which it times round trips.
    pub targets: Vec<SocketAddr>,
    /// The hosts that will send it pings or load. It first sends each of them one packet, so that a
    /// firewall which lets answers in lets theirs in too.
    pub callers: Vec<SocketAddr>,
    /// There is no load yet, and the quiet pings are spread over this time.
    pub quiet: Span,
    /// The load runs, and queues fill.
    pub warm_up: Span,
    /// The load runs, and the loaded pings are spread over this time.
    pub pinging: Span,
    /// The load goes on, so that the last pings and their answers still meet full queues.
    pub hold: Span,
}

/// An even stream of packets that carry nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProbeLoad {
    /// The receiver. Nothing is sent until it has answered a ping.
    pub to: SocketAddr,
    /// Bit/s on an Ethernet link, headers included.
    pub rate: u64,
}

/// What a host tells its coordinator in a survey.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SurveyReply {
    /// The answer to [`SurveyOrder::Join`].
    Joined {
        /// The survey.
        survey: SurveyId,
        /// The UDP port of its socket for probes, or `None` if it cannot take part.
        port: Option<u16>,
    },
    /// The answer to [`SurveyOrder::Step`].
    Measured(ProbeResult),
}

/// What one host measured in one step.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProbeResult {
    /// The survey.
    pub survey: SurveyId,
    /// The number of the step.
    pub number: u32,
    /// The bytes of load that it sent, headers included.
    pub sent_bytes: u64,
    /// Bit/s of load that it received during the last two parts of the step, headers included.
    pub received_rate: u64,
    /// One for each of the step's targets, in their order.
    #[serde(deserialize_with = "few_round_trips")]
    pub round_trips: Vec<RoundTrips>,
}

/// The round trips to one target, without the time for which that host held each ping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundTrips {
    /// The least of the quiet pings, if any was answered.
    pub quiet: Option<Span>,
    /// The least of the loaded pings, if any was answered.
    pub loaded: Option<Span>,
    /// How many of the loaded pings were lost. One that a busy host did not send does not count.
    pub lost: u8,
}

impl SurveyOrder {
    /// The survey that the order belongs to.
    pub fn survey(&self) -> SurveyId {
        match self {
            Self::Join { survey, .. } | Self::Leave(survey) => *survey,
            Self::Step(step) => step.survey,
        }
    }
}

impl SurveyReply {
    /// The survey that the reply belongs to.
    pub fn survey(&self) -> SurveyId {
        match self {
            Self::Joined { survey, .. } => *survey,
            Self::Measured(result) => result.survey,
        }
    }
}

fn few_round_trips<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<RoundTrips>, D::Error> {
    let round_trips = Vec::deserialize(deserializer)?;
    if round_trips.len() > MAX_TARGETS {
        return Err(D::Error::custom(format!("a result has more than {MAX_TARGETS} targets")));
    }
    Ok(round_trips)
}
