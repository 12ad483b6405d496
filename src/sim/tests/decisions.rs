//! Which decision wins when rollbacks, assignments, halts and withdrawals meet.

use fdist_proto::{JobId, SleepMode, Span};

use super::{
    equal,
    nights::{A_MINUTE, in_ten_minutes, installing, states, versions, with_pilot},
    release_checks,
    script::{Night, Step, Step::*},
};
use crate::{
    model::{
        admin::JobSummary,
        job::{JobSpec, JobState, Pilot, PilotSize},
        releases::Hours,
    },
    sim::{Defect, Scenario},
};

/// Peers that stay on, one in each of these groups. A group that ends in `+` is that of a peer which
/// has not enrolled yet.
fn fleet(groups: &[&str]) -> Scenario {
    let mut scenario = equal(groups.len());
    for (peer, group) in scenario.peers.iter_mut().zip(groups) {
        (peer.sleep, peer.enrolled) = (SleepMode::Idle, !group.ends_with('+'));
        peer.groups = vec![group.trim_end_matches('+').to_owned()];
    }
    scenario
}

/// A job for a version of `app`, to one group or, if that is empty, to every peer.
fn app(scenario: &Scenario, version: u64, group: &str) -> JobSpec {
    let targets = (!group.is_empty()).then(|| group.to_owned()).into_iter().collect();
    JobSpec { targets, ..scenario.job("app", version) }
}

fn assign(spec: JobSpec) -> Step {
    Assign(spec, Hours::Any)
}

/// Plays the steps a minute apart. In the morning, every peer enrols.
fn play(scenario: &Scenario, steps: impl IntoIterator<Item = Step>) -> Night<'_> {
    let mut night = Night::play(scenario, steps.into_iter().flat_map(|step| [step, A_MINUTE]));
    night.morning();
    night
}

#[test]
fn an_assignment_that_moves_back_leaves_unchanged_and_withdrawn_peers_alone() {
    let it = fleet(&["prod", "test", "interns", "prod+"]);
    for (release, test_peer) in [(None, 2), (Some(1), 1)] {
        let steps = [
            assign(app(&it, 1, "")),
            Push(app(&it, 2, "test")),
            assign(app(&it, 2, "")),
            Withdraw(app(&it, 0, "interns")),
            Rollback(app(&it, 0, ""), release),
        ];
        assert_eq!(versions(&play(&it, steps)), [Some(1), Some(test_peer), None, Some(1)]);
    }
}

#[test]
fn an_assignment_never_moves_back_to_a_beta() {
    let it = fleet(&["prod", "test", "test", "prod+"]);
    let steps = [
        Push(app(&it, 1, "")),
        Push(app(&it, 2, "test")),
        assign(app(&it, 3, "")),
        Rollback(app(&it, 0, ""), None),
    ];
    assert_eq!(versions(&play(&it, steps)), [Some(1), Some(2), Some(2), Some(1)]);
}

#[test]
fn a_rollback_that_is_cancelled_before_its_start_has_undone_nothing() {
    let it = fleet(&["prod", "prod+"]);
    let rollback = Rollback(in_ten_minutes(app(&it, 0, "")), None);
    let steps = [assign(app(&it, 1, "")), assign(app(&it, 2, "")), rollback, Cancel];
    assert_eq!(versions(&play(&it, steps)), [Some(2); 2]);
}

#[test]
fn a_peer_never_returns_to_a_release_that_was_rolled_back_while_it_was_away() {
    let it = fleet(&["prod", "prod"]);
    let steps = [
        Push(app(&it, 1, "")),
        Push(app(&it, 2, "")),
        Strike(2, Defect::Restarts(Span::seconds(200))),
        Rollback(app(&it, 0, ""), None),
        Push(app(&it, 3, "")),
        Wait(Span::seconds(200)),
        Rollback(app(&it, 0, ""), None),
    ];
    assert_eq!(versions(&play(&it, steps)), [Some(1); 2]);
}

#[test]
fn a_pilot_does_not_return_to_its_halted_release_because_that_was_since_pushed_to_another_peer() {
    let it = installing(fleet(&["prod", "test"]), 1);
    let steps = [
        Push(app(&it, 1, "")),
        Push(with_pilot(app(&it, 2, "prod"))),
        Push(app(&it, 2, "test")),
        Push(app(&it, 3, "")),
        Rollback(app(&it, 0, ""), None),
    ];
    assert_eq!(versions(&play(&it, steps)), [Some(1), Some(2)]);
}

#[test]
fn a_peer_with_nothing_to_return_to_is_no_pilot_of_the_rollback() {
    let it = fleet(&["prod", "prod+"]);
    let pilot = Some(Pilot { size: PilotSize::Peers(2), pass_percent: 100.0 });
    let rollback = Rollback(JobSpec { pilot, ..app(&it, 0, "") }, None);
    let night = play(&it, [Push(app(&it, 1, "")), Enrol(2), Push(app(&it, 2, "")), rollback]);
    assert_eq!(versions(&night), [Some(1), Some(2)]);
    assert_eq!(states(&night, 3).0, JobState::Partial);
}

#[test]
fn a_pilot_that_is_switched_off_halts_its_job_and_not_a_release_in_use() {
    let it = fleet(&["prod", "laptop", "prod+"]);
    let steps = [
        assign(app(&it, 1, "")),
        assign(app(&it, 2, "prod")),
        Strike(2, Defect::Dies),
        Push(with_pilot(app(&it, 2, "laptop"))),
    ];
    let night = play(&it, steps);
    assert_eq!(states(&night, 3).0, JobState::Halted);
    assert_eq!(versions(&night), [Some(2), Some(1), Some(2)]);
}

#[test]
fn a_pilot_that_fails_to_install_stops_every_job_of_that_release() {
    let it = installing(fleet(&["test", "prod"]), 1);
    let steps = [Push(in_ten_minutes(app(&it, 2, "prod"))), Push(with_pilot(app(&it, 2, "test")))];
    let night = play(&it, steps);
    assert_eq!((states(&night, 1).0, versions(&night)), (JobState::Halted, vec![Some(2), None]));
}

#[test]
fn an_altered_copy_of_a_cancelled_push_is_repaired_and_not_taken_back() {
    let it = fleet(&["prod", "prod"]);
    let steps = [
        assign(app(&it, 1, "")),
        Strike(2, Defect::Dies),
        Push(app(&it, 2, "")),
        Cancel,
        Alter(1, "app".parse().unwrap()),
    ];
    let night = play(&it, steps);
    assert_eq!(versions(&night), [Some(2), Some(1)]);
    assert!(night.world.machines[0].disk.altered.is_empty());
}

#[test]
fn a_newcomer_does_not_join_a_booked_job_that_an_assignment_has_overtaken() {
    let it = fleet(&["lab", "lab+"]);
    let steps = [Push(in_ten_minutes(app(&it, 1, "lab"))), assign(app(&it, 2, "lab")), Enrol(2)];
    let night = play(&it, steps);
    assert_eq!(versions(&night), [Some(2); 2]);
    assert_eq!(night.world.machines[1].disk.installs, [JobId(3)]);
}

#[test]
fn a_withdrawal_from_all_the_targets_of_a_booked_job_cancels_it() {
    let it = fleet(&["lab", "prod"]);
    let night = play(&it, [Push(in_ten_minutes(app(&it, 1, "lab"))), Withdraw(app(&it, 0, "lab"))]);
    assert_eq!((states(&night, 1).0, versions(&night)), (JobState::Cancelled, vec![None; 2]));
}

#[test]
fn a_job_that_waits_for_a_pilots_install_names_no_time_in_the_past() {
    let it = installing(fleet(&["lab", "lab"]), 200);
    let mut night = Night::play(&it, []);
    let push = Push(with_pilot(app(&it, 1, "")));
    night.go_on([push, A_MINUTE, KillCoordinator(Span::seconds(1)), A_MINUTE]);
    let summary = JobSummary::from(&night.world.database().ledgers[&JobId(1)]);
    assert_eq!((summary.state, summary.starts), (JobState::Scheduled, None));
}

#[test]
fn the_checks_notice_a_peer_that_lacks_its_assignment_or_keeps_a_withdrawn_name() {
    let it = fleet(&["prod"]);
    let mut night = play(&it, [Push(app(&it, 1, "")), assign(app(&it, 2, ""))]);
    night.world.machines[0].disk.history.pop();
    assert!(release_checks::check(&night).unwrap_err().contains("is said to hold"));
    night.withdrawals.push(("app".parse().unwrap(), Vec::new(), JobId(0)));
    assert!(release_checks::check(&night).unwrap_err().contains("job 2 has assigned it"));

    let mut night = play(&it, [Push(app(&it, 1, ""))]);
    night.withdrawals.push(("app".parse().unwrap(), vec![1], JobId(1)));
    assert!(release_checks::check(&night).unwrap_err().contains("still holds"));
}
