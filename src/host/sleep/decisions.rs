//! Looks at the machine, and asks the policy whether it may sleep, reboot or take a wake test now.

use fdist_proto::{LeftOnReason, Moment, PowerState, SleepMode, WakeTest};
use tracing::info;

use super::controls::PowerControls;
use crate::{
    host::Logind,
    power::{Down, Policy},
};

/// Why the machine stays on. It has no `reason` if that is as planned.
pub struct Obstacle {
    pub reason: Option<LeftOnReason>,
    pub detail: String,
}

/// How the machine may sleep until `wake_at`.
pub async fn way_down(
    controls: &mut PowerControls,
    policy: &mut Policy,
    wake_at: Option<Moment>,
) -> Result<Down, Obstacle> {
    let presence = controls.presence().await?;
    if let Some(person) = policy.observe(controls.clock.now(), &presence) {
        return Err(Obstacle { reason: Some(person.reason()), detail: person.to_string() });
    }
    controls.refresh(policy.found()).await;
    let mut facts = controls.facts();
    // A shutdown would end the programs that someone has left running, or that forbid it.
    facts.may_go_back &= policy.found() != Down::PowerOff
        || presence.logged_in().is_none() && controls.inhibitor(Down::PowerOff).await?.is_none();
    if let Some(inhibitor) = controls.inhibitor(Down::Suspend).await? {
        let (reason, detail) = (Some(LeftOnReason::Inhibitor), inhibitor.to_string());
        return Err(Obstacle { reason, detail });
    }
    let down = policy.check(controls.clock.now(), wake_at, facts);
    down.map_err(|stay| Obstacle { reason: stay.reason(), detail: stay.to_string() })
}

/// The state in which fdist's own request leaves the machine.
pub fn state_after(controls: &PowerControls, down: Down) -> PowerState {
    match down {
        _ if controls.settings.mode == SleepMode::Command => PowerState::MayHibernate,
        Down::Suspend => PowerState::Suspended,
        Down::Hibernate | Down::PowerOff => PowerState::Off,
    }
}

/// Asks logind for a reboot, if the machine may have one and be back `by` then.
pub async fn reboot(
    controls: &mut PowerControls,
    policy: &mut Policy,
    by: Option<Moment>,
) -> Result<(), String> {
    let no_answer = |error| format!("logind does not answer: {error}");
    // A peer in `idle` mode has had no use for logind so far.
    let logind = match &controls.logind {
        Some(logind) => logind.clone(),
        None => Logind::system().await.map_err(no_answer)?,
    };
    controls.refresh(Down::Suspend).await;
    let presence = controls.system.presence(&logind, &controls.clock).await.map_err(no_answer)?;
    policy.check_reboot(controls.clock.now(), by, (controls.facts(), &presence))?;
    // A program that forbids sleep is at work, and a reboot would end it.
    for down in [Down::PowerOff, Down::Suspend] {
        logind
            .inhibitor(down)
            .await
            .map_err(no_answer)?
            .map_or(Ok(()), |it| Err(it.to_string()))?;
    }
    info!("rebooting, because an install needs it");
    logind.reboot().await.map_err(|error| format!("logind refuses to reboot: {error}"))
}

/// Says whether the machine must now be suspended for the test.
pub async fn begin_test(controls: &mut PowerControls, policy: &mut Policy, test: WakeTest) -> bool {
    controls.refresh(Down::Suspend).await;
    let obstacle = async {
        let (presence, now) = (controls.presence().await?, controls.clock.now());
        Ok::<_, Obstacle>(match presence.person(now, policy.history.woken_at()) {
            Some(person) => Some(person.to_string()),
            None => controls.inhibitor(Down::Suspend).await?.map(|it| it.to_string()),
        })
    };
    let obstacle = obstacle.await.unwrap_or_else(|error| Some(error.detail));
    policy.test(controls.clock.now(), test, controls.facts(), obstacle)
}

impl From<zbus::Error> for Obstacle {
    fn from(error: zbus::Error) -> Self {
        let detail = format!("logind cannot tell whether it is in use: {error}");
        Self { reason: Some(LeftOnReason::Unable), detail }
    }
}
