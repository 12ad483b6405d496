//! Cuts each site into waves, and orders the peers for the chain's builder.
//!
//! Sites run side by side; within a site a wave starts when the one before it has ended. In each
//! wave the fast peers of every zone come first and form the spine, and the others hang off it.

use super::Problem;
use crate::model::fleet::{HostIndex, SERVER};

/// A peer with less than this share of its zone's best rate is kept off the spine.
const SPINE_SHARE: f64 = 0.5;

/// One peer's turn. Sites and zones are numbered from 0 in the order of the layout.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub peer: HostIndex,
    pub site: usize,
    pub zone: usize,
    pub wave: usize,
    /// Set for the first peer of every wave but the first.
    pub opens: Option<Opening>,
    on_spine: bool,
}

/// Who feeds a new wave.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Opening {
    Server,
    /// A peer of the wave before, since the server would cross a link a second time. It takes one
    /// of the new wave's places.
    Handover,
}

pub(super) fn turns(problem: &Problem) -> Vec<Turn> {
    let mut turns = Vec::with_capacity(problem.fleet.hosts.len());
    let mut zone = 0;
    for (site, layout) in problem.sites.iter().enumerate() {
        let first = turns.len();
        for peers in &layout.zones {
            let turn = |&peer| Turn { peer, site, zone, wave: 0, opens: None, on_spine: false };
            turns.extend(peers.iter().map(turn));
            zone += 1;
        }
        cut(problem, &mut turns[first..]);
    }
    turns.sort_by_key(|turn| (turn.wave, !turn.on_spine));
    turns
}

fn cut(problem: &Problem, site: &mut [Turn]) {
    let hosts = &problem.fleet.hosts;
    let (mut first, mut wave) = (0, 0);
    while first < site.len() {
        let opens = (first > 0).then(|| opening(problem, &site[first - 1], &site[first]));
        site[first].opens = opens;
        let places = problem.wave_size() - usize::from(opens == Some(Opening::Handover));
        let end = site.len().min(first.saturating_add(places));
        for zone in site[first..end].chunk_by_mut(|a, b| a.zone == b.zone) {
            let head = zone[0].peer;
            for turn in zone {
                let host = &hosts[turn.peer];
                let keeps_up = host.relay_rate() >= hosts[head].relay_rate() * SPINE_SHARE;
                turn.on_spine = turn.peer == head || (host.can_relay && keeps_up);
                turn.wave = wave;
            }
        }
        (first, wave) = (end, wave + 1);
    }
}

fn opening(problem: &Problem, before: &Turn, first: &Turn) -> Opening {
    let (server, host) = (&problem.fleet.hosts[SERVER], &problem.fleet.hosts[first.peer]);
    let enters_new_zone = host.site == server.site && before.zone != first.zone;
    if host.shares_zone(server) || enters_new_zone || problem.wave_size() == 1 {
        Opening::Server
    } else {
        Opening::Handover
    }
}
