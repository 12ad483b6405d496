//! What is known of each host's place, before any of it is weighed against the rest.

use std::{cmp::Reverse, collections::BTreeMap};

use fdist_proto::{Medium, Party, PeerName, Span, Subnet};

use crate::{
    coordinator::{context::Context, host_model},
    model::{map::Source, network::NodeId, statistics::median},
};

/// A peer is far if its round trip to the coordinator is this much longer than its neighbours'.
const FAR: Span = Span::millis(10);

pub struct Facts {
    pub party: Party,
    pub name: Option<PeerName>,
    pub site: Option<String>,
    pub subnet: Option<Subnet>,
    pub label: Option<Label>,
    /// The name and the port that its switch has announced.
    pub announced_name: Option<String>,
    pub port: Option<String>,
    pub medium: Medium,
    pub node: Option<NodeId>,
    pub is_far: bool,
}

/// What says which switch a host is on.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    Zone(String),
    Chassis(String),
}

impl Label {
    pub fn source(&self) -> Source {
        match self {
            Self::Zone(_) => Source::Declared,
            Self::Chassis(_) => Source::Announced,
        }
    }
}

impl Facts {
    /// The coordinator first, and then every peer that has connected.
    pub fn of_all(cx: &Context) -> Vec<Self> {
        let peers = cx.roster.records().map(|record| Party::Peer(record.id));
        let hosts = [Party::Coordinator].into_iter().chain(peers);
        let mut all: Vec<_> = hosts.filter_map(|party| Self::of(cx, party)).collect();
        mark_far(cx, &mut all);
        all
    }

    fn of(cx: &Context, party: Party) -> Option<Self> {
        let profile = host_model::profile(cx, party)?;
        let (site, zone) = host_model::declared_place(cx, party);
        let attachment = cx.roster.attachment(party);
        let announced = attachment.and_then(|attachment| attachment.switch.as_ref());
        Some(Self {
            party,
            name: party.peer().and_then(|peer| Some(cx.roster.get(peer)?.name.clone())),
            subnet: profile.interface.map(|interface| interface.subnet),
            label: zone.map(Label::Zone).or(announced.map(|it| Label::Chassis(it.chassis.clone()))),
            announced_name: announced.and_then(|switch| switch.name.clone()),
            port: announced.and_then(|switch| switch.port.clone()),
            medium: attachment.map_or(Medium::Wired, |attachment| attachment.medium),
            node: cx.measured.place(&site, &cx.roster.learned(party)?),
            is_far: false,
            site,
        })
    }
}

/// A whole subnet that is far from the coordinator is a branch office, whose peers are near each
/// other. So each peer is compared with those of its subnet, or with its site if it has none.
fn mark_far(cx: &Context, all: &mut [Facts]) {
    let round_trip = |host: &Facts| match host.party {
        Party::Coordinator => Some(Span::ZERO),
        peer => cx.roster.attachment(peer)?.round_trip,
    };
    let mut subnets = BTreeMap::<_, Vec<Span>>::new();
    let mut sites = BTreeMap::<_, Vec<Span>>::new();
    for host in all.iter() {
        subnets.entry((host.site.clone(), host.subnet)).or_default().extend(round_trip(host));
        sites.entry(host.site.clone()).or_default().extend(round_trip(host));
    }
    // The median is used and not the least, so that one peer's claim makes no other far.
    // Of two in the middle, the shorter counts.
    let near = |trips: Vec<Span>| {
        median(trips.iter().map(Reverse)).filter(|_| trips.len() > 1).map(|middle| *middle.0)
    };
    let subnets: BTreeMap<_, _> = subnets.into_iter().map(|(key, it)| (key, near(it))).collect();
    let sites: BTreeMap<_, _> = sites.into_iter().map(|(key, it)| (key, near(it))).collect();
    for host in all {
        let near = subnets[&(host.site.clone(), host.subnet)].or(sites[&host.site]);
        host.is_far = round_trip(host).zip(near).is_some_and(|(own, near)| own - near >= FAR);
    }
}
