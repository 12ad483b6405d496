//! The status page as an administrator uses it in the morning, for 8 peers and for 10,000.
//!
//! The ignored tests need `chromium`. They leave a picture of each page in `target/tmp/pictures`, from
//! where the manual's pictures are taken.

#[path = "../../benches/releases/state.rs"]
mod state;

use std::{fs, os::unix::fs::PermissionsExt};

use jiff::{SignedDuration, Timestamp, tz::TimeZone};

use crate::support::{Browser, Fleet, clock_at_hour, http::get, list, text, wait_until};

const SLEEP: &str = "#!/bin/sh\nexec sleep \"${FDIST_WAKE_IN:-0}\"\n";
const BROKEN_INSTALL: &str = "#!/bin/sh
case $1 in *cad) echo 'install: no licence file in /etc/cad' >&2; exit 1;; esac\n";

#[test]
fn the_fleet_can_be_searched_and_each_machine_has_its_story() {
    let mut fleet = Fleet::empty(&["--http", "127.0.0.1:0", "--patience", "3s"]);
    fleet.add_peers(2, &[]);
    fleet.add_peer("Front desk/1", &[]);
    fleet.json(&["peers", "set", "peer1", "--group", "lab"]);
    fleet.push_until_done("app");
    fleet.switch_off(1);
    fleet.detach(&fleet.file("app", 10), &[]);
    fleet.await_report("2", "only one is missing", |it| {
        it["counts"]["delivered"] == 2 && it["state"] == "partial"
    });

    wait_until("it counts as offline", || {
        fleet.json(&["peers", "show", "peer1"])["online"] == false
    });

    let address = fleet.http_address();
    let listed = |query: &str| {
        let page = get(&address, &format!("/machines?{query}")).1;
        let names =
            page.split("href=\"./machines/").skip(1).filter_map(|rest| rest.split('"').next());
        names.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(listed(""), "peer1 Front%20desk%2F1 peer0");
    assert_eq!(listed("q=DESK+front&page=9"), "Front%20desk%2F1");
    for query in ["show=attention", "show=behind", "show=offline", "group=lab", "q=lab"] {
        assert_eq!(listed(query), "peer1", "{query}");
    }
    assert_eq!(listed("show=online&group=lab"), "");
    let paths =
        ["/machines/Front%20desk%2F1", "/machines/pc9", "/machines?show=x", "/nights/1999-01-01"];
    assert_eq!(paths.map(|path| get(&address, path).0), [200, 404, 400, 404]);

    let shown = fleet.json(&["peers", "show", "PEER1"]);
    let jobs = list(&shown["nights"]).iter().rev().flat_map(|night| list(&night["jobs"]));
    assert_eq!(Vec::from_iter(jobs.map(|job| &job["state"])), ["delivered", "missing"]);
    assert_eq!([&shown["copies"][0]["release"], &shown["copies"][0]["wanted"]], [1, 2]);
    for story in [get(&address, "/machines/peer1").1, fleet.says("peers show peer1", 0)] {
        for expected in ["peer1 was last seen", "could not be reached", "cannot wake it"] {
            assert!(story.contains(expected), "no {expected:?} in {story}");
        }
    }
    assert!(shown["releases"]["app"].is_string());
    assert!(fleet.says("peers --group lab wake-test", 2).contains("only apply to the list"));
    assert!(fleet.says("peers show pc9", 2).contains("no peer is called \"pc9\""));
}

#[test]
#[ignore = "needs chromium"]
fn in_a_browser_the_morning_of_a_small_office_shows_the_night_and_the_next() {
    let fleet = office_after_a_night();
    let mut browser = Browser::start(&fleet.path("browser"));
    browser.open(&format!("http://{}/", fleet.http_address()));
    for expected in ["Last night: 2 jobs done, for 8 peers; 1 needs attention", "scheduled for"] {
        assert!(browser.shows(expected), "{expected}");
    }
    assert!(!browser.shows("Nothing is booked") && browser.shows("Need attention 1"));
    browser.check_layout("status");

    browser.follow("#night .titled a");
    assert!(browser.shows("Who was awake when"));
    browser.check_layout("night");
    browser.follow("#jobs a");
    browser.check_layout("report");
    browser.follow("#attention a");
    assert!(browser.shows("design-3 is online") && browser.shows("no licence file"));
    browser.check_layout("machine");
}

#[test]
#[ignore = "needs chromium"]
fn in_a_browser_one_of_ten_thousand_machines_is_found_on_small_pages() {
    let mut fleet = Fleet::empty(&["--http", "127.0.0.1:0"]);
    fleet.coordinator.stop();
    state::write(&fleet.state_dir(), state::Size { peers: 10_000, names: 2, jobs: 3 }).unwrap();
    fleet.coordinator.restart();
    fleet.await_coordinator();
    let mut browser = Browser::start(&fleet.path("browser"));
    let check = |browser: &mut Browser, name, expected| {
        assert!(browser.shows(expected), "{expected}");
        let size = browser.evaluate("document.documentElement.outerHTML.length");
        assert!(size.as_u64().unwrap() < 100_000, "{name} has {size} bytes");
        browser.check_layout(name);
    };
    browser.open(&format!("http://{}/", fleet.http_address()));
    check(&mut browser, "large-status", "10,000 peers");
    browser.follow("#fleet .titled a");
    browser.follow("a[rel=next]");
    check(&mut browser, "large-machines", "Page 2 of 100");
    browser.evaluate("document.querySelector('[name=q]').value = 'peer9980'");
    browser.follow("nav button");
    assert!(browser.shows("1 machine"));
    browser.follow("td a");
    check(&mut browser, "large-machine", "Its recent nights");
}

/// Two releases have gone to eight sleeping peers in one wake, and one install has failed. A third
/// release is booked for the coming night.
fn office_after_a_night() -> Fleet {
    let rate = ["--max-rate", "32Mbit"];
    let flags = "--http 127.0.0.1:0 --max-awake 4 --price-per-kwh 0.3 --currency EUR".split(' ');
    let mut fleet = Fleet::empty_in(clock_at_hour(7), &Vec::from_iter(flags.chain(rate)));
    fleet.env = clock_at_hour(7);
    let [sleep, install] = [("sleep", SLEEP), ("install", BROKEN_INSTALL)].map(|(name, script)| {
        fs::write(fleet.path(name), script).unwrap();
        fs::set_permissions(fleet.path(name), PermissionsExt::from_mode(0o755)).unwrap();
        fleet.path(name)
    });
    for (group, size) in [("design", 4), ("office", 4)] {
        fleet.token = fleet.invite(&["--uses", "4", "--group", group]);
        for name in (1..=size).map(|number| format!("{group}-{number}")) {
            let mut flags = vec!["--sleep", "command", "--sleep-command", text(&sleep)];
            flags.extend(["--switch-time", "300ms"].into_iter().chain(rate));
            flags.extend(
                ["--on-delivery", text(&install)].into_iter().filter(|_| name == "design-3"),
            );
            fleet.add_peer(&name, &flags);
        }
    }
    let fdist = |args: &[&str]| {
        let mut command = fleet.fdist(args);
        assert!(command.envs(fleet.env.clone()).output().unwrap().status.success());
    };
    let files = [("cad", 12_000_000), ("fonts", 3_000_000), ("browser", 9_000_000)];
    let [cad, fonts, browser] = files.map(|(name, size)| fleet.file(name, size));
    let soon = TimeZone::system().to_datetime(Timestamp::now() + SignedDuration::from_secs(4));
    let at = format!("07:{}", soon.strftime("%M:%S"));
    for file in [cad, fonts] {
        fdist(&["push", text(&file), "--at", &at, "--until", "11:00", "--detach"]);
    }
    wait_until("the night is over", || {
        let jobs = fleet.json(&["jobs"]);
        list(&jobs).iter().all(|job| job["state"] == "done") && jobs[0]["install_failed"] == 1
    });
    fdist(&[
        "push",
        text(&browser),
        "--to",
        "office",
        "--at",
        "02:00",
        "--until",
        "05:00",
        "--detach",
    ]);
    fleet.await_state("3", "scheduled");
    fleet
}
