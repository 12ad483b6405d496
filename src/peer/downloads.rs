//! The receiving side of a job: which fetches are due, and when a failed one is tried again.

use std::collections::BTreeMap;

use fdist_proto::{
    ChunkSet, Cut, Direction, Fetch, Instructions, JobId, MAX_REQUEST_RANGES, Moment, Party,
    Request, Span, TransferRecord, Window,
};

use super::{Action, Outbox};

/// A peer that is late has several fetches due. It runs at most this many, the earliest first.
const MAX_STREAMS: usize = 4;
const RETRY: Span = Span::millis(200);

#[derive(Default)]
pub(super) struct Downloads {
    layout: Cut,
    /// The fetches that still lack chunks, in the order of their starts.
    wanted: Vec<PlannedFetch>,
    /// Every fetch that has not reported its end, aborted ones included.
    streams: BTreeMap<u64, (Party, Moment)>,
}

struct PlannedFetch {
    fetch: Fetch,
    stream: Option<u64>,
    retry_at: Moment,
}

impl Downloads {
    /// Replaces the fetches. A stream goes on if its fetch is unchanged and not delayed. If the sender
    /// has moved, the stream starts again, or it would dial the old address until it timed out.
    pub fn instruct(&mut self, now: Moment, instructions: &Instructions, out: &mut Outbox) {
        let layout = instructions.cut();
        let soon = now + instructions.patience;
        let mut wanted = Vec::new();
        for fetch in &instructions.fetches {
            let same = |old: &&mut PlannedFetch| {
                (old.fetch.from, &old.fetch.addresses) == (fetch.from, &fetch.addresses)
                    && fetch.window.start <= soon
                    && self.layout.chunks(&old.fetch.runs).eq(layout.chunks(&fetch.runs))
            };
            let mut running = self.wanted.iter_mut().filter(|old| old.stream.is_some());
            let stream = running.find(same).and_then(|old| old.stream.take());
            wanted.push(PlannedFetch { fetch: fetch.clone(), stream, retry_at: Moment(0) });
        }
        wanted.sort_by_key(|wanted| wanted.fetch.window.start);
        self.interrupt(out);
        (self.layout, self.wanted) = (layout, wanted);
    }

    /// Aborts every stream. Its fetch is tried again when it is next due.
    pub fn interrupt(&mut self, out: &mut Outbox) {
        for stream in self.wanted.iter_mut().filter_map(|wanted| wanted.stream.take()) {
            out.push(Action::AbortFetch(stream));
        }
    }

    pub fn clear(&mut self, out: &mut Outbox) {
        self.interrupt(out);
        self.wanted.clear();
    }

    /// Forgets the fetches that have nothing left to bring.
    pub fn prune(&mut self, held: &ChunkSet) {
        let lacks =
            |fetch: &Fetch| self.layout.chunks(&fetch.runs).any(|chunks| !held.covers(&chunks));
        self.wanted.retain(|wanted| wanted.stream.is_some() || lacks(&wanted.fetch));
    }

    /// Starts the fetches that are due, each for the chunks that `held` lacks.
    pub fn start(
        &mut self,
        now: Moment,
        job: JobId,
        instructions: &Instructions,
        held: &ChunkSet,
        out: &mut Outbox,
    ) {
        for PlannedFetch { fetch, stream, retry_at } in self.wanted.iter_mut().take(MAX_STREAMS) {
            if stream.is_some() || now < fetch.window.start.max(*retry_at) {
                continue;
            }
            let lacking = self.layout.chunks(&fetch.runs).flat_map(|chunks| held.gaps(chunks));
            out.next_fetch += 1;
            *stream = Some(out.next_fetch);
            self.streams.insert(out.next_fetch, (fetch.from, now));
            out.push(Action::Fetch {
                job,
                fetch: out.next_fetch,
                from: fetch.from,
                addresses: fetch.addresses.clone(),
                request: Request {
                    job,
                    root: instructions.payload.root,
                    chunks: lacking.take(MAX_REQUEST_RANGES).collect(),
                    max_rate: fetch.max_rate,
                },
                patience: instructions.patience,
            });
        }
    }

    /// Closes a stream, and returns its record.
    pub fn ended(
        &mut self,
        now: Moment,
        stream: u64,
        bytes: u64,
        complete: bool,
    ) -> Option<TransferRecord> {
        let (partner, start) = self.streams.remove(&stream)?;
        if let Some(wanted) = self.wanted.iter_mut().find(|wanted| wanted.stream == Some(stream)) {
            wanted.stream = None;
            wanted.retry_at = if complete { now } else { now + RETRY };
        }
        let window = Window { start, end: now };
        Some(TransferRecord { direction: Direction::Received, partner, window, bytes, complete })
    }

    pub fn has_streams(&self) -> bool {
        !self.streams.is_empty()
    }

    pub fn is_busy(&self, now: Moment) -> bool {
        self.has_streams()
            || self.wanted.first().is_some_and(|first| first.fetch.window.start <= now)
    }

    pub fn next_start(&self, now: Moment) -> Option<Moment> {
        let idle = self.wanted.iter().filter(|wanted| wanted.stream.is_none());
        idle.map(|wanted| wanted.fetch.window.start).find(|start| *start > now)
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Moment> {
        self.wanted.iter().flat_map(|wanted| [wanted.fetch.window.start, wanted.retry_at])
    }
}
