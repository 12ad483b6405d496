//! The least energy of any legal schedule of a tiny fleet, found by trying them all. The search
//! shares nothing with the planner or the audit.

use std::collections::HashMap;

use super::*;

const MAX_HOSTS: usize = 5;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct State {
    /// For each host, a bit per block.
    held: [u8; MAX_HOSTS],
    /// What each host is in the middle of sending.
    sending: [Option<Transfer>; MAX_HOSTS],
    /// A bit for each host that is awake. It is always zero if waking is free.
    awake: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Transfer {
    to: u8,
    block: u8,
    slots_left: u8,
}

struct Search<'a> {
    hosts: &'a [Host],
    blocks: u8,
    known: HashMap<State, f64>,
}

/// The least energy of any schedule. Every rate in `fleet` must divide that of [`HOST`], except
/// that a download rate may be a multiple of it.
fn least_energy(fleet: &Fleet, blocks: u8) -> f64 {
    let mut start = State::default();
    start.held[SERVER] = (1 << blocks) - 1;
    Search { hosts: &fleet.hosts, blocks, known: HashMap::new() }.finish(start)
}

impl Search<'_> {
    fn finish(&mut self, state: State) -> f64 {
        if state.held[..self.hosts.len()].iter().all(|held| *held == state.held[SERVER]) {
            return 0.0;
        }
        if !self.known.contains_key(&state) {
            let least = self.choose(state, 0);
            self.known.insert(state, least);
        }
        self.known[&state]
    }

    /// Tries every transfer that the hosts from `from` on could start in this slot, and also
    /// starting none.
    fn choose(&mut self, state: State, from: usize) -> f64 {
        if from == self.hosts.len() {
            return self.run_slot(state);
        }
        let mut least = self.choose(state, from + 1);
        if state.sending[from].is_some() {
            return least;
        }
        for to in 1..self.hosts.len() {
            let arriving = || {
                (0..)
                    .zip(state.sending)
                    .filter_map(|(from, transfer)| Some((from, transfer?)))
                    .filter(|(_, transfer)| usize::from(transfer.to) == to)
            };
            let load: f64 = arriving().map(|(other, _)| self.rate(other, to)).sum();
            if load + self.rate(from, to) > self.hosts[to].download.0 {
                continue;
            }
            let useful = arriving()
                .fold(state.held[from] & !state.held[to], |useful, (_, transfer)| {
                    useful & !(1 << transfer.block)
                });
            for block in (0..self.blocks).filter(|block| useful & 1 << block != 0) {
                let mut next = state;
                next.sending[from] = Some(Transfer {
                    to: to as u8,
                    block,
                    slots_left: (HOST.upload.0 / self.rate(from, to)) as u8,
                });
                least = least.min(self.choose(next, from + 1));
            }
        }
        least
    }

    fn run_slot(&mut self, mut state: State) -> f64 {
        let mut active = 0_u8;
        for (from, sending) in state.sending.iter_mut().enumerate() {
            let Some(transfer) = sending else { continue };
            active |= 1 << from | 1 << transfer.to;
            transfer.slots_left -= 1;
            if transfer.slots_left == 0 {
                state.held[usize::from(transfer.to)] |= 1 << transfer.block;
                *sending = None;
            }
        }
        if active == 0 {
            return f64::INFINITY;
        }
        let slot = 8.0 * SIZE.0 as f64 / f64::from(self.blocks) / HOST.upload.0;
        let hosts = self.hosts;
        let sum = |among: u8, cost: &dyn Fn(&Host) -> f64| -> f64 {
            hosts
                .iter()
                .enumerate()
                .filter(|(index, _)| among & 1 << index != 0)
                .map(|(_, host)| cost(host))
                .sum()
        };
        let waking = sum(active & !state.awake, &|host| 2.0 * host.watts.0 * host.switch_time.0);
        let cost = waking + sum(active, &|host| host.watts.0 * slot + host.block_joules.0);
        let (free, idle) =
            (hosts.iter().all(|host| host.switch_time.0 == 0.0), state.awake & !active);
        let mut least = f64::INFINITY;
        for staying_on in (0..=idle).filter(|some| some & !idle == 0) {
            state.awake = if free { 0 } else { active | staying_on };
            least = least.min(sum(staying_on, &|host| host.watts.0 * slot) + self.finish(state));
        }
        cost + least
    }

    fn rate(&self, from: usize, to: usize) -> f64 {
        self.hosts[from].upload.0.min(self.hosts[to].download.0)
    }
}

fn with_watts(mut fleet: Fleet, watts: [f64; MAX_HOSTS]) -> Fleet {
    for (host, watts) in fleet.hosts.iter_mut().zip(watts) {
        host.watts = Watts(watts);
    }
    fleet
}

#[test]
fn nothing_beats_opt_when_waking_is_free() {
    for (peers, blocks) in (1..=4)
        .flat_map(|peers| (1..=4_u8).map(move |blocks| (peers, blocks)))
        .filter(|case| *case != (4, 4))
    {
        let mixes =
            [[150.0, 60.0, 20.0, 90.0, 45.0], [80.0; MAX_HOSTS], [10.0, 70.0, 30.0, 30.0, 200.0]];
        // The largest searches take seconds each, so they try only one mix of watts.
        let tried = if peers * usize::from(blocks) < 12 { mixes.len() } else { 1 };
        for watts in mixes.into_iter().take(tried) {
            let fleet = with_watts(alike(peers, HOST), watts);
            let opt = plan(&fleet, &request(Scheme::Opt, Some(blocks.into()))).unwrap();
            let least = least_energy(&fleet, blocks);
            assert_close(opt.cost.energy, least);
            assert_close(opt.lower_bound, least);
        }
    }
}

#[test]
fn nothing_beats_the_bound_with_switching_faster_downloads_or_slower_links() {
    let waking = Host { switch_time: Seconds(15.0), ..HOST };
    let double = Host { download: Rate(2e7), ..HOST };
    let (slow, slow_up) = (at_rate(5e6, HOST), Host { upload: Rate(5e6), ..double });
    let fleets = [
        vec![waking; 4],
        vec![double; 4],
        vec![HOST, double, double, HOST],
        vec![HOST, HOST, slow, HOST],
        vec![HOST, double, slow_up, slow_up],
        vec![slow, HOST, double],
        vec![HOST, waking, at_rate(5e6, waking)],
    ];
    for (hosts, blocks) in
        fleets.iter().flat_map(|hosts| (1..=3).map(move |blocks| (hosts, blocks)))
    {
        for watts in [[80.0; MAX_HOSTS], [150.0, 60.0, 20.0, 90.0, 45.0]] {
            let fleet = with_watts(Fleet::flat(hosts.clone()), watts);
            let chain = plan(&fleet, &request(Scheme::Chain, Some(blocks.into()))).unwrap();
            let least = least_energy(&fleet, blocks);
            assert!(
                chain.lower_bound.0 <= least * (1.0 + 1e-9),
                "{least} J for {blocks} blocks in {fleet:?}"
            );
            assert!(
                least <= chain.cost.energy.0 * (1.0 + 1e-9),
                "the search misses the chain of {fleet:?}"
            );
        }
    }
}
