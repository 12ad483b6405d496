use fdist_proto::{Hash, PeerId};

use super::*;
use crate::model::roster::PeerRecord;

const PORT: Rate = Rate(1e9);

/// A node as a survey finds it: its parent, its rate in ports or `None` for a radio, and its peers.
type Seen<'a> = (usize, Option<f64>, &'a [u8]);

struct Fixture {
    tree: MeasuredTree,
    roster: Roster,
}

#[test]
fn a_later_survey_adds_new_peers_to_the_switches_of_its_landmarks() {
    let mut fixture = Fixture::two_switches();
    let change = fixture.survey(&[
        (0, Some(1.0), &[4, 10]),
        (0, Some(1.0), &[1, 11]),
        (0, Some(1.0), &[12, 13]),
    ]);
    assert_eq!((change.placed, change.has_news), (4, true));
    assert_eq!(fixture.groups(), [vec![1, 2, 3, 11], vec![4, 5, 6, 10], vec![12, 13]]);
}

#[test]
fn the_same_findings_are_no_news() {
    let change =
        Fixture::two_switches().survey(&[(0, Some(1.1), &[4, 5, 6]), (0, Some(0.9), &[1, 2, 3])]);
    assert_eq!((change.placed, change.has_news), (0, false));
}

#[test]
fn a_moved_peer_takes_none_of_its_old_neighbours_with_it() {
    let mut fixture = Fixture::two_switches();
    let change = fixture.survey(&[(0, Some(1.0), &[3, 4, 5])]);
    assert_eq!((change.placed, change.has_news), (1, true));
    assert_eq!(fixture.groups(), [vec![1, 2], vec![3, 4, 5, 6]]);
}

#[test]
fn a_switch_whose_uplink_did_not_fill_is_kept() {
    let mut fixture = Fixture::two_switches();
    assert!(!fixture.survey_with_root(&[1], &[(0, Some(1.0), &[4, 5])]).has_news);
    assert_eq!(fixture.groups(), [vec![1, 2, 3], vec![4, 5, 6]]);
}

#[test]
fn a_lone_peer_keeps_its_switch_on_whichever_inner_one_it_is_found() {
    let mut fixture = Fixture::two_switches();
    fixture.survey(&[(0, Some(10.0), &[7, 8]), (1, Some(1.0), &[4, 5])]);
    fixture.survey(&[(0, Some(10.0), &[1, 7, 8]), (1, Some(1.0), &[4, 5])]);
    assert_eq!(fixture.groups(), [vec![1, 2, 3], vec![4, 5, 6], vec![7, 8]]);
}

#[test]
fn two_switches_that_turn_out_to_be_one_are_joined_with_their_absent_peers() {
    let mut fixture = Fixture::two_switches();
    fixture.survey(&[(0, Some(1.0), &[4]), (1, None, &[7])]);
    assert!(fixture.survey(&[(0, Some(1.0), &[1, 2, 3, 4, 5])]).has_news);
    assert_eq!(fixture.groups(), [vec![1, 2, 3, 4, 5, 6], vec![7]]);
    assert_eq!(fixture.tree.nodes()[&fixture.node(7).unwrap()].parent, fixture.node(1));
}

#[test]
fn a_switch_is_known_by_its_own_peers_although_others_were_taken_to_lie_behind_it() {
    let mut fixture = Fixture::new();
    fixture.survey(&[(0, Some(1.0), &[1, 2, 3]), (1, Some(1.0), &[4, 5]), (1, Some(1.0), &[6, 7])]);
    let before = fixture.node(1);
    fixture.survey(&[(0, Some(1.0), &[1, 2]), (0, Some(1.0), &[4, 5]), (0, Some(1.0), &[6, 7])]);
    assert_eq!([fixture.node(1), fixture.node(3)], [before; 2]);
    assert!(!fixture.tree.is_inner(before.unwrap()));
}

#[test]
fn a_thick_link_above_known_switches_becomes_their_parent() {
    let mut fixture = Fixture::two_switches();
    fixture.survey(&[(0, Some(10.0), &[1, 4])]);
    let parent = |peer| fixture.tree.nodes()[&fixture.node(peer).unwrap()].parent.unwrap();
    assert_eq!(parent(2), parent(5));
    assert_eq!(fixture.tree.nodes()[&parent(2)].rate, Some(PORT * 10.0));
    assert_eq!(fixture.groups(), [vec![1, 2, 3], vec![4, 5, 6]]);
}

#[test]
fn a_peer_that_leaves_its_radio_is_wired_again_and_the_empty_radio_goes() {
    let mut fixture = Fixture::new();
    fixture.survey_with_root(&[1, 2], &[(0, None, &[3])]);
    assert!(fixture.tree.has_bottlenecks(&None));
    assert!(fixture.survey_with_root(&[1, 2, 3], &[]).has_news);
    assert!(!fixture.tree.has_bottlenecks(&None));
}

#[test]
fn radios_of_one_switch_stay_apart_only_if_they_were_tested_together() {
    let mut fixture = Fixture::new();
    fixture.survey(&[(0, None, &[1, 2])]);
    fixture.survey(&[(0, None, &[3, 4])]);
    fixture.survey(&[(0, None, &[1]), (0, None, &[5, 6])]);
    assert_eq!(fixture.groups(), [vec![1, 2, 3, 4], vec![5, 6]]);
}

#[test]
fn a_faster_transfer_raises_the_links_on_its_path_and_no_others() {
    let mut fixture = Fixture::new();
    fixture.survey(&[(0, Some(0.1), &[1, 2]), (1, Some(0.1), &[3, 4]), (1, Some(0.1), &[5, 6])]);
    let [above, from, to] = [1, 3, 5].map(|peer| fixture.node(peer).unwrap());
    fixture.tree.raise_rates(from, to, PORT);
    let rates = [above, from, to].map(|node| fixture.tree.nodes()[&node].rate.unwrap());
    assert_eq!(rates, [PORT * 0.1, PORT, PORT]);
}

impl Fixture {
    fn new() -> Self {
        let record =
            |peer| PeerRecord::new(id(peer), format!("p{peer}").parse().unwrap(), Vec::new());
        let roster = Roster::new((1..20).map(record).collect(), Learned::default());
        Self { tree: MeasuredTree::new(NetworkRecord::default()), roster }
    }

    fn two_switches() -> Self {
        let mut fixture = Self::new();
        fixture.survey(&[(0, Some(1.0), &[1, 2, 3]), (0, Some(1.0), &[4, 5, 6])]);
        fixture
    }

    fn survey(&mut self, nodes: &[Seen]) -> Change {
        self.survey_with_root(&[], nodes)
    }

    fn survey_with_root(&mut self, on_root: &[u8], nodes: &[Seen]) -> Change {
        let root = FoundNode { parent: None, rate: None, radio: false };
        let mut found = Found { nodes: vec![root], places: [(Party::Coordinator, 0)].into() };
        found.places.extend(on_root.iter().map(|peer| (Party::Peer(id(*peer)), 0)));
        for (parent, ports, peers) in nodes {
            found
                .places
                .extend(peers.iter().map(|peer| (Party::Peer(id(*peer)), found.nodes.len())));
            let rate = Some(PORT * ports.unwrap_or(1.0));
            found.nodes.push(FoundNode { parent: Some(*parent), rate, radio: ports.is_none() });
        }
        self.tree.merge(&mut self.roster, &None, &found)
    }

    fn node(&self, peer: u8) -> Option<NodeId> {
        self.roster.get(id(peer))?.learned.node
    }

    /// The peers of each node that has any.
    fn groups(&self) -> Vec<Vec<u8>> {
        let mut groups = BTreeMap::<_, Vec<u8>>::new();
        for peer in 1..20 {
            self.node(peer).into_iter().for_each(|node| groups.entry(node).or_default().push(peer));
        }
        groups.into_values().collect()
    }
}

fn id(peer: u8) -> PeerId {
    PeerId(Hash([peer; 32]))
}
