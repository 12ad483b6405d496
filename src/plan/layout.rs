//! The order in which peers are served: by site, zone and rate, then as the fleet lists them.
//!
//! The server's own site and zone come first and the others follow from fast to slow, so a chain
//! along this order enters each once and seldom has to speed up.

use std::collections::BTreeMap;

use crate::model::{
    fleet::{Fleet, Host, HostIndex, SERVER},
    units::Rate,
};

pub(super) struct SiteLayout {
    /// The peers of each zone. No zone is empty, and in each the peers that may relay come first.
    pub zones: Vec<Vec<HostIndex>>,
}

pub(super) fn sites(fleet: &Fleet, caps: &BTreeMap<u32, Rate>) -> Vec<SiteLayout> {
    let hosts = &fleet.hosts;
    let server = &hosts[SERVER];
    let mut peers: Vec<HostIndex> = fleet.peers().collect();
    peers.sort_by(|&a, &b| {
        let place = |host: &Host| (host.site, host.zone, !host.can_relay);
        let (a, b) = (&hosts[a], &hosts[b]);
        place(a).cmp(&place(b)).then(b.relay_rate().0.total_cmp(&a.relay_rate().0))
    });

    let mut sites = Vec::new();
    for members in peers.chunk_by(|&a, &b| hosts[a].site == hosts[b].site) {
        let zones = members.chunk_by(|&a, &b| hosts[a].zone == hosts[b].zone);
        let mut zones: Vec<Vec<HostIndex>> = zones.map(<[_]>::to_vec).collect();
        let rank = |zone: &[HostIndex]| match &hosts[zone[0]] {
            head if head.shares_zone(server) => f64::INFINITY,
            head => speed(head),
        };
        zones.sort_by(|a, b| rank(b).total_cmp(&rank(a)));
        for zone in &mut zones {
            put_cheap_hosts_last(hosts, zone);
        }

        let head = &hosts[zones[0][0]];
        let rank = match caps.get(&head.site) {
            _ if head.site == server.site => f64::INFINITY,
            Some(&cap) if cap < head.download => {
                put_cheap_host_first(hosts, &mut zones[0]);
                speed(head).min(cap.0)
            }
            _ => speed(head),
        };
        sites.push((rank, SiteLayout { zones }));
    }
    sites.sort_by(|a, b| b.0.total_cmp(&a.0));
    sites.into_iter().map(|(_, site)| site).collect()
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
