//! The report of one run: what was upgraded where, what went wrong, and what crossed the WAN.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use fdist_proto::{JobId, OsFault, PackageChange};
use serde::Serialize;

use super::{Concern, NOBODY, left_out, wan, write_concerns, write_errors};
use crate::{
    model::{
        patch::{PatchState, Run},
        units::Bytes,
    },
    report::{
        terminal::{Style, Table, headline, labelled},
        words::{self, DisplayTime, Tone, some_of},
    },
};

#[derive(Debug, Serialize)]
pub struct RunReport {
    pub run: u64,
    pub state: RunState,
    pub made: DisplayTime,
    /// When its first night begins, if it keeps to hours.
    pub starts: Option<DisplayTime>,
    pub jobs: Vec<JobId>,
    pub download_bytes: Bytes,
    pub separate_download_bytes: Bytes,
    pub left_out: usize,
    pub errors: Vec<String>,
    pub packages: Vec<PackageLine>,
    /// Sorted by name.
    pub peers: Vec<PeerLine>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RunState {
    Running,
    Done,
    /// Some machines were not served.
    Partial,
    Halted,
    /// The coordinator could not fetch or store something.
    Failed,
    Cancelled,
}

/// One change, and the machines that made it.
#[derive(Debug, Serialize)]
pub struct PackageLine {
    #[serde(flatten)]
    pub change: PackageChange,
    pub peers: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct PeerLine {
    pub name: String,
    pub state: PatchState,
    pub job: Option<JobId>,
    pub upgraded: Vec<PackageChange>,
    /// The class of its last install's failure.
    pub fault: Option<OsFault>,
    pub error: Option<String>,
    pub notes: Vec<String>,
}

impl From<&Run> for RunReport {
    fn from(run: &Run) -> Self {
        let mut peers = Vec::from_iter(run.machines.values().map(|machine| {
            PeerLine {
                name: machine.name.to_string(),
                state: machine.state,
                job: machine.job,
                upgraded: machine
                    .changes
                    .iter()
                    .filter_map(|it| run.changes.get(*it))
                    .flatten()
                    .cloned()
                    .collect(),
                fault: machine.reported.and_then(|(_, fault)| fault),
                error: machine.error.clone(),
                notes: machine.notes.clone(),
            }
        }));
        peers.sort_by_cached_key(|peer| words::natural_order(&peer.name));
        let mut packages = BTreeMap::<&PackageChange, Vec<String>>::new();
        for peer in &peers {
            peer.upgraded
                .iter()
                .for_each(|it| packages.entry(it).or_default().push(peer.name.clone()));
        }
        let any = |states: &[PatchState]| peers.iter().any(|peer| states.contains(&peer.state));
        let state = match () {
            () if !run.has_ended() => RunState::Running,
            () if run.is_stopped => RunState::Cancelled,
            () if any(&[PatchState::Halted]) => RunState::Halted,
            () if !run.errors.is_empty() => RunState::Failed,
            () if any(&[PatchState::Failed, PatchState::Missing, PatchState::Postponed]) => {
                RunState::Partial
            }
            () => RunState::Done,
        };
        Self {
            run: run.number,
            state,
            made: DisplayTime(run.made),
            starts: run.order.nights.first().map(|night| DisplayTime(night.start.max(run.made))),
            jobs: run.jobs.keys().copied().collect(),
            download_bytes: Bytes(run.download_bytes),
            separate_download_bytes: run.machines.values().map(|it| Bytes(it.bytes)).sum(),
            left_out: run.left_out,
            errors: run.errors.clone(),
            packages: packages
                .into_iter()
                .map(|(it, peers)| PackageLine { change: it.clone(), peers })
                .collect(),
            peers,
        }
    }
}

impl RunReport {
    pub fn count(&self, state: PatchState) -> usize {
        self.peers.iter().filter(|peer| peer.state == state).count()
    }

    /// How many machines are in each state, such as "3 upgraded, 1 missing".
    pub fn tally(&self) -> String {
        let mut states = Vec::from_iter(self.peers.iter().map(|peer| peer.state));
        states.sort_by(|one, other| other.cmp(one));
        let parts = states.chunk_by(PartialEq::eq).map(|same| {
            format!("{} {}", words::thousands(same.len()), shown(same[0]).1.to_lowercase())
        });
        Vec::from_iter(parts).join(", ")
    }

    pub fn verdict(&self) -> (Tone, String) {
        let (tally, worst) =
            (self.tally(), self.peers.iter().map(|peer| shown(peer.state).0).min());
        match self.state {
            RunState::Running if self.peers.is_empty() => {
                (Tone::Neutral, "It has yet to look for updates".into())
            }
            RunState::Running => (Tone::Neutral, format!("Under way: {tally}")),
            RunState::Cancelled => {
                (Tone::Warning, format!("Stopped: {tally}").trim_end_matches([':', ' ']).into())
            }
            RunState::Halted => (Tone::Bad, format!("Halted by its pilots: {tally}")),
            RunState::Failed => (Tone::Bad, format!("Not everything could be fetched: {tally}")),
            _ if self.peers.is_empty() => (Tone::Warning, "No machine to patch".into()),
            RunState::Done if self.jobs.is_empty() => {
                (Tone::Good, "Nothing to install, so no machine was woken".into())
            }
            _ => (worst.unwrap_or(Tone::Good), tally),
        }
    }

    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let has_jobs = !self.jobs.is_empty();
        let has_nobody = self.peers.is_empty() && self.left_out > 0;
        let delivery = || {
            format!("{}; `fdist report JOB` has the times and the energy", words::jobs(&self.jobs))
        };
        let facts = [
            ("Window", self.starts.map(|start| format!("from {start}"))),
            ("WAN", has_jobs.then(|| wan(self.download_bytes, self.separate_download_bytes))),
            ("Delivery", has_jobs.then(delivery)),
            ("Left out", left_out(self.left_out)),
            ("Next step", has_nobody.then(|| NOBODY.to_owned())),
        ];
        facts.into_iter().filter_map(|(label, text)| Some((label, text?))).collect()
    }

    pub fn concerns(&self) -> Vec<Concern> {
        let errors = self.peers.iter().filter_map(|peer| {
            let error = peer.error.as_ref().filter(|error| !self.errors.contains(error))?;
            Some((shown(peer.state), error.as_str(), peer.name.as_str()))
        });
        let notes = self.peers.iter().flat_map(|peer| {
            peer.notes
                .iter()
                .map(|note| ((Tone::Neutral, "Note"), note.as_str(), peer.name.as_str()))
        });
        Concern::gather(errors.chain(notes))
    }

    /// The concerns of the machines that were there, and were not patched.
    pub fn failures(&self) -> Vec<Concern> {
        let states =
            [PatchState::InstallFailed, PatchState::Failed, PatchState::Postponed].map(shown);
        self.concerns().into_iter().filter(|it| states.contains(&(it.tone, it.title))).collect()
    }

    pub fn write(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        let (tone, verdict) = self.verdict();
        headline(out, style, tone, &format!("Patch run {}: {verdict}", self.run))?;
        for (label, text) in self.facts() {
            labelled(out, label, &text)?;
        }
        write_errors(out, &self.errors)?;
        write_concerns(out, &self.concerns(), style)?;
        if self.packages.is_empty() {
            return Ok(());
        }
        let mut table = Table::new(&["PACKAGE", "FROM", "TO", "MACHINES"]);
        for line @ PackageLine { change, .. } in &self.packages {
            table.row([&change.name, line.before(), &change.to, &line.which()].map(Into::into));
        }
        writeln!(out)?;
        table.write(out, style)
    }
}

impl PackageLine {
    pub fn before(&self) -> &str {
        self.change.from.as_deref().unwrap_or("(new)")
    }

    pub fn which(&self) -> String {
        if self.peers.len() <= 2 {
            some_of(&self.peers, 2)
        } else {
            words::thousands(self.peers.len())
        }
    }
}

fn shown(state: PatchState) -> (Tone, &'static str) {
    match state {
        PatchState::InstallFailed => (Tone::Bad, "Failed to install"),
        PatchState::Failed => (Tone::Bad, "Not patched"),
        PatchState::Halted => (Tone::Warning, "Not served"),
        PatchState::Missing => (Tone::Warning, "Missing"),
        PatchState::Postponed => (Tone::Warning, "Postponed"),
        PatchState::Waiting => (Tone::Neutral, "Waiting for a mirror"),
        PatchState::Booked => (Tone::Neutral, "Booked"),
        PatchState::Dropped => (Tone::Neutral, "Taken out"),
        PatchState::Upgraded => (Tone::Good, "Upgraded"),
        PatchState::Current => (Tone::Good, "Up to date already"),
    }
}
