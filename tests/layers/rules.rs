//! The rules. Each returns one line for every place that breaks it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    dependencies::{self, Dependency, Target},
    modules::{self, Sources},
    table::Table,
};

const ADAPTERS: &str = "adapters";
const CORE: &str = "core";

/// The crates that the core may use. Add one only if it does no I/O and reads no clock.
const PURE_CRATES: &[&str] =
    &["blake3", "fastrand", "fdist_proto", "humantime", "serde", "std", "thiserror"];

/// Paths start with these too, although they are no crates.
const BUILT_IN: &str =
    "bool char f32 f64 i8 i16 i32 i64 i128 isize str u8 u16 u32 u64 u128 usize clippy rustfmt";

/// The parts of [`PURE_CRATES`] that the core may not use.
const IMPURE_PATHS: &[&str] = &[
    "std::env",
    "std::fs",
    "std::future",
    "std::io",
    "std::net::TcpListener",
    "std::net::TcpStream",
    "std::net::ToSocketAddrs",
    "std::net::UdpSocket",
    "std::os",
    "std::path",
    "std::process",
    "std::task",
    "std::thread",
    "std::time::Instant",
    "std::time::SystemTime",
    "std::time::UNIX_EPOCH",
    // These draw a random seed. For the hash tables, it decides the order of iteration.
    "fastrand::Rng::default",
    "fastrand::Rng::new",
    "std::collections::HashMap",
    "std::collections::HashSet",
    "std::collections::hash_map",
    "std::collections::hash_set",
    "std::hash::RandomState",
];

/// A crate's code, and the table that it must follow.
pub struct Codebase {
    table: Table,
    /// The files and folders directly in `src`, without `lib.rs` and without their extensions.
    top_level: BTreeSet<String>,
    dependencies: Vec<Dependency>,
}

impl Codebase {
    pub fn new(document: &str, sources: &Sources) -> Self {
        let table = Table::parse(document);
        // The rules would pass without checking anything if their layers were renamed.
        assert!(table.has_layer(ADAPTERS) && table.has_layer(CORE), "the table lacks a layer");
        let stems = sources.keys().filter_map(|file| file.split(['/', '.']).next());
        let top_level = stems.filter(|stem| *stem != "lib").map(str::to_owned).collect();
        Self { table, top_level, dependencies: dependencies::find(&modules::read(sources)) }
    }

    pub fn differences_from_the_table(&self) -> Vec<String> {
        let unlisted = self.top_level.iter().filter(|name| self.table.position(name).is_none());
        let absent = self.table.modules().filter(|name| !self.top_level.contains(*name));
        let unlisted = unlisted.map(|name| format!("{name} is not in the table"));
        unlisted.chain(absent.map(|name| format!("{name} is not in src"))).collect()
    }

    pub fn upward_imports(&self) -> Vec<String> {
        self.imports_where(|from, to| self.table.position(to) < self.table.position(from))
    }

    /// An adapter may use only the types of `model`. `host` also carries out the policy of `power`.
    pub fn forbidden_adapter_imports(&self) -> Vec<String> {
        self.imports_where(|from, to| {
            let is_allowed = to == "model" || (from, to) == ("host", "power");
            self.table.layer(from) == Some(ADAPTERS) && !is_allowed
        })
    }

    /// This holds however the table is ordered, because the audit must stay an independent check.
    pub fn planner_imports_in_the_audit(&self) -> Vec<String> {
        self.imports_where(|from, to| (from, to) == ("audit", "plan"))
    }

    pub fn impurities_in_the_core(&self) -> Vec<String> {
        let mut found = Vec::new();
        for Dependency { from, to, location } in &self.dependencies {
            if from.first().and_then(|module| self.table.layer(module)) == Some(CORE)
                && let Target::Other(path) = to
                && is_impure(path)
            {
                found.push(format!("{location}: uses {}", path.join("::")));
            }
        }
        found.dedup();
        found
    }

    /// Finds imports that lead from a module, through its siblings, back to itself.
    ///
    /// What a module's descendants import counts as its own import. An import between a module and
    /// its own ancestor is not between siblings, so it is never part of a circle.
    pub fn circular_imports(&self) -> Vec<String> {
        let mut edges = Edges::new();
        for Dependency { from, to, location } in &self.dependencies {
            let Target::Module(to) = to else { continue };
            if let Some(fork) = from.iter().zip(to).position(|(a, b)| a != b) {
                edges.entry((from[..=fork].join("::"), to[..=fork].join("::"))).or_insert(location);
            }
        }
        let circular = edges.iter().filter(|((from, to), _)| reaches(&edges, to, from));
        circular.map(|((from, to), location)| format!("{location}: {from} imports {to}")).collect()
    }

    /// Lists the imports between top-level modules that are forbidden, once for each file.
    fn imports_where(&self, is_forbidden: impl Fn(&str, &str) -> bool) -> Vec<String> {
        let (mut found, mut seen) = (Vec::new(), BTreeSet::new());
        for Dependency { from: module, to, location } in &self.dependencies {
            if let Target::Module(to) = to
                && let (Some(from), Some(to)) = (module.first(), to.first())
                && from != to
                && is_forbidden(from, to)
                && seen.insert((module, to))
            {
                found.push(format!("{location}: {from} imports {to}"));
            }
        }
        found
    }
}

/// For each module and a sibling that it imports, the first place that does so.
type Edges<'a> = BTreeMap<(String, String), &'a String>;

fn reaches(edges: &Edges, start: &str, goal: &str) -> bool {
    let (mut pending, mut seen) = (vec![start], BTreeSet::new());
    while let Some(module) = pending.pop() {
        if seen.insert(module) {
            let imports = edges.keys().filter(|(from, _)| from == module);
            pending.extend(imports.map(|(_, to)| to.as_str()));
        }
    }
    seen.contains(goal)
}

fn is_impure(path: &[String]) -> bool {
    let path: Vec<_> = path.iter().map(String::as_str).collect();
    match path[..] {
        [word] => word == "async" || word == "await",
        // This is an item of a type, such as `Vec::new`.
        [first, ..] if first.starts_with(char::is_uppercase) => false,
        [first, ..] if BUILT_IN.split(' ').any(|name| name == first) => false,
        [first, ..] if !PURE_CRATES.contains(&first) => true,
        // Everything else in that crate uses a generator that is seeded at random.
        ["fastrand", item, ..] if item != "Rng" => true,
        _ => IMPURE_PATHS.iter().any(|impure| {
            let impure: Vec<_> = impure.split("::").collect();
            let glob = path.strip_suffix(&["*"]);
            path.starts_with(&impure) || glob.is_some_and(|glob| impure.starts_with(glob))
        }),
    }
}
