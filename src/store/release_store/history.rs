//! Which releases each name has had, and which of them are kept.

use std::{collections::HashSet, path::PathBuf};

use fdist_proto::{Release, ReleaseName};
use serde::{Deserialize, Serialize};

use super::{
    BLOBS, HISTORY, PACKS, ReleaseStore, ReleaseStoreError, is_same_release, remove_pending,
};
use crate::store::document;

/// The releases of one name, oldest first. No release is listed twice.
#[derive(Default, Serialize, Deserialize)]
struct History {
    releases: Vec<Release>,
}

impl ReleaseStore {
    /// Makes `release` the latest of its name. If it is there already and now comes without a
    /// signature, it keeps the one that it had.
    pub fn commit(&self, release: &Release) -> Result<(), ReleaseStoreError> {
        let mut pending = self.lock();
        remove_pending(&mut pending, release);
        let mut releases = self.history(&release.name)?;
        let earlier = releases.iter().position(|other| is_same_release(other, release));
        let earlier = earlier.and_then(|index| releases.remove(index).signature);
        releases
            .push(Release { signature: release.signature.clone().or(earlier), ..release.clone() });
        document::write(&self.history_path(&release.name), &History { releases })
            .map_err(self.cannot_write())
    }

    /// The release that was the latest of `name` before the present one.
    pub fn previous(&self, name: &ReleaseName) -> Result<Option<Release>, ReleaseStoreError> {
        Ok(self.history(name)?.into_iter().nth_back(1))
    }

    /// Forgets all but the latest `keep_per_name` releases of each name, but keeps at least one.
    /// The files of forgotten releases are deleted unless they are `pinned`. Packs are kept only
    /// for pinned releases and for the latest of each name.
    pub fn prune(&self, keep_per_name: usize, pinned: &[Release]) -> Result<(), ReleaseStoreError> {
        let pending = self.lock();
        let mut in_use = [pinned, &pending].concat();
        let mut kept = in_use.clone();
        for path in document::list(&self.dir.join(HISTORY)).map_err(self.cannot_write())? {
            let mut history: History = document::read(&path)?.unwrap_or_default();
            let excess = history.releases.len().saturating_sub(keep_per_name.max(1));
            if excess > 0 {
                history.releases.drain(..excess);
                document::write(&path, &history).map_err(self.cannot_write())?;
            }
            in_use.extend(history.releases.last().cloned());
            kept.append(&mut history.releases);
        }

        let hashes = |releases: &[Release]| -> HashSet<_> {
            releases.iter().map(|release| release.hash.to_string()).collect()
        };
        let (packs, mut blobs) = (hashes(&in_use), hashes(&kept));
        for release in &kept {
            // If a manifest exists but cannot be read, delete nothing. It may be readable again
            // later, and its content must still be there.
            match self.manifest(release) {
                Ok(manifest) => blobs.extend(manifest.map(|found| found.content.to_string())),
                Err(ReleaseStoreError::Unusable(path, _)) if !path.exists() => {}
                Err(error) => return Err(error),
            }
        }
        self.delete_unwanted(PACKS, |file| packs.contains(leading_hash(file)))?;
        self.delete_unwanted(BLOBS, |file| blobs.contains(leading_hash(file)))
    }

    pub(super) fn history(&self, name: &ReleaseName) -> Result<Vec<Release>, ReleaseStoreError> {
        Ok(document::read::<History>(&self.history_path(name))?.unwrap_or_default().releases)
    }

    fn history_path(&self, name: &ReleaseName) -> PathBuf {
        document::path(&self.dir.join(HISTORY), name)
    }
}

fn leading_hash(file_name: &str) -> &str {
    file_name.split(['.', '-']).next().unwrap_or(file_name)
}
