//! The packet sockets on which announcements arrive. Opening them takes `CAP_NET_RAW`.
//!
//! Each socket is for one EtherType, so the kernel never even shows it an IP packet.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
};

use nix::{
    ifaddrs::getifaddrs,
    libc,
    net::if_::InterfaceFlags,
    setsockopt_impl, sockopt_impl,
    sys::socket::{LinkAddr, recvfrom, setsockopt},
};
use socket2::{Domain, SockFilter, Socket, Type};
use tokio::{io::Interest, net::UdpSocket};

use super::frame::{self, Announcement};

const ETHERNET_HEADER_BYTES: usize = 14;
const MAX_FRAME_BYTES: usize = 1518;

sockopt_impl!(JoinGroup, SetOnly, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, libc::packet_mreq);
sockopt_impl!(LockFilter, SetOnly, libc::SOL_SOCKET, libc::SO_LOCK_FILTER, bool);

/// A way in which switches announce themselves.
#[derive(Clone, Copy)]
pub struct Protocol {
    ether_type: u16,
    group: [u8; 6],
    read: fn(&[u8]) -> Option<Announcement>,
}

pub const LLDP: Protocol =
    Protocol { ether_type: 0x88cc, group: [0x01, 0x80, 0xc2, 0, 0, 0x0e], read: frame::lldp };
/// CDP has no EtherType of its own. The kernel gives this one to all frames with an LLC header.
pub const CDP: Protocol = Protocol {
    ether_type: libc::ETH_P_802_2 as u16,
    group: [0x01, 0x00, 0x0c, 0xcc, 0xcc, 0xcc],
    read: frame::cdp,
};

/// Receives one protocol on every interface.
pub struct PacketSocket {
    /// It is wrapped as UDP only to wait for it. tokio's wrapper for other sockets needs `unsafe`.
    socket: UdpSocket,
    protocol: Protocol,
}

/// An Ethernet interface, with or without an IP address.
pub struct Port {
    pub name: String,
    pub has_carrier: bool,
}

impl PacketSocket {
    pub fn open(protocol: Protocol) -> io::Result<Self> {
        let ether_type = i32::from(protocol.ether_type.to_be());
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(ether_type.into()))?;
        socket.attach_filter(&only_to(protocol.group))?;
        // With the filter locked, the socket can never be turned to reading other traffic.
        setsockopt(&socket, LockFilter, &true)?;
        Ok(Self { socket: UdpSocket::from_std(OwnedFd::from(socket).into())?, protocol })
    }

    /// Tells the card to let the protocol's frames through, for as long as the socket is open.
    pub fn join(&self, interface: usize) -> io::Result<()> {
        let [a, b, c, d, e, f] = self.protocol.group;
        let request = libc::packet_mreq {
            mr_ifindex: interface as _,
            mr_type: libc::PACKET_MR_MULTICAST as _,
            mr_alen: 6,
            mr_address: [a, b, c, d, e, f, 0, 0],
        };
        Ok(setsockopt(&self.socket, JoinGroup, &request)?)
    }

    /// Waits until a frame may have arrived. It is safe to cancel.
    pub async fn readable(&self) {
        if self.socket.readable().await.is_err() {
            std::future::pending().await
        }
    }

    /// The announcements in up to `limit` waiting frames, each with its interface's index.
    pub fn take(&self, limit: usize) -> Vec<(usize, Announcement)> {
        let mut frame = [0; MAX_FRAME_BYTES];
        let next = || {
            let receive = || Ok(recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut frame)?);
            let (length, from) = self.socket.try_io(Interest::READABLE, receive).ok()?;
            let said = frame.get(ETHERNET_HEADER_BYTES..length).and_then(self.protocol.read);
            Some(from.map(|from| from.ifindex()).zip(said))
        };
        std::iter::from_fn(next).take(limit).flatten().collect()
    }
}

/// The machine's Ethernet interfaces, each with its index.
pub fn ports() -> io::Result<impl Iterator<Item = (usize, Port)>> {
    Ok(getifaddrs()?.filter_map(|interface| {
        let link = *interface.address?.as_link_addr()?;
        let has_carrier = interface.flags.contains(InterfaceFlags::IFF_RUNNING);
        let port = Port { name: interface.interface_name, has_carrier };
        (link.hatype() == libc::ARPHRD_ETHER).then(|| (link.ifindex(), port))
    }))
}

/// A kernel filter that passes only frames to `group`. Without it, spanning tree would wake the
/// listener every two seconds.
fn only_to([a, b, c, d, e, f]: [u8; 6]) -> [SockFilter; 6] {
    let load = |size, at| SockFilter::new((libc::BPF_LD | size | libc::BPF_ABS) as u16, 0, 0, at);
    let expect = |value, else_skip| {
        SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, 0, else_skip, value)
    };
    let pass = |bytes| SockFilter::new(libc::BPF_RET as u16, 0, 0, bytes);
    [
        load(libc::BPF_W, 0),
        expect(u32::from_be_bytes([a, b, c, d]), 3),
        load(libc::BPF_H, 4),
        expect(u32::from_be_bytes([0, 0, e, f]), 1),
        pass(MAX_FRAME_BYTES as u32),
        pass(0),
    ]
}
