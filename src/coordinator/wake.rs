//! Wake-on-LAN: whom it can wake, when to send, and how long waking took.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Mac, Moment, PeerId, SleepMode, Span, Subnet, ToPeer};

use super::{Action, roster::Roster};
use crate::model::roster::PeerRecord;

/// A magic packet is never acknowledged, so it is repeated after each of these pauses.
const PAUSES: [Span; 4] = [Span::seconds(1), Span::seconds(2), Span::seconds(4), Span::seconds(8)];
/// A peer that appears later than this after the first packet was woken by something else.
const LONGEST_WAKE: Span = Span::seconds(90);

#[derive(Default)]
pub(super) struct Waker {
    due: BTreeSet<(Moment, PeerId)>,
    summonses: BTreeMap<PeerId, Summons>,
}

struct Summons {
    first: Moment,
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
    /// Starts sending at `at`, unless the peer is connected by then.
    pub fn summon(&mut self, peer: PeerId, at: Moment) {
        self.call_off(peer);
        self.due.insert((at, peer));
        self.summonses.insert(peer, Summons { first: at, next: at, sent: 0 });
    }

    pub fn call_off(&mut self, peer: PeerId) {
        if let Some(summons) = self.summonses.remove(&peer) {
            self.due.remove(&(summons.next, peer));
        }
    }

    /// Learns from a hello how long the peer takes to wake, and says whether it was summoned.
    pub fn arrived(
        &mut self,
        now: Moment,
        peer: PeerId,
        resumed_ago: Option<Span>,
        roster: &mut Roster,
    ) -> bool {
        let summoned = self.summonses.get(&peer).filter(|summons| summons.sent > 0);
        let since_packet = summoned.map(|summons| now - summons.first);
        if since_packet.is_some() {
            self.call_off(peer);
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

    pub fn tick(&mut self, now: Moment, roster: &mut Roster) {
        let mut neighbours = None;
        while let Some(&(at, peer)) = self.due.first().filter(|(at, _)| *at <= now) {
            self.due.remove(&(at, peer));
            let target = roster.get(peer).and_then(target).filter(|_| roster.link(peer).is_none());
            let (Some((mac, subnet)), Some(summons)) = (target, self.summonses.get_mut(&peer))
            else {
                self.summonses.remove(&peer);
                continue;
            };
            roster.actions.push_back(Action::Wake { mac, subnet });
            // Routers do not forward broadcasts, so an awake neighbour sends it too: another each time.
            let neighbours = neighbours.get_or_insert_with(|| awake_by_subnet(roster));
            if let Some(awake) = neighbours.get(&subnet) {
                roster.send(awake[summons.sent % awake.len()], ToPeer::Wake { mac, subnet });
            }
            if let Some(pause) = PAUSES.get(summons.sent) {
                summons.next = now + *pause;
                self.due.insert((summons.next, peer));
            }
            summons.sent += 1;
        }
    }
}

fn awake_by_subnet(roster: &Roster) -> BTreeMap<Subnet, Vec<PeerId>> {
    let mut awake = BTreeMap::<_, Vec<_>>::new();
    for record in roster.records().filter(|record| roster.link(record.id).is_some()) {
        if let Some(interface) = record.profile.as_ref().and_then(|profile| profile.interface) {
            awake.entry(interface.subnet).or_default().push(record.id);
        }
    }
    awake
}
