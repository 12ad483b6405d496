//! Standing orders, windows, pilots and latecomers.

use jiff::{SignedDuration, Timestamp, tz::TimeZone};
use serde_json::{Value, json};

use crate::support::{
    archive::deb,
    holdings::{IMPATIENT, assert_mentions},
    list, row, shifted_clock,
    systems::{SECURITY, Site, assert_has, states},
    wait_until,
};

const DAY: i64 = 24 * 3600;

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn a_standing_order_patches_night_after_night_until_it_is_stopped() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    let system = site.add_plain_peer("pc");
    let order =
        site.patch(&["--every", "day", "--at", &time_in(-60), "--until", &time_in(3600)], 0);
    assert_eq!(list(&order["order"]["days"]).len(), 7);
    assert_eq!(states(&site.await_end()), "pc:upgraded");
    let night = |site: &mut Site, days: i64| {
        site.fleet.coordinator.stop();
        site.fleet.coordinator.env.extend(shifted_clock(days * DAY));
        site.fleet.coordinator.restart();
        site.await_run("the night's run ends", |it| {
            it["run"] == days + 1 && it["state"] != "running"
        })
    };
    let idle = night(&mut site, 1);
    assert_eq!((states(&idle), &idle["jobs"]), ("pc:current".into(), &json!([])));
    site.archive.publish(SECURITY, &[deb("tool 3")]);
    night(&mut site, 2);
    wait_until("the next update is installed", || system.packages() == "tool=3");

    assert_mentions(&site.fleet.says("patch status", 0), &["Patching all peers, every day from"]);
    assert_mentions(&site.fleet.says("patch stop", 0), &["No longer patching all peers"]);
    assert_eq!(site.fleet.json(&["patch", "status"])["orders"], json!([]));
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn a_night_is_booked_ahead_and_a_machine_that_no_longer_needs_it_is_let_off() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    let [by_hand, waiting] = ["by-hand", "waiting"].map(|name| site.add_plain_peer(name));
    site.patch(&["--every", "day", "--at", &time_in(7200), "--until", &time_in(9000)], 0);
    site.await_run("both are booked", |it| states(it) == "by-hand:booked waiting:booked");
    site.fleet.await_state("1", "scheduled");

    crate::support::archive::succeed(
        by_hand.dpkg().arg("--install").arg(site.archive.build(&deb("tool 2"))),
    );
    site.fleet.peer("by-hand").daemon.restart();
    site.await_run("it is let off", |it| states(it) == "by-hand:current waiting:booked");
    assert_eq!(row(&site.fleet.json(&["report", "1"]), "by-hand")["state"], "superseded");
    assert_mentions(&site.fleet.says("patch stop", 0), &["Stopped patch run 1"]);
    site.fleet.await_state("1", "cancelled");
    assert_eq!(waiting.packages(), "tool=1");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn an_install_that_would_outlast_its_window_is_put_off_to_the_next() {
    let mut site = Site::start(&[]);
    // A new kernel is taken to need more than a minute.
    site.archive
        .publish(SECURITY, &[deb("tool 2").with("Depends: linux-image-9"), deb("linux-image-9 1")]);
    let system = site.add_plain_peer("pc");
    let report = site.patch(&["--at", &time_in(-3600), "--until", &time_in(90)], 3);
    assert_has(&row(&report, "pc")["error"], "the install was not started, because it may take");
    let next = site.await_run("the next night is booked", |it| list(&it["jobs"]).len() == 2);
    site.fleet.await_state(&next["jobs"][1].to_string(), "scheduled");
    assert_eq!(
        (system.packages(), &site.status("pc")["state"]),
        ("tool=1".into(), &"behind".into())
    );
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn the_fleet_gets_what_the_pilots_tried_and_nothing_if_they_fail() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    let systems = ["a", "b", "c"].map(|name| site.add_plain_peer(name));
    let count = |packages: &str| systems.iter().filter(|it| it.packages() == packages).count();
    site.patch(&["--pilot", "1", "--soak", "3s", "--detach"], 0);
    site.await_run("the pilot passes", |it| states(it).contains("upgraded"));
    site.archive.publish(SECURITY, &[deb("tool 3").running("exit 1")]);
    site.patch(&["--dry-run"], 0);
    assert_eq!((&site.await_end()["state"], count("tool=2")), (&"done".into(), 3));

    let report = site.patch(&["--pilot", "1"], 1);
    assert_eq!((&report["state"], count("tool=2")), (&"halted".into(), 2));
    assert_eq!(states(&report).matches(":halted").count(), 2);
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn a_latecomer_gets_a_fresh_mirror_with_only_the_versions_that_were_tried() {
    let mut site = Site::start(&IMPATIENT);
    site.archive.publish(SECURITY, &[deb("tool 2"), deb("lib 2")]);
    let [_, late] = ["early", "late"].map(|name| {
        let system = site.system(name, &[deb("tool 1"), deb("lib 1")]);
        site.add_peer(name, &system, "security", &[]);
        system
    });
    assert_eq!(site.status("late")["state"], "behind");
    site.fleet.switch_off(1);
    assert_eq!(states(&site.patch(&["--pilot", "1"], 3)), "early:upgraded late:missing");

    site.archive.publish(SECURITY, &[deb("lib 3")]);
    site.fleet.coordinator.stop();
    site.fleet.coordinator.env.extend(shifted_clock(8 * DAY));
    site.archive.valid_for = SignedDuration::from_hours(15 * 24);
    ["one", SECURITY].into_iter().for_each(|suite| site.archive.sign(suite));
    site.fleet.coordinator.restart();
    site.fleet.peer("late").daemon.restart();
    let is_served = |report: &Value| row(report, "late")["state"] == "upgraded";
    assert_eq!(row(&site.await_run("the latecomer is served", is_served), "late")["job"], 2);
    assert_eq!(late.packages(), "lib=1 tool=2");
}

/// The local time of day in so many seconds.
fn time_in(seconds: i64) -> String {
    let moment = Timestamp::now() + SignedDuration::from_secs(seconds);
    TimeZone::system().to_datetime(moment).strftime("%T").to_string()
}
