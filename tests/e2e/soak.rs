//! Many pushes in a row while processes are killed at random.

use std::{fs, path::Path, thread, time::Duration};

use crate::support::{Daemon, Fleet, wait_until};

const PEERS: usize = 32;
const PUSHES: usize = 50;
/// After this many pushes, the release store holds as many releases as it keeps.
const WARM: usize = 10;

#[derive(Debug)]
struct Footprint {
    resident_kib: u64,
    open_files: usize,
    state_kib: u64,
}

/// `cargo test --release --test e2e soak -- --ignored --nocapture`
#[test]
#[ignore = "takes minutes"]
fn fifty_pushes_with_random_kills_leave_right_copies_and_no_growth() {
    let rate = ["--max-rate", "8Mbit"];
    let mut fleet = Fleet::empty(&[&rate[..], &["--patience", "2s"]].concat());
    fleet.add_peers(PEERS, &rate);
    let mut random = fastrand::Rng::with_seed(1);
    let mut warm = Vec::new();
    for push in 0..PUSHES {
        let file = fleet.file("update.img", (1 << 19) + push);
        let job = fleet.detach(&file, &["--scheme", ["chain", "chain", "opt"][push % 3]]);
        // A leak shows only in a process that is not restarted. So the first peer is never killed,
        // and the coordinator only in the first half.
        for _ in 0..random.usize(1..=3) {
            thread::sleep(Duration::from_millis(random.u64(..600)));
            match random.usize(..6) {
                0 if push < PUSHES / 2 => fleet.coordinator.restart(),
                _ => fleet.peers[random.usize(1..PEERS)].daemon.restart(),
            }
        }
        fleet.await_done(&job);
        fleet.assert_all_hold(&file);
        if push == PUSHES / 2 + WARM {
            warm = footprints(&fleet);
        }
    }
    for (who, (before, after)) in
        ["coordinator", "peer"].iter().zip(warm.iter().zip(footprints(&fleet)))
    {
        println!("{who}: {before:?} -> {after:?}");
        assert!(after.resident_kib <= before.resident_kib * 5 / 4, "{who}");
        assert!(after.open_files <= before.open_files + 2, "{who}");
        // The coordinator keeps a ledger of each job, and SQLite a log of a few megabytes.
        assert!(
            after.state_kib <= before.state_kib + if *who == "peer" { 4 } else { 2048 },
            "{who}"
        );
    }
}

fn footprints(fleet: &Fleet) -> Vec<Footprint> {
    for peer in &fleet.peers {
        wait_until("no spool is left", || {
            fs::read_dir(peer.state_dir.join("spool")).unwrap().next().is_none()
        });
        assert_eq!(fs::read_dir(&peer.dest).unwrap().count(), 1);
    }
    vec![
        footprint(&fleet.coordinator, &fleet.state_dir()),
        footprint(&fleet.peers[0].daemon, &fleet.peers[0].state_dir),
    ]
}

fn footprint(daemon: &Daemon, state_dir: &Path) -> Footprint {
    let process = format!("/proc/{}", daemon.pid().as_raw_nonzero());
    let status = fs::read_to_string(format!("{process}/status")).unwrap();
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    Footprint {
        resident_kib: resident.trim().trim_end_matches(" kB").parse().unwrap(),
        open_files: fs::read_dir(format!("{process}/fd")).unwrap().count(),
        state_kib: bytes_in(state_dir) >> 10,
    }
}

fn bytes_in(dir: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => bytes_in(&entry.path()),
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    };
    fs::read_dir(dir).unwrap().flatten().map(size).sum()
}
