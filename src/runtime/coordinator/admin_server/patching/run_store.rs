//! The standing orders and the runs, as files. Only the open runs stay in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use fdist_proto::{JobId, Moment, OsInstall, PeerId};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::FOLDER;
use crate::{
    model::patch::{PatchOrder, Run, StandingOrder},
    patch::{plan, review},
    store::state::{StateDir, StateError},
};

const INDEX_FILE: &str = "os-updates/orders.json";
/// That is more than a year of nights.
const KEPT_RUNS: u64 = 400;

pub struct RunStore {
    state: StateDir,
    index: Index,
    /// The runs that are open, and those that could not be saved.
    runs: BTreeMap<u64, Run>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Index {
    /// Oldest first.
    orders: Vec<StandingOrder>,
    last_run: u64,
    open: BTreeSet<u64>,
    run_of_job: BTreeMap<JobId, u64>,
    starts: BTreeMap<u64, Moment>,
}

impl RunStore {
    pub fn open(state: StateDir) -> Result<Self, StateError> {
        let (index, mut runs): (Index, _) =
            (state.load(INDEX_FILE)?.unwrap_or_default(), BTreeMap::new());
        for number in &index.open {
            runs.extend(state.load(&run_file(*number))?.map(|run| (*number, run)));
        }
        Ok(Self { state, index, runs })
    }

    pub fn orders(&self) -> &[StandingOrder] {
        &self.index.orders
    }

    /// Changes nothing unless the change can be stored.
    pub fn set_orders(&mut self, orders: Vec<StandingOrder>) -> Result<(), StateError> {
        self.set_index(Index { orders, ..self.index.clone() })
    }

    pub fn last_run(&self) -> u64 {
        self.index.last_run
    }

    pub fn run_of(&self, job: JobId) -> Option<u64> {
        self.index.run_of_job.get(&job).copied()
    }

    /// The kept runs, each with the time at which it starts.
    pub fn starts(&self) -> &BTreeMap<u64, Moment> {
        &self.index.starts
    }

    pub fn open_runs(&self) -> Vec<u64> {
        self.runs().map(|run| run.number).collect()
    }

    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.values().filter(|run| run.is_open())
    }

    /// The jobs in which open runs have machines.
    pub fn followed_jobs(&self) -> BTreeSet<JobId> {
        let machines = self.runs().flat_map(|run| run.machines.values());
        machines.filter(|it| it.is_open && it.is_in_job).filter_map(|it| it.job).collect()
    }

    pub fn get(&self, number: u64) -> Result<Option<Run>, StateError> {
        self.runs
            .get(&number)
            .map_or_else(|| self.state.load(&run_file(number)), |run| Ok(Some(run.clone())))
    }

    /// Stores a new run, together with the standing orders as they are from now on.
    pub fn add(
        &mut self,
        order: PatchOrder,
        now: Moment,
        orders: Vec<StandingOrder>,
    ) -> Result<Run, StateError> {
        let (number, looks_at) =
            (self.index.last_run + 1, Some(plan::first_look(&order.nights, now)));
        let run = Run { number, order, made: now, looks_at, ..Run::default() };
        self.save(&run_file(number), &run)?;
        let mut index = Index { orders, last_run: number, ..self.index.clone() };
        index.open.insert(number);
        let outdated = number.saturating_sub(KEPT_RUNS);
        index.open.remove(&outdated);
        index.starts.insert(number, run.starts());
        index.starts.remove(&outdated);
        index.run_of_job.retain(|_, run| *run > outdated);
        self.set_index(index)?;
        self.runs.insert(number, run.clone());
        self.runs.remove(&outdated);
        self.state.remove(&run_file(outdated)).map(|()| run)
    }

    /// Returns `None` if there is no such run. One that cannot be stored goes on in memory.
    pub fn edit<T>(&mut self, number: u64, change: impl FnOnce(&mut Run) -> T) -> Option<T> {
        let before = self.get(number).inspect_err(|error| warn!("{error}")).ok()??;
        let mut run = before.clone();
        let result = change(&mut run);
        if run == before {
            return Some(result);
        }
        self.index.open.remove(&number);
        self.index.open.extend(run.is_open().then_some(number));
        self.index.run_of_job.extend(run.jobs.keys().map(|job| (*job, number)));
        let is_news = run.is_open() != before.is_open() || run.jobs.len() > before.jobs.len();
        let saved = self.save(&run_file(number), &run);
        let saved =
            saved.and_then(|()| if is_news { self.save(INDEX_FILE, &self.index) } else { Ok(()) });
        let saved =
            saved.inspect_err(|error| warn!("a restart would forget how far patching is: {error}"));
        match saved.is_ok() && !run.is_open() {
            true => self.runs.remove(&number),
            false => self.runs.insert(number, run),
        };
        Some(result)
    }

    pub fn edit_run_of<T>(&mut self, job: JobId, change: impl FnOnce(&mut Run) -> T) -> Option<T> {
        self.edit(self.run_of(job)?, change)
    }

    pub fn take_results(&mut self, results: BTreeMap<PeerId, OsInstall>) {
        let mut by_run = BTreeMap::<_, Vec<_>>::new();
        for (peer, result) in results {
            if let Some(number) = self.run_of(result.job) {
                by_run.entry(number).or_default().push((peer, result));
            }
        }
        for (number, results) in by_run {
            self.edit(number, |run| {
                results.into_iter().for_each(|(peer, it)| review::take_result(run, peer, it))
            });
        }
    }

    /// The folder is made only here, so a fleet that does not patch has none.
    pub fn save(&self, file: &str, value: &impl Serialize) -> Result<(), StateError> {
        let path = self.state.path().join(FOLDER);
        fs::create_dir_all(&path).map_err(|cause| StateError::Io {
            action: "create",
            path,
            cause,
        })?;
        self.state.save(file, value)
    }

    fn set_index(&mut self, index: Index) -> Result<(), StateError> {
        self.save(INDEX_FILE, &index)?;
        self.index = index;
        Ok(())
    }
}

fn run_file(number: u64) -> String {
    format!("{FOLDER}/run-{number}.json")
}
