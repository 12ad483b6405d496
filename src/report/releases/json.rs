//! The JSON of `fdist releases`: a list of names, each with a row for each of its peers.
//!
//! The rows borrow their text and are made for one name at a time, since there can be millions.

use fdist_proto::{PeerName, ReleaseName};
use serde::{Serialize, Serializer};

use super::{CopyCounts, NameLine, ReleaseLine, ReleaseList};
use crate::{
    model::releases::{CopyState, ReleaseNumber},
    report::assignments::AssignmentLine,
};

#[derive(Serialize)]
struct NameRow<'a> {
    name: &'a ReleaseName,
    releases: &'a [ReleaseLine],
    assignments: &'a [AssignmentLine],
    counts: CopyCounts,
    peers: Vec<PeerRow<'a>>,
}

#[derive(Serialize)]
struct PeerRow<'a> {
    name: &'a PeerName,
    state: CopyState,
    release: Option<ReleaseNumber>,
    wanted: Option<ReleaseNumber>,
    reason: Option<&'a str>,
}

impl Serialize for ReleaseList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.names.iter().map(|line| NameRow {
            name: &line.name,
            releases: &line.releases,
            assignments: &line.assignments,
            counts: line.counts,
            peers: rows(line, &self.peers),
        }))
    }
}

fn rows<'a>(line: &'a NameLine, peers: &'a [PeerName]) -> Vec<PeerRow<'a>> {
    let members = line
        .groups
        .iter()
        .flat_map(|group| group.peers.iter().map(move |&index| (index as usize, &group.standing)));
    let mut members: Vec<_> = members.collect();
    members.sort_by_key(|(index, _)| *index);
    let rows = members.into_iter().map(|(index, standing)| PeerRow {
        name: &peers[index],
        state: standing.state,
        release: standing.release,
        wanted: standing.wanted,
        reason: standing.reason.as_deref(),
    });
    rows.collect()
}
