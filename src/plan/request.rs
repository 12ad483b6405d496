//! What can be asked of the planner, and why it may refuse.

use std::collections::BTreeMap;

use crate::{
    audit::Violation,
    model::{
        fleet::{Fleet, Host, HostIndex, PowerModel},
        network::NetworkError,
        schedule::Scheme,
        units::{Bytes, Rate, Seconds},
    },
};

pub const MAX_PEERS: u64 = 1_000_000;
pub const MAX_BLOCKS: u64 = 1_000_000;

#[derive(Clone, Debug, PartialEq)]
pub struct PlanRequest {
    pub size: Bytes,
    pub scheme: Scheme,
    /// The block count β, or `None` to let the planner choose. Serial and parallel never cut the
    /// payload.
    pub blocks: Option<u64>,
    /// An upper limit to which β is lowered. A real push sets it to its number of chunks.
    pub max_blocks: Option<u64>,
    /// The most peers awake at once in one site.
    pub max_awake: Option<u64>,
    /// What the link into a site carries, by the site's number.
    pub site_rates: BTreeMap<u32, Rate>,
    /// The longest makespan that is acceptable.
    pub deadline: Option<Seconds>,
    pub power_model: PowerModel,
    /// Limits `auto` to schedules with one sender for each peer, which are cheap to repair. It has
    /// no effect if every peer's switch time is zero.
    pub prefer_trees: bool,
    /// If downloads are too slow for `opt-k2`, it is planned at half their rate instead of being
    /// refused.
    pub throttle_k2: bool,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum PlanError {
    #[error("a plan takes 1 to {MAX_PEERS} peers, not {0}")]
    Peers(usize),
    #[error("the size is above the limit of {}", Bytes::MAX)]
    Size,
    #[error("--blocks must be from 1 to {MAX_BLOCKS}")]
    Blocks,
    #[error("--blocks {blocks} is more blocks than the {bytes} bytes to send; ask for fewer")]
    MoreBlocksThanBytes { blocks: u64, bytes: u64 },
    #[error("--max-awake must be at least 1")]
    MaxAwake,
    #[error("host {host} has an impossible {parameter}")]
    InvalidHost { host: HostIndex, parameter: &'static str },
    #[error("the rate into site {0} must be from {min} to {max}", min = Rate::MIN, max = Rate::MAX)]
    SiteRate(u32),
    #[error("the network is not a tree of switches: {0}")]
    Network(#[from] NetworkError),
    #[error(
        "opt-k2 needs every peer to download at twice the upload rate of {upload}, and one has \
         {download}; set --download-rate, or choose another scheme"
    )]
    SlowDownload { upload: Rate, download: Rate },
    #[error(
        "the deadline is missed by {}: the fastest plan found takes {fastest}; allow more time, \
         or lift a limit such as --max-awake, --blocks or --scheme",
        *fastest - *deadline
    )]
    Deadline { deadline: Seconds, fastest: Seconds },
    #[error("the planner made an illegal schedule ({0}); this is a bug, so try another --scheme")]
    Illegal(#[from] Violation),
}

impl PlanRequest {
    /// A request for the scheme `auto`, with no limits.
    pub fn new(size: Bytes) -> Self {
        Self {
            size,
            scheme: Scheme::Auto,
            blocks: None,
            max_blocks: None,
            max_awake: None,
            site_rates: BTreeMap::new(),
            deadline: None,
            power_model: PowerModel::default(),
            prefer_trees: false,
            throttle_k2: false,
        }
    }

    /// The largest β that may be used.
    pub(super) fn block_limit(&self) -> u64 {
        self.size.0.min(self.max_blocks.unwrap_or(u64::MAX)).clamp(1, MAX_BLOCKS)
    }

    pub(super) fn check(&self, fleet: &Fleet) -> Result<(), PlanError> {
        let peers = fleet.peers().len();
        if !(1..=MAX_PEERS).contains(&(peers as u64)) {
            return Err(PlanError::Peers(peers));
        }
        if self.size > Bytes::MAX {
            return Err(PlanError::Size);
        }
        match self.blocks {
            Some(0) => return Err(PlanError::Blocks),
            Some(blocks) if self.max_blocks.is_none() && blocks > self.block_limit() => {
                return Err(match self.size.0 {
                    bytes if blocks > bytes => PlanError::MoreBlocksThanBytes { blocks, bytes },
                    _ => PlanError::Blocks,
                });
            }
            _ => {}
        }
        if self.max_awake == Some(0) {
            return Err(PlanError::MaxAwake);
        }
        if let Some((site, _)) = self.site_rates.iter().find(|(_, rate)| !rate.in_range()) {
            return Err(PlanError::SiteRate(*site));
        }
        fleet.network.check()?;
        let invalid = |(host, parameters)| {
            Some(PlanError::InvalidHost { host, parameter: invalid_parameter(parameters)? })
        };
        fleet.hosts.iter().enumerate().find_map(invalid).map_or(Ok(()), Err)
    }
}

fn invalid_parameter(host: &Host) -> Option<&'static str> {
    let checks = [
        ("power", host.watts.in_range()),
        ("power asleep", host.sleep_watts.in_range() && host.sleep_watts <= host.watts),
        ("cost per block", host.block_joules.in_range()),
        ("switch time", host.switch_time.in_range()),
        ("upload rate", host.upload.in_range()),
        ("download rate", host.download.in_range()),
    ];
    checks.into_iter().find(|(_, sound)| !sound).map(|(parameter, _)| parameter)
}
