//! What a survey did, as figures and as sentences.

use fdist_proto::JobId;
use serde::Serialize;

use crate::{
    model::{
        map::SurveyRecord,
        units::{Bytes, Seconds},
    },
    net::PROBE_PORT,
    report::words::{DisplayTime, count},
};

#[derive(Clone, Debug, Serialize)]
pub struct SurveyReport {
    pub site: Option<String>,
    pub started: DisplayTime,
    pub seconds: Seconds,
    /// The job that needed it. It is `None` if the administrator asked for it.
    pub job: Option<JobId>,
    pub peers: u64,
    pub unreached: u64,
    pub bytes: Bytes,
    pub bottlenecks: u64,
    pub placed: u64,
}

impl From<&SurveyRecord> for SurveyReport {
    fn from(record: &SurveyRecord) -> Self {
        Self {
            site: record.site.clone(),
            started: DisplayTime(record.window.start),
            seconds: record.window.length().into(),
            job: record.job,
            peers: record.peers,
            unreached: record.unreached,
            bytes: record.bytes,
            bottlenecks: record.bottlenecks,
            placed: record.placed,
        }
    }
}

impl SurveyReport {
    /// When it ran, what it cost and what it found. The text is not escaped.
    pub fn describe(&self) -> String {
        let site = self.site.as_ref().map(|site| format!(", site {site}")).unwrap_or_default();
        let why = self.job.map_or("on request".to_owned(), |job| format!("for job {job}"));
        let [peers, placed] = [self.peers, self.placed].map(|peers| count(peers as usize, "peer"));
        let mut found = match self.bottlenecks {
            0 => "No link filled".to_owned(),
            links => format!("{} filled", count(links as usize, "link")),
        };
        if self.placed > 0 {
            found += &format!(", and {placed} got a new place on the map");
        }
        let Self { started, seconds, bytes, .. } = self;
        format!("{started}{site}, {why}: measured {peers} in {seconds}, with {bytes}. {found}.")
    }

    /// Says what to do about the peers whose probes did not get through, if there were any.
    pub fn warning(&self) -> Option<String> {
        (self.unreached > 0).then(|| {
            format!(
                "The probes of {} did not get through. Let UDP port {PROBE_PORT} through the \
                 peers' firewalls, and run `fdist network survey`.",
                count(self.unreached as usize, "peer")
            )
        })
    }
}
