//! Small versioned JSON files that are kept per release name, and replaced in one step.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use fdist_proto::{Hash, ReleaseName};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const VERSION: u64 = 1;
const EXTENSION: &str = "json";

/// Why a document cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error("cannot read {0:?}: {1}")]
    Io(PathBuf, io::Error),
    #[error("{0:?} has version {1} and this program reads {VERSION}; upgrade fdist here")]
    Newer(PathBuf, u64),
    #[error("{0:?} is damaged ({1}); restore it from a backup, or remove it")]
    Damaged(PathBuf, serde_json::Error),
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u64,
    #[serde(flatten)]
    body: T,
}

/// The path of the document for `name` in `dir`. The file is named by a hash, because the name
/// itself may be too long to take an extension.
pub fn path(dir: &Path, name: &ReleaseName) -> PathBuf {
    dir.join(format!("{}.{EXTENSION}", stem(name)))
}

/// What stands for a release's name in the names of files.
pub fn stem(name: &ReleaseName) -> String {
    format!("{:.32}", Hash::of(name.as_str().as_bytes()))
}

/// All documents in `dir`.
pub fn list(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths =
        fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == EXTENSION));
    Ok(paths)
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, DocumentError> {
    #[derive(Deserialize)]
    struct Any {}

    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|error| DocumentError::Io(path.into(), error))?,
    };
    let damaged = |error| DocumentError::Damaged(path.into(), error);
    let Versioned { version, body: Any {} } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if version > VERSION {
        return Err(DocumentError::Newer(path.into(), version));
    }
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

/// Replaces the document, and syncs it. The caller must make sure that nobody else writes it at the
/// same time.
pub fn write<T: Serialize>(path: &Path, body: &T) -> io::Result<()> {
    let bytes = serde_json::to_vec_pretty(&Versioned { version: VERSION, body })?;
    let draft = path.with_extension("new");
    let written = File::create(&draft).and_then(|mut file| {
        file.write_all(&bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    });
    if written.is_err() {
        let _ = fs::remove_file(&draft);
    }
    written.and_then(|()| sync_parent(path))
}

/// Syncs the folder that holds `path`, so that the name survives a power cut.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

pub fn is_full_disk(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// The next step after a failed write.
pub fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        _ if is_full_disk(error) => "the disk is full, so free some space",
        ErrorKind::ReadOnlyFilesystem => {
            "the disk is read-only, so make it writable for the daemon"
        }
        ErrorKind::PermissionDenied => "let the daemon's user write there",
        ErrorKind::FileTooLarge => "raise the daemon's limit on the size of a file",
        _ => "check that path and its disk",
    }
}
