//! The access point of a Wi-Fi card, from the kernel's nl80211. Asking needs no privilege.

use std::os::fd::OwnedFd;

use fdist_proto::Mac;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

/// Numbers from the kernel's `netlink.h`, `genetlink.h` and `nl80211.h`.
const FLAG_REQUEST: u16 = 0x1;
const FLAG_DUMP: u16 = 0x300;
const CONTROL_FAMILY: u16 = 16;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;
const GET_STATION: u8 = 17;
const INTERFACE_INDEX: u16 = 3;
const STATION_ADDRESS: u16 = 6;

/// The netlink header and the generic one, which come before a message's attributes.
const HEADERS: usize = 20;
/// The kernel puts no more than this into one datagram of a dump.
const LONGEST_ANSWER: usize = 32 << 10;

/// The access point with which the interface with this index is associated, if there is one.
pub fn access_point(interface: u32) -> Option<Mac> {
    let socket = open()?;
    let family = family(&socket, "nl80211")?;
    let index = interface.to_ne_bytes();
    let stations = ask(&socket, &request(family, FLAG_DUMP, GET_STATION, INTERFACE_INDEX, &index))?;
    only_station(&stations, family)
}

fn open() -> Option<OwnedFd> {
    let (flags, protocol) = (SocketFlags::NONBLOCK | SocketFlags::CLOEXEC, netlink::GENERIC);
    rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, Some(protocol)).ok()
}

/// The number that the kernel has given to a family of messages.
fn family(socket: &OwnedFd, name: &str) -> Option<u16> {
    let name = [name.as_bytes(), &[0]].concat();
    let answer = ask(socket, &request(CONTROL_FAMILY, 0, GET_FAMILY, FAMILY_NAME, &name))?;
    let id = attribute(messages(&answer, CONTROL_FAMILY).next()?, FAMILY_ID)?;
    Some(u16::from_ne_bytes(id.try_into().ok()?))
}

/// The kernel has queued its answer by the time that `send` returns, so this never waits.
fn ask(socket: &OwnedFd, request: &[u8]) -> Option<Vec<u8>> {
    rustix::net::send(socket, request, SendFlags::empty()).ok()?;
    let mut answer = vec![0; LONGEST_ANSWER];
    let (length, _) = rustix::net::recv(socket, &mut answer[..], RecvFlags::empty()).ok()?;
    answer.truncate(length);
    Some(answer)
}

/// A message with one attribute.
fn request(family: u16, flags: u16, command: u8, kind: u16, value: &[u8]) -> Vec<u8> {
    let length = (HEADERS + 4 + value.len()).next_multiple_of(4);
    let (sequence_and_port, version) = ([0; 8], 1);
    let parts: [&[u8]; 8] = [
        &(length as u32).to_ne_bytes(),
        &family.to_ne_bytes(),
        &(FLAG_REQUEST | flags).to_ne_bytes(),
        &sequence_and_port,
        &[command, version, 0, 0],
        &(4 + value.len() as u16).to_ne_bytes(),
        &kind.to_ne_bytes(),
        value,
    ];
    let mut message = parts.concat();
    message.resize(length, 0);
    message
}

/// A client knows one station, its access point. A card that knows several is part of a mesh, or
/// is an access point itself.
fn only_station(answer: &[u8], family: u16) -> Option<Mac> {
    let mut stations = messages(answer, family);
    let station = stations.next().filter(|_| stations.next().is_none())?;
    Some(Mac(attribute(station, STATION_ADDRESS)?.try_into().ok()?))
}

/// The attributes of each message, up to the first that is not of this family, such as an error.
fn messages(mut bytes: &[u8], family: u16) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_ne_bytes(*bytes.first_chunk()?) as usize;
        let attributes = bytes.get(HEADERS..length).filter(|_| number(bytes, 4) == Some(family))?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(attributes)
    })
}

fn attribute(mut bytes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(number(bytes, 0)?);
        let value = bytes.get(4..length)?;
        if number(bytes, 2)? == kind {
            return Some(value);
        }
        bytes = bytes.get(length.next_multiple_of(4)..)?;
    }
}

fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    const FAMILY: u16 = 0x22;
    /// The headers, the interface, an attribute that needs padding, the address, and a nested one.
    const STATION: &[u8] = b"\x3c\0\0\0\x22\0\x02\0\0\0\0\0\x39\x30\0\0\x13\x01\0\0\
        \x08\0\x03\0\x03\0\0\0\
        \x05\0\x2e\0\x07\0\0\0\
        \x0a\0\x06\0\x02\x11\x22\x33\x44\x55\0\0\
        \x0c\0\x15\0\x05\0\x06\0\xc4\0\0\0";
    const DONE: &[u8] = b"\x14\0\0\0\x03\0\x02\0\0\0\0\0\x39\x30\0\0\0\0\0\0";

    #[test]
    fn only_a_single_station_is_an_access_point() {
        let read = |parts: &[&[u8]]| only_station(&parts.concat(), FAMILY);
        let expected = Some(Mac([0x02, 0x11, 0x22, 0x33, 0x44, 0x55]));
        assert_eq!([read(&[STATION]), read(&[STATION, DONE])], [expected; 2]);
        assert_eq!([read(&[]), read(&[DONE]), read(&[STATION, STATION, DONE])], [None; 3]);
    }

    #[test]
    fn an_answer_that_is_cut_short_or_has_a_wrong_length_names_none() {
        for length in 0..STATION.len() {
            assert_eq!(only_station(&STATION[..length], FAMILY), None);
        }
        for (at, length) in [0, 20, 36].into_iter().flat_map(|at| [(at, 0), (at, 3), (at, 255)]) {
            let mut bytes = STATION.to_vec();
            bytes[at] = length;
            assert_eq!(only_station(&bytes, FAMILY), None, "{length} at {at}");
        }
    }

    #[test]
    fn the_kernel_answers_for_a_family_that_it_has() {
        let socket = open().unwrap();
        assert_eq!(family(&socket, "nlctrl"), Some(CONTROL_FAMILY));
        let dump = request(CONTROL_FAMILY, FLAG_DUMP, GET_FAMILY, FAMILY_NAME, b"nlctrl\0");
        let families = ask(&socket, &dump).unwrap();
        let mut names = messages(&families, CONTROL_FAMILY).map(|it| attribute(it, FAMILY_NAME));
        assert!(names.any(|name| name == Some(b"nlctrl\0")));
    }
}
