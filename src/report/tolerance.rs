//! How far a host's awake time may be from the plan and still match the model.

use serde::Serialize;

use crate::model::units::Seconds;

/// The allowed difference between measured and planned awake time, in either direction.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Tolerance {
    /// A share of the planned awake time.
    pub relative: f64,
    /// A fixed allowance for handshakes and syncs, which do not shrink with the release.
    pub seconds_per_window: Seconds,
}

impl Tolerance {
    /// The tolerance that every report uses, and that `docs/reports.md` states.
    pub const STATED: Self = Self { relative: 0.1, seconds_per_window: Seconds(0.3) };

    /// Whether `awake` is close enough to `planned`, which is the total of `windows` windows.
    ///
    /// No plan can foresee how long an install takes, so the host may be awake for up to
    /// `installing` longer.
    pub fn allows(
        self,
        planned: Seconds,
        windows: usize,
        awake: Seconds,
        installing: Seconds,
    ) -> bool {
        let margin = planned.0 * self.relative + self.seconds_per_window.0 * windows.max(1) as f64;
        (planned.0 - margin..=planned.0 + margin + installing.0).contains(&awake.0)
    }
}
