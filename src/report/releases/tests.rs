use fdist_proto::JobId;
use serde_json::{json, to_value};

use super::ReleaseList;
use crate::{
    model::releases::{
        AssignmentView, CopyState, Hours, NameView, PeerGroup, ReleaseNumber, ReleaseStatus,
        ReleaseView, ReleasesView, Standing,
    },
    report::{
        html, metrics,
        overview::Overview,
        terminal::Style,
        test_ledger::{release_view, written},
    },
};

#[test]
fn the_json_has_a_row_for_each_peer_in_the_order_of_their_names() {
    let json = to_value(ReleaseList::new(view(10, &["app"]))).unwrap();
    let app = &json[0];
    assert_eq!(
        app["counts"],
        json!({"current": 7, "behind": 1, "unconfirmed": 1, "install_failed": 1})
    );
    assert_eq!(
        app["peers"][9],
        json!({"name": "pc10", "state": "behind", "release": 1, "wanted": 2, "reason": "it is away"})
    );
    let states = [0, 7, 8].map(|index| &app["peers"][index]["state"]);
    assert_eq!(states, ["current", "install-failed", "unconfirmed"]);
    assert_eq!(app["releases"][1]["hash"], to_value(release_view(2).release.hash).unwrap());
    assert_eq!(
        (&app["releases"][1]["number"], &app["assignments"][0]["at"]),
        (&json!(2), &json!("02:00"))
    );
}

#[test]
fn the_text_counts_the_peers_and_names_them_only_for_one_name() {
    let list = ReleaseList::new(view(10, &["app"]));
    let all = written(|out| list.write(out, Style::default()));
    let one = written(|out| list.write_with_peers(out, Style::default()));
    for text in [&all, &one] {
        assert!(text.starts_with("app: 7 current, 1 behind, 1 unconfirmed, 1 install-failed"));
        assert!(text.contains("1 released, not kept 1 MB 2027-"), "{text}");
        assert!(text.contains("ada 9 Assigned release 2 to lab (at 02:00, in force)"), "{text}");
    }
    assert!(!all.contains("pc"), "{all}");
    assert!(
        one.contains("install-failed: 1 peer Which pc8 State holding release 2 Next fix"),
        "{one}"
    );
    assert!(one.contains("Which pc10 State holding release 1, should hold release 2: it is away"));
}

#[test]
fn the_pages_and_metrics_of_a_large_fleet_are_small_and_inert() {
    let mut names: Vec<_> = (1..50).map(|index| format!("name{index}")).collect();
    names.push("\"><img>?#\x1b".to_owned());
    let releases =
        ReleaseList::new(view(10_000, &names.iter().map(|it| &**it).collect::<Vec<_>>()));
    let page = html::release(&releases, &releases.names[0]).unwrap();
    assert!(
        page.contains("9,997 current, 1 behind") && page.contains(">pc9998</a></dd>"),
        "{page}"
    );

    let mut overview = Overview { releases, ..Overview::default() };
    overview.health.unsaved = Some("<img> is full".into());
    let status = html::overview(&overview, &Default::default()).unwrap();
    assert!(status.contains(r#"href="releases/%22%3E%3Cimg%3E%3F%23%1B""#), "{status}");
    assert!(status.contains("Changes are not being saved") && status.contains("name49"));
    assert_eq!(status.matches("release 2<small>by ada on 2027-").count(), 50);
    for page in [page, status] {
        assert!(page.len() < 50_000 && !page.contains("<img") && !page.contains('\x1b'), "{page}");
    }
    let metrics = metrics::encode(&overview, None).unwrap();
    for series in [
        "fdist_release_copies{state=\"current\"} 499850.0",
        "fdist_release_copies{state=\"install-failed\"} 50.0",
        "fdist_kept_releases 50.0",
        "fdist_database_unwritable 1.0",
    ] {
        assert!(metrics.contains(series) && !metrics.contains("img"), "{metrics}");
    }
}

#[test]
fn peers_that_hold_a_stopped_release_are_pointed_to_a_rollback() {
    for (status, word) in
        [(ReleaseStatus::Halted, "halted"), (ReleaseStatus::Cancelled, "cancelled")]
    {
        let mut view = view(10, &["app"]);
        view.names[0].releases[0].status = status;
        view.names[0].groups[3].standing.release = Some(ReleaseNumber(1));
        for shown in text_and_page(view) {
            assert_eq!(shown.matches(&format!("release 1 is {word}: ")).count(), 2, "{shown}");
            assert!(shown.contains("fdist rollback NAME"), "{shown}");
        }
    }
}

#[test]
fn current_peers_that_differ_are_counted_apart_and_give_their_reason() {
    let mut view = view(10, &["app"]);
    let app = &mut view.names[0];
    let odd = &mut app.groups[1].standing;
    (odd.state, odd.wanted) = (CopyState::Current, odd.release);
    odd.reason = Some("it got this release before its push was cancelled".into());
    app.releases.push(ReleaseView { status: ReleaseStatus::RolledBack, ..release_view(3) });
    app.assignments[0].status = ReleaseStatus::Halted;
    for shown in text_and_page(view.clone()) {
        assert!(shown.contains("8 current (7 on release 2, 1 on release 1), 1 unc"), "{shown}");
        assert!(shown.contains("holding release 1: it got this release before"), "{shown}");
        assert!(shown.contains("rolled-back"), "{shown}");
    }
    let releases = ReleaseList::new(view);
    assert_eq!(to_value(&releases).unwrap()[0]["releases"][2]["status"], "rolled-back");
    let status =
        html::overview(&Overview { releases, ..Overview::default() }, &Default::default()).unwrap();
    assert!(status.contains("current: 7 on release 2, 1 on release 1"), "{status}");
    assert!(status.contains("release 2 to lab (halted)"), "{status}");
}

fn text_and_page(view: ReleasesView) -> [String; 2] {
    let list = ReleaseList::new(view);
    let text = written(|out| list.write_with_peers(out, Style::default()));
    [text, html::release(&list, &list.names[0]).unwrap()]
}

/// Each name is current on all of the peers `pc1`, `pc2` and so on, except for the last three.
fn view(peers: u32, names: &[&str]) -> ReleasesView {
    let group = |state, release, reason: Option<&str>, peers: Vec<u32>| PeerGroup {
        standing: Standing {
            state,
            release: Some(ReleaseNumber(release)),
            wanted: Some(ReleaseNumber(2)),
            reason: reason.map(str::to_owned),
        },
        peers,
    };
    let name = |name: &&str| NameView {
        name: name.parse().unwrap(),
        releases: vec![ReleaseView { kept: false, ..release_view(1) }, release_view(2)],
        assignments: vec![AssignmentView {
            name: name.parse().unwrap(),
            target: Some("lab".into()),
            release: ReleaseNumber(2),
            hours: Hours::Nightly { at: 7200, until: None },
            job: JobId(2),
            status: ReleaseStatus::Released,
        }],
        groups: vec![
            group(CopyState::Current, 2, None, (3..peers).collect()),
            group(CopyState::Behind, 1, Some("it is away"), vec![0]),
            group(CopyState::Unconfirmed, 2, None, vec![1]),
            group(CopyState::InstallFailed, 2, None, vec![2]),
        ],
    };
    ReleasesView {
        peers: (1..=peers).rev().map(|index| format!("pc{index}").parse().unwrap()).collect(),
        names: names.iter().map(name).collect(),
    }
}
