//! Delivery over bad networks, made of namespaces. Needs root, iproute2, nftables and ethtool:
//!
//!     cargo test --test lan -- --ignored --test-threads 1

#[allow(dead_code, reason = "shared with the benchmark")]
#[path = "../benches/lan/fleet.rs"]
mod fleet;
#[allow(dead_code, reason = "shared with the benchmark")]
#[path = "../benches/lan/lab.rs"]
mod lab;

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};
use serde_json::Value;

use fleet::{Fleet, PORT};
use lab::{Host, Lab, Link, wait_until};

const SIZE: u64 = 6 << 20;
const LIMIT: Duration = Duration::from_secs(90);

/// Without it, a filter would see and drop whole batches of packets.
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
    lab.peers().iter().try_for_each(assert_dropped)
}

#[test]
#[ignore = "needs root"]
fn every_link_has_a_small_mtu() -> Result<()> {
    let lab = four_peers()?;
    on_all(&lab, "ip link set eth0 mtu 1280")?;
    deliver(&lab, &start(&lab, "")?).map(drop)
}

#[test]
#[ignore = "needs root"]
fn large_packets_begin_to_vanish_midway() -> Result<()> {
    let lab = four_peers()?;
    on_all(&lab, SINGLE_PACKETS)?;
    let tunnel = || drop_packets(&lab.hosts[2], "meta length gt 1280");
    deliver_despite(&lab, &start(&lab, "")?, tunnel)?;
    assert_dropped(&lab.hosts[2])
}

#[test]
#[ignore = "needs root"]
fn the_kernel_begins_to_refuse_offloaded_batches_midway() -> Result<()> {
    let lab = four_peers()?;
    deliver_despite(&lab, &start(&lab, "")?, || on_all(&lab, "ip link set eth0 mtu 1280")).map(drop)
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
    let report = deliver(&lab, &start(&lab, "")?)?;
    assert_eq!(report["coordinator_bytes_sent"], SIZE, "{report}");
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn a_relay_gets_a_new_address_midway() -> Result<()> {
    let lab = four_peers()?;
    deliver_despite(&lab, &start(&lab, "")?, || readdress(&lab.hosts[2], "10.77.9.9")).map(drop)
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
    deliver(&lab, &fleet).map(drop)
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
    let report = deliver(&lab, &start(&lab, &format!("--listen [fd77::1]:{PORT}"))?)?;
    assert_eq!(report["coordinator_bytes_sent"], SIZE, "{report}");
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

/// As [`deliver`], with `fault` struck once the second peer has had a sixth of the release.
fn deliver_despite(lab: &Lab, fleet: &Fleet, fault: impl Fn() -> Result<()>) -> Result<Value> {
    let received = || -> Result<u64> {
        let link: Value = serde_json::from_str(&lab.hosts[2].net.run("ip -j -s link show eth0")?)?;
        link[0]["stats64"]["rx"]["bytes"].as_u64().context("no counter")
    };
    let (release, before) = (lab.release(SIZE)?, received()?);
    let push = fleet.push(&release)?;
    let begun = || Ok(push.ended()? || received()? > before + SIZE / 6);
    wait_until("the transfer is under way", LIMIT, begun).with_context(|| fleet.logs())?;
    fault()?;
    push.wait(LIMIT).with_context(|| fleet.logs())?;
    lab.compare_copies(&release)?;
    let jobs = fleet.json(&["jobs"])?;
    fleet.json(&["report", &jobs.as_array().context("no list of jobs")?.len().to_string()])
}

fn on_all(lab: &Lab, script: &str) -> Result<()> {
    lab.hosts.iter().try_for_each(|host| host.net.run(script).map(drop))
}

fn readdress(host: &Host, address: &str) -> Result<()> {
    host.net
        .run(&format!("ip address flush dev eth0; ip address add {address}/16 dev eth0"))
        .map(drop)
}

fn drop_packets(host: &Host, matching: &str) -> Result<()> {
    let chain = format!("type filter hook input priority 0; {matching} counter drop;");
    host.net.run(&format!("nft 'table ip fault {{ chain fault {{ {chain} }}; }}'")).map(drop)
}

/// Shows that the fault did strike.
fn assert_dropped(host: &Host) -> Result<()> {
    let rules = host.net.run("nft list table ip fault")?;
    assert!(!rules.contains("packets 0 "), "{} dropped nothing: {rules}", host.name);
    Ok(())
}
