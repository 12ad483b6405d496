//! The release lists of one control stream: one at its start, and another after each change.

use fdist_proto::{Feature, ReleaseList};
use futures_util::future::BoxFuture;
use tokio::sync::watch;

use super::disk::{Disk, LockedList};
use crate::net::RemoteFeatures;

/// Its methods may be cancelled at any point. The caller must make a list that they return the
/// stream's next frame, so that the account of any later publish or install follows it.
pub struct ListFeed {
    disk: Disk,
    features: RemoteFeatures,
    changes: watch::Receiver<()>,
    reading: Option<BoxFuture<'static, Option<LockedList>>>,
    last: Option<ReleaseList>,
}

impl ListFeed {
    pub fn new(disk: Disk, features: RemoteFeatures) -> Self {
        let mut changes = disk.changes();
        changes.mark_changed();
        Self { disk, features, changes, reading: None, last: None }
    }

    /// Waits for a list that differs from the last one.
    pub async fn next(&mut self) -> ReleaseList {
        loop {
            if let Some(list) = self.pending().await {
                return list;
            }
            // This cannot fail, because `self.disk` holds the sender.
            let _ = self.changes.changed().await;
            self.changes.mark_changed();
        }
    }

    /// The list, if it differs from the last one now and the coordinator takes lists.
    pub async fn pending(&mut self) -> Option<ReleaseList> {
        loop {
            let read = match &mut self.reading {
                Some(reading) => reading.await,
                None => None,
            };
            self.reading = None;
            if let Some(read) = &read {
                self.changes = read.changes.clone();
            }
            if !self.changes.has_changed().unwrap_or(false) {
                let list =
                    read.map(|read| read.list).filter(|list| self.last.as_ref() != Some(list))?;
                self.last = Some(list.clone());
                return Some(list);
            }
            // Something has changed since the last reading, so the list is read again.
            self.changes.mark_unchanged();
            let (disk, features) = (self.disk.clone(), self.features.clone());
            self.reading = Some(Box::pin(async move {
                if features.wait().await.contains(Feature::ReleaseList) {
                    disk.list().await
                } else {
                    None
                }
            }));
        }
    }
}
