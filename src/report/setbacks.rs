//! The peers on which a rollback or a withdrawal cannot be carried out.

use std::collections::BTreeMap;

use fdist_proto::PeerName;
use serde::Serialize;

use super::words::{self, count, some_of};

const MOST_CAUSES: usize = 8;
const MOST_NAMES: usize = 8;

/// The peers, sorted by name.
#[derive(Serialize)]
pub struct Setbacks(Vec<Setback>);

#[derive(Serialize)]
struct Setback {
    name: String,
    /// The cause and the next step.
    error: String,
}

impl Setbacks {
    pub fn new(peers: &[(PeerName, String)]) -> Self {
        let peers = peers.iter();
        let mut all: Vec<_> = peers
            .map(|(name, error)| Setback { name: name.to_string(), error: error.clone() })
            .collect();
        all.sort_by_cached_key(|peer| words::natural_order(&peer.name));
        Self(all)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One line for each cause, with the peers that share it. The text is not escaped.
    pub fn lines(&self) -> Vec<String> {
        let mut by_cause = BTreeMap::<&str, Vec<&str>>::new();
        for peer in &self.0 {
            by_cause.entry(&peer.error).or_default().push(&peer.name);
        }
        let shown = by_cause.iter().take(MOST_CAUSES);
        let mut lines: Vec<_> = shown
            .map(|(error, names)| format!("{}: {error}", some_of(names, MOST_NAMES)))
            .collect();
        let rest: usize = by_cause.values().skip(MOST_CAUSES).map(Vec::len).sum();
        if rest > 0 {
            lines.push(format!("{}, for other causes", count(rest, "more peer")));
        }
        lines
    }
}
