//! The coordinator finds out by itself how an office's network is built.

mod campuses;

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Features, Party, Span};

use super::offices::{Office, Outcome, office, radio, row, scattered, switch, tenfold};
use crate::{
    model::{
        fleet::{HostIndex, SERVER},
        job::{FaultKind, JobSpec, JobState},
        map::{Remedy, Source},
        network::Switch,
        units::Bytes,
    },
    sim::{
        Defect, Disclosure, Scenario,
        agenda::{Event, ServerEvent},
        hosts::{host_of, peer_id},
        scenario::{Lie, Queue},
    },
};

type Build = fn(u64) -> Scenario;

const SEEDS: std::ops::Range<u64> = 0..6;
const NOTHING: Disclosure = Disclosure { zone: false, lldp: false, wifi: false, link_rate: true };

#[test]
fn the_first_push_beats_serial_and_the_second_costs_what_the_true_map_would() {
    let offices: [(&str, Build); 4] =
        [("scattered", scattered), ("tenfold", tenfold), ("row", row), ("radio", radio)];
    let mut surveyed_twice = Vec::new();
    for ((name, office), seed) in
        offices.into_iter().flat_map(|it| SEEDS.map(move |seed| (it, seed)))
    {
        let queue = if seed % 2 == 0 { Queue::DEEP } else { Queue::SHALLOW };
        let scenario = Scenario { queue, ..office(seed) };
        let mut office = Office::new(&scenario);
        let (first, mut second) = (office.night(), office.night());
        // In a long chain, the first peers can finish before the congestion shows.
        if name == "tenfold" && first.ledger.job.surveys[0].peers < 96 {
            assert!(
                remedies(&second).is_empty() && second.awake_ratio < 1.3,
                "{}",
                summary(&second)
            );
            second = office.night();
        }
        let case = format!("{name} {seed}: {} and then {}", summary(&first), summary(&second));
        // Now and then a survey misplaces a switch of a row, and the next night's corrects that.
        let is_corrected = name == "row" && remedies(&second) == [Remedy::Mapped];
        if is_corrected {
            surveyed_twice.push(case.clone());
            second = office.night();
        }
        let limit = if is_corrected { 2.0 } else { 1.9 };
        assert!(first.awake_ratio < limit && first.ledger.job.faults.is_empty(), "{case}");
        assert_eq!(remedies(&first), [Remedy::Mapped], "{case}");
        assert!(is_untroubled(&second) && second.cost_ratio < 1.03, "{case}");
        assert_eq!(mapped_groups(&office), true_groups(&scenario), "{case}");
        assert!(
            office.world.database().peers.values().all(|it| it.learned.rate.is_none()),
            "{case}"
        );
    }
    assert!(surveyed_twice.len() <= 1, "{surveyed_twice:#?}");
}

#[test]
fn congestion_is_found_although_no_host_knows_its_rate() {
    for seed in SEEDS {
        let mut scenario = scattered(seed);
        scenario.disclose(Disclosure { link_rate: false, ..NOTHING });
        let mut office = Office::new(&scenario);
        let (first, second) = (office.night(), office.night());
        let case = format!("{seed}: {} and then {}", summary(&first), summary(&second));
        assert!(first.awake_ratio < 1.9 && first.ledger.job.faults.is_empty(), "{case}");
        assert!(is_untroubled(&second) && second.awake_ratio < 1.08, "{case}");
    }
}

#[test]
fn announced_switches_need_no_survey() {
    let mut scenario = scattered(1);
    scenario.disclose(Disclosure { lldp: true, ..NOTHING });
    let outcome = Office::new(&scenario).night();
    assert!(is_untroubled(&outcome) && outcome.cost_ratio < 1.02, "{}", summary(&outcome));
}

#[test]
fn a_survey_puts_declared_zones_in_order_and_they_keep_their_names() {
    for seed in SEEDS {
        let mut scenario = row(seed);
        scenario.disclose(Disclosure { zone: true, ..NOTHING });
        let mut office = Office::new(&scenario);
        let (first, second) = (office.night(), office.night());
        assert!(first.awake_ratio < 1.9, "{}", summary(&first));
        assert!(is_untroubled(&second) && second.cost_ratio < 1.02, "{}", summary(&second));
        let switches = office.world.server.coordinator().network().switches;
        let seen: Vec<_> =
            switches.iter().map(|it| (it.name.as_str(), it.source, it.parent)).collect();
        let behind = |index| Some((index, Source::Measured));
        let row = [("0", None), ("2", behind(0)), ("3", behind(1)), ("1", behind(2))];
        assert_eq!(seen, row.map(|(name, parent)| (name, Source::Declared, parent)));
    }
}

#[test]
fn on_one_switch_nothing_is_probed_whoever_is_slow() {
    let slow_hosts: [&[HostIndex]; 6] = [&[], &[1], &[2], &[9], &[16], &[4, 11]];
    for (slow, link_rate) in slow_hosts.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let mut scenario = one_switch();
        scenario.disclose(Disclosure { link_rate, ..NOTHING });
        for host in slow {
            scenario.peers[host - 1].defect = Some((Defect::Slow(0.2), 0.0));
        }
        let mut office = Office::new(&scenario);
        let (first, second) = (office.night(), office.night());
        let case =
            format!("{slow:?}, {link_rate}: {} and then {}", summary(&first), summary(&second));
        assert_eq!(office.world.probes.totals, Default::default(), "{case}");
        assert!(called_slow(&first).iter().all(|host| slow.contains(host)), "{case}");
        assert!(!link_rate || called_slow(&first) == slow, "{case}");
    }
}

#[test]
fn pauses_of_the_coordinator_bring_no_survey_and_no_blame() {
    let scenario = one_switch();
    for (after, pause, gap) in [(500, 300, 200), (1_000, 800, 500), (4_000, 200, 300)] {
        let mut office = Office::new(&scenario);
        let world = &mut office.world;
        let job = world.submit(scenario.job("release", 1)).unwrap();
        world.run_until(world.now() + Span::millis(after));
        for _ in 0..10 {
            world.server_paused_until = world.now() + Span::millis(pause);
            world.run_until(world.now() + Span::millis(pause + gap));
        }
        world.run_until_jobs_end(world.now() + Span::seconds(3600));
        let job = &world.database().ledgers[&job].job;
        assert_eq!((job.state, &job.faults[..]), (JobState::Done, &[][..]), "after {after} ms");
        assert_eq!(world.probes.totals, Default::default(), "after {after} ms");
    }
}

#[test]
fn a_slow_cable_in_an_office_is_named_and_no_other() {
    let mut scenario = scattered(3);
    scenario.peers[6].defect = Some((Defect::Slow(0.2), 0.0));
    let mut office = Office::new(&scenario);
    let (first, second) = (office.night(), office.night());
    assert_eq!(called_slow(&first), [7], "{}", summary(&first));
    assert!(is_untroubled(&second), "{}", summary(&second));
}

#[test]
fn a_coordinator_that_has_become_slow_is_no_switch() {
    let mut scenario = one_switch();
    scenario.fleet.network.switches.push(switch(0, 10.0));
    scenario.size = Bytes(16 << 20);
    let mut office = Office::new(&scenario);
    office.night();
    (1..=16).for_each(|host| office.move_to(host, 1));
    let (second, third) = (office.night(), office.night());
    assert_eq!(called_slow(&second), [SERVER], "{}", summary(&second));
    assert!(is_untroubled(&third), "{}", summary(&third));
    assert_eq!(office.world.server.coordinator().network().switches.len(), 1);
}

#[test]
fn a_branch_is_surveyed_by_itself_and_gets_one_copy() {
    let mut scenario = Scenario { max_awake: 18, ..branch_office() };
    scenario.size = Bytes(64 << 20);
    let mut office = Office::new(&scenario);
    let outcome = office.night();
    let job = &outcome.ledger.job;
    assert_eq!((job.state, job.faults.len()), (JobState::Done, 0), "{}", summary(&outcome));
    assert!(job.surveys.len() > 1 && job.surveys.iter().all(|it| it.site.as_deref() == Some("1")));
    let site = |party: Party| scenario.fleet.hosts[party.peer().map_or(SERVER, host_of)].site;
    let branch = outcome.ledger.members.iter().filter(|(id, _)| site(Party::Peer(**id)) == 1);
    let transfers = branch.flat_map(|(_, member)| &member.host.account.transfers);
    let crossed: u64 = transfers.filter(|it| site(it.partner) == 0).map(|it| it.bytes).sum();
    assert!(crossed < 2 * scenario.size.0, "{crossed} bytes: {}", summary(&outcome));
}

#[test]
fn a_rate_that_was_slow_once_is_forgotten_after_a_quick_push() {
    let switches = [Switch::default(), switch(0, 4.0)];
    let scenario = office(switches, [0, 0].into_iter(), 50.0, 4 << 20, 0);
    let mut office = Office::new(&scenario);
    let learned = |office: &Office| office.world.database().peers[&peer_id(2)].learned.rate;
    office.move_to(2, 1);
    office.night();
    assert!(learned(&office).is_some_and(|rate| rate.0 < 5e6));
    office.move_to(2, 0);
    office.night();
    assert_eq!(learned(&office), None);
    assert!(office.night().cost_ratio < 1.02);
}

#[test]
fn a_thin_uplink_gets_its_rate_and_is_crossed_once() {
    let switches = [Switch::default(), switch(0, 50.0), switch(0, 10.0), switch(0, 50.0)];
    let scenario = office(switches, (0..15).map(|peer| 1 + peer % 3), 50.0, 32 << 20, 1);
    let mut office = Office::new(&scenario);
    let (_, second) = (office.night(), office.night());
    assert!(is_untroubled(&second) && second.cost_ratio < 1.05, "{}", summary(&second));
}

#[test]
fn the_map_survives_a_restart() {
    let scenario = scattered(2);
    let mut office = Office::new(&scenario);
    office.night();
    let before = office.world.server.coordinator().network();
    for event in [ServerEvent::Stop, ServerEvent::Start] {
        office.world.agenda.push(Event::Server(event));
    }
    let second = office.night();
    assert_eq!(office.world.server.coordinator().network(), before);
    assert!(is_untroubled(&second) && second.cost_ratio < 1.02, "{}", summary(&second));
}

#[test]
fn the_map_heals_when_a_machine_is_moved() {
    for moved in 1..=16 {
        let scenario = scattered(4);
        let mut office = Office::new(&scenario);
        office.night();
        office.move_to(moved, 1 + (scenario.fleet.hosts[moved].zone + 1) % 4);
        let (healing, after) = (office.night(), office.night());
        let case = format!("{moved}: {} and then {}", summary(&healing), summary(&after));
        assert!(healing.awake_ratio < 1.6 && healing.ledger.job.faults.is_empty(), "{case}");
        assert!(is_untroubled(&after) && after.awake_ratio < 1.04, "{case}");
    }
}

#[test]
fn a_machine_that_was_off_is_placed_on_its_first_night() {
    let mut scenario = scattered(5);
    for peer in &mut scenario.peers[1..] {
        peer.groups.push("most".into());
    }
    let mut office = Office::new(&scenario);
    let spec = JobSpec { targets: vec!["most".into()], ..scenario.job("early", 1) };
    office.world.push_overnight(spec).unwrap();
    let before = office.world.database().network.nodes.keys().copied().collect::<Vec<_>>();
    let outcome = office.night();
    let job = &outcome.ledger.job;
    assert_eq!((job.congestion.len(), job.surveys.len()), (0, 1), "{}", summary(&outcome));
    assert_eq!(job.surveys[0].placed, 1);
    assert!(office.world.database().network.nodes.keys().eq(&before));
    assert_eq!(mapped_groups(&office), true_groups(&scenario));
}

#[test]
fn one_liar_misplaces_only_itself() {
    let lies = [Lie::Near, Lie::Far, Lie::Random].into_iter();
    for (lie, seed) in lies.flat_map(|lie| SEEDS.map(move |seed| (lie, seed))) {
        let mut scenario = if seed < 4 { scattered(seed) } else { tenfold(seed) };
        scenario.peers[4].defect = Some((Defect::Lies(lie), 0.0));
        let mut office = Office::new(&scenario);
        let (first, second) = (office.night(), office.night());
        let case = format!("{lie:?} {seed}: {} and then {}", summary(&first), summary(&second));
        let honest = |groups: BTreeSet<Vec<HostIndex>>| -> BTreeSet<Vec<_>> {
            let without =
                |group: Vec<_>| group.into_iter().filter(|host| *host != 5).collect::<Vec<_>>();
            groups.into_iter().map(without).filter(|group| !group.is_empty()).collect()
        };
        assert_eq!(honest(mapped_groups(&office)), honest(true_groups(&scenario)), "{case}");
        assert!(called_slow(&second).iter().all(|it| *it == 5), "{case}");
        // A liar that was put behind the wrong switch costs one more survey, which finds it out.
        let settled = if remedies(&second).is_empty() { second } else { office.night() };
        assert!(settled.awake_ratio < 1.15, "{case}, and at last {}", summary(&settled));
    }
}

#[test]
fn a_peer_in_the_wrong_zone_keeps_it_and_holds_up_no_other() {
    let mut scenario = scattered(1);
    scenario.disclose(Disclosure { zone: true, ..NOTHING });
    let mut office = Office::new(&scenario);
    let wrong = (1..=16).find(|host| scenario.fleet.hosts[*host].zone == 2).unwrap();
    office.move_to(wrong, 4);
    let (_, second) = (office.night(), office.night());
    assert!(is_untroubled(&second) && second.awake_ratio < 1.15, "{}", summary(&second));
    let view = office.world.server.coordinator().network();
    let name = |index: u32| view.switches[index as usize].name.as_str();
    let disputed =
        view.hosts.iter().filter_map(|it| Some((it.party, name(it.switch), name(it.measured_at?))));
    assert_eq!(disputed.collect::<Vec<_>>(), [(Party::Peer(peer_id(wrong)), "2", "4")]);
}

#[test]
fn without_a_survey_fewer_peers_receive_at_once_and_none_is_blamed() {
    let manual = Scenario { auto_survey: false, size: Bytes(256 << 20), ..scattered(1) };
    let mut old = Scenario { auto_survey: true, ..manual.clone() };
    old.peers.iter_mut().for_each(|peer| peer.features = Features::default());
    for scenario in [manual, old] {
        let mut office = Office::new(&scenario);
        let outcome = office.night();
        assert_eq!(office.world.probes.totals, Default::default());
        assert!(remedies(&outcome).iter().all(|remedy| *remedy == Remedy::FewerAtOnce));
        assert!(
            outcome.awake_ratio < 1.9 && outcome.ledger.job.faults.is_empty(),
            "{}",
            summary(&outcome)
        );
    }
}

#[test]
fn a_push_ends_well_whenever_the_coordinator_is_killed_around_its_survey() {
    for tenths in (4..40).step_by(3) {
        let scenario = scattered(tenths);
        let mut office = Office::new(&scenario);
        let job = office.world.submit(scenario.job("release", 1)).unwrap();
        let killed = office.world.now() + Span::millis(100 * tenths);
        office.world.agenda.at(killed, Event::Server(ServerEvent::Stop));
        office.world.agenda.at(killed + Span::seconds(2), Event::Server(ServerEvent::Start));
        office.world.run_until_jobs_end(killed + Span::seconds(3600));
        let job = &office.world.database().ledgers[&job].job;
        assert_eq!(job.state, JobState::Done);
        assert!(
            job.faults.iter().all(|it| it.kind == FaultKind::Restart),
            "{tenths}: {:?}",
            job.faults
        );
    }
}

/// Two peers beside the coordinator, and 36 on 3 switches of another site.
fn branch_office() -> Scenario {
    let switches = [Switch::default(); 2].into_iter().chain([switch(1, 50.0); 3]);
    let zones = [0, 0].into_iter().chain((0..36).map(|peer| 2 + peer % 3));
    let mut scenario = office(switches, zones, 50.0, 32 << 20, 1);
    scenario.fleet.hosts.iter_mut().for_each(|host| host.site = u32::from(host.zone > 0));
    scenario
}

fn one_switch() -> Scenario {
    office([Switch::default()], (0..16).map(|_| 0), 50.0, 64 << 20, 0)
}

fn is_untroubled(outcome: &Outcome) -> bool {
    let job = &outcome.ledger.job;
    job.state == JobState::Done && job.faults.len() + job.congestion.len() + job.surveys.len() == 0
}

fn remedies(outcome: &Outcome) -> Vec<Remedy> {
    outcome.ledger.job.congestion.iter().map(|congestion| congestion.remedy).collect()
}

fn called_slow(outcome: &Outcome) -> Vec<HostIndex> {
    let slow = outcome.ledger.job.faults.iter().filter(|fault| fault.kind == FaultKind::Slow);
    let hosts: BTreeSet<_> = slow.map(|fault| fault.blame.peer().map_or(SERVER, host_of)).collect();
    hosts.into_iter().collect()
}

fn summary(outcome: &Outcome) -> String {
    let Outcome { ledger, awake_ratio, cost_ratio } = outcome;
    let surveys =
        ledger.job.surveys.iter().map(|it| (it.peers, it.placed, it.window.length().0 / 1000));
    let faults: Vec<_> =
        ledger.job.faults.iter().map(|it| (it.kind, it.blame.peer().map(host_of))).collect();
    format!(
        "{:?} in {} rounds, awake {awake_ratio:.3}, cost {cost_ratio:.3}, {:?}, surveys of (peers, placed, ms) {:?}, {} faults {:?}",
        ledger.job.state,
        ledger.job.rounds.len(),
        remedies(outcome),
        surveys.collect::<Vec<_>>(),
        faults.len(),
        &faults[..faults.len().min(8)],
    )
}

/// The hosts of each switch or radio on the coordinator's map.
fn mapped_groups(office: &Office) -> BTreeSet<Vec<HostIndex>> {
    let hosts = office.world.server.coordinator().network().hosts;
    groups(hosts.iter().map(|host| (host.party.peer().map_or(SERVER, host_of), host.switch)))
}

fn true_groups(scenario: &Scenario) -> BTreeSet<Vec<HostIndex>> {
    groups(scenario.fleet.hosts.iter().map(|host| host.zone).enumerate())
}

fn groups(places: impl Iterator<Item = (HostIndex, u32)>) -> BTreeSet<Vec<HostIndex>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    places.for_each(|(host, place)| groups.entry(place).or_default().push(host));
    groups.into_values().collect()
}
