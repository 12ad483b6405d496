//! The checks that decide how much energy is saved.

use std::{
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::Path,
    process::Command,
};

use fdist_proto::SleepMode;
use rustix::process::{getegid, geteuid};

use super::CheckResult;
use crate::{
    config::PeerConfig,
    host::{Alarm, Clock, Logind, Meter, NoAlarm, NoMeter, Permission, Sysfs},
};

const ACTIONS: [&str; 3] = ["suspend", "suspend-multiple-sessions", "inhibit-block-sleep"];

pub async fn suspend(config: &PeerConfig, sysfs: &Sysfs) -> CheckResult {
    match (config.sleep, &config.sleep_command) {
        (SleepMode::Idle, _) => {
            let remedy = "set sleep to \"restore\" or \"suspend\"";
            return CheckResult::warning("the peer is set to idle, which saves nothing", remedy);
        }
        (SleepMode::Command, Some(program)) => return sleep_command(program),
        _ => {}
    }
    let ask = async {
        let logind = Logind::system().await?;
        zbus::Result::Ok((logind.permission().await?, logind.obstacle().await?))
    };
    match ask.await {
        Err(error) => CheckResult::warning(
            format!("cannot reach logind ({error}), so the peer idles awake"),
            "run D-Bus and systemd-logind, or set sleep to \"command\"",
        ),
        Ok((Permission::Unsupported, _)) => CheckResult::warning(
            "the kernel or sleep.conf offers no suspend",
            "turn on S3 in the firmware, and check AllowSuspend in /etc/systemd/sleep.conf",
        ),
        Ok((Permission::Refused, _)) if geteuid().is_root() => {
            CheckResult::warning("logind refuses to suspend", "systemctl unmask suspend.target")
        }
        Ok((Permission::Refused, _)) => {
            CheckResult::warning("logind will not tell this user", "run this with sudo")
        }
        Ok(_) if sysfs.on_battery() && !config.use_battery => CheckResult::warning(
            "on battery, the machine is neither woken nor used as a relay",
            "plug it in, or set use-battery",
        ),
        Ok((_, Some(obstacle))) => {
            CheckResult::ok(format!("logind can suspend; just now {obstacle}"))
        }
        Ok((_, None)) => CheckResult::ok("logind can suspend"),
    }
}

pub fn alarm() -> CheckResult {
    match Alarm::new(Clock::new()) {
        // This process may lack the capability, but the daemon's systemd unit grants it.
        Ok(_) | Err(NoAlarm::Denied) => CheckResult::ok("the real-time clock can wake the machine"),
        Err(error) => CheckResult::warning(
            format!("{error}, so it stays on until its window"),
            "allow wake by RTC alarm in the firmware",
        ),
    }
}

pub fn wake_on_lan(config: &PeerConfig, sysfs: &Sysfs) -> CheckResult {
    match (config.wake_on_lan, sysfs.waking_card(), config.check_in) {
        (Some(true), ..) => CheckResult::ok("the configuration declares that it works"),
        (None, Some(card), _) => {
            CheckResult::ok(format!("{card} may wake the machine; the firmware must allow it too"))
        }
        (.., Some(time)) => {
            CheckResult::ok(format!("off, so the machine checks in at {time} instead"))
        }
        _ => CheckResult::warning(
            "off, so a sleeping machine hears of no job, and the peer suspends only for a gap",
            "turn it on in the firmware and with `nmcli connection modify NAME \
             ethernet.wake-on-lan magic`; or set wake-on-lan or check-in",
        ),
    }
}

/// Asks polkit as the user who owns the peer's state folder, because root would be allowed
/// anything.
pub fn polkit(state_dir: &Path) -> CheckResult {
    let own = (geteuid().as_raw(), getegid().as_raw());
    let (user, group) = state_dir.metadata().map_or(own, |folder| (folder.uid(), folder.gid()));
    if user == 0 {
        return CheckResult::ok("a peer that runs as root needs no rule");
    }
    for action in ACTIONS.map(|action| format!("org.freedesktop.login1.{action}")) {
        let mut ask = Command::new("sh");
        ask.args(["-c", "exec pkcheck --action-id \"$0\" --process $$", &action]);
        match ask.uid(user).gid(group).output().map(|output| output.status.code()) {
            Ok(Some(0)) => {}
            Ok(Some(1 | 2)) => {
                return CheckResult::warning(
                    format!("the peer's user is denied {action}"),
                    "put the package's 50-fdist.rules in /usr/share/polkit-1/rules.d",
                );
            }
            Ok(_) => {
                return CheckResult::warning("polkit does not answer", "install and start polkitd");
            }
            Err(_) => {
                return CheckResult::warning("cannot ask as the peer's user", "run this with sudo");
            }
        }
    }
    CheckResult::ok("the peer's user may suspend the machine and keep it on")
}

pub fn metering(sysfs: &Sysfs) -> CheckResult {
    match Meter::new(sysfs).source() {
        Ok(source) => CheckResult::ok(source),
        Err(error @ NoMeter::Absent) => CheckResult::warning(
            format!("{error}, so reports rest on the configured watts alone"),
            "on a physical Intel or AMD machine, modprobe intel_rapl_msr",
        ),
        Err(error @ NoMeter::Denied) => {
            CheckResult::warning(error, "run this with sudo; fdistd.service grants itself access")
        }
    }
}

fn sleep_command(program: &Path) -> CheckResult {
    let search = std::env::var_os("PATH").filter(|_| program.components().count() == 1);
    let folders: Vec<_> = std::env::split_paths(&search.unwrap_or_default()).collect();
    let runs = |file: std::fs::Metadata| file.is_file() && file.mode() & 0o111 != 0;
    if folders.iter().any(|folder| folder.join(program).metadata().is_ok_and(runs)) {
        CheckResult::ok(format!("by {}", program.display()))
    } else {
        CheckResult::warning(
            format!("{} is no program", program.display()),
            "correct sleep-command",
        )
    }
}
