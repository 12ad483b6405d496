//! The lists of kept releases that version 1 wrote in `history/`. They are read once, into the
//! coordinator's catalog.

use std::{fs, io::ErrorKind};

use fdist_proto::Release;
use serde::Deserialize;

use super::{ReleaseStore, ReleaseStoreError};
use crate::store::document;

const HISTORY: &str = "history";

/// The releases of one name, oldest first.
#[derive(Deserialize)]
struct History {
    releases: Vec<Release>,
}

impl ReleaseStore {
    /// The releases that version 1 kept. Those of one name are in the order of their last pushes.
    pub fn releases_of_version_1(&self) -> Result<Vec<Release>, ReleaseStoreError> {
        let paths = match document::list(&self.dir.join(HISTORY)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            paths => paths.map_err(self.cannot_write())?,
        };
        let mut releases = Vec::new();
        for path in paths {
            releases
                .extend(document::read::<History>(&path)?.into_iter().flat_map(|it| it.releases));
        }
        Ok(releases)
    }

    /// Removes the lists once the catalog has them. If that fails, they are only a few unused files.
    pub fn forget_version_1(&self) {
        let _ = fs::remove_dir_all(self.dir.join(HISTORY));
    }
}
