//! What hosts find out about their own links.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, OpenFlags};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::{
    LIMIT, PATIENT,
    delay::DelayLine,
    deliver,
    fleet::Fleet,
    four_peers,
    lab::{Host, Lab, Link, Process, wait_until},
    start,
};

const PEER: &str = "peer --state-dir state --dest dest --sleep idle";

#[test]
#[ignore = "needs root"]
fn a_peer_reports_its_switch_remembers_it_and_follows_a_move() -> Result<()> {
    let lab = one_peer()?;
    let (mut fleet, peer) = (start(&lab, "")?, &lab.hosts[1]);
    assert!(peer.net.run("ip maddress show dev eth0")?.contains("01:80:c2:00:00:0e"));
    announce(&lab, "first", 120)?;
    await_switch(&lab, &fleet, Some("first"))?;

    // The doctor reads what the restarted daemon has published, before any new announcement.
    stop(fleet.daemons.pop().context("no daemon")?)?;
    fleet.await_online(0)?;
    fleet.daemons.push(peer.start(program("fdistd"), PEER.split(' '))?);
    fleet.await_online(1)?;
    let mut doctor = peer.net.command(program("fdist"));
    let findings =
        doctor.args(["doctor", "--state-dir", "state"]).current_dir(&peer.dir).output()?;
    let findings = String::from_utf8(findings.stdout)?;
    assert!(findings.contains(r#""first", port "7""#), "{findings}");

    announce(&lab, "second", 120)?;
    await_switch(&lab, &fleet, Some("second"))?;
    announce(&lab, "first", 0)?;
    announce(&lab, "second", 1)?;
    await_switch(&lab, &fleet, None)
}

#[test]
#[ignore = "needs root"]
fn a_peer_without_packet_sockets_learns_its_switch_from_the_listener() -> Result<()> {
    let lab = one_peer()?;
    let (mut fleet, peer) = (start(&lab, "")?, &lab.hosts[1]);
    stop(fleet.daemons.pop().context("no daemon")?)?;
    fleet.await_online(0)?;
    // The two share a `/var/lib` of their own.
    let script = format!(
        "mount -t tmpfs none /var/lib
         setpriv --pdeathsig KILL \"$0\" lldp &
         until [ -e /var/lib/fdist-lldp/switches.json ]; do sleep 0.1; done
         echo $! >listener.pid
         exec setpriv --bounding-set -net_raw \"$0\" {PEER} --log-level debug"
    );
    fleet.daemons.push(with_own_mounts(peer, &script)?);
    fleet.await_online(1)?;
    assert!(fleet.daemons[1].output().contains("leaving it to `fdistd lldp`"));
    announce(&lab, "first", 120)?;
    await_switch(&lab, &fleet, Some("first"))?;

    let listener = std::fs::read_to_string(peer.dir.join("listener.pid"))?;
    let status = std::fs::read_to_string(format!("/proc/{}/status", listener.trim()))?;
    assert!(status.contains("CapPrm:\t0000000000000000"), "{status}");
    peer.net.run(&format!("kill {listener}"))?;
    await_switch(&lab, &fleet, None)
}

#[test]
#[ignore = "needs root"]
fn a_peer_notices_a_route_through_a_tunnel_and_puts_a_container_bridge_last() -> Result<()> {
    let lab = one_peer()?;
    let (mut fleet, peer) = (start(&lab, "")?, &lab.hosts[1]);
    stop(fleet.daemons.pop().context("no daemon")?)?;
    // The kernel lists the bridge's address before the one that is given to the later interface.
    peer.net.run(&format!(
        "ip link add name docker0 up type bridge; ip address add 172.17.0.1/16 dev docker0
         ip link add name veth0 up master docker0 type veth peer name inner0; ip link set inner0 up
         ip link add name lan0 link eth0 up type macvlan
         ip address flush dev eth0; ip address add {}/16 dev lan0
         ip tuntap add name tun0 mode tun; ip address add 10.77.9.9/32 dev tun0; ip link set tun0 up",
        peer.address
    ))?;
    let script = format!("mount -t sysfs none /sys; exec \"$0\" {PEER}");
    fleet.daemons.push(with_own_mounts(peer, &script)?);
    lab.server().net.run("ip neighbour flush dev eth0")?;
    let has_restarted = |record: &Value| record["profile"]["addresses"][1].is_string();
    let profile = &await_record(&lab, &fleet, peer, has_restarted)?["profile"];
    let address = |index: usize| profile["addresses"][index].as_str().unwrap_or_default();
    assert!(
        address(0).starts_with(&peer.address) && address(1).starts_with("172.17."),
        "{profile}"
    );

    // Packets still get through, but now they leave from the tunnel's address.
    peer.net.run(&format!("ip route add {} dev lan0 src 10.77.9.9", lab.server().address))?;
    await_record(&lab, &fleet, peer, |record| record["attachment"]["medium"] == "Tunnel")?;
    Ok(())
}

#[test]
#[ignore = "needs root"]
fn a_far_peer_reports_its_round_trip_and_is_delivered_despite_loss() -> Result<()> {
    let lab = four_peers()?;
    let _line = DelayLine::insert(&lab, &lab.hosts[4], Duration::from_millis(30), 0.002)?;
    let fleet = start(&lab, PATIENT)?;
    deliver(&lab, &fleet)?;
    let micros = |record: &Value| record["attachment"]["round_trip"].as_u64();
    await_record(&lab, &fleet, &lab.hosts[4], |record| micros(record) >= Some(30_000))?;
    for near in &lab.hosts[1..4] {
        await_record(&lab, &fleet, near, |record| micros(record).is_some_and(|it| it < 10_000))?;
    }
    Ok(())
}

fn one_peer() -> Result<Lab> {
    Lab::new(&[Link { mbit: 20, switch: 0 }; 2])
}

fn program(name: &str) -> PathBuf {
    Path::new(env!("CARGO_BIN_EXE_fdist")).with_file_name(name)
}

/// Runs a script on `host` in a mount namespace of its own. Its `$0` is `fdistd`.
fn with_own_mounts(host: &Host, script: &str) -> Result<Process> {
    let fdistd = program("fdistd");
    let fdistd = fdistd.to_str().context("the program's path is not text")?;
    host.start("unshare", ["--mount", "sh", "-ec", script, fdistd])
}

fn stop(daemon: Process) -> Result<()> {
    kill_process(Pid::from_child(&daemon.child), Signal::TERM)?;
    daemon.wait(LIMIT)
}

/// Sends one LLDP frame to the first peer, from port 7 of a switch with that chassis.
fn announce(lab: &Lab, chassis: &str, seconds_to_live: u8) -> Result<()> {
    let script = format!(
        r"import socket
link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
link.bind(('{}', 0))
link.send(bytes.fromhex('0180c200000e 020000000001 88cc 02{:02x}07') + b'{chassis}'
    + bytes.fromhex('04020737 060200{seconds_to_live:02x} 0e0400040004') + bytes(32))",
        lab.hosts[1].name,
        chassis.len() + 1
    );
    let output = lab.switches.command("python3").args(["-c", &script]).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

fn await_switch(lab: &Lab, fleet: &Fleet, chassis: Option<&str>) -> Result<()> {
    let is_on = |record: &Value| record["attachment"]["switch"]["chassis"].as_str() == chassis;
    await_record(lab, fleet, &lab.hosts[1], is_on).map(drop)
}

/// Waits until the coordinator has stored a record of `peer` that is `wanted`, and returns it.
fn await_record(
    lab: &Lab,
    fleet: &Fleet,
    peer: &Host,
    wanted: impl Fn(&Value) -> bool,
) -> Result<Value> {
    let path = lab.server().dir.join("state/coordinator.db");
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let mut record = Value::Null;
    let waited = wait_until("the coordinator has stored the link", LIMIT, || {
        let query = "SELECT record FROM peers WHERE record ->> 'name' = ?";
        let text: String = db.query_row(query, [&peer.name], |row| row.get(0))?;
        record = serde_json::from_str(&text)?;
        Ok(wanted(&record))
    });
    waited.with_context(|| format!("{record}\n{}", fleet.logs()))?;
    Ok(record)
}
