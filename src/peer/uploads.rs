//! The sending side of a job, at a peer and at the coordinator: who may ask for what, and whose
//! turn it is.
//!
//! Uploads that the schedule puts one after another run one after another, even when the first is
//! late. An upload does not wait for an earlier one whose receiver has not connected.

use std::collections::BTreeMap;

use fdist_proto::{
    ChunkSet, Cut, Direction, JobId, MAX_REQUEST_RANGES, Moment, Party, PeerId, Request, Serve,
    Span, TransferRecord, Window,
};

/// Slots are fractions of a second, so two that meet can overlap by a rounding error.
const ROUNDING: Span = Span(2);

/// One request that came in. The runtime numbers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransferId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UploadAction {
    Refuse(TransferId),
    /// Keeps the receiver waiting until `Grant`.
    Accept {
        transfer: TransferId,
        job: JobId,
        patience: Span,
    },
    Grant(TransferId),
    Abort(TransferId),
}

#[derive(Default)]
pub struct Uploads {
    layout: Cut,
    patience: Span,
    plans: BTreeMap<PeerId, Vec<PlannedUpload>>,
    streams: BTreeMap<TransferId, Stream>,
}

struct PlannedUpload {
    serve: Serve,
    done: bool,
    /// The receiver is not waited for past this.
    expected_until: Moment,
}

struct Stream {
    to: PeerId,
    /// The index of the planned upload that it carries out; `None` once it was aborted.
    plan: Option<usize>,
    /// False if the request has the most ranges allowed, because the receiver may then ask for more.
    last_request: bool,
    granted: Option<Moment>,
}

impl Uploads {
    /// Replaces the planned uploads. A stream that is still planned goes on; the others are aborted.
    pub fn instruct(
        &mut self,
        now: Moment,
        layout: Cut,
        patience: Span,
        serves: Vec<Serve>,
    ) -> Vec<UploadAction> {
        let (old_layout, old) = (self.layout, std::mem::take(&mut self.plans));
        let same = |old: &PlannedUpload, new: &Serve| {
            old_layout.chunks(&old.serve.runs).eq(layout.chunks(&new.runs))
        };
        (self.layout, self.patience) = (layout, patience);
        for serve in serves {
            let before = old.get(&serve.to).into_iter().flatten().find(|old| same(old, &serve));
            let done = before.is_some_and(|before| before.done);
            let expected_until = serve.window.start.max(now) + patience;
            self.plans.entry(serve.to).or_default().push(PlannedUpload {
                serve,
                done,
                expected_until,
            });
        }
        let mut actions = Vec::new();
        for (transfer, stream) in &mut self.streams {
            let Some(index) = stream.plan else { continue };
            let mut plans = self.plans.get(&stream.to).into_iter().flatten();
            stream.plan = plans.position(|plan| same(&old[&stream.to][index], &plan.serve));
            if stream.plan.is_none() {
                actions.push(UploadAction::Abort(*transfer));
            }
        }
        actions
    }

    /// Drops every planned upload and aborts every stream.
    pub fn clear(&mut self) -> Vec<UploadAction> {
        self.instruct(Moment(0), self.layout, self.patience, Vec::new())
    }

    /// Aborts every stream, but goes on expecting its receiver.
    pub fn interrupt(&mut self) -> Vec<UploadAction> {
        let live =
            self.streams.iter_mut().filter_map(|(id, stream)| stream.plan.take().and(Some(*id)));
        live.map(UploadAction::Abort).collect()
    }

    /// Accepts the request if a planned upload covers it. A receiver's new stream replaces its old one.
    pub fn admit(
        &mut self,
        transfer: TransferId,
        to: PeerId,
        request: &Request,
    ) -> Option<Vec<UploadAction>> {
        let covers = |plan: &PlannedUpload| {
            let allowed = ChunkSet::from(self.layout.chunks(&plan.serve.runs).collect::<Vec<_>>());
            request.chunks.iter().all(|chunks| allowed.covers(chunks))
        };
        let plan = Some(self.plans.get(&to)?.iter().position(covers)?);
        let mut actions = Vec::new();
        for (old, stream) in &mut self.streams {
            if (stream.to, stream.plan) == (to, plan) {
                stream.plan = None;
                actions.push(UploadAction::Abort(*old));
            }
        }
        let last_request = request.chunks.len() < MAX_REQUEST_RANGES;
        self.streams.insert(transfer, Stream { to, plan, last_request, granted: None });
        actions.push(UploadAction::Accept { transfer, job: request.job, patience: self.patience });
        Some(actions)
    }

    /// Starts each waiting stream, unless the schedule puts a running one before it.
    pub fn grant(&mut self, now: Moment) -> Vec<UploadAction> {
        Self::grant_together(now, &mut [self])
    }

    /// Does the same for several payloads that share a link. Those that go to one receiver in one
    /// window are sent in the order of `all`.
    pub fn grant_together(now: Moment, all: &mut [&mut Self]) -> Vec<UploadAction> {
        let (mut first_end, mut waiting) = (None::<Moment>, Vec::new());
        for (index, uploads) in all.iter().enumerate() {
            for (transfer, stream, window) in uploads.planned_streams() {
                match stream.granted {
                    Some(_) => first_end = Some(window.end.min(first_end.unwrap_or(window.end))),
                    None => waiting.push((window, index, transfer, stream.to)),
                }
            }
        }
        waiting.sort();
        let mut actions = Vec::new();
        for (window, index, transfer, to) in waiting {
            if first_end.is_some_and(|end| end <= window.start + ROUNDING) {
                break;
            }
            if all[..index].iter().any(|earlier| earlier.still_owes(now, to, window)) {
                continue;
            }
            first_end = Some(window.end.min(first_end.unwrap_or(window.end)));
            all[index].streams.entry(transfer).and_modify(|stream| stream.granted = Some(now));
            actions.push(UploadAction::Grant(transfer));
        }
        actions
    }

    /// Closes a stream, and returns its record if it moved or finished anything.
    pub fn ended(
        &mut self,
        now: Moment,
        transfer: TransferId,
        bytes: u64,
        complete: bool,
    ) -> Option<TransferRecord> {
        let stream = self.streams.remove(&transfer)?;
        if let (Some(plans), Some(index)) = (self.plans.get_mut(&stream.to), stream.plan) {
            plans[index].done = complete && stream.last_request;
            plans[index].expected_until = now + self.patience;
        }
        (complete || bytes > 0).then(|| TransferRecord {
            direction: Direction::Sent,
            partner: Party::Peer(stream.to),
            window: Window { start: stream.granted.unwrap_or(now), end: now },
            bytes,
            complete,
        })
    }

    pub fn has_streams(&self) -> bool {
        !self.streams.is_empty()
    }

    /// The peers that are being served, or wait for their turn.
    pub fn receivers(&self) -> impl Iterator<Item = PeerId> {
        self.planned_streams().map(|(_, stream, _)| stream.to)
    }

    pub fn is_sending(&self) -> bool {
        self.planned_streams().any(|(_, stream, _)| stream.granted.is_some())
    }

    /// Whether a receiver is being served, or is due and may still come.
    pub fn is_busy(&self, now: Moment) -> bool {
        let due =
            |plan: &PlannedUpload| (plan.serve.window.start..plan.expected_until).contains(&now);
        self.has_streams() || self.open_plans().any(due)
    }

    pub fn next_start(&self, now: Moment) -> Option<Moment> {
        self.open_plans().map(|plan| plan.serve.window.start).filter(|start| *start > now).min()
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Moment> {
        self.open_plans().flat_map(|plan| [plan.serve.window.start, plan.expected_until])
    }

    fn planned_streams(&self) -> impl Iterator<Item = (TransferId, &Stream, Window)> {
        self.streams.iter().filter_map(|(transfer, stream)| {
            Some((*transfer, stream, self.plans.get(&stream.to)?[stream.plan?].serve.window))
        })
    }

    /// Whether the upload to this receiver in this window is running, or may yet be asked for.
    fn still_owes(&self, now: Moment, to: PeerId, window: Window) -> bool {
        let mut plans = self.plans.get(&to).into_iter().flatten();
        plans.any(|it| it.serve.window == window && !it.done && now < it.expected_until)
            || self.planned_streams().any(|(_, stream, own)| (stream.to, own) == (to, window))
    }

    fn open_plans(&self) -> impl Iterator<Item = &PlannedUpload> {
        self.plans.values().flatten().filter(|plan| !plan.done)
    }
}
