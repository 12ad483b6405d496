//! The metadata of a file, folder or link.

use std::{io, os::fd::AsFd};

use rustix::fs::{AtFlags, FileType, Stat, Timespec, Timestamps, UTIME_OMIT, fstat, statat};

const NANOS_PER_SECOND: i64 = 1_000_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub kind: FileType,
    /// The permission bits, with the set-uid, set-gid and sticky bits.
    pub mode: u16,
    pub size: u64,
    /// The bytes that it takes on the disk.
    pub allocated: u64,
    pub device: u64,
    pub inode: u64,
    pub links: u64,
    pub owner: u32,
    pub modified: Timespec,
    pub changed: Timespec,
}

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Ok(fstat(file)?.into())
    }

    /// The status of `name` in `folder`. A link is not followed.
    pub fn at(folder: impl AsFd, name: &[u8]) -> io::Result<Self> {
        Ok(statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?.into())
    }
}

impl From<Stat> for Status {
    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between processors")]
    fn from(stat: Stat) -> Self {
        Self {
            kind: FileType::from_raw_mode(stat.st_mode),
            mode: stat.st_mode as u16 & 0o7777,
            size: stat.st_size as u64,
            allocated: (stat.st_blocks as u64).saturating_mul(512),
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            links: stat.st_nlink as u64,
            owner: stat.st_uid,
            modified: Timespec { tv_sec: stat.st_mtime as i64, tv_nsec: stat.st_mtime_nsec as _ },
            changed: Timespec { tv_sec: stat.st_ctime as i64, tv_nsec: stat.st_ctime_nsec as _ },
        }
    }
}

/// The nanoseconds since 1970. A time before 1678 or after 2262 becomes the nearest that fits.
pub fn nanos(time: Timespec) -> i64 {
    let exact = i128::from(time.tv_sec) * i128::from(NANOS_PER_SECOND) + i128::from(time.tv_nsec);
    exact.clamp(-i128::from(i64::MAX), i64::MAX.into()) as i64
}

/// Timestamps that set the modification time, and leave the access time alone.
pub fn modified_at(nanos: i64) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: nanos.div_euclid(NANOS_PER_SECOND),
            tv_nsec: nanos.rem_euclid(NANOS_PER_SECOND) as _,
        },
    }
}

/// Whether `found` is what a file system that keeps only whole seconds makes of `wanted`.
pub fn is_rounded(found: i64, wanted: i64) -> bool {
    found == wanted.saturating_sub(wanted.rem_euclid(NANOS_PER_SECOND))
}
