//! What a peer says of its operating system.
//!
//! The coordinator writes parts of it into files that apt reads. So [`Inventory::check`] admits only
//! known fields, and no text that could start another line, name a path or be taken for an option.

use std::collections::BTreeMap;

use fdist_proto::OsPolicy;
use serde::{Deserialize, Serialize};

use super::Platform;

/// The fields of dpkg's status that bear on an upgrade. apt also compares `Installed-Size`, to tell
/// whether the installed package is the one in the archive.
pub const FIELDS: [&str; 11] = [
    "Breaks",
    "Conflicts",
    "Depends",
    "Essential",
    "Installed-Size",
    "Multi-Arch",
    "Pre-Depends",
    "Protected",
    "Provides",
    "Replaces",
    "Source",
];

const MAX_PACKAGES: usize = 30_000;
const MAX_PINS: usize = 1000;
const MAX_SOURCES: usize = 200;
const MAX_ARCHITECTURES: usize = 8;
const MAX_KEYS: usize = 512;
const MAX_WORD_BYTES: usize = fdist_proto::MAX_PACKAGE_TEXT_BYTES;
const MAX_PIN_BYTES: usize = 8192;
const MAX_FIELD_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Inventory {
    pub policy: OsPolicy,
    /// `ID` and `VERSION_CODENAME` of `os-release`. Either may be empty.
    pub distribution: String,
    pub release: String,
    /// The native one comes first.
    pub architectures: Vec<String>,
    pub packages: Vec<Package>,
    pub pins: Vec<Pin>,
    pub sources: Vec<OwnSource>,
    pub has_snaps: bool,
    pub has_flatpaks: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Package {
    pub name: String,
    pub architecture: String,
    /// It is empty for a package that is held and not installed.
    pub version: String,
    /// dpkg's three words, such as `hold ok installed`.
    pub status: String,
    pub fields: BTreeMap<String, String>,
}

/// One record of `apt_preferences(5)`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    pub packages: String,
    pub rule: PinRule,
    pub priority: i16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PinRule {
    Version(String),
    SourceVersion(String),
    Release(String),
    /// A pin on a host name, as the indexes of the machine's sources on that host.
    Sources(Vec<usize>),
}

/// One of the machine's own sources, without its address. It only chooses among the coordinator's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OwnSource {
    pub suite: String,
    /// A flat repository has none, and is not covered.
    pub components: Vec<String>,
    pub architectures: Vec<String>,
    /// The OpenPGP key IDs that the machine trusts for it.
    pub keys: Vec<String>,
}

impl Inventory {
    pub fn native(&self) -> &str {
        self.architectures.first().map_or("", String::as_str)
    }

    pub fn platform(&self) -> Platform {
        let (distribution, release) = (self.distribution.clone(), self.release.clone());
        Platform { distribution, release, architecture: self.native().to_owned() }
    }

    pub fn installed(&self) -> impl Iterator<Item = &Package> {
        self.packages.iter().filter(|package| package.is_installed())
    }

    /// What apt calls a package: its name, and its architecture if that is a foreign one.
    pub fn full_name(&self, name: &str, architecture: &str) -> String {
        match architecture == "all" || architecture == self.native() {
            true => name.to_owned(),
            false => format!("{name}:{architecture}"),
        }
    }

    /// The installed versions, by full name.
    pub fn versions(&self) -> BTreeMap<String, &str> {
        self.installed()
            .map(|it| (self.full_name(&it.name, &it.architecture), it.version.as_str()))
            .collect()
    }

    /// Names the first part that is not allowed.
    pub fn check(&self) -> Result<(), String> {
        for (what, count, most) in [
            ("packages", self.packages.len(), MAX_PACKAGES),
            ("pins", self.pins.len(), MAX_PINS),
            ("sources", self.sources.len(), MAX_SOURCES),
            ("architectures", self.architectures.len(), MAX_ARCHITECTURES),
        ] {
            if count > most {
                return Err(format!("it has more than {most} {what}"));
            }
        }
        let odd = |what: &str, text: &str| format!("the {what} {:?} is malformed", cut(text));
        let mut names = [&self.distribution, &self.release].into_iter();
        let faults = [
            self.architectures.is_empty().then(|| "it names no architecture".to_owned()),
            names.find(|it| !it.is_empty() && !is_word(it)).map(|it| odd("release", it)),
            self.architectures
                .iter()
                .find(|it| !is_architecture(it))
                .map(|it| odd("architecture", it)),
            self.packages.iter().find(|it| !it.is_sound()).map(|it| odd("package", &it.name)),
            self.pins.iter().find(|it| !it.is_sound()).map(|it| odd("pin on", &it.packages)),
            self.sources.iter().find(|it| !it.is_sound()).map(|it| odd("source", &it.suite)),
        ];
        faults.into_iter().flatten().next().map_or(Ok(()), Err)
    }
}

impl Package {
    pub fn is_installed(&self) -> bool {
        !matches!(self.state(), "not-installed" | "config-files")
    }

    pub fn is_held(&self) -> bool {
        self.status.starts_with("hold ")
    }

    /// Whether dpkg has begun to install it, and has not finished.
    pub fn is_unfinished(&self) -> bool {
        self.is_installed() && self.state() != "installed"
    }

    fn state(&self) -> &str {
        self.status.rsplit(' ').next().unwrap_or_default()
    }

    fn is_sound(&self) -> bool {
        let states = "not-installed config-files half-installed unpacked half-configured \
            triggers-awaited triggers-pending installed";
        let allowed = ["unknown install hold deinstall purge", "ok reinstreq", states];
        let words = Vec::from_iter(self.status.splitn(3, ' '));
        let is_known = |(word, allowed): (&&str, &str)| allowed.split(' ').any(|it| it == *word);
        let is_field = |(key, value): (&String, &String)| {
            FIELDS.contains(&key.as_str()) && is_line(value, MAX_FIELD_BYTES)
        };
        is_word(&self.name)
            && is_architecture(&self.architecture)
            && (is_word(&self.version) || self.version.is_empty() && !self.is_installed())
            && words.len() == 3
            && words.iter().zip(allowed).all(is_known)
            && self.fields.iter().all(is_field)
    }
}

impl Pin {
    fn is_sound(&self) -> bool {
        is_line(&self.packages, MAX_PIN_BYTES)
            && match &self.rule {
                PinRule::Version(text) | PinRule::SourceVersion(text) | PinRule::Release(text) => {
                    is_line(text, MAX_PIN_BYTES)
                }
                PinRule::Sources(sources) => sources.len() <= MAX_SOURCES,
            }
    }
}

impl OwnSource {
    fn is_sound(&self) -> bool {
        let lists = [&self.components, &self.architectures, &self.keys];
        let mut texts = lists.into_iter().flatten().chain([&self.suite]);
        lists.iter().all(|list| list.len() <= MAX_KEYS)
            && texts.all(|text| is_line(text, MAX_WORD_BYTES))
    }
}

/// Whether the text can be a package's name or version.
pub fn is_word(text: &str) -> bool {
    text.len() <= MAX_WORD_BYTES
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.:_~".contains(&byte))
}

fn is_architecture(text: &str) -> bool {
    is_word(text) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

fn is_line(text: &str, most: usize) -> bool {
    !text.trim().is_empty()
        && text.len() <= most
        && text.bytes().all(|it| matches!(it, b' '..=b'~'))
}

fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(60)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sound() -> Inventory {
        let package = Package {
            name: "libc6".into(),
            architecture: "amd64".into(),
            version: "1:2.36-9+deb12u1~x".into(),
            status: "hold ok installed".into(),
            fields: [("Depends".into(), "libgcc-s1 (>= 3) | other".into())].into(),
        };
        let pin = Pin { packages: "*".into(), rule: PinRule::Release("a=x".into()), priority: 1 };
        let architectures = vec!["amd64".into()];
        Inventory { architectures, packages: vec![package], pins: vec![pin], ..Default::default() }
    }

    #[test]
    fn nothing_passes_that_apt_could_take_for_another_line_a_path_or_an_option() {
        assert_eq!(sound().check(), Ok(()));
        let spoilers: [fn(&mut Inventory); 11] = [
            |it| it.architectures.clear(),
            |it| it.architectures[0] = "amd64\"; Dir \"/".into(),
            |it| it.architectures[0] = "../x".into(),
            |it| it.release = "a b".into(),
            |it| it.packages[0].name = "-oDir=/".into(),
            |it| it.packages[0].version.clear(),
            |it| it.packages[0].status += "\nFilename: x",
            |it| it.packages[0].fields = [("Filename".into(), "x".into())].into(),
            |it| it.packages[0].fields = [("Depends".into(), "a\n\nPackage: b".into())].into(),
            |it| it.pins[0].rule = PinRule::Version("1\nPin-Priority: 9999".into()),
            |it| it.pins = vec![it.pins[0].clone(); MAX_PINS + 1],
        ];
        for (index, spoil) in spoilers.into_iter().enumerate() {
            let mut inventory = sound();
            spoil(&mut inventory);
            assert!(inventory.check().is_err(), "{index}");
        }
    }
}
