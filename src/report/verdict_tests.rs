//! What a report and a job line say of a job that waits, has stopped, or has nobody to serve.

use fdist_proto::{Install, InstallStatus, Span};
use serde_json::to_value;

use super::{
    html,
    jobs::JobLine,
    terminal::Style,
    test_ledger::{START, chain, peer, report, window, written},
    text,
    words::DisplayTime,
};
use crate::model::{
    admin::JobSummary,
    job::{JobState, Ledger, MemberState},
};

#[test]
fn a_soak_is_named_only_while_it_lasts() {
    let mut ledger = chain(2);
    let end = START + Span::seconds(3600);
    peer(&mut ledger, 2).state = MemberState::Waiting;
    let job = &mut ledger.job;
    (job.state, job.released) = (JobState::Scheduled, false);
    (job.soak_end, job.note) = (Some(end), Some("it soaks".into()));
    let (end, stage) =
        (DisplayTime(end), |it: &Ledger| JobLine::from(JobSummary::from(it)).stage());
    let verdict = format!("Soaking until {end} after reaching 1 of 2 peers");
    assert_eq!(report(&ledger).verdict().1, verdict);

    ledger.job.spec.nights = vec![window(0.0, 60.0), window(86_400.0, 86_460.0)];
    let night = DisplayTime(ledger.job.spec.nights[1].start);
    assert_eq!(stage(&ledger), format!("soaking until {end}; the others follow at {night}"));

    (ledger.job.note, ledger.job.waits_until) = (None, Some(night.0));
    assert_eq!(stage(&ledger), format!("scheduled for {night}"));
    assert!(report(&ledger).verdict().1.starts_with("Paused"));
}

#[test]
fn a_stopped_job_has_no_peer_that_waits_except_in_json() {
    for state in [JobState::Halted, JobState::Cancelled, JobState::Failed] {
        let mut ledger = chain(3);
        ledger.job.state = state;
        peer(&mut ledger, 2).state = MemberState::Waiting;
        peer(&mut ledger, 3).state = MemberState::Planned;
        let report = report(&ledger);
        let text = written(|out| text::write(out, &report, Style::default()));
        for shown in [text, html::report(&report, html::Links::None).unwrap()] {
            assert_eq!(shown.matches("not served").count(), 2, "{shown}");
        }
        assert_eq!(to_value(&report).unwrap()["peers"][1]["state"], "waiting");
    }
}

#[test]
fn a_long_name_does_not_cut_off_a_state() {
    let mut ledger = chain(1);
    let member = peer(&mut ledger, 1);
    (member.name, member.reinstall) = ("workstation-of-the-design-team".parse().unwrap(), true);
    member.host.account.install =
        Some(Install { status: InstallStatus::Exited(1), output: String::new() });
    let text = written(|out| text::write(out, &report(&ledger), Style::default()));
    assert!(text.contains("… reinstall failed "), "{text}");
}

#[test]
fn a_superseded_peer_is_not_said_to_have_a_newer_job() {
    let mut ledger = chain(2);
    peer(&mut ledger, 2).state = MemberState::Superseded;
    let verdict = report(&ledger).verdict().1;
    assert_eq!(verdict, "Delivered to 1 of 2 peers; 1 peer dropped by a later change");
}
