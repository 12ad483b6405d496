use std::{fs, os::unix::fs::PermissionsExt};

use fdist_proto::{
    Hash, Invitation, JobId, Moment, PeerId, Refusal, Release, ReleaseKind, Secret, SleepMode,
};
use tempfile::TempDir;

use super::*;
use crate::{
    model::{
        admin::JobSummary,
        job::{HostRecord, JobRecord, JobSpec, JobState, Member, MemberState},
        units::Watts,
    },
    store::state::Access,
};

const SECRET: Secret = Secret(*b"an invite secret");
const EXPIRY: Moment = Moment(1000);

#[test]
fn an_invite_admits_as_many_new_keys_as_it_has_uses() {
    let (_folder, mut db) = invited(2);
    let Admission::New { record: first, .. } = admit(&mut db, 1, "a") else { panic!("refused") };
    assert_eq!((first.id, &first.groups[..]), (id(1), &["lab".to_owned()][..]));
    assert_eq!(admit(&mut db, 1, "a"), Admission::Known, "a retry");
    assert_eq!(admit(&mut db, 2, "a"), Admission::Refused(Refusal::NameTaken));
    assert!(matches!(admit(&mut db, 2, "b"), Admission::New { .. }));
    assert_eq!(admit(&mut db, 3, "c"), Admission::Refused(Refusal::TokenUsed));
    assert_eq!(admit(&mut db, 2, "b"), Admission::Known, "a retry of the last use");
    assert_eq!(db.peers().unwrap().len(), 2);
}

#[test]
fn late_unknown_and_revoked_applicants_are_refused() {
    let (_folder, mut db) = invited(u64::MAX);
    let invitation = Invitation { secret: SECRET, name: "a".parse().unwrap() };
    let guess = Invitation { secret: Secret([0; 16]), ..invitation.clone() };
    for (invitation, now, refusal) in [
        (Some(&invitation), EXPIRY, Refusal::TokenExpired),
        (Some(&guess), Moment(0), Refusal::TokenUnknown),
        (None, Moment(0), Refusal::PeerUnknown),
    ] {
        assert_eq!(db.admit(id(1), invitation, now).unwrap(), Admission::Refused(refusal));
    }

    let Admission::New { record: mut peer, .. } = admit(&mut db, 1, "a") else { panic!("refused") };
    assert_eq!(db.admit(id(1), None, EXPIRY).unwrap(), Admission::Known, "a renewal");
    peer.revoked = true;
    db.save(&Records { peers: vec![*peer], ..Records::default() }).unwrap();
    assert_eq!(admit(&mut db, 1, "a"), Admission::Refused(Refusal::Revoked));
    assert!(matches!(admit(&mut db, 2, "a"), Admission::New { .. }), "the name is free again");
}

#[test]
fn the_files_are_private_and_hold_no_secret() {
    let (folder, _db) = invited(1);
    for entry in fs::read_dir(&folder).unwrap().map(Result::unwrap) {
        assert_eq!(entry.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{entry:?}");
        assert!(!fs::read(entry.path()).unwrap().windows(16).any(|bytes| bytes == SECRET.0));
    }
}

#[test]
fn ledgers_come_back_and_pruning_spares_the_open_ones() {
    let (folder, mut db) = invited(1);
    assert_eq!(db.next_job_id().unwrap(), JobId(1));
    let jobs = vec![job(1, JobState::Partial), job(2, JobState::Done), job(3, JobState::Running)];
    let members = [
        (1, 1, MemberState::Missing),
        (1, 2, MemberState::Delivered),
        (2, 1, MemberState::Delivered),
    ];
    let members =
        members.map(|(job, peer, state)| (JobId(job), id(peer), Some(member(state)))).into();
    db.save(&Records { jobs, members, ..Records::default() }).unwrap();
    let jobs = vec![job(1, JobState::Partial), job(3, JobState::Cancelled)];
    let closed =
        [2, 3].map(|job| JobSummary::from(&db.ledger(JobId(job)).unwrap().unwrap())).to_vec();
    let members = vec![(JobId(1), id(2), None)];
    db.save(&Records { jobs, members, closed: closed.clone(), ..Records::default() }).unwrap();
    drop(db);

    let mut db = open(&folder).unwrap();
    let ledger = db.ledger(JobId(1)).unwrap().unwrap();
    assert_eq!(ledger.members, [(id(1), member(MemberState::Missing))].into());
    assert_eq!(db.open_ledgers().unwrap(), [ledger]);
    assert_eq!(db.ledger(JobId(u64::MAX)).unwrap(), None);
    assert_eq!(db.closed_jobs().unwrap(), closed);

    db.prune_jobs(1).unwrap();
    assert_eq!(db.jobs().unwrap(), [job(1, JobState::Partial), job(3, JobState::Cancelled)]);
    let members = vec![(JobId(2), id(1), Some(member(MemberState::Delivered)))];
    db.save(&Records { members, closed: closed.clone(), ..Records::default() }).unwrap();
    assert_eq!(db.closed_jobs().unwrap(), closed[1..], "news of a pruned job is dropped");
    db.prune_jobs(0).unwrap();
    assert_eq!(db.next_job_id().unwrap(), JobId(4));
}

#[test]
fn a_replacement_takes_over_the_name_and_the_groups_once() {
    let (_folder, mut db) = invited(1);
    admit(&mut db, 1, "a");
    let mut replace = |secret: u8| {
        let (secret, groups, replaces) = (Secret([secret; 16]), Vec::new(), Some(id(1)));
        let invite =
            Invite { secret_hash: secret.hash(), uses: 1, expires: EXPIRY, groups, replaces };
        db.add_invite(&invite).unwrap();
        Invitation { secret, name: "localhost".parse().unwrap() }
    };
    let (first, second) = (replace(1), replace(2));
    let invites = db.invites(Moment(0)).unwrap();
    assert_eq!((invites.len(), invites[0].replaces.as_ref().unwrap().as_str()), (2, "a"));
    assert_eq!(db.invites(EXPIRY).unwrap(), []);

    let Admission::New { record, replaces } = db.admit(id(2), Some(&first), Moment(0)).unwrap()
    else {
        panic!("refused")
    };
    assert_eq!((record.name.as_str(), &record.groups[0][..], replaces), ("a", "lab", Some(id(1))));
    assert_eq!(db.admit(id(1), None, Moment(0)).unwrap(), Admission::Refused(Refusal::Revoked));
    let again = |db: &mut Db| db.admit(id(3), Some(&second), Moment(0)).unwrap();
    assert_eq!(again(&mut db), Admission::Refused(Refusal::NameTaken));

    let unused = db.invites(Moment(0)).unwrap().remove(0).id;
    assert!(!db.revoke_invite(&unused[..4]).unwrap() && db.revoke_invite(&unused).unwrap());
    assert_eq!(again(&mut db), Admission::Refused(Refusal::TokenUnknown));
}

#[test]
fn a_batch_with_a_record_that_could_not_be_read_back_stores_nothing() {
    let (_folder, mut db) = invited(1);
    let mut absurd = job(2, JobState::Done);
    absurd.server.watts = Watts(f64::INFINITY);
    let jobs = vec![job(1, JobState::Done), absurd];
    assert!(db.save(&Records { jobs, ..Records::default() }).is_err());
    assert_eq!(db.jobs().unwrap(), []);
}

#[test]
fn a_damaged_or_newer_database_is_refused_and_kept() {
    let (folder, db) = invited(1);
    let path = db.path.clone();
    drop(db);
    let sound = fs::read(&path).unwrap();
    let patched =
        |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    // The header holds `user_version` at offset 60.
    for (bytes, expected) in [
        (patched(0, b"not a database"), "is damaged"),
        (patched(4096, &[0xff; 64]), "is damaged"),
        (sound[..6000].to_vec(), "is damaged"),
        (patched(60, &[0, 0, 0, 3]), "has version 3"),
    ] {
        fs::write(&path, &bytes).unwrap();
        let message = open(&folder).unwrap_err().to_string();
        assert!(message.contains(&format!("{FILE} {expected}")), "{message}");
        assert!(fs::read(&path).unwrap() == bytes);
    }
}

fn open(folder: &TempDir) -> Result<Db, DbError> {
    Db::open_file(folder.path().join(FILE))
}

fn invited(uses: u64) -> (TempDir, Db) {
    let folder = tempfile::tempdir().unwrap();
    let mut db = Db::open(&StateDir::open(folder.path(), Access::Private).unwrap()).unwrap();
    let groups = vec!["lab".into()];
    db.add_invite(&Invite {
        secret_hash: SECRET.hash(),
        uses,
        expires: EXPIRY,
        groups,
        replaces: None,
    })
    .unwrap();
    (folder, db)
}

fn admit(db: &mut Db, key: u8, name: &str) -> Admission {
    let invitation = Invitation { secret: SECRET, name: name.parse().unwrap() };
    db.admit(id(key), Some(&invitation), Moment(0)).unwrap()
}

fn id(key: u8) -> PeerId {
    PeerId(Hash([key; 32]))
}

fn job(id: u64, state: JobState) -> JobRecord {
    let release = Release {
        name: "app".parse().unwrap(),
        kind: ReleaseKind::Folder,
        hash: Hash::of(b"app"),
        size: 3,
        signature: None,
    };
    let spec = JobSpec::new(release);
    JobRecord { state, ..JobRecord::new(JobId(id), spec, Moment(5), HostRecord::default()) }
}

fn member(state: MemberState) -> Member {
    let name = "'); DROP TABLE jobs; --".parse().unwrap();
    Member { state, progress: 0.5, ..Member::new(name, SleepMode::Idle, HostRecord::default()) }
}
