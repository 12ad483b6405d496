//! What the kernel tells any user about batteries and network cards.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// The folder `/sys`, or a stand-in for it.
#[derive(Clone, Debug)]
pub struct Sysfs(PathBuf);

impl Sysfs {
    pub fn system() -> Self {
        Self::at("/sys")
    }

    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self(root.into())
    }

    pub fn has_battery(&self) -> bool {
        self.batteries().next().is_some()
    }

    pub fn on_battery(&self) -> bool {
        // A battery can be online too, and so can a USB port that powers something else.
        let is_mains =
            |supply: PathBuf| !is(&supply, "type", "Battery") && is(&supply, "online", "1");
        let plugged_in = self.supplies().any(is_mains);
        !plugged_in && self.batteries().any(|battery| is(&battery, "status", "Discharging"))
    }

    /// Whether this network card is allowed to wake the machine.
    ///
    /// Only root can read the Wake-on-LAN setting itself, so this reads the `wakeup` flag, which
    /// drivers set together with it. That of a USB card is one device further up.
    pub fn may_wake(&self, card: &str) -> bool {
        let flag = |path| attribute(&self.interface(card), path);
        let is_usb = || flag("device/bInterfaceClass").is_some();
        let own = flag("device/power/wakeup");
        own.or_else(|| flag("device/../power/wakeup").filter(|_| is_usb())).as_deref()
            == Some("enabled")
    }

    /// The folder of a network interface.
    pub(super) fn interface(&self, name: &str) -> PathBuf {
        self.0.join("class/net").join(name)
    }

    /// The devices of one class, in the order of their names.
    pub(super) fn class(&self, name: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.0.join("class").join(name)).into_iter().flatten().flatten();
        let mut devices: Vec<_> = entries.map(|entry| entry.path()).collect();
        devices.sort();
        devices
    }

    /// What powers the machine itself, and not a device such as a mouse or a pen.
    fn supplies(&self) -> impl Iterator<Item = PathBuf> {
        self.class("power_supply").into_iter().filter(|supply| !is(supply, "scope", "Device"))
    }

    fn batteries(&self) -> impl Iterator<Item = PathBuf> {
        self.supplies().filter(|supply| is(supply, "type", "Battery"))
    }
}

pub(super) fn attribute(device: &Path, name: &str) -> Option<String> {
    Some(fs::read_to_string(device.join(name)).ok()?.trim().to_owned())
}

fn is(device: &Path, name: &str, value: &str) -> bool {
    attribute(device, name).is_some_and(|found| found == value)
}

#[cfg(test)]
pub(super) mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::host::System;

    pub struct FakeSysfs(TempDir);

    impl FakeSysfs {
        pub fn new() -> Self {
            Self(TempDir::new().unwrap())
        }

        pub fn set(&self, path: &str, value: impl ToString) -> &Self {
            self.write(&format!("sys/class/{path}"), value)
        }

        /// Writes a file anywhere below the stand-in for the root.
        pub fn write(&self, path: &str, value: impl ToString) -> &Self {
            let path = self.0.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, value.to_string() + "\n").unwrap();
            self
        }

        pub fn sysfs(&self) -> Sysfs {
            self.system().sysfs()
        }

        pub fn system(&self) -> System {
            System::at(self.0.path())
        }

        pub fn root(&self) -> &Path {
            self.0.path()
        }
    }

    #[test]
    fn only_the_machines_own_battery_counts_and_only_when_unplugged() {
        let fake = FakeSysfs::new();
        fake.set("power_supply/mouse/type", "Battery").set("power_supply/mouse/scope", "Device");
        fake.set("power_supply/mouse/status", "Discharging").set("power_supply/mouse/online", 1);
        fake.set("power_supply/usb-c/online", 1).set("power_supply/usb-c/scope", "Device");
        fake.set("power_supply/pen/type", "Battery").set("power_supply/pen/scope", "Device");
        assert!(!fake.sysfs().on_battery() && !fake.sysfs().has_battery());
        fake.set("power_supply/BAT0/type", "Battery");
        fake.set("power_supply/BAT0/status", "Discharging");
        assert!(fake.sysfs().on_battery());
        fake.set("power_supply/AC/online", 1);
        assert!(!fake.sysfs().on_battery());
    }
}
