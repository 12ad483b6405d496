//! One suite of the coordinator's sources, as it was fetched for the machines of one architecture.
//!
//! Each has an apt of its own, so one that fails holds up no other.

use std::{fs, path::Path, time::Duration};

use fdist_proto::Hash;

use super::{
    AptError, at,
    command::Apt,
    lists::{self, Refusal, SuiteFiles},
    sources::Source,
};
use crate::model::os::{Suite, Upgrade};

const DOWNLOAD_LIMIT: Duration = Duration::from_secs(6 * 3600);
/// This many names fit on a command line.
const DOWNLOADS_AT_ONCE: usize = 500;

pub struct Repository {
    pub suite: Suite,
    pub files: SuiteFiles,
    /// Stands for its indexes.
    pub digest: Hash,
    pub apt: Apt,
    description: String,
}

/// What is needed to fetch one.
pub struct Fetch<'a> {
    /// The lines that have the same address and suite. There is at least one.
    pub sources: &'a [Source],
    /// The native one comes first.
    pub architectures: &'a [String],
    /// The settings that are taken over from the coordinator's machine.
    pub settings: &'a [(String, String)],
}

impl Fetch<'_> {
    /// The name of its folder.
    pub fn id(&self) -> String {
        let (Source { uri, suite, .. }, native) = (&self.sources[0], &self.architectures[0]);
        format!("{native}-{:.16}", Hash::of(format!("{uri} {suite}").as_bytes()))
    }

    /// Returns `None` if the suite has nothing for these architectures.
    pub fn run(&self, folder: &Path) -> Result<Option<Repository>, AptError> {
        // A foreign architecture that the repository lacks must not fail the native one.
        self.run_for(folder, self.architectures).or_else(|error| match self.architectures {
            [_] => Err(error),
            all => self.run_for(folder, &all[..1]).ok().flatten().map(Some).ok_or(error),
        })
    }

    fn run_for(&self, folder: &Path, wanted: &[String]) -> Result<Option<Repository>, AptError> {
        let stanzas = self.sources.iter().filter_map(|source| {
            // apt reads a `file:` in place, where it could change after it was checked.
            let uri = source
                .uri
                .strip_prefix("file:")
                .map_or(source.uri.clone(), |it| format!("copy:{it}"));
            let architectures = Some(source.architectures(wanted)).filter(|it| !it.is_empty())?;
            Some(Source { uri, ..source.clone() }.stanza(&architectures))
        });
        let (stanzas, description) = (String::from_iter(stanzas), self.sources[0].describe());
        if stanzas.is_empty() {
            return Ok(None);
        }
        let mut apt = Apt::new(folder, None, wanted)?;
        self.settings.iter().for_each(|(key, value)| apt.set(key, value));
        apt.set("Dir::Cache::srcpkgcache", "");
        let output = lists::update(&apt, &stanzas)?;
        if !output.succeeded {
            let (cause, next_step) = match lists::refusal(&output) {
                Refusal::Expired => (
                    "has a signature that is out of date",
                    "check the coordinator's clock, or choose a mirror that is kept up",
                ),
                Refusal::Signature => (
                    "has no valid signature",
                    "check the source's keyring on the coordinator, and the mirror",
                ),
                Refusal::Hash => (
                    "has an index that does not match its signature",
                    "try again once the mirror has synchronised, or choose another",
                ),
                Refusal::DiskFull => ("cannot be stored", "free some space on the coordinator"),
                Refusal::Other => (
                    "cannot be fetched",
                    "check the address, and the coordinator's network and proxy",
                ),
            };
            return Err(AptError(format!(
                "{description} {cause} ({}); {next_step}",
                output.complaint()
            )));
        }
        let Some(files) = lists::files(&apt)?.into_values().next() else { return Ok(None) };
        let suite = Suite {
            folder: format!("{:.12}", Hash::of(self.sources[0].uri.as_bytes())),
            name: self.sources[0].suite.clone(),
            names: files.names.clone(),
            signers: files.signers.clone(),
            indexes: files.indexes.keys().cloned().collect(),
        };
        if !suite.is_sound() {
            return Err(AptError(format!(
                "{description} has a name that a mirror cannot hold; leave it out"
            )));
        }
        let mut hasher = blake3::Hasher::new();
        hasher.update(format!("{suite:?}").as_bytes());
        for path in files.release.values() {
            hasher.update(&fs::read(path).map_err(at(path))?);
        }
        Ok(Some(Repository { suite, files, digest: hasher.finalize().into(), apt, description }))
    }
}

impl Repository {
    /// Has apt fetch the packages into its folder `archives`, and check them.
    pub fn download(&self, packages: &[&Upgrade]) -> Result<(), AptError> {
        for packages in packages.chunks(DOWNLOADS_AT_ONCE) {
            let names =
                packages.iter().map(|it| format!("{}:{}={}", it.name, it.architecture, it.version));
            let arguments = Vec::from_iter(["download".to_owned()].into_iter().chain(names));
            let arguments = Vec::from_iter(arguments.iter().map(String::as_str));
            let output = self.apt.get(&arguments, Some(DOWNLOAD_LIMIT))?;
            if !output.succeeded {
                let (cause, next_step) = match lists::refusal(&output) {
                    Refusal::Hash => {
                        ("does not match its signed index", "try again, or choose another mirror")
                    }
                    Refusal::DiskFull => ("cannot be stored", "free some space on the coordinator"),
                    _ => ("cannot be fetched", "check the mirror, and try again"),
                };
                let (source, detail) = (&self.description, output.complaint());
                return Err(AptError(format!(
                    "a package of {source} {cause} ({detail}); {next_step}"
                )));
            }
        }
        Ok(())
    }
}
