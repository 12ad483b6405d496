//! The state of the whole fleet, from which the status page and the metrics are made.

use super::{
    fleet::PeerList, jobs::JobLine, network::NetworkMap, patch::PatchStatus, releases::ReleaseList,
};

#[derive(Default)]
pub struct Overview {
    /// The peers that are not revoked.
    pub roll: PeerList,
    /// The jobs, oldest first.
    pub jobs: Vec<JobLine>,
    pub releases: ReleaseList,
    pub patching: PatchStatus,
    /// The metrics leave this empty.
    pub network: NetworkMap,
    /// Why the coordinator cannot write its database, if that is so.
    pub unsaved: Option<String>,
}
