//! Stored records of version 1, as its coordinator wrote them after a push with a pilot and a fault.

use fdist_proto::{Profile, SleepMode, Span};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    job::{JobRecord, Member},
    roster::PeerRecord,
};

const PEER: &str = include_str!("../../tests/fixtures/records-1/peer.json");
const JOB: &str = include_str!("../../tests/fixtures/records-1/job.json");
const MEMBER: &str = include_str!("../../tests/fixtures/records-1/member.json");

#[test]
fn records_of_version_1_still_read_and_keep_every_value() {
    assert_survives::<PeerRecord>(PEER);
    assert_survives::<JobRecord>(JOB);
    assert_survives::<Member>(MEMBER);
}

fn assert_survives<T: DeserializeOwned + Serialize>(stored: &str) {
    let record: T = serde_json::from_str(stored).expect("a new field needs `#[serde(default)]`");
    let (old, new) = (serde_json::from_str(stored).unwrap(), serde_json::to_value(record).unwrap());
    assert!(contains(&new, &old), "a key or a value has changed:\n{old:#}\n{new:#}");
}

/// Whether `new` is `old` with nothing but keys added.
fn contains(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(key, old)| new.get(key).is_some_and(|new| contains(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| contains(new, old))
        }
        _ => new == old,
    }
}

/// A desktop that never sleeps, for the tests of the state machines.
pub fn profile() -> Profile {
    Profile {
        watts: 70.0,
        sleep_watts: 3.0,
        block_joules: 0.0,
        switch_time: Span::ZERO,
        switch_time_declared: true,
        link_rate: None,
        download_rate: None,
        max_rate: None,
        site: None,
        zone: None,
        sleep: SleepMode::Idle,
        can_sleep: false,
        wake_on_lan: false,
        spare_battery: false,
        interface: None,
        addresses: Vec::new(),
    }
}
