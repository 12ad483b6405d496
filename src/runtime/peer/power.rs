//! Starts the task that manages the machine's power, with what the last daemon has left for it.

use tokio::sync::mpsc;
use tracing::warn;

use super::state_writer::StateWriter;
use crate::{
    config::PeerConfig,
    host::{Clock, PowerEvent, SleepSettings, Sleeper},
    power::Memory,
    runtime::{RunError, profile::DEFAULT_SWITCH_TIME},
    store::state::{StateDir, StateError},
};

pub const POWER_FILE: &str = "power.json";
/// The package's program `rtc-alarm` reads this file.
const POWER_ON_FILE: &str = "power-on-at";

pub fn start(
    config: &PeerConfig,
    state: &StateDir,
    clock: &Clock,
) -> Result<(Sleeper, mpsc::Receiver<PowerEvent>, StateWriter<Memory>), RunError> {
    let memory = match state.load(POWER_FILE) {
        // Nothing in it is worth keeping the peer from starting.
        Err(StateError::Damaged { path, .. }) => {
            warn!("{} is damaged, so the peer forgets who woke the machine", path.display());
            state.remove(POWER_FILE).map(|()| None)?
        }
        loaded => loaded?,
    };
    let settings = SleepSettings {
        mode: config.sleep,
        command: config.sleep_command.clone(),
        wake_on_lan_declared: config.wake_on_lan,
        use_battery: config.use_battery,
        check_in: config.check_in,
        switch_time: config.host.switch_time.unwrap_or(DEFAULT_SWITCH_TIME),
        unattended_boot: config.unattended_boot,
        power_on_file: state.path().join(POWER_ON_FILE),
    };
    let (sleeper, events) = Sleeper::start(settings, clock.clone(), memory.unwrap_or_default())?;
    Ok((sleeper, events, StateWriter::start(state.clone(), POWER_FILE, "who woke the machine")))
}
