//! The inhibitor locks that the peer holds.

use fdist_proto::{Moment, Span};
use tracing::debug;

use super::controls::PowerControls;
use crate::{
    host::logind::{InhibitorLock, Lock},
    power::Policy,
};

/// How often to look whether a desktop has gone idle, while the machine must stay on.
const DESKTOP_POLL: Span = Span::seconds(30);
/// How often to look whether a laptop has been unplugged, while its lid is ignored.
const MAINS_POLL: Span = Span::seconds(5);

#[derive(Default)]
pub struct Locks {
    block: Option<InhibitorLock>,
    delay: Option<InhibitorLock>,
    lid: Option<InhibitorLock>,
    /// When the sessions were last looked at, and whether a desktop may suspend the machine by itself.
    desktop: Option<(Moment, bool)>,
}

impl Locks {
    /// Takes or releases each lock. logind refuses locks until a suspend is completely over, and the
    /// signal that it then sends causes another attempt.
    pub async fn update(&mut self, controls: &PowerControls, policy: &Policy, wants_delay: bool) {
        let Some(logind) = &controls.logind else { return };
        let now = controls.clock.now();
        let (inhibits, is_ours) = (policy.inhibits(now), policy.history.woken_at().is_some());
        if !inhibits || is_ours {
            self.desktop = None;
        } else if self.desktop.is_none_or(|(at, _)| now >= at + DESKTOP_POLL) {
            let presence = controls.presence().await;
            self.desktop = Some((now, presence.is_ok_and(|it| it.may_suspend_by_itself(now))));
        }
        let sysfs = controls.system.sysfs();
        let (blocks, ignores_lid) =
            (inhibits && !self.gives_way(), inhibits && is_ours && !sysfs.on_battery());
        for (held, lock, is_wanted) in [
            (&mut self.block, Lock::Block, blocks),
            (&mut self.lid, Lock::Lid, ignores_lid),
            (&mut self.delay, Lock::Delay, wants_delay),
        ] {
            if !is_wanted {
                *held = None;
            } else if held.is_none() {
                let refused = |error: &zbus::Error| debug!("logind gave no {lock:?} lock: {error}");
                *held = logind.lock(lock).await.inspect_err(refused).ok();
            }
        }
    }

    /// Whether the machine must stay on, but an idle desktop is allowed to suspend it. GNOME tries
    /// that only once, so a lock would leave the machine on all night.
    pub fn gives_way(&self) -> bool {
        self.desktop.is_some_and(|(_, may_suspend)| may_suspend)
    }

    pub fn release_delay(&mut self) {
        self.delay = None;
    }

    pub fn deadline(&self, now: Moment) -> Option<Moment> {
        let desktop = self.desktop.map(|(at, _)| at + DESKTOP_POLL).filter(|at| *at > now);
        desktop.into_iter().chain(self.lid.as_ref().map(|_| now + MAINS_POLL)).min()
    }
}
