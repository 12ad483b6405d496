//! Chooses and builds the payload that keeps a cohort awake for the shortest time.
//!
//! Every pack of a release costs about the same to rebuild, because the peer writes and checks all
//! of it. So a delta is never worse than a whole pack, and the one real choice is whether a single
//! file is better sent as it is.

use std::{
    io::{self, BufWriter, ErrorKind},
    path::PathBuf,
};

use fdist_proto::{Encoding, Hash, MAX_FRESH_BYTES, Release, ReleaseKind};

use super::{PACKS, ReleaseStore, ReleaseStoreError};
use crate::{
    model::units::{Rate, Seconds},
    store::pack::{self, PackPlan, Snapshot},
};

/// The time that a peer with a solid-state disk needs to rebuild a release has three parts: a fixed
/// one, one per byte and one per entry.
const REBUILD_SECONDS: f64 = 0.001;
const REBUILD_BYTES_PER_SECOND: f64 = 500e6;
const REBUILD_SECONDS_PER_ENTRY: f64 = 60e-6;

/// Data that keeps more than this share of its size does not compress.
const INCOMPRESSIBLE: f64 = 0.97;

/// A payload on disk.
#[derive(Clone, Debug, PartialEq)]
pub struct PayloadFile {
    pub path: PathBuf,
    pub encoding: Encoding,
    /// How long a peer is expected to need to turn the payload into the release.
    pub rebuild: Seconds,
}

impl ReleaseStore {
    /// The payload for peers that hold `base` and receive at `rate`. A base whose files are gone
    /// counts as none.
    pub fn payload(
        &self,
        release: &Release,
        base: Option<&Release>,
        rate: Rate,
    ) -> Result<PayloadFile, ReleaseStoreError> {
        let target = self.snapshot(release)?;
        let rebuild = rebuild_time(&target);
        let pack_is_faster = |pack_bytes: f64| {
            let saved_seconds = (target.size as f64 - pack_bytes) * 8.0 / rate.0;
            release.kind == ReleaseKind::Folder || saved_seconds > rebuild.0
        };
        let plain = PayloadFile {
            path: self.blob(release.hash),
            encoding: Encoding::Plain,
            rebuild: Seconds(0.0),
        };
        if !pack_is_faster(0.0) {
            return Ok(plain);
        }

        let share = pack::compressed_share(&target).map_err(self.cannot_pack(&target))?;
        let delta = match base {
            Some(base) => self.delta(release, &target, base, share)?,
            None => None,
        };
        let pack = match delta {
            Some(path) => Some((path, base.map(|base| base.hash))),
            None if pack_is_faster(share * target.size as f64) => {
                self.whole_pack(release, &target)?.map(|path| (path, None))
            }
            None => None,
        };
        let Some((path, base)) = pack else { return Ok(plain) };
        let pack_bytes = path.metadata().map_err(self.cannot_write())?.len();
        let packed = PayloadFile { path, encoding: Encoding::Pack { base }, rebuild };
        Ok(if pack_is_faster(pack_bytes as f64) { packed } else { plain })
    }

    fn whole_pack(
        &self,
        release: &Release,
        target: &Snapshot,
    ) -> Result<Option<PathBuf>, ReleaseStoreError> {
        let path = self.pack_path(release, None);
        if path.exists() {
            return Ok(Some(path));
        }
        let plan = PackPlan::new(target, None).map_err(self.cannot_pack(target))?;
        self.write_pack(plan, target, None, path)
    }

    /// Builds the pack against `base`. Returns `None` if the base is unreadable or clearly
    /// of no use.
    fn delta(
        &self,
        release: &Release,
        target: &Snapshot,
        base: &Release,
        compressed_share: f64,
    ) -> Result<Option<PathBuf>, ReleaseStoreError> {
        let path = self.pack_path(release, Some(base.hash));
        if path.exists() {
            return Ok(Some(path));
        }
        let Ok(base) = self.snapshot(base) else {
            return Ok(None);
        };
        // The error may be in either release. If it is in the target, building the whole pack will
        // hit it again and report it.
        let Ok(plan) = PackPlan::new(target, Some(&base)) else {
            return Ok(None);
        };
        let is_unrelated = target.size > MAX_FRESH_BYTES && plan.fresh_bytes() == target.size;
        if is_unrelated && compressed_share > INCOMPRESSIBLE {
            return Ok(None);
        }
        self.write_pack(plan, target, Some(&base), path)
    }

    /// Writes the pack. Returns `None`, and keeps nothing, if the release is a single file and the
    /// pack is no smaller.
    fn write_pack(
        &self,
        plan: PackPlan,
        target: &Snapshot,
        base: Option<&Snapshot>,
        path: PathBuf,
    ) -> Result<Option<PathBuf>, ReleaseStoreError> {
        let draft = self.draft()?;
        let written = pack::write(plan, target, base, &mut BufWriter::new(draft.as_file()))
            .and_then(|()| draft.as_file().metadata())
            .map_err(self.cannot_pack(target))?;
        if target.listing.is_none() && written.len() >= target.size {
            return Ok(None);
        }
        draft.as_file().sync_all().map_err(self.cannot_write())?;
        self.keep(draft, &path).map(|()| Some(path))
    }

    fn pack_path(&self, release: &Release, base: Option<Hash>) -> PathBuf {
        // The kind is part of the name, because a file that holds a folder's manifest has the same
        // hash as that folder.
        let kind = if release.kind == ReleaseKind::Folder { "folder" } else { "file" };
        let base = base.map_or("whole".into(), |base| base.to_string());
        self.dir.join(PACKS).join(format!("{}-{kind}-{base}", release.hash))
    }

    fn cannot_pack(&self, target: &Snapshot) -> impl Fn(io::Error) -> ReleaseStoreError {
        |error| match error.kind() {
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
                ReleaseStoreError::Unusable(self.blob(target.content_hash), error)
            }
            _ => self.cannot_write()(error),
        }
    }
}

fn rebuild_time(release: &Snapshot) -> Seconds {
    let entries = release.listing.as_ref().map_or(0, |listing| listing.indices().len());
    Seconds(
        REBUILD_SECONDS
            + release.size as f64 / REBUILD_BYTES_PER_SECOND
            + entries as f64 * REBUILD_SECONDS_PER_ENTRY,
    )
}
