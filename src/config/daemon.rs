//! What each daemon runs with, once flags, file and defaults have been merged.

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf};

use fdist_proto::{HostPort, PeerName, SleepMode, Span, Token};

use crate::model::{
    admin::Tariff,
    units::{DEFAULT_BLOCK_JOULES, DEFAULT_SLEEP_WATTS, DEFAULT_WATTS, Joules, Rate, Watts},
};

pub const COORDINATOR_STATE_DIR: &str = "/var/lib/fdist-coordinator";
pub const PEER_STATE_DIR: &str = "/var/lib/fdist";

/// The UDP ports that are used unless `listen` says otherwise.
pub const COORDINATOR_PORT: u16 = 7460;
pub const PEER_PORT: u16 = 7461;

/// The machine that a daemon runs on.
#[derive(Clone, Debug, PartialEq)]
pub struct HostConfig {
    /// Headers included. Detected if `None`.
    pub link_rate: Option<Rate>,
    pub download_rate: Option<Rate>,
    /// An enforced cap on payload, each way.
    pub max_rate: Option<Rate>,
    pub watts: Watts,
    pub sleep_watts: Watts,
    pub block_joules: Joules,
    /// If `None`: on a peer 3 s and then learned, on the coordinator 0.
    pub switch_time: Option<Span>,
    pub site: Option<String>,
    pub zone: Option<String>,
    pub offload: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CoordinatorConfig {
    pub state_dir: PathBuf,
    /// If `None`, all addresses on [`COORDINATOR_PORT`].
    pub listen: Option<SocketAddr>,
    /// The addresses for tokens. If empty, those on which it listens.
    pub advertise: Vec<HostPort>,
    pub http: Option<SocketAddr>,
    /// Peers awake at once in a site.
    pub max_awake: u64,
    pub patience: Span,
    /// Releases kept of each name.
    pub keep_releases: u64,
    /// Ended jobs whose ledgers are kept.
    pub keep_jobs: u64,
    /// Caps on payload into a site.
    pub site_rates: BTreeMap<String, Rate>,
    pub tariff: Tariff,
    pub host: HostConfig,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PeerConfig {
    pub state_dir: PathBuf,
    pub dest: PathBuf,
    pub join: Option<Join>,
    /// Takes a new identity with `join`, in place of the one that it has.
    pub rejoin: bool,
    /// If `None`, the host name.
    pub name: Option<PeerName>,
    /// If `None`, all addresses on [`PEER_PORT`], or on a free port if that is taken.
    pub listen: Option<SocketAddr>,
    /// In place of the addresses that it enrolled with.
    pub coordinator: Option<HostPort>,
    pub sleep: SleepMode,
    /// Set whenever `sleep` is `Command`.
    pub sleep_command: Option<PathBuf>,
    pub on_delivery: Option<PathBuf>,
    pub install_timeout: Span,
    pub trusted_keys: Option<PathBuf>,
    /// If `None`, the network card is asked.
    pub wake_on_lan: Option<bool>,
    pub use_battery: bool,
    /// The local time of day at which it wakes to ask for work.
    pub check_in: Option<jiff::civil::Time>,
    pub host: HostConfig,
}

/// Where a peer's invite token is.
#[derive(Clone, Debug, PartialEq)]
pub enum Join {
    Token(Token),
    /// An enrolled peer must start also when this file is gone.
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
            keep_jobs: 1000,
            site_rates: BTreeMap::new(),
            tariff: Tariff::default(),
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
            trusted_keys: None,
            wake_on_lan: None,
            use_battery: false,
            check_in: None,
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
