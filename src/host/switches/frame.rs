//! Reads the frames in which switches announce themselves: LLDP (IEEE 802.1AB) and Cisco's CDP.
//!
//! Anyone on the link can send them. Reading takes one pass, and every text that results is short
//! and printable.

use std::net::IpAddr;

use fdist_proto::{AnnouncedSwitch, Hash, Mac, Span};
use serde::{Deserialize, Serialize};

/// The most bytes in any text of an announcement.
pub const MAX_TEXT_BYTES: usize = 64;

/// A longer time to live is cut to this, so that no announcement is believed for days.
const MAX_TIME_TO_LIVE: Span = Span::seconds(3600);

/// The LLC and SNAP headers that precede CDP.
const CDP_HEADER: [u8; 8] = [0xaa, 0xaa, 0x03, 0x00, 0x00, 0x0c, 0x20, 0x00];

/// What a neighbour says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    pub switch: AnnouncedSwitch,
    pub role: Role,
    /// How long this holds. Zero means that the neighbour is leaving.
    pub time_to_live: Span,
}

/// What the neighbour is. The later a role, the more surely it is the host's own switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// A computer, or a desk phone with or without a switch inside.
    Station,
    /// A router or an access point, or a neighbour that does not say.
    Other,
    /// A switch that speaks CDP. Other makers' switches pass CDP on, so it may be further away.
    CdpSwitch,
    LldpSwitch,
}

/// Reads what follows the EtherType of an LLDP frame.
pub fn lldp(mut bytes: &[u8]) -> Option<Announcement> {
    let mut fields = Vec::new();
    while let Some((header, rest)) = bytes.split_first_chunk() {
        let header = u16::from_be_bytes(*header);
        if header >> 9 == 0 {
            break;
        }
        let (value, rest) = rest.split_at_checked(usize::from(header & 0x1ff))?;
        fields.push((header >> 9, value));
        bytes = rest;
    }
    let [(1, chassis), (2, port), (3, seconds), optional @ ..] = &fields[..] else { return None };
    let field = |kind| optional.iter().find(|field| field.0 == kind).map(|field| field.1);
    // LLDP-MED has three classes of endpoints, which include phones and Windows.
    let is_endpoint =
        optional.iter().any(|field| matches!(field, (127, [0x00, 0x12, 0xbb, 1, _, _, 1..=3])));
    let role = match field(7) {
        _ if is_endpoint => Role::Station,
        Some(&[_, supported, _, 0]) => lldp_role(supported),
        Some(&[_, _, _, enabled]) => lldp_role(enabled),
        _ => Role::Other,
    };
    // A port that is identified by its MAC address is better known by its description.
    let description = field(4).filter(|_| port.first() == Some(&3)).and_then(text);
    let switch = AnnouncedSwitch {
        chassis: lldp_identifier(chassis, 4, 5)?,
        name: field(5).and_then(text),
        port: description.or_else(|| lldp_identifier(port, 3, 4)),
    };
    let seconds = u16::from_be_bytes(*seconds.first_chunk()?);
    let time_to_live = Span::seconds(seconds.into()).min(MAX_TIME_TO_LIVE);
    Some(Announcement { switch, role, time_to_live })
}

/// Reads what follows the length of a CDP frame.
pub fn cdp(bytes: &[u8]) -> Option<Announcement> {
    let (&[1..=2, seconds, _, _], mut bytes) =
        bytes.strip_prefix(&CDP_HEADER)?.split_first_chunk()?
    else {
        return None;
    };
    let (mut device, mut port, mut name, mut role) = (None, None, None, Role::Other);
    // A short frame is padded with zeros.
    while let Some((&[a, b, c, d], rest)) = bytes.split_first_chunk().filter(|it| *it.0 != [0; 4]) {
        let length = usize::from(u16::from_be_bytes([c, d])).checked_sub(4)?;
        let (value, rest) = rest.split_at_checked(length)?;
        match (u16::from_be_bytes([a, b]), value) {
            (0x01, _) => device = Some(value),
            (0x03, _) => port = text(value),
            (0x04, &[_, _, _, capabilities]) => role = cdp_role(capabilities),
            (0x14, _) => name = text(value),
            _ => {}
        }
        bytes = rest;
    }
    let name = name.or_else(|| text(device?));
    let switch = AnnouncedSwitch { chassis: identifier(device?)?, name, port };
    Some(Announcement { switch, role, time_to_live: Span::seconds(seconds.into()) })
}

/// Whether the texts are as this module would have made them.
pub fn is_printable(switch: &AnnouncedSwitch) -> bool {
    let mut texts = [&switch.chassis].into_iter().chain(&switch.name).chain(&switch.port);
    texts.all(|it| (1..=MAX_TEXT_BYTES).contains(&it.len()) && it.chars().all(is_shown))
}

fn lldp_role(capabilities: u8) -> Role {
    const BRIDGE: u8 = 0x04;
    const ACCESS_POINT: u8 = 0x08;
    const TELEPHONE: u8 = 0x20;
    const STATION: u8 = 0x80;
    if capabilities & (TELEPHONE | STATION) != 0 {
        Role::Station
    } else if capabilities & (BRIDGE | ACCESS_POINT) == BRIDGE {
        Role::LldpSwitch
    } else {
        Role::Other
    }
}

fn cdp_role(capabilities: u8) -> Role {
    const SWITCH: u8 = 0x08;
    const HOST: u8 = 0x10;
    const PHONE: u8 = 0x80;
    if capabilities & PHONE != 0 || capabilities & (HOST | SWITCH) == HOST {
        Role::Station
    } else if capabilities & SWITCH != 0 {
        Role::CdpSwitch
    } else {
        Role::Other
    }
}

/// A chassis or a port. Its first byte is a subtype, and the two number their subtypes differently.
fn lldp_identifier(field: &[u8], mac_subtype: u8, address_subtype: u8) -> Option<String> {
    let (&subtype, value) = field.split_first()?;
    let address = match value {
        [1, address @ ..] => <[u8; 4]>::try_from(address).ok().map(IpAddr::from),
        [2, address @ ..] => <[u8; 16]>::try_from(address).ok().map(IpAddr::from),
        _ => None,
    };
    match (value.try_into(), address) {
        (Ok(mac), _) if subtype == mac_subtype => Some(Mac(mac).to_string()),
        (_, Some(address)) if subtype == address_subtype => Some(address.to_string()),
        _ => identifier(value),
    }
}

/// The bytes as text if nothing is lost by that, and else their hash, so that two switches never
/// share an identifier.
fn identifier(bytes: &[u8]) -> Option<String> {
    let exact = text(bytes).filter(|text| text.as_bytes() == bytes);
    let hashed = || Hash::of(bytes).to_string().chars().take(16).collect();
    (!bytes.is_empty()).then(|| exact.unwrap_or_else(hashed))
}

fn text(bytes: &[u8]) -> Option<String> {
    let mut text: String =
        String::from_utf8_lossy(bytes).chars().filter(|c| is_shown(*c)).collect();
    text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
    Some(text.trim().to_owned()).filter(|text| !text.is_empty())
}

fn is_shown(character: char) -> bool {
    character == ' ' || character.is_ascii_graphic() || character.is_alphanumeric()
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    const CHASSIS: (u16, &[u8]) = (1, &[4, 0x02, 0, 0, 0, 0, 0x2a]);
    const PORT: (u16, &[u8]) = (2, b"\x05Gi1/0/7");
    const TWO_MINUTES: (u16, &[u8]) = (3, &[0, 120]);
    const BRIDGE: (u16, &[u8]) = (7, &[0, 0x14, 0, 0x04]);

    fn lldp_frame(fields: &[(u16, &[u8])]) -> Vec<u8> {
        let field = |(kind, value): &(u16, &[u8])| {
            [&(kind << 9 | value.len() as u16).to_be_bytes(), *value].concat()
        };
        fields.iter().flat_map(field).chain([0; 9]).collect()
    }

    fn cdp_frame(fields: &[(u16, &[u8])]) -> Vec<u8> {
        let field = |(kind, value): &(u16, &[u8])| {
            [&kind.to_be_bytes(), &(value.len() as u16 + 4).to_be_bytes(), *value].concat()
        };
        let header = CDP_HEADER.into_iter().chain([2, 180, 0, 0]);
        header.chain(fields.iter().flat_map(field)).chain([0; 5]).collect()
    }

    fn texts(announcement: &Announcement) -> (&str, Option<&str>, Option<&str>) {
        let AnnouncedSwitch { chassis, name, port } = &announcement.switch;
        (chassis, name.as_deref(), port.as_deref())
    }

    #[test]
    fn a_switch_gives_its_chassis_its_name_and_the_port() {
        let heard = lldp(&lldp_frame(&[CHASSIS, PORT, TWO_MINUTES, (5, b"floor-2\0"), BRIDGE]));
        let heard = heard.unwrap();
        assert_eq!(texts(&heard), ("02:00:00:00:00:2a", Some("floor-2"), Some("Gi1/0/7")));
        assert_eq!((heard.role, heard.time_to_live), (Role::LldpSwitch, Span::seconds(120)));

        let fields = [(1, &[5, 1, 192, 0, 2, 1][..]), (2, &[3; 7]), (3, &[255; 2]), (4, b"lan3")];
        let heard = lldp(&lldp_frame(&fields)).unwrap();
        assert_eq!(texts(&heard), ("192.0.2.1", None, Some("lan3")));
        assert_eq!((heard.role, heard.time_to_live), (Role::Other, MAX_TIME_TO_LIVE));

        let heard = cdp(&cdp_frame(&[(1, b"core"), (3, b"Fa0/1"), (4, &[0, 0, 0, 0x29])])).unwrap();
        assert_eq!(texts(&heard), ("core", Some("core"), Some("Fa0/1")));
        assert_eq!((heard.role, heard.time_to_live), (Role::CdpSwitch, Span::seconds(180)));
    }

    #[test]
    fn phones_and_computers_are_not_switches() {
        let role = |field| lldp(&lldp_frame(&[CHASSIS, PORT, TWO_MINUTES, field])).unwrap().role;
        assert_eq!(role((7, &[0, 0x24, 0, 0x24])), Role::Station);
        assert_eq!(role((7, &[0, 0x9c, 0, 0x80])), Role::Station);
        assert_eq!(role((127, &[0x00, 0x12, 0xbb, 1, 0, 1, 1])), Role::Station);
        assert_eq!(role((7, &[0, 0x0c, 0, 0x0c])), Role::Other);
        assert_eq!(role((7, &[0, 0x9c, 0, 0x14])), Role::LldpSwitch);
        let phone = cdp(&cdp_frame(&[(1, b"SEP0011"), (4, &[0, 0, 0x04, 0x90])]));
        assert_eq!(phone.unwrap().role, Role::Station);
    }

    #[test]
    fn malformed_frames_are_refused() {
        assert_eq!(lldp(&lldp_frame(&[PORT, CHASSIS, TWO_MINUTES])), None);
        assert_eq!(lldp(&lldp_frame(&[CHASSIS, PORT, (3, &[1])])), None);
        assert_eq!(lldp(&lldp_frame(&[(1, &[7]), PORT, TWO_MINUTES])), None);
        assert_eq!(lldp(&lldp_frame(&[CHASSIS, PORT, TWO_MINUTES, BRIDGE])[..26]), None);
        assert_eq!(cdp(&cdp_frame(&[(3, b"Fa0/1")])), None);
        assert_eq!(cdp(&[&cdp_frame(&[])[..12], &[0, 1, 0, 0]].concat()), None);
    }

    #[test]
    fn identifiers_that_cannot_be_shown_stay_distinct() {
        let long = |last| [vec![b'a'; 200], vec![last]].concat();
        assert_ne!(identifier(&long(b'1')), identifier(&long(b'2')));
        assert_ne!(identifier(b"a\x01"), identifier(b"a\x02"));
    }

    proptest! {
        #[test]
        fn any_frame_gives_printable_texts_or_nothing(
            values in vec(vec(any::<u8>(), 0..300), 3..8),
            damage in vec(any::<(usize, u8)>(), 0..3),
            cut in 0..3000_usize,
        ) {
            let fields: Vec<_> = (1..).zip(values.iter().map(Vec::as_slice)).collect();
            for mut frame in [lldp_frame(&fields), cdp_frame(&fields), values.concat()] {
                for (at, byte) in &damage {
                    if let Some(at) = at.checked_rem(frame.len()) {
                        frame[at] = *byte;
                    }
                }
                frame.truncate(cut);
                for heard in lldp(&frame).into_iter().chain(cdp(&frame)) {
                    prop_assert!(is_printable(&heard.switch), "{heard:?}");
                    prop_assert!(heard.time_to_live <= MAX_TIME_TO_LIVE);
                }
            }
        }
    }
}
