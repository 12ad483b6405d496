//! What a job delivers, and the bytes that carry it.

use serde::{Deserialize, Serialize};

use crate::{Hash, ReleaseName};

/// The namespace of a release's signature, as `ssh-keygen -Y` takes it with `-n`.
pub const SIGNATURE_NAMESPACE: &str = "fdist";

/// A file or folder as it must appear on every peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    /// Its name in each peer's destination folder.
    pub name: ReleaseName,
    /// Whether it is a file or a folder.
    pub kind: ReleaseKind,
    /// The BLAKE3 hash of the file, or of the folder's manifest.
    pub hash: Hash,
    /// The bytes of all its files.
    pub size: u64,
    /// An armoured OpenSSH signature over [`Release::statement`].
    pub signature: Option<String>,
}

/// Whether a release is a file or a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReleaseKind {
    /// A single file.
    File {
        /// The nine permission bits.
        mode: u16,
    },
    /// A folder, which its [`Manifest`](crate::Manifest) describes.
    Folder,
}

/// The bytes that travel: all that one cohort needs to build a release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payload {
    /// The BLAKE3 hash of the bytes, against which each chunk is proved.
    pub root: Hash,
    /// The number of bytes.
    pub size: u64,
    /// How the release is built from them.
    pub encoding: Encoding,
}

/// How a payload's bytes give the release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    /// The payload is the file itself.
    Plain,
    /// The payload is a pack, which draws on the earlier release with the hash `base`, if any.
    Pack {
        /// The hash of the release that a peer must hold to use the pack.
        base: Option<Hash>,
    },
}

impl Release {
    /// The text that a signature covers. The name comes last, because it may hold line breaks.
    pub fn statement(&self) -> String {
        format!("fdist release 1\n{}", self.description())
    }

    /// The text that the signature of a digest covers. See [`DigestHasher`](crate::DigestHasher).
    pub fn digest_statement(&self, digest: Hash) -> String {
        format!("fdist digest 1\ndigest {digest}\n{}", self.description())
    }

    fn description(&self) -> String {
        let Self { name, kind, hash, size, signature: _ } = self;
        let kind = match kind {
            ReleaseKind::File { mode } => format!("file {mode:03o}"),
            ReleaseKind::Folder => "folder".into(),
        };
        format!("kind {kind}\nsize {size}\nhash {hash}\nname {name}\n")
    }
}

impl Payload {
    /// The release that a peer must hold to use this payload.
    pub fn base(&self) -> Option<Hash> {
        match self.encoding {
            Encoding::Plain => None,
            Encoding::Pack { base } => base,
        }
    }
}
