//! Gives the machines of a run their mirrors, with a job for each platform.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, BufReader},
    path::Path,
    thread,
};

use fdist_proto::{Hash, JobId, Moment, PeerId, Release, ReleaseName, Span};
use tracing::{info, warn};

use super::{Patcher, RequestError, lock};
use crate::{
    apt::Upstream,
    model::{
        job::JobSpec,
        os::{Assessment, Platform},
        patch::{PatchState, Run, RunJob},
    },
    patch::plan::{self, Batch},
    runtime::coordinator::calendar,
    store::{release_store::ReleaseStoreError, source::Source},
};

const UNTRIED: &str =
    "its updates are newer than those that the pilots tried; the next run brings them";

/// Each machine's inventory or why it has none, and the assessment of each inventory.
pub struct Assessed {
    inventories: BTreeMap<PeerId, Result<Hash, String>>,
    assessments: BTreeMap<Hash, Assessment>,
}

/// What is to be done for one machine.
pub enum Need<'a> {
    Nothing,
    Mirror(Hash, &'a Assessment),
    /// That cannot be told, for this cause and with this next step.
    Unknown(String),
}

/// The machines of one platform that have something to install.
struct Delivery<'a> {
    platform: Platform,
    peers: Vec<PeerId>,
    assessments: BTreeMap<Hash, &'a Assessment>,
}

/// Resolves the peers' inventories against fresh indexes.
pub fn assess(
    patcher: Patcher,
    upstream: &mut Upstream,
    peers: &[PeerId],
    only: Option<&BTreeSet<(String, String)>>,
) -> Assessed {
    let machines = || lock(&patcher.patches.machines);
    let inventories =
        BTreeMap::from_iter(peers.iter().map(|peer| (*peer, machines().inventory(*peer))));
    let mut assessments = BTreeMap::new();
    upstream.expire();
    let distinct = BTreeSet::from_iter(inventories.values().flatten().copied());
    upstream.assess(distinct, only, patcher.now().wall, |hash, assessment| {
        if only.is_none() {
            machines().assessed(hash, &assessment.summary);
        }
        assessments.insert(hash, assessment);
    });
    Assessed { inventories, assessments }
}

pub fn serve(
    patcher: Patcher,
    number: u64,
    batch: Batch,
    peers: &[PeerId],
) -> Result<(), RequestError> {
    let (mut upstream, store) = (lock(&patcher.patches.upstream), || lock(&patcher.patches.store));
    let Some(run) = store().get(number)? else { return Ok(()) };
    let passed = batch.passed.and_then(|job| run.jobs.get(&job));
    let assessed = assess(patcher, &mut upstream, peers, passed.map(|job| &job.tried));
    let deliveries = store().edit(number, |run| sort(patcher, run, &assessed, passed.is_some()));
    for delivery in deliveries.unwrap_or_default() {
        let mut fetched = 0;
        let started = deliver(patcher, &mut upstream, (&run, batch), &delivery, &mut fetched);
        upstream.trim_cache();
        if patcher.server.inputs.is_closed() {
            return started;
        }
        store().edit(number, |run| {
            run.download_bytes += fetched;
            let Err(RequestError { message, .. }) = started else { return };
            warn!(run = number, "no mirror for {}: {message}", delivery.platform);
            let machines = run
                .machines
                .iter_mut()
                .filter(|(peer, it)| delivery.peers.contains(peer) && it.is_open);
            machines.for_each(|(_, it)| it.close(PatchState::Failed, Some(message.clone())));
            run.add_error(message);
        });
    }
    Ok(())
}

impl Assessed {
    pub fn needs(&self) -> impl Iterator<Item = (PeerId, Need<'_>)> {
        let need = |inventory: &Result<Hash, String>| {
            let (hash, assessment) = match inventory {
                Ok(hash) => (*hash, &self.assessments[hash]),
                Err(error) => return Need::Unknown(error.clone()),
            };
            match assessment.summary.error.as_ref().or(assessment.summary.upstream_errors.first()) {
                _ if assessment.summary.has_work() => Need::Mirror(hash, assessment),
                Some(error) => Need::Unknown(error.clone()),
                None => Need::Nothing,
            }
        };
        self.inventories.iter().map(move |(peer, inventory)| (*peer, need(inventory)))
    }

    pub fn upstream_errors(&self) -> BTreeSet<String> {
        self.assessments.values().flat_map(|it| &it.summary.upstream_errors).cloned().collect()
    }
}

/// Closes the machines that get no mirror, and groups the others.
fn sort<'a>(
    patcher: Patcher,
    run: &mut Run,
    assessed: &'a Assessed,
    is_limited: bool,
) -> Vec<Delivery<'a>> {
    assessed.upstream_errors().into_iter().for_each(|error| run.add_error(error));
    let mut deliveries = BTreeMap::new();
    for (peer, need) in assessed.needs() {
        let Some(machine) = run.machines.get_mut(&peer).filter(|it| it.needs_mirror()) else {
            continue;
        };
        let has_other_work =
            || lock(&patcher.patches.machines).summary(peer).is_none_or(|it| it.has_work());
        match need {
            Need::Nothing if is_limited && has_other_work() => {
                machine.close(PatchState::Postponed, Some(UNTRIED.into()))
            }
            Need::Nothing => machine.close_as_current(),
            Need::Unknown(error) => machine.close(PatchState::Failed, Some(error)),
            Need::Mirror(hash, assessment) => {
                machine.bytes = assessment.upgrades.iter().map(|it| it.size).sum();
                let platform = &assessment.summary.platform;
                let new = || Delivery {
                    platform: platform.clone(),
                    peers: Vec::new(),
                    assessments: BTreeMap::new(),
                };
                let delivery = deliveries.entry(platform).or_insert_with(new);
                delivery.peers.push(peer);
                delivery.assessments.insert(hash, assessment);
            }
        }
    }
    deliveries.into_values().collect()
}

fn deliver(
    patcher: Patcher,
    upstream: &mut Upstream,
    (run, batch): (&Run, Batch),
    delivery: &Delivery,
    fetched: &mut u64,
) -> Result<(), RequestError> {
    let passed = batch.passed.and_then(|job| run.jobs.get(&job));
    let assessments = Vec::from_iter(delivery.assessments.values().copied());
    let is_exact =
        passed.is_some() || assessments.iter().any(|it| !it.summary.upstream_errors.is_empty());
    let mirror = upstream.mirror(&assessments, is_exact, patcher.now().wall, fetched)?;
    let now = patcher.now();
    let from = batch.not_before.max(now.wall);
    let nights =
        plan::nights(&run.order.nights, from, Some(plan::last_use(mirror.valid_until, now.wall)));
    if nights.is_empty() {
        let first = plan::nights(&run.order.nights, from, None).first().map(|night| night.start);
        let expired =
            "the upstream's signatures are about to expire; choose a mirror that is kept up";
        return wait_for_night(
            patcher,
            run.number,
            delivery,
            first
                .filter(|start| *start > now.wall)
                .ok_or_else(|| RequestError::failure(expired))?,
        );
    }
    let release = ingest(patcher, mirror.folder.path())?;
    let pilot = run.order.pilot.filter(|_| passed.is_none());
    let spec = JobSpec {
        targets: run.order.targets.clone(),
        nights: calendar::rebased(nights, now.wall, now.clock),
        pilot,
        soak: pilot.map_or(Span::ZERO, |_| run.order.soak),
        ..JobSpec::new(release.clone())
    };
    let upgrades = assessments.iter().flat_map(|it| &it.upgrades).filter(|_| pilot.is_some());
    let tried = upgrades.map(|it| (it.name.clone(), it.version.clone())).collect();
    let record = passed.cloned().unwrap_or(RunJob {
        platform: delivery.platform.clone(),
        soak_end: None,
        tried,
    });
    let started = start_job(patcher, run.number, spec, record, &delivery.peers);
    // A prune that has read the kept releases before the job must end before the pin does.
    let _pruning = lock(&patcher.server.prune_lock);
    patcher.server.payload_builder.release_store.unpin(&release);
    started
}

/// The mirror would expire before its night, so the machines get another when that begins.
fn wait_for_night(
    patcher: Patcher,
    number: u64,
    delivery: &Delivery,
    start: Moment,
) -> Result<(), RequestError> {
    lock(&patcher.patches.store).edit(number, |run| {
        let machines = run.machines.iter_mut().filter(|(peer, _)| delivery.peers.contains(peer));
        machines.for_each(|(_, machine)| machine.due = start);
    });
    Ok(())
}

/// The store stays locked meanwhile, so that a stop cannot miss the job, nor a result its run.
fn start_job(
    patcher: Patcher,
    number: u64,
    spec: JobSpec,
    record: RunJob,
    peers: &[PeerId],
) -> Result<(), RequestError> {
    let mut store = lock(&patcher.patches.store);
    let Some(run) = store.get(number)? else { return Ok(()) };
    let is_waiting = |peer: &PeerId| run.machines.get(peer).is_some_and(|it| it.needs_mirror());
    let peers = Vec::from_iter(peers.iter().copied().filter(is_waiting));
    if peers.is_empty() {
        return Ok(());
    }
    let (members, user) = (peers.clone(), run.order.user.clone());
    let job: JobId =
        patcher.server.call(move |it, now| it.deliver_mirror(now, spec, user, members))?;
    patcher.server.store_jobs(&[job])?;
    info!(run = number, %job, peers = peers.len(), "a mirror for {} is ready", record.platform);
    store.edit(number, |run| {
        run.jobs.insert(job, record);
        for peer in &peers {
            run.machines.entry(*peer).and_modify(|machine| machine.book(job));
        }
    });
    Ok(())
}

/// Puts the folder into the release store, where it stays pinned.
fn ingest(patcher: Patcher, folder: &Path) -> Result<Release, RequestError> {
    let (name, source, (reader, mut writer)) =
        (ReleaseName::os_mirror(), Source::open(folder)?, io::pipe()?);
    let intake =
        patcher.server.payload_builder.release_store.intake(&patcher.server.latest_kept(&name));
    thread::scope(|scope| {
        let sender = scope.spawn(move || source.send(&mut writer, drop));
        let ingested = intake.ingest(name, &mut BufReader::new(reader));
        match (ingested, sender.join()) {
            (Ok((release, _)), _) => Ok(release),
            (Err(ReleaseStoreError::BrokeOff), Ok(Err(error))) => Err(error.into()),
            (Err(error), _) => Err(error.into()),
        }
    })
}
