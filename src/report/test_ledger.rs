//! The ledger of a chain that went exactly as planned. Each test changes it to show one deviation.

use std::io::{self, Write};

use fdist_proto::{
    Account, Direction, Hash, JobId, Moment, Party, PeerId, Release, ReleaseKind, SleepMode, Span,
    TransferRecord, Window,
};

use super::Report;
use crate::model::{
    admin::{JobSummary, Tariff},
    job::{
        HostRecord, JobRecord, JobSpec, JobState, Ledger, Member, MemberState, Origin, RoundRecord,
    },
    releases::{ReleaseNumber, ReleaseStatus, ReleaseView},
    schedule::Scheme,
    units::{Bytes, Joules, Seconds, Watts},
};

pub const SIZE: u64 = 1_000_000;
pub const START: Moment = Moment(1_800_000_000_000_000);

/// Host `i` is awake from second `i` for ten seconds, at 70 W, 3 W asleep, δ = 1 J and α = 2 s.
pub fn chain(peers: u64) -> Ledger {
    let members = (1..=peers).map(|index| {
        let member = Member {
            name: format!("pc{index}").parse().unwrap(),
            state: MemberState::Delivered,
            error: None,
            pilot: false,
            sleep: SleepMode::Idle,
            missing_features: Default::default(),
            already_held: false,
            reinstall: false,
            unconfirmed: false,
            set_aside: Vec::new(),
            altered: None,
            reboot: None,
            left_on: None,
            progress: 1.0,
            host: HostRecord { switch_time: Span::seconds(2), ..host_record(index, peers) },
        };
        (id(index), member)
    });
    let release = Release {
        name: "update.img".parse().unwrap(),
        kind: ReleaseKind::File { mode: 0o644 },
        hash: Hash::of(b"update"),
        size: SIZE,
        signature: None,
    };
    let round = RoundRecord {
        scheme: Scheme::Chain,
        blocks: 10,
        slot: Seconds(1.0),
        peers,
        payload: Bytes(SIZE),
        delta: false,
        planned: window(0.0, peers as f64 + 10.0),
        lower_bound: Joules(900.0) * peers as f64,
        serial: Joules(2000.0) * peers as f64,
        parallel: Joules(3000.0) * peers as f64,
        ..RoundRecord::default()
    };
    let (targets, nights) = (Vec::new(), Vec::new());
    let job = JobRecord {
        switches: Vec::new(),
        congestion: Vec::new(),
        surveys: Vec::new(),
        begun: true,
        released: true,
        soak_end: None,
        waits_until: None,
        id: JobId(7),
        spec: JobSpec { targets, nights, ..JobSpec::new(release) },
        state: JobState::Done,
        note: None,
        submitted: START,
        ended: Some(round.planned.end),
        rounds: vec![round],
        faults: Vec::new(),
        server: host_record(0, peers),
    };
    Ledger { job, members: members.collect() }
}

pub fn report(ledger: &Ledger) -> Report {
    Report::new(ledger, &Tariff::default())
}

/// A job that has delivered release 3 of `app` to its one peer.
pub fn summary(job: u64) -> JobSummary {
    JobSummary {
        job: JobId(job),
        name: "app".parse().unwrap(),
        size: Bytes(SIZE),
        state: JobState::Done,
        note: None,
        submitted: START,
        starts: None,
        ended: Some(START),
        peers: 1,
        delivered: 1,
        receiving: 0,
        missing: 0,
        failed: 0,
        progress: 1.0,
        release: Some(ReleaseNumber(3)),
        unconfirmed: 0,
        install_failed: 0,
        origin: Origin::Push,
        soaks_until: None,
        active: Vec::new(),
    }
}

/// A kept release of `app`, which ada pushed.
pub fn release_view(number: u32) -> ReleaseView {
    let (name, hash) = ("app".parse().unwrap(), Hash::of(&number.to_le_bytes()));
    ReleaseView {
        number: ReleaseNumber(number),
        release: Release { name, hash, ..chain(0).job.spec.release },
        pushed_by: Some("ada".into()),
        pushed_at: Some(START),
        status: ReleaseStatus::Released,
        kept: true,
    }
}

/// What `write` writes, with single spaces in place of all alignment and line breaks.
pub fn written(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> String {
    let mut out = Vec::new();
    write(&mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

pub fn id(index: u64) -> PeerId {
    PeerId(Hash::of(&index.to_le_bytes()))
}

pub fn peer(ledger: &mut Ledger, index: u64) -> &mut Member {
    ledger.members.get_mut(&id(index)).unwrap()
}

pub fn window(start: f64, end: f64) -> Window {
    Window { start: START + Span::from_secs_f64(start), end: START + Span::from_secs_f64(end) }
}

fn host_record(index: u64, peers: u64) -> HostRecord {
    let window = window(index as f64, index as f64 + 10.0);
    let transfer = |direction, partner| TransferRecord {
        direction,
        partner: if partner == 0 { Party::Coordinator } else { Party::Peer(id(partner)) },
        window,
        bytes: SIZE,
        complete: true,
    };
    let received = (index > 0).then(|| transfer(Direction::Received, index - 1));
    let sent = (index < peers).then(|| transfer(Direction::Sent, index + 1));
    let transfers = received.into_iter().chain(sent).collect();
    HostRecord {
        watts: Watts(70.0),
        sleep_watts: Watts(3.0),
        block_joules: Joules(1.0),
        planned: vec![window],
        active_slots: 10.0,
        account: Account { windows: vec![window], transfers, ..Account::default() },
        ..HostRecord::default()
    }
}
