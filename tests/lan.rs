//! Delivery over bad networks, which are built from network namespaces and have no way out. The
//! tests need root, iproute2, nftables, ethtool and Python 3:
//!
//!     cargo test --test lan -- --ignored --test-threads 1

#[path = "../benches/lan/delay.rs"]
mod delay;
#[allow(dead_code, reason = "shared with the benchmark")]
#[path = "../benches/lan/fleet.rs"]
mod fleet;
#[allow(dead_code, reason = "shared with the benchmark")]
#[path = "../benches/lan/lab.rs"]
mod lab;
#[path = "lan/links.rs"]
mod links;

use std::{fs, os::unix::fs::PermissionsExt, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use fleet::{Fleet, PORT};
use lab::{Host, Lab, Link, wait_until};

const SIZE: u64 = 6 << 20;
/// Far longer than anything should take. It only turns a hang into a failure.
const LIMIT: Duration = Duration::from_secs(180);

/// For tests that expect no fault. The coordinator then does not take a busy machine for one.
const PATIENT: &str = "--patience 30s";

/// Turns off segmentation offload. A filter would otherwise see and drop whole batches of packets.
const SINGLE_PACKETS: &str = "ethtool -K eth0 tx-udp-segmentation off";

#[test]
#[ignore = "needs root"]
fn two_percent_of_all_packets_are_lost() -> Result<()> {
    let lab = four_peers()?;
    for host in &lab.hosts {
        host.net.run(SINGLE_PACKETS)?;
        drop_packets(host, "numgen random mod 100 lt 2")?;
    }
    deliver(&lab, &start(&lab, "")?)?;
    for peer in lab.peers() {
        assert_dropped(peer)?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn every_link_has_a_small_mtu() -> Result<()> {
    let lab = four_peers()?;
    on_all(&lab, "ip link set eth0 mtu 1280")?;
    deliver(&lab, &start(&lab, "")?)?;
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn large_packets_begin_to_vanish_midway() -> Result<()> {
    let lab = four_peers()?;
    on_all(&lab, SINGLE_PACKETS)?;
    // The kernel counts the bytes itself, so the loss starts midway however slowly this test runs.
    drop_packets(&lab.hosts[2], &format!("quota over {} bytes meta length gt 1280", SIZE / 6))?;
    deliver(&lab, &start(&lab, "")?)?;
    assert_dropped(&lab.hosts[2])
}

#[test]
#[ignore = "needs root"]
fn the_kernel_begins_to_refuse_offloaded_batches_midway() -> Result<()> {
    let lab = four_peers()?;
    deliver_despite(&lab, &start(&lab, "")?, || on_all(&lab, "ip link set eth0 mtu 1280"))?;
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn a_card_silently_loses_offloaded_batches() -> Result<()> {
    let lab = four_peers()?;
    for host in &lab.hosts {
        drop_packets(host, "meta length gt 1500")?;
    }
    deliver(&lab, &start(&lab, "")?)?;
    assert_dropped(&lab.hosts[1])
}

#[test]
#[ignore = "needs root"]
fn one_peer_can_dial_but_not_be_dialled() -> Result<()> {
    let lab = four_peers()?;
    drop_packets(&lab.hosts[2], "ct state new")?;
    deliver(&lab, &start(&lab, "")?)?;
    assert_dropped(&lab.hosts[2])
}

#[test]
#[ignore = "needs root"]
fn peers_cannot_reach_each_other_and_the_report_shows_the_cost() -> Result<()> {
    let lab = four_peers()?;
    for peer in lab.peers() {
        drop_packets(peer, &format!("ip saddr != {}", lab.server().address))?;
    }
    let report = deliver(&lab, &start(&lab, "")?)?;
    assert!(report["coordinator_bytes_sent"].as_u64() >= Some(4 * SIZE), "{report}");
    assert!(report["reported_joules"].as_f64() > report["predicted_joules"].as_f64(), "{report}");
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn every_host_also_has_interfaces_that_lead_nowhere() -> Result<()> {
    let lab = four_peers()?;
    // As with a container bridge, one of the addresses is the same on every host.
    on_all(
        &lab,
        "ip link add name bridge0 up type veth peer name inner0; ip link set inner0 up
         ip address add 172.17.0.1/16 dev bridge0; ip address add 10.0.$(($$ % 250)).1/16 dev inner0",
    )?;
    let report = deliver(&lab, &start(&lab, PATIENT)?)?;
    assert_eq!(report["coordinator_bytes_sent"], SIZE, "{report}");
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn a_relay_gets_a_new_address_midway() -> Result<()> {
    let lab = four_peers()?;
    deliver_despite(&lab, &start(&lab, "")?, || readdress(&lab.hosts[2], "10.77.9.9"))?;
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn two_peers_swap_addresses_between_jobs() -> Result<()> {
    let lab = four_peers()?;
    let fleet = start(&lab, "")?;
    deliver(&lab, &fleet)?;
    readdress(&lab.hosts[1], &lab.hosts[3].address)?;
    readdress(&lab.hosts[3], &lab.hosts[1].address)?;
    on_all(&lab, "ip neighbour flush dev eth0")?;
    deliver(&lab, &fleet)?;
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn the_network_has_only_ipv6() -> Result<()> {
    let lab = four_peers()?;
    for (host, number) in lab.hosts.iter().zip(1..) {
        host.net.run(&format!(
            "ip -4 address flush dev eth0; sysctl -q net.ipv6.conf.eth0.disable_ipv6=0
             ip address add fd77::{number}/64 dev eth0 nodad"
        ))?;
    }
    let report = deliver(&lab, &start(&lab, &format!("--listen [fd77::1]:{PORT} {PATIENT}"))?)?;
    assert_eq!(report["coordinator_bytes_sent"], SIZE, "{report}");
    Ok(())
}

/// Only off loopback does the coordinator count on waking a peer, and plan for it from memory.
#[test]
#[ignore = "needs root"]
fn a_sleeper_that_could_be_woken_is_delivered_only_on_its_own_word() -> Result<()> {
    // The sleep command returns at once, so nothing really sleeps.
    const WAKEABLE: &str =
        "--wake-on-lan --sleep command --sleep-command /bin/true --switch-time 0s";
    let lab = Lab::new(&[Link { mbit: 100, switch: 0 }; 2])?;
    let binaries = Path::new(env!("CARGO_BIN_EXE_fdist")).with_file_name("");
    let flags = |host: &Host| if host.is_server() { "--patience 3s" } else { WAKEABLE }.to_owned();
    let mut fleet = Fleet::start(&lab, &binaries, flags)?;
    let (peer, release) = (&lab.hosts[1], lab.release(1000)?);
    let path = release.to_str().context("the lab's path is not text")?;
    fleet.json(&["push", path])?;
    assert_eq!(fleet.json(&["peers"])?[0]["wake_on_lan"], true);

    fs::set_permissions(&release, PermissionsExt::from_mode(0o755))?;
    for (job, copy_is_deleted, standing) in [("2", false, "behind"), ("3", true, "unconfirmed")] {
        fleet.daemons.pop();
        if copy_is_deleted {
            fs::remove_file(peer.copy())?;
        }
        fleet.json(&["push", path, "--detach"])?;
        let ends_as = |state: &str| {
            let has_ended = || Ok(fleet.json(&["status", job])?["state"] == state);
            wait_until(state, LIMIT, has_ended).with_context(|| fleet.logs())
        };
        ends_as("partial")?;
        assert_eq!(fleet.json(&["status", job])?["delivered"], 0);
        assert_eq!(fleet.json(&["releases"])?[0]["peers"][0]["state"], standing);

        let line = format!("peer --state-dir state --dest dest {WAKEABLE}");
        let daemon = peer.start(binaries.join("fdistd"), line.split(' '))?;
        ends_as("done")?;
        assert_eq!(fs::metadata(peer.copy())?.permissions().mode() & 0o777, 0o755);
        fleet.daemons.push(daemon);
    }
    Ok(())
}

fn four_peers() -> Result<Lab> {
    Lab::new(&[Link { mbit: 20, switch: 0 }; 5])
}

fn start<'a>(lab: &'a Lab, server_flags: &str) -> Result<Fleet<'a>> {
    let binaries = Path::new(env!("CARGO_BIN_EXE_fdist")).with_file_name("");
    Fleet::start(lab, &binaries, |host| {
        let own = if host.is_server() { server_flags } else { "--switch-time 2s --sleep idle" };
        format!("--link-rate {}Mbit {own}", host.link.mbit)
    })
}

/// Pushes a new release, checks every copy, and returns the report.
fn deliver(lab: &Lab, fleet: &Fleet) -> Result<Value> {
    deliver_despite(lab, fleet, || Ok(()))
}

/// Delivers like [`deliver`], and causes `fault` once the second peer has a sixth of the release.
///
/// It waits until the job is done, and not until a push would return. A peer that misses the roll
/// call, because its address has just changed or the machine is busy, catches up in a later round.
fn deliver_despite(lab: &Lab, fleet: &Fleet, fault: impl Fn() -> Result<()>) -> Result<Value> {
    let received = || -> Result<u64> {
        let link: Value = serde_json::from_str(&lab.hosts[2].net.run("ip -j -s link show eth0")?)?;
        link[0]["stats64"]["rx"]["bytes"].as_u64().context("no counter")
    };
    let (release, before) = (lab.release(SIZE)?, received()?);
    let path = release.to_str().context("the lab's path is not text")?;
    let job = fleet.json(&["push", path, "--detach"])?["job"].to_string();

    let is_under_way = || Ok(received()? > before + SIZE / 6);
    wait_until("the transfer is under way", LIMIT, is_under_way).with_context(|| fleet.logs())?;
    fault()?;
    let is_done = || {
        let status = fleet.json(&["status", &job])?;
        ensure!(status["failed"] == 0 && status["state"] != "failed", "{status}");
        Ok(status["state"] == "done")
    };
    wait_until("the job is done", LIMIT, is_done).with_context(|| fleet.logs())?;
    lab.compare_copies(&release)?;
    fleet.json(&["report", &job])
}

fn on_all(lab: &Lab, script: &str) -> Result<()> {
    for host in &lab.hosts {
        host.net.run(script)?;
    }
    Ok(())
}

fn readdress(host: &Host, address: &str) -> Result<()> {
    host.net.run(&format!("ip address flush dev eth0; ip address add {address}/16 dev eth0"))?;
    Ok(())
}

fn drop_packets(host: &Host, matching: &str) -> Result<()> {
    let chain = format!("type filter hook input priority 0; {matching} counter drop;");
    host.net.run(&format!("nft 'table ip fault {{ chain fault {{ {chain} }}; }}'"))?;
    Ok(())
}

/// Checks that the host's filter really dropped packets. Otherwise the test would prove nothing.
fn assert_dropped(host: &Host) -> Result<()> {
    let rules = host.net.run("nft list table ip fault")?;
    assert!(!rules.contains("packets 0 "), "{} dropped nothing: {rules}", host.name);
    Ok(())
}
