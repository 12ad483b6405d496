//! The coordinator's view of the distribution, in a folder of its own.
//!
//! ```text
//! inventories/HASH    what peers have sent
//! repositories/ID/    an apt for each suite and native architecture, with its verified lists
//! views/              an apt for each choice of suites that machines have
//! assessments/HASH    the last result for each inventory
//! packages/SHA256     the cache
//! mirrors/            mirrors that are being built
//! first-seen.json     since when each security update has been out
//! ```

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use fdist_proto::{Hash, Moment, Span};
use tempfile::TempDir;

use super::{
    AptError,
    assess::Machine,
    at,
    cache::Cache,
    command,
    first_seen::FirstSeen,
    index::Indexes,
    inventory::Inventories,
    read_json,
    repository::{Fetch, Repository},
    sources::{self, Source},
    sweep, write_json,
};
use crate::model::os::{Assessment, CONTENTS_FILE, Contents, Inventory, Summary, Upgrade};

/// Peers choose their architectures, so there is a limit on how many indexes they can cause to be
/// fetched.
const MOST_ARCHITECTURES: usize = 12;
/// How the coordinator's machine reaches the network.
const NETWORK_SETTINGS: [&str; 5] =
    ["acquire::http", "acquire::ftp", "acquire::forceip", "acquire::retries", "dir::etc::netrc"];
/// These belong to the machine's own sources.
const DATE_SETTINGS: [&str; 2] = ["acquire::check-valid-until", "acquire::check-date"];

pub struct Upstream {
    folder: PathBuf,
    /// The files that list the sources. Without any, they are the machine's.
    source_files: Vec<PathBuf>,
    cache: Cache,
    first_seen: FirstSeen,
    /// By native architecture.
    fetched: BTreeMap<String, Fetched>,
}

#[derive(Default)]
struct Fetched {
    /// When they were fetched, or `None` if that is due again.
    at: Option<Moment>,
    /// The native one comes first.
    architectures: Vec<String>,
    repositories: Vec<Repository>,
    failures: Vec<(String, AptError)>,
    /// Why the sources could not even be listed.
    error: Option<AptError>,
}

/// A partial mirror, which is deleted with this.
pub struct Mirror {
    pub folder: TempDir,
    /// When the first of its signatures expires.
    pub valid_until: Option<Moment>,
}

impl Upstream {
    pub fn new(folder: &Path, source_files: Vec<PathBuf>, cache_limit: u64) -> Self {
        sweep(&folder.join("mirrors"), |_| false);
        Self {
            folder: folder.into(),
            source_files,
            cache: Cache { folder: folder.join("packages"), limit: cache_limit },
            first_seen: read_json(&folder.join("first-seen.json")).unwrap_or_default(),
            fetched: BTreeMap::new(),
        }
    }

    pub fn inventories(&self) -> Inventories {
        Inventories(self.folder.join("inventories"))
    }

    /// Makes the next assessments ask the upstream for its indexes first.
    pub fn expire(&mut self) {
        self.fetched.values_mut().for_each(|fetched| fetched.at = None);
    }

    /// Resolves each inventory, unless that was done against the same indexes. With `only`, nothing but
    /// those names and versions is installed.
    pub fn assess(
        &mut self,
        inventories: impl IntoIterator<Item = Hash>,
        only: Option<&BTreeSet<(String, String)>>,
        now: Moment,
        mut take: impl FnMut(Hash, Assessment),
    ) {
        let (mut indexes, before) = (Indexes::default(), self.first_seen.clone());
        for hash in inventories {
            let inventory = self.inventories().read(hash);
            let mut assessment = match &inventory {
                Ok(inventory) => {
                    if self.fetch_for(inventory, now) {
                        indexes = Indexes::default();
                    }
                    self.assess_one(hash, inventory, &mut indexes, only, now).unwrap_or_else(failed)
                }
                Err(error) => failed(error.clone()),
            };
            let summary = &mut assessment.summary;
            summary.platform = inventory.iter().map(Inventory::platform).next().unwrap_or_default();
            let fetched = self.fetched.get(&summary.platform.architecture);
            summary.checked = fetched.and_then(|it| it.at).unwrap_or(now);
            self.first_seen.date(summary);
            take(hash, assessment);
        }
        if self.first_seen != before {
            self.save_first_seen();
        }
    }

    pub fn is_cached(&self, package: &Upgrade) -> bool {
        self.cache.path(package).exists()
    }

    /// Builds one mirror for machines of one platform, which must have been assessed just now. It adds
    /// the bytes that it downloads to `fetched`. If the mirror `is_exact`, the machines install nothing
    /// that it lacks.
    pub fn mirror(
        &mut self,
        assessments: &[&Assessment],
        is_exact: bool,
        now: Moment,
        fetched: &mut u64,
    ) -> Result<Mirror, AptError> {
        let platform =
            assessments.first().map(|it| it.summary.platform.clone()).unwrap_or_default();
        let suites = BTreeSet::from_iter(assessments.iter().flat_map(|it| &it.suites));
        let all =
            self.fetched.get(&platform.architecture).into_iter().flat_map(|it| &it.repositories);
        let used = Vec::from_iter(
            all.filter(|it| suites.contains(&(it.suite.folder.clone(), it.suite.name.clone()))),
        );
        let packages = BTreeMap::from_iter(
            assessments.iter().flat_map(|it| &it.upgrades).map(|it| (&it.path, it)),
        );
        let mirrors = self.folder.join("mirrors");
        let folder = fs::create_dir_all(&mirrors)
            .and_then(|()| TempDir::new_in(&mirrors))
            .map_err(at(&mirrors))?;
        let mut left =
            Vec::from_iter(packages.values().copied().filter(|it| !self.cache.holds(it)));
        let mut indexes = Indexes::default();
        for repository @ Repository { suite, files, .. } in &used {
            let dists = folder.path().join(&suite.folder).join("dists").join(&suite.name);
            for (name, file) in files.fetched() {
                place(&dists.join(name), |to| fs::copy(file, to).map(drop))?;
            }
            let lists =
                files.indexes.values().filter(|_| !left.is_empty()).map(|file| indexes.get(file));
            let lists: Vec<_> = lists.collect::<Result<_, _>>()?;
            let is_here = |it: &mut &Upgrade| {
                let mut versions =
                    lists.iter().flat_map(|list| list.versions(&it.name, &it.architecture));
                Path::new(&it.path).starts_with(&suite.folder)
                    && versions.any(|version| version == it.version)
            };
            let here = Vec::from_iter(left.extract_if(.., is_here));
            self.cache.fetch(repository, &here, fetched)?;
            // Two repositories can hold the same file.
            left.retain(|it| here.iter().all(|other| other.sha256 != it.sha256));
        }
        for package in packages.values() {
            let cached = self.cache.path(package);
            place(&folder.path().join(&package.path), |to| fs::hard_link(&cached, to))?;
            // apt gives a file the time at which the upstream says that it was published.
            let seconds = cached.metadata().map_or(0, |it| it.mtime().max(0) as u64);
            self.first_seen.backdate(&platform, package, Moment(0) + Span::seconds(seconds));
        }
        let contents = Contents {
            made: now,
            suites: used.iter().map(|it| it.suite.clone()).collect(),
            only: is_exact.then(|| {
                packages.values().map(|it| (it.name.clone(), it.version.clone())).collect()
            }),
        };
        write_json(&folder.path().join(CONTENTS_FILE), &contents)?;
        open_to_all(folder.path()).map_err(at(folder.path()))?;
        self.save_first_seen();
        Ok(Mirror { folder, valid_until: used.iter().filter_map(|it| it.files.valid_until).min() })
    }

    /// Deletes the assessments of all other inventories.
    pub fn tidy(&self, inventories: &BTreeSet<Hash>) {
        let is_used = |name: &str| name.parse().is_ok_and(|hash| inventories.contains(&hash));
        sweep(&self.folder.join("assessments"), is_used);
    }

    pub fn trim_cache(&self) {
        self.cache.trim();
    }

    fn assess_one(
        &self,
        hash: Hash,
        inventory: &Inventory,
        indexes: &mut Indexes,
        only: Option<&BTreeSet<(String, String)>>,
        now: Moment,
    ) -> Result<Assessment, AptError> {
        let too_many = format!(
            "the fleet has more than {MOST_ARCHITECTURES} architectures; revoke the peers that are wrong"
        );
        let fetched = self.fetched.get(inventory.native()).ok_or(AptError(too_many))?;
        if let Some(error) = &fetched.error {
            return Ok(unfetched(vec![error.to_string()]));
        }
        let machine = Machine::new(inventory, &fetched.repositories, &fetched.failures);
        if let Some(errors) = machine.without_any_suite() {
            return Ok(unfetched(errors));
        }
        let views = self.folder.join("views");
        if only.is_some() {
            return machine.assess(&views, indexes, only, now);
        }
        let folder = self.folder.join("assessments");
        let path = folder.join(hash.to_string());
        if let Some(earlier) =
            read_json::<Assessment>(&path).filter(|it| it.indexes == Some(machine.indexes()))
        {
            return Ok(earlier);
        }
        tracing::debug!(inventory = ?hash, "resolving an inventory");
        let assessment = machine.assess(&views, indexes, None, now)?;
        fs::create_dir_all(&folder).map_err(at(&folder))?;
        write_json(&path, &assessment).map(|()| assessment)
    }

    /// Fetches the indexes for the inventory's architectures if that is due, and says whether it was.
    fn fetch_for(&mut self, inventory: &Inventory, now: Moment) -> bool {
        let native = inventory.native();
        if !self.fetched.contains_key(native) && self.fetched.len() >= MOST_ARCHITECTURES {
            return false;
        }
        let mut fetched = self.fetched.remove(native).unwrap_or_default();
        for architecture in &inventory.architectures {
            if !fetched.architectures.contains(architecture)
                && fetched.architectures.len() < MOST_ARCHITECTURES
            {
                fetched.architectures.push(architecture.clone());
                fetched.at = None;
            }
        }
        let is_due = fetched.at.is_none();
        if is_due {
            fetched = Fetched {
                at: Some(now),
                architectures: fetched.architectures,
                ..Fetched::default()
            };
            fetched.error = self.fetch(&mut fetched).err();
        }
        self.fetched.insert(native.to_owned(), fetched);
        is_due
    }

    fn fetch(&self, fetched: &mut Fetched) -> Result<(), AptError> {
        let (root, is_own) = (Path::new("/"), self.source_files.is_empty());
        let mut listed =
            if is_own { sources::of_system(root) } else { sources::of_files(&self.source_files) }?;
        listed.retain(|source| !source.components.is_empty());
        let mut suites = Vec::<Vec<Source>>::new();
        for mut source in listed {
            source.uri.truncate(source.uri.trim_end_matches('/').len());
            match suites
                .iter_mut()
                .find(|it| (&it[0].uri, &it[0].suite) == (&source.uri, &source.suite))
            {
                Some(same) => same.push(source),
                None => suites.push(vec![source]),
            }
        }
        let mut settings = command::settings_of(root)?;
        let inherited = NETWORK_SETTINGS.iter().chain(DATE_SETTINGS.iter().filter(|_| is_own));
        settings.retain(|(key, value)| {
            !value.is_empty() && inherited.clone().any(|it| key.starts_with(it))
        });
        let (folder, mut ids) = (self.folder.join("repositories"), Vec::new());
        for sources in &suites {
            let fetch =
                Fetch { sources, architectures: &fetched.architectures, settings: &settings };
            ids.push(fetch.id());
            match fetch.run(&folder.join(fetch.id())) {
                Ok(repository) => fetched.repositories.extend(repository),
                Err(error) => fetched.failures.push((sources[0].suite.clone(), error)),
            }
        }
        let is_of_others =
            |id: &str| id.rsplit_once('-').is_some_and(|it| it.0 != fetched.architectures[0]);
        sweep(&folder, |id| is_of_others(id) || ids.iter().any(|it| it == id));
        Ok(())
    }

    fn save_first_seen(&self) {
        if let Err(error) = write_json(&self.folder.join("first-seen.json"), &self.first_seen) {
            tracing::warn!("the days behind may start anew after a restart: {error}");
        }
    }
}

fn failed(AptError(error): AptError) -> Assessment {
    Assessment {
        summary: Summary { error: Some(error), ..Summary::default() },
        ..Assessment::default()
    }
}

fn unfetched(upstream_errors: Vec<String>) -> Assessment {
    let summary =
        Summary { error: upstream_errors.first().cloned(), upstream_errors, ..Summary::default() };
    Assessment { summary, ..Assessment::default() }
}

fn place(path: &Path, make: impl FnOnce(&Path) -> std::io::Result<()>) -> Result<(), AptError> {
    fs::create_dir_all(path.parent().unwrap_or(path)).and_then(|()| make(path)).map_err(at(path))
}

/// On a peer, apt reads the mirror as a user of its own.
fn open_to_all(path: &Path) -> std::io::Result<()> {
    if !path.is_dir() {
        return fs::set_permissions(path, Permissions::from_mode(0o644));
    }
    fs::set_permissions(path, Permissions::from_mode(0o755))?;
    fs::read_dir(path)?.try_for_each(|entry| open_to_all(&entry?.path()))
}
