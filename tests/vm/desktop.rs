//! A real desktop, which tells logind nothing of being idle or locked.

use std::time::Duration;

use serde_json::json;

use crate::{suspend_by_hand, testbed::Testbed, wait_for};

const SESSION: &str = "loginctl show-session $(loginctl | awk '/person/ { print $1 }')";
const AS_PERSON: &str = "setpriv --reuid person --regid person --clear-groups \
    env DISPLAY=:0 DBUS_SESSION_BUS_ADDRESS=unix:path=/run/user/1000/bus";

#[test]
#[ignore = "needs root and QEMU: tests/vm/run"]
fn an_xfce_desktop_goes_back_to_sleep_unless_someone_uses_it() {
    let mut testbed = Testbed::start_image("xfce");
    testbed.join(&[]);
    testbed.guest.sh("systemctl start lightdm");
    let locker = format!("{AS_PERSON} light-locker-command --query");
    wait_for("the desktop", || testbed.guest.try_sh(&locker).ok());
    println!("{}", testbed.guest.sh("fdist doctor | grep -A2 presence"));

    testbed.guest.sh(&format!("{AS_PERSON} light-locker-command --lock"));
    wait_for("the lock", || testbed.guest.try_sh(&format!("{SESSION} | grep Active=no")).ok());
    println!("locked: {}", hints(&mut testbed));
    goes_back(&mut testbed, "locked");

    // Without its locker, the desktop is open after a resume.
    testbed.guest.sh("kill $(grep -l '^light-locker$' /proc/*/comm | cut -d/ -f3)
        loginctl activate $(loginctl | awk '/person/ { print $1 }')");
    wait_for("the desktop", || testbed.guest.try_sh(&format!("{SESSION} | grep Active=yes")).ok());
    println!("open: {}", hints(&mut testbed));
    goes_back(&mut testbed, "open");

    // The link stays down until someone has begun to type.
    testbed.guest.set_link_delay(Duration::from_secs(10));
    suspend_by_hand(&mut testbed);
    testbed.push_file("in-use", &[]);
    testbed.guest.expect("WAKEUP");
    let stayed = wait_for("the finding", || {
        testbed.guest.board().press_key();
        let stayed = testbed.json(&["report"])["peers"][0]["stayed_on"].clone();
        (stayed["seconds"].as_f64() > Some(20.0)).then_some(stayed)
    });
    assert_eq!((&stayed["reason"], &stayed["still_on"]), (&json!("in-use"), &json!(true)));
    testbed.guest.assert_no_power_event();
    println!(
        "{}\n{}",
        testbed.says(&["report", "--html", "in-use.html"]),
        testbed.says(&["peers"])
    );

    testbed.guest.await_shell();
    let advice = testbed.guest.sh("systemctl mask --now fdistd-input; fdist doctor");
    assert!(advice.contains("unmask fdistd-input"), "{advice}");
}

fn hints(testbed: &mut Testbed) -> String {
    testbed.guest.sh(&format!("{SESSION} -p Type -p Active -p IdleHint -p LockedHint | xargs"))
}

/// A key is pressed just before the guest sleeps, which says nothing about the time after.
fn goes_back(testbed: &mut Testbed, name: &str) {
    testbed.guest.board().press_key();
    suspend_by_hand(testbed);
    testbed.push_file(name, &[]);
    let woke = testbed.guest.expect("WAKEUP");
    println!("{name}: awake for {:.1} s", testbed.guest.expect("SUSPEND") - woke);
    let row = testbed.ended_job().1;
    assert_eq!((&row["state"], &row["stayed_on"]), (&json!("delivered"), &json!(null)));
    testbed.guest.wake_by_hand();
}
