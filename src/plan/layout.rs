//! The order in which peers are served: by site, switch and rate, then as the fleet lists them.
//!
//! The server's own site and switch come first and the others follow from fast to slow, so a chain
//! along this order enters each once and seldom has to speed up.

use std::collections::BTreeMap;

use super::tree::{Area, AreaIndex, Place, SiteTree};
use crate::model::{
    fleet::{Fleet, Host, HostIndex, SERVER},
    statistics::median,
    units::Rate,
};

pub(super) struct Layout {
    pub sites: Vec<SiteLayout>,
    pub areas: Vec<Area>,
}

pub(super) struct SiteLayout {
    /// The area that is the whole site.
    pub area: AreaIndex,
    pub zones: Vec<ZoneLayout>,
    /// The peers of each shared medium. No list is empty.
    pub media: Vec<Vec<HostIndex>>,
}

/// A switch with wired peers.
pub(super) struct ZoneLayout {
    /// There is at least one, and those that may relay come first.
    pub peers: Vec<HostIndex>,
    pub place: Place,
    pub sampled: bool,
}

impl Layout {
    pub fn new(fleet: &Fleet, caps: &BTreeMap<u32, Rate>) -> Self {
        let hosts = &fleet.hosts;
        let mut peers: Vec<HostIndex> = fleet.peers().collect();
        peers.sort_by(|&a, &b| {
            let place = |host: &Host| (host.site, host.zone, !host.can_relay);
            let (a, b) = (&hosts[a], &hosts[b]);
            place(a).cmp(&place(b)).then(b.relay_rate().0.total_cmp(&a.relay_rate().0))
        });

        let (mut sites, mut areas) = (Vec::new(), Vec::new());
        for members in peers.chunk_by(|&a, &b| hosts[a].site == hosts[b].site) {
            let mut layout = SiteLayout::new(fleet, members, &mut areas);
            let site = hosts[members[0]].site;
            let first = layout.zones.first_mut().map(|zone| (&hosts[zone.peers[0]], zone));
            let rank = match (first, caps.get(&site)) {
                _ if site == hosts[SERVER].site => f64::INFINITY,
                (None, _) => 0.0,
                (Some((head, zone)), Some(&cap)) if cap < head.download => {
                    put_cheap_host_first(hosts, &mut zone.peers);
                    speed(head).min(cap.0)
                }
                (Some((head, _)), _) => speed(head),
            };
            sites.push((rank, layout));
        }
        sites.sort_by(|a, b| b.0.total_cmp(&a.0));
        Self { sites: sites.into_iter().map(|(_, site)| site).collect(), areas }
    }
}

impl SiteLayout {
    /// Lays out the peers of one site, which are sorted by zone, and appends its areas.
    fn new(fleet: &Fleet, members: &[HostIndex], areas: &mut Vec<Area>) -> Self {
        let (hosts, server) = (&fleet.hosts, &fleet.hosts[SERVER]);
        let (media, wired): (Vec<_>, Vec<_>) = members
            .chunk_by(|&a, &b| hosts[a].zone == hosts[b].zone)
            .partition(|zone| fleet.is_on_medium(zone[0]));
        let root = (server.site == hosts[members[0]].site).then_some(server.zone);
        let mut tree = SiteTree::new(&fleet.network, root, median_port(hosts, &wired));
        for head in wired.iter().map(|zone| &hosts[zone[0]]) {
            tree.add_group(head.zone, speed(head));
        }
        let area = areas.len();
        let mut behind_thin = None;
        let zones = tree.arrange(areas).into_iter().map(|(group, place)| {
            let mut peers = wired[group].to_vec();
            put_cheap_hosts_last(hosts, &mut peers);
            if std::mem::replace(&mut behind_thin, place.behind_thin) != place.behind_thin {
                put_cheap_host_first(hosts, &mut peers);
            }
            let sampled = fleet.network.switch(hosts[peers[0]].zone).sampled;
            ZoneLayout { peers, place, sampled }
        });
        Self { area, zones: zones.collect(), media: media.into_iter().map(<[_]>::to_vec).collect() }
    }

    pub fn peers(&self) -> impl Iterator<Item = HostIndex> {
        self.zones.iter().map(|zone| &zone.peers).chain(&self.media).flatten().copied()
    }
}

/// The median of the peers' download rates, in bit/s.
fn median_port(hosts: &[Host], zones: &[&[HostIndex]]) -> f64 {
    let peers = zones.iter().copied().flatten();
    median(peers.map(|peer| hosts[*peer].download.0)).unwrap_or(0.0)
}

/// How fast a host passes a payload on.
fn speed(host: &Host) -> f64 {
    if host.can_relay { host.relay_rate().0 } else { 0.0 }
}

/// Puts the cheapest host of each speed last, because the last one stays awake to send to the
/// slower hosts.
fn put_cheap_hosts_last(hosts: &[Host], zone: &mut [HostIndex]) {
    for class in zone.chunk_by_mut(|&a, &b| speed(&hosts[a]) == speed(&hosts[b])).rev().skip(1) {
        let cheapest = least_power(hosts, class, (0..class.len()).rev());
        class[cheapest..].rotate_left(1);
    }
}

/// Puts the cheapest fast host first, because the first host behind a slow link stays awake for as
/// long as that link takes.
fn put_cheap_host_first(hosts: &[Host], zone: &mut [HostIndex]) {
    let fast = zone.partition_point(|&host| speed(&hosts[host]) == speed(&hosts[zone[0]]));
    let cheapest = least_power(hosts, zone, 0..fast);
    zone[..=cheapest].rotate_right(1);
}

/// Returns the one of the indices `places` whose peer draws the least power. A tie goes to the
/// first.
fn least_power(hosts: &[Host], peers: &[HostIndex], places: impl Iterator<Item = usize>) -> usize {
    let power = |place: &usize| hosts[peers[*place]].power().0;
    places.min_by(|a, b| power(a).total_cmp(&power(b))).unwrap_or(0)
}
