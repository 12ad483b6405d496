//! Sorting hosts into groups, within each of which no ring met a queue.
//!
//! Nearness is never passed on from one pair to the next, since one host that claims to be near all
//! others would then join all groups into one. A host's own claims decide only its own group, and a
//! landmark whose answers contradict the others' is not used.

use std::collections::{BTreeMap, BTreeSet};

use super::delays::Delays;

#[derive(Default)]
pub struct Groups {
    /// The groups of two or more hosts.
    pub several: Vec<Vec<usize>>,
    /// The other hosts that have reached a landmark.
    pub alone: Vec<usize>,
    /// The hosts that claim to be near landmarks which are far from each other.
    pub unreliable: BTreeSet<usize>,
}

/// If more than this share of the hosts contradict themselves, the landmarks are at fault.
const MOST_UNRELIABLE: f64 = 0.1;

/// Two hosts share a group if every ring puts them with the same landmarks, and the last ring has
/// any for them.
pub fn sort(rings: &[Delays]) -> Groups {
    let has_load = rings.iter().any(|ring| ring.was_loaded);
    let claims: Vec<_> =
        rings.iter().filter(|ring| ring.was_loaded || !has_load).map(claims).collect();
    let mut groups = Groups::default();
    for claims in &claims {
        let torn = || (0..claims.len()).filter(|host| claims[*host].len() > 1);
        if torn().count() <= 1 + (MOST_UNRELIABLE * claims.len() as f64) as usize {
            groups.unreliable.extend(torn());
        }
    }
    let mut alike = BTreeMap::<Vec<Option<usize>>, Vec<usize>>::new();
    let hosts = 0..rings.first().map_or(0, Delays::hosts);
    for host in hosts.filter(|host| !groups.unreliable.contains(host)) {
        let only = |claims: &Vec<Vec<usize>>| {
            claims[host].first().copied().filter(|_| claims[host].len() == 1)
        };
        let signature: Vec<_> = claims.iter().map(only).collect();
        if signature.last().is_some_and(Option::is_some) {
            alike.entry(signature).or_default().push(host);
        } else if rings.iter().any(|ring| ring.has_reached(host)) {
            groups.alone.push(host);
        }
    }
    for hosts in alike.into_values() {
        match hosts[..] {
            [host] => groups.alone.push(host),
            _ => groups.several.push(hosts),
        }
    }
    groups.several.sort();
    groups.alone.sort();
    groups
}

/// For each host, the clusters of landmarks that it is near.
fn claims(ring: &Delays) -> Vec<Vec<usize>> {
    let clusters = cluster_landmarks(ring);
    let mut claims: Vec<Vec<usize>> = (0..ring.hosts())
        .map(|host| {
            let near = |cluster: &usize| is_near_cluster(ring, host, &clusters[*cluster]);
            (0..clusters.len()).filter(near).collect()
        })
        .collect();
    // A landmark that has no other to confirm it is dropped if it claims the hosts of others.
    loop {
        let conflicts = |cluster: usize| {
            claims.iter().filter(|claims| claims.len() > 1 && claims.contains(&cluster)).count()
        };
        let single = (0..clusters.len()).filter(|cluster| clusters[*cluster].len() == 1);
        let worst = single.map(|cluster| (conflicts(cluster), cluster)).max();
        let Some((2.., dropped)) = worst else { break };
        claims.iter_mut().for_each(|claims| claims.retain(|cluster| *cluster != dropped));
    }
    claims
}

/// Whether the host is one of these landmarks, or near most of them.
fn is_near_cluster(ring: &Delays, host: usize, cluster: &[usize]) -> bool {
    let votes = || cluster.iter().filter_map(|index| ring.is_near(host, *index));
    cluster.iter().any(|index| ring.landmarks[*index] == host)
        || 2 * votes().filter(|near| *near).count() > votes().count()
}

/// Sets of landmarks, by their indices, that are all near each other and near no other.
fn cluster_landmarks(ring: &Delays) -> Vec<Vec<usize>> {
    let mut kept: Vec<usize> = (0..ring.landmarks.len())
        .filter(|index| ring.has_reached(ring.landmarks[*index]))
        .collect();
    let near = |a: usize, b: usize| {
        let claims = [ring.is_near(ring.landmarks[a], b), ring.is_near(ring.landmarks[b], a)];
        claims.contains(&Some(true)) && !claims.contains(&Some(false))
    };
    while let Some(worst) = most_contradictory(&kept, near) {
        kept.retain(|index| *index != worst);
    }
    let mut clusters: Vec<Vec<usize>> = Vec::new();
    for index in kept {
        match clusters.iter_mut().find(|cluster| near(cluster[0], index)) {
            Some(cluster) => cluster.push(index),
            None => clusters.push(vec![index]),
        }
    }
    clusters
}

/// It is a contradiction if one landmark is near two others that are far from each other. This
/// finds the landmark that has a part in the most, where the one in the middle counts a little more.
fn most_contradictory(kept: &[usize], near: impl Fn(usize, usize) -> bool) -> Option<usize> {
    let mut blame = BTreeMap::<usize, u64>::new();
    for &middle in kept {
        let neighbours: Vec<_> =
            kept.iter().copied().filter(|other| *other != middle && near(middle, *other)).collect();
        for (place, &a) in neighbours.iter().enumerate() {
            for &b in neighbours[place + 1..].iter().filter(|b| !near(a, **b)) {
                for (landmark, weight) in [(middle, 3), (a, 2), (b, 2)] {
                    *blame.entry(landmark).or_default() += weight;
                }
            }
        }
    }
    blame.into_iter().max_by_key(|(_, blame)| *blame).map(|(landmark, _)| landmark)
}
