//! The messages of the feature `power`.

use serde::{Deserialize, Deserializer, Serialize, de::Error as _};

use crate::{JobId, Moment, Span, Window};

/// The most windows in [`WakeAdvice::packets`].
pub const MAX_PACKET_WINDOWS: usize = 8;

/// The longest text of a message of this feature, in bytes.
pub const MAX_POWER_TEXT_BYTES: usize = 512;

/// What a peer says of its machine's power. A later report replaces an earlier one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PowerReport {
    /// The peer's clock when it sent this message.
    pub sent_at: Moment,
    /// The state that the machine is in, or that it enters after the goodbye that follows.
    pub state: PowerState,
    /// Whether it boots with nobody at it. If not, only a suspended machine gets a magic packet.
    pub unattended_boot: bool,
    /// The time from switching it on until it is reachable.
    pub boot_time: Span,
    /// The latest time that fdist woke the machine and could not put it back.
    pub left_on: Option<LeftOn>,
    /// The latest wake test, by its number, and how it went.
    pub test: Option<(u64, WakeTestReply)>,
}

/// The power state of a machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PowerState {
    /// It runs.
    #[default]
    On,
    /// It is suspended to memory, and stays so.
    Suspended,
    /// It sleeps, and may be hibernating.
    MayHibernate,
    /// It is switched off or hibernating, so it wakes by booting.
    Off,
}

/// A machine that fdist woke, and that stayed on after its work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeftOn {
    /// The last job that it worked on, if there was one.
    pub job: Option<JobId>,
    /// When it should first have gone back.
    pub since: Moment,
    /// How long it has been on without work, in all.
    pub length: Span,
    /// Whether it has gone back since, or a person has taken it over.
    pub is_over: bool,
    /// What kept it on last.
    pub reason: LeftOnReason,
    /// The same in words for the administrator.
    pub detail: PowerText,
}

/// What keeps a machine on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LeftOnReason {
    /// Someone is using it, or is logged in at a terminal.
    InUse,
    /// A desktop is open, and nothing shows whether anyone is at it.
    Desktop,
    /// Another program forbids sleep.
    Inhibitor,
    /// It cannot suspend, or the attempt failed.
    Unable,
    /// Nothing could wake it again.
    NoWayBack,
}

/// How a wake test went at the peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WakeTestReply {
    /// The machine did not suspend, for this reason.
    Declined(PowerText),
    /// It suspended, and is awake again.
    Woke {
        /// When it resumed, or when its alarm rang.
        at: Moment,
        /// Whether the alarm ended its sleep.
        by_alarm: bool,
    },
}

/// What the coordinator knows about waking one peer. It precedes each welcome.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WakeAdvice {
    /// The coordinator's clock when it sent this message.
    pub sent_at: Moment,
    /// When the coordinator started. A peer that woke before then has waited for it.
    pub started: Moment,
    /// When magic packets were sent for the peer since its last goodbye.
    #[serde(deserialize_with = "few_windows")]
    pub packets: Vec<Window>,
    /// What its last wake test showed, if it is still attached as it was then.
    pub proof: Option<WakeProof>,
}

/// What woke a machine in its wake test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WakeProof {
    /// The magic packet did.
    Packet,
    /// The magic packet did not, and the alarm did.
    Alarm,
    /// Neither did.
    Nothing,
}

/// Tells a peer to suspend its machine now, so that the coordinator can try to wake it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WakeTest {
    /// The number that the reply must carry.
    pub id: u64,
    /// The time until the alarm that wakes the machine if nothing else has.
    pub alarm_in: Span,
}

/// How the reboot after a job's install stands. It precedes each account of that job.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RebootReport {
    /// The job whose install needs the reboot.
    pub job: JobId,
    /// How far it has come.
    pub reboot: Reboot,
}

/// A reboot that an install needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reboot {
    /// The machine is about to reboot, or has not come back yet.
    Pending,
    /// It has come back.
    Done,
    /// It did not reboot, for this reason.
    PutOff(PowerText),
}

/// A text that is cut to [`MAX_POWER_TEXT_BYTES`]. Whoever shows it escapes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String")]
pub struct PowerText(String);

impl PowerText {
    /// The text itself.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<String> for PowerText {
    fn from(text: String) -> Self {
        // A copy frees the memory of a long text, which truncating would keep.
        Self(text[..text.floor_char_boundary(MAX_POWER_TEXT_BYTES)].to_owned())
    }
}

fn few_windows<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Window>, D::Error> {
    let windows = Vec::deserialize(deserializer)?;
    if windows.len() > MAX_PACKET_WINDOWS {
        return Err(D::Error::custom(format!("more than {MAX_PACKET_WINDOWS} series of packets")));
    }
    Ok(windows)
}
