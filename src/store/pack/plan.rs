//! Decides where each byte of a release will come from, before anything is compressed.

use std::{collections::HashMap, io};

use fdist_proto::{Batch, Extent, MAX_CONTEXT_BYTES, MAX_FRESH_BYTES, MAX_PARTS, Part};

use super::{Snapshot, chunker::Chunker, matcher::Matcher};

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

impl PackPlan {
    /// Plans the pack, reading each release once. It fails if `target` no longer matches its hash.
    pub fn new(target: &Snapshot, base: Option<&Snapshot>) -> io::Result<Self> {
        let mut chunker = Chunker::new(target.size.max(base.map_or(0, |base| base.size)));
        let mut matcher = base.map(|base| Matcher::new(base, &mut chunker)).transpose()?;
        let mut sent = HashMap::new();
        let mut hasher = blake3::Hasher::new();
        let mut plan = Self::default();
        for (path, extent) in target.files() {
            if let Some(matcher) = &mut matcher {
                matcher.enter(&path);
            }
            chunker.cut(&target.content, extent, |chunk, bytes| {
                hasher.update(bytes);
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
        }
        if target.content_hash != hasher.finalize().into() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its bytes have changed"));
        }
        Ok(plan)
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
