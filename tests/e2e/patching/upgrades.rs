//! Each machine gets just its upgrades, and the administrator sees how it stands.

use std::{
    fs::{self, File},
    time::{Duration, SystemTime},
};

use serde_json::{Value, json};

use crate::support::{
    archive::{Archive, deb, succeed, write},
    assert_refused, files_under, finish,
    holdings::assert_mentions,
    http, list, row,
    systems::{MAIN, SECURITY, Site, UNREACHED, assert_has, states},
    text,
};

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn each_peer_ends_with_just_its_upgrades_and_each_package_is_fetched_once() {
    let mut site = Site::start(&["--log-level", "debug"]);
    let old = ["lib 1 amd64", "editor 1", "game 1"].map(deb);
    site.archive.publish(
        MAIN,
        &[
            deb("lib 1 amd64"),
            deb("editor 1"),
            deb("game 1:2+b~1"),
            deb("helper 1"),
            deb("unused 1"),
        ],
    );
    site.archive.publish(SECURITY, &[deb("lib 2 amd64"), deb("editor 2").with("Depends: helper")]);
    let [everything, twin, careful] = ["a", "b", "c"].map(|name| site.system(name, &old));
    let (holding, watched) = (site.system("d", &old[..2]), site.system("e", &old[..1]));
    succeed(
        std::process::Command::new("sh")
            .args(["-c", "echo editor hold | dpkg --root \"$0\" --set-selections"])
            .arg(&holding.0),
    );
    for (name, system, level) in [
        ("all", &everything, "all"),
        ("twin", &twin, "all"),
        ("security", &careful, "security"),
        ("hold", &holding, "all"),
        ("report", &watched, "report"),
    ] {
        site.add_peer(name, system, level, &[]);
    }
    site.fleet.add_peer("off", &[]);

    let plan = site.patch(&["--dry-run"], 0);
    let planned =
        list(&plan["packages"]).iter().map(|it| json!([it["name"], it["version"], it["peers"]]));
    let expected = json!([
        ["editor", "2", ["all", "security", "twin"]],
        ["game", "1:2+b~1", ["all", "twin"]],
        ["helper", "1", ["all", "security", "twin"]],
        ["lib", "2", ["all", "hold", "security", "twin"]],
    ]);
    assert_eq!(Value::from_iter(planned), expected);
    assert!(site.archive.sent(".deb").is_empty());
    assert_eq!(site.status("report")["pending"], 1);
    assert_eq!(site.fleet.coordinator.log().matches("resolving an inventory").count(), 4);

    let report = site.patch(&[], 0);
    assert_eq!(states(&report), "all:upgraded hold:upgraded security:upgraded twin:upgraded");
    assert_eq!(
        [everything.packages(), twin.packages()],
        ["editor=2 game=1:2+b~1 helper=1 lib=2"; 2]
    );
    assert_eq!(careful.packages(), "editor=2 game=1 helper=1 lib=2");
    assert_eq!([holding.packages(), watched.packages()], ["editor=1 lib=2", "lib=1"]);
    assert_eq!(careful.read("usr/share/lib/version"), "2");
    assert_eq!(row(&report, "hold")["upgraded"], json!([{"name": "lib", "from": "1", "to": "2"}]));
    let files = ["editor_2_all.deb", "game_2+b~1_all.deb", "helper_1_all.deb", "lib_2_amd64.deb"];
    assert_eq!(site.archive.sent(".deb"), files);
    let sizes = files.map(|file| site.archive.path("pool").join(file).metadata().unwrap().len());
    let separate: u64 = sizes.iter().zip([3, 2, 3, 4]).map(|(size, peers)| size * peers).sum();
    for it in [&plan, &report] {
        assert_eq!(it["download_bytes"], sizes.iter().sum::<u64>());
        assert_eq!(it["separate_download_bytes"], separate);
    }
    assert_eq!(site.fleet.json(&["report"])["patch_runs"][0]["packages"], report["packages"]);
    assert_mentions(
        &site.fleet.says("report --night", 0),
        &["Patch run 1: 4 upgraded", "helper (new) 1 3"],
    );

    let (indexes, jobs) = (site.archive.sent("Packages"), site.fleet.json(&["jobs"]));
    let again = site.patch(&[], 0);
    assert_eq!(states(&again), "all:current hold:current security:current twin:current");
    assert_eq!(
        (site.archive.sent(".deb"), site.archive.sent("Packages")),
        (files.map(String::from).into(), indexes)
    );
    assert_eq!(site.fleet.json(&["jobs"]), jobs);
    let status = states(&site.fleet.json(&["patch", "status"]));
    assert_eq!(status, "all:current hold:held off:off report:behind security:current twin:current");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn two_releases_and_two_architectures_share_a_fleet_behind_a_proxy() {
    let mut archive = Archive::start();
    let sources = format!(
        "Types: deb\nURIs: {UNREACHED}\nSuites: one one-security two two-security\nComponents: main\nSigned-By: {}\n",
        archive.keyring().display()
    );
    archive.publish("two", &[deb("lib 5 amd64")]);
    archive.publish("two-security", &[]);
    let proxy = vec![("http_proxy".into(), archive.url.clone())];
    let mut site = Site::with(archive, &sources, proxy, &["--apt-cache", "0"]);
    site.archive.publish(SECURITY, &[deb("lib 2 amd64"), deb("lib 3 arm64")]);
    let [old, new] = ["old", "new"].map(|name| site.system(name, &[deb("lib 1 amd64")]));
    new.set_release("two");
    let arm = site.system("arm", &[]);
    arm.write("var/lib/dpkg/arch", "arm64\namd64\n");
    succeed(arm.dpkg().arg("--install").arg(site.archive.build(&deb("lib 1 arm64"))));
    [("old", &old), ("new", &new), ("arm", &arm)]
        .into_iter()
        .for_each(|(name, it)| site.add_peer(name, it, "all", &[]));

    assert_eq!(list(&site.patch(&[], 0)["jobs"]).len(), 3);
    assert_eq!([&old, &new, &arm].map(|it| it.packages()), ["lib=2", "lib=5", "lib=3"]);
    assert_eq!(site.status("arm")["system"], "example one arm64");
    assert!(files_under(&site.fleet.state_dir().join("os-updates/packages")).is_empty());
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn ubuntus_pockets_and_phased_updates_count_once_the_coordinator_lists_them() {
    let mut site = Site::start(&[]);
    site.archive.codename = Some("two");
    site.archive.publish("two", &[]);
    site.archive.publish("two-security", &[deb("tool 2")]);
    site.archive.publish("two-updates", &[deb("tool 3").with("Phased-Update-Percentage: 0")]);
    site.archive.publish("two-proposed", &[deb("tool 4")]);
    let stanza = |uri: &str, suites: &str, keyring: &str| {
        format!(
            "Types: deb\nURIs: {uri}\nSuites: {suites}\nComponents: main\nSigned-By: {keyring}\n"
        )
    };
    let systems = ["all", "security"].map(|level| {
        let system = site.system(level, &[deb("tool 1")]);
        let own = stanza(UNREACHED, "two two-updates two-security", "/etc/apt/archive.gpg");
        system.set_release("two");
        system.write("etc/apt/sources.list", "");
        system.write("etc/apt/sources.list.d/ubuntu.sources", &own);
        system.write("etc/machine-id", "0123456789abcdef0123456789abcdef\n");
        site.add_peer(level, &system, level, &[]);
        system
    });
    assert_has(&site.status("all")["error"], "add its release to apt-sources");

    let suites = "two two-updates two-security two-proposed";
    let listed = stanza(&site.archive.url, suites, text(&site.archive.keyring()));
    write(&site.archive.path("sources"), &listed);
    site.fleet.restart_coordinator();
    let status = site.status("all");
    assert_eq!(json!([status["state"], status["not_covered"]]), json!(["behind", []]));
    site.patch(&[], 0);
    assert_eq!(systems.map(|it| it.packages()), ["tool=3", "tool=2"]);
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn a_machines_own_pins_count_on_both_sides_and_cannot_lift_its_ceiling() {
    let mut site = Site::start(&[]);
    site.archive
        .publish(MAIN, &[deb("pinned 2"), deb("wanted 3"), deb("newer 1"), deb("shunned 2")]);
    site.archive.publish(SECURITY, &[deb("wanted 2")]);
    let pins = "# Ours.\nPackage: pinned\nPin: version 1*\nPin-Priority: 1001\n\n\
        Package: shun*\nPin: origin \"deb.example.com\"\nPin-Priority: -1\n\n\
        Package: wanted newer\nPin: release n=one\nPin-Priority: 1001\n";
    let systems = ["all", "security"].map(|level| {
        let system = site.system(level, &["pinned 1", "wanted 1", "newer 2", "shunned 1"].map(deb));
        system.write("etc/apt/preferences.d/ours.pref", pins);
        site.add_peer(level, &system, level, &[]);
        system
    });
    site.patch(&[], 0);
    let expected = [3, 2].map(|wanted| format!("newer=2 pinned=1 shunned=1 wanted={wanted}"));
    assert_eq!(systems.map(|it| it.packages()), expected);
    assert_eq!(site.archive.sent(".deb"), ["wanted_2_all.deb", "wanted_3_all.deb"]);
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn the_status_says_what_is_pending_since_when_and_what_is_not_covered() {
    let mut site = Site::start(&["--http", "127.0.0.1:0"]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    let published = SystemTime::now() - Duration::from_secs(12 * 24 * 3600 + 60);
    File::open(site.archive.build(&deb("tool 2"))).unwrap().set_modified(published).unwrap();
    site.add_plain_peer("patched");
    let system = site.system("watched", &[deb("tool 1"), deb("browser 1")]);
    system
        .write("etc/apt/sources.list.d/vendor.list", "deb http://vendor.example.com stable main\n");
    system.write("var/lib/snapd/snaps/core.snap", "");
    system.write("run/reboot-required", "");
    site.add_peer("<b>=watched", &system, "report", &[]);
    site.patch(&[], 0);
    site.archive.publish(SECURITY, &[deb("tool 3")]);
    site.patch(&["--dry-run"], 0);
    system.write("var/lib/flatpak/app/org.example.App", "");

    let watched = site.status("<b>=watched");
    let figures =
        ["pending_security", "days_behind", "reboot_needed", "security_updates", "last_result"];
    assert_eq!(json!(figures.map(|it| &watched[it])), json!([1, 12, true, {"tool": "3"}, null]));
    let gaps = ["the sources stable main", "the packages browser", "snaps", "Flatpaks"];
    assert_eq!(watched["not_covered"], json!(gaps));
    let patched = site.status("patched");
    assert_eq!(json!([patched["days_behind"], patched["last_result"]["upgraded"]]), json!([0, 1]));
    let csv = String::from_utf8(site.fleet.run(&["patch", "status", "--csv"]).stdout).unwrap();
    assert!(csv.contains(r#""behind","report","example one amd64",1,0,1,12,"true""#), "{csv}");

    site.fleet.peers.iter_mut().for_each(|peer| peer.daemon.stop());
    site.fleet.restart_coordinator();
    assert_eq!(site.status("<b>=watched")["security_updates"], watched["security_updates"]);
    let address = site.fleet.http_address();
    let metrics = [
        "fdist_patch_machines{state=\"behind\"} 2",
        "fdist_patch_behind_seconds 1036800",
        "fdist_patch_reboots_needed 1",
    ];
    assert_mentions(&http::get(&address, "/metrics").1, &metrics);
    let metrics = [
        "fdist_machine_pending_security_updates{peer=\"<b>=watched\"} 1",
        "fdist_machine_behind_seconds{peer=\"<b>=watched\"} 1036800",
        "fdist_machine_reboot_needed{peer=\"<b>=watched\"} 1",
        "fdist_machine_last_install_succeeded{peer=\"patched\"} 1",
    ];
    assert_mentions(&http::get(&address, "/metrics/machines").1, &metrics);
    let (page, report) = (http::get(&address, "/").1, http::get(&address, "/jobs/1").1);
    assert!(page.contains("2 machines: 2 behind; 1 to reboot") && !page.contains("<b>=watched"));
    assert!(report.contains("<td>tool</td><td>1</td><td>2</td>"), "{report}");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn a_peer_that_turns_its_setting_down_is_left_alone() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    let system = site.add_plain_peer("pc");
    assert_eq!(site.status("pc")["state"], "behind");
    let daemon = &mut site.fleet.peer("pc").daemon;
    *daemon.args.iter_mut().find(|it| *it == "all").unwrap() = "off".into();
    daemon.restart();
    crate::support::wait_until("it says so", || site.status("pc")["state"] == "off");
    assert_mentions(
        &site.fleet.says("patch", 0),
        &["No machine to patch", "os-updates = \"security\""],
    );
    assert_eq!(system.packages(), "tool=1");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn the_doctor_warns_of_unattended_upgrades_and_names_a_broken_pin() {
    let site = Site::start(&[]);
    let (system, config) = (site.system("pc", &[deb("tool 1")]), site.fleet.path("peer.toml"));
    write(&config, &format!("os-updates = 'security'\nos-root = '{}'\n", system.0.display()));
    let finding = || {
        let output =
            finish(&mut site.fleet.fdist(&["doctor", "--json", "--config", text(&config)]));
        let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
        list(&findings).iter().find(|it| it["check"] == "os updates").unwrap().clone()
    };
    assert_eq!(finding()["verdict"], "ok");
    system.write("usr/bin/unattended-upgrade", "");
    system
        .write("etc/apt/apt.conf.d/20auto-upgrades", "APT::Periodic::Unattended-Upgrade \"1\";\n");
    assert_has(&finding(), "unattended-upgrades fetches and installs the same packages");
    system.write("etc/apt/apt.conf.d/99fdist", "APT::Periodic::Enable \"0\";\n");
    assert_eq!(finding()["verdict"], "ok");
    system.write("etc/apt/preferences", "Package: tool\nPin: version 1\n");
    assert_has(&finding(), "the pin at line 1 is malformed");
    fs::remove_file(system.0.join("var/lib/dpkg/status")).unwrap();
    assert_eq!(finding()["verdict"], "failure");
}

#[test]
fn wrong_orders_are_refused_and_no_push_can_pose_as_a_mirror() {
    let fleet = crate::support::Fleet::start(1, &[]);
    let file = fleet.file("fdist-os-updates", 10);
    for (words, expected) in [
        (&["push", text(&file)][..], "that name is for the mirrors"),
        (&["rollback", "fdist-os-updates"], "that name is for the mirrors"),
        (&["patch", "--to", "nobody"], "no peer or group is called"),
        (&["patch", "--every", "day", "--at", "2099-01-01 02:00"], "leave the date out"),
        (&["patch", "--every", "day", "--until", "02:00"], "leaves no time"),
        (&["patch", "stop", "--to", "peer0"], "no order to patch has just these targets"),
        (&["patch", "report"], "nothing has been patched yet"),
    ] {
        assert_refused(&fleet.run(words), 2, expected);
    }
    assert_mentions(&fleet.says("patch status", 0), &["No machine reports its packages"]);
    assert!(!fleet.state_dir().join("os-updates").exists());
}
