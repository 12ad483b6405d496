//! What can go wrong between `fdist` and its coordinator.

use std::{
    io::{self, ErrorKind},
    path::PathBuf,
};

const COORDINATOR_IS_OLDER: &str = "the coordinator is older than this fdist command";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "no coordinator is running in {0}; start one with `fdistd coordinator`, or name its \
         state folder with --state-dir"
    )]
    NotRunning(PathBuf),
    #[error("you may not use {0}; run this with sudo, or as a member of the socket's group")]
    Denied(PathBuf),
    #[error("cannot open the socket {0}: {1}")]
    Open(PathBuf, io::Error),
    #[error("the connection to the coordinator broke; see whether it still runs, and read its log")]
    Broken,
    #[error("the coordinator does not answer; see whether it is stopped, and read its log")]
    Silent,
    /// One side cannot read what the other wrote.
    #[error("{}", match older {
        Side::Command => format!(
            "this fdist command is older than the coordinator ({cause}); upgrade the fdist command"
        ),
        Side::Coordinator => format!(
            "{COORDINATOR_IS_OLDER} ({cause}); upgrade fdistd, and restart the coordinator"
        ),
    })]
    Mismatch { older: Side, cause: String },
    #[error("a message between fdist and fdistd is longer than the limit of {0} bytes")]
    TooLong(u64),
    #[error(
        "a message on the coordinator's socket is not in fdist's format ({0}); check that only \
         fdist and fdistd use that socket"
    )]
    Malformed(#[from] serde_json::Error),
    #[error(
        "the coordinator's answer makes no sense; install the same version of fdist and fdistd"
    )]
    Unexpected,
    /// The coordinator refused the request. `usage` says that the request itself was wrong.
    #[error("{message}")]
    Refused { message: String, usage: bool },
}

/// One of the socket's two ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Command,
    Coordinator,
}

impl Error {
    /// Whether the coordinator has refused a request because it does not know it.
    pub fn is_unknown_request(&self) -> bool {
        matches!(self, Self::Refused { message, .. } if message.starts_with(COORDINATOR_IS_OLDER))
    }

    /// Whether the request itself was wrong, as when it names a job that does not exist.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Refused { usage: true, .. })
    }

    /// Whether a coordinator that is restarting would explain this.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::NotRunning(_) | Self::Broken | Self::Silent)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Silent,
            _ => Self::Broken,
        }
    }
}
