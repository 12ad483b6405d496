//! Assignments as text and as JSON.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use fdist_proto::{JobId, ReleaseName};
use serde::Serialize;

use super::{
    terminal::{Cell, Style, Table},
    words::{self, Tone, some_of},
};
use crate::model::{
    releases::{AssignmentView, Hours, ReleaseNumber, ReleaseStatus},
    roster::PeerRecord,
};

const EVERY_PEER: &str = "every peer";
const MOST_TARGETS: usize = 8;

/// One assignment in the JSON of `fdist assign`, `fdist unassign` and `fdist releases`.
#[derive(Serialize)]
pub struct AssignmentLine {
    pub name: ReleaseName,
    /// `None` stands for every peer.
    pub target: Option<String>,
    pub release: ReleaseNumber,
    /// The local time of day at which it starts to deliver. `None` is any time.
    pub at: Option<String>,
    pub until: Option<String>,
    pub job: JobId,
    pub status: ReleaseStatus,
}

impl From<AssignmentView> for AssignmentLine {
    fn from(AssignmentView { name, target, release, hours, job, status }: AssignmentView) -> Self {
        let (at, until) = match hours {
            Hours::Any => (None, None),
            Hours::Nightly { at, until } => (Some(time_of_day(at)), until.map(time_of_day)),
        };
        Self { name, target, release, at, until, job, status }
    }
}

impl AssignmentLine {
    pub fn shown_target(&self) -> &str {
        self.target.as_deref().unwrap_or(EVERY_PEER)
    }

    pub fn hours(&self) -> String {
        match (&self.at, &self.until) {
            (None, _) => "any time".to_owned(),
            (Some(at), None) => format!("at {at}"),
            (Some(at), Some(until)) => format!("{at} to {until}"),
        }
    }

    pub fn is_in_force(&self) -> bool {
        self.status == ReleaseStatus::Released
    }

    pub fn shown_status(&self) -> (Tone, &'static str) {
        match self.status {
            ReleaseStatus::Released => (Tone::Good, "in force"),
            status => words::release_status(status),
        }
    }

    /// Describes it without its name, as in "release 3 to lab (at 02:00, in force)".
    pub fn describe(&self) -> String {
        let (target, hours, status) = (self.shown_target(), self.hours(), self.shown_status().1);
        format!("release {} to {target} ({hours}, {status})", self.release)
    }
}

pub fn write_table(out: &mut dyn Write, lines: &[AssignmentLine], style: Style) -> io::Result<()> {
    let mut table = Table::new(&["NAME", ">RELEASE", "TO", "HOURS", "=STATUS", ">JOB"]);
    for line in lines {
        table.row([
            line.name.as_str().into(),
            line.release.into(),
            line.shown_target().into(),
            line.hours().into(),
            Cell::toned(line.shown_status()),
            line.job.into(),
        ]);
    }
    table.write(out, style)
}

/// Whether an assignment to `target` covers any of a push's `targets`: by naming it, or through a
/// peer that is in both.
pub fn overlaps(target: Option<&str>, targets: &[String], peers: &[PeerRecord]) -> bool {
    let Some(target) = target else { return true };
    let covers = |text: &str, peer: &PeerRecord| {
        peer.name.as_str().eq_ignore_ascii_case(text) || peer.groups.iter().any(|it| it == text)
    };
    let mut assigned = peers.iter().filter(|peer| !peer.revoked && covers(target, peer));
    targets.is_empty()
        || targets.iter().any(|text| text == target)
        || assigned.any(|peer| targets.iter().any(|text| covers(text, peer)))
}

/// A warning for each other release of `name` that stays assigned after `pushed` was pushed. One
/// that is halted or cancelled is not handed out, and needs none.
pub fn left_behind(
    all: Vec<AssignmentView>,
    name: &ReleaseName,
    pushed: Option<ReleaseNumber>,
) -> Vec<String> {
    let mut targets = BTreeMap::<ReleaseNumber, Vec<String>>::new();
    for it in all.into_iter().filter(|it| it.name == *name && Some(it.release) != pushed) {
        if matches!(it.status, ReleaseStatus::Released | ReleaseStatus::Pending) {
            targets.entry(it.release).or_default().push(it.target.unwrap_or(EVERY_PEER.into()));
        }
    }
    let warnings = targets.iter().map(|(release, targets)| {
        format!(
            "release {release} of {name} stays assigned to {}, so a machine that enrols or joins \
             there later gets that one; `fdist assign` with that target changes this",
            some_of(targets, MOST_TARGETS)
        )
    });
    warnings.collect()
}

fn time_of_day(seconds: u32) -> String {
    let minute = format!("{:02}:{:02}", seconds / 3600, seconds / 60 % 60);
    match seconds % 60 {
        0 => minute,
        second => format!("{minute}:{second:02}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::test_ledger::id;

    fn assignment(name: &str, target: Option<&str>, release: u32) -> AssignmentView {
        AssignmentView {
            name: name.parse().unwrap(),
            target: target.map(str::to_owned),
            release: ReleaseNumber(release),
            hours: Hours::Nightly { at: 82_800, until: Some(3630) },
            job: JobId(1),
            status: ReleaseStatus::Released,
        }
    }

    #[test]
    fn an_assignment_is_described_with_its_hours() {
        let line = AssignmentLine::from(assignment("app", None, 2));
        assert_eq!(line.describe(), "release 2 to every peer (23:00 to 01:00:30, in force)");
    }

    #[test]
    fn an_assignment_overlaps_a_push_by_name_or_through_a_shared_peer() {
        let groups = vec!["lab".to_owned(), "test".to_owned()];
        let peers = [PeerRecord::new(id(1), "pc1".parse().unwrap(), groups)];
        let overlaps = |target, to: &str| overlaps(target, &[to.to_owned()], &peers);
        assert!(overlaps(None, "lab") && overlaps(Some("empty"), "empty"));
        assert!(overlaps(Some("lab"), "test") && overlaps(Some("lab"), "PC1"));
        assert!(overlaps(Some("pc1"), "lab") && !overlaps(Some("design"), "lab"));
    }

    #[test]
    fn only_another_release_of_the_name_that_is_handed_out_draws_a_warning() {
        let all = vec![
            assignment("app", Some("lab"), 1),
            assignment("app", Some("desks"), 1),
            assignment("app", Some("test"), 3),
            assignment("other", None, 1),
            AssignmentView { status: ReleaseStatus::Halted, ..assignment("app", None, 2) },
        ];
        let warnings = left_behind(all, &"app".parse().unwrap(), Some(ReleaseNumber(3)));
        let [warning] = &warnings[..] else { panic!("{warnings:?}") };
        assert!(warning.starts_with("release 1 of app stays assigned to lab, desks, so"));
    }
}
