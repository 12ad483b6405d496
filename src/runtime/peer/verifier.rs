//! The work on the destination that no job waits for. At the daemon's start and then at intervals it
//! looks for altered and deleted copies. After that, and after each job, it tidies up.
//!
//! Its timer stands still during a suspend, and it asks nothing of the sleep policy. So it neither
//! wakes the machine nor keeps it on.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use super::disk::Disk;

/// How long the work rests after it has given way to another use of the destination.
const PAUSE: Duration = Duration::from_millis(200);

/// Dropping it stops the checks.
pub struct Verifier {
    job_at_work: watch::Sender<bool>,
}

impl Verifier {
    pub fn start(disk: Disk, interval: Duration) -> Self {
        let (job_at_work, receiver) = watch::channel(false);
        tokio::spawn(run(disk, interval, receiver));
        Self { job_at_work }
    }

    /// While a job is at work, this leaves the disk to it.
    pub fn set_job_at_work(&self, at_work: bool) {
        self.job_at_work.send_if_modified(|known| std::mem::replace(known, at_work) != at_work);
    }
}

async fn run(disk: Disk, interval: Duration, mut job_at_work: watch::Receiver<bool>) {
    // The first check gives way to no job, because a machine may be on only for the sake of one.
    let watched = job_at_work.clone();
    disk.clone().verify(move || !has_stopped(&watched)).await;
    let mut next_check = Instant::now() + interval;
    while job_at_work.wait_for(|at_work| !at_work).await.is_ok() && !has_stopped(&job_at_work) {
        let watched = job_at_work.clone();
        let go_on = move || !has_stopped(&watched) && !*watched.borrow();
        let mut is_done = disk.clone().tidy(go_on.clone()).await;
        if is_done && Instant::now() >= next_check {
            is_done = disk.clone().verify(go_on.clone()).await && disk.clone().index(go_on).await;
            next_check = if is_done { Instant::now() + interval } else { next_check };
        }
        if is_done {
            tokio::select! {
                () = sleep_until(next_check) => {}
                _ = job_at_work.changed() => {}
            }
        } else {
            sleep(PAUSE).await;
        }
    }
}

fn has_stopped(job_at_work: &watch::Receiver<bool>) -> bool {
    job_at_work.has_changed().is_err()
}
