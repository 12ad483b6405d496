//! The planner's input, a fleet and a request, with the values that every scheme derives from them.

use super::{PlanRequest, layout::Layout};
use crate::model::{
    fleet::{Fleet, HostIndex, SERVER},
    network::Link,
    schedule::Run,
    units::{Rate, Seconds},
};

pub(super) struct PlanContext<'a> {
    pub fleet: &'a Fleet,
    pub request: &'a PlanRequest,
    /// The peers in the order in which they are served.
    pub layout: Layout,
    /// The rate at which a block takes one slot.
    pub fastest: Rate,
    /// Whether any uplink or shared medium has a rate.
    has_limits: bool,
}

impl<'a> PlanContext<'a> {
    pub fn new(fleet: &'a Fleet, request: &'a PlanRequest) -> Self {
        Self {
            fleet,
            request,
            layout: Layout::new(fleet, &request.site_rates),
            fastest: FastestUploads::of(fleet).fastest_link(fleet),
            has_limits: fleet.network.has_limits(),
        }
    }

    pub fn peers(&self) -> impl Iterator<Item = HostIndex> {
        self.layout.sites.iter().flat_map(|site| site.peers())
    }

    /// The length of one slot, which the paper calls γ.
    pub fn slot(&self, blocks: u64) -> Seconds {
        self.request.size / self.fastest / blocks as f64
    }

    /// The slots that one block takes between two hosts that have the path to themselves.
    pub fn pace(&self, from: HostIndex, to: HostIndex) -> f64 {
        self.fastest / self.rate(from, to)
    }

    /// The rate between two hosts that have the path to themselves.
    pub fn rate(&self, from: HostIndex, to: HostIndex) -> Rate {
        let (sender, receiver) = (&self.fleet.hosts[from], &self.fleet.hosts[to]);
        let path = self.has_limits.then(|| self.fleet.network.path_rate(sender, receiver));
        let limits = [path.flatten(), self.cap(from, to)].into_iter().flatten();
        limits.fold(sender.upload.min(receiver.download), Rate::min)
    }

    pub fn rate_of(&self, run: &Run) -> Rate {
        self.fastest / run.slots_per_block
    }

    /// The uplinks and shared media between two hosts that have a rate, each with that rate.
    pub fn limited_links(
        &self,
        from: HostIndex,
        to: HostIndex,
    ) -> impl Iterator<Item = (Link, Rate)> + use<'a> {
        let Fleet { hosts, network } = self.fleet;
        let path = self.has_limits.then(|| network.path(&hosts[from], &hosts[to]));
        path.into_iter().flatten().filter_map(|link| Some((link, network.rate_of(link)?)))
    }

    /// The cap on the path between two hosts, if it enters a site that has one.
    pub fn cap(&self, from: HostIndex, to: HostIndex) -> Option<Rate> {
        let site = self.fleet.hosts[to].site;
        let cap = self.request.site_rates.get(&site).copied();
        cap.filter(|_| site != self.fleet.hosts[from].site)
    }

    /// The most peers in one wave.
    pub fn wave_size(&self) -> usize {
        self.request.max_awake.and_then(|most| most.try_into().ok()).unwrap_or(usize::MAX)
    }
}

/// The two fastest uploads of a fleet. The second is needed because the fastest host cannot send to
/// itself.
pub(super) struct FastestUploads {
    best_host: HostIndex,
    best: Rate,
    second: Rate,
}

impl FastestUploads {
    pub fn of(fleet: &Fleet) -> Self {
        let mut top =
            Self { best_host: SERVER, best: fleet.hosts[SERVER].upload, second: Rate(0.0) };
        for peer in fleet.peers().filter(|&peer| fleet.may_send(peer)) {
            let upload = fleet.hosts[peer].upload;
            if upload > top.best {
                top = Self { best_host: peer, best: upload, second: top.best };
            } else {
                top.second = top.second.max(upload);
            }
        }
        top
    }

    pub fn best(&self) -> Rate {
        self.best
    }

    /// The highest rate at which any one sender reaches `peer`.
    pub fn fastest_to(&self, fleet: &Fleet, peer: HostIndex) -> Rate {
        let upload = if peer == self.best_host { self.second } else { self.best };
        upload.min(fleet.hosts[peer].download)
    }

    pub fn fastest_link(&self, fleet: &Fleet) -> Rate {
        fleet.peers().map(|peer| self.fastest_to(fleet, peer)).fold(Rate::MIN, Rate::max)
    }
}
