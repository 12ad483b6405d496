//! The checks that decide whether, and how fast, releases arrive.

use std::{
    fs,
    io::ErrorKind,
    net::{IpAddr, SocketAddr},
    path::Path,
    process::Command,
    time::Duration,
};

use fdist_proto::{Party, Purpose, SetAsideReason};
use jiff::{Timestamp, tz::TimeZone};
use rustix::fs::{StatVfsMountFlags, statvfs};

use super::CheckResult;
use crate::{
    config::PeerConfig,
    model::units::Bytes,
    net::{self, Endpoint, Listen, NetError, Options, SOCKET_BUFFER_BYTES, admin},
    runtime::{IDENTITY_FILE, Identity},
    store::{
        destination::find_set_aside,
        state::{self, StateError},
    },
};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const LOW_SPACE: Bytes = Bytes(1 << 30);
const MOST_PATHS: usize = 20;

pub fn socket_buffers() -> CheckResult {
    let limit = |name| -> Option<usize> {
        fs::read_to_string(format!("/proc/sys/net/core/{name}")).ok()?.trim().parse().ok()
    };
    let remedy = format!("set net.core.rmem_max and net.core.wmem_max to {SOCKET_BUFFER_BYTES}");
    match limit("rmem_max").min(limit("wmem_max")) {
        Some(bytes) if bytes >= SOCKET_BUFFER_BYTES => {
            CheckResult::ok("large enough for a gigabit link")
        }
        Some(bytes) => {
            let limit = Bytes(bytes as u64);
            CheckResult::warning(format!("a limit of {limit} slows a gigabit link"), remedy)
        }
        None => CheckResult::warning("their limits are hidden here", remedy + " on the host"),
    }
}

/// Checks the wall clock. Windows are timed without it, but it matters for `--at`, for check-ins
/// and after a reboot.
pub fn clock() -> CheckResult {
    let Ok(zone) = TimeZone::try_system() else {
        let remedy = "install tzdata, and run timedatectl set-timezone";
        return CheckResult::warning("the time zone is unknown, so local times mean UTC", remedy);
    };
    let now = Timestamp::now().to_zoned_datetime(zone).strftime("%F %T %Z").to_string();
    let answer = Command::new("timedatectl").args(["show", "-P", "NTPSynchronized"]).output();
    match answer.as_ref().map(|output| output.stdout.trim_ascii()) {
        Ok(b"yes") => CheckResult::ok(format!("{now}, synchronised")),
        _ => CheckResult::warning(
            format!("{now}, and not known to be synchronised"),
            "timedatectl set-ntp true",
        ),
    }
}

/// Checks the folder that has the least room. A folder that does not exist yet is judged by its
/// nearest parent that does.
pub fn disk_space(folders: &[&Path]) -> CheckResult {
    let room = |folder: &Path| {
        let disk = std::path::absolute(folder).ok()?.ancestors().find_map(|it| statvfs(it).ok())?;
        let writable = !disk.f_flag.contains(StatVfsMountFlags::RDONLY);
        writable.then(|| Bytes(disk.f_bavail.saturating_mul(disk.f_frsize)))
    };
    let remedy = "make room for twice the largest release, or move state-dir and dest";
    match folders.iter().map(|folder| (room(folder), folder.display().to_string())).min() {
        Some((Some(free), folder)) if free >= LOW_SPACE => {
            CheckResult::ok(format!("{free} in {folder}"))
        }
        Some((Some(free), folder)) if free > Bytes(0) => {
            CheckResult::warning(format!("only {free} in {folder}"), remedy)
        }
        worst => CheckResult::failure(
            format!("{} is full or read-only", worst.unwrap_or_default().1),
            remedy,
        ),
    }
}

/// Lists what the daemon has moved out of the way of releases. It takes room, but blocks nothing.
pub fn set_aside(dest: &Path) -> CheckResult {
    let found = match find_set_aside(dest) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            return CheckResult::warning(
                format!("cannot read {dest:?}: {error}"),
                "run this with sudo",
            );
        }
        found => found.unwrap_or_default(),
    };
    if found.is_empty() {
        return CheckResult::ok("nothing");
    }
    let shown = found.iter().take(MOST_PATHS).map(|(path, reason)| match reason {
        SetAsideReason::NotPublishedByFdist => format!("{path:?} was not published by fdist"),
        SetAsideReason::Undeletable => format!("{path:?} cannot be deleted by the daemon"),
    });
    let more = (found.len() > MOST_PATHS).then(|| format!("and {} more", found.len() - MOST_PATHS));
    let detail = shown.chain(more).collect::<Vec<_>>().join("; ");
    CheckResult::warning(detail, "move away what is still needed, and delete the rest as root")
}

pub fn is_peer_state_dir(state_dir: &Path) -> bool {
    matches!(state::read::<Identity>(state_dir, IDENTITY_FILE), Ok(Some(_)))
}

/// Also returns the address at which the coordinator answered.
pub async fn coordinator(
    config: &PeerConfig,
    coordinator_dir: &Path,
) -> (CheckResult, Option<IpAddr>) {
    let result = match state::read(&config.state_dir, IDENTITY_FILE) {
        Ok(Some(identity)) => match dial_coordinator(identity, config).await {
            Ok(address) => {
                let detail = format!("it answers at {address}, and is this fleet's");
                return (CheckResult::ok(detail), Some(address.ip()));
            }
            Err(error) => {
                CheckResult::failure(error, "if it has moved, set coordinator to its address")
            }
        },
        Err(StateError::Io { cause, .. }) if cause.kind() == ErrorKind::PermissionDenied => {
            CheckResult::unchecked("only the peer's user can read its key")
        }
        Err(error) => CheckResult::failure(error, "repair the file, or enrol again"),
        Ok(None) if admin::Client::connect(coordinator_dir).is_ok() => {
            CheckResult::ok("it runs on this machine, which is not a peer")
        }
        Ok(None) => CheckResult::failure(
            "this machine has not enrolled",
            "get a token with `fdist invite` on the coordinator, and run `sudo fdist join TOKEN`",
        ),
    };
    (result, None)
}

/// Opens a transfer connection that asks for nothing, and returns the address that answered. A
/// control connection would replace that of the running daemon.
async fn dial_coordinator(identity: Identity, config: &PeerConfig) -> Result<SocketAddr, NetError> {
    let hosts = config.coordinator.clone().map_or(identity.coordinator, |host| vec![host]);
    let addresses = net::resolve(&hosts).await?;
    let endpoint = Endpoint::bind(Listen::Port(0), &identity.credentials, Options::peer(false))?;
    let connection = endpoint.dial(Party::Coordinator, &addresses, Purpose::Transfer, DIAL_TIMEOUT);
    let address = connection.await?.remote_address();
    endpoint.close().await;
    Ok(address)
}
