//! The file or folder that `fdist push` sends, and the stream that carries it to the coordinator.
//!
//! ```text
//! MAGIC, VERSION
//! a frame with the StreamHeader
//! for a folder, its listing
//! the content
//! the release's hash
//! ```
//!
//! The hash is written only after a second scan has found the source unchanged, and the receiver
//! keeps nothing without the hash. So a snapshot never mixes two states of the source.

use std::{
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
};

use fdist_proto::{
    EntryKind, Hash, Listing, MAX_LISTING_BYTES, PERMISSION_BITS, ReleaseKind, codec,
};
use serde::{Deserialize, Serialize};

use super::files::{ScannedRelease, Unreadable, await_clock_tick, entry_path};

const MAGIC: [u8; 8] = *b"fdistsrc";
const VERSION: u8 = 1;
const MAX_HEADER_BYTES: usize = 64;

/// Warnings beyond this number are counted but not listed.
const MAX_WARNINGS: usize = 20;

const OTHERS_READ: u16 = 0o004;
/// The bits that let others list a folder and enter it.
const OTHERS_ENTER: u16 = 0o005;

/// A file or folder, ready to be sent.
pub struct Source {
    files: ScannedRelease,
}

/// What was sent. The coordinator's snapshot must agree with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sent {
    pub kind: ReleaseKind,
    pub hash: Hash,
    pub size: u64,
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

/// What the receiver knows of a release before its content arrives.
pub(super) struct IncomingRelease {
    pub kind: ReleaseKind,
    pub size: u64,
    pub listing: Option<Listing>,
}

#[derive(Serialize, Deserialize)]
enum StreamHeader {
    File { mode: u16, size: u64 },
    Folder { listing_length: u64 },
}

impl Source {
    /// Lists `path`, without reading any file's bytes yet.
    pub fn open(path: &Path) -> Result<Self, SourceError> {
        let files = ScannedRelease::scan(path).map_err(|error| match error.cause.kind() {
            ErrorKind::NotFound if error.path == path => SourceError::Missing(error.path),
            _ => error.into(),
        })?;
        await_clock_tick();
        Ok(Self { files })
    }

    /// The total size of the source's files.
    pub fn total_bytes(&self) -> u64 {
        self.files.size()
    }

    /// Writes the stream. `progress` is told how many of [`Self::total_bytes`] are done so far.
    ///
    /// After an error the stream is incomplete. The caller must close it, so that the receiver
    /// gives up.
    pub fn send(
        &self,
        output: &mut impl Write,
        mut progress: impl FnMut(u64),
    ) -> Result<Sent, SourceError> {
        self.write_header(output).map_err(SourceError::Write)?;
        let mut done = 0;
        let content = self.files.read(|bytes| {
            output.write_all(bytes).map_err(SourceError::Write)?;
            done += bytes.len() as u64;
            progress(done);
            Ok::<_, SourceError>(())
        })?;
        if ScannedRelease::scan(self.files.path())?.stamp != self.files.stamp {
            return Err(SourceError::Changed(self.files.path().into()));
        }
        let hash = self.files.release_hash(content);
        output.write_all(&hash.0).and_then(|()| output.flush()).map_err(SourceError::Write)?;
        Ok(Sent { kind: self.files.kind(), hash, size: done, warnings: self.warnings() })
    }

    fn write_header(&self, output: &mut impl Write) -> io::Result<()> {
        let listing = self.files.listing().map_or(&[][..], Listing::as_bytes);
        let header = match self.files.kind() {
            ReleaseKind::File { mode } => StreamHeader::File { mode, size: self.files.size() },
            ReleaseKind::Folder => StreamHeader::Folder { listing_length: listing.len() as u64 },
        };
        let header = codec::frame(&header).map_err(io::Error::other)?;
        output.write_all(&[&MAGIC[..], &[VERSION], &header].concat())?;
        output.write_all(listing)
    }

    fn warnings(&self) -> Vec<String> {
        let omissions = &self.files.omissions;
        let more = omissions.len().saturating_sub(MAX_WARNINGS);
        (omissions.iter().take(MAX_WARNINGS).map(ToString::to_string))
            .chain((more > 0).then(|| format!("and {more} more like these")))
            .chain(self.privacy_warning())
            .collect()
    }

    /// On a peer the daemon's user owns everything, so its other users get the rights of "others".
    fn privacy_warning(&self) -> Option<String> {
        let root = self.files.path();
        let (first, more) = match (self.files.listing(), self.files.kind()) {
            (Some(listing), _) => {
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
            (None, ReleaseKind::File { mode }) if mode & OTHERS_READ == 0 => (root.into(), 0),
            (None, _) => return None,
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

impl IncomingRelease {
    /// Reads a stream up to its content.
    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        let [magic @ .., version] = read_array::<9>(input)?;
        if magic != MAGIC {
            return Err(io::Error::other("it is not a release"));
        }
        if version != VERSION {
            return Err(io::Error::other(format!(
                "fdist sent version {version} and this coordinator reads {VERSION}; \
                 restart the coordinator after an upgrade"
            )));
        }
        match read_frame(input, MAX_HEADER_BYTES)? {
            StreamHeader::File { mode, size } if mode <= PERMISSION_BITS => {
                Ok(Self { kind: ReleaseKind::File { mode }, size, listing: None })
            }
            StreamHeader::Folder { listing_length }
                if listing_length <= MAX_LISTING_BYTES as u64 =>
            {
                let mut bytes = vec![0; listing_length as usize];
                input.read_exact(&mut bytes)?;
                let listing = Listing::decode(&bytes).map_err(io::Error::other)?;
                let size = listing.content_size();
                Ok(Self { kind: ReleaseKind::Folder, size, listing: Some(listing) })
            }
            _ => Err(io::Error::other("its mode or its listing is out of range")),
        }
    }
}

pub(super) fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// Reads one frame of at most `limit` bytes. A malformed one is [`ErrorKind::InvalidData`].
pub(super) fn read_frame<T: serde::de::DeserializeOwned>(
    input: &mut impl Read,
    limit: usize,
) -> io::Result<T> {
    let invalid = |error| io::Error::new(ErrorKind::InvalidData, error);
    let mut body = vec![0; codec::body_length(read_array(input)?, limit).map_err(invalid)?];
    input.read_exact(&mut body)?;
    codec::decode(&body).map_err(invalid)
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::net::UnixListener};

    use super::*;
    use crate::store::fixture::{Fixture, files, name, noise, read_tree, set_mode, write_tree};

    #[test]
    fn a_missing_or_special_source_is_refused() {
        let fixture = Fixture::new();
        let path = fixture.new_path();
        assert!(matches!(Source::open(&path), Err(SourceError::Missing(_))));
        rustix::fs::mkfifoat(rustix::fs::CWD, &path, rustix::fs::Mode::RWXU).unwrap();
        let error = Source::open(&path).err().unwrap().to_string();
        assert!(error.contains("neither a regular file nor a folder"), "{error}");
    }

    #[test]
    fn special_files_and_mode_bits_stay_behind_and_the_sender_is_told() {
        let fixture = Fixture::new();
        let path = fixture.new_path();
        write_tree(&path, &files([("su", b"")]));
        set_mode(&path.join("su"), 0o4755);
        UnixListener::bind(path.join("\x1b[2J")).unwrap();
        let warnings = Source::open(&path).unwrap().send(&mut io::sink(), |_| ()).unwrap().warnings;
        assert!(warnings[0].contains(r#"\u{1b}[2J" is a device, socket or pipe"#), "{warnings:?}");
        assert!(warnings[1].contains(r#"su" is sent without its set-uid"#), "{warnings:?}");

        fixture.deliver(&fixture.push(&path)).unwrap();
        fs::remove_file(path.join("\x1b[2J")).unwrap();
        set_mode(&path.join("su"), 0o755);
        assert_eq!(read_tree(&fixture.published()), read_tree(&path));
    }

    #[test]
    fn what_others_cannot_read_or_enter_draws_one_warning() {
        let fixture = Fixture::new();
        let path = fixture.new_path();
        write_tree(&path, &files([("a", b""), ("sub/b", b"")]));
        let warnings = |path: &Path| Source::open(path).unwrap().warnings();
        let assert_warns = |path: &Path, what: String| {
            let (warnings, start) = (warnings(path), format!("others cannot read {what}, so"));
            assert!(matches!(&warnings[..], [only] if only.starts_with(&start)), "{warnings:?}");
        };
        let (file, folder) = (path.join("a"), path.join("sub"));
        set_mode(&path, 0o755);
        set_mode(&folder, 0o755);
        assert!(warnings(&path).is_empty() && warnings(&file).is_empty());
        set_mode(&folder, 0o754);
        assert_warns(&path, format!("{folder:?}"));
        set_mode(&file, 0o640);
        assert_warns(&file, format!("{file:?}"));
        set_mode(&path, 0o700);
        assert_warns(&path, format!("{path:?} and 2 more"));
    }

    #[test]
    fn a_source_that_changes_while_it_is_sent_is_never_taken() {
        let changes: [fn(&Path) -> io::Result<()>; 7] = [
            |root| fs::write(root.join("a"), b"ONE"),
            |root| fs::write(root.join("z"), b"TWO"),
            |root| fs::write(root.join("z"), b"t"),
            |root| fs::write(root.join("z"), b"two and more"),
            |root| fs::write(root.join("new"), b""),
            |root| fs::remove_file(root.join("z")),
            |root| fs::remove_dir_all(root),
        ];
        let fixture = Fixture::new();
        for change in changes {
            let (path, mut stream) = (fixture.new_path(), Vec::new());
            write_tree(&path, &files([("a", b"one"), ("m", &noise(1, 600_000)), ("z", b"two")]));
            let mut change = Some(change);
            let sent = Source::open(&path).unwrap().send(&mut stream, |_| {
                if let Some(change) = change.take() {
                    change(&path).unwrap();
                }
            });
            assert!(matches!(sent, Err(SourceError::Changed(_))), "{sent:?}");
            assert!(fixture.release_store.ingest(name(), &mut stream.as_slice()).is_err());
        }
    }
}
