//! The networks on which the tools are compared.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroUsize,
    time::Duration,
};

use clap::ValueEnum;
use fastrand::Rng;

use crate::lab::{Layout, Link, Uplink};

const DEFAULT_SEED: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Case {
    /// 16 peers, 50 Mbit/s, 64 MiB.
    Even,
    /// The same, and fdist is not told any link's rate.
    Undeclared,
    /// The same, with one peer at 10 Mbit/s.
    Slow,
    /// The same, but the slow peer claims 50 Mbit/s.
    SlowLiar,
    /// 16 peers, taking turns between two switches that one 50 Mbit/s uplink joins.
    TwoSwitches,
    /// 2 peers, 1 Gbit/s, 512 MiB.
    Gigabit,
    /// 64 peers, 10 Mbit/s, 16 MiB.
    Many,
    /// 16 peers shuffled over 4 switches around the server's; all links 50 Mbit/s, 32 MiB.
    Scattered,
    /// The same, and the switches announce themselves.
    ScatteredLldp,
    /// 96 peers at 10 Mbit/s shuffled over 3 switches with uplinks of 100 Mbit/s; 8 MiB.
    Tenfold,
    /// 14 peers shuffled over 5 switches in a row, with zones declared; 50 Mbit/s, 32 MiB.
    Row,
    /// 16 peers, of which 4 share one radio; 50 Mbit/s, 32 MiB.
    Radio,
    /// 24 peers on 6 switches behind 2 others, with 3 on a radio; 20 Mbit/s, 16 MiB. It runs only
    /// when it is named.
    Campus,
}

/// Changes to a case, for trying other networks of its kind.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Variations of a case")]
pub struct Variation {
    /// The seed from which places and zone names are shuffled [default: 1]
    #[arg(long)]
    seed: Option<u64>,
    /// The number of peers
    #[arg(long)]
    peers: Option<NonZeroUsize>,
    /// The number of switches that have peers, in the cases that shuffle them
    #[arg(long)]
    switches: Option<NonZeroUsize>,
    /// The queue of each uplink and radio, such as 10kb [default: what it sends in 20 ms]
    #[arg(long, value_name = "SIZE", value_parser = queue_size)]
    queue: Option<String>,
    /// Tell fdist no link's rate
    #[arg(long)]
    undeclared: bool,
    /// Let the switches announce themselves
    #[arg(long)]
    lldp: bool,
}

/// A case with its variation applied.
pub struct Setup {
    pub layout: Layout,
    pub size: u64,
    pub lldp: bool,
    /// The zone that the hosts of each switch declare. It is empty if they declare none.
    pub zones: BTreeMap<usize, String>,
    case: Case,
    undeclared: bool,
}

impl Case {
    pub fn defaults() -> Vec<Self> {
        Self::value_variants().iter().copied().filter(|case| *case != Self::Campus).collect()
    }

    /// How often fdist pushes. Where it has to find the network, the second push shows what the
    /// first has learned.
    pub fn pushes(self) -> usize {
        use Case::*;
        match self {
            Even | Undeclared | Slow | SlowLiar | TwoSwitches | Gigabit | Many => 1,
            Scattered | ScatteredLldp | Tenfold | Row | Radio | Campus => 2,
        }
    }

    /// The other tools are not told each link's rate and read no announcements, so some cases are
    /// the same for them. This gives the one to run.
    pub fn for_rivals(self) -> Self {
        match self {
            Self::Undeclared => Self::Even,
            Self::SlowLiar => Self::Slow,
            Self::ScatteredLldp => Self::Scattered,
            other => other,
        }
    }

    /// The uplinks, and the switch of each peer.
    fn tree(
        self,
        peers: usize,
        mbit: u64,
        switches: Option<usize>,
        random: &mut Rng,
    ) -> (Vec<Uplink>, Vec<usize>) {
        let cable = |parent| Uplink { parent, mbit, radio: false };
        let dealt = |first: usize, count: usize| -> Vec<usize> {
            (0..peers).map(|peer| first + peer % count).collect()
        };
        // Each tree comes with the share of its peers that are on a radio.
        let (mut uplinks, mut places, one_in) = match self {
            Self::TwoSwitches => {
                return (vec![cable(0)], (1..=peers).map(|host| host % 2).collect());
            }
            Self::Scattered | Self::ScatteredLldp => {
                let count = switches.unwrap_or(4);
                (vec![cable(0); count], dealt(1, count), None)
            }
            Self::Tenfold => {
                let count = switches.unwrap_or(3);
                (vec![Uplink { mbit: 10 * mbit, ..cable(0) }; count], dealt(1, count), None)
            }
            Self::Row => {
                let count = switches.unwrap_or(5);
                ((0..count - 1).map(cable).collect(), dealt(0, count), None)
            }
            Self::Radio => (Vec::new(), dealt(0, 1), Some(4)),
            Self::Campus => {
                let count = switches.unwrap_or(6);
                let access = (0..count).map(|switch| cable(1 + switch % 2));
                ([cable(0); 2].into_iter().chain(access).collect(), dealt(3, count), Some(8))
            }
            _ => return (Vec::new(), dealt(0, 1)),
        };
        if let Some(one_in) = one_in {
            uplinks.push(Uplink { radio: true, ..cable(uplinks.len()) });
            places[..peers.div_ceil(one_in)].fill(uplinks.len());
        }
        random.shuffle(&mut places);
        if self == Self::Row {
            shuffle_out_of_order(&mut places, random);
        }
        (uplinks, places)
    }
}

impl Variation {
    /// The options that were given, as they are typed.
    pub fn label(&self) -> String {
        let options = [
            self.seed.map(|seed| format!("--seed {seed}")),
            self.peers.map(|peers| format!("--peers {peers}")),
            self.switches.map(|switches| format!("--switches {switches}")),
            self.queue.as_ref().map(|size| format!("--queue {size}")),
            self.undeclared.then(|| "--undeclared".to_owned()),
            self.lldp.then(|| "--lldp".to_owned()),
        ];
        options.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }
}

impl Setup {
    pub fn new(case: Case, variation: &Variation) -> Self {
        use Case::*;
        let (peers, mbit, mebibytes) = match case {
            Even | Undeclared | Slow | SlowLiar | TwoSwitches => (16, 50, 64),
            Gigabit => (2, 1000, 512),
            Many => (64, 10, 16),
            Scattered | ScatteredLldp | Radio => (16, 50, 32),
            Tenfold => (96, 10, 8),
            Row => (14, 50, 32),
            Campus => (24, 20, 16),
        };
        let peers = variation.peers.map_or(peers, NonZeroUsize::get);
        let mut random = Rng::with_seed(variation.seed.unwrap_or(DEFAULT_SEED));
        let switches = variation.switches.map(NonZeroUsize::get);
        let (uplinks, places) = case.tree(peers, mbit, switches, &mut random);
        let mut links: Vec<_> =
            [0].into_iter().chain(places).map(|switch| Link { mbit, switch }).collect();
        if matches!(case, Slow | SlowLiar) {
            links[peers.min(6)].mbit = 10;
        }
        let mut by_name: Vec<_> = (0..=uplinks.len()).collect();
        if case == Row {
            shuffle_out_of_order(&mut by_name, &mut random);
        }
        let zones = (by_name.into_iter().enumerate())
            .map(|(number, switch)| (switch, format!("zone{number}")))
            .filter(|_| matches!(case, TwoSwitches | Row));
        Self {
            layout: Layout { links, uplinks, queue: variation.queue.clone() },
            size: mebibytes << 20,
            lldp: variation.lldp || case == ScatteredLldp,
            zones: zones.collect(),
            case,
            undeclared: variation.undeclared || case == Undeclared,
        }
    }

    /// How long the bare release takes to cross `link`.
    pub fn transfer(&self, link: Link) -> Duration {
        link.time_for(self.size)
    }

    /// The Mbit/s that a host on `link` declares to fdist.
    pub fn declared(&self, link: Link) -> Option<u64> {
        (!self.undeclared).then_some(if self.case == Case::SlowLiar { 50 } else { link.mbit })
    }

    /// The bit/s at which a multicast reaches every host. A radio carries a copy for each of its
    /// hosts, as an access point does that turns multicast into unicast.
    pub fn multicast_rate(&self) -> u64 {
        let Layout { links, uplinks, .. } = &self.layout;
        let hosts = |switch| links.iter().filter(|link| link.switch == switch).count() as u64;
        let uplinks = uplinks.iter().zip(1..).map(|(uplink, switch)| {
            uplink.mbit * 1_000_000 / if uplink.radio { hosts(switch).max(1) } else { 1 }
        });
        links.iter().map(|link| link.mbit * 1_000_000).chain(uplinks).min().unwrap_or(0)
    }
}

impl Link {
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::from_nanos(bytes * 8000 / self.mbit)
    }
}

/// Shuffles the switches of a row until the order in which they first appear is bad for a
/// chain: it turns back and then goes forward again, and so crosses an uplink twice in one
/// direction. A short row has no such order.
fn shuffle_out_of_order(switches: &mut [usize], random: &mut Rng) {
    loop {
        let mut seen = BTreeSet::from([0]);
        let visits: Vec<_> = switches.iter().filter(|switch| seen.insert(**switch)).collect();
        let zigzags = visits.windows(3).any(|three| three[0] > three[1] && three[1] < three[2]);
        if zigzags || visits.len() < 3 {
            return;
        }
        random.shuffle(switches);
    }
}

fn queue_size(text: &str) -> Result<String, &'static str> {
    let unit = text.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let is_size = unit != text && ["", "b", "kb", "mb"].contains(&unit);
    is_size.then(|| text.to_owned()).ok_or("give a size such as 10kb")
}
