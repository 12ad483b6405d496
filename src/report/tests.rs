//! Compares the figures of a report with sums that are worked out in the tests.

use fdist_proto::{Account, Install, InstallStatus, Metered, Moment, Party, Span, Window};
use unicode_width::UnicodeWidthStr;

use super::{
    Report,
    terminal::Style,
    test_ledger::{START, chain, id, peer, report, window},
    text,
    timeline::Timeline,
    usage::EnergySource,
    words::Tone,
};
use crate::model::{
    admin::Tariff,
    job::{Fault, FaultKind, JobState, MemberState},
    units::{Joules, Seconds},
};

/// A peer draws 67 W above sleep for ten seconds and for two switches of two seconds, and pays 1 J
/// for each of ten blocks.
const PEER: f64 = 67.0 * 14.0 + 10.0;
const SERVER: f64 = 67.0 * 10.0 + 10.0;

#[test]
fn a_job_that_follows_its_plan_matches_the_model() {
    let report = report(&chain(3));
    assert_eq!(report.energy.predicted_joules, Joules(3.0 * PEER + SERVER));
    assert_eq!(report.energy.reported_joules, report.energy.predicted_joules);
    assert_eq!(report.energy.schedule_saving_joules, Joules(6000.0 - 3.0 * PEER - SERVER));
    assert_eq!(report.makespan_seconds, Seconds(13.0));
    assert_eq!(report.verification.links_checked, 3);
    assert!(report.matches_model && report.attention.is_empty());
}

#[test]
fn a_peer_at_half_its_rate_is_named() {
    let mut ledger = chain(3);
    peer(&mut ledger, 3).host.account.windows = vec![window(3.0, 23.0)];
    let report = report(&ledger);
    assert_eq!(report.verification.outside_tolerance, ["pc3"]);
    assert_eq!(report.peers[2].usage.joules, Joules(PEER + 670.0));
    assert!(!report.matches_model);
}

#[test]
fn handshakes_alone_do_not_make_a_tiny_file_a_mismatch() {
    let mut ledger = chain(1);
    let host = &mut peer(&mut ledger, 1).host;
    (host.planned, host.account.windows) = (vec![window(1.0, 1.001)], vec![window(1.0, 1.1)]);
    assert!(report(&ledger).matches_model);
}

#[test]
fn an_install_costs_energy_but_is_no_mismatch() {
    let mut ledger = chain(1);
    let account = &mut peer(&mut ledger, 1).host.account;
    account.windows = vec![window(1.0, 611.0)];
    account.install = Some(Install { status: InstallStatus::Exited(0), output: String::new() });
    let report = report(&ledger);
    assert_eq!(report.peers[0].usage.joules, Joules(PEER + 600.0 * 67.0));
    assert!(report.matches_model);
}

#[test]
fn two_ends_that_disagree_are_named_unless_their_stream_broke() {
    let mut ledger = chain(2);
    peer(&mut ledger, 2).host.account.transfers[0].bytes -= 1;
    let disputed = report(&ledger);
    let [link] = &disputed.verification.disagreements[..] else { panic!("{disputed:?}") };
    assert_eq!((&*link.sender, &*link.receiver, disputed.matches_model), ("pc1", "pc2", false));

    peer(&mut ledger, 2).host.account.transfers[0].complete = false;
    let broken = report(&ledger);
    assert_eq!((broken.verification.links_unchecked, broken.matches_model), (1, true));
}

#[test]
fn machines_that_only_idled_saved_nothing_by_sleeping() {
    let report = report(&chain(3));
    assert_eq!(report.energy.actual_joules, Joules(4.0 * 70.0 * 13.0));
    assert_eq!(report.energy.sleep_saving_joules, Joules(0.0));
    assert!(report.sleep_saving().contains("saved nothing"));
}

#[test]
fn sleep_counts_only_within_the_job_and_not_while_switching() {
    let mut ledger = chain(20);
    let account = &mut peer(&mut ledger, 5).host.account;
    account.suspended_before = Span::seconds(3600);
    account.sleeps_after = true;
    let report = report(&ledger);
    // It is awake from 5 s to 15 s of 30 s, and switches for 2 s on each side.
    assert_eq!(report.peers[4].usage.asleep_seconds, Seconds(3.0 + 13.0));
    assert_eq!(report.energy.sleep_saving_joules, Joules(16.0 * 67.0));
}

#[test]
fn a_missing_peer_is_neither_a_cost_nor_a_saving() {
    let mut ledger = chain(2);
    let missing = peer(&mut ledger, 2);
    (missing.state, missing.host.account) =
        (MemberState::Missing, Account { sleeps_after: true, ..Account::default() });
    let report = report(&ledger);
    assert_eq!(report.energy.reported_joules, Joules(PEER + SERVER));
    assert_eq!(report.deviation().unwrap(), "+0.0%");
    assert_eq!((report.counts.took_part, report.counts.slept), (1, 0));
    assert_eq!(report.energy.schedule_saving_joules, Joules(2000.0 - PEER - SERVER));
    assert_eq!(report.attention[0].peers, ["pc2"]);
}

#[test]
fn an_absurd_account_leaves_the_totals_alone() {
    let corruptions: [fn(&mut Account); 4] = [
        |it| it.windows.push(Window { start: START, end: Moment(u64::MAX) }),
        |it| it.windows.push(Window { start: Moment(0), end: START }),
        |it| it.windows.push(window(5.0, 4.0)),
        |it| it.transfers[0].bytes = u64::MAX,
    ];
    let honest = report(&chain(3)).energy;
    for corrupt in corruptions {
        let mut ledger = chain(3);
        corrupt(&mut peer(&mut ledger, 2).host.account);
        let report = report(&ledger);
        assert_eq!(report.energy.reported_joules, honest.reported_joules);
        assert_eq!(report.energy.actual_joules, honest.actual_joules);
        assert_eq!(report.peers[1].usage.energy_source, EnergySource::Predicted);
        assert_eq!(report.attention[0].peers, ["pc2"]);
        assert!(!report.matches_model);
    }
}

#[test]
fn absurd_wakeups_sleep_and_meters_are_bounded() {
    let mut ledger = chain(3);
    let account = &mut peer(&mut ledger, 2).host.account;
    account.windows = (0..10_000).map(|i| f64::from(i) / 1e3).map(|at| window(at, at)).collect();
    account.suspended = Span(u64::MAX);
    account.metered = Some(Metered { joules: 1e300, source: "RAPL".into() });
    let report = report(&ledger);
    assert!(report.peers[1].usage.joules < Joules(2.0 * PEER));
    assert!(report.peers[1].usage.asleep_seconds <= report.makespan_seconds);
    assert!(report.energy.metered.is_none());
}

#[test]
fn the_bill_follows_the_tariff() {
    let tariff = Tariff {
        price_per_kwh: Some(0.3),
        currency: Some("EUR".into()),
        co2_grams_per_kwh: Some(400.0),
    };
    // Four machines draw 70 W for 13 s.
    assert_eq!(
        Report::new(&chain(3), &tariff).energy.bill.describe(),
        "0.00101 kWh, 0.000303 EUR, 0.404 g CO₂"
    );
}

#[test]
fn a_failed_install_spoils_the_verdict_and_a_fault_names_its_peer() {
    let mut ledger = chain(3);
    peer(&mut ledger, 1).host.account.install =
        Some(Install { status: InstallStatus::Exited(2), output: "no space".into() });
    let blame = Party::Peer(id(3));
    ledger.job.faults.push(Fault { at: START, kind: FaultKind::Slow, blame, cost: Joules(5.0) });
    let report = report(&ledger);
    assert_eq!(report.verdict(), (Tone::Bad, "Delivered to all 3 peers; 1 install failed".into()));
    assert_eq!(report.attention[0].output.as_deref(), Some("no space"));
    assert_eq!(report.attention[1].peers, ["pc3"]);
    assert_eq!(report.faults[0].blame, "pc3");
}

#[test]
fn a_catch_up_days_later_does_not_squeeze_the_timeline() {
    let mut ledger = chain(2);
    let late = &mut peer(&mut ledger, 2).host;
    late.planned = vec![window(200_000.0, 200_011.0)];
    late.account.windows = late.planned.clone();
    let report = report(&ledger);
    let axis = Timeline::new(&report, 10).axis;
    assert!((0.45..0.5).contains(&axis.position(11.0)));
    assert_eq!(axis.position(200_011.0), 1.0);
}

#[test]
fn the_text_of_a_large_troubled_job_is_short_narrow_and_inert() {
    let mut ledger = chain(1000);
    ledger.job.state = JobState::Partial;
    for index in 1..100 {
        let member = peer(&mut ledger, index);
        member.name = format!("\x1b]0;owned\x07{index}").parse().unwrap();
        (member.state, member.error) = (MemberState::Failed, Some(format!("\r\x1b[2J{index}")));
    }
    let (report, mut out) = (report(&ledger), Vec::new());
    text::write(&mut out, &report, Style::default()).unwrap();
    text::write_timeline(&mut out, &report, Style::default()).unwrap();
    let text = String::from_utf8(out).unwrap();
    assert!(text.starts_with("Job 7: Delivered to 901 of 1,000 peers\n"), "{text}");
    assert!(text.lines().count() < 140 && text.lines().all(|line| line.width() <= 80), "{text}");
    assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text}");
}

#[test]
fn in_a_large_fleet_neither_late_nor_missing_peers_crowd_out_the_rest() {
    let mut ledger = chain(200);
    let fault =
        |kind, index| Fault { at: START, kind, blame: Party::Peer(id(index)), cost: Joules(1.0) };
    ledger.job.faults.extend((1..=40).map(|index| fault(FaultKind::Absent, index)));
    ledger.job.faults.extend((41..=100).map(|index| fault(FaultKind::Slow, index)));
    for index in 101..=150 {
        peer(&mut ledger, index).state = MemberState::Missing;
    }
    peer(&mut ledger, 200).host.account.windows = vec![window(200.0, 215.0)];
    let report = report(&ledger);
    let concerns: Vec<_> =
        report.attention.iter().map(|it| (it.diagnosis.title, it.peers.len())).collect();
    assert_eq!(concerns, [("Missing", 50), ("Caused a fault", 60)]);
    assert_eq!(report.notable_peers(10)[5].name, "pc200");
}
