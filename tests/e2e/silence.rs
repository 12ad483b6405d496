//! Outside its windows a peer is silent.

use std::{fs, thread, time::Duration};

use crate::support::{Daemon, Fleet, row, wait_until};

/// How often the kernel has run the thread that owns the process's socket. Every packet that is
/// sent or received raises this count.
fn times_run(daemon: &Daemon) -> u64 {
    let main_thread =
        fs::read_to_string(format!("/proc/{}/status", daemon.pid().as_raw_nonzero())).unwrap();
    let switches = main_thread.lines().filter(|line| line.contains("ctxt_switches"));
    switches.map(|line| line.split_whitespace().last().unwrap().parse::<u64>().unwrap()).sum()
}

#[test]
fn a_peer_that_waits_for_its_window_neither_sends_nor_receives() {
    // The peers are served one after another, so at this rate the second one's window is minutes
    // away.
    let fleet = Fleet::start(2, &["--max-rate", "64kbit"]);
    let job = fleet.detach(&fleet.file("update.img", 4 << 20), &["--scheme", "serial"]);
    let receiving = |report: &serde_json::Value| {
        fleet.peers.iter().position(|peer| row(report, &peer.name)["state"] == "receiving")
    };
    let first = receiving(
        &fleet.await_report(&job, "one peer receives", |report| receiving(report).is_some()),
    )
    .unwrap();
    let (working, waiting) = (&fleet.peers[first].daemon, &fleet.peers[1 - first].daemon);

    // The two seconds that are watched are long enough for four heartbeats.
    wait_until("the waiting peer does not run at all, while the other does", || {
        let before = (times_run(waiting), times_run(working));
        thread::sleep(Duration::from_secs(2));
        times_run(waiting) == before.0 && times_run(working) > before.1
    });
    assert_eq!(row(&fleet.json(&["peers"]), &fleet.peers[1 - first].name)["online"], true);

    // The waiting peer can still be reached, so a cancel takes its instructions away.
    fleet.json(&["cancel", &job]);
    let spools = fleet.peers[1 - first].state_dir.join("spool");
    wait_until("its spool is gone", || fs::read_dir(&spools).unwrap().next().is_none());
}
