//! The cases that take weeks or bad luck on real machines.

use fdist_proto::{
    Hash, Install, InstallStatus, JobId, Moment, OsFault, OsInstall, OsPolicy, OsState, PeerId,
    Reboot, Release, ReleaseKind, ReleaseName, SleepMode, Span, Window,
};

use super::{
    Machines,
    plan::{self, Batch},
    review::{self, Facts, Now},
};
use crate::model::{
    job::{HostRecord, JobRecord, JobSpec, JobState, LateReport, Ledger, Member, MemberState},
    patch::{PatchState, Run, RunJob, RunMachine, Weekly},
};

const PILOT: PeerId = PeerId(Hash([1; 32]));
const OTHER: PeerId = PeerId(Hash([2; 32]));
const JOB: JobId = JobId(1);

fn hour(hours: u64) -> Moment {
    Moment(0) + Span::seconds(hours * 3600)
}

/// A weekly run whose pilot has its mirror, which is good for the first night alone.
fn weekly() -> (Run, Ledger) {
    let nights =
        Vec::from_iter([2, 170].map(|start| Window { start: hour(start), end: hour(start + 3) }));
    let (name, hash) = (ReleaseName::os_mirror(), Hash::of(b""));
    let release = Release { name, kind: ReleaseKind::Folder, hash, size: 1, signature: None };
    let spec = JobSpec { nights: nights[..1].into(), ..JobSpec::new(release) };
    let mut ledger = Ledger {
        job: JobRecord::new(JOB, spec, hour(0), HostRecord::default()),
        members: [].into(),
    };
    let mut run = Run { jobs: [(JOB, RunJob::default())].into(), ..Run::default() };
    (run.order.nights, run.order.every) =
        (nights, Some(Weekly { days: [true; 7], at: 0, until: None }));
    for (peer, state) in [(PILOT, MemberState::Delivered), (OTHER, MemberState::Waiting)] {
        let member = Member::new("pc".parse().unwrap(), SleepMode::Idle, HostRecord::default());
        run.machines.entry(peer).or_insert(RunMachine::new(member.name.clone())).book(JOB);
        ledger.members.insert(peer, Member { state, pilot: peer == PILOT, ..member });
    }
    (run, ledger)
}

fn report(run: &mut Run, ledger: &mut Ledger, fault: Option<OsFault>) {
    let status = InstallStatus::Exited(fault.is_some().into());
    ledger.members.get_mut(&PILOT).unwrap().host.account.install =
        Some(Install { status, output: String::new() });
    let result = OsInstall { job: JOB, fault, error: None, changes: Vec::new(), notes: Vec::new() };
    review::take_result(run, PILOT, result);
}

fn follow(run: &mut Run, ledger: &Ledger) -> (Vec<PeerId>, [PatchState; 2]) {
    let excused =
        review::follow(run, ledger, Now { wall: hour(3), clock: hour(3) }, |_| Facts::default());
    (excused, [PILOT, OTHER].map(|peer| run.machines[&peer].state))
}

#[test]
fn a_soak_that_outlasts_the_mirror_leads_to_a_fresh_one_with_the_pilots_versions() {
    let (mut run, mut ledger) = weekly();
    report(&mut run, &mut ledger, None);
    ledger.job.soak_end = Some(hour(27));
    assert_eq!(
        follow(&mut run, &ledger),
        (vec![OTHER], [PatchState::Current, PatchState::Waiting])
    );
    assert!(plan::due(&mut run, hour(145)).is_empty());
    let batch = Batch { passed: Some(JOB), not_before: Moment(0) };
    assert_eq!(plan::due(&mut run, hour(146)), [(batch, vec![OTHER])].into());
}

#[test]
fn a_halt_stands_only_if_a_pilot_has_really_failed() {
    use PatchState::{Halted, InstallFailed, Missing, Postponed, Waiting};
    for (fault, expected) in [
        (Some(OsFault::Script), [InstallFailed, Halted]),
        (Some(OsFault::Missing), [Waiting, Waiting]),
        (Some(OsFault::NoTime), [Postponed, Postponed]),
        (None, [Missing, Waiting]),
    ] {
        let (mut run, mut ledger) = weekly();
        match fault {
            Some(_) => report(&mut run, &mut ledger, fault),
            None => ledger.members.get_mut(&PILOT).unwrap().state = MemberState::Missing,
        }
        follow(&mut run, &ledger);
        assert!(plan::due(&mut run, hour(3)).is_empty(), "{fault:?}");
        ledger.job.state = JobState::Halted;
        assert_eq!(follow(&mut run, &ledger).1, expected);
        assert!(plan::due(&mut run, hour(3)).keys().all(|batch| batch.passed.is_none()));
    }
}

#[test]
fn a_pilot_that_does_not_come_back_from_its_reboot_halts_the_run() {
    let (mut run, mut ledger) = weekly();
    report(&mut run, &mut ledger, None);
    ledger.add_late_report(PILOT, LateReport::Reboot(hour(2), Reboot::Pending));
    follow(&mut run, &ledger);
    ledger.job.state = JobState::Halted;
    assert_eq!(follow(&mut run, &ledger).1[1], PatchState::Halted);
    assert!(plan::due(&mut run, hour(3)).is_empty());
}

#[test]
fn a_machine_that_keeps_changing_gets_three_mirrors() {
    let (mut run, mut ledger) = weekly();
    ledger.job.state = JobState::Done;
    let states = [(); 3].map(|()| {
        let pilot = run.machines.get_mut(&PILOT).unwrap();
        pilot.book(JOB);
        pilot.reported = None;
        report(&mut run, &mut ledger, Some(OsFault::Missing));
        follow(&mut run, &ledger).1[0]
    });
    assert_eq!(states, [PatchState::Waiting, PatchState::Waiting, PatchState::InstallFailed]);
}

#[test]
fn a_standing_run_looks_again_at_nightfall_and_after_a_failure_until_its_night_is_over() {
    let (mut run, _) = weekly();
    assert_eq!([1, 2].map(|it| plan::next_look(&run, hour(it))), [Some(hour(2)), None]);
    run.add_error("the upstream is down".into());
    assert_eq!(
        [4, 5].map(|it| plan::next_look(&run, hour(it))),
        [Some(hour(4) + Span::seconds(900)), None]
    );
}

#[test]
fn a_peer_is_asked_only_once_for_an_inventory_that_it_does_not_send() {
    let (mut machines, inventory) = (Machines::default(), Hash::of(b"packages"));
    let state = OsState { policy: OsPolicy::All, inventory: Some(inventory), ..OsState::default() };
    assert_eq!([(); 2].map(|()| machines.take_state(hour(0), PILOT, state.clone())), [true, false]);
    assert!(machines.inventory(PILOT).is_err());
    assert_eq!([(); 2].map(|()| machines.wants(inventory)), [true, false]);
    machines.stored(inventory, true);
    assert!(!machines.take_state(hour(0), OTHER, state));
    assert_eq!((machines.inventory(PILOT), machines.outstanding()), (Ok(inventory), 0));
    assert_eq!(machines.tidy(|_| false), [inventory]);
}
