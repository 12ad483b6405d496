//! Why a daemon could not start, or had to stop.

use std::{io, path::PathBuf};

use fdist_proto::BadName;

use crate::{
    config::ConfigError,
    net::{NetError, admin},
    store::{
        db::DbError, destination::DestinationError, release_store::ReleaseStoreError,
        signature::KeyError, state::StateError,
    },
};

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error(
        "this peer is not enrolled; get a token with `fdist invite` on the coordinator, and start with --join TOKEN"
    )]
    NotEnrolled,
    #[error(
        "this peer is enrolled with another coordinator than the token's; to move it, add --rejoin"
    )]
    OtherCoordinator,
    #[error("the host name cannot be this peer's name: {0}; give one with --name")]
    Name(#[from] BadName),
    #[error("cannot enrol: {0}")]
    Enrol(NetError),
    #[error(
        "{} is missing, but peers are enrolled with the CA that it held; restore it from a backup, or start anew in an empty folder",
        .0.display()
    )]
    AuthorityLost(PathBuf),
    #[error("cannot listen for switches: {0}; run this as root, or through fdistd-lldp.service")]
    Lldp(io::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Keys(#[from] KeyError),
    #[error(transparent)]
    Net(#[from] NetError),
    #[error(transparent)]
    Admin(#[from] admin::Error),
    #[error(transparent)]
    Http(#[from] super::http::BindError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Db(#[from] DbError),
    #[error(transparent)]
    ReleaseStore(#[from] ReleaseStoreError),
    #[error(transparent)]
    Destination(#[from] DestinationError),
    #[error("the system refused a thread, timer or signal handler: {0}; check this user's limits")]
    System(#[from] io::Error),
}

impl RunError {
    /// Whether the command line or configuration is at fault, so that a restart cannot help.
    pub fn is_usage(&self) -> bool {
        matches!(
            self,
            Self::NotEnrolled
                | Self::OtherCoordinator
                | Self::Name(_)
                | Self::Config(_)
                | Self::Keys(_)
        )
    }
}
