//! Finds out whether what lies under a name is still the release that was published there.

use fdist_proto::{Failure, Hash, Release, ReleaseName};

use super::{
    Destination,
    records::{FileId, Record},
};
use crate::store::files::{ScannedRelease, Unreadable};

/// A record as a check has brought it up to date, and the files if they are intact.
struct Checked {
    record: Record,
    intact: Option<ScannedRelease>,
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
        let Ok(Some(before)) = self.record(name) else { return };
        let Some(Checked { record, .. }) = self.check(name, before, go_on) else { return };
        if record == before {
            return;
        }
        let _guard = self.lock();
        // Whatever has changed the record meanwhile, such as a publish, knows better.
        if let Ok(Some(now)) = self.record(name)
            && now == (Record { install: now.install, ..before })
        {
            self.update_record(name, now, Record { install: now.install, ..record });
        }
    }

    /// The record of `name` and its files, if they still are the recorded release.
    pub(super) fn intact(
        &self,
        name: &ReleaseName,
    ) -> Result<Option<(Record, ScannedRelease)>, Failure> {
        let Some(before) = self.record(name)? else { return Ok(None) };
        let Some(Checked { record, intact }) = self.check(name, before, || true) else {
            return Ok(None);
        };
        self.update_record(name, before, record);
        Ok(intact.map(|files| (record, files)))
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
        let record = self.record(&release.name)?;
        // An ordinary update is spared the scan of the release that it replaces.
        if let Some((record, found)) = record.zip(FileId::of(&self.path(&release.name)))
            && record.has_root(found)
            && record.hash != release.hash
        {
            return Ok(false);
        }
        Ok(self.scan(&release.name).is_some_and(|files| {
            (files.kind(), files.size()) == (release.kind, release.size)
                && match record {
                    Some(record) if record.stamp == files.stamp => record.hash == release.hash,
                    _ => has_hash(&files, release.hash, || true) == Some(true),
                }
        }))
    }

    /// What lies under `name`, if it could be a release.
    pub(super) fn scan(&self, name: &ReleaseName) -> Option<ScannedRelease> {
        let path = Some(self.path(name)).filter(|path| !path.is_symlink())?;
        ScannedRelease::scan(&path).ok().filter(|files| files.omissions.is_empty())
    }

    /// Returns `None` if nothing lies under the name, or if `go_on` stopped the check.
    fn check(
        &self,
        name: &ReleaseName,
        record: Record,
        go_on: impl Fn() -> bool,
    ) -> Option<Checked> {
        let root = FileId::of(&self.path(name))?;
        let altered = |altered_stamp| {
            Some(Checked {
                record: Record { altered: true, altered_stamp, ..record },
                intact: None,
            })
        };
        let Some(files) = self.scan(name) else { return altered(None) };
        let (stamp, size) = (files.stamp, files.size());
        let may_be_intact = files.kind() == record.kind
            && record.size.is_none_or(|recorded| recorded == size)
            && record.altered_stamp != Some(stamp);
        if !(may_be_intact && (stamp == record.stamp || has_hash(&files, record.hash, go_on)?)) {
            return altered(Some(stamp));
        }
        let (size, root) = (Some(size), Some(root));
        let record = Record { stamp, altered: false, altered_stamp: None, size, root, ..record };
        Some(Checked { record, intact: Some(files) })
    }

    fn update_record(&self, name: &ReleaseName, before: Record, after: Record) {
        if after.altered && !before.altered {
            tracing::warn!(path = ?self.path(name), "this copy was altered; a push repairs it");
        }
        if after != before {
            self.write_record(name, &after);
        }
    }
}

/// Returns `None` if `go_on` stopped the reading.
fn has_hash(files: &ScannedRelease, hash: Hash, go_on: impl Fn() -> bool) -> Option<bool> {
    match files.read(|_| if go_on() { Ok(()) } else { Err(Unfinished::Stopped) }) {
        Ok(content) => Some(files.release_hash(content) == hash),
        Err(Unfinished::Unreadable) => Some(false),
        Err(Unfinished::Stopped) => None,
    }
}

impl From<Unreadable> for Unfinished {
    fn from(_: Unreadable) -> Self {
        Self::Unreadable
    }
}
