//! Lists the published releases from their records, without reading the releases themselves.

use std::{
    collections::BTreeMap,
    fs,
    io::{self, ErrorKind},
    path::PathBuf,
};

use fdist_proto::{
    CopyReport, ListedRelease, MAX_LISTED_RELEASES, ReleaseKind, ReleaseList, ReleaseName,
};

use super::{Destination, records::Record};

/// Why there is no list.
#[derive(Debug, thiserror::Error)]
pub enum ListError {
    #[error("cannot read {0:?}: {1}; let the daemon's user read that folder")]
    Folder(PathBuf, io::Error),
    #[error("{0}")]
    Record(String),
    #[error("{0:?} holds more than {MAX_LISTED_RELEASES} releases; remove those that are unused")]
    TooMany(PathBuf),
}

impl Destination {
    /// Every published release whose path still exists.
    ///
    /// This takes no lock. While a release is being published, its name may be listed with the
    /// earlier hash, the new one or not at all.
    pub fn list(&self) -> Result<ReleaseList, ListError> {
        let unreadable = |error| ListError::Folder(self.dest.clone(), error);
        // A record's file name is a hash, so the names have to come from the destination.
        let entries = match fs::read_dir(&self.dest) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(ReleaseList::default()),
            entries => entries.map_err(unreadable)?,
        };
        let mut releases = BTreeMap::new();
        for entry in entries {
            let entry = entry.map_err(unreadable)?;
            let name = entry.file_name().to_str().and_then(|name| name.parse::<ReleaseName>().ok());
            let Some(name) = name else { continue };
            let record = self.record(&name).map_err(|failure| ListError::Record(failure.detail))?;
            let Some(record) = record else { continue };
            let has_kind = entry.file_type().is_ok_and(|found| match record.kind {
                ReleaseKind::File { .. } => found.is_file(),
                ReleaseKind::Folder => found.is_dir(),
            });
            if has_kind {
                let Record { kind, hash, altered, .. } = record;
                let install = self.install_status(&name, &record);
                releases.insert(name, ListedRelease { kind, hash, altered, install });
            }
            if releases.len() > MAX_LISTED_RELEASES {
                break;
            }
        }
        ReleaseList::new(releases).ok_or_else(|| ListError::TooMany(self.dest.clone()))
    }

    /// What the last check found under `name`. This takes no lock either.
    pub fn report(&self, name: &ReleaseName) -> CopyReport {
        let record = self.record(name).ok().flatten();
        let record = record.filter(|_| self.path(name).symlink_metadata().is_ok());
        CopyReport { name: name.clone(), copy: record.and_then(|record| record.state()) }
    }
}
