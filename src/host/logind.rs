//! A client of systemd-logind. It finds out who uses the machine and who forbids sleep, and it
//! suspends the machine.

use std::{fmt, time::Duration};

use futures_util::{StreamExt, stream::BoxStream};
use zbus::{Connection, OwnedFd, OwnedObjectPath, connection, proxy, proxy::CacheProperties};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Makes logind honour other programs' locks even when the caller is root.
const CHECK_INHIBITORS: u64 = 1;

#[derive(Clone, Debug)]
pub struct Logind(ManagerProxy<'static>);

/// A reason to leave the machine on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Person { user: String },
    Inhibitor { who: String, why: String },
}

/// Whether this process may suspend the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Granted,
    /// polkit refuses, or `suspend.target` is masked.
    Refused,
    Unsupported,
}

/// An inhibitor lock, held until it is dropped.
pub type InhibitorLock = OwnedFd;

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

    pub async fn permission(&self) -> zbus::Result<Permission> {
        Ok(match self.0.can_suspend().await?.as_str() {
            "yes" => Permission::Granted,
            "na" => Permission::Unsupported,
            // While a lock is held, logind answers whether we may override it. We never do, so that
            // answer is no refusal.
            _ if !self.blockers().await?.is_empty() => Permission::Granted,
            _ => Permission::Refused,
        })
    }

    pub async fn obstacle(&self) -> zbus::Result<Option<Obstacle>> {
        for (_id, _uid, user, _seat, path) in self.0.list_sessions().await? {
            if self.is_in_use(path).await? {
                return Ok(Some(Obstacle::Person { user }));
            }
        }
        let mut blockers = self.blockers().await?.into_iter();
        let other = blockers.find(|&(.., pid)| pid != std::process::id());
        Ok(other.map(|(_what, who, why, ..)| Obstacle::Inhibitor { who, why }))
    }

    /// Keeps the machine from sleeping.
    pub(super) async fn block(&self) -> zbus::Result<InhibitorLock> {
        self.0.inhibit("sleep", "fdist", "Delivering an update", "block").await
    }

    /// Delays any suspend by a few seconds.
    pub(super) async fn delay(&self) -> zbus::Result<InhibitorLock> {
        self.0.inhibit("sleep", "fdist", "Setting the wake-up alarm", "delay").await
    }

    /// Asks logind to suspend the machine. Success means only that the request is queued.
    pub(super) async fn suspend(&self) -> zbus::Result<()> {
        self.0.suspend_with_flags(CHECK_INHIBITORS).await
    }

    /// A stream that gives `true` before each attempt to suspend, and `false` after it, whether or
    /// not it worked.
    pub(super) async fn sleep_signals(&self) -> zbus::Result<BoxStream<'static, bool>> {
        let signals = self.0.receive_prepare_for_sleep().await?;
        Ok(signals.filter_map(|signal| async move { Some(signal.args().ok()?.start) }).boxed())
    }

    async fn blockers(&self) -> zbus::Result<Vec<InhibitorRow>> {
        let mut locks = self.0.list_inhibitors().await?;
        locks.retain(|(what, _who, _why, mode, ..)| {
            mode.starts_with("block") && what.split(':').any(|what| what == "sleep")
        });
        Ok(locks)
    }

    /// Whether a person may be using the session. Only a local desktop can tell that its user is
    /// away. A terminal may be quiet for hours while a program runs in it.
    async fn is_in_use(&self, path: OwnedObjectPath) -> zbus::Result<bool> {
        let session = SessionProxy::builder(self.0.inner().connection()).path(path);
        let session = session.cache_properties(CacheProperties::No).build().await?;
        if !session.class().await?.starts_with("user") || session.state().await? == "closing" {
            return Ok(false);
        }
        let graphical = matches!(session.kind().await?.as_str(), "x11" | "wayland" | "mir");
        let local_desktop = graphical && !session.remote().await?;
        Ok(!local_desktop || !(session.idle_hint().await? || session.locked_hint().await?))
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Person { user } => write!(f, "{user:?} is using the machine"),
            Self::Inhibitor { who, why } => write!(f, "{who:?} inhibits sleep ({why:?})"),
        }
    }
}

/// One inhibitor lock: what it inhibits, who holds it, why, its mode, the user ID and the process
/// ID.
pub(super) type InhibitorRow = (String, String, String, String, u32, u32);
/// One session: its ID, the user ID, the user's name, logind's seat and the object path.
pub(super) type SessionRow = (String, u32, String, String, OwnedObjectPath);

#[proxy(
    interface = "org.freedesktop.login1.Manager",
    default_service = "org.freedesktop.login1",
    default_path = "/org/freedesktop/login1"
)]
trait Manager {
    fn can_suspend(&self) -> zbus::Result<String>;
    fn suspend_with_flags(&self, flags: u64) -> zbus::Result<()>;
    fn inhibit(&self, what: &str, who: &str, why: &str, mode: &str) -> zbus::Result<OwnedFd>;
    fn list_inhibitors(&self) -> zbus::Result<Vec<InhibitorRow>>;
    fn list_sessions(&self) -> zbus::Result<Vec<SessionRow>>;
    #[zbus(signal)]
    fn prepare_for_sleep(&self, start: bool) -> zbus::Result<()>;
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
    fn locked_hint(&self) -> zbus::Result<bool>;
}
