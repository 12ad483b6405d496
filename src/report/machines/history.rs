//! What one machine did in each of its latest jobs, night by night.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use fdist_proto::{JobId, ReleaseName};
use serde::Serialize;

use crate::{
    model::{
        admin::{JobSummary, Tariff},
        job::Ledger,
        releases::ReleaseNumber,
        units::{Bytes, Joules, Seconds},
    },
    report::{
        Report,
        attention::Diagnosis,
        night::Night,
        peer::PeerState,
        words::{self, Tone},
    },
};

#[derive(Serialize)]
pub struct MachineNight {
    /// The date of the morning on which the night ends.
    pub night: String,
    pub wakeups: usize,
    pub awake_seconds: Seconds,
    pub jobs: Vec<MachineJob>,
}

/// The machine's part in one job. If it shared a wake with other jobs, the figures are this job's share.
#[derive(Serialize)]
pub struct MachineJob {
    pub job: JobId,
    pub name: ReleaseName,
    pub release: Option<ReleaseNumber>,
    pub state: PeerState,
    pub wakeups: usize,
    pub awake_seconds: Seconds,
    pub joules: Joules,
    pub bytes_received: Bytes,
    /// What needed attention.
    pub attention: Vec<Diagnosis>,
    /// What its install printed, if that failed.
    pub output: Option<String>,
    #[serde(skip)]
    pub shown_state: (Tone, &'static str),
}

/// Sorts the jobs into nights, the latest first. Each ledger has the machine as its only member.
pub fn nights(ledgers: &[Ledger]) -> Vec<MachineNight> {
    let mut nights = BTreeMap::<_, Vec<_>>::new();
    for ledger in ledgers {
        for night in nights_of(ledger) {
            nights.entry(Reverse(night)).or_default().push(ledger.during(night.period));
        }
    }
    let night = |(Reverse(night), jobs): (Reverse<Night>, Vec<Ledger>)| {
        let jobs = Vec::from_iter(jobs.iter().filter_map(|job| MachineJob::new(job, &jobs)));
        MachineNight {
            night: night.date.to_string(),
            wakeups: jobs.iter().map(|job| job.wakeups).sum(),
            awake_seconds: jobs.iter().map(|job| job.awake_seconds).sum(),
            jobs,
        }
    };
    nights.into_iter().map(night).collect()
}

impl MachineNight {
    /// As in "awake once, for 15 s".
    pub fn describe(&self) -> String {
        match self.wakeups {
            0 => "not awake for a job".to_owned(),
            1 => format!("awake once, for {}", self.awake_seconds),
            2 => format!("awake twice, for {} in all", self.awake_seconds),
            many => format!("awake {many} times, for {} in all", self.awake_seconds),
        }
    }
}

impl MachineJob {
    fn new(ledger: &Ledger, others: &[Ledger]) -> Option<Self> {
        let mut report = Report::among(ledger, others, &Tariff::default());
        let peer = report.peers.pop()?;
        Some(Self {
            job: report.job,
            name: report.name,
            release: report.release,
            state: peer.state,
            wakeups: peer.usage.wakeups,
            awake_seconds: peer.usage.awake_seconds,
            joules: peer.usage.joules,
            bytes_received: peer.usage.bytes_received,
            output: report.attention.iter_mut().find_map(|concern| concern.output.take()),
            attention: report.attention.into_iter().map(|concern| concern.diagnosis).collect(),
            shown_state: peer.shown_state(),
        })
    }

    pub fn named_release(&self) -> String {
        words::release(&self.name, self.release)
    }
}

/// The nights in which the machine worked on the job. If it never did, that is when the job ran or will run.
fn nights_of(ledger: &Ledger) -> BTreeSet<Night> {
    let windows = ledger.members.values().flat_map(|member| &member.host.account.windows);
    let mut moments = Vec::from_iter(windows.map(|window| window.start));
    if moments.is_empty() {
        let JobSummary { starts, ended, submitted, .. } = ledger.into();
        let starts = starts.filter(|starts| ended.is_none_or(|ended| *starts <= ended));
        moments.push(starts.or(ended).unwrap_or(submitted));
    }
    moments.into_iter().filter_map(Night::at).collect()
}
