//! The coordinator and its peers change their release in the middle of a job.

use std::{
    fs::{self, File},
    iter,
    os::unix::fs::FileExt,
    path::PathBuf,
};

use fdist_proto::CHUNK_BYTES;
use jiff::{SignedDuration, Timestamp, tz::TimeZone};
use serde_json::json;

use crate::{
    released::{new, old},
    steps::{assert_came_as_delta, completed_fetches, deliver_delta, deliver_folder, mixed_fleet},
    support::{
        Daemon, Fleet, Peer, Programs, holdings::assert_mentions, list, row, shifted_clock,
        wait_until,
    },
};

/// At this rate the large app takes over half a minute, so the upgrade comes in its middle.
const SLOW: &str = "2Mbit";
const LARGE_FILE_BYTES: u64 = 8 << 20;
/// Each peer has at least this many chunks when it is stopped.
const CHUNKS_BEFORE: u64 = 8;

#[test]
#[ignore = "builds the released version"]
fn a_job_that_the_old_release_booked_runs_after_an_upgrade() {
    booked_job_survives(&old(), &new());
}

#[test]
#[ignore = "builds the released version"]
fn a_job_that_the_new_release_booked_runs_after_the_peers_go_back() {
    booked_job_survives(&new(), &old());
}

#[test]
#[ignore = "builds the released version"]
fn a_half_finished_transfer_resumes_after_an_upgrade() {
    assert!(transfer_resumes(&old(), &new(), old()));
}

#[test]
#[ignore = "builds the released version"]
fn a_half_finished_transfer_resumes_after_the_peers_go_back() {
    // The first release's command sends no attributes, so the pack is one that its peers read.
    assert!(transfer_resumes(&new(), &old(), old()));
}

#[test]
#[ignore = "builds the released version"]
fn a_half_finished_pack_with_attributes_starts_afresh_after_the_peers_go_back() {
    assert!(!transfer_resumes(&new(), &old(), new()));
}

#[test]
#[ignore = "builds the released version"]
fn the_old_coordinator_refuses_an_upgraded_database_by_name_and_leaves_it_whole() {
    let mut fleet = mixed_fleet(&old(), &[&old()], &[]);
    deliver_folder(&fleet, &[]);
    restart_all(&mut fleet, &new(), |_| {});
    fleet.coordinator.stop();
    fleet.coordinator.programs = old();
    fleet.coordinator.restart();
    assert_ne!(fleet.coordinator.await_exit(), Some(0));
    let refusal = "coordinator.db has version 2, and this fdistd reads 1; upgrade fdistd";
    assert_mentions(&fleet.coordinator.log(), &[refusal]);

    fleet.coordinator.programs = new();
    fleet.coordinator.restart();
    fleet.await_coordinator();
    fleet.await_online(["peer0"]);
    deliver_delta(&fleet, &fleet.app(2), &[]);
}

/// `from` delivers a folder and books its delta, which `to` then delivers.
fn booked_job_survives(from: &Programs, to: &Programs) {
    let mut fleet = mixed_fleet(from, &[from, from], &[]);
    deliver_folder(&fleet, &[]);
    let (app, start) = (fleet.app(2), Timestamp::now() + SignedDuration::from_secs(3600));
    let at = TimeZone::system().to_datetime(start).strftime("%F %T").to_string();
    let job = fleet.detach(&app, &["--at", &at]);
    fleet.await_report(&job, "the job is booked", |report| report["state"] == "scheduled");
    for peer in &fleet.peers {
        let spool = peer.state_dir.join("spool").join(&job);
        wait_until("the peer has its instructions", || spool.exists());
    }

    restart_all(&mut fleet, to, |_| {});
    fleet.await_online(["peer0", "peer1"]);
    fleet.await_report(&job, "the job is booked again", |report| report["state"] == "scheduled");
    assert!(fleet.peers.iter().all(|peer| !peer.has(&app)), "it ran before its time");

    // The test cannot wait for an hour, so every clock is moved to just before the start.
    let clock = shifted_clock(start.as_second() - Timestamp::now().as_second() - 2);
    restart_all(&mut fleet, to, |daemon| daemon.env.clone_from(&clock));
    assert_came_as_delta(&fleet, &app, &fleet.await_done(&job));
}

/// `from` starts to deliver a folder that `command` pushes. `to` finishes that, and then delivers a
/// delta. Returns whether the peers have kept the chunks that they had.
fn transfer_resumes(from: &Programs, to: &Programs, command: Programs) -> bool {
    let mut fleet = mixed_fleet(from, &[from, from], &["--max-rate", SLOW]);
    fleet.command_programs = command;
    let app = large_app(&fleet, 1);
    let job = fleet.detach(&app, &["--scheme", "chain"]);
    for peer in &fleet.peers {
        wait_until("the peer has some chunks", || has_chunk(peer, &job, CHUNKS_BEFORE));
    }

    restart_all(&mut fleet, to, |daemon| {
        for arg in daemon.args.iter_mut().filter(|arg| *arg == SLOW) {
            *arg = "1Gbit".into();
        }
    });
    let report = fleet.await_done(&job);
    fleet.assert_all_have(&app);
    let has_resumed = fleet.peers.iter().all(|peer| {
        // No fetch could reach its end before the restart, so these all came after it.
        let fetches = completed_fetches(&fleet, &report["job"], &peer.name);
        let bytes: u64 = fetches.iter().map(|(_, bytes)| bytes).sum();
        let payload = list(&report["rounds"])[0]["payload_bytes"].as_u64().unwrap();
        bytes > 0 && bytes <= payload - CHUNKS_BEFORE * CHUNK_BYTES
    });
    assert_eq!(report["counts"]["delivered"], json!(2));
    deliver_delta(&fleet, &large_app(&fleet, 2), &[]);
    has_resumed
}

/// Stops every daemon as systemd would, and starts it again at the same address. The peers then run
/// `programs`. The coordinator runs the new ones, because its database cannot go back.
fn restart_all(fleet: &mut Fleet, programs: &Programs, change: impl Fn(&mut Daemon)) {
    let rows = fleet.json(&["peers"]);
    for Peer { name, daemon, .. } in &mut fleet.peers {
        let listen = daemon.args.iter().position(|arg| arg == "--listen").unwrap() + 1;
        daemon.args[listen] = row(&rows, name)["address"].as_str().unwrap().to_owned();
    }
    let peers = fleet.peers.iter_mut().map(|peer| &mut peer.daemon);
    let mut daemons: Vec<_> = iter::once(&mut fleet.coordinator).chain(peers).collect();
    for daemon in &mut daemons {
        daemon.stop();
    }
    for (index, daemon) in daemons.into_iter().enumerate() {
        daemon.programs = if index == 0 { new() } else { programs.clone() };
        change(daemon);
        daemon.restart();
    }
    fleet.command_programs = new();
    fleet.await_coordinator();
}

fn large_app(fleet: &Fleet, version: u32) -> PathBuf {
    let app = fleet.app(version);
    fs::rename(fleet.file("large", LARGE_FILE_BYTES as usize), app.join("large")).unwrap();
    app
}

/// Whether the peer has written this chunk. A spool reads as zeros where it has nothing yet.
fn has_chunk(peer: &Peer, job: &str, chunk: u64) -> bool {
    let mut bytes = [0; 32];
    let data = File::open(peer.state_dir.join("spool").join(job).join("data"));
    data.and_then(|data| data.read_exact_at(&mut bytes, chunk * CHUNK_BYTES)).is_ok()
        && bytes != [0; 32]
}
