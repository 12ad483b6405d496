//! The coordinator's own sending, for all rounds together.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Cut, JobId, PeerId, Request, Serve, TransferRecord};

use crate::{
    coordinator::context::Context,
    model::job::RoundId,
    peer::{TransferId, Uploads},
};

/// The uploads of each payload of each round. An upload can outlast its round for a moment.
#[derive(Default)]
pub struct ServerUploads(BTreeMap<(RoundId, JobId), Uploads>);

impl ServerUploads {
    /// Replaces the planned uploads of one payload.
    pub fn instruct(
        &mut self,
        cx: &mut Context,
        key: (RoundId, JobId),
        layout: Cut,
        serves: Vec<Serve>,
    ) {
        let uploads = self.0.entry(key).or_default();
        cx.outbox.upload(uploads.instruct(cx.now, layout, cx.settings.patience, serves));
    }

    /// Accepts a request if an upload is planned for it, and says whether it is.
    pub fn admit(
        &mut self,
        cx: &mut Context,
        round: RoundId,
        (transfer, from): (TransferId, PeerId),
        request: &Request,
    ) -> bool {
        let uploads = self.0.get_mut(&(round, request.job));
        let actions = uploads.and_then(|uploads| uploads.admit(transfer, from, request));
        actions.map(|actions| cx.outbox.upload(actions)).is_some()
    }

    /// Closes a stream, and returns its record if it moved or finished anything.
    pub fn ended(
        &mut self,
        cx: &Context,
        transfer: TransferId,
        bytes: u64,
        complete: bool,
    ) -> Option<TransferRecord> {
        self.0.values_mut().find_map(|uploads| uploads.ended(cx.now, transfer, bytes, complete))
    }

    /// Stops sending the payloads that are no longer `live`.
    pub fn keep_only(&mut self, cx: &mut Context, live: &BTreeSet<(RoundId, JobId)>) {
        self.0.retain(|key, uploads| {
            if !live.contains(key) {
                cx.outbox.upload(uploads.clear());
            }
            live.contains(key) || uploads.has_streams()
        });
    }

    /// Starts the uploads whose turn it is within their round. With `across_rounds`, an upload also
    /// waits for those of other rounds that are planned before it.
    pub fn grant(&mut self, cx: &mut Context, across_rounds: bool) {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for ((round, _), uploads) in &mut self.0 {
            groups.entry((!across_rounds).then_some(*round)).or_default().push(uploads);
        }
        for mut group in groups.into_values() {
            cx.outbox.upload(Uploads::grant_together(cx.now, &mut group));
        }
    }

    /// The peers that have asked for a payload of each round.
    pub fn receivers(&self) -> BTreeSet<(RoundId, PeerId)> {
        let all = self.0.iter();
        all.flat_map(|((round, _), it)| it.receivers().map(|peer| (*round, peer))).collect()
    }

    /// The jobs that have a stream open.
    pub fn jobs(&self) -> impl Iterator<Item = JobId> {
        self.0.iter().filter(|(_, uploads)| uploads.has_streams()).map(|((_, job), _)| *job)
    }

    /// The rounds for which bytes are leaving the coordinator.
    pub fn sending(&self) -> BTreeSet<RoundId> {
        self.0.iter().filter(|(_, it)| it.is_sending()).map(|((round, _), _)| *round).collect()
    }

    /// Whether a receiver of this round has asked, whether or not it is its turn.
    pub fn is_asked(&self, round: RoundId) -> bool {
        self.0.iter().any(|((id, _), uploads)| *id == round && uploads.has_streams())
    }
}
