//! What each daemon runs with, once flags, file and defaults have been merged.

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf};

use fdist_proto::{HostPort, OsPolicy, PeerName, SleepMode, Span, Token};

use crate::model::{
    admin::Tariff,
    network::DeclaredSwitch,
    units::{Bytes, DEFAULT_BLOCK_JOULES, DEFAULT_SLEEP_WATTS, DEFAULT_WATTS, Joules, Rate, Watts},
};

pub const COORDINATOR_STATE_DIR: &str = "/var/lib/fdist-coordinator";
pub const PEER_STATE_DIR: &str = "/var/lib/fdist";
pub const PACKAGED_PEER_CONFIG: &str = "/etc/fdist/peer.toml";

/// The coordinator's UDP port, unless `listen` says otherwise.
pub const COORDINATOR_PORT: u16 = 7460;
/// A peer's UDP port, unless `listen` says otherwise.
pub const PEER_PORT: u16 = 7461;

/// The machine that a daemon runs on.
#[derive(Clone, Debug, PartialEq)]
pub struct HostConfig {
    /// The rate of the link, including headers. It is detected if this is `None`.
    pub link_rate: Option<Rate>,
    pub download_rate: Option<Rate>,
    /// A cap on the payload rate, which is enforced in each direction.
    pub max_rate: Option<Rate>,
    pub watts: Watts,
    pub sleep_watts: Watts,
    pub block_joules: Joules,
    /// The time to wake, and again to go to sleep. If it is `None`, a peer starts with 3 s and then
    /// learns it, and the coordinator uses 0.
    pub switch_time: Option<Span>,
    pub site: Option<String>,
    pub zone: Option<String>,
    pub offload: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CoordinatorConfig {
    pub state_dir: PathBuf,
    /// The UDP address. If it is `None`, the coordinator listens on all addresses, on
    /// [`COORDINATOR_PORT`].
    pub listen: Option<SocketAddr>,
    /// The addresses that go into invite tokens. If there are none, the listening addresses are
    /// used.
    pub advertise: Vec<HostPort>,
    pub http: Option<SocketAddr>,
    /// The most peers that may be awake at once in one site.
    pub max_awake: u64,
    pub patience: Span,
    /// How many releases of each name are kept.
    pub keep_releases: u64,
    /// How many more releases of each name are kept while peers hold them or would go back to them.
    pub keep_held: u64,
    /// How many ended jobs keep their ledgers.
    pub keep_jobs: u64,
    /// Caps on the payload rate into each site, by the site's name.
    pub site_rates: BTreeMap<String, Rate>,
    /// The switches and radios that the administrator has described. They form a tree.
    pub switches: Vec<DeclaredSwitch>,
    /// Whether a job may survey the network when it needs to.
    pub auto_survey: bool,
    /// The files that list the sources for `fdist patch`. Without any, they are the machine's.
    pub apt_sources: Vec<PathBuf>,
    /// The most bytes of packages that stay in the cache.
    pub apt_cache: Bytes,
    pub tariff: Tariff,
    /// The program that is given the report when a night's work is over.
    pub on_night_end: Option<PathBuf>,
    pub host: HostConfig,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PeerConfig {
    pub state_dir: PathBuf,
    pub dest: PathBuf,
    pub join: Option<Join>,
    /// Whether to enrol again with `join`, and replace the identity that the peer has.
    pub rejoin: bool,
    /// The name to enrol under. If it is `None`, the host name is used.
    pub name: Option<PeerName>,
    /// The UDP address. If it is `None`, the peer listens on all addresses, on [`PEER_PORT`] or on
    /// a free port if that one is taken.
    pub listen: Option<SocketAddr>,
    /// An address that replaces the coordinator's addresses from enrolment.
    pub coordinator: Option<HostPort>,
    pub sleep: SleepMode,
    /// The program that puts the machine to sleep. It is always set if `sleep` is `Command`.
    pub sleep_command: Option<PathBuf>,
    pub on_delivery: Option<PathBuf>,
    pub install_timeout: Span,
    /// How often the published releases are checked for changes.
    pub verify_interval: Span,
    pub trusted_keys: Option<PathBuf>,
    pub os_updates: OsPolicy,
    /// The system whose packages the peer reports and upgrades. The path is absolute.
    pub os_root: PathBuf,
    /// Whether a magic packet wakes the machine. If it is `None`, the network card is asked.
    pub wake_on_lan: Option<bool>,
    pub use_battery: bool,
    /// The local time of day at which the machine wakes to ask for work.
    pub check_in: Option<jiff::civil::Time>,
    /// Whether the machine reboots after an install that needs it.
    pub reboots: bool,
    /// Whether the machine boots with nobody at it. If it is `None`, its disks are looked at.
    pub unattended_boot: Option<bool>,
    pub host: HostConfig,
}

/// Where a peer's invite token is.
#[derive(Clone, Debug, PartialEq)]
pub enum Join {
    Token(Token),
    /// A file that is read only when it is needed, so that an enrolled peer still starts once it is
    /// gone.
    File(PathBuf),
}

impl Default for HostConfig {
    fn default() -> Self {
        Self {
            link_rate: None,
            download_rate: None,
            max_rate: None,
            watts: DEFAULT_WATTS,
            sleep_watts: DEFAULT_SLEEP_WATTS,
            block_joules: DEFAULT_BLOCK_JOULES,
            switch_time: None,
            site: None,
            zone: None,
            offload: true,
        }
    }
}

impl CoordinatorConfig {
    pub fn new(state_dir: PathBuf) -> Self {
        Self {
            state_dir,
            listen: None,
            advertise: Vec::new(),
            http: None,
            max_awake: 256,
            patience: Span::seconds(2),
            keep_releases: 3,
            keep_held: 10,
            keep_jobs: 1000,
            site_rates: BTreeMap::new(),
            switches: Vec::new(),
            auto_survey: true,
            apt_sources: Vec::new(),
            apt_cache: Bytes(4 << 30),
            tariff: Tariff::default(),
            on_night_end: None,
            host: HostConfig::default(),
        }
    }
}

impl PeerConfig {
    pub fn new(state_dir: PathBuf) -> Self {
        Self {
            dest: state_dir.join("releases"),
            state_dir,
            join: None,
            rejoin: false,
            name: None,
            listen: None,
            coordinator: None,
            sleep: SleepMode::Restore,
            sleep_command: None,
            on_delivery: None,
            install_timeout: Span::seconds(30 * 60),
            verify_interval: Span::seconds(15 * 60),
            trusted_keys: None,
            os_updates: OsPolicy::Off,
            os_root: "/".into(),
            wake_on_lan: None,
            use_battery: false,
            check_in: None,
            reboots: false,
            unattended_boot: None,
            host: HostConfig::default(),
        }
    }

    /// The name to enrol under.
    pub fn name_or_host_name(&self) -> Result<PeerName, fdist_proto::BadName> {
        match &self.name {
            Some(name) => Ok(name.clone()),
            None => rustix::system::uname().nodename().to_string_lossy().parse(),
        }
    }
}

impl Join {
    pub fn token(&self) -> Result<Token, super::ConfigError> {
        match self {
            Self::Token(token) => Ok(token.clone()),
            Self::File(path) => super::file::read_text(path)?
                .parse()
                .map_err(|cause| super::ConfigError::whole(path, cause)),
        }
    }
}
