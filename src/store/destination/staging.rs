//! The reserved name in a destination under which the next release is built.

use std::{
    fs::{self, DirBuilder, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use fdist_proto::{RESERVED_PREFIX, ReleaseKind};

use super::set_aside::SetAsideArea;
use crate::store::{files::Root, folders};

/// Whatever lies under the name is deleted when this is dropped, or else at the next start. So
/// nothing may ever be moved there that fdist did not publish.
pub struct Staging {
    path: PathBuf,
    area: SetAsideArea,
}

impl Staging {
    /// Takes the name, removing what an earlier run left there.
    pub fn clear(area: &SetAsideArea) -> io::Result<Self> {
        Self::take(area, "staging")
    }

    /// As [`Self::clear`], with a second name for a release that is unpacked while it arrives.
    pub fn clear_streaming(area: &SetAsideArea) -> io::Result<Self> {
        Self::take(area, "ahead")
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Creates the top of a release, which only the daemon's user can open.
    pub fn create(&self, kind: ReleaseKind) -> io::Result<Root> {
        Ok(match kind {
            ReleaseKind::File { .. } => Root::File(create_file(&self.path)?.into()),
            ReleaseKind::Folder => Root::Folder(create_folder(&self.path)?),
        })
    }

    /// Writes one byte, to find out whether the folder can be written.
    pub fn probe(self) -> io::Result<()> {
        create_file(&self.path)?.write_all(&[0])
    }

    /// Stages the file `payload`. Returns whether it was linked, and not copied.
    pub fn adopt(&self, payload: &Path, mode: u16) -> io::Result<bool> {
        let mut source = File::open(payload)?;
        let linked = fs::hard_link(payload, &self.path).is_ok();
        let file = if linked {
            source
        } else {
            let mut copy = create_file(&self.path)?;
            io::copy(&mut source, &mut copy)?;
            copy
        };
        file.set_permissions(Permissions::from_mode(mode.into()))?;
        file.sync_all()?;
        Ok(linked)
    }

    fn take(area: &SetAsideArea, name: &str) -> io::Result<Self> {
        folders::create(area.dest(), folders::READABLE)?;
        let path = area.dest().join(format!("{RESERVED_PREFIX}-{name}"));
        area.discard(&path)?;
        Ok(Self { path, area: area.clone() })
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if let Err(error) = self.area.discard(&self.path) {
            tracing::warn!(path = ?self.path, %error, "cannot remove this leftover; delete it");
        }
    }
}

/// A new folder that only its owner can enter.
pub fn create_folder(path: &Path) -> io::Result<Arc<File>> {
    DirBuilder::new().mode(0o700).create(path).and_then(|()| File::open(path)).map(Arc::new)
}

/// A new file that only its owner can open.
fn create_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}
