//! What a copy's record says of its spare tree, and when that tree next needs work.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// After this long, the spare gives up the files that only the earlier release has.
pub const EARLIER_RELEASE_STAYS: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SpareState {
    /// Nobody has looked whether the copy needs one.
    #[default]
    Undecided,
    /// It has held the earlier release since this many seconds after 1970.
    Earlier(u64),
    /// It holds nothing but the copy's own files, or there is none.
    Settled,
}

impl SpareState {
    pub fn earlier(now: SystemTime) -> Self {
        Self::Earlier(seconds(now))
    }

    pub fn is_due(self, now: SystemTime) -> bool {
        match self {
            Self::Undecided => true,
            // The clock may also have been set back.
            Self::Earlier(since) => since.abs_diff(seconds(now)) >= EARLIER_RELEASE_STAYS.as_secs(),
            Self::Settled => false,
        }
    }
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}
