//! Counts the time for which a machine that fdist woke stays on without work.

use fdist_proto::{JobId, LeftOn, LeftOnReason, Moment, Span};

/// The record is brought up to date whenever it has grown by a quarter, but within these pauses. Each
/// update is written to two disks.
const UPDATES: (Span, Span) = (Span::seconds(25), Span::seconds(600));

#[derive(Debug)]
pub(super) struct Overstay {
    pub record: Option<LeftOn>,
    /// Until when the record has counted, while the machine is left on.
    counted: Option<Moment>,
}

impl Overstay {
    pub fn new(record: Option<LeftOn>) -> Self {
        Self { record, counted: None }
    }

    /// The machine should have gone back by now, after working on `job`.
    pub fn stayed(
        &mut self,
        now: Moment,
        job: Option<JobId>,
        reason: LeftOnReason,
        detail: String,
    ) {
        let goes_on = |it: &LeftOn| it.job == job && (job.is_some() || !it.is_over);
        let earlier = self.record.take().filter(goes_on);
        let (since, length) =
            earlier.as_ref().map_or((now, Span::ZERO), |it| (it.since, it.length));
        let mut record =
            LeftOn { job, since, length, is_over: false, reason, detail: detail.into() };
        let counted = self.counted.get_or_insert(now);
        if now - *counted >= (length / 4).clamp(UPDATES.0, UPDATES.1) {
            record.length = length + (now - std::mem::replace(counted, now));
        }
        self.record = Some(record);
    }

    /// The machine has slept without notice, so nobody knows when it went back.
    pub fn resumed(&mut self) {
        self.end(self.counted.unwrap_or_default());
    }

    /// The machine has work again, goes back, or is no longer fdist's to put back.
    pub fn end(&mut self, now: Moment) {
        if let Some(record) = &mut self.record {
            record.length = record.length + (now - self.counted.take().unwrap_or(now));
            record.is_over = true;
        }
    }
}
