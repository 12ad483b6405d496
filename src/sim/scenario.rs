//! What is simulated: a fleet, a push, and all that goes wrong.

use std::collections::BTreeMap;

use fdist_proto::{PeerName, Span};

use crate::model::{
    fleet::{Fleet, HostIndex},
    schedule::Scheme,
    units::{Bytes, Rate},
};

#[derive(Clone, Debug)]
pub struct Scenario {
    /// The rates that hosts declare. Their links carry just that, unless an affliction says otherwise.
    pub fleet: Fleet,
    /// Of the peers, in the fleet's order.
    pub names: Vec<PeerName>,
    pub size: Bytes,
    pub scheme: Scheme,
    pub blocks: Option<u64>,
    pub max_awake: u64,
    pub patience: Span,
    /// The payload rate of each zone's link to the others, each way.
    pub uplink: Option<Rate>,
    /// The standard deviation of a factor on each transfer's rate, drawn anew every second.
    pub noise: f64,
    /// Each wake-up is late by up to this, evenly spread.
    pub wake_spread: Span,
    /// Whether a magic packet wakes a sleeping peer.
    pub wake_on_lan: bool,
    /// Whether peers really sleep, and so are deaf, outside their windows.
    pub sleep: bool,
    pub afflictions: BTreeMap<HostIndex, Affliction>,
    /// When the coordinator is killed, counted from the job's start, and for how long.
    pub coordinator_outages: Vec<(Span, Span)>,
    /// Once the job has ended, every fault clears, every machine is switched on, and the job goes on.
    pub heal: bool,
    pub seed: u64,
}

/// A fault of one peer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Affliction {
    pub trouble: Trouble,
    /// It strikes when the peer holds this share of the payload; at zero, before the job starts.
    pub at_progress: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    /// It never wakes, or dies, and stays so.
    Dies,
    /// It loses power and some of what it had written, and is back after this long.
    Restarts(Span),
    /// Its cable is out for this long.
    CutOff(Span),
    /// It sends wrong bytes.
    Lies,
    /// It takes requests, and sends nothing.
    Mute,
    /// No other peer can dial it.
    Walled,
    /// Its link carries only this share of what it declared.
    Slow(f64),
}

impl Scenario {
    /// A push in which nothing goes wrong.
    pub fn new(fleet: Fleet, names: Vec<PeerName>, size: Bytes) -> Self {
        Self {
            fleet,
            names,
            size,
            scheme: Scheme::Auto,
            blocks: None,
            max_awake: 256,
            patience: Span::seconds(2),
            uplink: None,
            noise: 0.0,
            wake_spread: Span::ZERO,
            wake_on_lan: false,
            sleep: true,
            afflictions: BTreeMap::new(),
            coordinator_outages: Vec::new(),
            heal: false,
            seed: 0,
        }
    }

    /// Afflicts this share of all peers, picked by the seed from those that are still healthy.
    /// `midway` strikes at a random point of each one's download, and otherwise before the start.
    pub fn afflict(&mut self, share: f64, trouble: Trouble, midway: bool) {
        let mut random =
            fastrand::Rng::with_seed(self.seed ^ (self.afflictions.len() as u64 + 1) << 32);
        let mut healthy: Vec<_> = (1..self.fleet.hosts.len())
            .filter(|host| !self.afflictions.contains_key(host))
            .collect();
        random.shuffle(&mut healthy);
        for host in healthy.into_iter().take((share * self.names.len() as f64).round() as usize) {
            let at_progress = if midway { 0.05 + 0.9 * random.f64() } else { 0.0 };
            self.afflictions.insert(host, Affliction { trouble, at_progress });
        }
    }
}
