//! The file or folder that `fdist push` sends, and the stream that carries it to the coordinator.
//!
//! The release's hash is written last, and only after a second scan has found the source unchanged.
//! The receiver keeps nothing without it. So a snapshot never mixes two states of the source.

mod attributes;
pub(super) mod stream;

#[cfg(test)]
mod tests;

use std::{
    collections::HashSet,
    io::{self, BufWriter, ErrorKind, Write},
    path::{Path, PathBuf},
    thread,
};

use fdist_proto::{Attributes, DigestHasher, EntryKind, Hash, ReleaseKind};

use self::attributes::{AttributeCollector, dropped_rights};
use super::files::{Omission, ScannedRelease, Unreadable, await_clock_tick, entry_path};

const BUFFER_BYTES: usize = 256 << 10;

/// Warnings beyond this number are counted but not listed.
const MAX_WARNINGS: usize = 20;

const OTHERS_READ: u16 = 0o004;
/// The bits that let others list a folder and enter it.
const OTHERS_ENTER: u16 = 0o005;

/// A file or folder, ready to be sent.
pub struct Source {
    files: ScannedRelease,
    attributes: Attributes,
}

/// What was sent. The coordinator's snapshot must agree with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sent {
    pub kind: ReleaseKind,
    pub hash: Hash,
    pub size: u64,
    /// It is `None` if the stream carried no attributes.
    pub digest: Option<Hash>,
    /// What the release does not carry or others cannot read, one line each, with control
    /// characters escaped.
    pub warnings: Vec<String>,
}

/// Why a source was not sent.
#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    #[error("{0:?} does not exist; check the path")]
    Missing(PathBuf),
    #[error("{0}; make it readable, or push as a user who may read it")]
    Forbidden(Unreadable),
    #[error(transparent)]
    Unreadable(Unreadable),
    #[error("{0:?} changed while it was being read; push again once nothing writes to it")]
    Changed(PathBuf),
    /// The stream could not be written. If the coordinator sent an answer, that gives the reason.
    #[error("the coordinator stopped taking the release: {0}")]
    Write(io::Error),
}

impl Source {
    /// Lists `path`, without reading any file's bytes yet.
    pub fn open(path: &Path) -> Result<Self, SourceError> {
        let mut collector = AttributeCollector::default();
        let scanned = ScannedRelease::scan_with(path, |status| collector.add(status));
        let files = scanned.map_err(|error| match error.cause.kind() {
            ErrorKind::NotFound if error.path == path => SourceError::Missing(error.path),
            _ => error.into(),
        })?;
        await_clock_tick();
        Ok(Self { attributes: collector.finish(), files })
    }

    /// The total size of the source's files.
    pub fn total_bytes(&self) -> u64 {
        self.files.size()
    }

    /// Writes a stream of version 1, which every coordinator reads and which carries no attributes.
    /// `progress` is told how many of [`Self::total_bytes`] are done so far.
    ///
    /// After an error the stream is incomplete. The caller must close it, so that the receiver
    /// gives up.
    pub fn send(
        &self,
        output: &mut impl Write,
        progress: impl FnMut(u64),
    ) -> Result<Sent, SourceError> {
        self.write(output, None, progress)
    }

    /// As [`Self::send`], but in version 2. It carries the attributes, and leaves out the pieces
    /// whose hashes are `known` to the receiver.
    pub fn send_changes(
        &self,
        output: &mut impl Write,
        known: &HashSet<Hash>,
        progress: impl FnMut(u64),
    ) -> Result<Sent, SourceError> {
        self.write(output, Some(known), progress)
    }

    fn write(
        &self,
        output: &mut impl Write,
        known: Option<&HashSet<Hash>>,
        progress: impl FnMut(u64),
    ) -> Result<Sent, SourceError> {
        let (files, attributes) = (&self.files, known.map(|_| &self.attributes));
        let output = &mut BufWriter::with_capacity(BUFFER_BYTES, output);
        stream::write_start(output, files, attributes).map_err(SourceError::Write)?;
        let mut digest = DigestHasher::new(&self.attributes);
        let (content, dropped) = thread::scope(|scope| {
            let dropped = scope.spawn(|| dropped_rights(files));
            (self.write_content(output, known, &mut digest, progress), dropped.join())
        });
        let content = content?;
        if ScannedRelease::scan(files.path())?.stamp != files.stamp {
            return Err(SourceError::Changed(files.path().into()));
        }
        let hash = files.release_hash(content);
        let digest = known.map(|_| digest.finish(hash));
        let end = digest.map_or(vec![hash.0], |digest| vec![content.0, digest.0]);
        (output.write_all(end.as_flattened()).and_then(|()| output.flush()))
            .map_err(SourceError::Write)?;
        let warnings = self.warnings(&dropped.unwrap_or_default());
        Ok(Sent { kind: files.kind(), hash, size: files.size(), digest, warnings })
    }

    /// Returns the content's hash.
    fn write_content(
        &self,
        output: &mut impl Write,
        known: Option<&HashSet<Hash>>,
        digest: &mut DigestHasher,
        mut progress: impl FnMut(u64),
    ) -> Result<Hash, SourceError> {
        let mut done = 0;
        self.files.read(|bytes| {
            let written = match known {
                None => output.write_all(bytes),
                Some(known) => {
                    let hash = Hash::of(bytes);
                    digest.add(hash);
                    let is_known =
                        self.files.kind() == ReleaseKind::Folder && known.contains(&hash);
                    stream::write_piece(output, is_known.then_some(hash), bytes)
                }
            };
            done += bytes.len() as u64;
            progress(done);
            written.map_err(SourceError::Write)
        })
    }

    fn warnings(&self, dropped: &[Omission]) -> Vec<String> {
        let omissions = Vec::from_iter(self.files.omissions.iter().chain(dropped));
        let more = omissions.len().saturating_sub(MAX_WARNINGS);
        (omissions.iter().take(MAX_WARNINGS).map(ToString::to_string))
            .chain((more > 0).then(|| format!("and {more} more like these")))
            .chain(self.privacy_warning())
            .collect()
    }

    /// On a peer the daemon's user owns everything, so its other users get the rights of "others".
    fn privacy_warning(&self) -> Option<String> {
        let root = self.files.path();
        let (first, more) = match self.files.kind() {
            ReleaseKind::Folder => {
                let listing = &self.files.listing;
                let mut private = listing.indices().filter(|&it| match listing.entry(it).kind {
                    EntryKind::Folder { mode } => mode & OTHERS_ENTER != OTHERS_ENTER,
                    EntryKind::File { mode, .. } => mode & OTHERS_READ == 0,
                    EntryKind::Link { .. } => false,
                });
                let first = private.next()?;
                let path =
                    if first == 0 { root.into() } else { root.join(entry_path(listing, first)) };
                (path, private.count())
            }
            ReleaseKind::File { mode } if mode & OTHERS_READ == 0 => (root.into(), 0),
            ReleaseKind::File { .. } => return None,
        };
        let more = if more > 0 { format!(" and {more} more") } else { String::new() };
        Some(format!(
            "others cannot read {first:?}{more}, so on the peers only the daemon's user can; if \
             that is not meant, run `chmod -R o+rX {root:?}` and push again"
        ))
    }
}

impl From<Unreadable> for SourceError {
    fn from(error: Unreadable) -> Self {
        match error.cause.kind() {
            ErrorKind::NotFound | ErrorKind::UnexpectedEof => Self::Changed(error.path),
            ErrorKind::PermissionDenied => Self::Forbidden(error),
            _ => Self::Unreadable(error),
        }
    }
}
