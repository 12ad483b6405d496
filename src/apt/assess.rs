//! Works out on the coordinator what apt would do on a machine, from its inventory.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::symlink,
    path::Path,
    rc::Rc,
};

use fdist_proto::{Hash, Moment, OsPolicy};

use super::{
    AptError, at,
    command::Apt,
    index::{Index, Indexes, UsedSuite},
    repository::Repository,
    solver::{Solver, mirror_sources},
    sources::Source,
    sweep,
};
use crate::model::os::{
    Assessment, Inventory, OwnSource, Package, Pairing, SecurityUpdate, Summary, Upgrade, pair,
    version,
};

/// Where apt is told that the mirror lies. Nothing is read there.
const MIRROR: &str = "/mirror";
/// Each choice of suites has a folder with apt's cache for them, which takes tens of megabytes.
const MOST_VIEWS: usize = 8;
const MOST_NAMES: usize = 5;

/// An inventory, with the coordinator's suites that its sources mean.
pub struct Machine<'a> {
    inventory: &'a Inventory,
    used: Vec<(Pairing<'a>, &'a Repository)>,
    /// The errors of the suites that it names and that could not be fetched.
    errors: Vec<String>,
    failed_suites: BTreeSet<&'a str>,
}

impl<'a> Machine<'a> {
    /// `failures` are the names of the suites that could not be fetched, with their errors.
    pub fn new(
        inventory: &'a Inventory,
        repositories: &'a [Repository],
        failures: &'a [(String, AptError)],
    ) -> Self {
        let suites = || repositories.iter().map(|it| &it.suite);
        let is_its_release = |name: &str| name.starts_with(&inventory.release);
        // A machine without sources can install nothing, but what it lacks is still worth knowing.
        let assumed =
            suites().filter(|it| is_its_release(&it.names.codename) || is_its_release(&it.name));
        let assumed = Vec::from_iter(assumed.map(|suite| OwnSource {
            suite: suite.name.clone(),
            components: suite.indexes.iter().map(|it| it.component.clone()).collect(),
            architectures: inventory.architectures.clone(),
            keys: Vec::new(),
        }));
        let sources = if inventory.sources.is_empty() { &assumed } else { &inventory.sources };
        let used = pair(sources, suites()).into_iter().filter_map(|pairing| {
            let repository =
                repositories.iter().find(|it| std::ptr::eq(&it.suite, pairing.suite))?;
            Some((pairing, repository))
        });
        let is_named = |suite: &str| match inventory.sources.is_empty() {
            true => is_its_release(suite),
            false => sources.iter().any(|source| source.suite == suite),
        };
        let failed = || failures.iter().filter(|(suite, _)| is_named(suite));
        Self {
            inventory,
            used: used.collect(),
            errors: failed().map(|(_, error)| error.to_string()).collect(),
            failed_suites: failed().map(|(suite, _)| suite.as_str()).collect(),
        }
    }

    /// The errors, if none of its suites could be fetched.
    pub fn without_any_suite(&self) -> Option<Vec<String>> {
        (self.used.is_empty() && !self.errors.is_empty()).then(|| self.errors.clone())
    }

    /// Stands for all that its assessment depends on, besides its inventory.
    pub fn indexes(&self) -> Hash {
        let used = self.used.iter().map(|(pairing, it)| (it.digest.to_string(), &pairing.indexes));
        let all = (Vec::from_iter(used), &self.errors, &self.inventory.architectures);
        Hash::of(format!("{all:?}").as_bytes())
    }

    /// `views` is a folder for apt's files. With `only`, nothing but those versions is installed.
    pub fn assess(
        &self,
        views: &Path,
        indexes: &mut Indexes,
        only: Option<&BTreeSet<(String, String)>>,
        now: Moment,
    ) -> Result<Assessment, AptError> {
        let inventory = self.inventory;
        if self.used.is_empty() {
            let unknown = "none of its sources is among the coordinator's, under a key that it trusts; \
                add its release to apt-sources, or check its keyrings";
            return Err(AptError(unknown.into()));
        }
        let (mut suites, mut lists) = (Vec::new(), Vec::new());
        for (pairing, Repository { suite, files, .. }) in &self.used {
            let own = pairing.indexes.iter().map(|name| indexes.get(&files.indexes[*name]));
            let own: Vec<_> = own.collect::<Result<_, _>>()?;
            let security = if suite.names.is_security() { own.clone() } else { Vec::new() };
            suites.push(UsedSuite {
                names: suite.names.clone(),
                sources: pairing.sources.clone(),
                security,
            });
            lists.extend(own);
        }
        // Without its main suite, apt could take a package's backport for its upgrade.
        let is_limited = inventory.policy == OsPolicy::Security || !self.errors.is_empty();
        let policy = if is_limited { OsPolicy::Security } else { OsPolicy::All };
        let apt = self.view(views)?;
        apt.write("status", &String::from_iter(inventory.packages.iter().map(stanza)))?;
        let solver = Solver {
            apt: &apt,
            mirror: Path::new(MIRROR),
            inventory,
            policy,
            suites: &suites,
            only,
        };
        let upgrades = solver.solve()?.upgrades;
        let summary = Summary {
            upgrades: upgrades.len(),
            security: self.security_updates(&solver, &upgrades, now),
            unfinished: inventory.packages.iter().any(Package::is_unfinished),
            not_covered: self.not_covered(&lists),
            upstream_errors: self.errors.clone(),
            ..Summary::default()
        };
        let suites =
            self.used.iter().map(|(it, _)| (it.suite.folder.clone(), it.suite.name.clone()));
        Ok(Assessment {
            indexes: Some(self.indexes()),
            upgrades,
            suites: suites.collect(),
            summary,
        })
    }

    /// An apt that sees the machine's suites as the peer will see them in a mirror.
    fn view(&self, views: &Path) -> Result<Apt, AptError> {
        let folder = views.join(format!("{:.16}", self.indexes()));
        let is_ready = folder.join("fdist.sources").exists();
        if !is_ready && fs::read_dir(views).is_ok_and(|all| all.count() >= MOST_VIEWS) {
            sweep(views, |_| false);
        }
        let apt = Apt::new(&folder, None, &self.inventory.architectures)?;
        if is_ready {
            return Ok(apt);
        }
        let mut sources = String::new();
        sweep(&folder.join("lists"), |name| name == "partial");
        for (pairing, Repository { suite, files, .. }) in &self.used {
            sources += &mirror_sources(Path::new(MIRROR), pairing, &Source::default());
            for (_, file) in files.fetched() {
                let name = file.to_string_lossy();
                let rest = name.rsplit_once("_dists_").unwrap_or_default().1;
                let link = folder.join(format!("lists/_mirror_{}_dists_{rest}", suite.folder));
                symlink(file, &link).map_err(at(&link))?;
            }
        }
        apt.write("fdist.sources", &sources).map(|()| apt)
    }

    fn security_updates(
        &self,
        solver: &Solver,
        upgrades: &[Upgrade],
        now: Moment,
    ) -> BTreeMap<String, SecurityUpdate> {
        let suites = self.used.iter().map(|(_, it)| &it.files).filter(|it| it.names.is_security());
        let since = suites.filter_map(|files| files.date).max().map_or(now, |date| date.min(now));
        let name_of = |it: &Upgrade| self.inventory.full_name(&it.name, &it.architecture);
        let planned = BTreeSet::from_iter(upgrades.iter().filter(|it| it.security).map(name_of));
        let pending = |Package { name, architecture, version: installed, .. }: &Package| {
            let newest =
                solver.security_versions(name, architecture).max_by(|a, b| version::compare(a, b));
            let version = newest.filter(|it| version::is_newer(it, installed))?.to_owned();
            let name = self.inventory.full_name(name, architecture);
            let held = !planned.contains(&name);
            Some((name, SecurityUpdate { installed: installed.clone(), version, since, held }))
        };
        self.inventory.installed().filter_map(pending).collect()
    }

    fn not_covered(&self, lists: &[Rc<Index>]) -> Vec<String> {
        let Inventory { sources, has_snaps, has_flatpaks, .. } = self.inventory;
        let mut parts = BTreeSet::new();
        for (number, source) in sources.iter().enumerate() {
            let pairings =
                self.used.iter().map(|it| &it.0).filter(|it| it.sources.contains(&number));
            let covered =
                BTreeSet::from_iter(pairings.flat_map(|it| &it.indexes).map(|it| &it.component));
            let lacking = Vec::from_iter(
                source.components.iter().filter(|it| !covered.contains(it)).cloned(),
            );
            if (covered.is_empty() || !lacking.is_empty())
                && !self.failed_suites.contains(&*source.suite)
            {
                parts.insert(
                    format!("{} {}", source.suite, lacking.join(" ")).trim_end().to_owned(),
                );
            }
        }
        let is_foreign = |it: &&Package| !lists.iter().any(|list| list.has(&it.name));
        // fdist itself comes from no archive, and is updated by a push.
        let foreign = self.inventory.installed().filter(is_foreign).filter(|it| it.name != "fdist");
        let foreign = BTreeSet::from_iter(foreign.map(|it| it.name.clone()));
        let has_security = self.used.iter().any(|(it, _)| it.suite.names.is_security());
        let is_whole = self.errors.is_empty();
        let notes = [
            sources.is_empty().then(|| "everything, since it has no apt source".into()),
            (!has_security && is_whole)
                .then(|| "security updates, since it uses no such suite".into()),
            listed("sources", &parts),
            listed("packages", &foreign).filter(|_| is_whole),
            has_snaps.then(|| "snaps".into()),
            has_flatpaks.then(|| "Flatpaks".into()),
        ];
        notes.into_iter().flatten().collect()
    }
}

fn listed(what: &str, names: &BTreeSet<String>) -> Option<String> {
    let first =
        Vec::from_iter(names.iter().take(MOST_NAMES).map(|it| format!("{it:.80}"))).join(", ");
    match names.len().saturating_sub(MOST_NAMES) {
        0 => (!names.is_empty()).then(|| format!("the {what} {first}")),
        more => Some(format!("the {what} {first} and {more} more")),
    }
}

fn stanza(Package { name, architecture, version, status, fields }: &Package) -> String {
    let mut text = format!("Package: {name}\nStatus: {status}\nArchitecture: {architecture}\n");
    let version = Some(("Version", version)).filter(|_| !version.is_empty());
    for (key, value) in version.into_iter().chain(fields.iter().map(|(key, it)| (key.as_str(), it)))
    {
        text.extend([key, ": ", value, "\n"]);
    }
    text + "\n"
}
