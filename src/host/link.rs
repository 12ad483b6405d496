//! What kind of link an interface is, and which network cards lie beneath it.
//!
//! Bridges, bonds and VLANs claim speeds of their own, and so do the virtual interfaces of
//! containers. Only a real card's speed is believed.

use std::{cmp::Reverse, fs, path::Path};

use fdist_proto::{Mac, Medium};

use super::{Sysfs, sysfs::attribute, wifi};

/// The most interfaces that are looked at beneath one. A host of containers may have hundreds.
const MAX_INTERFACES: usize = 1024;

/// Values of `DEVTYPE` in an interface's `uevent`.
const WIRELESS_TYPES: [&str; 2] = ["wlan", "wwan"];
const TUNNEL_TYPES: [&str; 8] =
    ["wireguard", "ppp", "vxlan", "geneve", "gtp", "l2tpeth", "ovpn", "ovpn-dco"];
/// The hardware types of PPP, IPIP, IPv6 tunnels, SIT, GRE and GRE over IPv6, and the one without
/// any header, which tun, WireGuard and xfrm use.
const TUNNEL_HARDWARE: [&str; 7] = ["512", "768", "769", "776", "778", "823", "65534"];

/// The link that an interface sends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    kind: Kind,
    /// The kernel's index of its first card.
    card: Option<u32>,
    /// The rate in bit/s, if a real card reports one.
    pub rate: Option<u64>,
    /// The interface and those beneath it that lead out of the machine, lowest first. A switch's
    /// announcements arrive on one of them.
    pub interfaces: Vec<String>,
}

/// The kinds are ordered by how likely another machine is to reach this one that way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    WiredCard,
    WirelessCard,
    /// It has nothing beneath it, like the `eth0` of a container.
    Virtual,
    Tunnel,
    /// A bridge without a card, which joins this machine's containers or virtual machines.
    LocalBridge,
}

/// An interface that was found by following `lower_*`.
struct Lower {
    name: String,
    /// The position of the interface above it in the list of those found.
    upper: usize,
    kind: Option<Kind>,
}

impl Link {
    /// Follows `interface` down to its cards. Of several, the slowest that has a carrier counts,
    /// because one connection uses only one of them.
    pub fn of(sysfs: &Sysfs, interface: &str) -> Self {
        let found = descend(sysfs, interface);
        let folder = |index: usize| sysfs.interface(&found[index].name);
        let has_carrier = |index| attribute(&folder(index), "carrier").as_deref() == Some("1");
        let is_card = |index: &usize| found[*index].kind.is_some_and(|kind| kind < Kind::Virtual);
        let mut cards: Vec<usize> = (0..found.len()).filter(is_card).collect();
        if cards.iter().copied().any(has_carrier) {
            cards.retain(|card| has_carrier(*card));
        }
        let Some(kind) = cards.iter().filter_map(|card| found[*card].kind).min() else {
            let kind = match found[0].kind {
                Some(kind) => kind,
                None if found.iter().any(|lower| is_bridge(sysfs, lower)) => Kind::LocalBridge,
                None => found.iter().filter_map(|lower| lower.kind).min().unwrap_or(Kind::Virtual),
            };
            // Any port of such a bridge may be the one that leads out, as inside a container.
            let is_port = |lower: &&Lower| lower.kind == Some(Kind::Virtual);
            let ports = found[1..].iter().filter(is_port).map(|lower| lower.name.clone());
            return Self {
                kind,
                card: None,
                rate: None,
                interfaces: ports.chain([interface.into()]).collect(),
            };
        };
        cards.retain(|card| found[*card].kind == Some(kind));
        let mut way = cards.clone();
        for card in &cards {
            let uppers =
                std::iter::successors(Some(*card), |at| (*at > 0).then(|| found[*at].upper));
            way.extend(uppers.filter(|upper| !way.contains(upper)).collect::<Vec<_>>());
        }
        Self {
            kind,
            card: cards.iter().find_map(|card| attribute(&folder(*card), "ifindex")?.parse().ok()),
            rate: cards.iter().filter_map(|card| speed(&folder(*card))).min(),
            interfaces: way.into_iter().map(|index| found[index].name.clone()).collect(),
        }
    }

    /// The link of an interface that `/sys` does not describe.
    pub fn unknown(interface: &str, is_point_to_point: bool) -> Self {
        let kind = if is_point_to_point { Kind::Tunnel } else { Kind::Virtual };
        Self { kind, card: None, rate: None, interfaces: vec![interface.to_owned()] }
    }

    /// For Wi-Fi, this asks the kernel for the present access point.
    pub fn medium(&self) -> Medium {
        match self.kind {
            Kind::WiredCard | Kind::Virtual | Kind::LocalBridge => Medium::Wired,
            Kind::WirelessCard => {
                Medium::Wireless { access_point: self.card.and_then(wifi::access_point) }
            }
            Kind::Tunnel => Medium::Tunnel,
        }
    }

    /// The wired card beneath this link at which a magic packet would arrive, and its own address.
    /// A bridge has another address, and so has a bond.
    pub fn waking_card(&self, sysfs: &Sysfs) -> Option<(String, Mac)> {
        let is_card = |name: &&String| own_kind(&sysfs.interface(name)) == Some(Kind::WiredCard);
        let cards = self.interfaces.iter().filter(|_| self.kind == Kind::WiredCard).filter(is_card);
        let name = cards.min_by_key(|name| !sysfs.may_wake(name))?;
        let address = |path| attribute(&sysfs.interface(name), path)?.parse().ok();
        Some((name.clone(), address("bonding_slave/perm_hwaddr").or_else(|| address("address"))?))
    }

    /// Sorts real cards before everything else, and faster cards before slower ones.
    pub fn preference(&self) -> impl Ord + use<> {
        (self.kind, Reverse(self.rate))
    }
}

/// The interface and those beneath it, each once, and every upper before its lowers.
fn descend(sysfs: &Sysfs, interface: &str) -> Vec<Lower> {
    let mut found = vec![Lower { name: interface.to_owned(), upper: 0, kind: None }];
    let mut next = 0;
    while let Some(current) = found.get_mut(next) {
        let folder = sysfs.interface(&current.name);
        current.kind = own_kind(&folder);
        if current.kind.is_none() {
            let lowers = lowers(&folder);
            if lowers.is_empty() && !folder.join("bridge").exists() {
                current.kind = Some(Kind::Virtual);
            }
            for name in lowers {
                if found.len() < MAX_INTERFACES && found.iter().all(|known| known.name != name) {
                    found.push(Lower { name, upper: next, kind: None });
                }
            }
        }
        next += 1;
    }
    found
}

/// The kind of an interface, unless that depends on what lies beneath it.
fn own_kind(folder: &Path) -> Option<Kind> {
    let has = |name| folder.join(name).exists();
    let uevent = attribute(folder, "uevent").unwrap_or_default();
    let device_type = uevent.lines().find_map(|line| line.strip_prefix("DEVTYPE=")).unwrap_or("");
    let hardware = attribute(folder, "type").unwrap_or_default();
    if has("wireless") || has("phy80211") || WIRELESS_TYPES.contains(&device_type) {
        Some(Kind::WirelessCard)
    } else if has("tun_flags")
        || TUNNEL_TYPES.contains(&device_type)
        || TUNNEL_HARDWARE.contains(&hardware.as_str())
    {
        Some(Kind::Tunnel)
    } else {
        has("device").then_some(Kind::WiredCard)
    }
}

/// The names of the interfaces directly beneath one. Of a bond with a spare, only the active counts.
fn lowers(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let lower =
        |entry: fs::DirEntry| Some(entry.file_name().to_str()?.strip_prefix("lower_")?.into());
    let mut names: Vec<String> = entries.filter_map(lower).collect();
    names.sort();
    match attribute(folder, "bonding/active_slave") {
        Some(active) if names.contains(&active) => vec![active],
        _ => names,
    }
}

fn is_bridge(sysfs: &Sysfs, lower: &Lower) -> bool {
    sysfs.interface(&lower.name).join("bridge").exists()
}

fn speed(card: &Path) -> Option<u64> {
    let megabits: u32 = attribute(card, "speed")?.parse().ok()?;
    (megabits > 0 && megabits < u32::MAX).then(|| u64::from(megabits) * 1_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::sysfs::tests::FakeSysfs;

    const GIGABIT: Option<u64> = Some(1_000_000_000);
    const WIRELESS: Medium = Medium::Wireless { access_point: None };

    /// A machine with two cards, Wi-Fi, Docker, libvirt and three VPNs.
    fn machine() -> FakeSysfs {
        let fake = FakeSysfs::new();
        for (card, speed) in [("eth0", 1000), ("eth1", 100), ("virtio", -1)] {
            fake.set(&format!("net/{card}/device"), "").set(&format!("net/{card}/speed"), speed);
            fake.set(&format!("net/{card}/carrier"), 1);
        }
        fake.set("net/wlan0/device", "").set("net/wlan0/phy80211", "").set("net/wlan0/carrier", 1);
        fake.set("net/wwan0/uevent", "DEVTYPE=wwan\nIFINDEX=9").set("net/wwan0/type", 65534);
        fake.set("net/veth1/speed", 10000);
        fake.set("net/vnet0/speed", 10000).set("net/vnet0/tun_flags", "0x1002");
        fake.set("net/tailscale0/speed", 10000).set("net/tailscale0/tun_flags", "0x1001");
        fake.set("net/wg0/uevent", "DEVTYPE=wireguard").set("net/gre1/type", 778);
        bridge(&fake, "docker0", &["veth1"]);
        bridge(&fake, "virbr0", &["vnet0"]);
        fake
    }

    fn stack(fake: &FakeSysfs, upper: &str, lowers: &[&str]) {
        fake.set(&format!("net/{upper}/speed"), 10000);
        for lower in lowers {
            fake.set(&format!("net/{upper}/lower_{lower}"), "");
        }
    }

    fn bridge(fake: &FakeSysfs, name: &str, ports: &[&str]) {
        fake.set(&format!("net/{name}/bridge"), "");
        stack(fake, name, ports);
    }

    fn seen(fake: &FakeSysfs, interface: &str) -> (Medium, Option<u64>) {
        let link = Link::of(&fake.sysfs(), interface);
        (link.medium(), link.rate)
    }

    #[test]
    fn unknown_and_made_up_speeds_are_no_rate() {
        let fake = machine();
        assert_eq!(seen(&fake, "eth0"), (Medium::Wired, GIGABIT));
        for interface in ["virtio", "veth1", "docker0", "virbr0", "gone"] {
            assert_eq!(seen(&fake, interface), (Medium::Wired, None), "{interface}");
        }
    }

    #[test]
    fn radios_and_tunnels_are_recognised_also_beneath_another_interface() {
        let fake = machine();
        stack(&fake, "ipvlan0", &["wlan0"]);
        for interface in ["wlan0", "wwan0", "ipvlan0"] {
            assert_eq!(seen(&fake, interface), (WIRELESS, None), "{interface}");
        }
        stack(&fake, "vxlan0", &["eth0"]);
        stack(&fake, "vxlan0.5", &["vxlan0"]);
        fake.set("net/vxlan0/uevent", "DEVTYPE=vxlan");
        for interface in ["tailscale0", "wg0", "gre1", "vxlan0", "vxlan0.5"] {
            assert_eq!(seen(&fake, interface), (Medium::Tunnel, None), "{interface}");
        }
    }

    #[test]
    fn a_bridge_over_a_vlan_over_a_bond_is_as_fast_as_one_card() {
        let fake = machine();
        fake.set("net/eth1/speed", 1000);
        stack(&fake, "bond0", &["eth0", "eth1"]);
        stack(&fake, "bond0.7", &["bond0"]);
        bridge(&fake, "br0", &["bond0.7", "veth1", "vnet0"]);
        let link = Link::of(&fake.sysfs(), "br0");
        assert_eq!((link.medium(), link.rate), (Medium::Wired, GIGABIT));
        assert_eq!(link.interfaces, ["eth0", "eth1", "bond0", "bond0.7", "br0"]);
    }

    #[test]
    fn only_the_cards_that_are_in_use_count() {
        let fake = machine();
        bridge(&fake, "br0", &["eth0", "eth1", "wlan0"]);
        assert_eq!(seen(&fake, "br0"), (Medium::Wired, Some(100_000_000)));
        fake.set("net/eth1/carrier", 0);
        assert_eq!(seen(&fake, "br0"), (Medium::Wired, GIGABIT));
        stack(&fake, "bond0", &["eth0", "wlan0"]);
        fake.set("net/bond0/bonding/active_slave", "wlan0");
        assert_eq!(seen(&fake, "bond0"), (WIRELESS, None));
    }

    #[test]
    fn a_cycle_is_followed_once() {
        let fake = machine();
        stack(&fake, "a", &["b"]);
        stack(&fake, "b", &["a", "b", "eth0"]);
        assert_eq!(seen(&fake, "a"), (Medium::Wired, GIGABIT));
    }

    #[test]
    fn cards_are_preferred_to_tunnels_and_to_the_bridges_of_containers() {
        let fake = machine();
        bridge(&fake, "empty0", &[]);
        let expected = ["eth0", "eth1", "virtio", "wlan0", "veth1", "wg0", "empty0", "docker0"];
        let mut names = ["empty0", "docker0", "wg0", "veth1", "wlan0", "virtio", "eth1", "eth0"];
        names.sort_by_key(|name| Link::of(&fake.sysfs(), name).preference());
        assert_eq!(names, expected);
    }
}
