//! The checks that decide how much energy is saved.

use std::{
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::Path,
    process::Command,
};

use fdist_proto::{SleepMode, WakeProof};
use rustix::process::{getegid, geteuid};

use super::CheckResult;
use crate::{
    config::PeerConfig,
    host::{
        Alarm, Clock, Logind, Meter, NoAlarm, NoMeter, Permission, Sysfs, System, network::Route,
    },
    power::{Down, Memory, SessionKind},
    runtime::POWER_FILE,
    store::state,
};

const ACTIONS: [&str; 5] = [
    "suspend",
    "suspend-multiple-sessions",
    "inhibit-block-sleep",
    "inhibit-handle-lid-switch",
    "power-off",
];

pub async fn suspend(config: &PeerConfig, system: &System) -> CheckResult {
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
        zbus::Result::Ok((
            logind.permission(Down::Suspend).await?,
            logind.inhibitor(Down::Suspend).await?,
        ))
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
        Ok((Permission::Refused, _)) => CheckResult::unchecked("logind will not tell this user"),
        Ok(_) if system.sysfs().on_battery() && !config.use_battery => CheckResult::warning(
            "on battery, the machine is neither woken nor used as a relay",
            "plug it in, or set use-battery",
        ),
        Ok((_, Some(obstacle))) => {
            CheckResult::ok(format!("logind can suspend; just now {obstacle}"))
        }
        Ok((_, None)) => CheckResult::ok("logind can suspend"),
    }
}

/// Whether the peer can tell that nobody is using the machine.
pub async fn presence(config: &PeerConfig, system: &System) -> CheckResult {
    let clock = Clock::new();
    let presence = match Logind::system().await {
        Ok(logind) if config.sleep != SleepMode::Idle => {
            system.presence(&logind, &clock).await.ok()
        }
        _ => None,
    };
    let Some(presence) = presence else {
        return CheckResult::ok("the peer does not ask who is there");
    };
    let now = presence
        .person(clock.now(), None)
        .map_or("nobody is there".to_owned(), |it| it.to_string());
    if presence.input.is_some() {
        return CheckResult::ok(format!("keyboards and mice are watched; just now {now}"));
    } else if !geteuid().is_root() {
        return CheckResult::unchecked("only the peer may know when the keyboard was last used");
    }
    let is_desktop = |kind| !matches!(kind, SessionKind::Terminal { .. } | SessionKind::Closing);
    if !presence.sessions.iter().any(|session| is_desktop(session.kind)) {
        return CheckResult::ok(format!("there is no desktop; just now {now}"));
    }
    CheckResult::warning(
        "nothing shows whether an open desktop is in use, unless it says so itself. Xfce never does, \
         and GNOME only minutes after a wake-up, so the machine may be left on",
        "systemctl unmask fdistd-input, and restart fdistd",
    )
}

/// Whether fdist may switch the machine on, and reboot it.
pub fn boot(config: &PeerConfig, system: &System) -> CheckResult {
    match (config.unattended_boot, system.encrypted_volume()) {
        (Some(false), _) => {
            CheckResult::ok("it is set never to be switched on or rebooted by fdist")
        }
        (None, Some(volume)) => CheckResult::warning(
            format!(
                "{volume:?} may ask for a passphrase, so fdist never switches the machine on or reboots it"
            ),
            "suspend it at night; or if it boots without asking, set unattended-boot = true",
        ),
        _ if system.can_set_real_time_clock() => {
            CheckResult::ok("its alarm is set when it shuts down; the firmware must allow that too")
        }
        _ => CheckResult::ok("once it is off, only a magic packet can switch it on"),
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

pub fn wake_on_lan(config: &PeerConfig, route: Option<&Route>, sysfs: &Sysfs) -> CheckResult {
    let memory = state::read::<Memory>(&config.state_dir, POWER_FILE).ok().flatten();
    let card = route.and_then(|route| route.waking_card.as_ref());
    let (proof, declared) = (memory.and_then(|it| it.proof()), config.wake_on_lan);
    match (declared, proof, card, config.check_in) {
        (_, Some(WakeProof::Nothing), ..) => CheckResult::warning(
            "neither a magic packet nor the alarm woke the machine in its wake test",
            "allow both in the firmware, and run `fdist peers wake-test` on the coordinator",
        ),
        (Some(true), Some(WakeProof::Packet), ..) | (None, Some(WakeProof::Packet), Some(_), _) => {
            CheckResult::ok("a magic packet woke the machine in its wake test")
        }
        (Some(true), None, ..) => CheckResult::ok("the configuration declares that it works"),
        (None, None, Some(card), _) if sysfs.may_wake(card) => CheckResult::ok(format!(
            "{card} may wake the machine; `fdist peers wake-test` shows whether it does"
        )),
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
pub fn polkit(config: &PeerConfig) -> CheckResult {
    let own = (geteuid().as_raw(), getegid().as_raw());
    let (user, group) = config.state_dir.metadata().map_or(own, |it| (it.uid(), it.gid()));
    if user == 0 {
        return CheckResult::ok("a peer that runs as root needs no rule");
    } else if user != own.0 && own.0 != 0 {
        return CheckResult::unchecked("only root can ask as the peer's user");
    }
    for action in ACTIONS.into_iter().chain(config.reboots.then_some("reboot")) {
        let action = format!("org.freedesktop.login1.{action}");
        match pkcheck(&action, (user, group)).output().map(|output| output.status.code()) {
            Ok(Some(0)) => {}
            Ok(Some(1 | 2)) => {
                return CheckResult::warning(
                    format!("the peer's user is denied {action}"),
                    "put the package's 50-fdist.rules in /usr/share/polkit-1/rules.d",
                );
            }
            _ => {
                return CheckResult::warning("polkit does not answer", "install and start polkitd");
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

/// polkit allows more to a process in a local session, so root asks from a service, as the peer does.
fn pkcheck(action: &str, (user, group): (u32, u32)) -> Command {
    let script = format!("exec pkcheck --action-id {action} --process $$");
    if geteuid().is_root() && Path::new("/run/systemd/system").exists() {
        let mut command = Command::new("systemd-run");
        command.args([
            "--quiet",
            "--wait",
            "--collect",
            &format!("--uid={user}"),
            &format!("--gid={group}"),
        ]);
        command.args(["sh", "-c", &script.replace('$', "$$")]);
        return command;
    }
    let mut command = Command::new("sh");
    command.args(["-c", &script]).uid(user).gid(group);
    command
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
