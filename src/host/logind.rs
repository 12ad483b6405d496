//! A client of systemd-logind. It finds out who is logged in and who forbids sleep, and it
//! suspends, switches off and reboots the machine.

use std::time::Duration;

use fdist_proto::PowerState;
use futures_util::{StreamExt, stream::BoxStream};
use zbus::{Connection, OwnedFd, OwnedObjectPath, connection, proxy, proxy::CacheProperties};

use crate::power::{Down, Session, SessionKind};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Makes logind honour other programs' locks even when the caller is root.
const CHECK_INHIBITORS: u64 = 1;

#[derive(Clone, Debug)]
pub struct Logind(ManagerProxy<'static>);

/// Another program's lock, which forbids sleep or a shutdown.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{who:?} inhibits {what} ({why:?})")]
pub struct Inhibitor {
    what: &'static str,
    who: String,
    why: String,
}

/// Whether this process may suspend the machine, hibernate it or switch it off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Granted,
    /// polkit refuses, or the unit's target is masked.
    Refused,
    Unsupported,
    /// While a lock is held, logind answers only whether this process may override it.
    Unknown,
}

/// The locks that the peer takes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Lock {
    /// Keeps the machine from sleeping.
    Block,
    /// Delays any suspend by a few seconds.
    Delay,
    /// Keeps a closed lid from suspending the machine, which `Block` does not.
    Lid,
}

/// An inhibitor lock, held until it is dropped.
pub type InhibitorLock = OwnedFd;

/// What systemd is doing to the whole machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SystemJob {
    PowerOff,
    Reboot,
}

impl Logind {
    pub async fn system() -> zbus::Result<Self> {
        if cfg!(test) {
            return Err(zbus::Error::Failure("tests keep away from the system bus".into()));
        }
        Self::on(connection::Builder::system()).await
    }

    pub(super) async fn on(bus: connection::Builder<'_>) -> zbus::Result<Self> {
        let bus: Connection = bus.method_timeout(CALL_TIMEOUT).build().await?;
        let manager = ManagerProxy::builder(&bus).cache_properties(CacheProperties::No);
        let logind = Self(manager.build().await?);
        // A bus can exist without a logind on it, so make one call to find out.
        logind.0.list_inhibitors().await?;
        Ok(logind)
    }

    pub async fn permission(&self, down: Down) -> zbus::Result<Permission> {
        let answer = match down {
            Down::Suspend => self.0.can_suspend().await?,
            Down::Hibernate => self.0.can_hibernate().await?,
            Down::PowerOff => self.0.can_power_off().await?,
        };
        Ok(match answer.as_str() {
            "yes" => Permission::Granted,
            "na" => Permission::Unsupported,
            // A masked target gives this answer whether or not a lock is held.
            "no" => Permission::Refused,
            _ if !self.blockers(inhibited_by(down)).await?.is_empty() => Permission::Unknown,
            _ => Permission::Refused,
        })
    }

    /// Another program that forbids this. What forbids switching off also forbids a reboot.
    pub async fn inhibitor(&self, down: Down) -> zbus::Result<Option<Inhibitor>> {
        let what = inhibited_by(down);
        let mut blockers = self.blockers(what).await?.into_iter();
        let other = blockers.find(|&(.., pid)| pid != std::process::id());
        Ok(other.map(|(_what, who, why, ..)| Inhibitor { what, who, why }))
    }

    /// The sessions of people, and the screens at which they log in.
    pub async fn sessions(&self) -> zbus::Result<Vec<Session>> {
        let mut sessions = Vec::new();
        for (_id, _uid, user, seat, path) in self.0.list_sessions().await? {
            let kind = self.session_kind(path, !seat.is_empty()).await?;
            sessions.extend(kind.map(|kind| Session { user, kind }));
        }
        Ok(sessions)
    }

    pub(super) async fn lock(&self, lock: Lock) -> zbus::Result<InhibitorLock> {
        let (what, why, mode) = match lock {
            Lock::Block => ("sleep", "Delivering an update", "block"),
            Lock::Delay => ("sleep", "Setting the wake-up alarm", "delay"),
            Lock::Lid => ("handle-lid-switch", "Delivering an update", "block"),
        };
        self.0.inhibit(what, "fdist", why, mode).await
    }

    /// Success means only that the request is queued.
    pub(super) async fn go_down(&self, down: Down) -> zbus::Result<()> {
        match down {
            Down::Suspend => self.0.suspend_with_flags(CHECK_INHIBITORS).await,
            Down::Hibernate => self.0.hibernate_with_flags(CHECK_INHIBITORS).await,
            Down::PowerOff => self.0.power_off_with_flags(CHECK_INHIBITORS).await,
        }
    }

    pub(super) async fn reboot(&self) -> zbus::Result<()> {
        self.0.reboot_with_flags(CHECK_INHIBITORS).await
    }

    /// A stream that gives `true` before each attempt to sleep, and `false` after it, whether or
    /// not it worked.
    pub(super) async fn sleep_signals(&self) -> zbus::Result<BoxStream<'static, bool>> {
        let signals = self.0.receive_prepare_for_sleep().await?;
        Ok(signals.filter_map(|signal| async move { Some(signal.args().ok()?.start) }).boxed())
    }

    /// The state in which the sleep that has just been announced leaves the machine.
    pub(super) async fn state_of_sleep(&self) -> zbus::Result<PowerState> {
        if self.0.can_hibernate().await? == "na" {
            return Ok(PowerState::Suspended);
        }
        // logind names the last action that a program asked for, but not one of its own.
        let own_actions = [
            self.0.handle_lid_switch().await?,
            self.0.handle_lid_switch_external_power().await?,
            self.0.handle_suspend_key().await?,
            self.0.handle_power_key().await?,
            self.0.idle_action().await?,
        ];
        let may_hibernate = |action: &String| action.contains("hibernate") || action == "sleep";
        Ok(match self.0.scheduled_shutdown().await?.0.as_str() {
            "suspend" if !own_actions.iter().any(may_hibernate) => PowerState::Suspended,
            "hibernate" => PowerState::Off,
            _ => PowerState::MayHibernate,
        })
    }

    /// Asks systemd, because logind knows only of the shutdowns that went through it.
    pub(super) async fn system_job(&self) -> zbus::Result<Option<SystemJob>> {
        let systemd = SystemdProxy::builder(self.0.inner().connection());
        let jobs = systemd.cache_properties(CacheProperties::No).build().await?.list_jobs().await?;
        Ok(jobs.iter().find_map(|(_id, unit, kind, ..)| match (unit.as_str(), kind.as_str()) {
            ("poweroff.target", "start") => Some(SystemJob::PowerOff),
            ("reboot.target" | "kexec.target", "start") => Some(SystemJob::Reboot),
            _ => None,
        }))
    }

    async fn blockers(&self, inhibited: &str) -> zbus::Result<Vec<InhibitorRow>> {
        let mut locks = self.0.list_inhibitors().await?;
        locks.retain(|(what, _who, _why, mode, ..)| {
            mode.starts_with("block") && what.split(':').any(|what| what == inhibited)
        });
        Ok(locks)
    }

    async fn session_kind(
        &self,
        path: OwnedObjectPath,
        has_seat: bool,
    ) -> zbus::Result<Option<SessionKind>> {
        let session = SessionProxy::builder(self.0.inner().connection()).path(path);
        let session = session.cache_properties(CacheProperties::No).build().await?;
        let (class, state) = (session.class().await?, session.state().await?);
        if matches!(class.as_str(), "greeter" | "lock-screen") && state == "active" {
            return Ok(Some(SessionKind::Greeter { is_idle: session.idle_hint().await? }));
        } else if !class.starts_with("user") {
            return Ok(None);
        } else if state == "closing" {
            return Ok(Some(SessionKind::Closing));
        }
        let remote = session.remote().await?;
        let graphical = matches!(session.kind().await?.as_str(), "x11" | "wayland" | "mir");
        Ok(Some(if remote || !graphical {
            SessionKind::Terminal { remote: remote || !has_seat }
        } else if state != "active" || session.idle_hint().await? || session.locked_hint().await? {
            SessionKind::LeftDesktop
        } else if has_seat {
            SessionKind::OpenDesktop { has_said_idle: session.idle_since_hint().await? != 0 }
        } else {
            // A desktop without a seat is used over the network, so no local input shows its user.
            SessionKind::Terminal { remote: true }
        }))
    }
}

/// The kind of lock that forbids it.
fn inhibited_by(down: Down) -> &'static str {
    if down == Down::PowerOff { "shutdown" } else { "sleep" }
}

/// One inhibitor lock: what it inhibits, who holds it, why, its mode, the user ID and the process
/// ID.
pub(super) type InhibitorRow = (String, String, String, String, u32, u32);
/// One session: its ID, the user ID, the user's name, logind's seat and the object path.
pub(super) type SessionRow = (String, u32, String, String, OwnedObjectPath);
/// One of systemd's jobs: its ID, its unit, its type, its state, and the paths of the job and the unit.
pub(super) type JobRow = (u32, String, String, String, OwnedObjectPath, OwnedObjectPath);

#[proxy(
    interface = "org.freedesktop.login1.Manager",
    default_service = "org.freedesktop.login1",
    default_path = "/org/freedesktop/login1"
)]
trait Manager {
    fn can_suspend(&self) -> zbus::Result<String>;
    fn can_hibernate(&self) -> zbus::Result<String>;
    fn can_power_off(&self) -> zbus::Result<String>;
    fn suspend_with_flags(&self, flags: u64) -> zbus::Result<()>;
    fn hibernate_with_flags(&self, flags: u64) -> zbus::Result<()>;
    fn power_off_with_flags(&self, flags: u64) -> zbus::Result<()>;
    fn reboot_with_flags(&self, flags: u64) -> zbus::Result<()>;
    fn inhibit(&self, what: &str, who: &str, why: &str, mode: &str) -> zbus::Result<OwnedFd>;
    fn list_inhibitors(&self) -> zbus::Result<Vec<InhibitorRow>>;
    fn list_sessions(&self) -> zbus::Result<Vec<SessionRow>>;
    #[zbus(signal)]
    fn prepare_for_sleep(&self, start: bool) -> zbus::Result<()>;
    #[zbus(property)]
    fn scheduled_shutdown(&self) -> zbus::Result<(String, u64)>;
    #[zbus(property)]
    fn handle_lid_switch(&self) -> zbus::Result<String>;
    #[zbus(property)]
    fn handle_lid_switch_external_power(&self) -> zbus::Result<String>;
    #[zbus(property)]
    fn handle_suspend_key(&self) -> zbus::Result<String>;
    #[zbus(property)]
    fn handle_power_key(&self) -> zbus::Result<String>;
    #[zbus(property)]
    fn idle_action(&self) -> zbus::Result<String>;
}

#[proxy(interface = "org.freedesktop.login1.Session", default_service = "org.freedesktop.login1")]
trait Session {
    #[zbus(property)]
    fn class(&self) -> zbus::Result<String>;
    #[zbus(property)]
    fn state(&self) -> zbus::Result<String>;
    #[zbus(property, name = "Type")]
    fn kind(&self) -> zbus::Result<String>;
    #[zbus(property)]
    fn remote(&self) -> zbus::Result<bool>;
    #[zbus(property)]
    fn idle_hint(&self) -> zbus::Result<bool>;
    #[zbus(property)]
    fn idle_since_hint(&self) -> zbus::Result<u64>;
    #[zbus(property)]
    fn locked_hint(&self) -> zbus::Result<bool>;
}

#[proxy(
    interface = "org.freedesktop.systemd1.Manager",
    default_service = "org.freedesktop.systemd1",
    default_path = "/org/freedesktop/systemd1"
)]
trait Systemd {
    fn list_jobs(&self) -> zbus::Result<Vec<JobRow>>;
}
