//! Asks apt what it would upgrade. The coordinator and the peer both do that here, so that they agree.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    time::Duration,
};

use fdist_proto::OsPolicy;

use super::{AptError, command::Apt, index::UsedSuite, pins, sources::Source};
use crate::model::os::{Inventory, Pairing, Upgrade, is_word, version};

/// These arguments also complete what an interrupted install has left undone.
pub const UPGRADE: [&str; 4] = ["upgrade", "--with-new-pkgs", "--fix-broken", "--no-remove"];

const RUN_LIMIT: Duration = Duration::from_secs(300);
/// Each further run can only bring up older versions, of which a few suites offer only a few.
const MOST_RUNS: usize = 8;

pub struct Solver<'a> {
    /// Its sources are those of [`mirror_sources`] for `mirror`, and it has their lists.
    pub apt: &'a Apt,
    pub mirror: &'a Path,
    pub inventory: &'a Inventory,
    pub policy: OsPolicy,
    pub suites: &'a [UsedSuite],
    /// If there is such a list of names and versions, nothing else is installed.
    pub only: Option<&'a BTreeSet<(String, String)>>,
}

pub struct Solution {
    pub upgrades: Vec<Upgrade>,
    /// How many more bytes the packages take once they are installed.
    pub growth: u64,
}

/// The paragraphs for a suite of a mirror, with the options of the machine's own source.
pub fn mirror_sources(mirror: &Path, pairing: &Pairing, own: &Source) -> String {
    let mut components = BTreeMap::<_, Vec<_>>::new();
    for index in &pairing.indexes {
        components.entry(&index.component).or_default().push(index.architecture.clone());
    }
    // With `file:` apt would read in place, so a file could be swapped after it was checked.
    let uri = format!("copy:{}", encode(&mirror.join(&pairing.suite.folder).to_string_lossy()));
    let stanza = |(component, architectures): (&String, Vec<String>)| {
        let (uri, suite) = (uri.clone(), pairing.suite.name.clone());
        let components = vec![component.clone()];
        Source { uri, suite, components, options: own.options.clone() }.stanza(&architectures)
    };
    components.into_iter().map(stanza).collect()
}

impl Solver<'_> {
    /// Leaves the pins in place under which apt does just what this returns.
    pub fn solve(&self) -> Result<Solution, AptError> {
        let mut excluded = BTreeSet::new();
        for _ in 0..MOST_RUNS {
            let Inventory { pins, .. } = self.inventory;
            self.apt
                .write("preferences", &pins::write(pins, self.policy, self.suites, &excluded))?;
            let solution = self.ask()?;
            let forbidden = solution.upgrades.iter().filter(|upgrade| !self.allows(upgrade));
            let forbidden =
                Vec::from_iter(forbidden.map(|it| (it.name.clone(), it.version.clone())));
            if forbidden.is_empty() {
                return Ok(solution);
            }
            excluded.extend(forbidden);
        }
        Err(unresolved("its pins keep choosing versions that are not allowed"))
    }

    /// The versions of a package in the security suites.
    pub fn security_versions(&self, name: &str, architecture: &str) -> impl Iterator<Item = &str> {
        let indexes = self.suites.iter().flat_map(|suite| &suite.security);
        indexes.flat_map(move |index| index.versions(name, architecture))
    }

    /// The pins alone would not do, because the machine's own come first and may raise any suite.
    fn allows(&self, Upgrade { name, architecture, from, version, .. }: &Upgrade) -> bool {
        let is_repair = from.as_ref() == Some(version);
        let is_within_policy = self.policy != OsPolicy::Security
            || from.is_none()
            || self.security_versions(name, architecture).any(|it| it == version);
        let is_listed =
            self.only.is_none_or(|only| only.contains(&(name.clone(), version.clone())));
        is_repair || is_within_policy && is_listed
    }

    fn ask(&self) -> Result<Solution, AptError> {
        let options =
            ["--print-uris", "-o", "Acquire::ForceHash=SHA256", "-o", "Debug::NoLocking=1"];
        let output = self.apt.get(&[&UPGRADE[..], &options].concat(), Some(RUN_LIMIT))?;
        if !output.succeeded {
            return Err(unresolved(&output.complaint()));
        }
        let installed = self.inventory.versions();
        let upgrades = output.text.lines().filter(|line| line.starts_with("'copy:")).map(|line| {
            let upgrade = self.upgrade(line, &installed);
            upgrade.ok_or_else(|| unresolved(&format!("a package is described oddly: {line:.200}")))
        });
        Ok(Solution { upgrades: upgrades.collect::<Result<_, _>>()?, growth: growth(&output.text) })
    }

    /// Reads `'copy:/mirror/folder/pool/a.deb' a_1%3a2_amd64.deb 5000 SHA256:…`.
    fn upgrade(&self, line: &str, installed: &BTreeMap<String, &str>) -> Option<Upgrade> {
        let (uri, rest) = line.strip_prefix("'copy:")?.rsplit_once("' ")?;
        let [file, size, hash] = Vec::from_iter(rest.split(' '))[..] else { return None };
        let parts = file.rsplit_once('.')?.0.split('_').map(decode);
        let [name, version, architecture] = <[_; 3]>::try_from(Vec::from_iter(parts)).ok()?;
        let path = Path::new(&decode(uri)).strip_prefix(self.mirror).ok()?.to_str()?.to_owned();
        let sha256 = hash.strip_prefix("SHA256:")?.to_lowercase();
        let is_sound = [&name, &version, &architecture, &sha256].iter().all(|it| is_word(it))
            && !path.split('/').any(|part| part == "..");
        let from = installed
            .get(&self.inventory.full_name(&name, &architecture))
            .map(|it| (*it).to_owned());
        let security = self.security_versions(&name, &architecture).any(|fixed| {
            from.as_ref().is_none_or(|from| version::is_newer(fixed, from))
                && !version::is_newer(fixed, &version)
        });
        let size = size.parse().ok()?;
        is_sound.then_some(Upgrade {
            name,
            architecture,
            from,
            version,
            security,
            size,
            sha256,
            path,
        })
    }
}

fn unresolved(cause: &str) -> AptError {
    AptError(format!("apt cannot work out its upgrades: {cause}; run `apt-get check` on it"))
}

/// Reads `After this operation, 1,234 kB of additional disk space will be used.`
fn growth(output: &str) -> u64 {
    let amount = output.lines().find_map(|line| {
        line.strip_prefix("After this operation, ")?
            .split_once("B of additional")?
            .0
            .split_once(' ')
    });
    let bytes = amount.and_then(|(number, unit)| {
        let power = ["", "k", "M", "G", "T"].iter().position(|it| *it == unit)?;
        Some(number.replace(',', "").parse::<f64>().ok()? * 1000f64.powi(power as i32))
    });
    bytes.unwrap_or(0.0) as u64
}

fn encode(path: &str) -> String {
    let quote = |byte: u8| match byte.is_ascii_alphanumeric() || b"/-._".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02x}"),
    };
    path.bytes().map(quote).collect()
}

fn decode(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
