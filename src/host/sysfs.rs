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
        let plugged_in = self.class("power_supply").iter().any(|supply| is(supply, "online", "1"));
        !plugged_in && self.batteries().any(|battery| is(&battery, "status", "Discharging"))
    }

    /// The name of a wired card with a link that is allowed to wake the machine.
    ///
    /// Only root can read the Wake-on-LAN setting itself, so this reads the `wakeup` flag, which
    /// drivers set together with it.
    pub fn waking_card(&self) -> Option<String> {
        let card = self.class("net").into_iter().find(|card| {
            is(card, "device/power/wakeup", "enabled")
                && is(card, "carrier", "1")
                && !card.join("wireless").exists()
        })?;
        Some(card.file_name()?.to_string_lossy().into_owned())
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

    /// The batteries that power the machine itself, and not a device such as a mouse.
    fn batteries(&self) -> impl Iterator<Item = PathBuf> {
        let supplies = self.class("power_supply").into_iter();
        supplies.filter(|supply| is(supply, "type", "Battery") && !is(supply, "scope", "Device"))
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

    pub struct FakeSysfs(TempDir);

    impl FakeSysfs {
        pub fn new() -> Self {
            Self(TempDir::new().unwrap())
        }

        pub fn set(&self, path: &str, value: impl ToString) -> &Self {
            let path = self.0.path().join("class").join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, value.to_string() + "\n").unwrap();
            self
        }

        pub fn sysfs(&self) -> Sysfs {
            Sysfs::at(self.0.path())
        }
    }

    #[test]
    fn only_the_machines_own_battery_counts_and_only_when_unplugged() {
        let fake = FakeSysfs::new();
        fake.set("power_supply/mouse/type", "Battery").set("power_supply/mouse/scope", "Device");
        fake.set("power_supply/mouse/status", "Discharging");
        assert!(!fake.sysfs().on_battery() && !fake.sysfs().has_battery());
        fake.set("power_supply/BAT0/type", "Battery");
        fake.set("power_supply/BAT0/status", "Discharging");
        assert!(fake.sysfs().on_battery());
        fake.set("power_supply/AC/online", 1);
        assert!(!fake.sysfs().on_battery());
    }

    #[test]
    fn a_card_wakes_the_machine_only_over_a_cable() {
        let fake = FakeSysfs::new();
        fake.set("net/wlan0/device/power/wakeup", "enabled").set("net/wlan0/carrier", 1);
        fake.set("net/wlan0/wireless", "");
        fake.set("net/eth0/device/power/wakeup", "enabled").set("net/eth0/carrier", 0);
        assert_eq!(fake.sysfs().waking_card(), None);
        fake.set("net/eth0/carrier", 1);
        assert_eq!(fake.sysfs().waking_card().as_deref(), Some("eth0"));
    }
}
