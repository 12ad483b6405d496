//! Chooses the scheme and the block count, by pricing candidates.
//!
//! Each scheme starts from the β that its formula gives, which is the best for equal hosts. In a
//! large fleet the energy hardly changes near that β, so only a small fleet is searched further.

use std::collections::BTreeMap;

use super::{Bound, PlanContext, PlanError, chain, paper, schemes};
use crate::model::{
    schedule::Scheme,
    units::{Joules, Seconds},
};

/// Up to this many peers, block counts other than the formula's are tried too.
const SMALL_FLEET: usize = 256;
/// For a large fleet, the search for the least β that meets a deadline stops when it is within
/// 1/16.
const NEAR_ENOUGH: u64 = 16;
/// Algorithm 4 has three runs for each block, so the β that is chosen for it is limited.
const MAX_CHOSEN_K2_BLOCKS: u64 = 1 << 16;
/// Values that differ by less than this share are a tie, which the earlier candidate wins.
const TIE: f64 = 1e-12;

pub(super) fn choose(context: &PlanContext, bound: &Bound) -> Result<(Scheme, u64), PlanError> {
    let mut search =
        Search { context, bound, priced: BTreeMap::new(), best: None, crossings: None };
    for scheme in candidate_schemes(context)? {
        search.explore(scheme);
    }
    let best = search.best.expect("the first candidate is always admitted");
    match context.request.deadline {
        Some(deadline) if best.is_late() => {
            Err(PlanError::Deadline { deadline, fastest: deadline + best.late_by })
        }
        _ => Ok((best.scheme, best.blocks)),
    }
}

/// The schemes to try. For `auto` the chain comes first, because it wins ties, and because the
/// others may not cross more links than it does.
fn candidate_schemes(context: &PlanContext) -> Result<Vec<Scheme>, PlanError> {
    let PlanContext { fleet, request, .. } = context;
    match request.scheme {
        Scheme::Auto => {}
        Scheme::OptK2 if !request.throttle_k2 => {
            return paper::check_double_download(fleet).map(|()| vec![Scheme::OptK2]);
        }
        named => return Ok(vec![named]),
    }
    let wakes_free = fleet.peers().all(|peer| fleet.hosts[peer].switch_time.0 == 0.0);
    // Only the chain deals a sampled switch over the waves.
    let sampled = context.layout.sites.iter().flat_map(|site| &site.zones).any(|it| it.sampled);
    let needs_dealing = sampled && fleet.peers().len() > context.wave_size();
    let takes_turns = fleet.peers().any(|peer| fleet.is_on_medium(peer));
    let rings = (wakes_free || !request.prefer_trees) && !needs_dealing;
    let uncut = request.blocks.is_none_or(|blocks| blocks.min(request.block_limit()) == 1);
    let schemes = [
        (Scheme::Chain, true),
        (Scheme::Opt, rings),
        (Scheme::OptK2, rings && paper::check_double_download(fleet).is_ok()),
        (Scheme::Serial, uncut),
        (Scheme::Parallel, uncut && !needs_dealing && !takes_turns),
    ];
    Ok(schemes.into_iter().filter(|(_, runs)| *runs).map(|(scheme, _)| scheme).collect())
}

struct Search<'a> {
    context: &'a PlanContext<'a>,
    bound: &'a Bound,
    /// The current scheme's candidates, by β. Those that were ruled out are `None`.
    priced: BTreeMap<u64, Option<Candidate>>,
    best: Option<Candidate>,
    /// How many links the chain crosses, once it has been priced.
    crossings: Option<f64>,
}

#[derive(Clone, Copy)]
struct Candidate {
    scheme: Scheme,
    blocks: u64,
    energy: Joules,
    late_by: Seconds,
}

impl Search<'_> {
    fn explore(&mut self, scheme: Scheme) {
        let PlanContext { fleet, request, .. } = self.context;
        self.priced.clear();
        let mut limit = request.block_limit();
        let fixed = match scheme {
            Scheme::Serial | Scheme::Parallel => Some(1),
            _ => request.blocks,
        };
        if let Some(blocks) = fixed {
            self.consider(scheme, blocks.min(limit));
            return;
        }
        if scheme == Scheme::OptK2 {
            limit = limit.min(MAX_CHOSEN_K2_BLOCKS);
        }
        let by_formula = match scheme {
            Scheme::Chain => chain::best_blocks(self.context, limit),
            _ => paper::best_blocks(self.context, scheme, limit),
        };
        for blocks in by_formula {
            self.consider(scheme, blocks);
        }
        self.meet_deadline(scheme, limit);

        // If one of the paper's schemes is requested by name, it keeps the paper's β.
        let peers = fleet.peers().len();
        if peers <= SMALL_FLEET && (scheme == Scheme::Chain || request.scheme == Scheme::Auto) {
            self.descend(scheme, limit);
            // While β is below n, the number of wake-ups changes irregularly, so try every such β.
            for blocks in 1..=limit.min(peers as u64) {
                self.consider(scheme, blocks);
            }
        }
    }

    /// Finds the fewest blocks that meet the deadline. More blocks shorten the pipeline, but cost
    /// more energy.
    fn meet_deadline(&mut self, scheme: Scheme, limit: u64) {
        let Some(late) = self.best_of_scheme().filter(Candidate::is_late) else { return };
        let exact = self.context.fleet.peers().len() <= SMALL_FLEET;
        // A candidate that was ruled out as too expensive has too many blocks, so it is treated
        // like one that is in time.
        let mut is_late = |blocks| self.consider(scheme, blocks).is_some_and(|it| it.is_late());
        let (mut too_few, mut enough) = (late.blocks, limit);
        if is_late(enough) {
            return;
        }
        while enough - too_few > if exact { 1 } else { 1 + too_few / NEAR_ENOUGH } {
            let middle = (too_few * enough).isqrt().max(too_few + 1);
            *if is_late(middle) { &mut too_few } else { &mut enough } = middle;
        }
    }

    /// Searches for a cheaper β near the scheme's best one. The step doubles after a success, and
    /// halves after a failure.
    fn descend(&mut self, scheme: Scheme, limit: u64) {
        let Some(mut here) = self.best_of_scheme() else { return };
        let mut step = here.blocks;
        while step > 0 {
            let around = [here.blocks.saturating_sub(step), here.blocks + step];
            let around = around.map(|blocks| self.consider(scheme, blocks.clamp(1, limit)));
            match around.into_iter().flatten().find(|there| there.beats(&here)) {
                Some(there) => (here, step) = (there, step * 2),
                None => step /= 2,
            }
        }
    }

    /// The current scheme's best candidate.
    fn best_of_scheme(&self) -> Option<Candidate> {
        let candidates = self.priced.values().flatten().copied();
        candidates.reduce(|best, next| if next.beats(&best) { next } else { best })
    }

    fn consider(&mut self, scheme: Scheme, blocks: u64) -> Option<Candidate> {
        if let Some(known) = self.priced.get(&blocks) {
            return *known;
        }
        let candidate = self.price(scheme, blocks);
        self.priced.insert(blocks, candidate);
        if candidate.is_some_and(|new| self.best.is_none_or(|best| new.beats(&best))) {
            self.best = candidate;
        }
        candidate
    }

    /// Prices a candidate. Returns `None` if the bound shows that it cannot win, or if it crosses
    /// too many links.
    fn price(&mut self, scheme: Scheme, blocks: u64) -> Option<Candidate> {
        let request = self.context.request;
        let unbeatable =
            |best: Candidate| !best.is_late() && best.energy * (1.0 - TIE) <= self.bound.at(blocks);
        if scheme != Scheme::Parallel && self.best.is_some_and(unbeatable) {
            return None;
        }
        let cost = schemes::price(self.context, scheme, blocks);
        let crossings = cost.zone_crossings + cost.site_crossings;
        if scheme == Scheme::Chain {
            self.crossings = Some(crossings);
        } else if self.crossings.is_some_and(|allowed| crossings > allowed * (1.0 + TIE)) {
            return None;
        }
        let late_by = match request.deadline {
            Some(deadline) if cost.makespan > deadline * (1.0 + TIE) => cost.makespan - deadline,
            _ => Seconds(0.0),
        };
        Some(Candidate { scheme, blocks, energy: cost.energy, late_by })
    }
}

impl Candidate {
    fn is_late(&self) -> bool {
        self.late_by.0 > 0.0
    }

    fn beats(&self, other: &Self) -> bool {
        if self.is_late() || other.is_late() {
            self.late_by < other.late_by
        } else {
            self.energy < other.energy * (1.0 - TIE)
        }
    }
}
