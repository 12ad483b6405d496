//! Wake-on-LAN: which peers it can wake, when to send, and how long waking took.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Mac, Moment, PeerId, SleepMode, Span, Subnet, ToPeer};

use super::{
    io::{Action, LinkId},
    outbox::Outbox,
    roster::Roster,
};
use crate::model::roster::PeerRecord;

/// A magic packet is never acknowledged, so it is repeated after each of these pauses.
const PAUSES: [Span; 4] = [Span::seconds(1), Span::seconds(2), Span::seconds(4), Span::seconds(8)];
/// A peer that appears later than this after the first packet was woken by something else.
const LONGEST_WAKE: Span = Span::seconds(90);

#[derive(Default)]
pub(super) struct Waker {
    due: BTreeSet<(Moment, PeerId)>,
    attempts: BTreeMap<PeerId, Attempt>,
}

/// The series of magic packets for one peer.
struct Attempt {
    /// When the first packet is sent, and when the next one is.
    first: Moment,
    next: Moment,
    /// How many packets have been sent.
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
    pub fn wake(&mut self, peer: PeerId, at: Moment) {
        self.cancel(peer);
        self.due.insert((at, peer));
        self.attempts.insert(peer, Attempt { first: at, next: at, sent: 0 });
    }

    pub fn cancel(&mut self, peer: PeerId) {
        if let Some(attempt) = self.attempts.remove(&peer) {
            self.due.remove(&(attempt.next, peer));
        }
    }

    /// Learns from a hello how long the peer takes to wake, and says whether a magic packet
    /// was sent for it.
    pub fn arrived(
        &mut self,
        now: Moment,
        peer: PeerId,
        resumed_ago: Option<Span>,
        roster: &mut Roster,
    ) -> bool {
        let attempt = self.attempts.get(&peer).filter(|attempt| attempt.sent > 0);
        let since_packet = attempt.map(|attempt| now - attempt.first);
        if since_packet.is_some() {
            self.cancel(peer);
        }
        let since_packet = since_packet.filter(|took| *took <= LONGEST_WAKE);
        if let Some(took) =
            resumed_ago.map(|ago| since_packet.unwrap_or(ago)).filter(|took| *took <= LONGEST_WAKE)
        {
            roster.edit(peer, |record| {
                let learned = &mut record.learned.wake_time;
                *learned = Some(learned.map_or(took, |before| (before + took) / 2));
            });
        }
        since_packet.is_some()
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.due.first().map(|(at, _)| *at)
    }

    pub fn tick(&mut self, now: Moment, roster: &Roster, outbox: &mut Outbox) {
        let mut neighbours = None;
        while let Some(&(at, peer)) = self.due.first().filter(|(at, _)| *at <= now) {
            self.due.remove(&(at, peer));
            let target = roster.get(peer).and_then(target).filter(|_| roster.link(peer).is_none());
            let (Some((mac, subnet)), Some(attempt)) = (target, self.attempts.get_mut(&peer))
            else {
                self.attempts.remove(&peer);
                continue;
            };
            outbox.push(Action::Wake { mac, subnet });
            // Routers do not forward broadcasts, so a connected peer on that subnet sends the packet
            // too. Each repeat goes through another one.
            let neighbours = neighbours.get_or_insert_with(|| awake_by_subnet(roster));
            if let Some(awake) = neighbours.get(&subnet) {
                outbox.send(awake[attempt.sent % awake.len()], ToPeer::Wake { mac, subnet });
            }
            if let Some(pause) = PAUSES.get(attempt.sent) {
                attempt.next = now + *pause;
                self.due.insert((attempt.next, peer));
            }
            attempt.sent += 1;
        }
    }
}

fn awake_by_subnet(roster: &Roster) -> BTreeMap<Subnet, Vec<LinkId>> {
    let mut awake = BTreeMap::<_, Vec<_>>::new();
    for record in roster.records() {
        if let Some(link) = roster.link(record.id)
            && let Some(interface) = record.profile.as_ref().and_then(|profile| profile.interface)
        {
            awake.entry(interface.subnet).or_default().push(link);
        }
    }
    awake
}
