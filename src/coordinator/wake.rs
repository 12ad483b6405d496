//! Wake-on-LAN: which peers it can wake, when to send magic packets, and how long waking took.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{JobId, Mac, Moment, PeerId, SleepMode, Span, Subnet, ToPeer, Window};

use super::{
    io::{Action, StreamId},
    outbox::Outbox,
    roster::Roster,
};
use crate::model::roster::PeerRecord;

/// A magic packet is never acknowledged, so it is repeated after each of these pauses.
const PAUSES: [Span; 4] = [Span::seconds(1), Span::seconds(2), Span::seconds(4), Span::seconds(8)];
/// A peer that appears later than this after a packet was woken by something else.
const LONGEST_WAKE: Span = Span::seconds(90);

/// Each job has its own series of packets for a peer, so that one job cannot move or cancel another's.
#[derive(Default)]
pub(super) struct Waker {
    series: BTreeMap<(PeerId, JobId), Series>,
    due: BTreeSet<(Moment, PeerId, JobId)>,
    /// From the first to the last packet that each peer was sent since it last said goodbye. This
    /// outlasts the series, because a peer goes back to sleep only if it is told that fdist woke it.
    packets: BTreeMap<PeerId, Window>,
}

struct Series {
    next: Moment,
    sent: usize,
}

/// Where to send the magic packet for this peer, if it may and can be woken by one.
pub(super) fn target(record: &PeerRecord) -> Option<(Mac, Subnet)> {
    let profile = record.profile.as_ref()?;
    let interface = profile.interface?;
    let willing = profile.wake_on_lan && profile.sleep != SleepMode::Idle && !profile.spare_battery;
    let mac = record.overrides.mac.or(interface.mac)?;
    (willing && !interface.subnet.network.is_loopback()).then_some((mac, interface.subnet))
}

impl Waker {
    /// Starts sending magic packets at `at`, unless the peer is connected by then.
    pub fn wake(&mut self, peer: PeerId, job: JobId, at: Moment) {
        self.cancel(peer, job);
        self.due.insert((at, peer, job));
        self.series.insert((peer, job), Series { next: at, sent: 0 });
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
        let begun = own.filter(|(_, series)| series.sent > 0).map(|((_, job), _)| *job);
        for job in begun.collect::<Vec<_>>() {
            self.cancel(peer, job);
        }
        let since_packet = self.recent_packets(now, peer).map(|packets| now - packets.start);
        let took = resumed_ago.map(|ago| since_packet.unwrap_or(ago));
        if let Some(took) = took.filter(|took| *took <= LONGEST_WAKE) {
            roster.edit(peer, |record| {
                let learned = &mut record.learned.wake_time;
                *learned = Some(learned.map_or(took, |before| (before + took) / 2));
            });
        }
        since_packet.is_some()
    }

    /// The peer has said goodbye, so no packet so far explains its next return.
    pub fn left(&mut self, peer: PeerId) {
        self.packets.remove(&peer);
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.due.first().map(|(at, ..)| *at)
    }

    /// Sends the packets that are due.
    pub fn tick(&mut self, now: Moment, roster: &Roster, outbox: &mut Outbox) {
        let mut neighbours = None;
        while let Some(&(at, peer, job)) = self.due.first().filter(|(at, ..)| *at <= now) {
            self.due.remove(&(at, peer, job));
            let target =
                roster.get(peer).and_then(target).filter(|_| roster.stream(peer).is_none());
            let (Some(Series { sent, .. }), Some((mac, subnet))) =
                (self.series.remove(&(peer, job)), target)
            else {
                continue;
            };
            outbox.push(Action::Wake { mac, subnet });
            // Routers do not forward broadcasts, so a connected peer on that subnet sends the packet
            // too. Each repeat goes through another one.
            let neighbours = neighbours.get_or_insert_with(|| streams_by_subnet(roster));
            if let Some(streams) = neighbours.get(&subnet) {
                outbox.send(streams[sent % streams.len()], ToPeer::Wake { mac, subnet });
            }
            let start = self.recent_packets(now, peer).map_or(now, |packets| packets.start);
            self.packets.insert(peer, Window { start, end: now });
            if let Some(next) = PAUSES.get(sent).map(|pause| now + *pause) {
                self.due.insert((next, peer, job));
                self.series.insert((peer, job), Series { next, sent: sent + 1 });
            }
        }
    }

    fn recent_packets(&self, now: Moment, peer: PeerId) -> Option<Window> {
        self.packets.get(&peer).copied().filter(|packets| now - packets.end <= LONGEST_WAKE)
    }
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
