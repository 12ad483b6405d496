//! What is simulated: a fleet, the way that its jobs are planned, and all that goes wrong.

use std::collections::BTreeSet;

use fdist_proto::{Features, Hash, PeerName, Release, ReleaseKind, SleepMode, Span};

use crate::model::{
    fleet::{Fleet, HostIndex, SERVER},
    job::JobSpec,
    network::Zone,
    schedule::Scheme,
    units::{Bytes, Rate},
};

#[derive(Clone, Debug)]
pub struct Scenario {
    /// The true network, and the hosts' figures. Those are true, unless a defect says otherwise.
    pub fleet: Fleet,
    /// The name of each zone. One that has none goes by its number.
    pub zone_names: Vec<String>,
    /// Whether the coordinator's settings describe the true tree.
    pub declares_tree: bool,
    pub auto_survey: bool,
    pub server_disclosure: Disclosure,
    /// One for each of the fleet's hosts after the server.
    pub peers: Vec<PeerSetup>,
    /// The size of every release.
    pub size: Bytes,
    /// How long a peer takes to publish a release after its last chunk.
    pub rebuild: Span,
    pub scheme: Scheme,
    pub blocks: Option<u64>,
    pub max_awake: u64,
    pub patience: Span,
    /// The payload rate of each uplink that has none in the network, each way. It is never declared.
    pub uplink: Option<Rate>,
    pub queue: Queue,
    /// The standard deviation of a factor on each transfer's rate, drawn anew every second.
    pub noise: f64,
    /// Each wake-up is late by a random time of up to this.
    pub wake_spread: Span,
    /// When the coordinator is killed, counted from the job's start, and for how long.
    pub coordinator_outages: Vec<(Span, Span)>,
    pub seed: u64,
}

/// How one peer is configured, and what is wrong with it.
#[derive(Clone, Debug)]
pub struct PeerSetup {
    pub name: PeerName,
    pub groups: Vec<String>,
    /// Whether it is enrolled before the night begins.
    pub enrolled: bool,
    /// The protocol features of its daemon. One that speaks only wire version 1 has none.
    pub features: Features,
    pub disclosure: Disclosure,
    pub sleep: SleepMode,
    /// Whether its card says that a magic packet wakes it.
    pub wake_on_lan: bool,
    /// No magic packet does, whatever the card says.
    pub ignores_packets: bool,
    pub needs_passphrase: bool,
    /// Each of its installs needs a reboot, and it is set to reboot.
    pub reboots: bool,
    pub installer: Option<Installer>,
    /// A defect, and the share of a payload that the peer holds when it strikes. At zero it strikes
    /// before the night begins.
    pub defect: Option<(Defect, f64)>,
}

/// What a host tells the coordinator of its place in the network.
#[derive(Clone, Copy, Debug)]
pub struct Disclosure {
    /// It declares its zone in the fleet.
    pub zone: bool,
    /// It hears its switch announce itself, unless it is on a radio.
    pub lldp: bool,
    /// On a radio, its interface shows that. Otherwise it looks wired.
    pub wifi: bool,
    pub link_rate: bool,
}

/// What the queue of an overloaded link does to the pings of a survey.
#[derive(Clone, Copy, Debug)]
pub struct Queue {
    pub delay: Span,
    /// Pings are lost as often as the load's packets. In a deep queue, a small packet still fits.
    pub drops_pings: bool,
}

/// A peer's on-delivery program.
#[derive(Clone, Debug)]
pub struct Installer {
    pub takes: Span,
    /// The releases on which it exits with an error.
    pub fails_on: BTreeSet<Hash>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Defect {
    /// It loses power and stays off.
    Dies,
    /// It loses power and some of what it had written, and is back after this long.
    Restarts(Span),
    /// Its cable is out for this long.
    Unplugged(Span),
    SendsWrongBytes,
    /// It accepts requests, and sends nothing.
    SendsNothing,
    /// No other peer can dial it.
    Firewalled,
    /// Its link carries only this share of what it declared.
    Slow(f64),
    /// It lies in surveys, in what it reports and in how it answers pings.
    Lies(Lie),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lie {
    /// No queue lies between it and anyone, and load reaches it at the rate of its port.
    Near,
    /// Several queues lie between it and everyone, and no load reaches it.
    Far,
    /// Either of these, drawn anew each time.
    Random,
}

impl Default for Disclosure {
    fn default() -> Self {
        Self { zone: true, lldp: false, wifi: true, link_rate: true }
    }
}

impl Queue {
    pub const DEEP: Self = Self { delay: Span::millis(35), drops_pings: false };
    pub const SHALLOW: Self = Self { delay: Span(500), drops_pings: true };
}

impl Scenario {
    /// A fleet that suspends at night, and in which nothing goes wrong.
    pub fn new(fleet: Fleet, names: Vec<PeerName>, size: Bytes) -> Self {
        let peer = |name| PeerSetup {
            name,
            groups: Vec::new(),
            enrolled: true,
            features: Features::all(),
            disclosure: Disclosure::default(),
            sleep: SleepMode::Suspend,
            wake_on_lan: false,
            ignores_packets: false,
            needs_passphrase: false,
            reboots: false,
            installer: None,
            defect: None,
        };
        Self {
            fleet,
            zone_names: Vec::new(),
            declares_tree: true,
            auto_survey: true,
            server_disclosure: Disclosure::default(),
            peers: names.into_iter().map(peer).collect(),
            size,
            rebuild: Span::ZERO,
            scheme: Scheme::Auto,
            blocks: None,
            max_awake: 256,
            patience: Span::seconds(2),
            uplink: None,
            queue: Queue::DEEP,
            noise: 0.0,
            wake_spread: Span::ZERO,
            coordinator_outages: Vec::new(),
            seed: 0,
        }
    }

    pub fn peer(&self, host: HostIndex) -> &PeerSetup {
        &self.peers[host - 1]
    }

    pub fn disclosure(&self, host: HostIndex) -> Disclosure {
        if host == SERVER { self.server_disclosure } else { self.peer(host).disclosure }
    }

    /// Makes every host disclose this.
    pub fn disclose(&mut self, disclosure: Disclosure) {
        self.server_disclosure = disclosure;
        self.peers.iter_mut().for_each(|peer| peer.disclosure = disclosure);
    }

    pub fn zone_name(&self, zone: Zone) -> String {
        self.zone_names.get(zone as usize).cloned().unwrap_or_else(|| zone.to_string())
    }

    /// Gives the defect to this share of all peers, which the seed picks from the healthy ones. With
    /// `midway` it strikes at a random point of each one's download, and otherwise before the night.
    pub fn inject(&mut self, share: f64, defect: Defect, midway: bool) {
        let count = (share * self.peers.len() as f64).round() as usize;
        let (defective, mut healthy): (Vec<_>, Vec<_>) =
            self.peers.iter_mut().partition(|peer| peer.defect.is_some());
        let mut random = fastrand::Rng::with_seed(self.seed ^ (defective.len() as u64 + 1) << 32);
        random.shuffle(&mut healthy);
        for peer in healthy.into_iter().take(count) {
            peer.defect = Some((defect, if midway { 0.05 + 0.9 * random.f64() } else { 0.0 }));
        }
    }

    /// A push of this version of a file to the whole fleet, which may run at any time.
    pub fn job(&self, name: &str, version: u64) -> JobSpec {
        let release = Release {
            name: name.parse().expect("the simulator's own release names are valid"),
            kind: ReleaseKind::File { mode: 0o644 },
            hash: Hash::of(format!("{name} {version}").as_bytes()),
            size: self.size.0,
            signature: None,
        };
        JobSpec { scheme: self.scheme, blocks: self.blocks, ..JobSpec::new(release) }
    }
}
