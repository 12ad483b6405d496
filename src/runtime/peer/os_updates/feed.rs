//! What one control stream says of the system: its state at the start and after each change, each
//! time behind the inventory and the result, if those are new.

use std::sync::Arc;

use fdist_proto::{Feature, OsPolicy, PeerMessage};
use tokio::sync::watch;

use super::{OsUpdates, Report};
use crate::net::RemoteFeatures;

pub struct OsFeed {
    updates: Arc<OsUpdates>,
    features: RemoteFeatures,
    reports: watch::Receiver<Option<Arc<Report>>>,
}

impl OsFeed {
    pub fn new(updates: Arc<OsUpdates>, features: RemoteFeatures) -> Self {
        let mut reports = updates.report.subscribe();
        reports.mark_changed();
        if updates.config.os_updates != OsPolicy::Off {
            tokio::spawn(updates.clone().refresh(false));
        }
        Self { updates, features, reports }
    }

    /// Waits for messages that are due, if the coordinator takes any. It may be cancelled at any point.
    pub async fn next(&mut self) -> Vec<PeerMessage> {
        let is_wanted = self.features.wait().await.contains(Feature::OsUpdates);
        while is_wanted && self.reports.changed().await.is_ok() {
            let Some(report) = self.reports.borrow_and_update().clone() else { continue };
            let Report { state, inventory, install } = &*report;
            let sent =
                std::mem::replace(&mut *self.updates.sent(), (state.inventory, state.last_install));
            let inventory = inventory.iter().filter(|_| sent.0 != state.inventory).cloned();
            let install = install.iter().filter(|_| sent.1 != state.last_install).cloned();
            let details =
                inventory.map(PeerMessage::OsInventory).chain(install.map(PeerMessage::OsInstall));
            return details.chain([PeerMessage::OsState(state.clone())]).collect();
        }
        std::future::pending().await
    }
}
