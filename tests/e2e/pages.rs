//! The reports, web pages and metrics of a real job that went wrong, with names that contain markup
//! and control characters.
//!
//! The ignored tests need `chromium` and `promtool`: `cargo test --test e2e pages -- --ignored`.

use std::{
    fs::{self, File},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    process::Command,
};

use serde_json::json;
use ssh_key::{PublicKey, public::Ed25519PublicKey};

use crate::support::{Browser, Fleet, fdistd, finish, http::get, row, text, wait_until};

const HOSTILE: &str = "=<img src=x onerror=alert(1)>\x1b[2J";

#[test]
fn hostile_names_and_output_stay_text_wherever_they_are_shown() {
    let (fleet, address) = job_with_failures();
    let report = fleet.json(&["report"]);
    assert_eq!(report["name"], HOSTILE);
    assert_eq!(row(&report, "wary")["state"], "failed");
    assert!(row(&report, HOSTILE)["install"]["output"].as_str().unwrap().contains(HOSTILE));

    let (page, metrics) = (fleet.path("report.html"), get(&address, "/metrics").1);
    let commands: [&[&str]; 9] = [
        &["peers"],
        &["peers", "show", HOSTILE],
        &["report", "--night"],
        &["jobs"],
        &["status"],
        &["report", "--timeline", "--html", text(&page)],
        &["releases"],
        &["releases", HOSTILE],
        &["assign", HOSTILE, "--to", "well"],
    ];
    for command in commands {
        let shown = String::from_utf8(fleet.run(command).stdout).unwrap();
        assert!(shown.contains("=<img") && !shown.contains('\x1b'), "{shown}");
        assert!(shown.lines().all(|line| line.chars().count() <= 80), "{shown}");
    }
    let encoded = String::from_iter(HOSTILE.bytes().map(|byte| format!("%{byte:02X}")));
    let (machine, search) = (format!("/machines/{encoded}"), format!("/machines?q={encoded}"));
    let served = ["/", "/jobs/1", &release_path(&address), &machine, &search];
    let served = served.map(|path| get(&address, path).1);
    for page in served.into_iter().chain([fs::read_to_string(page).unwrap()]) {
        assert!(page.contains("img src=x") && !page.contains("<img") && !page.contains('\x1b'));
    }
    let table = fleet.run(&["report", "--csv", "1"]).stdout;
    let rows: Vec<_> = csv::Reader::from_reader(&table[..]).records().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 3);
    assert!(rows.iter().flatten().all(|cell| !cell.starts_with('=') && !cell.contains('\x1b')));

    for series in [
        "fdist_last_job_peers{state=\"delivered\"} 2",
        "fdist_last_job_peers{state=\"failed\"} 1",
        "fdist_last_job_failed_installs 1",
    ] {
        assert!(metrics.contains(series) && !metrics.contains("img"), "{metrics}");
    }
}

#[test]
fn the_server_answers_for_an_empty_fleet_and_knows_what_it_lacks() {
    let (_fleet, address) = fleet_with_http();
    assert_eq!(get(&address, "/healthz"), (200, "ok\n".to_owned()));
    assert!(get(&address, "/").1.contains("No job has run yet"));
    assert!(get(&address, "/metrics").1.contains("fdist_peers{state=\"online\"} 0"));
    assert!(get(&address, "/metrics").1.contains("fdist_database_unwritable 0"));
    let paths = ["/jobs/1", "/jobs/x", "/admin", "/releases/app", "/releases/a%2Fb"];
    assert_eq!(paths.map(|path| get(&address, path).0), [404, 400, 404, 404, 400]);
}

#[test]
fn a_failed_install_stays_on_the_pages_and_in_the_metrics_after_another_job() {
    let (fleet, address) = job_with_failures();
    fleet.push(&fleet.file("other", 10), &["--to", "well"]);
    let metrics = get(&address, "/metrics").1;
    for series in [
        "fdist_last_job_failed_installs 0",
        "fdist_release_names 2",
        "fdist_release_copies{state=\"current\"} 2",
        "fdist_release_copies{state=\"behind\"} 1",
        "fdist_release_copies{state=\"install-failed\"} 1",
    ] {
        assert!(metrics.contains(series), "{series} in {metrics}");
    }
    let status = get(&address, "/").1;
    assert!(status.contains("1 install failed") && status.contains("online, install failed"));
    let release = get(&address, &release_path(&address)).1;
    assert!(release.contains("1 current, 1 behind, 1 install-failed"), "{release}");
    assert!(release.contains(">wary</a></dd>"), "{release}");
}

#[test]
fn a_database_that_cannot_be_written_is_reported_while_every_page_answers() {
    let (mut fleet, address) = fleet_with_http();
    fleet.add_peers(1, &[]);
    fleet.push(&fleet.file("app", 10), &[]);
    let lock = rusqlite::Connection::open(fleet.state_dir().join("coordinator.db")).unwrap();
    lock.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_eq!(fleet.run(&["peers", "set", "peer0", "--watts", "45"]).status.code(), Some(1));
    wait_until("the health check knows", || get(&address, "/healthz").1 != "ok\n");
    for (path, shown) in [
        ("/healthz", "ok, but changes are not being saved: "),
        ("/", "Changes are not being saved"),
        ("/metrics", "\nfdist_database_unwritable 1"),
    ] {
        let (status, page) = get(&address, path);
        assert!(status == 200 && page.contains(shown), "{path}: {status} {page}");
    }
    drop(lock);
    wait_until("it saves again", || get(&address, "/healthz") == (200, "ok\n".to_owned()));
}

#[test]
fn an_http_address_that_is_public_or_taken_stops_the_coordinator_with_the_cause() {
    let (folder, taken) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = taken.local_addr().unwrap().to_string();
    for (address, status, advice) in [("192.0.2.1:0", 2, "--http-public"), (&taken, 1, "--http")] {
        let flags =
            ["--state-dir", text(folder.path()), "--listen", "127.0.0.1:0", "--http", address];
        let output = finish(fdistd().arg("coordinator").args(flags));
        assert_eq!(output.status.code(), Some(status), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(advice), "{output:?}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_alerts_that_use_them() {
    let (fleet, address) = job_with_failures();
    fs::write(fleet.path("metrics"), get(&address, "/metrics").1).unwrap();
    let commands: [&[&str]; 3] = [
        &["check", "metrics"],
        &["check", "rules", "deploy/prometheus/alerts.yml"],
        &["test", "rules", "deploy/prometheus/alerts.test.yml"],
    ];
    for command in commands {
        let metrics = File::open(fleet.path("metrics")).unwrap();
        let output = Command::new("promtool").args(command).stdin(metrics).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
#[ignore = "needs chromium"]
fn in_a_browser_the_pages_fit_stay_inert_and_follow_the_jobs() {
    let (mut fleet, address) = job_with_failures();
    let file = fleet.path("report.html");
    fleet.json(&["report", "--html", text(&file)]);
    let mut browser = Browser::start(&fleet.path("browser"));

    for (url, expected) in [
        (format!("file://{}", text(&file)), "wary"),
        (format!("http://{address}{}", release_path(&address)), "1 behind"),
        (format!("http://{address}/machines/wary"), "push it with --sign"),
        (format!("http://{address}/"), "1 failed"),
    ] {
        browser.open(&url);
        assert!(browser.shows("=<img src=x onerror=alert(1)>") && browser.shows(expected));
        assert_eq!(browser.evaluate("document.images.length"), 0);
        let foreign =
            "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(origin))";
        assert_eq!(browser.evaluate(foreign), json!([]));
        browser.check_layout("hostile");
    }

    let job = fleet.detach(&fleet.file("next", 10), &["--at", "2099-01-01 02:00"]);
    wait_until("the page shows the new job", || browser.shows("scheduled for 2099"));
    fleet.json(&["cancel", &job]);
    wait_until("the page shows its end", || browser.shows("cancelled"));
    fleet.coordinator.kill();
    wait_until("the page is marked stale", || {
        browser.evaluate("document.body.className") == "stale"
    });
}

#[test]
#[ignore = "needs chromium"]
fn in_a_browser_the_tree_fits_on_the_pages() {
    let fleet = crate::network::pushed_through_a_row();
    let mut browser = Browser::start(&fleet.path("browser"));
    for path in ["/", "/jobs/1"] {
        browser.open(&format!("http://{}{path}", fleet.http_address()));
        assert!(browser.shows("<img alt>") && browser.shows("1.0 down"));
        browser.check_layout("tree");
    }
}

fn fleet_with_http() -> (Fleet, String) {
    let fleet = Fleet::empty(&["--http", "127.0.0.1:0"]);
    let address = fleet.http_address();
    (fleet, address)
}

/// Runs a job in which one peer succeeds, one fails its install, and one refuses the unsigned
/// release.
fn job_with_failures() -> (Fleet, String) {
    let (mut fleet, address) = fleet_with_http();
    let (hook, keys) = (fleet.path("hook"), fleet.path("keys"));
    fs::write(&hook, "#!/bin/sh\nbasename \"$1\"\nexit 7\n").unwrap();
    fs::set_permissions(&hook, PermissionsExt::from_mode(0o755)).unwrap();
    fs::write(&keys, PublicKey::from(Ed25519PublicKey([9; 32])).to_openssh().unwrap()).unwrap();
    fleet.add_peer("well", &[]);
    fleet.add_peer(HOSTILE, &["--on-delivery", text(&hook)]);
    fleet.add_peer("wary", &["--trusted-keys", text(&keys)]);
    fleet.push_with_status(&fleet.file("app", 300_000), &["--name", HOSTILE], 3);
    fleet.await_report("1", "the install has failed", |report| {
        report["counts"]["install_failed"] == 1
    });
    (fleet, address)
}

/// Where the status page's link to its first name leads.
fn release_path(address: &str) -> String {
    let status = get(address, "/").1;
    let (_, link) = status.split_once("href=\"releases/").unwrap();
    format!("/releases/{}", link.split('"').next().unwrap())
}
