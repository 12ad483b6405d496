//! Numbers and hashes the pieces of a release, and pairs the entries of two releases.

use std::{cmp::Ordering, ops::Range};

use fdist_proto::{Hash, Listing, PIECE_BYTES};

use super::files::listing_order;

/// The numbers that a listing's pieces have, counted from 0 in listing order.
pub struct PieceNumbers(Vec<u64>);

/// Hashes the pieces of one file, whose bytes may come in parts of any length.
#[derive(Default)]
pub struct PieceHasher(blake3::Hasher);

impl PieceNumbers {
    pub fn new(listing: &Listing) -> Self {
        let mut firsts = Vec::with_capacity(listing.indices().len() + 1);
        let mut next = 0;
        for extent in listing.indices().map(|index| listing.extent(index)) {
            firsts.push(next);
            next += (extent.end - extent.start).div_ceil(PIECE_BYTES);
        }
        firsts.push(next);
        Self(firsts)
    }

    /// The pieces of the entry with this number.
    pub fn of(&self, index: usize) -> Range<u64> {
        self.0[index]..self.0[index + 1]
    }

    pub fn count(&self) -> u64 {
        self.0.last().copied().unwrap_or(0)
    }
}

impl PieceHasher {
    /// Takes the file's next bytes, and passes the hash of each piece that they fill to `done`.
    pub fn update<E>(
        &mut self,
        mut bytes: &[u8],
        mut done: impl FnMut(Hash) -> Result<(), E>,
    ) -> Result<(), E> {
        while !bytes.is_empty() {
            let room = (PIECE_BYTES - self.0.count()) as usize;
            let (part, rest) = bytes.split_at(bytes.len().min(room));
            self.0.update(part);
            if part.len() == room {
                self.finish().map_or(Ok(()), &mut done)?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Ends the file, and returns the hash of its last piece if that is not full.
    pub fn finish(&mut self) -> Option<Hash> {
        let hash = (self.0.count() > 0).then(|| self.0.finalize().into());
        self.0.reset();
        hash
    }
}

/// Finds the entries of a listing by their paths, which must be asked for in listing order.
pub struct PathFinder<'a> {
    listing: &'a Listing,
    next: usize,
}

impl<'a> PathFinder<'a> {
    pub fn new(listing: &'a Listing) -> Self {
        Self { listing, next: 1 }
    }

    pub fn find(&mut self, path: &[u8]) -> Option<usize> {
        // A search by halves keeps this cheap for a caller that asks only now and then.
        let mut range = self.next..self.listing.indices().end;
        let mut probe = range.start;
        while !range.is_empty() {
            match listing_order(&self.listing.path(probe), path) {
                Ordering::Equal => {
                    self.next = probe + 1;
                    return Some(probe);
                }
                Ordering::Less => range.start = probe + 1,
                Ordering::Greater => range.end = probe,
            }
            probe = range.start.midpoint(range.end);
        }
        self.next = range.start;
        None
    }
}
