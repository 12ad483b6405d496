//! Works out what each path in the code refers to, by following imports and re-exports.

use std::collections::BTreeSet;

use crate::modules::{Modules, Segments};

/// One place in the code that refers to something.
pub struct Dependency {
    pub from: Segments,
    pub to: Target,
    /// The file and the line, for messages.
    pub location: String,
}

pub enum Target {
    /// A module of this crate, or an item in that module.
    Module(Segments),
    /// Anything else by its full path: another crate's item, a local name or a keyword.
    Other(Segments),
}

pub fn find(modules: &Modules) -> Vec<Dependency> {
    let mut dependencies = Vec::new();
    for (from, module) in modules {
        for (path, line) in &module.mentions {
            let mut resolver = Resolver { modules, targets: Vec::new(), followed: BTreeSet::new() };
            // A single word that names a module is a variable, because a module is not a value.
            if path.len() > 1 || !resolver.names_module(from, &path[0]) {
                resolver.resolve(from, path);
            }
            let location = format!("src/{}:{line}", module.file);
            for to in resolver.targets {
                dependencies.push(Dependency {
                    from: from.clone(),
                    to,
                    location: location.clone(),
                });
            }
        }
    }
    dependencies
}

/// Resolves one path.
struct Resolver<'a> {
    modules: &'a Modules,
    /// Each module that re-exports the item on the way, and last the item's own place.
    targets: Vec<Target>,
    /// The imports that were followed already. In `use time::time`, an import leads back to itself.
    followed: BTreeSet<(Segments, String)>,
}

impl Resolver<'_> {
    /// Resolves a path as it is written in the module `scope`.
    fn resolve(&mut self, scope: &[String], path: &[String]) {
        match path[0].as_str() {
            "crate" => self.descend(&[], &path[1..]),
            "self" | "super" => self.descend(scope, path),
            name if self.owner(scope, name).is_some() => self.descend(scope, path),
            _ => self.targets.push(Target::Other(path.to_vec())),
        }
    }

    /// Looks up `path` inside `module`, one segment at a time.
    fn descend(&mut self, module: &[String], path: &[String]) {
        let Some((name, rest)) = path.split_first() else {
            return self.targets.push(Target::Module(module.to_vec()));
        };
        match name.as_str() {
            "self" => return self.descend(module, rest),
            "super" => return self.descend(&module[..module.len() - 1], rest),
            _ => {}
        }
        let owner = self.owner(module, name).unwrap_or(module.to_vec());
        if let Some(child) = self.child(&owner, name) {
            return self.descend(&child, rest);
        }
        self.targets.push(Target::Module(owner.clone()));
        if let Some(import) = self.modules[&owner].imports.get(name) {
            let path = [import, rest].concat();
            if self.followed.insert((owner.clone(), name.clone())) {
                self.resolve(&owner, &path);
            }
        }
    }

    /// The module that declares or imports `name`. It is `module`, or one that a glob leads to.
    fn owner(&self, module: &[String], name: &str) -> Option<Segments> {
        let (mut pending, mut seen) = (vec![module.to_vec()], BTreeSet::new());
        while let Some(path) = pending.pop() {
            let module = &self.modules[&path];
            let is_known = module.items.contains(name) || module.imports.contains_key(name);
            if is_known || self.child(&path, name).is_some() {
                return Some(path);
            }
            if seen.insert(path.clone()) {
                pending
                    .extend(module.globs.iter().filter_map(|glob| self.glob_module(&path, glob)));
            }
        }
        None
    }

    /// The module that a glob import names. Returns `None` for an enum or another crate's module.
    fn glob_module(&self, scope: &[String], glob: &[String]) -> Option<Segments> {
        glob.iter().try_fold(scope.to_vec(), |module, segment| match segment.as_str() {
            "crate" => Some(Vec::new()),
            "self" => Some(module),
            "super" => Some(module[..module.len() - 1].to_vec()),
            name => self.child(&module, name),
        })
    }

    fn names_module(&self, scope: &[String], name: &str) -> bool {
        let is_child = self.owner(scope, name).is_some_and(|it| self.child(&it, name).is_some());
        is_child || ["crate", "self", "super"].contains(&name)
    }

    fn child(&self, module: &[String], name: &str) -> Option<Segments> {
        Some([module, &[name.to_owned()]].concat()).filter(|path| self.modules.contains_key(path))
    }
}
