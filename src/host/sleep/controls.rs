//! The interfaces through which the sleep task controls the machine's power.

use fdist_proto::{Moment, SleepMode};
use tracing::warn;

use crate::host::{Alarm, Clock, Logind, Sysfs};

/// The machine's interfaces for sleep and wake. Tests replace them with stand-ins.
pub struct PowerControls {
    pub logind: Option<Logind>,
    pub alarm: Option<Alarm>,
    pub sysfs: Sysfs,
    pub booted: Moment,
}

impl PowerControls {
    /// Opens the interfaces that the sleep mode needs, and warns about those that are missing.
    pub async fn real(mode: SleepMode, clock: Clock) -> Self {
        let booted = clock.booted();
        let mut controls = Self { logind: None, alarm: None, sysfs: Sysfs::system(), booted };
        if mode == SleepMode::Idle {
            return controls;
        }
        match (Logind::system().await, Alarm::new(clock)) {
            (Ok(logind), Ok(alarm)) => {
                (controls.logind, controls.alarm) = (Some(logind), Some(alarm))
            }
            (logind, _) if mode == SleepMode::Command => controls.logind = logind.ok(),
            (Ok(logind), Err(error)) => {
                warn!("{error}, so it will stay on between its windows");
                controls.logind = Some(logind);
            }
            (Err(error), _) => warn!("cannot reach logind ({error}), so this peer idles awake"),
        }
        controls
    }
}
