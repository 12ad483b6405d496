//! The peer's message of the feature `withdraw`.

use serde::{Deserialize, Serialize};

use crate::{Failure, ReleaseName};

/// The answer to [`CoordinatorMessage::Withdraw`](crate::CoordinatorMessage::Withdraw).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Withdrawn {
    /// The name that was to be removed.
    pub name: ReleaseName,
    /// `Ok` if nothing that fdist published lies under the name now, also if nothing did before.
    pub result: Result<(), Failure>,
}
