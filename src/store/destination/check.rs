//! Finds out whether what lies under a name is still the release that was published there.

use std::io;

use fdist_proto::{Extent, Failure, Hash, Release, ReleaseName};

use super::{
    Destination,
    compare::{Comparison, compare},
    findings::{Findings, Stamp},
    index::{Index, IndexDraft},
    records::{FileId, Record},
};
use crate::store::files::{ScannedRelease, Status, Unreadable, await_clock_tick};

/// What a check does about a copy that has no index, as a file that came as it is has none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unindexed {
    /// It is read only if the stamp in its record has changed.
    TrustStamp,
    /// It is read, so that it gets one.
    Read,
}

/// A record as a check has brought it up to date, and what else there is to store.
struct Checked {
    record: Record,
    findings: Option<Findings>,
    index: Option<IndexDraft>,
}

/// Why files were not read to their end.
enum Unfinished {
    Unreadable,
    Stopped,
}

impl Destination {
    /// Checks the copy under `name`, so that [`Self::list`] says whether it is altered.
    ///
    /// Other operations go on while it is read. Once `go_on` returns false, the check is given up.
    pub fn verify(&self, name: &ReleaseName, go_on: impl Fn() -> bool) {
        self.check_unlocked(name, Unindexed::TrustStamp, go_on);
    }

    /// As [`Self::verify`], for a copy that has no index yet. With one, an update need not read the
    /// copy, and an alteration costs only what was altered.
    pub fn index(&self, name: &ReleaseName, go_on: impl Fn() -> bool) {
        if self.record(name).ok().flatten().is_some_and(|it| !self.indexes.exists(name, it.hash)) {
            self.check_unlocked(name, Unindexed::Read, go_on);
        }
    }

    /// Checks the copy under `name`, and returns its record if there is a copy.
    pub(super) fn checked(
        &self,
        name: &ReleaseName,
        unindexed: Unindexed,
    ) -> Result<Option<Record>, Failure> {
        let Some(before) = self.record(name)? else { return Ok(None) };
        let checked = self.check(name, &before, unindexed, || true);
        Ok(checked.map(|checked| self.store(name, &before, checked)))
    }

    /// The record of `name`, if its files still are the recorded release.
    pub(super) fn intact(&self, name: &ReleaseName) -> Result<Option<Record>, Failure> {
        Ok(self.checked(name, Unindexed::TrustStamp)?.filter(|record| !record.altered))
    }

    /// Compares the recorded copy with its index, and stores what that finds.
    pub(super) fn compared(
        &self,
        name: &ReleaseName,
        before: &Record,
        index: &Index,
        go_on: impl Fn() -> bool,
    ) -> Option<Comparison> {
        let (record, comparison) = self.compare(name, before, index, go_on)?;
        if comparison.is_news {
            self.indexes.keep_findings(name, record.hash, &comparison.findings);
        }
        self.store(name, before, Checked { record, findings: None, index: None });
        Some(comparison)
    }

    /// What lies under `name`, if fdist published it. It may have been altered since.
    pub(super) fn own_copy(&self, name: &ReleaseName) -> Result<Option<FileId>, Failure> {
        let Some((record, found)) = self.record(name)?.zip(FileId::of(&self.path(name))) else {
            return Ok(None);
        };
        Ok((record.has_root(found) || self.intact(name)?.is_some()).then_some(found))
    }

    /// Whether the release lies under its name already, whoever put it there.
    pub(super) fn is_in_place(&self, release: &Release) -> Result<bool, Failure> {
        let name = &release.name;
        if let Some((record, found)) = self.record(name)?.zip(FileId::of(&self.path(name))) {
            let is_recorded = (record.kind, record.hash) == (release.kind, release.hash);
            // An ordinary update or repair is spared a scan of the copy that it replaces.
            if record.has_root(found) && (record.hash != release.hash || record.altered) {
                return Ok(false);
            }
            if is_recorded {
                return Ok(self.intact(name)?.is_some());
            }
        }
        Ok(self.scan(name, |_| ()).is_some_and(|files| {
            (files.kind(), files.size()) == (release.kind, release.size)
                && (files.read(|_| Ok::<(), Unreadable>(())))
                    .is_ok_and(|content| files.release_hash(content) == release.hash)
        }))
    }

    /// What lies under `name`, if it could be a release.
    pub(super) fn scan(
        &self,
        name: &ReleaseName,
        visit: impl FnMut(&Status),
    ) -> Option<ScannedRelease> {
        let path = Some(self.path(name)).filter(|path| !path.is_symlink())?;
        ScannedRelease::scan_with(&path, visit).ok().filter(|files| files.omissions.is_empty())
    }

    fn check_unlocked(&self, name: &ReleaseName, unindexed: Unindexed, go_on: impl Fn() -> bool) {
        let Ok(Some(before)) = self.record(name) else { return };
        let Some(checked) = self.check(name, &before, unindexed, go_on) else { return };
        if checked.record == before && checked.findings.is_none() {
            return;
        }
        let _guard = self.lock.take();
        // Whatever has changed the record meanwhile, such as a publish, knows better.
        if let Ok(Some(now)) = self.record(name)
            && now == (Record { install: now.install, ..before })
        {
            let record = Record { install: now.install, ..checked.record };
            self.store(name, &now, Checked { record, ..checked });
        }
    }

    /// Returns `None` if nothing lies under the name, or if `go_on` stopped the check.
    fn check(
        &self,
        name: &ReleaseName,
        record: &Record,
        unindexed: Unindexed,
        go_on: impl Fn() -> bool,
    ) -> Option<Checked> {
        let Some(index) = self.indexes.load(name, record) else {
            return self.check_unindexed(name, record, unindexed, go_on);
        };
        let (record, comparison) = self.compare(name, record, &index, go_on)?;
        let findings = comparison.is_news.then_some(comparison.findings);
        Some(Checked { record, findings, index: None })
    }

    fn compare(
        &self,
        name: &ReleaseName,
        before: &Record,
        index: &Index,
        go_on: impl Fn() -> bool,
    ) -> Option<(Record, Comparison)> {
        let (place, findings) =
            (self.path(name), self.indexes.findings(name, before.hash, &index.listing));
        let root = FileId::of(&place)?;
        let comparison = compare(&place, before.kind, index, findings, go_on)?;
        let mut record = match comparison.alteration.count {
            0 => before.found_intact(root, index.listing.content_size()),
            _ => before.found_altered(None),
        };
        record.attributes = index.attributes.as_ref().map(|attributes| attributes.hash());
        // Nothing is taken from what may be someone else's files.
        if record.altered && before.has_root(root) {
            let missing = comparison.findings.missing.iter().cloned().map(Extent::from);
            record.alteration = Some(comparison.alteration.clone());
            record.missing = Vec::from_iter(missing).into();
        }
        Some((record, comparison))
    }

    fn check_unindexed(
        &self,
        name: &ReleaseName,
        before: &Record,
        unindexed: Unindexed,
        go_on: impl Fn() -> bool,
    ) -> Option<Checked> {
        let (root, mut stamps) = (FileId::of(&self.path(name))?, Vec::new());
        let altered = |stamp| {
            Some(Checked { record: before.found_altered(stamp), findings: None, index: None })
        };
        let Some(files) = self.scan(name, |status| stamps.push(Stamp::of(status))) else {
            return altered(None);
        };
        let (stamp, size) = (files.stamp, files.size());
        let may_be_intact = files.kind() == before.kind
            && before.size.is_none_or(|recorded| recorded == size)
            && before.altered_stamp != Some(stamp);
        if !may_be_intact {
            return altered(Some(stamp));
        }
        let record = Record { stamp, attributes: None, ..before.found_intact(root, size) };
        let mut checked = Checked { record, findings: None, index: None };
        if stamp == before.stamp && unindexed == Unindexed::TrustStamp {
            return Some(checked);
        }
        let mut index = self.indexes.draft(&files.listing, None);
        await_clock_tick();
        let read = files.read(|piece| {
            if let Err(error) = index.as_mut().map_or(Ok(()), |it| it.push(Hash::of(piece))) {
                index = Err(error);
            }
            // A copy that was only read for its index is not read on without one.
            let is_needed = index.is_ok() || stamp != before.stamp;
            if is_needed && go_on() { Ok(()) } else { Err(Unfinished::Stopped) }
        });
        match read {
            Ok(content) if files.release_hash(content) == before.hash => {
                checked.index = index.and_then(|mut it| it.finish(content).map(|()| it)).ok();
                checked.findings = Some(Findings { stamps, missing: Vec::new() });
                Some(checked)
            }
            Ok(_) | Err(Unfinished::Unreadable) => altered(Some(stamp)),
            Err(Unfinished::Stopped) => None,
        }
    }

    fn store(&self, name: &ReleaseName, before: &Record, checked: Checked) -> Record {
        let Checked { record, findings, index } = checked;
        if let Some(findings) = findings {
            self.indexes.keep_findings(name, record.hash, &findings);
        }
        let kept = index.map_or(io::Result::Ok(()), |it| self.indexes.keep(name, record.hash, it));
        if let Err(error) = kept {
            tracing::warn!(error = %self.cannot_record(error), "this copy is left without an index");
        }
        if record.altered && !before.altered {
            tracing::warn!(path = ?self.path(name), "this copy was altered; a push repairs it");
        }
        if record != *before {
            self.write_record(name, &record);
        }
        record
    }
}

impl From<Unreadable> for Unfinished {
    fn from(_: Unreadable) -> Self {
        Self::Unreadable
    }
}
