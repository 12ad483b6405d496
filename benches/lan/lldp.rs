//! Makes a lab's switches announce themselves by LLDP, out of each port that has a host.

use std::{
    fs::File,
    os::fd::AsRawFd,
    sync::mpsc::{self, RecvTimeoutError, Sender},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use nix::{
    ifaddrs::getifaddrs,
    sched::{CloneFlags, setns},
    sys::socket::{AddressFamily, LinkAddr, MsgFlags, SockFlag, SockType, sendto, socket},
};

use crate::lab::{Lab, Layout};

/// Real switches announce every 30 s. A shorter period only spares the wait before the first push.
const PERIOD: Duration = Duration::from_secs(1);
const TIME_TO_LIVE_SECONDS: u16 = 120;
const NEAREST_BRIDGE: [u8; 6] = [0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e];
const ETHER_TYPE: u16 = 0x88cc;
/// The capabilities that a switch has and those that are enabled: it is a bridge.
const BRIDGE: [u8; 4] = [0, 4, 0, 4];

/// The announcements go on until this is dropped.
pub struct Announcer {
    /// How many hosts get them. Those on a radio do not.
    pub listeners: usize,
    _stop: Sender<()>,
}

impl Announcer {
    pub fn start(lab: &Lab, layout: &Layout) -> Result<Self> {
        let namespace = File::open(format!("/proc/{}/ns/net", lab.switches.pid()))?;
        let wired = lab.hosts.iter().filter(|host| layout.radio(host.link).is_none());
        let ports: Vec<_> = wired.map(|host| (host.name.clone(), host.link.switch)).collect();
        // A socket stays in the namespace in which it was made, so only this thread has to enter.
        let open = move || -> Result<_> {
            setns(namespace, CloneFlags::CLONE_NEWNET)?;
            let socket =
                socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
            let announcement = |(port, switch): &(String, usize)| {
                let address = address_of(port)?;
                Ok((address, frame(address.addr().context("no address")?, *switch, port)))
            };
            Ok((socket, ports.iter().map(announcement).collect::<Result<Vec<_>>>()?))
        };
        let opened = thread::spawn(open).join().ok().context("a thread panicked")?;
        let (socket, frames) = opened.context("cannot open the switches' ports for LLDP")?;

        let (listeners, (stop, stopped)) = (frames.len(), mpsc::channel());
        thread::spawn(move || {
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                for (port, frame) in &frames {
                    // A full queue drops an announcement, as it would any other frame.
                    let _ = sendto(socket.as_raw_fd(), frame, port, MsgFlags::MSG_DONTWAIT);
                }
            }
        });
        Ok(Self { listeners, _stop: stop })
    }
}

fn address_of(port: &str) -> Result<LinkAddr> {
    let mut entries = getifaddrs()?.filter(|entry| entry.interface_name == port);
    entries.find_map(|entry| entry.address?.as_link_addr().copied()).context("no such port")
}

fn frame(source: [u8; 6], switch: usize, port: &str) -> Vec<u8> {
    let [high, low] = (switch as u16).to_be_bytes();
    let name = format!("sw-{switch}");
    // The chassis is given as a MAC address (subtype 4), and the port by its name (subtype 5).
    let fields: [(u16, &[u8]); 6] = [
        (1, &[4, 0x02, 0x77, 0, 0, high, low]),
        (2, &[&[5], port.as_bytes()].concat()),
        (3, &TIME_TO_LIVE_SECONDS.to_be_bytes()),
        (5, name.as_bytes()),
        (7, &BRIDGE),
        (0, &[]),
    ];
    let mut frame = [&NEAREST_BRIDGE[..], &source, &ETHER_TYPE.to_be_bytes()].concat();
    for (kind, value) in fields {
        frame.extend((kind << 9 | value.len() as u16).to_be_bytes());
        frame.extend(value);
    }
    frame
}
