//! The socket for probes. It never blocks, and a packet that cannot be sent counts as lost.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    time::{Duration, SystemTime},
};

use fdist_proto::{LOAD_PAYLOAD_BYTES, Moment, Span};
use nix::{
    errno::Errno,
    sys::{
        socket::{
            ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmsg,
            sendmmsg, sendmsg, setsockopt, sockopt,
        },
        time::TimeSpec,
    },
};

use super::PROBE_PORT;
use crate::net::socket::{self, Listen};

/// The most packets in one call. GSO takes at most 64 KiB.
pub(super) const MAX_BATCH: usize = 48;
/// The size of a buffer that holds whatever one call to [`ProbeSocket::receive`] can bring.
pub(super) const RECEIVE_BYTES: usize = 1 << 16;

pub(super) struct ProbeSocket {
    socket: UdpSocket,
    address: SocketAddr,
    offload: bool,
    control: Vec<u8>,
}

/// One packet, or several from one sender that the kernel has joined (GRO).
pub(super) struct Arrival<'a> {
    pub from: SocketAddr,
    /// When the kernel received it, on the clock of [`wall_clock`].
    pub at: Moment,
    pub packets: std::slice::Chunks<'a, u8>,
}

impl ProbeSocket {
    pub fn bind(ip: IpAddr, offload: bool) -> io::Result<Self> {
        let at = |port| socket::bind(Listen::At(SocketAddr::new(ip, port)));
        let bound = if ip.is_unspecified() {
            socket::bind(Listen::PortOrFree(PROBE_PORT))
        } else {
            at(PROBE_PORT).or_else(|_| at(0))
        };
        let (socket, _) = bound.map_err(io::Error::other)?;
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        // A kernel without GRO delivers packets one by one, and one without GSO would ignore the
        // segment size and send a batch as one fragmented packet.
        let _optional = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        let offload = offload && setsockopt(&socket, sockopt::UdpGsoSegment, &0).is_ok();
        let (address, control) = (socket.local_addr()?, nix::cmsg_space!(TimeSpec, i32));
        Ok(Self { socket, address, offload, control })
    }

    pub fn port(&self) -> u16 {
        self.address.port()
    }

    pub fn send(&self, packet: &[u8], to: SocketAddr) {
        if let Some(to) = self.destination(to) {
            drop(self.socket.send_to(packet, to));
        }
    }

    /// Sends `count` copies of a packet of load, at most [`MAX_BATCH`], and says how many left.
    pub fn send_load(&mut self, packet: &[u8], count: usize, to: SocketAddr) -> usize {
        let Some(to) = self.destination(to).map(SockaddrStorage::from) else { return 0 };
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        if self.offload {
            let segment = [ControlMessage::UdpGsoSegments(&(LOAD_PAYLOAD_BYTES as u16))];
            let copies = &[IoSlice::new(packet); MAX_BATCH][..count];
            match sendmsg(fd, copies, &segment, flags, Some(&to)) {
                Ok(_) => return count,
                Err(Errno::EIO | Errno::EINVAL) => self.offload = false,
                Err(_) => return 0,
            }
        }
        let mut headers = MultiHeaders::preallocate(count, None);
        let copies = &[[IoSlice::new(packet)]; MAX_BATCH][..count];
        sendmmsg(fd, &mut headers, copies, vec![Some(to); count], [], flags)
            .map_or(0, Iterator::count)
    }

    /// `None` if nothing waits.
    pub fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> Option<Arrival<'a>> {
        let (fd, mut parts) = (self.socket.as_raw_fd(), [IoSliceMut::new(buffer)]);
        let message =
            recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut self.control), MsgFlags::empty())
                .ok()?;
        let (length, from) = (message.bytes, message.address?);
        let (mut at, mut segment) = (None, length);
        for control in message.cmsgs().into_iter().flatten() {
            match control {
                ControlMessageOwned::ScmTimestampns(time) => at = Some(moment(time.into())),
                ControlMessageOwned::UdpGroSegments(size) => segment = size as usize,
                _ => {}
            }
        }
        let v4 = from.as_sockaddr_in().map(|it| SocketAddr::from(*it));
        let from = v4.or(from.as_sockaddr_in6().map(|it| SocketAddr::from(*it)))?;
        let packets = buffer.get(..length)?.chunks(segment.max(1));
        Some(Arrival { from, at: at.unwrap_or_else(wall_clock), packets })
    }

    /// The address in the form that this socket takes, unless it is not that of a single host.
    fn destination(&self, mut to: SocketAddr) -> Option<SocketAddr> {
        to = Some(socket::canonical(to)).filter(|to| is_unicast(*to))?;
        if let (IpAddr::V4(ip), true) = (to.ip(), self.address.is_ipv6()) {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        Some(to)
    }
}

impl AsFd for ProbeSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The clock with which the kernel stamps arrivals.
pub(super) fn wall_clock() -> Moment {
    moment(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// The bytes on an Ethernet link of a packet of load to or from this host.
pub(super) fn load_frame_bytes(partner: SocketAddr) -> u64 {
    let ip_header = if partner.ip().to_canonical().is_ipv4() { 20 } else { 40 };
    14 + ip_header + 8 + LOAD_PAYLOAD_BYTES as u64
}

/// A subnet's broadcast address passes this check, but the kernel refuses to send to it.
pub(super) fn is_unicast(address: SocketAddr) -> bool {
    let ip = address.ip().to_canonical();
    let is_broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
    !(ip.is_unspecified() || ip.is_multicast() || is_broadcast || address.port() == 0)
}

fn moment(since_epoch: Duration) -> Moment {
    Moment(0) + Span::from(since_epoch)
}
