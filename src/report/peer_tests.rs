//! What each format of a report says of peers that were not simply delivered.

use fdist_proto::{Install, InstallStatus, LeftOn, LeftOnReason, SetAside, SetAsideReason, Span};
use serde_json::{Value, json, to_value};

use super::{
    csv, html,
    terminal::Style,
    test_ledger::{START, chain, peer, report, written},
    text,
};
use crate::model::{
    job::{JobState, Ledger, MemberState, Origin},
    releases::ReleaseNumber,
};

struct Formats {
    text: String,
    html: String,
    csv: String,
    json: Value,
}

#[test]
fn an_unconfirmed_peer_is_neither_delivered_nor_missing() {
    let mut ledger = chain(3);
    ledger.job.state = JobState::Partial;
    peer(&mut ledger, 2).state = MemberState::Missing;
    let sleeper = peer(&mut ledger, 3);
    (sleeper.state, sleeper.unconfirmed) = (MemberState::Missing, true);
    let Formats { text, html, csv, json } = formats(&ledger);
    assert_eq!([1, 2].map(|index| &json["peers"][index]["state"]), ["missing", "unconfirmed"]);
    assert_eq!(["delivered", "missing", "unconfirmed"].map(|key| &json["counts"][key]), [1, 1, 1]);
    assert!(text.starts_with("Job 7: Delivered to 1 of 3 peers; 1 unconfirmed"), "{text}");
    assert!(text.contains("Unconfirmed: 1 peer Which pc3 Cause it probably holds"), "{text}");
    assert!(html.contains(">unconfirmed</span>") && csv.contains(r#""pc3","unconfirmed""#));
}

#[test]
fn only_an_open_job_says_that_a_missing_peer_catches_up() {
    for state in [JobState::Partial, JobState::Halted, JobState::Cancelled, JobState::Failed] {
        let mut ledger = chain(2);
        ledger.job.state = state;
        let missing = peer(&mut ledger, 2);
        missing.state = MemberState::Missing;
        missing.error = Some("it could not be reached; it catches up when it is back".into());
        let Formats { text, html, csv, json } = formats(&ledger);
        for shown in [text, html, csv, json.to_string()] {
            assert!(shown.contains("it could not be reached"), "{shown}");
            assert_eq!(shown.contains("catches up"), state == JobState::Partial, "{shown}");
        }
    }
}

#[test]
fn a_peer_that_ran_its_install_again_was_not_skipped() {
    let mut ledger = chain(3);
    for (index, code) in [(1, 0), (2, 1)] {
        let member = peer(&mut ledger, index);
        (member.already_held, member.reinstall) = (true, true);
        member.host.account.install =
            Some(Install { status: InstallStatus::Exited(code), output: String::new() });
    }
    let Formats { text, json, .. } = formats(&ledger);
    assert!(text.contains("Retried 2 peers held it already, and ran the install again"), "{text}");
    assert!(text.contains("pc1 installed again") && text.contains("pc2 reinstall failed"));
    assert!(text.contains("push again, which runs the program again") && !text.contains("Skipped"));
    assert_eq!(json["counts"]["reinstalled"], 2);
    assert_eq!([0, 2].map(|index| &json["peers"][index]["reinstall"]), [true, false]);
}

#[test]
fn the_text_shows_a_cause_that_is_far_from_the_end_of_the_output_and_of_its_line() {
    let cause = format!("dpkg: error processing {}: no-space-left", "package ".repeat(12));
    let output = format!("{cause}\n{}", "Processing triggers\n".repeat(19));
    let mut ledger = chain(1);
    peer(&mut ledger, 1).host.account.install =
        Some(Install { status: InstallStatus::Exited(100), output });
    let text = formats(&ledger).text;
    assert!(text.contains("| dpkg: error processing") && text.contains("no-space-left"), "{text}");
}

#[test]
fn what_was_set_aside_is_named_also_on_a_peer_with_another_concern() {
    let mut ledger = chain(2);
    let member = peer(&mut ledger, 2);
    member.host.account.install =
        Some(Install { status: InstallStatus::Exited(1), output: String::new() });
    member.set_aside = vec![
        SetAside::new("/srv/mine/<img>\x1b", SetAsideReason::NotPublishedByFdist),
        SetAside::new("/srv/old", SetAsideReason::Undeletable),
    ];
    assert_eq!(report(&ledger).needing_attention(), 1);
    let Formats { text, html, csv, json } = formats(&ledger);
    assert!(text.contains(r"Now at /srv/mine/<img>\u{1b} on pc2 Next take from it"), "{text}");
    assert!(text.contains("Now at /srv/old on pc2 Next delete it as root"), "{text}");
    assert!(html.contains("/srv/old on pc2") && !html.contains("<img") && csv.contains("/srv/old"));
    assert_eq!(
        json["peers"][1]["set_aside"][1],
        json!({"path": "/srv/old", "reason": "undeletable"})
    );
    assert_eq!(json["attention"][2]["set_aside"], json!([{"peer": "pc2", "path": "/srv/old"}]));
}

#[test]
fn a_report_gives_the_number_of_its_release_and_any_origin_but_a_push() {
    let mut ledger = chain(1);
    assert!(!formats(&ledger).text.contains("Origin"));
    (ledger.job.spec.number, ledger.job.spec.origin) = (Some(ReleaseNumber(4)), Origin::Assignment);
    let Formats { text, html, json, .. } = formats(&ledger);
    for shown in [text, html] {
        assert!(shown.contains("update.img, release 4") && shown.contains("an assignment"));
    }
    assert_eq!((&json["release"], &json["origin"]), (&json!(4), &json!("assignment")));
}

fn formats(ledger: &Ledger) -> Formats {
    let report = report(ledger);
    Formats {
        text: written(|out| text::write(out, &report, Style::default())),
        html: html::report(&report, html::Links::None).unwrap(),
        csv: written(|out| csv::write(out, &report)),
        json: to_value(&report).unwrap(),
    }
}

#[test]
fn a_machine_that_was_left_on_is_a_finding_with_its_reason_and_its_energy() {
    let mut ledger = chain(3);
    for (index, seconds, is_over) in [(1, 3600, true), (2, 0, false), (3, 30, true)] {
        peer(&mut ledger, index).left_on = Some(LeftOn {
            job: Some(ledger.job.id),
            since: START,
            length: Span::seconds(seconds),
            is_over,
            reason: LeftOnReason::Inhibitor,
            detail: "<img>\x1b[2J inhibits sleep".to_owned().into(),
        });
    }
    let report = report(&ledger);
    let json = to_value(&report).unwrap();
    assert_eq!(json["attention"][0]["title"], "Left on");
    assert_eq!(json["attention"][0]["peers"], json!(["pc1", "pc2"]));
    assert_eq!(json["peers"][0]["stayed_on"]["joules"], 67.0 * 3600.0);
    assert_eq!(json["stayed_on_joules"], 67.0 * 3630.0);
    let text = written(|out| text::write(out, &report, Style::default()));
    assert!(
        text.contains("241 kJ") && text.contains("inhibits sleep") && !text.contains('\x1b'),
        "{text}"
    );
    let page = html::report(&report, html::Links::None).unwrap();
    assert!(page.contains("stayed on") && !page.contains("<img"));
}
