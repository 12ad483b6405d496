//! This machine's addresses and cards, and Wake-on-LAN for its neighbours.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket},
};

use fdist_proto::{Interface, Mac, Subnet};
use if_addrs::IfAddr;

use super::{Sysfs, link::Link, sysfs::attribute};

/// Magic packets customarily go to the discard port. Network cards look only at the payload.
const MAGIC_PORT: u16 = 9;

/// How this machine reaches an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The name of the interface, such as `eth0`.
    pub name: String,
    /// The local address that packets leave from.
    pub address: IpAddr,
    pub interface: Interface,
    pub link: Link,
    /// The card that a neighbour's magic packet would reach, if there is one.
    pub waking_card: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum WakeError {
    #[error("this machine has no interface in {0}; an awake peer there must send the magic packet")]
    NotOnSubnet(Subnet),
    #[error("cannot send a magic packet: {0}")]
    Io(#[from] io::Error),
}

/// The addresses at which other machines may reach this one, best first. Loopback is left out.
pub fn addresses() -> Vec<IpAddr> {
    let sysfs = Sysfs::system();
    let mut found = if_addrs::get_if_addrs().unwrap_or_default();
    found.retain(|local| local.is_oper_up() && !local.is_loopback() && !local.is_link_local());
    found.sort_by_cached_key(|local| (link_of(&sysfs, local).preference(), local.ip().is_ipv6()));
    found.iter().map(if_addrs::Interface::ip).collect()
}

/// Looks up the route to an address, without sending anything. Returns `None` while there is no
/// route.
pub fn route(to: IpAddr) -> Option<Route> {
    let to = to.to_canonical();
    let any: IpAddr =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let probe = UdpSocket::bind((any, 0)).ok()?;
    probe.connect((to, MAGIC_PORT)).ok()?;
    let address = probe.local_addr().ok()?.ip();
    let local = if_addrs::get_if_addrs().ok()?.into_iter().find(|local| local.ip() == address)?;
    Some(route_through(&Sysfs::system(), &local))
}

/// Broadcasts one magic packet on the local interface that lies in `subnet`. It never blocks.
///
/// The destination is worked out from that interface, so no request can aim a packet elsewhere.
pub fn send_magic_packet(mac: Mac, subnet: Subnet) -> Result<(), WakeError> {
    let (from, to) = if_addrs::get_if_addrs()?
        .iter()
        .find_map(|local| broadcast(&local.addr, local.index, subnet))
        .ok_or(WakeError::NotOnSubnet(subnet))?;
    let socket = UdpSocket::bind((from, 0))?;
    socket.set_nonblocking(true)?;
    socket.set_broadcast(true)?;
    socket.send_to(&magic_packet(mac), to)?;
    Ok(())
}

fn route_through(sysfs: &Sysfs, local: &if_addrs::Interface) -> Route {
    let (link, subnet) = (link_of(sysfs, local), subnet_of(&local.addr));
    let (card, card_mac) = link.waking_card(sysfs).unzip();
    // These prefixes leave no address for a broadcast.
    let has_neighbours = subnet.network.is_ipv6() || subnet.prefix < 31;
    Route {
        name: interface_name(local).to_owned(),
        address: local.ip(),
        interface: Interface { mac: card_mac.or(mac_of(local)), subnet },
        link,
        waking_card: card.filter(|_| has_neighbours),
    }
}

fn mac_of(local: &if_addrs::Interface) -> Option<Mac> {
    local.mac_addr().filter(|mac| !mac.is_zero()).map(|mac| Mac(mac.octets()))
}

fn link_of(sysfs: &Sysfs, local: &if_addrs::Interface) -> Link {
    let name = interface_name(local);
    // A process that has entered a network namespace may still see the `/sys` of the machine
    // outside, where the same name means another interface.
    let agrees = |key, ours: Option<String>| {
        ours.is_none() || attribute(&sysfs.interface(name), key) == ours
    };
    if agrees("ifindex", local.index.map(|index| index.to_string()))
        && agrees("address", mac_of(local).map(|mac| mac.to_string()))
    {
        Link::of(sysfs, name)
    } else {
        Link::unknown(name, local.is_p2p())
    }
}

/// A second address of `eth0` may be labelled `eth0:1`.
fn interface_name(local: &if_addrs::Interface) -> &str {
    local.name.split_once(':').map_or(&local.name, |(name, _)| name)
}

/// The source and destination that reach all of `subnet`, if `local` lies in it.
fn broadcast(local: &IfAddr, index: Option<u32>, subnet: Subnet) -> Option<(IpAddr, SocketAddr)> {
    if local.is_loopback() || subnet_of(local) != subnet {
        return None;
    }
    let to = match local {
        IfAddr::V4(v4) => (v4.ip | !v4.netmask, MAGIC_PORT).into(),
        IfAddr::V6(_) => {
            let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
            SocketAddrV6::new(all_nodes, MAGIC_PORT, 0, index?).into()
        }
    };
    Some((local.ip(), to))
}

fn subnet_of(local: &IfAddr) -> Subnet {
    match local {
        IfAddr::V4(v4) => Subnet { network: (v4.ip & v4.netmask).into(), prefix: v4.prefixlen },
        // DHCPv6 gives an address without its prefix, and the prefix of a LAN is 64 bits long.
        IfAddr::V6(v6) if v6.prefixlen == 128 && !v6.ip.is_loopback() => {
            Subnet { network: Ipv6Addr::from_bits(v6.ip.to_bits() >> 64 << 64).into(), prefix: 64 }
        }
        IfAddr::V6(v6) => Subnet { network: (v6.ip & v6.netmask).into(), prefix: v6.prefixlen },
    }
}

fn magic_packet(mac: Mac) -> Vec<u8> {
    [vec![0xff; 6], mac.0.repeat(16)].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local(ip: [u8; 4], prefixlen: u8) -> IfAddr {
        let netmask = Ipv4Addr::from_bits(u32::MAX << (32 - prefixlen));
        IfAddr::V4(if_addrs::Ifv4Addr { ip: ip.into(), netmask, prefixlen, broadcast: None })
    }

    #[test]
    fn a_magic_packet_goes_only_to_the_broadcast_address_of_a_local_subnet() {
        let card = local([192, 0, 2, 70], 26);
        let ours = Subnet { network: [192, 0, 2, 64].into(), prefix: 26 };
        assert_eq!(broadcast(&card, None, ours).unwrap().1, ([192, 0, 2, 127], 9).into());
        assert_eq!(broadcast(&card, None, Subnet { prefix: 27, ..ours }), None);
        assert_eq!(broadcast(&card, None, Subnet { network: [0; 4].into(), prefix: 0 }), None);
    }

    #[test]
    fn the_card_of_another_namespace_does_not_lend_its_speed() {
        let fake = crate::host::sysfs::tests::FakeSysfs::new();
        fake.set("net/eth0/device", "").set("net/eth0/speed", 1000).set("net/eth0/ifindex", 2);
        fake.set("net/eth0/address", "02:02:02:02:02:02");
        let rate = |name: &str, index, mac| {
            let interface = if_addrs::Interface {
                name: name.to_owned(),
                addr: local([192, 0, 2, 70], 26),
                index: Some(index),
                oper_status: if_addrs::IfOperStatus::Up,
                is_p2p: false,
                mac_addr: Some(if_addrs::MacAddr([mac; 6])),
            };
            link_of(&fake.sysfs(), &interface).rate
        };
        assert_eq!([rate("eth0", 2, 2), rate("eth0:1", 2, 2)], [Some(1_000_000_000); 2]);
        assert_eq!([rate("eth0", 3, 2), rate("eth0", 2, 6)], [None; 2]);
    }

    #[test]
    fn only_the_card_beneath_the_route_wakes_the_machine_and_by_its_own_address() {
        let fake = crate::host::sysfs::tests::FakeSysfs::new();
        for (card, mac, flag) in
            [("eth0", 1, "disabled"), ("eth1", 2, "enabled"), ("wlan0", 3, "enabled")]
        {
            fake.set(&format!("net/{card}/device/power/wakeup"), flag);
            fake.set(&format!("net/{card}/address"), Mac([mac; 6]))
                .set(&format!("net/{card}/carrier"), 1);
        }
        fake.set("net/wlan0/wireless", "")
            .set("net/br0/bridge/x", "")
            .set("net/br0/lower_eth0", "");
        fake.set("net/bond0/lower_eth1", "").set("net/eth1/bonding_slave/perm_hwaddr", Mac([4; 6]));
        let route = |name: &str, mac, prefix| {
            fake.set(&format!("net/{name}/address"), Mac([mac; 6]));
            let interface = if_addrs::Interface {
                name: name.to_owned(),
                addr: local([192, 0, 2, 70], prefix),
                index: None,
                oper_status: if_addrs::IfOperStatus::Up,
                is_p2p: false,
                mac_addr: Some(if_addrs::MacAddr([mac; 6])),
            };
            let Route { interface, waking_card, .. } = route_through(&fake.sysfs(), &interface);
            (interface.mac.unwrap().0[0], waking_card.map(|card| fake.sysfs().may_wake(&card)))
        };
        assert_eq!(route("br0", 9, 24), (1, Some(false)));
        assert_eq!(route("bond0", 2, 24), (4, Some(true)));
        assert_eq!([route("wlan0", 3, 24).1, route("eth1", 2, 32).1], [None, None]);
    }

    #[test]
    fn an_address_from_dhcpv6_shares_its_subnet_with_its_neighbours() {
        let local = |ip: &str, prefixlen: u8| {
            let netmask = Ipv6Addr::from_bits(u128::MAX << (128 - prefixlen));
            IfAddr::V6(if_addrs::Ifv6Addr {
                ip: ip.parse().unwrap(),
                netmask,
                prefixlen,
                broadcast: None,
            })
        };
        let sleeper = subnet_of(&local("2001:db8:0:7::a3", 128));
        for neighbour in [local("2001:db8:0:7::51", 128), local("2001:db8:0:7:1:2:3:4", 64)] {
            assert_eq!(
                broadcast(&neighbour, Some(2), sleeper).unwrap().1.to_string(),
                "[ff02::1%2]:9"
            );
        }
        assert_eq!(broadcast(&local("2001:db8:0:8::51", 128), Some(2), sleeper), None);
    }

    #[test]
    fn loopback_has_no_mac_and_gets_no_magic_packet() {
        let interface = route(Ipv4Addr::LOCALHOST.into()).unwrap().interface;
        assert_eq!((interface.mac, interface.subnet.to_string()), (None, "127.0.0.0/8".into()));
        assert_eq!(broadcast(&local([127, 0, 0, 1], 8), None, interface.subnet), None);
    }

    #[test]
    fn a_magic_packet_is_six_ones_and_sixteen_macs() {
        let packet = magic_packet(Mac([1, 2, 3, 4, 5, 6]));
        assert_eq!((packet.len(), &packet[..6]), (102, &[0xff; 6][..]));
        assert!(packet[6..].chunks(6).all(|mac| mac == [1, 2, 3, 4, 5, 6]));
    }
}
