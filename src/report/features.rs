//! Which peers run an older fdistd, and what that means for the administrator.
//!
//! An older peer still receives and relays, so this is a notice and never a failure.

use std::collections::BTreeMap;

use fdist_proto::{Feature, Features};

use super::words::{count, some_of};

const MOST_NAMES: usize = 8;

/// One notice for each set of features that some peers lack, however many peers there are.
///
/// `peers` gives each peer's name and the features that it lacks. The names in the result are not
/// escaped.
pub fn notices<'a>(peers: impl Iterator<Item = (&'a str, &'a Features)>) -> Vec<String> {
    let mut lacking = BTreeMap::<Vec<Feature>, Vec<&str>>::new();
    for (name, missing) in peers.filter(|(_, missing)| !missing.is_empty()) {
        lacking.entry(missing.iter().collect()).or_default().push(name);
    }
    lacking.iter().map(|(features, names)| notice(features, names)).collect()
}

fn notice(features: &[Feature], names: &[&str]) -> String {
    let lost = |feature| consequence(feature).unwrap_or("the coordinator does without a feature");
    let consequences: Vec<_> = features.iter().copied().map(lost).collect();
    let feature_names: Vec<_> = features.iter().map(|feature| feature.name()).collect();
    format!(
        "An older fdistd, without the feature{} {}, is on {}: {}. Delivery works as usual, but \
         {}. Upgrade fdistd there.",
        if features.len() == 1 { "" } else { "s" },
        feature_names.join(", "),
        count(names.len(), "peer"),
        some_of(names, MOST_NAMES),
        consequences.join("; "),
    )
}

/// What the administrator loses on a peer that lacks the feature.
fn consequence(feature: Feature) -> Option<&'static str> {
    match feature {
        Feature::ReleaseList => Some(
            "if a release is deleted or restored on such a peer, the coordinator learns of it \
             only at the next push of that name",
        ),
        Feature::Withdraw => Some("`fdist withdraw` cannot remove a release from such a peer"),
        Feature::SetAside => Some(
            "such a peer deletes whatever lies under a release's name, even if fdist did not put \
             it there",
        ),
        Feature::PeerName => Some("such a peer does not warn when its `--name` is ignored"),
        Feature::Attachment => Some("such a peer does not say which switch or Wi-Fi it is on"),
        Feature::Survey => Some("no survey can find such a peer's switch"),
        Feature::Attributes => Some(
            "such a peer gets no modification times, holes or hard links, and writes all of a \
             release at each update",
        ),
        Feature::CopyReport => Some("an altered copy on such a peer is replaced whole"),
        Feature::OsUpdates => Some("`fdist patch` leaves such a peer out"),
        Feature::Power => Some(
            "such a peer is not switched off again, takes no wake test, and does not say when it is \
             left on",
        ),
        // The compiler cannot check this match against another crate's list, so a test does.
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use fdist_proto::{Feature, Features};
    use serde_json::{json, to_value};

    use crate::{
        model::roster::{PeerRecord, PeerView},
        report::{
            fleet::PeerList,
            html,
            overview::Overview,
            terminal::Style,
            test_ledger::{chain, id, peer, report},
            text,
        },
    };

    const HOSTILE: &str = "<img>\x1b[2J";

    #[test]
    fn every_feature_says_what_its_absence_means() {
        for &feature in Feature::ALL {
            assert!(super::consequence(feature).is_some(), "{}", feature.name());
        }
    }

    #[test]
    fn the_list_of_peers_names_only_those_known_to_be_older() {
        let mut peers = [
            view(1, Some(Features::all())),
            view(2, Some(Features::default())),
            view(3, None),
            view(4, Some(Features::default())),
        ];
        peers[3].record.revoked = true;
        let list = PeerList::new(peers);
        let json = to_value(&list).unwrap();
        assert_eq!(json[0]["missing_features"], json!([]));
        assert!(json[1]["missing_features"].as_array().unwrap().contains(&json!("release-list")));
        assert_eq!(json[2]["missing_features"], json!([]));
        for shown in list_outputs(list) {
            assert!(shown.contains("without the features release-list, withdraw"), "{shown}");
            assert!(shown.contains(", is on 1 peer: pc2. Delivery"), "{shown}");
            assert!(shown.contains("next push of that name; "), "{shown}");
            assert_eq!(shown.matches("Upgrade fdistd there.").count(), 1, "{shown}");
        }
    }

    #[test]
    fn a_report_names_older_peers_and_keeps_its_verdict() {
        let mut ledger = chain(3);
        let current = report(&ledger);
        peer(&mut ledger, 2).missing_features = [Feature::ReleaseList].into_iter().collect();
        let mixed = report(&ledger);
        assert_eq!(mixed.verdict(), current.verdict());
        assert!(mixed.matches_model && mixed.attention.is_empty());
        let json = to_value(&mixed).unwrap();
        assert_eq!(json["peers"][0]["missing_features"], json!([]));
        assert_eq!(json["peers"][1]["missing_features"], json!(["release-list"]));
        for shown in report_outputs(&mixed) {
            assert!(shown.contains("release-list, is on 1 peer: pc2. Delivery"), "{shown}");
        }
    }

    #[test]
    fn peers_that_lack_the_same_features_share_a_notice() {
        let (all, one) = (Features::all(), [Feature::Withdraw].into_iter().collect());
        let notices = super::notices([("a", &all), ("b", &one), ("c", &all)].into_iter());
        let [oldest, newer] = &notices[..] else { panic!("{notices:?}") };
        assert!(oldest.contains("is on 2 peers: a, c."), "{oldest}");
        assert!(newer.contains("without the feature withdraw, is on 1 peer: b."), "{newer}");
    }

    #[test]
    fn a_fleet_that_is_up_to_date_gets_no_notice() {
        let list = PeerList::new([view(1, Some(Features::all())), view(2, None)]);
        for shown in list_outputs(list).into_iter().chain(report_outputs(&report(&chain(2)))) {
            assert!(!shown.to_lowercase().contains("older fdistd"), "{shown}");
        }
    }

    #[test]
    fn ten_thousand_older_peers_share_one_short_and_escaped_notice() {
        let mut ledger = chain(10_000);
        for member in ledger.members.values_mut() {
            member.missing_features = Features::all();
        }
        peer(&mut ledger, 1).name = HOSTILE.parse().unwrap();
        let mut peers: Vec<_> =
            (1..=10_000).map(|index| view(index, Some(Features::default()))).collect();
        peers[0].record.name = HOSTILE.parse().unwrap();

        let (list, report) = (list_outputs(PeerList::new(peers)), report_outputs(&report(&ledger)));
        for shown in list.iter().chain(&report) {
            let (_, notice) = shown.split_once(", is on 10,000 peers: ").unwrap();
            let (names, _) = notice.split_once(" and 9,992 more.").unwrap();
            assert!(names.len() < 100 && names.contains(r"\u{1b}[2J"), "{names}");
            assert!(!shown.contains('\x1b'));
        }
        let ([_, overview], [.., page]) = (list, report);
        assert!(!overview.contains("<img") && !page.contains("<img"));
    }

    fn view(index: u64, features: Option<Features>) -> PeerView {
        let record = PeerRecord::new(id(index), format!("pc{index}").parse().unwrap(), Vec::new());
        PeerView {
            record: PeerRecord { features, ..record },
            online: true,
            failed_installs: Vec::new(),
        }
    }

    /// The text of `fdist peers`, and the overview page.
    fn list_outputs(list: PeerList) -> [String; 2] {
        let mut out = Vec::new();
        list.write(&mut out, 100, Style::default()).unwrap();
        [
            unwrapped(&out),
            html::overview(&Overview { roll: list, ..Overview::default() }, &Default::default())
                .unwrap(),
        ]
    }

    /// The text of a report, the text of a dry run, and the report's page.
    fn report_outputs(report: &crate::report::Report) -> [String; 3] {
        let (mut out, mut dry_run) = (Vec::new(), Vec::new());
        text::write(&mut out, report, Style::default()).unwrap();
        text::write_dry_run(&mut dry_run, report, Style::default()).unwrap();
        [unwrapped(&out), unwrapped(&dry_run), html::report(report, html::Links::None).unwrap()]
    }

    fn unwrapped(text: &[u8]) -> String {
        str::from_utf8(text).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    }
}
