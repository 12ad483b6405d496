//! Deletes the files of the releases that the coordinator no longer keeps.

use std::collections::HashSet;

use fdist_proto::{Hash, Release};

use super::{ATTRIBUTES, BLOBS, PACKS, ReleaseStore, ReleaseStoreError, SEGMENTS};

impl ReleaseStore {
    /// Deletes all but the files of `kept` and of the releases that are pinned. Each kept release says
    /// whether its packs stay too.
    pub fn prune(&self, kept: &[(Release, bool)]) -> Result<(), ReleaseStoreError> {
        let pinned = self.lock();
        let [mut packs, mut blobs, mut segments] = [(); 3].map(|()| HashSet::new());
        let kept = kept.iter().map(|(release, keeps_packs)| (release, *keeps_packs));
        for (release, keeps_packs) in kept.chain(pinned.iter().map(|release| (release, true))) {
            packs.extend(keeps_packs.then(|| release.hash.to_string()));
            blobs.insert(release.hash.to_string());
            // If a table or a manifest exists but cannot be read, delete nothing. It may be readable
            // again later, and its content must still be there.
            if let Some(table) = self.piece_table(release)? {
                segments.extend(table.segments.iter().map(Hash::to_string));
                continue;
            }
            match self.content_of(release) {
                Ok(content) => drop(blobs.insert(content.to_string())),
                Err(ReleaseStoreError::Unusable(path, _)) if !path.exists() => {}
                Err(error) => return Err(error),
            }
        }
        self.delete_unwanted(PACKS, |file| packs.contains(leading_hash(file)))?;
        self.delete_unwanted(ATTRIBUTES, |file| blobs.contains(leading_hash(file)))?;
        self.delete_unwanted(BLOBS, |file| blobs.contains(leading_hash(file)))?;
        self.delete_unwanted(SEGMENTS, |file| segments.contains(leading_hash(file)))
    }

    /// Whether the release's files are gone. One that cannot be looked up is not.
    pub fn lacks(&self, release: &Release) -> bool {
        self.blob(release.hash).try_exists().is_ok_and(|exists| !exists)
    }

    /// The hash of the blob with the release's bytes.
    fn content_of(&self, release: &Release) -> Result<Hash, ReleaseStoreError> {
        Ok(self.manifest(release)?.map_or(release.hash, |manifest| manifest.content))
    }
}

fn leading_hash(file_name: &str) -> &str {
    file_name.split(['.', '-']).next().unwrap_or(file_name)
}
