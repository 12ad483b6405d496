//! Decides where each byte of a release will come from, before anything is compressed.

use std::{
    collections::{HashMap, HashSet},
    convert::Infallible,
    io,
};

use fdist_proto::{Batch, Extent, Hash, MAX_CONTEXT_BYTES, MAX_FRESH_BYTES, MAX_PARTS, Part};

use super::{
    Delta, Snapshot,
    chunker::{ChunkKey, Chunker},
    matcher::Matcher,
};
use crate::store::{files::ContentHasher, pieces::PieceHasher};

/// A changed file may also share chunks with one that is unchanged. Those are searched too, if the
/// base is at most this many times as large as the changes, or is small anyway.
const SEARCH_ALL_RATIO: u64 = 16;
const SEARCH_ALL_BYTES: u64 = 32 << 20;

/// A shorter repetition is left to the compressor, so that the peer need not open a file for it.
const LEAST_REPEAT_BYTES: u64 = 1 << 10;

/// The batches of a pack, each within the format's limits, without their data.
#[derive(Default)]
pub struct PackPlan {
    pub(super) batches: Vec<Batch>,
    /// The number of fresh bytes in the last batch.
    last_fresh: u64,
    /// The number of context bytes in the last batch.
    last_context: u64,
    /// How much of the content is planned.
    position: u64,
}

/// Plans the files that have to be read.
struct Planner<'a> {
    plan: PackPlan,
    target: &'a Snapshot,
    chunker: Chunker,
    matcher: Option<Matcher<'a>>,
    /// Where each chunk that the base lacks first occurs.
    sent: HashMap<ChunkKey, Extent>,
    /// Checks a release whose pieces have no hashes.
    content: ContentHasher,
}

impl<'a> Planner<'a> {
    fn new(target: &'a Snapshot, delta: Option<&Delta<'a>>) -> io::Result<Self> {
        let mut chunker = Chunker::new(target.size().max(delta.map_or(0, |it| it.base.size())));
        let matcher = delta.map(|delta| {
            let (mut unchanged, mut changed_bytes) = (HashSet::new(), 0);
            for (index, extent) in target.files() {
                match delta.same_bytes(index) {
                    Some(file) => drop(unchanged.insert(file)),
                    None => changed_bytes += extent.end - extent.start,
                }
            }
            let limit = changed_bytes.saturating_mul(SEARCH_ALL_RATIO).max(SEARCH_ALL_BYTES);
            let searches_all = delta.base.size() <= limit;
            Matcher::new(delta, &mut chunker, |file| {
                changed_bytes > 0 && (searches_all || !unchanged.contains(&file))
            })
        });
        let (plan, sent, content) = Default::default();
        Ok(Self { plan, target, matcher: matcher.transpose()?, chunker, sent, content })
    }

    fn read_file(&mut self, index: usize) -> io::Result<()> {
        let Self { plan, target, chunker, matcher, sent, content } = self;
        if let Some(matcher) = matcher {
            matcher.enter(&target.listing.path(index));
        }
        let (expected, mut hasher, mut found) =
            (target.pieces_of(index), PieceHasher::default(), Vec::new());
        chunker.cut(&target.content, target.listing.extent(index), |chunk, bytes| {
            if expected.is_some() {
                let Ok(()) = hasher.update(bytes, |piece| {
                    found.push(piece);
                    Ok::<(), Infallible>(())
                });
            } else {
                content.update(bytes);
            }
            if let Some(found) = matcher.as_mut().and_then(|matcher| matcher.find(chunk)) {
                return plan.push(Part::Base(found), None);
            }
            let context = matcher.as_mut().and_then(|matcher| matcher.pass(chunk));
            let first = *sent.entry(chunk.key).or_insert(chunk.extent);
            if first != chunk.extent && first.length >= LEAST_REPEAT_BYTES {
                plan.push(Part::Repeat(first), None);
            } else {
                plan.push(Part::Fresh(chunk.extent.length), context);
            }
        })?;
        found.extend(hasher.finish());
        if expected.is_some_and(|expected| expected != found) { Err(changed()) } else { Ok(()) }
    }
}

impl PackPlan {
    /// Plans the pack. It fails if what it reads of `target` no longer matches its hashes.
    pub fn new(target: &Snapshot, delta: Option<&Delta>) -> io::Result<Self> {
        let mut planner = Planner::new(target, delta)?;
        let mut read = HashMap::<&[Hash], Extent>::new();
        for (index, extent) in target.files() {
            let extent = Extent::from(extent);
            if let Some((delta, matcher)) = delta.zip(planner.matcher.as_mut())
                && let Some(file) = delta.same_bytes(index)
            {
                let same = delta.base.listing.extent(file).into();
                matcher.skip(same);
                planner.plan.push(Part::Base(same), None);
                continue;
            }
            let pieces = target.pieces_of(index).filter(|_| extent.length >= LEAST_REPEAT_BYTES);
            match pieces.map(|pieces| *read.entry(pieces).or_insert(extent)) {
                Some(first) if first != extent => planner.plan.push(Part::Repeat(first), None),
                _ => planner.read_file(index)?,
            }
        }
        if target.pieces.is_none() && target.content_hash != planner.content.finish() {
            return Err(changed());
        }
        Ok(planner.plan)
    }

    /// The bytes that must travel, before compression.
    pub fn fresh_bytes(&self) -> u64 {
        self.batches.iter().map(Batch::fresh_length).sum()
    }

    fn push(&mut self, part: Part, context: Option<Extent>) {
        let fresh = if let Part::Fresh(length) = part { length } else { 0 };
        let has_room = |batch: &mut Batch| {
            batch.parts.len().max(batch.context.len()) < MAX_PARTS
                && self.last_fresh + fresh <= MAX_FRESH_BYTES
                && self.last_context + context.map_or(0, |extent| extent.length)
                    <= MAX_CONTEXT_BYTES
        };
        let mut batch = self.batches.pop_if(has_room).unwrap_or_else(|| {
            (self.last_fresh, self.last_context) = (0, 0);
            Batch::default()
        });
        if !batch.parts.last_mut().is_some_and(|last| extend(last, part, self.position)) {
            batch.parts.push(part);
        }
        self.last_context += context.map_or(0, |extent| cover(&mut batch.context, extent));
        self.last_fresh += fresh;
        self.position += part.length();
        self.batches.push(batch);
    }
}

fn changed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its bytes have changed")
}

/// Extends `last` to include `next`, which starts at `position`, if one part can describe both.
/// Returns whether it did.
fn extend(last: &mut Part, next: Part, position: u64) -> bool {
    match (last, next) {
        (Part::Fresh(length), Part::Fresh(more)) => *length += more,
        (Part::Base(last), Part::Base(next)) if last.end() == next.offset => {
            last.length += next.length;
        }
        (Part::Repeat(last), Part::Repeat(next))
            if last.end() == next.offset && next.end() <= position - last.length =>
        {
            last.length += next.length;
        }
        _ => return false,
    }
    true
}

/// Adds `extent` to a context, and returns by how many bytes the context grew. That is at most the
/// extent's length.
fn cover(context: &mut Vec<Extent>, extent: Extent) -> u64 {
    match context.last_mut() {
        Some(last) if extent.offset <= last.end() && last.offset <= extent.end() => {
            let (before, offset) = (last.length, last.offset.min(extent.offset));
            *last = Extent { offset, length: last.end().max(extent.end()) - offset };
            last.length - before
        }
        _ => {
            context.push(extent);
            extent.length
        }
    }
}
