//! What the policy is told, and the answers that it gives.

use fdist_proto::{LeftOnReason, Moment};

/// What the peer needs of the machine. Each moment is one at which the peer must be reachable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The peer is transferring, or is talking to the coordinator, so the machine must stay on.
    Awake { next: Option<Moment> },
    /// A gap in a job: sleep if the mode and safety allow. After a resume it counts as `Free`.
    Rest { wake_at: Option<Moment> },
    /// Nothing to do. Only a machine that fdist woke, and then left unused, is put back to sleep.
    Free { wake_at: Option<Moment> },
}

/// The machine's present state and hardware.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    /// logind would grant a suspend.
    pub may_suspend: bool,
    /// logind would switch the machine off or hibernate it, if that is how fdist found it.
    pub may_go_back: bool,
    pub has_alarm: bool,
    /// Whether the configuration says that a magic packet wakes the machine.
    pub wake_on_lan_declared: Option<bool>,
    /// The wake-up flag of the wired card that leads to the coordinator, if a magic packet can reach
    /// one.
    pub card_may_wake: Option<bool>,
    pub spare_battery: bool,
    /// A boot would not stop to ask for a passphrase.
    pub unattended_boot: bool,
    pub next_check_in: Option<Moment>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Abilities {
    /// It can sleep through a gap and wake itself. Never in `idle` mode.
    pub can_sleep: bool,
    pub wake_on_lan: bool,
    /// It runs on a battery that it must spare.
    pub spare_battery: bool,
}

/// Why a machine stays on through a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stay {
    #[error("it cannot suspend; `fdist doctor` says why")]
    Unable,
    #[error("the gap is too short")]
    ShortGap,
    #[error("no alarm would wake it for its window")]
    NoAlarm,
    #[error("nothing could wake it for the next job; set wake-on-lan or check-in")]
    Stranded,
}

impl Need {
    pub fn wake_at(self) -> Option<Moment> {
        let (Self::Awake { next: at } | Self::Rest { wake_at: at } | Self::Free { wake_at: at }) =
            self;
        at
    }
}

impl Stay {
    /// A machine that waits for a near window is not left on.
    pub fn reason(self) -> Option<LeftOnReason> {
        match self {
            Self::Unable => Some(LeftOnReason::Unable),
            Self::ShortGap => None,
            Self::NoAlarm | Self::Stranded => Some(LeftOnReason::NoWayBack),
        }
    }
}
