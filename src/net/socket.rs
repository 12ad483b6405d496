//! The UDP socket under an endpoint, and the look-up of host names.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::Arc,
};

use fdist_proto::HostPort;
use futures_util::future::join_all;
use socket2::{Domain, Socket, Type};

use super::error::NetError;

/// The buffer that a gigabit link needs in order to lose nothing during a pause of some 30 ms.
pub const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// Where an endpoint listens. Port 0 picks a free one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listen {
    At(SocketAddr),
    /// On all addresses, IPv4 and IPv6.
    Port(u16),
    /// As `Port`, but on a free port if this one is taken.
    PortOrFree(u16),
}

/// Every address of `hosts`, in order. Fails only if there is none.
pub async fn resolve(hosts: &[HostPort]) -> Result<Vec<SocketAddr>, NetError> {
    let lookups = join_all(hosts.iter().map(|host| tokio::net::lookup_host(host.as_str()))).await;
    let mut addresses = Vec::new();
    let mut failure = NetError::NoAnswer(Vec::new());
    for (host, lookup) in hosts.iter().zip(lookups) {
        match lookup {
            Ok(found) => addresses.extend(found),
            Err(cause) => failure = NetError::Resolve { host: host.to_string(), cause },
        }
    }
    if addresses.is_empty() { Err(failure) } else { Ok(addresses) }
}

/// The socket, and the size of the receive buffer that the kernel granted.
pub(super) fn bind(listen: Listen) -> Result<(UdpSocket, usize), NetError> {
    match listen {
        Listen::At(address) => open(address).map_err(|cause| match cause.kind() {
            io::ErrorKind::AddrInUse => NetError::PortInUse(address),
            _ => NetError::Listen { address, cause },
        }),
        Listen::Port(port) => match bind(Listen::At((Ipv6Addr::UNSPECIFIED, port).into())) {
            // The kernel has no IPv6.
            Err(NetError::Listen { .. }) => bind(Listen::At((Ipv4Addr::UNSPECIFIED, port).into())),
            result => result,
        },
        Listen::PortOrFree(port) => match bind(Listen::Port(port)) {
            Err(NetError::PortInUse(_)) => bind(Listen::Port(0)),
            result => result,
        },
    }
}

/// Starts QUIC on the socket. It must be called on a tokio runtime.
pub(super) fn endpoint(
    socket: UdpSocket,
    config: quinn::EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> Result<quinn::Endpoint, NetError> {
    let address = local_address(&socket);
    quinn::Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))
        .map_err(|cause| NetError::Listen { address, cause })
}

pub(super) fn local_address(socket: &UdpSocket) -> SocketAddr {
    socket.local_addr().expect("a bound socket has an address")
}

/// Undoes the mapping of IPv4 addresses that a dual-stack socket applies.
pub(super) fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

fn open(address: SocketAddr) -> io::Result<(UdpSocket, usize)> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket.bind(&address.into())?;
    // Linux reports twice what it granted, to count its own bookkeeping.
    let granted = socket.recv_buffer_size()? / 2;
    Ok((socket.into(), granted))
}
