//! The way of one release from its payload to its place.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use fdist_proto::{
    Encoding, Failure, FailureKind, Hash, InstallStatus, PERMISSION_BITS, Payload, Release,
    ReleaseKind,
};

use super::{
    Destination,
    assembly::Assembly,
    base::Base,
    builder,
    check::Unindexed,
    findings::{Findings, Stamp},
    new_file::set_mode,
    records::{FileId, Record},
    rename,
    spare::Reserved,
    spare_state::SpareState,
    staging::Staging,
    trash::Trash,
    unpacked::{Files, Origin, Unpacked},
};
use crate::store::{
    document::is_full_disk,
    files::{OpenFolders, Root, Status, await_clock_tick},
    pack::UnpackError,
};

/// A release that is proved, and whose new files are written. Dropping it removes them.
pub struct Built {
    staging: Staging,
    unpacked: Unpacked,
    base: Option<Base>,
}

/// Publishes one release. Its methods need the destination's lock, unless they say otherwise.
pub(super) struct Publisher<'a> {
    destination: &'a Destination,
    release: &'a Release,
    place: PathBuf,
    reserved: Reserved,
}

pub(super) enum PublishError {
    Unpack(UnpackError),
    /// The spare could not be made into the release, though a new tree may be.
    Spare(io::Error),
    Other(Failure),
}

impl<'a> Publisher<'a> {
    pub fn new(destination: &'a Destination, release: &'a Release) -> Self {
        let (place, reserved) =
            (destination.path(&release.name), Reserved::of(&destination.dest, &release.name));
        Self { destination, release, place, reserved }
    }

    /// Publishes `built`, or what the payload at `path` builds. If the spare or a full disk is in
    /// the way, that is mended, and the payload is built once more.
    pub fn publish(
        &self,
        mut built: Option<Built>,
        payload: &Payload,
        path: &Path,
    ) -> Result<(), Failure> {
        let destination = self.destination;
        if destination.is_in_place(self.release)? {
            return self.record_in_place();
        }
        // This bounds the trash of a machine that is never idle.
        destination.discard_or_warn(&self.reserved.trash);
        let mut attempt = || match built.take() {
            Some(built) => self.finish(built),
            None => self.build_and_finish(payload, path),
        };
        let mut result = attempt();
        if let Err(PublishError::Spare(error)) = &result {
            tracing::info!(%error, path = ?self.reserved.spare, "this spare tree is of no use");
            destination.drop_spare(&self.reserved);
            result = attempt();
        }
        if result.as_ref().is_err_and(PublishError::is_full_disk)
            && destination.delete_spares_and_trash()
        {
            result = attempt();
        }
        result.map_err(|error| self.explain(error, payload.base().is_some()))
    }

    /// The published copy with the hash `base`, and what its last check found.
    pub fn base(&self, base: Option<Hash>) -> Result<Option<(Base, Findings)>, Failure> {
        let (Some(hash), destination, name) = (base, self.destination, &self.release.name) else {
            return Ok(None);
        };
        let is_base = |record: &Record| record.hash == hash;
        let load =
            |record: Option<Record>| destination.indexes.load(name, &record.filter(is_base)?);
        let index = match load(destination.record(name)?) {
            None => load(destination.checked(name, Unindexed::Read)?),
            index => index,
        };
        let (index, (root, _)) =
            index.zip(Root::open(&self.place).ok()).ok_or_else(|| self.base_altered())?;
        let findings = destination.indexes.findings(name, hash, &index.listing);
        Ok(Some((Base { hash, root, index }, findings)))
    }

    /// This needs no lock, because it only reads the base.
    pub fn build(
        &self,
        base: Option<(Base, Findings)>,
        pack: impl Read,
        staging: Staging,
    ) -> Result<Built, UnpackError> {
        let ((base, findings), Destination { keys, indexes, .. }) =
            (base.unzip(), self.destination);
        let earlier = base.as_ref().zip(findings);
        let unpacked =
            builder::build(pack, self.release, earlier, keys.as_deref(), indexes, &staging)?;
        Ok(Built { staging, unpacked, base })
    }

    pub fn check_mode(&self) -> Result<(), Failure> {
        match self.release.kind {
            ReleaseKind::File { mode } if mode > PERMISSION_BITS => {
                Err(bad_payload("its mode has more than permission bits"))
            }
            _ => Ok(()),
        }
    }

    /// Moves what lies at `staged` to the release's place, and returns the record that it must get.
    /// An earlier folder becomes the spare.
    pub fn put_in_place(
        &self,
        staged: &Path,
        attributes: Option<Hash>,
    ) -> Result<Record, PublishError> {
        let (destination, name, place) = (self.destination, &self.release.name, &self.place);
        let own = destination.own_copy(name)?;
        let (mut record, mut staged) = (Record { attributes, ..self.new_record(staged) }, staged);
        if own.is_some() && place.is_dir() {
            record.spare = SpareState::earlier(SystemTime::now());
            if staged != self.reserved.spare {
                destination.drop_spare(&self.reserved);
                rename::to_free_name(staged, &self.reserved.spare)?;
                staged = &self.reserved.spare;
            }
        } else if own.is_some() {
            // Otherwise the rename would delete the earlier file while the job waits.
            let _ = self.trash().link(place);
        }
        // Without the announcement, a crash costs a transfer and a copy that is kept needlessly.
        let _ = destination.records.announce(name, &record);
        match FileId::of(place) {
            None => rename::to_free_name(staged, place)?,
            found if found == own => rename::replace(staged, place)?,
            Some(_) => {
                destination.set_aside.keep_foreign(name).map_err(|error| {
                    let detail = format!(
                        "fdist did not publish {place:?}, and cannot move it aside: {error}; \
                         move it away, and push again"
                    );
                    Failure::new(FailureKind::Disk, detail)
                })?;
                rename::to_free_name(staged, place)?;
            }
        }
        Ok(record)
    }

    fn build_and_finish(&self, payload: &Payload, path: &Path) -> Result<(), PublishError> {
        self.check_mode()?;
        let (release, staging) = (self.release, Staging::clear(&self.destination.set_aside)?);
        match (release.kind, payload.encoding) {
            (ReleaseKind::File { mode }, Encoding::Plain)
                if (payload.root, payload.size) == (release.hash, release.size) =>
            {
                let linked = staging.adopt(path, mode)?;
                let record = self.put_in_place(staging.path(), None)?;
                if linked {
                    // The spool's hard link is removed now, since that changes the stamp.
                    let _ = fs::remove_file(path);
                }
                self.record_unindexed(record);
                Ok(())
            }
            (_, Encoding::Plain) => Err(bad_payload("it is another file").into()),
            (_, Encoding::Pack { base }) => {
                self.finish(self.build(self.base(base)?, File::open(path)?, staging)?)
            }
        }
    }

    fn finish(&self, Built { staging, mut unpacked, base }: Built) -> Result<(), PublishError> {
        let (indexes, name, hash) =
            (&self.destination.indexes, &self.release.name, self.release.hash);
        let staged = match (unpacked.root.clone(), self.release.kind) {
            (Root::File(file), ReleaseKind::File { mode }) => {
                unpacked.files.stamps[1] = set_mode(&file, mode)?;
                staging.path()
            }
            (Root::File(root) | Root::Folder(root), _) => {
                let is_in_spare = self.assemble(&root, &mut unpacked, base.as_ref())?;
                if is_in_spare { &self.reserved.spare } else { staging.path() }
            }
        };
        let Unpacked { root, layout, files: Files { stamps, .. }, index } = unpacked;
        let attributes = layout.attributes.map(|attributes| attributes.hash());
        let mut findings = Findings { stamps, missing: Vec::new() };
        indexes.keep(name, hash, index).map_err(UnpackError::Records)?;
        indexes.keep_findings(name, hash, &findings);
        root.sync()?;
        await_clock_tick();
        let record = self.put_in_place(staged, attributes)?;
        // The rename has changed a single file's stamp.
        if let Root::File(file) = root
            && let Ok(status) = Status::of(file)
            && Stamp::of(&status).is_like(findings.stamps[1])
        {
            findings.stamps[1] = Stamp::of(&status);
            indexes.keep_findings(name, hash, &findings);
        }
        self.record(&record);
        indexes.remove_all_but(name, Some(hash));
        let _ = self.trash().take_path(staging.path());
        Ok(())
    }

    /// Makes the release's tree around the files in `written`, or else in the spare. Says whether it
    /// is in the spare.
    fn assemble(
        &self,
        written: &Arc<File>,
        Unpacked { layout, files, .. }: &mut Unpacked,
        base: Option<&Base>,
    ) -> Result<bool, PublishError> {
        let count = |files: &Files, is: fn(&Origin) -> bool| {
            files.origins.iter().filter(|it| is(it)).count()
        };
        let is_kept = |origin: &Origin| matches!(origin, Origin::Kept(_));
        let base = base.filter(|_| count(files, is_kept) > 0);
        let folders = base.map(|base| self.confirm_kept(base, files)).transpose()?;
        // Where most files are new, moving them costs more than linking the others.
        let is_mostly_kept =
            count(files, is_kept) >= count(files, |it| *it == Origin::Written).max(1);
        let spare = Root::open(&self.reserved.spare).ok().and_then(|(root, _)| root.folder());
        let spare = spare.filter(|_| is_mostly_kept);
        let assembly = Assembly {
            listing: &layout.listing,
            attributes: layout.attributes.as_ref(),
            files,
            base: folders.zip(base.map(|base| &base.index.listing)),
            written: spare.as_ref().map(|_| OpenFolders::new(written.clone())),
            trash: &mut self.trash(),
            may_copy: true,
        };
        match assembly.run(spare.as_ref().unwrap_or(written), || true) {
            Err(UnpackError::Disk(error)) if spare.is_some() => Err(PublishError::Spare(error)),
            result => Ok(result.map(|()| spare.is_some())?),
        }
    }

    /// Checks the base once more, now that nothing is left to wait for. A file that was only
    /// touched is copied instead of kept. Returns the base's folders.
    fn confirm_kept(&self, base: &Base, files: &mut Files) -> Result<OpenFolders, PublishError> {
        let (destination, name) = (self.destination, &self.release.name);
        let record = destination.record(name)?.filter(|record| record.hash == base.hash);
        let compared = record.and_then(|it| destination.compared(name, &it, &base.index, || true));
        let is_usable = destination.report(name).copy.is_some();
        let folder = Root::open(&self.place).ok().and_then(|(root, _)| root.folder());
        let (compared, folder) =
            compared.zip(folder).filter(|_| is_usable).ok_or_else(|| self.base_altered())?;
        for (origin, stamp) in files.origins.iter_mut().zip(&mut files.stamps) {
            let Origin::Kept(number) = *origin else { continue };
            let (file, before) = (number as usize, *stamp);
            *stamp = compared.findings.stamps[file];
            let extent = base.index.listing.extent(file);
            if *stamp == Stamp::default() || compared.findings.missing_in(extent).next().is_some() {
                return Err(self.base_altered().into());
            }
            if !(compared.is_pristine[file] && stamp.is_like(before)) {
                *origin = Origin::Copied(number);
            }
        }
        Ok(OpenFolders::new(folder))
    }

    fn new_record(&self, copy: &Path) -> Record {
        Record::new(self.release, FileId::of(copy), self.install_status())
    }

    fn install_status(&self) -> Option<InstallStatus> {
        self.destination.has_program.then_some(InstallStatus::Lost)
    }

    fn record_in_place(&self) -> Result<(), Failure> {
        let new = self.new_record(&self.place);
        match self.destination.record(&self.release.name)? {
            Some(old) if (old.kind, old.hash, old.root) == (new.kind, new.hash, new.root) => {
                self.record(&Record { install: new.install, ..old });
            }
            _ => self.record_unindexed(new),
        }
        Ok(())
    }

    fn record_unindexed(&self, mut record: Record) {
        let (destination, name) = (self.destination, &self.release.name);
        destination.indexes.remove_all_but(name, None);
        match destination.scan(name, |_| ()) {
            Some(files) => record.stamp = files.stamp,
            None => {
                tracing::warn!(path = ?self.place, "the next release of this name will come whole")
            }
        }
        self.record(&record);
    }

    /// A failure here is only logged, since the release is in place with or without its record.
    fn record(&self, record: &Record) {
        let (destination, name) = (self.destination, &self.release.name);
        destination.expect_install(name);
        let is_replaced = |old: Record| (old.kind, old.hash) != (record.kind, record.hash);
        if !destination.write_record(name, record)
            && destination.record(name).is_ok_and(|old| old.is_some_and(is_replaced))
        {
            // The old record would make `list` name a release that is gone.
            destination.records.remove_replaced(name);
        }
    }

    fn trash(&self) -> Trash {
        Trash::new(self.reserved.trash.clone())
    }

    fn explain(&self, error: PublishError, has_base: bool) -> Failure {
        match error {
            PublishError::Other(failure) => failure,
            PublishError::Spare(error) | PublishError::Unpack(UnpackError::Disk(error)) => {
                self.destination.cannot_write()(error).into()
            }
            PublishError::Unpack(UnpackError::Records(error)) => {
                self.destination.cannot_record(error).into()
            }
            PublishError::Unpack(UnpackError::Base(_) | UnpackError::Mismatch) if has_base => {
                self.find_damage();
                self.base_altered()
            }
            PublishError::Unpack(error) => bad_payload(error),
        }
    }

    /// Checks a base that did not give the release. If the stamps show nothing new, its bytes may
    /// have rotted, so all of it is read.
    fn find_damage(&self) {
        let (destination, name) = (self.destination, &self.release.name);
        let Ok(Some(before)) = destination.record(name) else { return };
        let after = destination.checked(name, Unindexed::Read).ok().flatten();
        if after.is_some_and(|after| after.missing == before.missing) {
            destination.indexes.forget_findings(name, before.hash);
            drop(destination.checked(name, Unindexed::Read));
        }
    }

    fn base_altered(&self) -> Failure {
        let detail = format!("{:?} was altered, so it needs another payload", self.place);
        Failure::new(FailureKind::BaseAltered, detail)
    }
}

impl PublishError {
    fn is_full_disk(&self) -> bool {
        let (Self::Spare(error)
        | Self::Unpack(UnpackError::Disk(error) | UnpackError::Records(error))) = self
        else {
            return false;
        };
        is_full_disk(error)
    }
}

impl From<UnpackError> for PublishError {
    fn from(error: UnpackError) -> Self {
        Self::Unpack(error)
    }
}

impl From<io::Error> for PublishError {
    fn from(error: io::Error) -> Self {
        Self::Unpack(error.into())
    }
}

impl From<Failure> for PublishError {
    fn from(failure: Failure) -> Self {
        Self::Other(failure)
    }
}

fn bad_payload(reason: impl std::fmt::Display) -> Failure {
    Failure::new(FailureKind::BadPayload, format!("the payload was refused: {reason}"))
}
