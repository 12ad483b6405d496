//! The enrolled peers: who they are, whether they can be reached, and where.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::SocketAddr,
};

use fdist_proto::{
    Attachment, Farewell, Feature, Features, Hello, Moment, Party, PeerId, PowerState, Profile,
    Span,
};

use super::{clamp, io::StreamId};
use crate::model::roster::{Learned, PeerRecord};

/// A silent peer counts as online for this long after it meant to be back.
const OVERDUE: Span = Span::seconds(5);
/// How many earlier starts of a peer's daemon are remembered, to detect a cloned identity.
const PAST_INSTANCES: usize = 4;

pub(super) struct Roster {
    peers: BTreeMap<PeerId, Enrolled>,
    /// The peers whose records must be stored.
    changed: BTreeSet<PeerId>,
    /// What was learned of the coordinator's own link, and whether that must be stored.
    server: (Learned, bool),
    server_attachment: Option<Attachment>,
}

/// How a peer's new stream relates to its earlier ones.
pub(super) struct Reconnection {
    /// Its daemon has restarted since its last stream.
    pub restarted: bool,
    /// Its addresses have changed.
    pub moved: bool,
    /// Its previous stream, if that is still open. The caller must close it.
    pub replaced: Option<StreamId>,
}

/// Why the coordinator will not work with a peer. The text is shown in that peer's log.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Rejection {
    #[error(
        "this peer was revoked or is not enrolled; get a token with `fdist invite` and run \
         `sudo fdist join --rejoin TOKEN`, or without the package `fdistd peer --rejoin --join TOKEN`"
    )]
    NotEnrolled,
    #[error(
        "another machine uses this peer's identity, as after cloning a disk; get a token with \
         `fdist invite` and run `sudo fdist join --rejoin --name NEW-NAME TOKEN` here, or without the \
         package `fdistd peer --rejoin --join TOKEN --name NEW-NAME`"
    )]
    Cloned,
}

struct Enrolled {
    record: PeerRecord,
    presence: Presence,
    instances: Instances,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    Connected(StreamId),
    /// It has closed its stream until this time, but answers when it is dialled.
    Silent {
        until: Moment,
    },
    Away,
}

/// The daemons that have used one identity. Each start of a daemon picks a random instance number.
#[derive(Default)]
struct Instances {
    current: Option<u64>,
    past: VecDeque<u64>,
    /// The instance on a second machine with this identity, which is turned away.
    clone: Option<u64>,
}

impl Roster {
    pub fn new(records: Vec<PeerRecord>, server: Learned) -> Self {
        Self {
            peers: records.into_iter().map(|record| (record.id, Enrolled::new(record))).collect(),
            changed: BTreeSet::new(),
            server: (server, false),
            server_attachment: None,
        }
    }

    pub fn add(&mut self, record: PeerRecord) {
        self.peers.entry(record.id).or_insert(Enrolled::new(record));
    }

    pub fn get(&self, id: PeerId) -> Option<&PeerRecord> {
        self.peers.get(&id).map(|peer| &peer.record)
    }

    /// Changes the peer's record, and marks it to be stored.
    pub fn edit(&mut self, id: PeerId, change: impl FnOnce(&mut PeerRecord)) {
        if let Some(peer) = self.peers.get_mut(&id) {
            change(&mut peer.record);
            self.changed.insert(id);
        }
    }

    pub fn learned(&self, host: Party) -> Option<Learned> {
        host.peer().map_or(Some(self.server.0), |peer| Some(self.get(peer)?.learned))
    }

    /// Changes what was learned of the host, and marks that to be stored.
    pub fn learn(&mut self, host: Party, change: impl FnOnce(&mut Learned)) {
        match host {
            Party::Peer(peer) => self.edit(peer, |record| change(&mut record.learned)),
            Party::Coordinator => {
                change(&mut self.server.0);
                self.server.1 = true;
            }
        }
    }

    /// Whether what was learned of the coordinator has changed since the last call.
    pub fn take_server_changed(&mut self) -> bool {
        std::mem::take(&mut self.server.1)
    }

    pub fn attachment(&self, host: Party) -> Option<&Attachment> {
        match host {
            Party::Peer(peer) => self.get(peer)?.attachment.as_ref(),
            Party::Coordinator => self.server_attachment.as_ref(),
        }
    }

    /// Takes in what a host says of its link. If that is another link, what was learned is dropped.
    pub fn set_attachment(&mut self, host: Party, mut new: Attachment) {
        clamp::attachment(&mut new);
        let old = self.attachment(host).cloned();
        if let Some(old) = &old {
            let chassis = |it: &Attachment| it.switch.as_ref().map(|switch| switch.chassis.clone());
            let is_other_switch =
                chassis(old).zip(chassis(&new)).is_some_and(|(old, new)| old != new);
            if is_other_switch || old.medium != new.medium {
                self.learn(host, Learned::forget_link);
            } else {
                new.round_trip = new.round_trip.or(old.round_trip);
            }
        }
        match host {
            _ if old.as_ref() == Some(&new) => {}
            Party::Peer(peer) => self.edit(peer, |record| record.attachment = Some(new)),
            Party::Coordinator => self.server_attachment = Some(new),
        }
    }

    /// The peers that are not revoked.
    pub fn records(&self) -> impl Iterator<Item = &PeerRecord> + Clone {
        self.all().filter(|record| !record.revoked)
    }

    /// The peer that has this name and is not revoked.
    pub fn named(&self, name: &str) -> Option<&PeerRecord> {
        self.records().find(|record| record.name.as_str() == name)
    }

    /// All peers, including revoked ones.
    pub fn all(&self) -> impl Iterator<Item = &PeerRecord> + Clone {
        self.peers.values().map(|peer| &peer.record)
    }

    pub fn take_changed(&mut self) -> Vec<PeerRecord> {
        let changed = std::mem::take(&mut self.changed);
        changed.into_iter().filter_map(|id| self.get(id).cloned()).collect()
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty() || self.server.1
    }

    /// The peer's control stream, if it has one open.
    pub fn stream(&self, id: PeerId) -> Option<StreamId> {
        match self.peers.get(&id)?.presence {
            Presence::Connected(stream) => Some(stream),
            _ => None,
        }
    }

    pub fn is_online(&self, now: Moment, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|peer| match peer.presence {
            Presence::Connected(_) => true,
            Presence::Silent { until } => now < until + OVERDUE,
            Presence::Away => false,
        })
    }

    /// Where the peer listens. The address from which it last connected comes first.
    pub fn addresses(&self, id: PeerId) -> Vec<SocketAddr> {
        let Some(record) = self.get(id) else { return Vec::new() };
        let own = record.profile.iter().flat_map(|profile| &profile.addresses).copied();
        record.address.into_iter().chain(own.filter(|own| Some(*own) != record.address)).collect()
    }

    /// Takes in the hello on a new stream.
    pub fn connected(
        &mut self,
        now: Moment,
        stream: StreamId,
        id: PeerId,
        address: SocketAddr,
        features: Features,
        hello: Hello,
    ) -> Result<Reconnection, Rejection> {
        let (replaced, old_addresses) =
            (self.stream(id).filter(|old| *old != stream), self.addresses(id));
        let peer = self.peers.get_mut(&id).filter(|peer| !peer.record.revoked);
        let peer = peer.ok_or(Rejection::NotEnrolled)?;
        let restarted = peer.instances.admit(hello.instance, &mut peer.record.cloned)?;
        peer.presence = Presence::Connected(stream);

        let Hello { mut version, profile, wall_clock, .. } = hello;
        clamp::label(&mut version);
        self.set_profile(id, profile);
        self.edit(id, |record| {
            record.version = Some(version);
            record.attachment.take_if(|_| !features.contains(Feature::Attachment));
            record.power.state = PowerState::On;
            if !features.contains(Feature::Power) {
                (record.power.needs_passphrase, record.power.left_on) = (false, None);
            }
            record.features = Some(features);
            record.address = Some(address);
            record.last_seen = Some(now);
            record.clock_offset_seconds =
                (wall_clock - now).as_secs_f64() - (now - wall_clock).as_secs_f64();
        });
        Ok(Reconnection { restarted, moved: self.addresses(id) != old_addresses, replaced })
    }

    pub fn set_profile(&mut self, id: PeerId, mut profile: Profile) {
        clamp::profile(&mut profile);
        self.edit(id, |record| {
            // When a peer declares another rate, the rate that was learned of it no longer applies.
            let rates = |profile: &Profile| (profile.link_rate, profile.max_rate);
            if record.profile.as_ref().is_some_and(|old| rates(old) != rates(&profile)) {
                record.learned.forget_rate();
            }
            // On another subnet or through another card, it is attached elsewhere.
            let old = record.profile.as_ref().and_then(|old| old.interface);
            if old.zip(profile.interface).is_some_and(|(old, new)| old != new) {
                record.learned.forget_link();
                record.attachment = None;
            }
            record.profile = Some(profile);
        });
    }

    /// The peer has said goodbye, and means to be back after `back_in`.
    pub fn left(&mut self, now: Moment, id: PeerId, farewell: Farewell, back_in: Option<Span>) {
        self.disconnected(now, id);
        // No packet so far explains its next return.
        self.edit(id, |record| record.power.packets.clear());
        if let (Farewell::Silent, Some(peer)) = (farewell, self.peers.get_mut(&id)) {
            peer.presence = Presence::Silent { until: now + back_in.unwrap_or_default() };
        }
    }

    /// The peer's stream has ended.
    pub fn disconnected(&mut self, now: Moment, id: PeerId) {
        self.edit(id, |record| record.last_seen = Some(now));
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.presence = Presence::Away;
        }
    }
}

impl Enrolled {
    fn new(record: PeerRecord) -> Self {
        Self { record, presence: Presence::Away, instances: Instances::default() }
    }
}

impl Instances {
    /// Says whether `instance` differs from the last one, and sets `cloned` if that shows a clone.
    fn admit(&mut self, instance: u64, cloned: &mut bool) -> Result<bool, Rejection> {
        if self.clone == Some(instance) {
            return Err(Rejection::Cloned);
        }
        let Some(previous) = self.current.replace(instance).filter(|last| *last != instance) else {
            return Ok(false);
        };
        // A daemon that has restarted never uses its earlier number again. If an earlier number
        // returns, the instance in between runs on a second machine with the same key.
        if self.past.contains(&instance) {
            self.past.retain(|past| *past != instance);
            self.clone = Some(previous);
            *cloned = true;
        } else {
            self.past.truncate(PAST_INSTANCES - 1);
            self.past.push_front(previous);
        }
        Ok(true)
    }
}
