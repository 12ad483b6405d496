//! Chooses and builds the payload that keeps a cohort awake for the shortest time.
//!
//! A delta never costs more to rebuild than a whole pack. So the one real choice is whether a single
//! file is better sent as it is.

use std::{
    fs,
    io::{self, BufWriter, ErrorKind},
    path::PathBuf,
};

use fdist_proto::{Encoding, ExtentSet, Hash, MAX_FRESH_BYTES, Release, codec};

use super::{PACKS, ReleaseStore, ReleaseStoreError, kind_name};
use crate::{
    model::units::{Rate, Seconds},
    store::pack::{self, AttributeSection, Delta, PackPlan, Snapshot},
};

/// The time that a peer with a solid-state disk needs to rebuild a release has four parts: a fixed
/// one, one per byte and one per entry that it writes, and one per entry that it keeps.
const REBUILD_SECONDS: f64 = 0.001;
const REBUILD_BYTES_PER_SECOND: f64 = 500e6;
const REBUILD_SECONDS_PER_WRITTEN_ENTRY: f64 = 60e-6;
const REBUILD_SECONDS_PER_KEPT_ENTRY: f64 = 8e-6;

/// Data that keeps more than this share of its size does not compress.
const INCOMPRESSIBLE: f64 = 0.97;

/// Few copies are altered alike twice, so only the latest packs for altered ones are kept.
const MOST_REPAIR_PACKS: usize = 16;
const REPAIR_SUFFIX: &str = "-repair";

/// A payload on disk.
#[derive(Clone, Debug, PartialEq)]
pub struct PayloadFile {
    pub path: PathBuf,
    pub encoding: Encoding,
    /// How long a peer is expected to need to turn the payload into the release.
    pub rebuild: Seconds,
}

/// What the peers of a cohort hold, and what they can read.
#[derive(Clone, Debug, Default)]
pub struct Holders<'a> {
    pub base: Option<&'a Release>,
    /// The hash of the attributes that the base came with.
    pub attributes: Option<Hash>,
    /// The parts of the base that some of them no longer hold.
    pub missing: ExtentSet,
    /// Whether they read packs of version 2. Such peers also keep the files that are unchanged.
    pub read_attributes: bool,
}

/// A pack that may be made.
struct Recipe<'a> {
    release: &'a Release,
    target: &'a Snapshot,
    delta: Option<&'a Delta<'a>>,
    section: Option<&'a AttributeSection>,
}

impl ReleaseStore {
    /// The payload for peers of version 1 that hold `base` and receive at `rate`.
    pub fn payload(
        &self,
        release: &Release,
        base: Option<&Release>,
        rate: Rate,
    ) -> Result<PayloadFile, ReleaseStoreError> {
        self.payload_for(release, &Holders { base, ..Holders::default() }, rate)
    }

    /// The payload for these peers, which receive at `rate`. A base whose files are gone counts as
    /// none.
    pub fn payload_for(
        &self,
        release: &Release,
        holders: &Holders,
        rate: Rate,
    ) -> Result<PayloadFile, ReleaseStoreError> {
        let target = &self.snapshot(release)?;
        let section = || self.attribute_section(release, &target.listing);
        let mut section = holders.read_attributes.then(section).flatten();
        let whole = Recipe { release, target, delta: None, section: section.as_ref() };
        // Only a pack carries a folder, or a file's holes.
        let needs_pack =
            target.is_folder || whole.section.is_some_and(|it| it.attributes.get(1).sparse);
        let rebuild = whole.rebuild_time(holders);
        let pack_is_faster = |pack_bytes: f64| {
            needs_pack || (target.size() as f64 - pack_bytes) * 8.0 / rate.0 > rebuild.0
        };
        let path = self.blob(release.hash);
        let plain = PayloadFile { path, encoding: Encoding::Plain, rebuild: Seconds(0.0) };
        if !pack_is_faster(0.0) {
            return Ok(plain);
        }

        let share = pack::compressed_share(target).map_err(self.cannot_pack(&whole))?;
        let pack = match self.delta_pack(release, target, &mut section, holders, share)? {
            None if pack_is_faster(share * target.size() as f64) => {
                let section = section.map(|section| AttributeSection { base: None, ..section });
                let whole = Recipe { release, target, delta: None, section: section.as_ref() };
                let plan = || PackPlan::new(target, None).map(Some);
                self.pack(&whole, holders, plan)?
            }
            delta => delta,
        };
        let Some(pack) = pack else { return Ok(plain) };
        let pack_bytes = pack.path.metadata().map_err(self.cannot_write())?.len();
        Ok(if pack_is_faster(pack_bytes as f64) { pack } else { plain })
    }

    /// Returns `None` if there is no base, or if it is unreadable or clearly of no use.
    fn delta_pack(
        &self,
        release: &Release,
        target: &Snapshot,
        section: &mut Option<AttributeSection>,
        holders: &Holders,
        compressed_share: f64,
    ) -> Result<Option<PayloadFile>, ReleaseStoreError> {
        let Some(earlier) = holders.base else { return Ok(None) };
        let Ok(base) = self.snapshot(earlier) else { return Ok(None) };
        if let Some((section, hash)) = section.as_mut().zip(holders.attributes) {
            section.base = self.attributes(earlier, &base.listing, hash);
        }
        let delta = Delta::new(target, &base, &holders.missing);
        let is_unrelated = |plan: &PackPlan| {
            target.size() > MAX_FRESH_BYTES
                && plan.fresh_bytes() == target.size()
                && compressed_share > INCOMPRESSIBLE
        };
        // An error may be in either release. If it is in the target, building the whole pack will
        // hit it again and report it.
        let plan = || Ok(PackPlan::new(target, Some(&delta)).ok().filter(|it| !is_unrelated(it)));
        let recipe = Recipe { release, target, delta: Some(&delta), section: section.as_ref() };
        self.pack(&recipe, holders, plan)
    }

    /// Finds or writes the pack. Returns `None`, and keeps nothing, if `plan` gives none, or if the
    /// release is a single file and the pack is no smaller.
    fn pack(
        &self,
        recipe: &Recipe,
        holders: &Holders,
        plan: impl FnOnce() -> io::Result<Option<PackPlan>>,
    ) -> Result<Option<PayloadFile>, ReleaseStoreError> {
        let (target, base) = (recipe.target, recipe.delta.map(|delta| delta.base));
        let path = self.dir.join(PACKS).join(recipe.file_name());
        if !path.exists() {
            let Some(plan) = plan().map_err(self.cannot_pack(recipe))? else { return Ok(None) };
            let draft = self.draft()?;
            let output =
                &mut BufWriter::new(draft.as_file().try_clone().map_err(self.cannot_write())?);
            let written = pack::write(plan, target, base, recipe.section, output)
                .and_then(|()| draft.as_file().metadata())
                .map_err(self.cannot_pack(recipe))?;
            if !target.is_folder && written.len() >= target.size() {
                return Ok(None);
            }
            draft.as_file().sync_all().map_err(self.cannot_write())?;
            self.keep(draft, &path)?;
            if recipe.is_repair() {
                self.delete_old_repair_packs()?;
            }
        }
        let encoding = Encoding::Pack { base: base.map(|base| base.hash) };
        Ok(Some(PayloadFile { path, encoding, rebuild: recipe.rebuild_time(holders) }))
    }

    fn delete_old_repair_packs(&self) -> Result<(), ReleaseStoreError> {
        let _no_prune = self.lock();
        let entries = fs::read_dir(self.dir.join(PACKS)).map_err(self.cannot_write())?.flatten();
        let mut packs = Vec::from_iter(entries.filter_map(|entry| {
            let name =
                entry.file_name().into_string().ok().filter(|it| it.ends_with(REPAIR_SUFFIX))?;
            Some((entry.metadata().ok()?.modified().ok()?, name))
        }));
        packs.sort();
        packs.truncate(packs.len().saturating_sub(MOST_REPAIR_PACKS));
        self.delete_unwanted(PACKS, |file| !packs.iter().any(|(_, old)| file.starts_with(old)))
    }

    fn cannot_pack(&self, recipe: &Recipe) -> impl Fn(io::Error) -> ReleaseStoreError {
        |error| match error.kind() {
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
                self.distrust_segments(recipe.release);
                ReleaseStoreError::Unusable(self.blob(recipe.release.hash), error)
            }
            _ => self.cannot_write()(error),
        }
    }
}

impl Recipe<'_> {
    fn is_repair(&self) -> bool {
        self.delta.is_some_and(|delta| !delta.missing.is_empty())
    }

    /// A name that differs wherever the pack's bytes may.
    fn file_name(&self) -> String {
        let base = self.delta.map_or("whole".into(), |delta| delta.base.hash.to_string());
        let name = format!("{}-{}-{base}", self.release.hash, kind_name(self.release));
        if self.section.is_none() && !self.is_repair() {
            return name;
        }
        let section = self.section.map(|section| {
            (section.digest, &section.signature, section.base.as_ref().map(|base| base.hash()))
        });
        let details = codec::encode(&(section, self.delta.map(|delta| delta.missing)));
        let suffix = if self.is_repair() { REPAIR_SUFFIX } else { "" };
        format!("{name}-{:.32}{suffix}", Hash::of(&details.unwrap_or_default()))
    }

    fn rebuild_time(&self, holders: &Holders) -> Seconds {
        let listing = &self.target.listing;
        let delta = self.delta.filter(|_| holders.read_attributes && self.target.is_folder);
        let attributes =
            [self.section.map(|it| &it.attributes), self.section.and_then(|it| it.base.as_ref())];
        let seconds = |index| {
            let extent = listing.extent(index);
            let bytes = (extent.end - extent.start) as f64 / REBUILD_BYTES_PER_SECOND;
            let is_kept =
                |delta: &Delta| extent.is_empty() || delta.is_kept(self.target, index, attributes);
            let is_link = attributes[0].is_some_and(|it| it.get(index).same_as.is_some());
            match (is_link || delta.is_some_and(is_kept), self.section) {
                (true, Some(_)) => REBUILD_SECONDS_PER_KEPT_ENTRY,
                // Without a digest, a peer has to read what it keeps.
                (true, None) => REBUILD_SECONDS_PER_KEPT_ENTRY + bytes,
                (false, _) if self.target.is_folder => REBUILD_SECONDS_PER_WRITTEN_ENTRY + bytes,
                (false, _) => bytes,
            }
        };
        Seconds(REBUILD_SECONDS + listing.indices().map(seconds).sum::<f64>())
    }
}
