//! What the machine's own files say about its boot, and about the people at it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use fdist_proto::Hash;

use super::{Clock, Logind, Sysfs, clock::time_suspended, input, sysfs::attribute};
use crate::power::{Boot, Presence};

/// The package's sleep hook writes the kind of each sleep here.
const LAST_SLEEP: &str = "run/fdist-last-sleep";
/// The package's program for the real-time clock, which a machine needs to be switched on by an alarm.
const RTC_PROGRAM: &str = "usr/libexec/fdist/rtc-alarm";

/// The root folder, or a stand-in for it.
#[derive(Clone, Debug)]
pub struct System(PathBuf);

impl System {
    pub fn real() -> Self {
        Self::at("/")
    }

    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self(root.into())
    }

    pub fn sysfs(&self) -> Sysfs {
        Sysfs::at(self.0.join("sys"))
    }

    pub fn boot(&self, clock: &Clock) -> Boot {
        let id = attribute(&self.0, "proc/sys/kernel/random/boot_id").unwrap_or_default();
        let id = Hash::of(id.as_bytes()).0.first_chunk().copied().map_or(0, u64::from_le_bytes);
        Boot { id, at: clock.booted(), suspended: time_suspended() }
    }

    pub async fn presence(&self, logind: &Logind, clock: &Clock) -> zbus::Result<Presence> {
        let sessions = logind.sessions().await?;
        Ok(Presence {
            sessions,
            input: input::read(&self.0, clock),
            plays_sound: self.plays_sound(),
        })
    }

    pub fn can_set_real_time_clock(&self) -> bool {
        self.0.join(RTC_PROGRAM).exists() && self.0.join("sys/class/rtc/rtc0/wakealarm").exists()
    }

    pub(super) fn has_hibernated(&self) -> bool {
        attribute(&self.0, LAST_SLEEP).is_some_and(|action| action == "hibernate")
    }

    /// The name of an encrypted volume for which a boot may ask for a passphrase.
    ///
    /// A key in a file or a TPM does not rule that out. The file may lie on a volume that the boot
    /// loader opens, and a TPM may refuse a new kernel.
    pub fn encrypted_volume(&self) -> Option<String> {
        let table = attribute(&self.0, "etc/crypttab").unwrap_or_default();
        let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let rows: Vec<_> = rows.filter(|row| row.len() > 1 && !row[0].starts_with('#')).collect();
        let never_asks = |row: &Vec<&str>| {
            let options = row.get(3).copied().unwrap_or_default();
            matches!(row.get(2), Some(&("/dev/urandom" | "/dev/random")))
                || options.split(',').any(|option| option == "noauto")
        };
        if let Some(row) = rows.iter().find(|row| !never_asks(row)) {
            return Some(row[0].to_owned());
        }
        // The kernel's command line or the initial RAM disk can name volumes too.
        self.sysfs().class("block").iter().find_map(|device| {
            let (uuid, name) = (attribute(device, "dm/uuid")?, attribute(device, "dm/name")?);
            let kind = uuid.strip_prefix("CRYPT-")?;
            let is_secret = !kind.starts_with("VERITY") && !kind.starts_with("INTEGRITY");
            (is_secret && rows.iter().all(|row| row[0] != name)).then_some(name)
        })
    }

    fn plays_sound(&self) -> bool {
        let inside = |folder: &Path, is_wanted: fn(&str) -> bool| {
            let entries = fs::read_dir(folder).into_iter().flatten().flatten();
            let wanted = entries.filter(move |it| it.file_name().to_str().is_some_and(is_wanted));
            wanted.map(|entry| entry.path()).collect::<Vec<_>>()
        };
        let cards = inside(&self.0.join("proc/asound"), |name| name.starts_with("card"));
        let outputs = cards.iter().flat_map(|it| inside(it, |name| name.ends_with('p')));
        let mut streams = outputs.flat_map(|it| inside(&it, |name| name.starts_with("sub")));
        streams.any(|it| attribute(&it, "status").is_some_and(|it| it.contains("state: RUNNING")))
    }
}

#[cfg(test)]
mod tests {
    use crate::host::sysfs::tests::FakeSysfs;

    #[test]
    fn any_encrypted_volume_may_ask_for_a_passphrase_but_swap_with_a_random_key() {
        for (table, open, expected) in [
            ("# <name> <device>\n", None, None),
            ("sda3_crypt UUID=1 none luks,discard", None, Some("sda3_crypt")),
            ("root UUID=1", None, Some("root")),
            ("root UUID=1 /boot/key luks,tpm2-device=auto", None, Some("root")),
            ("swap /dev/sda2 /dev/urandom swap", Some(("CRYPT-PLAIN-swap", "swap")), None),
            ("backup UUID=2 none luks,noauto", Some(("CRYPT-LUKS2-2-backup", "backup")), None),
            ("", Some(("CRYPT-LUKS2-1-luks-1", "luks-1")), Some("luks-1")),
            ("", Some(("CRYPT-VERITY-1-usr", "usr")), None),
            ("", Some(("LVM-abc", "vg-root")), None),
        ] {
            let fake = FakeSysfs::new();
            fake.write("etc/crypttab", table);
            if let Some((uuid, name)) = open {
                fake.set("block/dm-0/dm/uuid", uuid).set("block/dm-0/dm/name", name);
            }
            assert_eq!(fake.system().encrypted_volume().as_deref(), expected, "{table} {open:?}");
        }
    }

    #[test]
    fn sound_plays_while_an_output_runs() {
        let fake = FakeSysfs::new();
        fake.write("proc/asound/card0/pcm0c/sub0/status", "state: RUNNING");
        fake.write("proc/asound/card0/pcm0p/sub0/status", "closed");
        assert!(!fake.system().plays_sound());
        fake.write("proc/asound/card1/pcm3p/sub0/status", "state: RUNNING\nowner_pid   : 7");
        assert!(fake.system().plays_sound());
    }
}
