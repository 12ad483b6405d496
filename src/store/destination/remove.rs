//! Deletes a file or a tree, or as much of it as the daemon's user may.

use std::{
    fs::{self, Permissions},
    io::{self, ErrorKind},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use cap_std::{ambient_authority, fs::Dir};

/// Succeeds if nothing is left at `path`. No link is followed.
pub fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path).or_else(|_| {
            strip(path, || true);
            fs::remove_dir_all(path)
        }),
        _ => fs::remove_file(path),
    }
}

/// As [`remove`], but gives up once `go_on` returns false.
pub fn remove_while(path: &Path, go_on: impl Fn() -> bool) -> io::Result<()> {
    if path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        strip(path, &go_on);
    }
    if go_on() { remove(path) } else { Err(ErrorKind::Interrupted.into()) }
}

/// Deletes everything below `root` that can be deleted, and goes on past whatever cannot.
fn strip(root: &Path, go_on: impl Fn() -> bool) {
    // A release may hold read-only folders, which their owner must first make writable.
    let writable = || Permissions::from_mode(0o700);
    let _ = fs::set_permissions(root, writable());
    let Ok(dir) = Dir::open_ambient_dir(root, ambient_authority()) else { return };
    // Each folder is visited twice: to empty it, and after its subfolders to delete it.
    let mut pending = vec![(PathBuf::from("."), false)];
    while let Some((folder, is_emptied)) = pending.pop() {
        if is_emptied {
            let _ = dir.remove_dir(&folder);
            continue;
        }
        pending.push((folder.clone(), true));
        for entry in dir.read_dir(&folder).into_iter().flatten().map_while(Result::ok) {
            if !go_on() {
                return;
            }
            let path = folder.join(entry.file_name());
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                let _ = dir.set_permissions(&path, cap_std::fs::Permissions::from_std(writable()));
                pending.push((path, false));
            } else {
                let _ = entry.remove_file();
            }
        }
    }
}
