//! The peers that are considered as senders, in each area of the network.

use super::waves::QueuedPeer;
use crate::{
    model::fleet::{Host, HostIndex},
    plan::{PlanContext, tree::AreaIndex},
};

pub(super) struct Senders<'a> {
    context: &'a PlanContext<'a>,
    /// The candidates of each area, and their wave. Those of an earlier wave have gone to sleep.
    areas: Vec<(usize, Candidates)>,
    anywhere: Candidates,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Candidates {
    pub latest: Option<HostIndex>,
    /// These two never lie behind a thin link within the area.
    pub cheapest: Option<HostIndex>,
    pub fastest: Option<HostIndex>,
}

impl<'a> Senders<'a> {
    pub fn new(context: &'a PlanContext<'a>) -> Self {
        let areas = vec![Default::default(); context.layout.areas.len()];
        Self { context, areas, anywhere: Candidates::default() }
    }

    /// The smallest area around `area` in which the server or a peer of `wave` has the payload.
    pub fn nearest_area(&self, area: AreaIndex, wave: usize) -> Option<AreaIndex> {
        let areas = &self.context.layout.areas;
        std::iter::successors(Some(area), |area| areas[*area].parent)
            .find(|area| areas[*area].has_server || self.of(*area, wave).latest.is_some())
    }

    /// The candidates of the nearest area for this peer, and whether the server is in that area.
    pub fn nearest(&self, queued: &QueuedPeer, wave: usize) -> (Candidates, bool) {
        match self.nearest_area(queued.place.area, wave) {
            Some(area) => (self.of(area, wave), self.context.layout.areas[area].has_server),
            None if queued.wave == 0 => (self.anywhere, true),
            // After the first wave, peers of other sites are asleep or count against their own limit.
            None => (Candidates::default(), true),
        }
    }

    pub fn of(&self, area: AreaIndex, wave: usize) -> Candidates {
        let (of_wave, candidates) = self.areas[area];
        if of_wave == wave { candidates } else { Candidates::default() }
    }

    /// Makes a peer a candidate in `area` and in all areas around it.
    pub fn admit(&mut self, peer: HostIndex, area: AreaIndex, wave: usize) {
        let (areas, hosts) = (&self.context.layout.areas, &self.context.fleet.hosts);
        let mut behind_thin = false;
        for area in std::iter::successors(Some(area), |area| areas[*area].parent) {
            self.areas[area] = (wave, self.of(area, wave).with(peer, behind_thin, hosts));
            behind_thin |= areas[area].thin;
        }
        self.anywhere = self.anywhere.with(peer, behind_thin, hosts);
    }
}

impl Candidates {
    /// Adds a peer. It wins a tie with an earlier one, because it stays awake longer anyway.
    fn with(mut self, peer: HostIndex, behind_thin: bool, hosts: &[Host]) -> Self {
        self.latest = Some(peer);
        if behind_thin {
            return self;
        }
        if self.cheapest.is_none_or(|other| hosts[peer].power() <= hosts[other].power()) {
            self.cheapest = Some(peer);
        }
        if self.fastest.is_none_or(|other| hosts[peer].upload >= hosts[other].upload) {
            self.fastest = Some(peer);
        }
        self
    }
}
