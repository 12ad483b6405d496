//! What a job tells the coordinator: heartbeats, failed fetches, and the account, which is
//! repeated until the coordinator acknowledges ("settles") it.

use fdist_proto::{
    Activity, FromPeer, Moment, Party, PeerMessage, RebootReport, SetAsideList, Span, Status,
    StatusTime, TransferRecord, TroubleKind,
};

use super::Job;
use crate::peer::{Action, Outbox, hand_in::HandIn};

const HEARTBEAT: Span = Span::millis(500);
/// For this long after new instructions or a new activity, a fetching peer reports five times as
/// often, because that is when a slow link shows.
const WATCHED: Span = Span::seconds(2);
const FASTEST_HEARTBEAT: Span = Span::millis(20);
/// How long the peer stays up for its account to be settled. After that it keeps it for next time.
/// An account with a new result gets more time, which [`HandIn`] decides.
const SETTLE_WAIT: Span = Span::seconds(3);
/// An open window is written down this often, which bounds what a crash takes from the account.
const CHECKPOINT: Span = Span::seconds(30);
/// This limit keeps an account within one frame.
const MAX_RECORDS: usize = 40_000;

#[derive(Default)]
pub(super) struct Reporting {
    /// The last status on this stream.
    last_status: Option<(Moment, Status)>,
    /// When the status last had a new revision or activity.
    news_at: Moment,
    trouble: Option<(Party, TroubleKind)>,
    /// The serials of the account that were last sent on this stream, and settled.
    sent: u64,
    settled: u64,
    changed_at: Option<Moment>,
    checkpoint: Moment,
    /// The coordinator has refused this peer, so nothing will be settled.
    pub abandoned: bool,
}

impl Reporting {
    pub fn status_due(&mut self) {
        self.last_status = None;
    }

    pub fn fetch_failed(&mut self, from: Party, kind: TroubleKind) {
        self.trouble = Some((from, kind));
    }
}

impl Job {
    pub fn reconnected(&mut self) {
        self.reporting.sent = self.reporting.settled;
        self.reporting.status_due();
    }

    pub fn settle(&mut self, serial: u64, out: &mut Outbox) {
        self.reporting.settled = self.reporting.settled.max(serial);
        out.journal_changed |= self.entry.hand_in.take_if(|it| it.serial <= serial).is_some();
    }

    pub(super) fn is_settled(&self) -> bool {
        self.reporting.abandoned || self.reporting.settled >= self.entry.serial
    }

    /// The result that is yet to be settled, if there is one.
    pub(super) fn hand_in(&self) -> Option<HandIn> {
        self.entry.hand_in.filter(|_| !self.reporting.abandoned)
    }

    pub(super) fn note_rest(&mut self, now: Moment, out: &mut Outbox) {
        if let Some(result) = self.entry.hand_in.as_mut().filter(|_| !self.in_window) {
            out.journal_changed |= result.rests(now);
        }
    }

    pub(super) fn settle_wait(&self) -> Option<Moment> {
        self.reporting.changed_at.filter(|_| !self.is_settled()).map(|at| at + SETTLE_WAIT)
    }

    pub(super) fn record(&mut self, record: Option<TransferRecord>) {
        if self.entry.account.transfers.len() < MAX_RECORDS {
            self.entry.account.transfers.extend(record);
        }
    }

    pub(super) fn account_changed(&mut self, now: Moment, out: &mut Outbox) {
        self.entry.serial += 1;
        self.reporting.changed_at = Some(now);
        if let Some(result) = &mut self.entry.hand_in {
            result.postpone(now);
        }
        out.journal_changed = true;
    }

    /// The account has a new outcome, or the end of an install or of a reboot.
    pub(super) fn result_changed(&mut self, now: Moment, out: &mut Outbox) {
        self.account_changed(now, out);
        self.entry.hand_in = Some(HandIn::new(now, self.entry.serial));
    }

    /// Corrects an account that said that the machine would sleep. The correction waits for the next
    /// stream: keeping the machine awake to send it would only lead to another failed suspend.
    pub(super) fn record_failed_sleep(&mut self, out: &mut Outbox) {
        if std::mem::take(&mut self.entry.account.sleeps_after) {
            self.entry.serial += 1;
            self.reporting.changed_at = None;
            out.journal_changed = true;
        }
    }

    pub(super) fn heartbeat_at(&self) -> Option<Moment> {
        let (at, status) = self.reporting.last_status?;
        let period = self.instructions().map_or(HEARTBEAT, |orders| orders.patience / 4);
        let resting = matches!(status.activity, Activity::Resting { .. });
        let is_watched =
            status.activity == Activity::Fetching && at - self.reporting.news_at < WATCHED;
        let period = period.min(HEARTBEAT) / if is_watched { 5 } else { 1 };
        (!resting).then(|| at + period.max(FASTEST_HEARTBEAT))
    }

    /// Sends what is due. The account goes first, so that the coordinator has it by the time that it
    /// learns that the peer is resting.
    pub(super) fn report(&mut self, now: Moment, out: &mut Outbox) {
        let (job, serial) = (self.id, self.entry.serial);
        if std::mem::replace(&mut self.reporting.sent, serial) < serial {
            if !self.entry.set_aside.is_empty() {
                let list = SetAsideList { job, items: self.entry.set_aside.clone() };
                out.push(Action::Send(PeerMessage::SetAside(list)));
            }
            if let Some(reboot) = self.entry.reboot.as_ref().map(|it| it.state.clone()) {
                out.push(Action::Send(PeerMessage::Reboot(RebootReport { job, reboot })));
            }
            let account = Box::new(self.entry.account.clone());
            out.send(FromPeer::Account { job, serial, sent_at: now, account });
        }
        let status = self.status(now);
        let kind = |status: &Status| (status.revision, std::mem::discriminant(&status.activity));
        let news = self
            .reporting
            .last_status
            .is_none_or(|(_, last_status)| kind(&last_status) != kind(&status));
        if news {
            self.reporting.news_at = now;
        }
        if news || self.heartbeat_at().is_some_and(|at| now >= at) {
            self.reporting.last_status = Some((now, status));
            out.send(FromPeer::Status { job, status });
            if status.revision != 0 && now - self.reporting.news_at < WATCHED {
                out.push(Action::Send(PeerMessage::StatusTime(StatusTime { job, sent_at: now })));
            }
        }
        if let Some((from, kind)) = self.reporting.trouble.take() {
            out.send(FromPeer::Trouble { job, revision: status.revision, from, kind });
        }
        if self.in_window && now >= self.last_checkpoint() + CHECKPOINT {
            self.reporting.checkpoint = now;
            out.journal_changed = true;
        }
    }

    fn last_checkpoint(&self) -> Moment {
        let opened = self.entry.account.windows.last().map(|window| window.start);
        self.reporting.checkpoint.max(opened.unwrap_or_default())
    }

    fn status(&self, now: Moment) -> Status {
        let activity = if self.is_checking() {
            Activity::Checking
        } else if !self.in_window {
            Activity::Resting { next_in: self.next_transfer(now).map(|start| start - now) }
        } else if self.downloads.is_busy(now) {
            Activity::Fetching
        } else {
            Activity::Holding
        };
        let revision = self.instructions().map_or(0, |instructions| instructions.revision);
        Status { revision, held_chunks: self.held_chunks(), activity }
    }
}
