//! Reads what the state machine starts from. A state folder of version 1 first gets its catalog.

use fdist_proto::Release;
use tracing::warn;

use crate::{
    coordinator::{Changes, Import, Stored},
    runtime::RunError,
    store::{
        ReleaseStore,
        db::{Db, Records},
    },
};

pub fn load(db: &mut Db, release_store: &ReleaseStore) -> Result<Stored, RunError> {
    if db.needs_import()? {
        import(db, release_store)?;
    }
    release_store.forget_version_1();
    let mut names = db.names()?;
    // With a full disk, files are deleted before the database can record that.
    for record in names.iter_mut().flat_map(|name| name.releases.values_mut()) {
        if record.kept && release_store.lacks(&record.release) {
            let Release { name, hash, .. } = &record.release;
            warn!(name = ?name.as_str(), %hash, "the files of a release are gone; push it again if it is needed");
            record.kept = false;
        }
    }
    let (peers, copies, ledgers) = (db.peers()?, db.copies()?, db.open_ledgers()?);
    Ok(Stored {
        peers,
        names,
        copies,
        ledgers,
        next_job: db.next_job_id()?,
        network: db.network()?,
    })
}

fn import(db: &mut Db, release_store: &ReleaseStore) -> Result<(), RunError> {
    let (kept, jobs) = (release_store.releases_of_version_1()?, db.jobs()?);
    let has_job = |kept: &&Release| {
        let mut pushed = jobs.iter().map(|job| &job.spec.release);
        pushed.any(|it| (&it.name, it.kind, it.hash) == (&kept.name, kept.kind, kept.hash))
    };
    let unexplained: Vec<_> = kept.iter().filter(|it| !has_job(it)).cloned().collect();
    let mut import = Import::new(db.peers()?, &unexplained);
    for job in &jobs {
        if let Some(ledger) = db.ledger(job.id)? {
            import.add(ledger);
        }
    }
    let Changes { peers, jobs, closed, names, copies, .. } = import.finish(&kept);
    Ok(db.save_import(&Records { peers, jobs, closed, names, copies, ..Records::default() })?)
}
