//! Has apt verify a delivered mirror against the system's own sources and keyrings.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use fdist_proto::OsFault;

use super::fault::Fault;
use crate::{
    apt::{
        command::Apt,
        index::{Indexes, UsedSuite},
        lists,
        solver::mirror_sources,
        sources::Source,
    },
    model::os::{CONTENTS_FILE, Contents, Inventory, Suite, Upgrade, pair},
};

const MAX_CONTENTS_BYTES: u64 = 8 << 20;

pub struct Verified {
    pub suites: Vec<UsedSuite>,
    /// If there is such a list of names and versions, nothing else is to be installed.
    pub only: Option<BTreeSet<(String, String)>>,
}

/// Leaves `apt` with the lists of those suites that the system's own `sources` mean.
pub fn verify(
    apt: &Apt,
    mirror: &Path,
    inventory: &Inventory,
    sources: &[Source],
) -> Result<Verified, Fault> {
    let contents = read_contents(mirror)
        .map_err(|error| Fault::untrusted(&format!("the mirror is damaged ({error})")))?;
    let pairings = pair(&inventory.sources, contents.suites.iter());
    if pairings.is_empty() {
        let text = "none of the machine's apt sources names a suite of the mirror, with a key that \
            has signed it; list the distribution in its /etc/apt, although it never fetches from there";
        return Err(Fault::new(OsFault::Other, text));
    }
    let stanzas = pairings.iter().map(|it| mirror_sources(mirror, it, &sources[it.sources[0]]));
    let output = lists::update(apt, &String::from_iter(stanzas))?;
    if !output.succeeded {
        return Err(Fault::of_update(&output));
    }
    let (mut verified, mut indexes, mut suites) =
        (lists::files(apt)?, Indexes::default(), Vec::new());
    for pairing in pairings {
        let Suite { folder, name, .. } = pairing.suite;
        let files = verified.remove(&(folder.clone(), name.clone()));
        let is_meant = |files: &lists::SuiteFiles| {
            pairing.sources.iter().all(|it| files.names.fit(&sources[*it].suite))
        };
        let other = || Fault::untrusted(&format!("the mirror's {name} is signed as another suite"));
        let files = files.filter(is_meant).ok_or_else(other)?;
        let security = files.indexes.values().filter(|_| files.names.is_security());
        let security = security.map(|file| indexes.get(file)).collect::<Result<_, _>>()?;
        suites.push(UsedSuite { names: files.names, sources: pairing.sources, security });
    }
    Ok(Verified { suites, only: contents.only })
}

pub fn check_whole(mirror: &Path, upgrades: &[Upgrade]) -> Result<(), Fault> {
    let Some(lacking) = upgrades.iter().find(|it| !mirror.join(&it.path).exists()) else {
        return Ok(());
    };
    let text = format!(
        "the mirror lacks {} {}, because the machine has changed since its inventory; run `fdist patch` again",
        lacking.name, lacking.version
    );
    Err(Fault::new(OsFault::Missing, text))
}

fn read_contents(mirror: &Path) -> io::Result<Contents> {
    check_plain(mirror)?;
    let mut bytes = Vec::new();
    File::open(mirror.join(CONTENTS_FILE))?.take(MAX_CONTENTS_BYTES).read_to_end(&mut bytes)?;
    let contents = serde_json::from_slice(&bytes).ok();
    let contents = contents.filter(|it: &Contents| it.suites.iter().all(Suite::is_sound));
    contents.ok_or_else(|| io::Error::other(format!("{CONTENTS_FILE} is malformed")))
}

/// A link could make root read any file of the machine, or a device that never ends.
fn check_plain(mirror: &Path) -> io::Result<()> {
    let mut pending = vec![mirror.to_owned()];
    while let Some(path) = pending.pop() {
        let kind = path.symlink_metadata()?.file_type();
        if kind.is_dir() {
            pending.extend(fs::read_dir(path)?.flatten().map(|entry| entry.path()));
        } else if !kind.is_file() {
            return Err(io::Error::other("it holds a link or a special file"));
        }
    }
    Ok(())
}
