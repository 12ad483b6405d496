//! What an installed system says of its packages. It can all be read without being root.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};

use fdist_proto::{Hash, OsPolicy};

use super::{
    AptError, command, keys, pins,
    sources::{self, Source},
    stanzas,
};
use crate::model::os::{FIELDS, Inventory, OwnSource, Package};

const STATUS: &str = "var/lib/dpkg/status";
/// dpkg's changes that are not in its status file yet, as after a power failure.
const JOURNAL: &str = "var/lib/dpkg/updates";
const ARCHITECTURES: &str = "var/lib/dpkg/arch";
const SNAPS: &str = "var/lib/snapd/snaps";
const FLATPAKS: &str = "var/lib/flatpak/app";
const OS_RELEASE: [&str; 2] = ["etc/os-release", "usr/lib/os-release"];

pub struct System {
    pub root: PathBuf,
}

impl System {
    pub fn inventory(&self, policy: OsPolicy) -> Result<Inventory, AptError> {
        self.inventory_with(policy, &self.sources()?)
    }

    /// A value that changes whenever the inventory may have. It reads no file.
    pub fn stamp(&self) -> Hash {
        let mut hasher = blake3::Hasher::new();
        let folders = [JOURNAL, SNAPS, FLATPAKS, "etc/apt", "usr/share/keyrings"];
        let paths = [STATUS, ARCHITECTURES].iter().chain(&OS_RELEASE).chain(&folders);
        let mut pending = Vec::from_iter(paths.map(|path| (self.root.join(path), 0)));
        while let Some((path, depth)) = pending.pop() {
            let Ok(it) = path.metadata() else { continue };
            hasher.update(
                format!("{:?}", (it.ino(), it.size(), it.ctime(), it.ctime_nsec())).as_bytes(),
            );
            let entries = (depth < 2).then(|| fs::read_dir(path)).into_iter().flatten().flatten();
            pending.extend(entries.flatten().map(|entry| (entry.path(), depth + 1)));
        }
        hasher.finalize().into()
    }

    /// What the system is set to fetch by itself every day, if anything.
    pub fn periodic_downloads(&self) -> Result<Option<&'static str>, AptError> {
        let settings = command::settings_of(&self.root)?;
        let value = |key: &str| setting(&settings, &format!("apt::periodic::{key}"));
        let is_on = |key| !["", "0"].contains(&value(key));
        let upgrades =
            is_on("unattended-upgrade") && self.root.join("usr/bin/unattended-upgrade").exists();
        let kinds = [
            (upgrades, "unattended-upgrades fetches and installs the same packages"),
            (is_on("download-upgradeable-packages"), "apt fetches the same packages every day"),
        ];
        Ok(kinds.into_iter().find(|(is_on, _)| *is_on && value("enable") != "0").map(|it| it.1))
    }

    /// The system's sources, with the paths of their keyrings as they are seen from outside it.
    pub(super) fn sources(&self) -> Result<Vec<Source>, AptError> {
        let mut sources = sources::of_system(&self.root)?;
        let keyrings = sources.iter_mut().filter_map(|source| source.options.get_mut("Signed-By"));
        for keyrings in keyrings.filter(|value| !value.contains('\n')) {
            let outside = keyrings.split(' ').map(|word| {
                let inside = word.strip_prefix('/').map(|path| self.root.join(path));
                inside.filter(|it| it.exists()).map_or(word.into(), |it| it.display().to_string())
            });
            *keyrings = Vec::from_iter(outside).join(" ");
        }
        Ok(sources)
    }

    pub(super) fn inventory_with(
        &self,
        policy: OsPolicy,
        sources: &[Source],
    ) -> Result<Inventory, AptError> {
        let packages = self.packages()?;
        let architectures = self.architectures(&packages)?;
        let settings = command::settings_of(&self.root)?;
        let own_source = |source: &Source| OwnSource {
            suite: source.suite.clone(),
            components: source.components.clone(),
            architectures: source.architectures(&architectures),
            keys: self.keys_of(source),
        };
        let has_any = |folder| {
            let mut entries = fs::read_dir(self.root.join(folder)).into_iter().flatten().flatten();
            entries.any(|entry| entry.file_name() != "partial")
        };
        Ok(Inventory {
            policy,
            distribution: self.os_release("ID"),
            release: self.os_release("VERSION_CODENAME"),
            pins: pins::read(&self.root, sources, setting(&settings, "apt::default-release"))?,
            sources: sources.iter().map(own_source).collect(),
            has_snaps: has_any(SNAPS),
            has_flatpaks: has_any(FLATPAKS),
            architectures,
            packages,
        })
    }

    /// Whether dpkg has work left from an earlier run.
    pub(super) fn is_unfinished(&self) -> Result<bool, AptError> {
        let has_journal = !stanzas::parts(&self.root.join(JOURNAL), &[""]).is_empty();
        Ok(has_journal || self.packages()?.iter().any(Package::is_unfinished))
    }

    /// The packages that are installed or held.
    fn packages(&self) -> Result<Vec<Package>, AptError> {
        let status = self.root.join(STATUS);
        let unusable = |cause: &str| AptError(format!("{} {cause}", status.display()));
        let missing =
            || unusable("does not exist; patching needs Debian or Ubuntu, so check os-root");
        let mut texts = vec![stanzas::read(&status)?.ok_or_else(missing)?];
        for entry in stanzas::parts(&self.root.join(JOURNAL), &[""]) {
            texts.extend(stanzas::read(&entry)?);
        }
        let mut packages = BTreeMap::new();
        for stanza in texts.iter().flat_map(|text| stanzas::parse(text)) {
            let [name, architecture, version, status] =
                ["Package", "Architecture", "Version", "Status"].map(|key| stanza.text(key));
            if name.is_empty() || status.is_empty() || stanza.stray_line.is_some() {
                let line = stanza.stray_line.unwrap_or(stanza.line);
                return Err(unusable(&format!("is damaged at line {line}; see `dpkg --audit`")));
            }
            let fields = FIELDS.iter().map(|key| ((*key).to_owned(), stanza.text(key)));
            let fields = fields.filter(|(_, value)| !value.is_empty()).collect();
            let architecture = if architecture.is_empty() { "all".into() } else { architecture };
            let package = Package { name, architecture, version, status, fields };
            packages.insert((package.name.clone(), package.architecture.clone()), package);
        }
        let is_relevant =
            |it: &Package| it.is_held() || it.is_installed() && !it.version.is_empty();
        Ok(packages.into_values().filter(is_relevant).collect())
    }

    fn architectures(&self, packages: &[Package]) -> Result<Vec<String>, AptError> {
        let listed = stanzas::read(&self.root.join(ARCHITECTURES))?.unwrap_or_default();
        let of_dpkg = packages.iter().find(|it| it.name == "dpkg" && it.architecture != "all");
        let mut all = Vec::from_iter(of_dpkg.map(|it| it.architecture.clone()));
        for architecture in listed.split_whitespace().map(str::to_owned) {
            all.extend((!all.contains(&architecture)).then_some(architecture));
        }
        if all.is_empty() {
            let printed = Command::new("dpkg").arg("--print-architecture").output();
            all.extend(printed.map(|it| String::from_utf8_lossy(&it.stdout).trim().to_owned()));
        }
        Ok(all)
    }

    fn os_release(&self, key: &str) -> String {
        let text = OS_RELEASE.iter().find_map(|file| stanzas::read(&self.root.join(file)).ok()?);
        let mut lines = text.iter().flat_map(|text| text.lines());
        let value = lines.find_map(|line| line.trim().strip_prefix(key)?.strip_prefix('='));
        value.unwrap_or_default().trim_matches(['"', '\'']).replace(' ', "-")
    }

    fn keys_of(&self, source: &Source) -> Vec<String> {
        let signed_by = source.options.get("Signed-By").map_or("", String::as_str);
        let mut files = Vec::from_iter(
            signed_by.split(' ').map(Path::new).filter(|it| it.is_absolute()).map(PathBuf::from),
        );
        let mut ids = BTreeSet::from_iter(keys::of_keyring(signed_by.as_bytes()));
        if files.is_empty() && ids.is_empty() {
            files = stanzas::parts(&self.root.join("etc/apt/trusted.gpg.d"), &["gpg", "asc"]);
            files.push(self.root.join("etc/apt/trusted.gpg"));
        }
        ids.extend(files.iter().flat_map(fs::read).flat_map(|bytes| keys::of_keyring(&bytes)));
        ids.into_iter().collect()
    }
}

fn setting<'a>(settings: &'a [(String, String)], key: &str) -> &'a str {
    settings.iter().find(|(it, _)| it == key).map_or("", |(_, value)| value)
}
