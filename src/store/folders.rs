//! Creates folders that other users can reach, whatever the daemon's umask is.

use std::{
    fs::{self, DirBuilder, Permissions},
    io::{self, ErrorKind},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
};

/// The mode of a folder that everyone may list and enter.
pub const READABLE: u32 = 0o755;

/// Creates `path` with `mode`, and any missing folder above it as [`READABLE`]. A folder that
/// exists keeps its mode, because someone chose that.
pub fn create(path: &Path, mode: u32) -> io::Result<()> {
    if path.as_os_str().is_empty() || path.is_dir() {
        return Ok(());
    }
    path.parent().map_or(Ok(()), |parent| create(parent, READABLE))?;
    match DirBuilder::new().mode(mode).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_dir() => return Ok(()),
        created => created?,
    }
    // Bits are only added, so that an inherited set-gid bit stays.
    let given = path.metadata()?.permissions().mode();
    if given & mode != mode {
        fs::set_permissions(path, Permissions::from_mode(given | mode))?;
    }
    Ok(())
}
