//! What a partial mirror holds, and which of its suites a machine's own sources mean.
//!
//! The coordinator and the peer pair them by the same rule, so that both resolve alike.

use std::collections::BTreeSet;

use fdist_proto::Moment;
use serde::{Deserialize, Serialize};

use super::{OwnSource, is_word};

pub const CONTENTS_FILE: &str = "contents.json";

/// The [`CONTENTS_FILE`] of a mirror. It is not signed. A peer uses it only to find the suites
/// that apt then checks, and to install less.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Contents {
    /// This also makes each mirror a new release, which is installed even if no file differs.
    pub made: Moment,
    pub suites: Vec<Suite>,
    /// If there is such a list of names and versions, nothing else is installed.
    pub only: Option<BTreeSet<(String, String)>>,
}

/// One suite of one repository.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Suite {
    /// The repository's folder in a mirror.
    pub folder: String,
    /// The suite's folder below `dists`.
    pub name: String,
    pub names: ReleaseNames,
    /// The OpenPGP key IDs of its signatures.
    pub signers: Vec<String>,
    pub indexes: Vec<IndexName>,
}

/// What a `Release` file calls itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReleaseNames {
    pub origin: String,
    pub label: String,
    pub suite: String,
    pub codename: String,
}

/// Names one `Packages` file of a suite.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IndexName {
    pub component: String,
    pub architecture: String,
}

/// A suite that a machine uses.
#[derive(Clone, Debug, PartialEq)]
pub struct Pairing<'a> {
    pub suite: &'a Suite,
    /// The indexes of the machine's sources that mean it. There is at least one.
    pub sources: Vec<usize>,
    pub indexes: BTreeSet<&'a IndexName>,
}

/// The suites that these sources mean, in the order of `suites`. A name alone does not tell, since
/// many vendors call their suite `stable`. So the source must also trust one of the signers.
pub fn pair<'a>(
    sources: &[OwnSource],
    suites: impl Iterator<Item = &'a Suite>,
) -> Vec<Pairing<'a>> {
    let pairing = |suite: &'a Suite| {
        let mut pairing = Pairing { suite, sources: Vec::new(), indexes: BTreeSet::new() };
        for (number, source) in sources.iter().enumerate().filter(|(_, it)| suite.suits(it)) {
            let indexes = Vec::from_iter(suite.indexes.iter().filter(|index| {
                source.components.contains(&index.component)
                    && (index.architecture == "all"
                        || source.architectures.contains(&index.architecture))
            }));
            pairing.sources.extend((!indexes.is_empty()).then_some(number));
            pairing.indexes.extend(indexes);
        }
        (!pairing.sources.is_empty()).then_some(pairing)
    };
    suites.filter_map(pairing).collect()
}

impl Suite {
    /// Whether each of its texts is safe in a path and in a list of sources.
    pub fn is_sound(&self) -> bool {
        let is_path = |text: &String| text.split('/').all(is_word);
        is_word(&self.folder)
            && is_path(&self.name)
            && self.indexes.iter().all(|it| is_path(&it.component) && is_word(&it.architecture))
    }

    /// If the keys of either side are not known, apt alone decides.
    fn suits(&self, source: &OwnSource) -> bool {
        let is_trusted = self.signers.is_empty()
            || source.keys.is_empty()
            || self.signers.iter().any(|signer| source.keys.contains(signer));
        is_trusted
            && self.names.fit(&source.suite)
            && (self.names.is_named() || self.name == source.suite)
    }
}

impl ReleaseNames {
    /// Whether this is the suite that a source names. apt only warns if it is not, although the same
    /// key also signs the distribution's next release and its proposed updates.
    pub fn fit(&self, suite: &str) -> bool {
        // Each of Ubuntu's pockets has the plain codename.
        let is_pocket = self.suite.strip_prefix(suite).is_some_and(|rest| rest.starts_with('-'));
        let plain = suite.strip_suffix("/updates").filter(|_| self.is_security()).unwrap_or(suite);
        !self.is_named()
            || !is_pocket && [&self.suite, &self.codename].iter().any(|it| *it == plain)
    }

    pub fn is_security(&self) -> bool {
        let names = [&self.suite, &self.codename, &self.label];
        names.iter().any(|name| name.to_lowercase().contains("security"))
    }

    fn is_named(&self) -> bool {
        !(self.suite.is_empty() && self.codename.is_empty())
    }
}

impl IndexName {
    /// Its path below the suite's folder.
    pub fn path(&self) -> String {
        format!("{}/binary-{}/Packages", self.component, self.architecture)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn suite(suite: &str, codename: &str, signer: &str) -> Suite {
        let index = |architecture: &str| IndexName {
            component: "main".into(),
            architecture: architecture.into(),
        };
        Suite {
            folder: signer.into(),
            name: suite.into(),
            names: ReleaseNames {
                suite: suite.into(),
                codename: codename.into(),
                ..Default::default()
            },
            signers: vec![signer.into()],
            indexes: vec![index("amd64"), index("i386")],
        }
    }

    #[test]
    fn a_source_means_the_suite_of_its_name_that_its_keys_have_signed() {
        let suites = [
            suite("stable", "bookworm", "debian"),
            suite("stable", "stable", "browser"),
            suite("noble", "noble", "ubuntu"),
            suite("noble-proposed", "noble", "ubuntu"),
        ];
        let meant = |name: &str, key: &str| {
            let [components, architectures, keys] =
                ["main", "amd64", key].map(|it| vec![it.into()]);
            let source = OwnSource { suite: name.into(), components, architectures, keys };
            let pairings = pair(&[source], suites.iter());
            assert!(pairings.iter().all(|it| it.indexes.len() == 1));
            Vec::from_iter(
                pairings.iter().map(|it| format!("{} {}", it.suite.folder, it.suite.name)),
            )
        };
        assert_eq!(meant("bookworm", "debian"), ["debian stable"]);
        assert_eq!(meant("stable", "browser"), ["browser stable"]);
        assert_eq!(meant("noble", "ubuntu"), ["ubuntu noble"]);
        assert!(meant("stable", "editor").is_empty() && meant("trixie", "debian").is_empty());
    }
}
