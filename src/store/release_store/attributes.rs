//! The attributes that a release was pushed with.
//!
//! They are no part of its hash, so one release may be pushed with several. The latest are sent. A
//! few earlier ones stay, because a delta is smaller if it can start from those that a peer has.

use std::{fs, path::PathBuf};

use fdist_proto::{Attributes, Hash, Listing, Release};
use serde::{Deserialize, Serialize};

use super::{ATTRIBUTES, ReleaseStore, ReleaseStoreError, kind_name};
use crate::store::{document, pack::AttributeSection};

const MOST_KEPT: usize = 4;

/// The attributes of a push that is not committed yet.
pub struct PushedAttributes {
    pub(super) attributes: Attributes,
    pub(super) digest: Hash,
}

#[derive(Serialize, Deserialize)]
struct Current {
    digest: Hash,
    signature: Option<String>,
    /// The hashes of the attributes that are kept. The last are those of `digest`.
    kept: Vec<Hash>,
}

impl ReleaseStore {
    /// Makes these the attributes that `release` is sent with. Signed ones give way only to others
    /// that are signed, just as the catalog keeps a release's signature.
    pub fn keep_attributes(
        &self,
        release: &Release,
        PushedAttributes { attributes, digest }: PushedAttributes,
        signature: Option<String>,
    ) -> Result<(), ReleaseStoreError> {
        let (hash, draft) = (attributes.hash(), self.draft_of(attributes.as_bytes())?);
        let _no_prune = self.lock();
        let current = self.current_attributes(release);
        if signature.is_none() && current.as_ref().is_some_and(|it| it.signature.is_some()) {
            return Ok(());
        }
        self.keep(draft, &self.attributes_path(release, hash))?;
        let mut kept = current.map_or(Vec::new(), |current| current.kept);
        kept.retain(|other| *other != hash);
        kept.push(hash);
        let dropped = Vec::from_iter(kept.drain(..kept.len().saturating_sub(MOST_KEPT)));
        let path = self.attributes_path(release, "json");
        document::write(&path, &Current { digest, signature, kept })
            .map_err(self.cannot_write())?;
        for hash in dropped {
            let _ = fs::remove_file(self.attributes_path(release, hash));
        }
        Ok(())
    }

    pub fn has_attributes(&self, release: &Release) -> bool {
        self.current_attributes(release).is_some()
    }

    /// What a pack of `release` says about its attributes, if it has any. It names no base.
    pub(super) fn attribute_section(
        &self,
        release: &Release,
        listing: &Listing,
    ) -> Option<AttributeSection> {
        let Current { digest, signature, kept } = self.current_attributes(release)?;
        let attributes = self.attributes(release, listing, *kept.last()?)?;
        Some(AttributeSection { attributes, digest, signature, base: None })
    }

    /// The attributes with this hash, if `release` was pushed with them and they are kept.
    pub(super) fn attributes(
        &self,
        release: &Release,
        listing: &Listing,
        hash: Hash,
    ) -> Option<Attributes> {
        let path = self.attributes_path(release, hash);
        let attributes = Attributes::decode(fs::read(&path).ok()?, listing).ok();
        let attributes = attributes.filter(|attributes| attributes.hash() == hash);
        if attributes.is_none() {
            tracing::warn!(?path, "these attributes are damaged; push the release again");
        }
        attributes
    }

    fn current_attributes(&self, release: &Release) -> Option<Current> {
        let read = document::read(&self.attributes_path(release, "json"));
        read.inspect_err(|error| tracing::warn!("a release has lost its attributes: {error}"))
            .ok()?
    }

    /// The release's name is part of the path, because a signature covers it.
    fn attributes_path(&self, release: &Release, extension: impl std::fmt::Display) -> PathBuf {
        let (kind, name) = (kind_name(release), document::stem(&release.name));
        self.dir.join(ATTRIBUTES).join(format!("{}-{kind}-{name}.{extension}", release.hash))
    }
}
