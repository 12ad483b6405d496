//! What the coordinator remembers of a machine's power, and the results of wake tests.

use fdist_proto::{
    Interface, JobId, LeftOn, Moment, PeerName, PowerState, Reboot, Span, WakeProof, Window,
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PowerRecord {
    /// How the machine last said that it is, or is about to be.
    pub state: PowerState,
    /// A boot would stop to ask for a passphrase.
    pub needs_passphrase: bool,
    pub boot_time: Option<Span>,
    pub left_on: Option<LeftOn>,
    /// When magic packets were sent for it since it last said goodbye. A machine goes back to sleep
    /// only if it hears of them, so they are stored before they are sent.
    pub packets: Vec<Window>,
    /// The job for which the last of them was sent.
    pub woken_for: Option<JobId>,
    pub test: Option<WakeTestRecord>,
}

/// The last wake test in which a machine really slept.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct WakeTestRecord {
    pub at: Moment,
    /// The card and the subnet for which it holds.
    pub interface: Option<Interface>,
    pub proof: WakeProof,
    /// The time from the packet or the alarm until the machine was reachable.
    pub took: Option<Span>,
}

/// One machine in the latest run of `fdist peers wake-test`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WakeTestView {
    pub name: PeerName,
    /// It is `None` until its test is over. An error says why the machine was skipped.
    pub outcome: Option<Result<WakeTestRecord, String>>,
}

/// The reboot that a member's install needs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RebootRecord {
    pub state: Reboot,
    /// When the coordinator first heard of it, and when it heard of this state.
    pub heard: Window,
}

impl PowerRecord {
    pub fn is_blank(&self) -> bool {
        *self == Self::default()
    }
}

impl RebootRecord {
    pub fn update(record: &mut Option<Self>, now: Moment, state: Reboot) {
        if record.as_ref().is_none_or(|record| record.state != state) {
            let start = record.as_ref().map_or(now, |record| record.heard.start);
            *record = Some(Self { state, heard: Window { start, end: now } });
        }
    }
}
