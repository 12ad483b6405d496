//! Proves that what a pack builds is its release, and writes the release's index on the way.

use std::ops::Range;

use fdist_proto::{Attributes, DigestHasher, Hash, Release};

use super::index::IndexDraft;
use crate::store::{files::ContentHasher, pack::UnpackError, pieces::PieceHasher};

pub struct Proof {
    index: IndexDraft,
    piece: PieceHasher,
    method: Method,
}

enum Method {
    /// The hashes of the pieces must give this digest.
    Digest(DigestHasher, Hash),
    /// All bytes must give the content's hash.
    Content(ContentHasher),
}

impl Proof {
    /// `digest` is one that can be trusted, with the attributes that it is said to cover.
    pub fn new(index: IndexDraft, digest: Option<(Hash, &Attributes)>) -> Self {
        let method = match digest {
            Some((digest, attributes)) => Method::Digest(DigestHasher::new(attributes), digest),
            None => Method::Content(ContentHasher::default()),
        };
        Self { index, piece: PieceHasher::default(), method }
    }

    /// Whether it must be given every byte, because there is no digest.
    pub fn needs_bytes(&self) -> bool {
        matches!(self.method, Method::Content(_))
    }

    /// Takes the next bytes of the current file.
    pub fn add_bytes(&mut self, bytes: &[u8]) -> Result<(), UnpackError> {
        if let Method::Content(hasher) = &mut self.method {
            hasher.update(bytes);
        }
        self.piece.update(bytes, |piece| add(&mut self.index, &mut self.method, piece))
    }

    /// Takes a whole piece by its hash, in place of its bytes.
    pub fn add_piece(&mut self, piece: Hash) -> Result<(), UnpackError> {
        add(&mut self.index, &mut self.method, piece)
    }

    /// Takes the pieces with these numbers once more.
    pub fn repeat_pieces(&mut self, numbers: Range<u64>) -> Result<(), UnpackError> {
        for number in numbers {
            let piece = self.index.piece(number).map_err(UnpackError::Records)?;
            self.add_piece(piece)?;
        }
        Ok(())
    }

    pub fn end_file(&mut self) -> Result<(), UnpackError> {
        self.piece.finish().map_or(Ok(()), |piece| self.add_piece(piece))
    }

    /// Fails unless all that was taken is `release`, whose content has the hash `content`.
    pub fn finish(mut self, release: &Release, content: Hash) -> Result<IndexDraft, UnpackError> {
        let matches = match self.method {
            Method::Digest(hasher, digest) => hasher.finish(release.hash) == digest,
            Method::Content(hasher) => hasher.finish() == content,
        };
        matches.then_some(()).ok_or(UnpackError::Mismatch)?;
        self.index.finish(content).map_err(UnpackError::Records)?;
        Ok(self.index)
    }
}

fn add(index: &mut IndexDraft, method: &mut Method, piece: Hash) -> Result<(), UnpackError> {
    if let Method::Digest(hasher, _) = method {
        hasher.add(piece);
    }
    index.push(piece).map_err(UnpackError::Records)
}
