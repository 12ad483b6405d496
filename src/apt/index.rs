//! The names and versions in `Packages` files.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    rc::Rc,
};

use super::{AptError, stanzas};
use crate::model::os::ReleaseNames;

/// For each name, its architectures and versions.
#[derive(Default)]
pub struct Index(HashMap<String, Vec<(String, String)>>);

/// A suite that the machine uses.
pub struct UsedSuite {
    pub names: ReleaseNames,
    /// The indexes of the machine's sources that mean it.
    pub sources: Vec<usize>,
    /// Its lists, if it is a security suite.
    pub security: Vec<Rc<Index>>,
}

/// Reads each file once.
#[derive(Default)]
pub struct Indexes(HashMap<PathBuf, Rc<Index>>);

impl Indexes {
    pub fn get(&mut self, path: &Path) -> Result<Rc<Index>, AptError> {
        if let Some(index) = self.0.get(path) {
            return Ok(index.clone());
        }
        let index = Rc::new(Index::parse(&stanzas::read(path)?.unwrap_or_default()));
        self.0.insert(path.into(), index.clone());
        Ok(index)
    }
}

impl Index {
    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// A package may change from `all` to a real architecture and back, so `all` matches any.
    pub fn versions(&self, name: &str, architecture: &str) -> impl Iterator<Item = &str> {
        let fits = move |it: &str| it == architecture || it == "all" || architecture == "all";
        let entries = self.0.get(name).into_iter().flatten();
        entries.filter(move |(it, _)| fits(it)).map(|(_, version)| version.as_str())
    }

    fn parse(text: &str) -> Self {
        let mut index = Self::default();
        for stanza in stanzas::parse(text) {
            let [name, architecture, version] = ["Package", "Architecture", "Version"]
                .map(|key| stanza.get(key).unwrap_or_default().to_owned());
            index.0.entry(name).or_default().push((architecture, version));
        }
        index
    }
}
