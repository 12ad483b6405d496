//! Checks the paper's theorems, and compares our runs with a literal version of its algorithms.

use std::collections::BTreeSet;

use super::*;

/// Each transfer is a slot, a sender, a receiver and a block.
type Transfers = BTreeSet<(u64, HostIndex, HostIndex, u64)>;

const DOUBLE: Host = Host { download: Rate(2e7), ..HOST };

fn small_cases() -> impl Iterator<Item = (usize, u64)> {
    (1..=25).flat_map(|n| (1..=40).map(move |blocks| (n, blocks)))
}

#[test]
fn the_worked_examples_come_out() {
    use Scheme::{Chain, Opt, OptK2, Serial};
    for (scheme, n, bytes, rate, blocks, alpha, slots, joules, bound) in [
        (Opt, 3, 4e6, 1e7, 4, 0.0, 6, 1040.0, 1040.0),
        (Opt, 200, 1e8, 1e7, 80, 0.0, 279, 1_312_200.0, 1_312_200.0),
        (Opt, 200, 1e8, 1e7, 200, 0.0, 399, 1_326_600.0, 1_326_600.0),
        (Opt, 200, 1e8, 1e7, 400, 0.0, 599, 1_366_800.0, 1_366_800.0),
        (OptK2, 20, 1e8, 1e7, 50, 0.0, 69, 132_999.0, 131_580.0),
        (Serial, 200, 1e8, 1e7, 1, 0.0, 200, 2_560_400.0, 2_560_400.0),
        (Chain, 200, 1e8, 1e7, 80, 0.0, 279, 1_318_599.0, 1_312_200.0),
        (Opt, 200, 1e8, 1e7, 80, 4.0, 279, 1_586_760.0, 1_440_840.0),
        (Chain, 200, 1e8, 1e7, 80, 4.0, 279, 1_447_239.0, 1_440_840.0),
        (Opt, 200, 1e9, 1e9, 25, 4.0, 224, 296_451.2, 266_960.0),
        (Chain, 200, 1e9, 1e9, 25, 4.0, 224, 267_598.4, 266_960.0),
    ] {
        let download = Rate(if scheme == OptK2 { 2.0 * rate } else { rate });
        let host = Host { switch_time: Seconds(alpha), download, ..at_rate(rate, HOST) };
        let request = PlanRequest { size: Bytes(bytes as u64), ..request(scheme, Some(blocks)) };
        let plan = plan(&alike(n, host), &request).unwrap();
        assert_eq!(plan.schedule.slots(), f64::from(slots));
        assert_close(plan.cost.energy, joules);
        assert_close(plan.lower_bound, bound);
    }
}

#[test]
fn opt_meets_the_papers_bound_with_equal_and_unequal_watts() {
    let mut random = fastrand::Rng::with_seed(1);
    for ((n, blocks), spread) in small_cases().flat_map(|case| [(case, 0.0), (case, 70.0)]) {
        let mut fleet = alike(n, HOST);
        for host in &mut fleet.hosts {
            host.watts.0 -= spread * random.f64();
        }
        let plan = plan(&fleet, &request(Scheme::Opt, Some(blocks))).unwrap();
        let beta = blocks as f64;
        let deltas = || fleet.hosts.iter().map(|host| host.watts.0 * 80.0 / beta + 1.0);
        let cheapest = deltas().fold(f64::INFINITY, f64::min);
        let theorem = beta * deltas().sum::<f64>() + (n as f64 - beta).max(0.0) * cheapest;
        assert_close(plan.cost.energy, theorem);
        assert_close(plan.lower_bound, theorem);
    }
}

#[test]
fn algorithm_4_meets_its_formula_and_the_bound_for_faster_downloads() {
    for (n, blocks) in small_cases().filter(|(n, _)| *n > 1) {
        let plan = plan(&alike(n, DOUBLE), &request(Scheme::OptK2, Some(blocks))).unwrap();
        let (n, delta) = (n as u64, 6400.0 / blocks as f64 + 1.0);
        let excess = if blocks > n { blocks / n + blocks % n - 1 } else { 0 };
        assert_close(plan.cost.energy, (n * (blocks + 1) + excess) as f64 * delta);
        assert_close(plan.lower_bound, (n * (blocks + 1)) as f64 * delta);
    }
    let refusal = plan(&alike(4, HOST), &request(Scheme::OptK2, None)).unwrap_err();
    assert!(refusal.to_string().contains("--download-rate"), "{refusal}");
}

#[test]
fn the_runs_are_the_papers_transfers() {
    for (n, blocks) in small_cases().filter(|&(n, blocks)| n <= 9 && blocks <= 30) {
        for scheme in [Scheme::Opt, Scheme::OptK2] {
            let plan = plan(&alike(n, DOUBLE), &request(scheme, Some(blocks))).unwrap();
            let transfers = plan.schedule.runs.iter().flat_map(|run| {
                (0..run.count).map(|i| (run.slot(i) as u64, run.from, run.to, run.block(i)))
            });
            let expected = as_printed(scheme, n as u64, blocks);
            assert_eq!(transfers.collect::<Transfers>(), expected, "{scheme} {n} {blocks}");
        }
    }
}

#[test]
fn a_free_block_count_is_the_best_of_all() {
    for (scheme, host) in [(Scheme::Opt, HOST), (Scheme::OptK2, DOUBLE), (Scheme::Chain, HOST)] {
        for (n, bytes) in [(1, 1e7), (3, 1e8), (12, 4e4), (12, 1e6), (12, 2e7), (30, 9e6)] {
            let fleet = alike(n, host);
            let with = |blocks| {
                let request = PlanRequest { size: Bytes(bytes as u64), ..request(scheme, blocks) };
                plan(&fleet, &request).unwrap()
            };
            let (free, fixed) = (with(None), (1..=120).map(Some).map(with).collect::<Vec<_>>());
            let least = |of: fn(&Plan) -> f64| fixed.iter().map(of).fold(f64::INFINITY, f64::min);
            assert_close(free.cost.energy, least(|plan| plan.cost.energy.0));
            assert_close(free.lower_bound, least(|plan| plan.lower_bound.0));
        }
    }
}

#[test]
fn auto_is_the_papers_optimum_when_waking_is_free_and_a_chain_when_not() {
    let free = plan(&alike(200, HOST), &PlanRequest::new(SIZE)).unwrap();
    assert_eq!((free.scheme, free.schedule.blocks), (Scheme::Opt, 80));
    assert_close(free.cost.energy, free.lower_bound.0);

    let fleet = alike(200, Host { switch_time: Seconds(4.0), ..at_rate(1e9, HOST) });
    let real = plan(&fleet, &PlanRequest::new(Bytes(1_000_000_000))).unwrap();
    assert_eq!(real.scheme, Scheme::Chain);
    assert!(real.cost.energy / real.lower_bound < 1.005);
}

#[test]
fn parallel_keeps_everyone_on_for_every_transfer() {
    let Baselines { serial, parallel } = baselines(&alike(200, HOST), SIZE);
    assert_close(serial, 2.0 * 200.0 * 6401.0);
    assert_close(parallel, 201.0 * 200.0 * 6401.0);
}

/// Runs the paper's pseudocode loop for loop, with the server as H_min.
fn as_printed(scheme: Scheme, n: u64, beta: u64) -> Transfers {
    let h = |i: u64| (i % n + 1) as HostIndex;
    let mut all: Transfers = (0..n.min(beta)).map(|j| (j, SERVER, h(j), j)).collect();
    if beta < n {
        for j in beta..n {
            all.insert((j, SERVER, h(j + 1 - beta), 0));
            all.extend((1..beta).map(|i| (j, h(i + j - beta), h(i + j + 1 - beta), i)));
        }
        for j in n..n + beta - 1 {
            all.insert((j, h(2 * n - (j + 1)), h(n + beta - (j + 2)), beta - 1));
            all.extend((0..beta - 1).map(|i| (j, h(3 * n + i - j), h(3 * n + i - j - 1), i)));
        }
        return all;
    }
    let squares = if scheme == Scheme::OptK2 { beta / n - 1 } else { 0 };
    all.extend((1..=squares).map(|j| (n + j - 1, SERVER, h(0), n * j)));
    let mut slot = n + squares;
    for (l, j) in (0..squares).flat_map(|l| (0..n - 1).map(move |j| (l, j))) {
        all.insert((slot, SERVER, h(j + 1), (l + 1) * n + j + 1));
        all.extend((0..n).map(|i| (slot, h(i), h(n + i - 1), l * n + (i + j) % n)));
        slot += 1;
    }
    let (base, beta, shift) = (squares * n, beta - squares * n, slot - n);
    for j in n..beta {
        all.insert((shift + j, SERVER, h(n - 1), base + j));
        all.extend((1..n).map(|i| (shift + j, h(i), h(i - 1), base + i + j - n)));
    }
    for j in beta..beta + n - 1 {
        all.extend((1..=n).map(|i| (shift + j, h(i), h(i - 1), base + (i + j - n) % beta)));
    }
    all
}
