//! Looks for altered and deleted copies, at the daemon's start and then at intervals.
//!
//! Its timer stands still during a suspend, and it asks nothing of the sleep policy. So it neither
//! wakes the machine nor keeps it on.

use std::time::Duration;

use tokio::{sync::watch, time::sleep};

use super::disk::Disk;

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

    /// While a job is at work, the periodic check leaves the disk to it.
    pub fn set_job_at_work(&self, at_work: bool) {
        self.job_at_work.send_replace(at_work);
    }
}

async fn run(disk: Disk, interval: Duration, mut job_at_work: watch::Receiver<bool>) {
    // The first check gives way to no job, because a machine may be on only for the sake of one.
    let watched = job_at_work.clone();
    disk.clone().verify(move || !has_stopped(&watched)).await;
    loop {
        sleep(interval).await;
        loop {
            if job_at_work.wait_for(|at_work| !at_work).await.is_err() || has_stopped(&job_at_work)
            {
                return;
            }
            let watched = job_at_work.clone();
            if disk.clone().verify(move || !has_stopped(&watched) && !*watched.borrow()).await {
                break;
            }
        }
    }
}

fn has_stopped(job_at_work: &watch::Receiver<bool>) -> bool {
    job_at_work.has_changed().is_err()
}
