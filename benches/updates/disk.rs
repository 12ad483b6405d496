//! A new file system on a loop device, whose writes the kernel counts.

use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{number_at, run};

const IMAGE_BYTES: u64 = 16 << 30;
const SECTOR_BYTES: f64 = 512.0;

/// Dropping it unmounts and deletes it.
pub struct Disk {
    dir: TempDir,
    /// The file in which the kernel counts for its device.
    stat: PathBuf,
}

impl Disk {
    pub fn mount(file_system: &str) -> Result<Self> {
        let mut disk = Self { dir: tempfile::tempdir()?, stat: PathBuf::new() };
        let image = disk.dir.path().join("image");
        File::create(&image)?.set_len(IMAGE_BYTES)?;
        // Otherwise ext4 would write its inode tables in the background, and be counted for it.
        let eager = ["-E", "lazy_itable_init=0,lazy_journal_init=0"];
        let options = if file_system == "ext4" { &eager[..] } else { &[] };
        run(Command::new(format!("mkfs.{file_system}")).arg("-q").args(options).arg(&image))?;
        fs::create_dir(disk.path())?;
        run(Command::new("mount").args(["-o", "loop"]).arg(&image).arg(disk.path()))?;
        let device = run(Command::new("findmnt").args(["-n", "-o", "SOURCE"]).arg(disk.path()))?;
        let name = Path::new(device.trim()).file_name().context("no loop device")?;
        disk.stat = Path::new("/sys/block").join(name).join("stat");
        Ok(disk)
    }

    pub fn path(&self) -> PathBuf {
        self.dir.path().join("mounted")
    }

    /// Syncs the file system, and returns all bytes that were written to its device so far.
    pub fn written(&self) -> Result<f64> {
        rustix::fs::syncfs(File::open(self.path())?)?;
        Ok(number_at(&fs::read_to_string(&self.stat)?, 6)? * SECTOR_BYTES)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(self.path()).status();
    }
}

/// The bytes that everything at and below `path` takes on its disk. What vanishes meanwhile counts
/// as nothing.
pub fn allocated(path: &Path) -> Result<f64> {
    let Ok(metadata) = path.symlink_metadata() else { return Ok(0.0) };
    let mut bytes = metadata.blocks() as f64 * SECTOR_BYTES;
    if metadata.is_dir() {
        for entry in fs::read_dir(path)? {
            bytes += allocated(&entry?.path())?;
        }
    }
    Ok(bytes)
}
