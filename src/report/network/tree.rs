//! The switches as a tree that is safe to walk, with the hosts on each and what crossed its uplink.
//!
//! The list of switches comes from a database or a socket. A parent that does not come before its
//! child, or lies in another site, is ignored. Every walk upwards therefore ends.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Direction, Party, TransferRecord};
use serde::Serialize;

use crate::{
    coordinator::PAYLOAD_SHARE,
    model::{
        job::{Ledger, RoundRecord},
        map::{MappedSwitch, Source, SwitchKind},
        units::Rate,
    },
    report::{usage::JobBounds, words},
};

#[derive(Debug, Default, Serialize)]
#[serde(transparent)]
pub struct Tree {
    pub switches: Vec<Switch>,
    #[serde(skip)]
    places: BTreeMap<Party, usize>,
}

#[derive(Debug, Serialize)]
pub struct Switch {
    pub name: String,
    pub site: Option<String>,
    pub kind: SwitchKind,
    pub source: Source,
    /// The index of the switch that it lies behind.
    pub parent: Option<usize>,
    pub parent_source: Option<Source>,
    /// The rate of its uplink or its radio with headers, as links are declared and sold.
    pub link_bits_per_second: Option<Rate>,
    pub rate_source: Option<Source>,
    pub hosts: Vec<String>,
    /// It is `None` unless a job has moved bytes.
    pub copies: Option<Copies>,
    /// How the place of each of `hosts` is known.
    #[serde(skip)]
    pub host_sources: Vec<Source>,
}

/// The payloads that crossed an uplink. For a radio, they are all that its hosts received and sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Copies {
    pub down: f64,
    pub up: f64,
}

impl Tree {
    pub fn new(switches: &[MappedSwitch]) -> Self {
        let switch = |(index, mapped): (usize, &MappedSwitch)| {
            let is_sound = |&(parent, _): &(u32, Source)| {
                switches[..index].get(parent as usize).is_some_and(|it| it.site == mapped.site)
            };
            let parent = mapped.parent.filter(is_sound);
            let rate = mapped.rate.filter(|(rate, _)| rate.in_range());
            Switch {
                name: mapped.name.clone(),
                site: mapped.site.clone(),
                kind: mapped.kind,
                source: mapped.source,
                parent: parent.map(|(parent, _)| parent as usize),
                parent_source: parent.map(|(_, source)| source),
                link_bits_per_second: rate.map(|(rate, _)| Rate((rate.0 / PAYLOAD_SHARE).round())),
                rate_source: rate.map(|(_, source)| source),
                hosts: Vec::new(),
                copies: None,
                host_sources: Vec::new(),
            }
        };
        Self { switches: switches.iter().enumerate().map(switch).collect(), ..Self::default() }
    }

    /// The tree by which a job was planned, with the job's hosts and its copies.
    pub fn of_job(ledger: &Ledger, bounds: &JobBounds) -> Self {
        let mut tree = Self::new(&ledger.job.switches);
        let mut peers: Vec<_> = ledger.members.iter().collect();
        peers.sort_by_cached_key(|(_, member)| words::natural_order(member.name.as_str()));
        let peers =
            peers.into_iter().map(|(id, it)| (Party::Peer(*id), it.name.as_str(), &it.host));
        let server = (Party::Coordinator, words::COORDINATOR, &ledger.job.server);
        for (party, name, host) in [server].into_iter().chain(peers) {
            if let Some(switch) = host.switch {
                tree.place(party, name, switch, None);
            }
        }
        tree.count_copies(ledger, bounds);
        tree
    }

    /// Puts a host on a switch, if there is such a switch. Without a `source`, its place is known
    /// in the same way as the switch.
    pub fn place(&mut self, party: Party, name: &str, switch: u32, source: Option<Source>) {
        let index = switch as usize;
        let Some(switch) = self.switches.get_mut(index) else { return };
        switch.hosts.push(name.to_owned());
        switch.host_sources.push(source.unwrap_or(switch.source));
        self.places.insert(party, index);
    }

    /// Follows each of a job's transfers through the tree, between the hosts that have a place.
    pub fn count_copies(&mut self, ledger: &Ledger, bounds: &JobBounds) {
        let mut between = BTreeMap::<(usize, usize), f64>::new();
        for ((sender, receiver), transfer) in transfers(ledger, bounds) {
            if let (Some(&from), Some(&to)) = (self.places.get(&sender), self.places.get(&receiver))
            {
                *between.entry((from, to)).or_default() += share(transfer, &ledger.job.rounds);
            }
        }
        if between.is_empty() {
            return;
        }
        let mut crossed = vec![Copies::default(); self.switches.len()];
        for ((from, to), copies) in between {
            // Two hosts on one radio still reach each other through it, so it carries that twice.
            let is_radio = self.switches[from].kind == SwitchKind::Radio;
            if from == to && is_radio {
                crossed[from].up += copies;
                crossed[from].down += copies;
            }
            // The later of two switches cannot lie above the other, so its uplink is on the way.
            let (mut from, mut to) = (Some(from), Some(to));
            while let Some(later) = from.max(to).filter(|_| from != to) {
                let (end, count) = match from > to {
                    true => (&mut from, &mut crossed[later].up),
                    false => (&mut to, &mut crossed[later].down),
                };
                *count += copies;
                *end = self.switches[later].parent;
            }
        }
        for (switch, copies) in self.switches.iter_mut().zip(crossed) {
            switch.copies = Some(copies);
        }
    }

    pub fn name(&self, switch: u32) -> Option<&str> {
        self.switches.get(switch as usize).map(|switch| switch.name.as_str())
    }

    /// Whether the hosts are on more than one switch.
    pub fn has_branches(&self) -> bool {
        self.switches.iter().filter(|switch| !switch.hosts.is_empty()).count() > 1
    }

    pub fn has_copies(&self) -> bool {
        self.switches.iter().any(|switch| switch.copies.is_some())
    }
}

impl Switch {
    /// The copies in the busier direction. A radio has one budget for both.
    pub fn load(&self) -> f64 {
        let Copies { down, up } = self.copies.unwrap_or_default();
        if self.kind == SwitchKind::Radio { down + up } else { down.max(up) }
    }
}

/// Each transfer once, with its sender and its receiver. The receiver's record counts, and the
/// sender's only where the receiver has given none.
fn transfers<'a>(
    ledger: &'a Ledger,
    bounds: &JobBounds,
) -> Vec<((Party, Party), &'a TransferRecord)> {
    let peers = ledger.members.iter().map(|(id, member)| (Party::Peer(*id), &member.host));
    let hosts = peers.chain([(Party::Coordinator, &ledger.job.server)]);
    let (mut received, mut sent) = (Vec::new(), Vec::new());
    for (party, host) in hosts.filter(|(_, host)| bounds.is_plausible(&host.account)) {
        for transfer in host.account.transfers.iter().filter(|transfer| transfer.bytes > 0) {
            match transfer.direction {
                Direction::Received => received.push(((transfer.partner, party), transfer)),
                Direction::Sent => sent.push(((party, transfer.partner), transfer)),
            }
        }
    }
    let confirmed: BTreeSet<_> = received.iter().map(|(ends, _)| *ends).collect();
    received.extend(sent.into_iter().filter(|(ends, _)| !confirmed.contains(ends)));
    received
}

/// The part of a payload that a transfer moved. Cohorts have payloads of different sizes, and
/// their rounds follow one another, so the time of a transfer tells which payload it was.
fn share(transfer: &TransferRecord, rounds: &[RoundRecord]) -> f64 {
    let middle = transfer.window.start + transfer.window.length() / 2;
    let round = rounds.iter().rfind(|round| round.planned.start <= middle).or(rounds.first());
    round.map_or(0.0, |round| transfer.bytes as f64 / round.payload.0.max(1) as f64)
}
