//! Pins the packets of a survey, and checks that no other packet passes for one.

use data_encoding::HEXLOWER;
use fdist_proto::*;

const KEY: Hash = Hash([7; 32]);
const PINNED: [(Probe, &str); 3] = [
    (Probe::Ping { id: 5 }, "010500000000000000dfad64a4d0a60c26d8acb2ec79e16e89"),
    (
        Probe::Answer { id: 5, held: Span(300) },
        "02050000002c010000ed12bdcb059ad6eca615e9d314ad0b9e",
    ),
    (
        Probe::Load { step: 2, left: Span(300) },
        "03020000002c01000041950b89ee168fb85beb6b316ea2e294",
    ),
];

fn packet(probe: Probe) -> Vec<u8> {
    let mut packet = ProbeKey::new(KEY).encode(probe).to_vec();
    if matches!(probe, Probe::Load { .. }) {
        packet.resize(LOAD_PAYLOAD_BYTES, 0);
    }
    packet
}

#[test]
fn every_probe_has_its_pinned_bytes() {
    let key = ProbeKey::new(KEY);
    assert_eq!(PINNED.map(|(it, _)| HEXLOWER.encode(&key.encode(it))), PINNED.map(|(_, it)| it));
    for (probe, _) in PINNED {
        assert_eq!(key.decode(&packet(probe)), Some(probe));
    }
}

#[test]
fn another_key_or_length_or_any_changed_bit_of_a_ping_is_refused() {
    let key = ProbeKey::new(KEY);
    assert_eq!(key.decode(&FIREWALL_OPENER), None);
    for (probe, _) in PINNED {
        let packet = packet(probe);
        assert_eq!(ProbeKey::new(Hash([8; 32])).decode(&packet), None);
        assert!((0..packet.len()).all(|length| key.decode(&packet[..length]).is_none()));
        assert_eq!(key.decode(&[&packet[..], &[0]].concat()), None);
    }
    for (probe, _) in &PINNED[..2] {
        for bit in 0..PING_PAYLOAD_BYTES * 8 {
            let mut packet = packet(*probe);
            packet[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(key.decode(&packet), None, "bit {bit}");
        }
    }
}

#[test]
fn a_ping_over_ipv6_fits_its_budget_even_with_the_gap_between_frames() {
    let packet = packet(Probe::Ping { id: u32::MAX });
    assert!(38 + 40 + 8 + packet.len() as u64 <= PING_BYTES);
}
