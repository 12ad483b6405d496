//! The pages: the report of a job or a night, and the pages that show the fleet as it is now.
//!
//! The templates escape every value. Text from users and peers also passes one of the [`filters`].

mod filters;
mod fleet;
mod report;

pub use self::{
    fleet::{machine, machines, overview, release},
    report::{night, report},
};
use super::words::url_encoded;

/// The script that keeps a page of the fleet current, which loads it as `live.js`.
pub const LIVE_SCRIPT: &str = include_str!("../templates/live.js");

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// How much a page shows of each long list, so that it stays small in any fleet.
mod limits {
    pub const MOST_LANES: usize = 48;
    pub const MOST_PEERS: usize = 50;
    pub const MOST_JOBS: usize = 30;
    pub const MOST_CONCERNS: usize = 12;
    pub const MOST_NAMES: usize = 60;
    pub const MOST_RELEASES: usize = 30;
    pub const MOST_ASSIGNMENTS: usize = 50;
    pub const MOST_GROUPS: usize = 30;
    pub const MOST_SWITCHES: usize = 60;
    pub const MOST_HOSTS: usize = 6;
    pub const MOST_SURVEYS: usize = 12;
    pub const MOST_GROUP_CHOICES: usize = 500;
    pub const LATEST_JOBS: usize = 12;
    pub const MOST_LISTED: usize = 24;
    pub const MOST_PACKAGES: usize = 300;
    pub const FIRST_MACHINES: usize = 12;
    pub const MACHINES_PER_PAGE: usize = 100;
}

/// How a page refers to the other pages. Links are relative, so that a proxy may add a prefix.
#[derive(Clone, Copy, PartialEq)]
pub enum Links {
    /// The page is a file, and has no links.
    None,
    /// It is served beside the status page, as `/machines` is.
    Top,
    /// It is served one folder down, as `/jobs/1` is.
    Nested,
}

impl Links {
    /// The address of the status page.
    fn root(self) -> Option<&'static str> {
        match self {
            Self::None => None,
            Self::Top => Some("./"),
            Self::Nested => Some("../"),
        }
    }

    /// The address of a machine's page. A browser would take a name of dots for a folder.
    fn machine(self, name: &str) -> Option<String> {
        let root = self.root().filter(|_| !matches!(name, "." | ".."))?;
        Some(format!("{root}machines/{}", url_encoded(name)))
    }
}
