//! `fdist withdraw`: a name leaves the peers, and the coordinator.

use serde_json::json;

use crate::support::{
    Fleet,
    holdings::{IMPATIENT, assert_mentions},
    trees::bytes_below,
    wait_until,
};

#[test]
fn a_name_leaves_one_group_or_everything_and_can_be_pushed_again() {
    let mut fleet = Fleet::in_groups(&[], &["lab", "office"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.push(&fleet.app(2), &["--to", "lab", "--to", "office", "--assign"]);
    assert_mentions(&fleet.says("withdraw ap", 2), &["ap", "fdist releases"]);
    assert_mentions(&fleet.says("withdraw app --to lap", 2), &["lap"]);
    assert_mentions(&fleet.says("withdraw app --to lab", 0), &["peer0", "keeps its own"]);
    assert_eq!((fleet.versions(), fleet.kept()), ("- 2".into(), vec![1, 2]));
    fleet.restart_coordinator();
    fleet.enrol("lab", &[]);
    fleet.says("rollback app", 0);
    fleet.await_standings("- current:1 -");

    assert_mentions(&fleet.says("withdraw app", 0), &["peer1", "has deleted"]);
    assert_eq!(bytes_below(&fleet.state_dir().join("library")), 0);
    assert!(fleet.peers.iter().all(|peer| bytes_below(&peer.dest) == 0));
    fleet.restart_coordinator();
    assert_eq!([fleet.json(&["releases"]), fleet.json(&["assign"])], [json!([]), json!([])]);
    fleet.says("rollback app", 2);
    fleet.says("withdraw app", 2);

    fleet.push(&fleet.app(2), &[]);
    fleet.restart_coordinator();
    // The same files get a new number, because the earlier reports keep theirs.
    assert_eq!(fleet.standings(), "current:3 current:3 current:3");
    fleet.says("rollback app", 2);
    assert_eq!(fleet.runs(), "1,2,2 1,2,1,2 2");
}

#[test]
fn a_peer_that_is_away_removes_its_copy_on_its_return_unless_it_was_pushed_again() {
    let mut fleet = Fleet::in_groups(&IMPATIENT, &["lab", "lab", "lab"]);
    fleet.push(&fleet.app(1), &[]);
    fleet.switch_off(1);
    fleet.switch_off(2);
    fleet.push_with_status(&fleet.app(2), &[], 3);
    assert_mentions(&fleet.says("withdraw app", 3), &["Removed peer0", "Pending peer1, peer2"]);
    fleet.restart_coordinator();
    fleet.await_standings("- behind:1 behind:1");
    assert_mentions(&fleet.says("releases app", 0), &["withdrawn"]);

    fleet.push_with_status(&fleet.app(3), &["--to", "peer2"], 3);
    fleet.switch_on(1);
    fleet.switch_on(2);
    fleet.await_standings("- - current:3");
    wait_until("nothing is left", || bytes_below(&fleet.peers[1].dest) == 0);
    assert_eq!(fleet.runs(), "1,2 1 1,3");
}
