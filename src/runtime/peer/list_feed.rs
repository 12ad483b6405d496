//! The release lists of one control stream: one at its start, and another after each change. Each
//! is followed by the reports on those of its copies that have changed.

use std::collections::BTreeMap;

use fdist_proto::{CopyReport, Feature, PeerMessage, ReleaseList, ReleaseName};
use futures_util::future::BoxFuture;
use tokio::sync::watch;

use super::disk::{Disk, LockedList};
use crate::net::RemoteFeatures;

/// Its methods may be cancelled at any point. The caller must make the messages that they return the
/// stream's next frames, so that the account of any later publish or install follows it.
pub struct ListFeed {
    disk: Disk,
    features: RemoteFeatures,
    changes: watch::Receiver<()>,
    reading: Option<BoxFuture<'static, Option<LockedList>>>,
    last: Option<ReleaseList>,
    reported: BTreeMap<ReleaseName, CopyReport>,
}

impl ListFeed {
    pub fn new(disk: Disk, features: RemoteFeatures) -> Self {
        let mut changes = disk.changes();
        changes.mark_changed();
        Self { disk, features, changes, reading: None, last: None, reported: BTreeMap::new() }
    }

    /// Waits for a list or a report that differs from the last one.
    pub async fn next(&mut self) -> Vec<PeerMessage> {
        loop {
            let news = self.pending().await;
            if !news.is_empty() {
                return news;
            }
            // This cannot fail, because `self.disk` holds the sender.
            let _ = self.changes.changed().await;
            self.changes.mark_changed();
        }
    }

    /// What differs from the last list and reports now, if the coordinator takes lists.
    pub async fn pending(&mut self) -> Vec<PeerMessage> {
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
                return read.map_or(Vec::new(), |read| self.news(read.list, read.reports));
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

    /// Notes a report that was sent apart from the lists, so that a later one can correct it.
    pub fn note(&mut self, report: &CopyReport) {
        self.reported.insert(report.name.clone(), report.clone());
    }

    fn news(&mut self, list: ReleaseList, reports: Vec<CopyReport>) -> Vec<PeerMessage> {
        let is_new = self.last.replace(list.clone()).as_ref() != Some(&list);
        let mut news = Vec::from_iter(is_new.then_some(PeerMessage::ReleaseList(list)));
        let before = std::mem::take(&mut self.reported);
        for report in reports {
            self.note(&report);
            if before.get(&report.name) != Some(&report) {
                news.push(PeerMessage::CopyReport(report));
            }
        }
        news
    }
}
