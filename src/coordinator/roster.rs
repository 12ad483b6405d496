//! The enrolled peers: who they are, whether they can be reached, and how.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::SocketAddr,
};

use fdist_proto::{Farewell, Hello, Moment, PeerId, Profile, Span, ToPeer};

use super::{Action, LinkId, host_model};
use crate::model::roster::{Learned, PeerRecord, PeerView};

/// A silent peer counts as online for this long after it meant to be back.
const OVERDUE: Span = Span::seconds(5);
/// How many ended runs of a daemon are remembered, to know one if it speaks again.
const PAST_INSTANCES: usize = 4;

pub(super) struct Roster {
    peers: BTreeMap<PeerId, Enrolled>,
    changed: BTreeSet<PeerId>,
    /// What was learned of the coordinator's own link.
    pub server: Learned,
    /// Everything that the machine asks for, in order.
    pub actions: VecDeque<Action>,
}

struct Enrolled {
    record: PeerRecord,
    presence: Presence,
    instance: Option<u64>,
    past_instances: VecDeque<u64>,
    /// The second machine with this identity.
    impostor: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    Linked(LinkId),
    Silent { until: Moment },
    Away,
}

pub(super) enum Greeting {
    Refused,
    Welcome { restarted: bool },
}

impl Roster {
    pub fn new(records: Vec<PeerRecord>) -> Self {
        Self {
            peers: records.into_iter().map(|record| (record.id, Enrolled::new(record))).collect(),
            changed: BTreeSet::new(),
            server: Learned::default(),
            actions: VecDeque::new(),
        }
    }

    pub fn add(&mut self, record: PeerRecord) {
        self.peers.entry(record.id).or_insert(Enrolled::new(record));
    }

    pub fn get(&self, id: PeerId) -> Option<&PeerRecord> {
        self.peers.get(&id).map(|peer| &peer.record)
    }

    pub fn edit(&mut self, id: PeerId, change: impl FnOnce(&mut PeerRecord)) {
        if let Some(peer) = self.peers.get_mut(&id) {
            change(&mut peer.record);
            self.changed.insert(id);
        }
    }

    /// The peers that are not revoked.
    pub fn records(&self) -> impl Iterator<Item = &PeerRecord> {
        self.peers.values().map(|peer| &peer.record).filter(|record| !record.revoked)
    }

    pub fn views(&self, now: Moment) -> Vec<PeerView> {
        let view = |peer: &Enrolled| PeerView {
            record: peer.record.clone(),
            online: self.is_online(now, peer.record.id),
        };
        self.peers.values().map(view).collect()
    }

    pub fn take_changed(&mut self) -> Vec<PeerRecord> {
        let changed = std::mem::take(&mut self.changed);
        changed.into_iter().filter_map(|id| self.get(id).cloned()).collect()
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn link(&self, id: PeerId) -> Option<LinkId> {
        match self.peers.get(&id)?.presence {
            Presence::Linked(link) => Some(link),
            _ => None,
        }
    }

    pub fn is_online(&self, now: Moment, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|peer| match peer.presence {
            Presence::Linked(_) => true,
            Presence::Silent { until } => now < until + OVERDUE,
            Presence::Away => false,
        })
    }

    /// Where the peer listens: first the address that is known to have worked.
    pub fn addresses(&self, id: PeerId) -> Vec<SocketAddr> {
        let Some(record) = self.get(id) else { return Vec::new() };
        let own = record.profile.iter().flat_map(|profile| &profile.addresses).copied();
        record.address.into_iter().chain(own.filter(|own| Some(*own) != record.address)).collect()
    }

    /// Sends if the peer is connected, and says whether it is.
    pub fn send(&mut self, id: PeerId, message: ToPeer) -> bool {
        let link = self.link(id);
        self.actions.extend(link.map(|link| Action::Send(link, message.into())));
        link.is_some()
    }

    /// Asks a peer to connect, and says whether there is anywhere to ask.
    pub fn dial(&mut self, peer: PeerId) -> bool {
        let addresses = self.addresses(peer);
        let known = !addresses.is_empty();
        self.actions.extend(known.then_some(Action::Dial { peer, addresses }));
        known
    }

    pub fn greet(
        &mut self,
        now: Moment,
        link: LinkId,
        id: PeerId,
        address: SocketAddr,
        hello: Hello,
    ) -> Greeting {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| !peer.record.revoked) else {
            self.refuse(link, NOT_ENROLLED);
            return Greeting::Refused;
        };
        let old_link = match peer.presence {
            Presence::Linked(old) => Some(old),
            _ => None,
        };
        if peer.impostor == Some(hello.instance) {
            self.refuse(link, CLONED);
            return Greeting::Refused;
        }
        // A daemon that restarted never speaks under its earlier number again. One that does was
        // pushed aside by a second machine with its key.
        let returned = peer.past_instances.contains(&hello.instance);
        let restarted = peer.instance.is_some_and(|instance| instance != hello.instance);
        if returned {
            peer.past_instances.retain(|past| *past != hello.instance);
            peer.impostor = peer.instance;
            peer.record.cloned = true;
        } else if restarted {
            peer.past_instances.truncate(PAST_INSTANCES - 1);
            peer.past_instances.push_front(peer.instance.unwrap_or_default());
        }
        peer.instance = Some(hello.instance);
        peer.presence = Presence::Linked(link);
        self.actions.extend(old_link.filter(|old| *old != link).map(Action::Close));

        let Hello { mut version, profile, wall_clock, .. } = hello;
        host_model::clamp_label(&mut version);
        self.describe(id, profile);
        self.edit(id, |record| {
            record.version = Some(version);
            record.address = Some(address);
            record.last_seen = Some(now);
            record.clock_offset_seconds =
                (wall_clock - now).as_secs_f64() - (now - wall_clock).as_secs_f64();
        });
        Greeting::Welcome { restarted }
    }

    pub fn describe(&mut self, id: PeerId, mut profile: Profile) {
        host_model::clamp_profile(&mut profile);
        self.edit(id, |record| {
            // A newly declared rate is a fresh starting belief.
            let rates = |profile: &Profile| (profile.link_rate, profile.max_rate);
            if record.profile.as_ref().map(rates) != Some(rates(&profile)) {
                record.learned.rate = None;
            }
            record.profile = Some(profile);
        });
    }

    /// The peer's stream ends, with its goodbye if it said one.
    pub fn part(&mut self, now: Moment, id: PeerId, goodbye: Option<(Farewell, Option<Span>)>) {
        self.edit(id, |record| record.last_seen = Some(now));
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.presence = match goodbye {
                Some((Farewell::Silent, back_in)) => {
                    Presence::Silent { until: now + back_in.unwrap_or_default() }
                }
                _ => Presence::Away,
            };
        }
    }

    /// Drops the stream of a peer that does not answer. If it is there after all, it dials again.
    pub fn give_up_on(&mut self, now: Moment, id: PeerId) {
        if let Some(link) = self.link(id) {
            self.actions.push_back(Action::Close(link));
            self.part(now, id, None);
        }
    }

    pub fn revoke(&mut self, now: Moment, id: PeerId) {
        self.edit(id, |record| record.revoked = true);
        if let Some(link) = self.link(id) {
            self.refuse(link, NOT_ENROLLED);
        }
        self.part(now, id, None);
    }

    fn refuse(&mut self, link: LinkId, reason: &str) {
        self.actions.extend([
            Action::Send(link, ToPeer::Refused(reason.to_owned()).into()),
            Action::Close(link),
        ]);
    }
}

impl Enrolled {
    fn new(record: PeerRecord) -> Self {
        Self {
            record,
            presence: Presence::Away,
            instance: None,
            past_instances: VecDeque::new(),
            impostor: None,
        }
    }
}

const NOT_ENROLLED: &str = "this peer was revoked or is not enrolled; get a token with `fdist invite` \
    and run `fdistd peer --rejoin --join TOKEN`";
const CLONED: &str = "another machine uses this peer's identity, as after cloning a disk; get a token \
    with `fdist invite` and run `fdistd peer --rejoin --join TOKEN --name NEW-NAME` here";
