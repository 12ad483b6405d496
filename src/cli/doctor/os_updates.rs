//! Whether `fdist patch` can look after this machine.

use std::path::Path;

use fdist_proto::OsPolicy;

use super::CheckResult;
use crate::{
    apt::{AptError, System, inventory},
    config::PeerConfig,
    runtime::OS_INSTALLER_SOCKET,
};

const STOP_PERIODIC: &str =
    "set APT::Periodic::Enable \"0\"; in a new file /etc/apt/apt.conf.d/99fdist";

pub fn check(config: &PeerConfig) -> CheckResult {
    if config.os_updates == OsPolicy::Off {
        return CheckResult::ok("os-updates is off, so `fdist patch` leaves this machine alone");
    }
    examine(config).unwrap_or_else(|AptError(error)| {
        let (cause, remedy) = error.rsplit_once("; ").unwrap_or((&error, ""));
        let remedy = Some(remedy).filter(|it| !it.is_empty() && !it.contains("fdist doctor"));
        CheckResult::failure(cause, remedy.unwrap_or("mend that in dpkg's status or in /etc/apt"))
    })
}

fn examine(config: &PeerConfig) -> Result<CheckResult, AptError> {
    let (system, policy) = (System { root: config.os_root.clone() }, config.os_updates);
    let inventory = system.inventory(policy)?;
    inventory::encode(&inventory)?;
    let (packages, platform) = (inventory.installed().count(), inventory.platform());
    let found = format!("os-updates is {}, for {packages} packages of {platform}", policy.name());
    let lacks_installer = system.root == Path::new("/") && !Path::new(OS_INSTALLER_SOCKET).exists();
    Ok(match system.periodic_downloads()? {
        _ if !policy.installs() => CheckResult::ok(found),
        _ if inventory.sources.is_empty() => CheckResult::failure(
            "no apt source says which keys to trust, so nothing can be installed",
            "list the distribution in /etc/apt; the machine needs no route to it",
        ),
        _ if lacks_installer => CheckResult::failure(
            "the installer is not listening",
            "install the fdist package, and run `systemctl restart fdistd`",
        ),
        Some(periodic) => {
            CheckResult::warning(format!("{periodic}, across the WAN"), STOP_PERIODIC)
        }
        None => CheckResult::ok(found),
    })
}
