//! Writes one file of a release from start to end.

use std::{
    fs::File,
    io::{self, ErrorKind},
    os::{fd::BorrowedFd, unix::fs::FileExt},
};

use rustix::fs::{Mode, OFlags, copy_file_range, fchmod, futimens, ioctl_ficlone, openat};

use super::findings::Stamp;
use crate::store::files::{BLOCK_BYTES, Status, modified_at, write_sparse};

const COPY_BYTES: u64 = 256 << 10;

/// A smaller range is not worth the fragment that sharing it would leave.
const LEAST_SHARED_BYTES: u64 = 64 << 10;

pub struct NewFile {
    file: File,
    position: u64,
    /// Whether blocks of zeros become holes.
    sparse: bool,
    can_share: bool,
}

impl NewFile {
    /// Creates `name` in `folder`, for its owner alone.
    pub fn create(folder: BorrowedFd, name: &[u8], size: u64, sparse: bool) -> io::Result<Self> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Self::new(openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?.into(), size, sparse)
    }

    /// Takes an empty file that is to get `size` bytes.
    pub fn new(file: File, size: u64, sparse: bool) -> io::Result<Self> {
        // Cloning an empty file changes nothing, and fails if the file system has no reflinks.
        let can_share = size >= LEAST_SHARED_BYTES && ioctl_ficlone(&file, &file).is_ok();
        if sparse {
            file.set_len(size)?;
        }
        Ok(Self { file, position: 0, sparse, can_share })
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self.sparse {
            true => write_sparse(&self.file, bytes, self.position)?,
            false => self.file.write_all_at(bytes, self.position)?,
        }
        self.position += bytes.len() as u64;
        Ok(())
    }

    /// If the next `length` bytes lie at `offset` of another file and can share their blocks with
    /// it, this says how many of them must be written first, to reach the start of a block.
    pub fn shares_after(&self, offset: u64, length: u64) -> Option<u64> {
        let is_aligned = offset % BLOCK_BYTES == self.position % BLOCK_BYTES;
        (self.can_share && is_aligned && length >= LEAST_SHARED_BYTES)
            .then(|| offset.next_multiple_of(BLOCK_BYTES) - offset)
    }

    /// Takes the next `length` bytes from `offset` of `source`, and says whether that has worked
    /// while `source` kept its `stamp`. If not, the caller must write them.
    pub fn share(&mut self, source: &File, stamp: Stamp, offset: u64, length: u64) -> bool {
        let (mut from, mut to) = (offset, self.position);
        while let left @ 1.. = (offset + length - from) as usize
            && copy_file_range(source, Some(&mut from), &self.file, Some(&mut to), left)
                .is_ok_and(|copied| copied > 0)
        {}
        if from == offset + length && Status::of(source).is_ok_and(|it| Stamp::of(&it) == stamp) {
            self.position = to;
            return true;
        }
        // The range may hold anything now, so even zeros have to be written.
        (self.sparse, self.can_share) = (false, false);
        false
    }

    /// Takes all `size` bytes from the start of `source`.
    pub fn copy(&mut self, source: &File, size: u64) -> io::Result<()> {
        if self.can_share && ioctl_ficlone(&self.file, source).is_ok() {
            let is_whole = self.file.metadata()?.len() >= size;
            return if is_whole {
                self.file.set_len(size)
            } else {
                Err(ErrorKind::UnexpectedEof.into())
            };
        }
        let mut buffer = vec![0; size.min(COPY_BYTES) as usize];
        while self.position < size {
            let bytes = &mut buffer[..(size - self.position).min(COPY_BYTES) as usize];
            source.read_exact_at(bytes, self.position)?;
            self.write(bytes)?;
        }
        Ok(())
    }

    pub fn finish(self, mode: u16, modified: Option<i64>) -> io::Result<Stamp> {
        modified.map_or(Ok(()), |time| futimens(&self.file, &modified_at(time)))?;
        set_mode(&self.file, mode)
    }
}

/// Returns the file's new stamp.
pub fn set_mode(file: &File, mode: u16) -> io::Result<Stamp> {
    fchmod(file, Mode::from_raw_mode(mode.into()))?;
    Ok(Stamp::of(&Status::of(file)?))
}
