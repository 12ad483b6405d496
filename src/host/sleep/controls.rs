//! The interfaces through which the sleep task sees and controls the machine's power.

use std::{fs, net::IpAddr};

use fdist_proto::{Moment, PowerState, SleepMode, Span};
use jiff::tz::TimeZone;
use tracing::warn;

use super::{SleepSettings, check_in};
use crate::{
    host::{Alarm, Clock, Inhibitor, Logind, Permission, System, network},
    power::{Boot, Down, Facts, Presence, Sleep},
};

/// Check-ins are spread over this long, so that a fleet does not wake in one second.
const CHECK_IN_SPREAD: Span = Span::seconds(300);

/// The machine's interfaces for sleep and wake. Tests replace them with stand-ins.
pub struct PowerControls {
    pub settings: SleepSettings,
    pub clock: Clock,
    pub logind: Option<Logind>,
    pub alarm: Option<Alarm>,
    pub system: System,
    pub boot: Boot,
    /// The card at which a magic packet would arrive.
    card: Option<String>,
    may_suspend: bool,
    may_go_back: bool,
    unattended_boot: bool,
    check_in_offset: Span,
    power_on_at: Option<Moment>,
}

impl PowerControls {
    /// Controls with neither logind nor an alarm.
    pub fn new(settings: SleepSettings, clock: Clock, system: System) -> Self {
        Self {
            boot: system.boot(&clock),
            unattended_boot: settings
                .unattended_boot
                .unwrap_or(system.encrypted_volume().is_none()),
            settings,
            clock,
            logind: None,
            alarm: None,
            system,
            card: None,
            power_on_at: None,
            may_suspend: false,
            may_go_back: false,
            check_in_offset: Span(fastrand::u64(..CHECK_IN_SPREAD.0)),
        }
    }

    /// Opens the interfaces that the sleep mode needs, and warns about those that are missing.
    pub async fn real(settings: SleepSettings, clock: Clock) -> Self {
        let mode = settings.mode;
        let mut controls = Self::new(settings, clock.clone(), System::real());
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

    /// The mode that the machine can follow.
    pub fn mode(&self) -> SleepMode {
        match (self.settings.mode, &self.logind) {
            (SleepMode::Restore | SleepMode::Suspend, None) => SleepMode::Idle,
            (mode, _) => mode,
        }
    }

    pub fn facts(&self) -> Facts {
        let (sysfs, settings) = (self.system.sysfs(), &self.settings);
        let (now, wall) = (self.clock.now(), self.clock.wall() - self.check_in_offset);
        let check_in =
            settings.check_in.and_then(|at| check_in::next(at, wall, &TimeZone::system()));
        Facts {
            may_suspend: self.may_suspend,
            may_go_back: self.may_go_back,
            has_alarm: self.alarm.is_some(),
            wake_on_lan_declared: settings.wake_on_lan_declared,
            card_may_wake: self.card.as_ref().map(|card| sysfs.may_wake(card)),
            spare_battery: !settings.use_battery && sysfs.on_battery(),
            unattended_boot: self.unattended_boot,
            next_check_in: check_in.map(|at| at.rebased(wall, now)),
        }
    }

    /// Brings up to date the facts that are too slow to look up each time. fdist has `found` the
    /// machine in that state.
    pub async fn refresh(&mut self, found: Down) {
        self.unattended_boot = (self.settings.unattended_boot)
            .unwrap_or_else(|| self.system.encrypted_volume().is_none());
        let Some(logind) = &self.logind else { return };
        self.may_suspend = is_possible(&logind.permission(Down::Suspend).await);
        self.may_go_back = found != Down::Suspend && is_possible(&logind.permission(found).await);
    }

    /// The coordinator has answered at this address.
    pub fn reached(&mut self, coordinator: IpAddr) {
        if self.settings.mode != SleepMode::Idle {
            self.card = network::route(coordinator).and_then(|route| route.waking_card);
        }
    }

    pub async fn presence(&self) -> zbus::Result<Presence> {
        match &self.logind {
            Some(logind) => self.system.presence(logind, &self.clock).await,
            None => Ok(Presence::default()),
        }
    }

    /// Another program that forbids this.
    pub async fn inhibitor(&self, down: Down) -> zbus::Result<Option<Inhibitor>> {
        let Some(logind) = &self.logind else { return Ok(None) };
        logind.inhibitor(down).await
    }

    /// The state in which a sleep that someone else has asked for leaves the machine.
    pub async fn state_of_their_sleep(&self) -> PowerState {
        let Some(logind) = &self.logind else { return PowerState::MayHibernate };
        logind.state_of_sleep().await.unwrap_or(PowerState::MayHibernate)
    }

    /// When the alarm that ended the last sleep rang, if one did, and whether that was a hibernation.
    pub fn last_sleep(&self) -> (Option<Moment>, bool) {
        let now = self.clock.now();
        match self.system.has_hibernated() {
            true => (self.power_on_at.filter(|at| Sleep::can_boot_by(*at, now)), true),
            false => (self.alarm.as_ref().and_then(|alarm| alarm.fired_at(now)), false),
        }
    }

    pub fn set_alarm(&mut self, at: Option<Moment>) {
        if let Some(Err(error)) = self.alarm.as_mut().map(|alarm| alarm.set(at)) {
            warn!("cannot set the alarm ({error}), so this machine will stay on between windows");
            self.alarm = None;
        }
    }

    /// Says when the machine must be switched on, for the package's program that sets the real-time
    /// clock as root.
    pub fn ask_for_power_on(&mut self, at: Option<Moment>) {
        self.power_on_at = at;
        let path = &self.settings.power_on_file;
        let Some(at) = at else { return drop(fs::remove_file(path)) };
        let unix_time = at.rebased(self.clock.now(), self.clock.wall()).0 / 1_000_000;
        if let Err(error) = fs::write(path, format!("{unix_time}\n")) {
            warn!("nothing will switch the machine on, since {path:?} cannot be written: {error}");
        }
    }
}

/// A lock that hides the answer keeps the machine on for now, and says nothing about later.
fn is_possible(answer: &zbus::Result<Permission>) -> bool {
    matches!(answer, Ok(Permission::Granted | Permission::Unknown))
}
