//! Compares a copy with its index. Only the files whose stamps have changed are read.

use std::{cmp::Ordering, fs::File, ops::Range, os::unix::fs::FileExt, path::Path, sync::Arc};

use fdist_proto::{Alteration, EntryKind, Hash, PathChange, ReleaseKind, pieces_of};
use rustix::{
    fs::FileType,
    process::geteuid,
    time::{ClockId, clock_gettime},
};

use super::{
    findings::{Findings, Stamp},
    index::{Index, PieceReader},
};
use crate::store::files::{Content, Root, Status, Walk, await_clock_tick, listing_order, nanos};

pub struct Comparison {
    pub findings: Findings,
    /// Whether the findings differ from those that the comparison started with.
    pub is_news: bool,
    /// Its count is 0 if the copy is intact.
    pub alteration: Alteration,
    /// For each entry, whether it is a file of the daemon's user that is just as it was published.
    pub is_pristine: Vec<bool>,
}

struct Comparer<'a, G> {
    index: &'a Index,
    pieces: PieceReader<'a>,
    /// Its stamps are brought up to date one by one, and its missing parts at the end.
    result: Comparison,
    missing: Vec<Range<u64>>,
    owner: u32,
    buffer: Vec<u8>,
    go_on: G,
}

/// Compares what lies at `place` with the release of this kind. Returns `None` if `go_on`, which is
/// asked before anything is read, has stopped that.
pub fn compare(
    place: &Path,
    kind: ReleaseKind,
    index: &Index,
    findings: Findings,
    go_on: impl Fn() -> bool,
) -> Option<Comparison> {
    let is_pristine = vec![false; index.listing.indices().len()];
    let result =
        Comparison { findings, is_news: false, alteration: Alteration::default(), is_pristine };
    let (pieces, owner) = (index.pieces(), geteuid().as_raw());
    let mut comparer =
        Comparer { index, pieces, result, missing: Vec::new(), owner, buffer: Vec::new(), go_on };
    match (Root::open(place), kind) {
        (Ok((Root::Folder(folder), status)), ReleaseKind::Folder) => {
            comparer.folder(folder, &status)?;
        }
        (Ok((root @ Root::File(_), status)), ReleaseKind::File { mode }) => {
            if !comparer.file(1, mode, &status, &mut Content::new(&root, &index.listing))? {
                comparer.result.alteration.add(b".", PathChange::Changed);
            }
        }
        _ => drop(comparer.lose(0, PathChange::Changed)),
    }
    let Comparer { mut result, missing, .. } = comparer;
    result.is_news |= result.findings.missing != missing;
    result.findings.missing = missing;
    Some(result)
}

impl<G: Fn() -> bool> Comparer<'_, G> {
    fn folder(&mut self, folder: Arc<File>, status: &Status) -> Option<()> {
        let listing = &self.index.listing;
        let mut content = Content::new(&Root::Folder(folder.clone()), listing);
        let mut walk = Walk::new(folder);
        let mut next = self.entry(0, Some(status), &mut walk, &mut content)?;
        let mut is_walking = walk.advance();
        while is_walking || listing.indices().contains(&next) {
            let order = match (is_walking, listing.indices().contains(&next)) {
                (true, true) => listing_order(walk.path(), &listing.path(next)),
                (true, false) => Ordering::Less,
                (false, _) => Ordering::Greater,
            };
            match order {
                Ordering::Less => self.result.alteration.add(walk.path(), PathChange::Added),
                Ordering::Equal => {
                    next =
                        self.entry(next, walk.status().ok().as_ref(), &mut walk, &mut content)?;
                }
                Ordering::Greater => {
                    next = self.lose(next, PathChange::Removed);
                    continue;
                }
            }
            is_walking = walk.advance();
        }
        Some(())
    }

    /// Compares an entry with the walk's current one, and returns the number of the next.
    fn entry(
        &mut self,
        index: usize,
        status: Option<&Status>,
        walk: &mut Walk,
        content: &mut Content,
    ) -> Option<usize> {
        let listing = &self.index.listing;
        let is_same = match (listing.entry(index).kind, status.map(|it| (it.kind, it))) {
            (EntryKind::Folder { mode }, Some((FileType::Directory, status)))
                if walk.enter().is_ok() =>
            {
                status.mode == mode
            }
            (EntryKind::File { mode, .. }, Some((FileType::RegularFile, status))) => {
                self.file(index, mode, status, content)?
            }
            (EntryKind::Link { target }, Some((FileType::Symlink, _))) => {
                walk.target().is_ok_and(|found| found == target)
            }
            _ => return Some(self.lose(index, PathChange::Changed)),
        };
        if !is_same {
            self.result.alteration.add(&listing.path(index), PathChange::Changed);
        }
        Some(index + 1)
    }

    /// Says whether the file is as it was published.
    fn file(
        &mut self,
        index: usize,
        mode: u16,
        status: &Status,
        content: &mut Content,
    ) -> Option<bool> {
        let (extent, stamp) = (self.index.listing.extent(index), Stamp::of(status));
        let known = self.missing.len();
        if stamp == self.result.findings.stamps[index] {
            self.missing.extend(self.result.findings.missing_in(extent.clone()));
        } else {
            if stamp.changed >= nanos(clock_gettime(ClockId::RealtimeCoarse)) {
                await_clock_tick();
            }
            let was_read = self.read(index, status.size, content)?;
            self.set_stamp(index, if was_read { stamp } else { Stamp::default() });
        }
        let is_same = self.missing.len() == known
            && (status.mode, status.size) == (mode, extent.end - extent.start);
        self.result.is_pristine[index] = is_same && status.owner == self.owner;
        Some(is_same)
    }

    /// Notes the pieces that a file of `size` bytes lacks, and says whether all could be read.
    fn read(&mut self, index: usize, size: u64, content: &mut Content) -> Option<bool> {
        let extent = self.index.listing.extent(index);
        let (file, mut was_read) = (content.file(index).ok(), true);
        for (piece, number) in pieces_of(extent.clone()).zip(self.index.numbers.of(index)) {
            (self.go_on)().then_some(())?;
            self.buffer.resize((piece.end - piece.start) as usize, 0);
            let is_held = piece.end - extent.start <= size && {
                let read = |file: &&Arc<File>| {
                    file.read_exact_at(&mut self.buffer, piece.start - extent.start).is_ok()
                };
                let expected =
                    file.as_ref().filter(read).and_then(|_| self.pieces.get(number).ok());
                was_read &= expected.is_some();
                expected == Some(Hash::of(&self.buffer))
            };
            match self.missing.last_mut() {
                _ if is_held => {}
                Some(last) if last.end == piece.start && last.end > extent.start => {
                    last.end = piece.end
                }
                _ => self.missing.push(piece),
            }
        }
        Some(was_read)
    }

    /// Notes that nothing is left of an entry or of those below it, and returns the next one.
    fn lose(&mut self, index: usize, change: PathChange) -> usize {
        let listing = &self.index.listing;
        self.result.alteration.add(&listing.path(index), change);
        let (depth, end) = (listing.entry(index).depth, listing.indices().end);
        let next = (index + 1..end).find(|it| listing.entry(*it).depth <= depth).unwrap_or(end);
        (index..next).for_each(|lost| self.set_stamp(lost, Stamp::default()));
        let extent = listing.extent(index).start..listing.extent(next - 1).end;
        self.missing.extend((!extent.is_empty()).then_some(extent));
        next
    }

    fn set_stamp(&mut self, index: usize, stamp: Stamp) {
        let known = &mut self.result.findings.stamps[index];
        self.result.is_news |= std::mem::replace(known, stamp) != stamp;
    }
}
