//! Wake-on-LAN: which peers it can wake, when to send magic packets, and how long waking took.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{
    JobId, MAX_PACKET_WINDOWS, Mac, Moment, PeerId, PowerState, SleepMode, Span, Subnet, ToPeer,
    WakeAdvice, WakeProof, Window,
};

use super::{
    io::{Action, StreamId},
    outbox::Outbox,
    roster::Roster,
};
use crate::model::roster::PeerRecord;

/// A magic packet is never acknowledged, so it is repeated after each of these pauses.
pub(super) const PAUSES: [Span; 4] =
    [Span::seconds(1), Span::seconds(2), Span::seconds(4), Span::seconds(8)];
/// A peer that appears later than this after a packet was woken by something else.
pub(super) const LONGEST_WAKE: Span = Span::seconds(90);
/// The packets that wake a sleeping machine for its wake test belong to no job.
pub(super) const NO_JOB: JobId = JobId(0);
/// A packet waits no longer than this for the record of it to be stored.
const STORE_WAIT: Span = Span::millis(500);

/// Each job has its own series of packets for a peer, so that one job cannot move or cancel another's.
pub(super) struct Waker {
    series: BTreeMap<(PeerId, JobId), Series>,
    due: BTreeSet<(Moment, PeerId, JobId)>,
    /// The series whose records have yet to be taken for storing, and those that are being stored.
    unstored: Vec<(PeerId, JobId)>,
    storing: Vec<(PeerId, JobId)>,
    /// When this coordinator started.
    started: Moment,
}

#[derive(Clone, Copy)]
struct Series {
    next: Moment,
    /// It is `None` until the series is on record.
    sent: Option<usize>,
}

/// Sends magic packets, itself and through a connected peer on the subnet, since routers do not
/// forward broadcasts.
#[derive(Default)]
pub(super) struct Senders(Option<BTreeMap<Subnet, Vec<StreamId>>>);

/// Where to send the magic packet for this peer, if it may and can be woken by one.
pub(super) fn target(record: &PeerRecord) -> Option<(Mac, Subnet)> {
    let (profile, power) = (record.profile.as_ref()?, &record.power);
    let willing = profile.wake_on_lan && profile.sleep != SleepMode::Idle && !profile.spare_battery;
    let works = record.wake_test().is_none_or(|test| test.proof == WakeProof::Packet);
    let would_prompt = power.needs_passphrase && power.state != PowerState::Suspended;
    address(record).filter(|_| willing && works && !would_prompt)
}

/// Where a magic packet for this peer would have to go.
pub(super) fn address(record: &PeerRecord) -> Option<(Mac, Subnet)> {
    let interface = record.profile.as_ref()?.interface?;
    let mac = record.overrides.mac.or(interface.mac)?;
    (!interface.subnet.network.is_loopback()).then_some((mac, interface.subnet))
}

impl Waker {
    pub fn new(started: Moment) -> Self {
        let (series, due, unstored, storing) = Default::default();
        Self { series, due, unstored, storing, started }
    }

    /// Starts sending magic packets at `at`, unless the peer is connected by then.
    pub fn wake(&mut self, peer: PeerId, job: JobId, at: Moment) {
        self.schedule((peer, job), Series { next: at, sent: None });
    }

    pub fn cancel(&mut self, peer: PeerId, job: JobId) {
        if let Some(series) = self.series.remove(&(peer, job)) {
            self.due.remove(&(series.next, peer, job));
        }
    }

    /// Learns from a hello how long the peer takes to wake, and says whether a magic packet was just
    /// sent for it.
    pub fn arrived(
        &mut self,
        now: Moment,
        peer: PeerId,
        resumed_ago: Option<Span>,
        roster: &mut Roster,
    ) -> bool {
        let own = self.series.range((peer, JobId(0))..=(peer, JobId(u64::MAX)));
        let begun = own.filter(|(_, series)| series.sent.is_some()).map(|((_, job), _)| *job);
        for job in begun.collect::<Vec<_>>() {
            self.cancel(peer, job);
        }
        let woke = now - resumed_ago.unwrap_or_default();
        let packets = roster
            .get(peer)
            .iter()
            .flat_map(|it| &it.power.packets)
            .copied()
            .find(|sent| woke <= sent.end + LONGEST_WAKE && sent.start <= woke + LONGEST_WAKE);
        let began = resumed_ago.map(|_| packets.map_or(woke, |sent| sent.start.min(woke)));
        // A peer that began to wake before this coordinator started has also waited for that.
        if let Some(began) = began.filter(|at| *at >= self.started && now - *at <= LONGEST_WAKE) {
            roster.edit(peer, |record| {
                let (learned, took) = (&mut record.learned.wake_time, now - began);
                *learned = Some(learned.map_or(took, |before| (before + took) / 2));
            });
        }
        packets.is_some()
    }

    pub fn advice(&self, now: Moment, record: &PeerRecord) -> WakeAdvice {
        WakeAdvice {
            sent_at: now,
            started: self.started,
            packets: record.power.packets.clone(),
            proof: record.wake_test().map(|test| test.proof),
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.due.first().map(|(at, ..)| *at)
    }

    /// The roster's changes so far are about to be stored.
    pub fn changes_taken(&mut self) {
        self.storing.append(&mut self.unstored);
    }

    /// They have been stored, or cannot be, so the packets that waited for that are due.
    pub fn changes_stored(&mut self, now: Moment) {
        for key in std::mem::take(&mut self.storing) {
            if self.series.get(&key).is_some_and(|series| series.sent == Some(0)) {
                self.schedule(key, Series { next: now, sent: Some(0) });
            }
        }
    }

    /// Sends the packets that are due.
    pub fn tick(&mut self, now: Moment, roster: &mut Roster, outbox: &mut Outbox) {
        let mut senders = Senders::default();
        while let Some(&(_, peer, job)) = self.due.first().filter(|(at, ..)| *at <= now) {
            let sent = self.series.get(&(peer, job)).and_then(|series| series.sent);
            self.cancel(peer, job);
            let is_away = roster.stream(peer).is_none();
            let Some(target) = roster.get(peer).and_then(target).filter(|_| is_away) else {
                continue;
            };
            let Some(sent) = sent else {
                roster.edit(peer, |record| {
                    add_series(&mut record.power.packets, now);
                    record.power.woken_for = Some(job).filter(|job| *job != NO_JOB);
                });
                self.unstored.push((peer, job));
                self.schedule((peer, job), Series { next: now + STORE_WAIT, sent: Some(0) });
                continue;
            };
            senders.send(target, sent, roster, outbox);
            if let Some(pause) = PAUSES.get(sent) {
                self.schedule((peer, job), Series { next: now + *pause, sent: Some(sent + 1) });
            }
        }
    }

    fn schedule(&mut self, (peer, job): (PeerId, JobId), series: Series) {
        self.cancel(peer, job);
        self.due.insert((series.next, peer, job));
        self.series.insert((peer, job), series);
    }
}

impl Senders {
    /// Each `repeat` goes through another neighbour.
    pub fn send(
        &mut self,
        (mac, subnet): (Mac, Subnet),
        repeat: usize,
        roster: &Roster,
        outbox: &mut Outbox,
    ) {
        outbox.push(Action::Wake { mac, subnet });
        if let Some(streams) = self.0.get_or_insert_with(|| streams_by_subnet(roster)).get(&subnet)
        {
            outbox.send(streams[repeat % streams.len()], ToPeer::Wake { mac, subnet });
        }
    }
}

/// Records a series that begins now. One that closely follows another extends it.
fn add_series(packets: &mut Vec<Window>, now: Moment) {
    let earlier = packets.pop_if(|last| now - last.end <= LONGEST_WAKE);
    let end = now + STORE_WAIT + PAUSES.into_iter().sum::<Span>();
    packets.push(Window { start: earlier.map_or(now, |it| it.start), end });
    packets.drain(..packets.len().saturating_sub(MAX_PACKET_WINDOWS));
}

fn streams_by_subnet(roster: &Roster) -> BTreeMap<Subnet, Vec<StreamId>> {
    let mut streams = BTreeMap::<_, Vec<_>>::new();
    for record in roster.records() {
        if let Some(stream) = roster.stream(record.id)
            && let Some(interface) = record.profile.as_ref().and_then(|profile| profile.interface)
        {
            streams.entry(interface.subnet).or_default().push(stream);
        }
    }
    streams
}
