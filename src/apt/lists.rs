//! Fetching indexes with `apt-get update`, and finding the files that it has verified.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use fdist_proto::Moment;
use jiff::{civil::DateTime, tz::TimeZone};

use super::{
    AptError, at,
    command::{Apt, Output},
    keys, stanzas,
};
use crate::model::os::{IndexName, ReleaseNames};

const UPDATE_LIMIT: Duration = Duration::from_secs(3600);

/// The verified files of one suite.
#[derive(Clone, Debug, Default)]
pub struct SuiteFiles {
    /// `InRelease`, or else `Release` and `Release.gpg`, by those names.
    pub release: BTreeMap<&'static str, PathBuf>,
    /// apt does not fetch an index that is empty, so such a file does not exist.
    pub indexes: BTreeMap<IndexName, PathBuf>,
    pub names: ReleaseNames,
    pub signers: Vec<String>,
    pub date: Option<Moment>,
    pub valid_until: Option<Moment>,
    /// The paths that its `Release` lists with no bytes.
    empty: BTreeSet<String>,
}

/// Why apt refuses an index.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    Expired,
    Signature,
    Hash,
    DiskFull,
    Other,
}

pub fn update(apt: &Apt, sources: &str) -> Result<Output, AptError> {
    apt.write("fdist.sources", sources)?;
    let options = ["-o", "pkgCacheFile::Generate=false", "--allow-releaseinfo-change"];
    apt.get(&[&["update"], &options[..]].concat(), Some(UPDATE_LIMIT))
}

pub fn refusal(output: &Output) -> Refusal {
    let signature = ["GPG error", "signature", "not signed", "NOSPLIT", "NODATA", "Clearsigned"];
    let kinds: [(&[&str], _); 4] = [
        (&["No space left", "enough free space", "Disk quota"], Refusal::DiskFull),
        (&["is expired", "is not valid yet"], Refusal::Expired),
        (&signature, Refusal::Signature),
        (&["Hash Sum mismatch", "unexpected size"], Refusal::Hash),
    ];
    kinds
        .into_iter()
        .find(|(phrases, _)| output.mentions(phrases))
        .map_or(Refusal::Other, |it| it.1)
}

/// The files of each suite, by the last part of its repository's address and its own name.
pub fn files(apt: &Apt) -> Result<BTreeMap<(String, String), SuiteFiles>, AptError> {
    let targets = apt.get(&["indextargets", "--no-release-info"], Some(UPDATE_LIMIT))?;
    let mut suites = BTreeMap::<_, SuiteFiles>::new();
    for target in stanzas::parse(&targets.text) {
        let path = PathBuf::from(target.get("Filename").unwrap_or_default());
        let (uri, suite) = (target.text("Repo-URI"), target.text("Release"));
        let folder = uri.trim_end_matches('/').rsplit('/').next().unwrap_or_default().to_owned();
        let index = IndexName {
            component: target.text("Component"),
            architecture: target.text("Architecture"),
        };
        let files = suites.entry((folder, suite)).or_default();
        if files.release.is_empty() {
            files.read_release(&path, &index)?;
        }
        if path.is_file() || files.empty.contains(&index.path()) {
            files.indexes.insert(index, path);
        }
    }
    suites.retain(|_, files| !files.indexes.is_empty());
    Ok(suites)
}

impl SuiteFiles {
    /// The files that apt has fetched, by their paths below the suite's folder.
    pub fn fetched(&self) -> impl Iterator<Item = (String, &PathBuf)> {
        let release = self.release.iter().map(|(name, file)| ((*name).to_owned(), file));
        let indexes = self.indexes.iter().map(|(index, file)| (index.path(), file));
        release.chain(indexes.filter(|(path, _)| !self.empty.contains(path)))
    }

    /// apt names a list after its address, with `_` for each `/`.
    fn read_release(&mut self, list: &Path, index: &IndexName) -> Result<(), AptError> {
        let depth = index.path().split('/').count();
        let text = list.to_string_lossy();
        let start = text.rsplitn(depth + 1, '_').last().unwrap_or_default();
        let path = |name| (name, PathBuf::from(format!("{start}_{name}")));
        let (content, signature) = match path("InRelease") {
            signed if signed.1.exists() => (signed.clone(), signed),
            _ => (path("Release"), path("Release.gpg")),
        };
        self.signers = keys::of_signatures(&fs::read(&signature.1).map_err(at(&signature.1))?);
        let text = stanzas::read(&content.1)?.unwrap_or_default();
        // The header of a signed message is not covered by its signature.
        let is_signed = text.trim_start().starts_with("-----BEGIN PGP SIGNED");
        let stanza = stanzas::parse(&text).nth(usize::from(is_signed)).unwrap_or_default();
        let [origin, label, suite, codename] =
            ["Origin", "Label", "Suite", "Codename"].map(|key| stanza.text(key));
        self.names = ReleaseNames { origin, label, suite, codename };
        [self.date, self.valid_until] = ["Date", "Valid-Until"].map(|key| date(&stanza.words(key)));
        let listed = stanza.words(if stanza.get("SHA256").is_some() { "SHA256" } else { "SHA512" });
        let empty = listed.chunks_exact(3).filter(|entry| entry[1] == "0");
        self.empty = empty.map(|entry| entry[2].to_owned()).collect();
        self.release = [content, signature].into();
        Ok(())
    }
}

/// Reads `Sat, 11 Jul 2026 10:16:37 UTC`. apt allows no other zone.
fn date(words: &[&str]) -> Option<Moment> {
    let time = DateTime::strptime("%d %b %Y %H:%M:%S", words.get(1..5)?.join(" ")).ok()?;
    TimeZone::UTC.to_timestamp(time).ok()?.as_microsecond().try_into().ok().map(Moment)
}
