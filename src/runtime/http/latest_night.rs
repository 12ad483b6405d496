//! Keeps the summary of the latest night between requests. For a large fleet it takes seconds to
//! make, and every open status page asks for it again and again.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use fdist_proto::Moment;

use crate::{
    net::admin::Error,
    report::night::{NightReport, NightSummary, Work},
    runtime::reports::Reader,
};

/// A summary is used for this many times as long as it took to make. The work's outline does not show
/// every change, such as an account that comes late.
const WHILE_UNCHANGED: u32 = 100;
/// The same while a job runs, which changes the outline all the time.
const WHILE_RUNNING: u32 = 10;

#[derive(Default)]
pub struct LatestNight(Mutex<Option<Kept>>);

struct Kept {
    summary: Arc<NightSummary>,
    work: Work,
    made: Instant,
    took: Duration,
}

impl LatestNight {
    pub fn get(
        &self,
        reader: &mut Reader,
        work: &Work,
        now: Moment,
    ) -> Result<Option<Arc<NightSummary>>, Error> {
        let Some(night) = work.latest_night(now) else { return Ok(None) };
        let (work, mut kept) =
            (work.of(night), self.0.lock().unwrap_or_else(PoisonError::into_inner));
        if !kept.as_ref().is_some_and(|kept| kept.summary.night == night && kept.serves_for(&work))
        {
            let start = Instant::now();
            let summary = reader.night(night, &work)?.map(NightReport::into_summary).map(Arc::new);
            let (made, took) = (Instant::now(), start.elapsed());
            *kept = summary.map(|summary| Kept { summary, work, made, took });
        }
        Ok(kept.as_ref().map(|kept| kept.summary.clone()))
    }
}

impl Kept {
    fn serves_for(&self, work: &Work) -> bool {
        let is_younger = |times| self.made.elapsed() < self.took * times;
        self.work == *work && is_younger(WHILE_UNCHANGED)
            || work.is_running() && is_younger(WHILE_RUNNING)
    }
}
