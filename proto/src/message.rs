//! Every kind of frame, with the type that it holds and the feature that it needs.
//!
//! A released kind never changes. A new message is a new type with a new kind and a [`Feature`].

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Attachment, CopyReport, EnrolReply, EnrolRequest, Feature, Features, FromPeer, OsInstall,
    OsInventory, OsQuery, OsState, PeerName, PowerReport, RebootReport, ReleaseList, ReleaseName,
    Request, SetAsideList, StatusTime, SurveyOrder, SurveyReply, ToPeer, WakeAdvice, WakeTest,
    Withdrawn,
    codec::{self, CodecError},
};

const FEATURES_KIND: u16 = 0;
/// The kind of the frames that hold a message of version 1, unchanged.
pub(crate) const BASE_KIND: u16 = 1;
const RELEASE_LIST_KIND: u16 = 2;
const WITHDRAW_KIND: u16 = 3;
const WITHDRAWN_KIND: u16 = 4;
const SET_ASIDE_KIND: u16 = 5;
const NAME_KIND: u16 = 6;
const ATTACHMENT_KIND: u16 = 7;
const SURVEY_ORDER_KIND: u16 = 8;
const SURVEY_REPLY_KIND: u16 = 9;
const STATUS_TIME_KIND: u16 = 10;
const COPY_REPORT_KIND: u16 = 11;
const OS_STATE_KIND: u16 = 20;
const OS_INVENTORY_KIND: u16 = 21;
const OS_INSTALL_KIND: u16 = 22;
const OS_QUERY_KIND: u16 = 23;
const POWER_REPORT_KIND: u16 = 30;
const REBOOT_REPORT_KIND: u16 = 31;
const WAKE_ADVICE_KIND: u16 = 32;
const WAKE_TEST_KIND: u16 = 33;

/// A type whose values travel as frames.
pub trait Framed: Sized {
    /// The number that names this message's type in a frame of version 2.
    fn kind(&self) -> u16;

    /// The feature that the receiver must have announced before it may be sent this message.
    fn feature(&self) -> Option<Feature> {
        None
    }

    /// The message's bytes, without the frame's length and kind.
    fn encode(&self) -> Result<Vec<u8>, CodecError>;

    /// Reads the message of a frame. Returns `None` if this type has no such kind.
    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError>;
}

/// What a peer sends to its coordinator.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum PeerMessage {
    /// A message of version 1, which every coordinator understands.
    Base(FromPeer),
    /// The releases that the peer holds. It follows the hello, and comes again when it has changed.
    ReleaseList(ReleaseList),
    /// The answer to [`CoordinatorMessage::Withdraw`].
    Withdrawn(Withdrawn),
    /// What the peer moved out of a job's way. Unless it is empty, it precedes each account.
    SetAside(SetAsideList),
    /// How the peer is attached. It follows the hello, and comes again when it has changed.
    Attachment(Attachment),
    /// The answer to [`CoordinatorMessage::Survey`].
    Survey(SurveyReply),
    /// When the status just before it was sent.
    StatusTime(StatusTime),
    /// What a delta for one of the peer's copies may draw on.
    CopyReport(CopyReport),
    /// How its operating system stands. It follows the hello, and comes again when it has changed.
    OsState(OsState),
    /// Its packages. If they have changed, this precedes the state that names them.
    OsInventory(OsInventory),
    /// What an install from a mirror did. It precedes the account with the install's end.
    OsInstall(OsInstall),
    /// The state of the machine's power. It follows the hello and each change, and precedes a goodbye.
    Power(PowerReport),
    /// How the reboot after a job's install stands.
    Reboot(RebootReport),
}

/// What a coordinator sends to a peer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum CoordinatorMessage {
    /// A message of version 1, which every peer understands.
    Base(ToPeer),
    /// Tells the peer to remove what it has published under this name.
    Withdraw(ReleaseName),
    /// The name that the coordinator has for this peer. It is sent after each hello.
    Name(PeerName),
    /// Tells the peer its part in a survey.
    Survey(SurveyOrder),
    /// Asks the peer for its [`OsState`].
    OsQuery(OsQuery),
    /// What the coordinator knows about waking this peer.
    WakeAdvice(WakeAdvice),
    /// Tells the peer to suspend for a test.
    WakeTest(WakeTest),
}

impl Features {
    /// Whether a daemon that announced this set may be sent the message.
    pub fn allows(&self, message: &impl Framed) -> bool {
        message.feature().is_none_or(|feature| self.contains(feature))
    }
}

impl Framed for Features {
    fn kind(&self) -> u16 {
        FEATURES_KIND
    }

    fn encode(&self) -> Result<Vec<u8>, CodecError> {
        codec::encode(self)
    }

    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError> {
        (kind == FEATURES_KIND).then(|| codec::decode(bytes)).transpose()
    }
}

impl Framed for PeerMessage {
    fn kind(&self) -> u16 {
        match self {
            Self::Base(_) => BASE_KIND,
            Self::ReleaseList(_) => RELEASE_LIST_KIND,
            Self::Withdrawn(_) => WITHDRAWN_KIND,
            Self::SetAside(_) => SET_ASIDE_KIND,
            Self::Attachment(_) => ATTACHMENT_KIND,
            Self::Survey(_) => SURVEY_REPLY_KIND,
            Self::StatusTime(_) => STATUS_TIME_KIND,
            Self::CopyReport(_) => COPY_REPORT_KIND,
            Self::OsState(_) => OS_STATE_KIND,
            Self::OsInventory(_) => OS_INVENTORY_KIND,
            Self::OsInstall(_) => OS_INSTALL_KIND,
            Self::Power(_) => POWER_REPORT_KIND,
            Self::Reboot(_) => REBOOT_REPORT_KIND,
        }
    }

    fn feature(&self) -> Option<Feature> {
        match self {
            Self::Base(_) => None,
            Self::ReleaseList(_) => Some(Feature::ReleaseList),
            Self::Withdrawn(_) => Some(Feature::Withdraw),
            Self::SetAside(_) => Some(Feature::SetAside),
            Self::Attachment(_) => Some(Feature::Attachment),
            Self::Survey(_) | Self::StatusTime(_) => Some(Feature::Survey),
            Self::CopyReport(_) => Some(Feature::CopyReport),
            Self::OsState(_) | Self::OsInventory(_) | Self::OsInstall(_) => {
                Some(Feature::OsUpdates)
            }
            Self::Power(_) | Self::Reboot(_) => Some(Feature::Power),
        }
    }

    fn encode(&self) -> Result<Vec<u8>, CodecError> {
        match self {
            Self::Base(message) => codec::encode(message),
            Self::ReleaseList(list) => codec::encode(list),
            Self::Withdrawn(answer) => codec::encode(answer),
            Self::SetAside(list) => codec::encode(list),
            Self::Attachment(attachment) => codec::encode(attachment),
            Self::Survey(reply) => codec::encode(reply),
            Self::StatusTime(time) => codec::encode(time),
            Self::CopyReport(report) => codec::encode(report),
            Self::OsState(state) => codec::encode(state),
            Self::OsInventory(inventory) => codec::encode(inventory),
            Self::OsInstall(install) => codec::encode(install),
            Self::Power(report) => codec::encode(report),
            Self::Reboot(report) => codec::encode(report),
        }
    }

    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError> {
        Ok(Some(match kind {
            BASE_KIND => Self::Base(codec::decode(bytes)?),
            RELEASE_LIST_KIND => Self::ReleaseList(codec::decode(bytes)?),
            WITHDRAWN_KIND => Self::Withdrawn(codec::decode(bytes)?),
            SET_ASIDE_KIND => Self::SetAside(codec::decode(bytes)?),
            ATTACHMENT_KIND => Self::Attachment(codec::decode(bytes)?),
            SURVEY_REPLY_KIND => Self::Survey(codec::decode(bytes)?),
            STATUS_TIME_KIND => Self::StatusTime(codec::decode(bytes)?),
            COPY_REPORT_KIND => Self::CopyReport(codec::decode(bytes)?),
            OS_STATE_KIND => Self::OsState(codec::decode(bytes)?),
            OS_INVENTORY_KIND => Self::OsInventory(codec::decode(bytes)?),
            OS_INSTALL_KIND => Self::OsInstall(codec::decode(bytes)?),
            POWER_REPORT_KIND => Self::Power(codec::decode(bytes)?),
            REBOOT_REPORT_KIND => Self::Reboot(codec::decode(bytes)?),
            _ => return Ok(None),
        }))
    }
}

impl Framed for CoordinatorMessage {
    fn kind(&self) -> u16 {
        match self {
            Self::Base(_) => BASE_KIND,
            Self::Withdraw(_) => WITHDRAW_KIND,
            Self::Name(_) => NAME_KIND,
            Self::Survey(_) => SURVEY_ORDER_KIND,
            Self::OsQuery(_) => OS_QUERY_KIND,
            Self::WakeAdvice(_) => WAKE_ADVICE_KIND,
            Self::WakeTest(_) => WAKE_TEST_KIND,
        }
    }

    fn feature(&self) -> Option<Feature> {
        match self {
            Self::Base(_) => None,
            Self::Withdraw(_) => Some(Feature::Withdraw),
            Self::Name(_) => Some(Feature::PeerName),
            Self::Survey(_) => Some(Feature::Survey),
            Self::OsQuery(_) => Some(Feature::OsUpdates),
            Self::WakeAdvice(_) | Self::WakeTest(_) => Some(Feature::Power),
        }
    }

    fn encode(&self) -> Result<Vec<u8>, CodecError> {
        match self {
            Self::Base(message) => codec::encode(message),
            Self::Withdraw(name) => codec::encode(name),
            Self::Name(name) => codec::encode(name),
            Self::Survey(order) => codec::encode(order),
            Self::OsQuery(query) => codec::encode(query),
            Self::WakeAdvice(advice) => codec::encode(advice),
            Self::WakeTest(test) => codec::encode(test),
        }
    }

    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError> {
        Ok(Some(match kind {
            BASE_KIND => Self::Base(codec::decode(bytes)?),
            WITHDRAW_KIND => Self::Withdraw(codec::decode(bytes)?),
            NAME_KIND => Self::Name(codec::decode(bytes)?),
            SURVEY_ORDER_KIND => Self::Survey(codec::decode(bytes)?),
            OS_QUERY_KIND => Self::OsQuery(codec::decode(bytes)?),
            WAKE_ADVICE_KIND => Self::WakeAdvice(codec::decode(bytes)?),
            WAKE_TEST_KIND => Self::WakeTest(codec::decode(bytes)?),
            _ => return Ok(None),
        }))
    }
}

impl From<FromPeer> for PeerMessage {
    fn from(message: FromPeer) -> Self {
        Self::Base(message)
    }
}

impl From<ToPeer> for CoordinatorMessage {
    fn from(message: ToPeer) -> Self {
        Self::Base(message)
    }
}

/// A message of version 1 that is the only one in its direction of a stream.
trait Single: Serialize + DeserializeOwned {}

impl Single for EnrolRequest {}
impl Single for EnrolReply {}
impl Single for Request {}

impl<M: Single> Framed for M {
    fn kind(&self) -> u16 {
        BASE_KIND
    }

    fn encode(&self) -> Result<Vec<u8>, CodecError> {
        codec::encode(self)
    }

    fn decode(kind: u16, bytes: &[u8]) -> Result<Option<Self>, CodecError> {
        (kind == BASE_KIND).then(|| codec::decode(bytes)).transpose()
    }
}
