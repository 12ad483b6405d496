//! What a peer does in its destination folder, and what it tells the coordinator about that.
//!
//! The test with a peer that is not root must itself be root, if only of a user namespace:
//!
//!     unshare --map-root-user --mount cargo test --test e2e destination:: -- --ignored

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use fdist_proto::{
    CoordinatorMessage, FromPeer, InstallStatus, ListedRelease, PeerMessage, SetAside,
    SetAsideReason, Withdrawn,
};
use serde_json::{Value, json};

use crate::support::{
    Fleet, StandIn, fdist, files_under, finish, list, read_json, row, text, wait_until,
};

/// A program that waits for the file `go`, and exits with the status that it holds.
const AWAIT_GO: &str = r#"go=$(dirname "$0")/go
    while [ -e "$0" ] && [ ! -s "$go" ]; do sleep 0.05; done
    exit "$(cat "$go")""#;

#[test]
fn what_fdist_did_not_publish_is_kept_through_pushes_and_restarts() {
    let mut fleet = Fleet::start(1, &[]);
    let dest = fleet.peers[0].dest.clone();
    write_thesis(&dest.join("app"), "first");
    symlink("elsewhere", dest.join("tool")).unwrap();
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.file("tool", 1000), &[]);
    // The new folder is likely to get the inode of the one that fdist published.
    fs::remove_dir_all(dest.join("app")).unwrap();
    write_thesis(&dest.join("app"), "second");
    let report = fleet.push(&fleet.app(2), &[]);
    assert_eq!(reported_paths(&report), [dest.join(".fdist-kept-2-app")]);
    fleet.peers[0].daemon.restart();
    fleet.await_done(&fleet.detach(&fleet.app(3), &[]));

    fleet.assert_all_have(&fleet.app(3));
    let kept = [".fdist-kept-1-app", ".fdist-kept-1-tool", ".fdist-kept-2-app"];
    assert_eq!(names_in(&dest), [&kept[..], &["app", "tool"]].concat());
    assert_eq!(fs::read(dest.join(kept[0]).join("thesis")).unwrap(), b"first");
    assert_eq!(dest.join(kept[1]).read_link().unwrap(), Path::new("elsewhere"));
    assert_eq!(fs::read(dest.join(kept[2]).join("thesis")).unwrap(), b"second");
    for told in [fleet.peers[0].daemon.log(), doctor_on_set_aside(&fleet)] {
        assert!(kept.iter().all(|name| told.contains(name)), "{told}");
    }
}

#[tokio::test]
async fn what_was_set_aside_precedes_the_account_and_a_cut_off_install_is_listed_as_lost() {
    let mut fleet = fleet_with_program(AWAIT_GO);
    write_thesis(&fleet.peers[0].dest.join("app"), "mine");
    start_install(&fleet);
    let address = StandIn::take_over(&mut fleet);
    fleet.peers[0].daemon.reboot();

    let mut coordinator = StandIn::connect(&fleet, address).await;
    let of_job = |message| {
        (!matches!(message, PeerMessage::Attachment(_) | PeerMessage::Power(_))).then_some(message)
    };
    let PeerMessage::SetAside(set_aside) = coordinator.expect(of_job).await else { panic!() };
    let kept = fleet.peers[0].dest.join(".fdist-kept-1-app");
    assert_eq!(set_aside.items, [SetAside::new(text(&kept), SetAsideReason::NotPublishedByFdist)]);
    let next = coordinator.expect(of_job).await;
    assert!(
        matches!(next, PeerMessage::Base(FromPeer::Account { job, .. }) if job == set_aside.job)
    );
    let mut listed = Some(InstallStatus::Running);
    while listed == Some(InstallStatus::Running) {
        listed = next_listed(&mut coordinator).await.unwrap().install;
    }
    assert_eq!(listed, Some(InstallStatus::Lost));
}

#[tokio::test]
async fn the_list_follows_an_install_and_outlives_a_restart() {
    let mut fleet = fleet_with_program(AWAIT_GO);
    start_install(&fleet);
    let address = StandIn::take_over(&mut fleet);
    let mut coordinator = StandIn::connect(&fleet, address).await;
    assert_eq!(next_listed(&mut coordinator).await.unwrap().install, Some(InstallStatus::Running));
    fs::write(fleet.path("go"), "7").unwrap();
    let failed = Some(InstallStatus::Exited(7));
    assert_eq!(next_listed(&mut coordinator).await.unwrap().install, failed);

    fleet.peers[0].daemon.restart();
    let mut coordinator = StandIn::connect(&fleet, address).await;
    assert_eq!(next_listed(&mut coordinator).await.unwrap().install, failed);
}

#[test]
fn a_failed_install_is_run_again_without_a_rebuild() {
    let fleet = fleet_with_program(r#"cd "$(dirname "$0")"; echo run >>runs; [ -e go ]"#);
    let (app, copy) = (fleet.app(1), fleet.peers[0].dest.join("app"));
    let installed = || row(&fleet.push(&app, &[]), "peer0")["install"]["succeeded"].clone();
    let inodes = || [&copy, &copy.join("version")].map(|path| path.metadata().unwrap().ino());
    assert_eq!(installed(), false);
    let before = inodes();
    fs::write(fleet.path("go"), "").unwrap();
    assert_eq!(installed(), true);
    fleet.push(&app, &[]);
    assert_eq!(fs::read_to_string(fleet.path("runs")).unwrap(), "run\nrun\n");
    assert_eq!(inodes(), before);
}

#[tokio::test]
async fn an_altered_or_deleted_copy_is_found_without_a_push() {
    let mut fleet = Fleet::empty(&[]);
    fleet.add_peers(1, &["--verify-interval", "100ms"]);
    fleet.push(&fleet.app(1), &[]);
    let address = StandIn::take_over(&mut fleet);
    let mut coordinator = StandIn::connect(&fleet, address).await;
    assert!(!next_listed(&mut coordinator).await.unwrap().altered);

    let copy = fleet.peers[0].dest.join("app");
    for (version, altered) in [("9", true), ("1", false)] {
        fs::write(copy.join("version"), version).unwrap();
        assert_eq!(next_listed(&mut coordinator).await.unwrap().altered, altered);
    }
    fs::rename(copy, fleet.path("elsewhere")).unwrap();
    while next_listed(&mut coordinator).await.is_some() {}
}

#[tokio::test]
async fn a_copy_that_was_altered_while_the_daemon_was_down_is_found_at_its_start() {
    let mut fleet = Fleet::start(1, &[]);
    fleet.push(&fleet.app(1), &[]);
    let address = StandIn::take_over(&mut fleet);
    fleet.peers[0].daemon.stop();
    fs::write(fleet.peers[0].dest.join("app/version"), "9").unwrap();
    fleet.peers[0].daemon.restart();
    let mut coordinator = StandIn::connect(&fleet, address).await;
    while !next_listed(&mut coordinator).await.unwrap().altered {}
}

#[tokio::test]
async fn a_withdrawal_waits_for_the_install_and_leaves_what_is_foreign() {
    let mut fleet = fleet_with_program(AWAIT_GO);
    let dest = fleet.peers[0].dest.clone();
    write_thesis(&dest.join("notes"), "mine");
    start_install(&fleet);
    let address = StandIn::take_over(&mut fleet);
    let mut coordinator = StandIn::connect(&fleet, address).await;
    let done = |name: &str| Withdrawn { name: name.parse().unwrap(), result: Ok(()) };
    let answer = |message| if let PeerMessage::Withdrawn(it) = message { Some(it) } else { None };
    for name in ["app", "notes", "unknown"] {
        coordinator.send(CoordinatorMessage::Withdraw(name.parse().unwrap())).await;
    }
    assert_eq!(coordinator.expect(answer).await, done("notes"));
    assert_eq!(coordinator.expect(answer).await, done("unknown"));
    assert_eq!(names_in(&dest), ["app", "notes"]);

    fs::write(fleet.path("go"), "0").unwrap();
    assert_eq!(coordinator.expect(answer).await, done("app"));
    assert_eq!(names_in(&dest), ["notes"]);
    assert!(files_under(&fleet.peers[0].state_dir.join("published")).is_empty());
}

#[tokio::test]
async fn a_name_that_is_ignored_draws_one_warning() {
    let mut fleet = Fleet::start(1, &[]);
    let address = StandIn::take_over(&mut fleet);
    for name in ["peer0", "desk", "desk"] {
        let mut coordinator = StandIn::connect(&fleet, address).await;
        coordinator.send(CoordinatorMessage::Name(name.parse().unwrap())).await;
        // The answer to a later message shows that the name has been read.
        coordinator.send(CoordinatorMessage::Withdraw("app".parse().unwrap())).await;
        coordinator.expect(|it| matches!(it, PeerMessage::Withdrawn(_)).then_some(())).await;
    }
    let log = fleet.peers[0].daemon.log();
    assert_eq!(log.matches("fdist peers rename").count(), 1, "{log}");
    assert!(log.contains(r#"`fdist peers rename "desk" "peer0"`"#), "{log}");
}

#[test]
fn a_revoked_peer_drops_its_jobs_and_keeps_its_releases() {
    let fleet = Fleet::start(1, &["--max-rate", "8Mbit"]);
    fleet.push(&fleet.app(1), &[]);
    let job = fleet.detach(&fleet.file("image", 30_000_000), &[]);
    let state = &fleet.peers[0].state_dir;
    wait_until("it fetches", || state.join("spool").join(&job).exists());
    assert!(fleet.run(&["peers", "revoke", "peer0"]).status.success());
    wait_until("it has dropped its jobs", || {
        files_under(&state.join("spool")).is_empty()
            && read_json(&state.join("journal.json"))["state"]["jobs"] == json!({})
    });
    fleet.assert_all_have(&fleet.app(1));
    assert_eq!(names_in(&fleet.peers[0].dest), ["app"]);
}

#[test]
fn others_can_reach_the_releases_whatever_the_umask() {
    let mut fleet = Fleet::empty(&[]);
    fleet.start_peers_with("umask 077; exec");
    let dest = fleet.path("host0/state/deep/releases");
    fleet.add_peers(1, &["--dest", text(&dest)]);
    let mode = |path: &Path| path.metadata().unwrap().mode() & 0o777;
    let modes = || dest.ancestors().take(4).map(mode).collect::<Vec<_>>();
    assert_eq!(modes(), [0o755, 0o755, 0o711, 0o755]);
    assert_eq!(mode(&fleet.peers[0].state_dir.join("identity.json")), 0o600);

    fs::remove_dir_all(dest.parent().unwrap()).unwrap();
    let app = fleet.app(1);
    fleet.push(&app, &[]);
    assert_eq!(modes(), [0o755, 0o755, 0o711, 0o755]);
    assert_eq!(mode(&dest.join("app/lib")), mode(&app.join("lib")));
}

#[test]
fn a_push_warns_of_a_source_that_others_cannot_read() {
    let fleet = Fleet::start(1, &[]);
    let file = fleet.file("tool", 1000);
    for (mode, warns) in [(0o644, false), (0o600, true)] {
        fs::set_permissions(&file, fs::Permissions::from_mode(mode)).unwrap();
        let output = fleet.run(&["push", text(&file)]);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && said.contains("others cannot read") == warns, "{said}");
    }
}

#[test]
#[ignore = "needs root, or `unshare --map-root-user --mount`"]
fn what_a_peer_cannot_delete_is_set_aside_and_blocks_nothing() {
    let mut fleet = Fleet::empty(&[]);
    let root = fleet.add_unprivileged_peer();
    let dest = fleet.peers[0].dest.clone();
    let leftover = |number| dest.join(format!(".fdist-undeletable-{number}"));
    // A tree is the spare for one more release, and is then deleted while no job waits.
    let mut reported = Vec::new();
    for version in 1..=7 {
        let app = fleet.app(version);
        reported.extend(reported_paths(&fleet.push(&app, &[])));
        fleet.assert_all_have(&app);
        let is_logged = |number| fleet.peers[0].daemon.log().contains(text(&leftover(number)));
        wait_until("it has tidied up", || version < 3 || is_logged(version - 2));
        root.write(&dest.join("app/lib/__pycache__"), "main.pyc");
    }
    assert_eq!(reported[..4], [1, 2, 3, 4].map(leftover));
    // An earlier version of the daemon left such files under both of its staging names.
    root.write(&dest.join(".fdist-staging/__pycache__"), "main.pyc");
    root.write(&dest.join(".fdist-ahead/__pycache__"), "main.pyc");
    fleet.peers[0].daemon.restart();
    let after_restart = reported_paths(&fleet.push_until_done("tool"));
    assert_eq!(after_restart, Vec::from_iter((1..=7).map(leftover)));

    for number in 1..=7 {
        let found = files_under(&leftover(number));
        assert!(matches!(&found[..], [one] if one.ends_with("__pycache__/main.pyc")), "{found:?}");
    }
    for told in [fleet.peers[0].daemon.log(), doctor_on_set_aside(&fleet)] {
        assert!((1..=7).all(|number| told.contains(text(&leftover(number)))), "{told}");
    }

    root.release();
    fleet.peers[0].daemon.restart();
    wait_until("it has deleted them", || !(1..=7).any(|number| leftover(number).exists()));
    assert_eq!(doctor_on_set_aside(&fleet), "nothing");
}

#[tokio::test]
#[ignore = "needs root, or `unshare --map-root-user --mount`"]
async fn a_peer_keeps_a_folder_of_root_and_withdraws_a_copy_that_it_cannot_wholly_delete() {
    let mut fleet = Fleet::empty(&[]);
    let root = fleet.add_unprivileged_peer();
    let dest = fleet.peers[0].dest.clone();
    root.write(&dest.join("app/notes"), "thesis");
    fleet.push(&fleet.app(1), &[]);
    root.write(&dest.join("app/__pycache__"), "main.pyc");

    let address = StandIn::take_over(&mut fleet);
    let mut coordinator = StandIn::connect(&fleet, address).await;
    coordinator.send(CoordinatorMessage::Withdraw("app".parse().unwrap())).await;
    let answer = |message| if let PeerMessage::Withdrawn(it) = message { Some(it) } else { None };
    assert_eq!(coordinator.expect(answer).await.result, Ok(()));
    let left = [".fdist-kept-1-app/notes/thesis", ".fdist-undeletable-1/__pycache__/main.pyc"];
    assert_eq!(files_under(&dest), left.map(|path| dest.join(path)));
}

fn fleet_with_program(script: &str) -> Fleet {
    let mut fleet = Fleet::empty(&[]);
    let program = fleet.script("program", script);
    fleet.add_peers(1, &["--on-delivery", text(&program)]);
    fleet
}

/// Pushes `app`, and waits until the peer's journal says that it is being installed.
fn start_install(fleet: &Fleet) {
    let job = fleet.detach(&fleet.app(1), &[]);
    let journal = fleet.peers[0].state_dir.join("journal.json");
    wait_until("it installs", || {
        journal.exists()
            && read_json(&journal)["state"]["jobs"][&job]["account"]["install"].is_object()
    });
}

/// What the peer's next list says of `app`.
async fn next_listed(coordinator: &mut StandIn) -> Option<ListedRelease> {
    let list = |message| if let PeerMessage::ReleaseList(it) = message { Some(it) } else { None };
    coordinator.expect(list).await.into_releases().remove(&"app".parse().unwrap())
}

fn reported_paths(report: &Value) -> Vec<PathBuf> {
    let items = list(&report["attention"]).iter().flat_map(|concern| list(&concern["set_aside"]));
    items.map(|item| item["path"].as_str().unwrap().into()).collect()
}

fn doctor_on_set_aside(fleet: &Fleet) -> String {
    let (peer, config) = (&fleet.peers[0], fleet.path("peer.toml"));
    fs::write(&config, format!("state-dir = {:?}\ndest = {:?}", peer.state_dir, peer.dest))
        .unwrap();
    let output = finish(fdist().args(["doctor", "--json", "--config", text(&config)]));
    let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
    let finding = list(&findings).iter().find(|it| it["check"] == "set aside").unwrap();
    finding["detail"].as_str().unwrap().to_owned()
}

fn write_thesis(folder: &Path, words: &str) {
    fs::create_dir(folder).unwrap();
    fs::write(folder.join("thesis"), words).unwrap();
}

/// The names in a folder, without those of spare trees and trash.
fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.retain(|name| !name.starts_with(".fdist-spare-") && !name.starts_with(".fdist-trash-"));
    names.sort();
    names
}
