//! Carries out `fdist patch`. One thread runs apt and starts the jobs, so that neither the loop nor an
//! answer to the administrator waits for a download.
//!
//! The locks are taken in the order upstream, store, machines. The loop takes only the last, so nothing
//! may call the loop while it holds that one.

mod answers;
mod mirrors;
mod run_store;
mod worker;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc, Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use fdist_proto::{Feature, Hash, Moment, OsQuery, PeerId, PeerMessage};
use tracing::warn;

use self::run_store::RunStore;
use super::{AdminServer, RequestError};
use crate::{
    apt::{Upstream, inventory::Inventories},
    config::CoordinatorConfig,
    model::{catalog::Target, job::Ledger, patch::PatchState, roster::PeerView},
    patch::{
        Machines,
        review::{self, Facts, Now},
    },
    store::state::{StateDir, StateError},
};

const FOLDER: &str = "os-updates";
const MACHINES_FILE: &str = "os-updates/machines.json";
/// The wait for the peers' states ends when none has come for this long.
const ANSWER_WAIT: Duration = Duration::from_secs(5);
const LONGEST_ANSWER_WAIT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(50);

pub struct Patches {
    upstream: Mutex<Upstream>,
    store: Mutex<RunStore>,
    machines: Mutex<Machines>,
    inventories: Inventories,
    /// Whether the worker has something to look at.
    news: (Mutex<bool>, Condvar),
    is_stopping: AtomicBool,
}

/// The peers that are not revoked.
type Fleet = BTreeMap<PeerId, PeerView>;

/// The patches, with the way to the loop.
#[derive(Clone, Copy)]
pub struct Patcher<'a> {
    server: &'a AdminServer,
    patches: &'a Patches,
}

impl Patches {
    pub fn open(state: &StateDir, config: &CoordinatorConfig) -> Result<Self, StateError> {
        let upstream = Upstream::new(
            &state.path().join(FOLDER),
            config.apt_sources.clone(),
            config.apt_cache.0,
        );
        let (inventories, machines) =
            (upstream.inventories(), state.load::<Machines>(MACHINES_FILE)?);
        Ok(Self {
            machines: Mutex::new(machines.unwrap_or_default().with_stored(inventories.list())),
            store: Mutex::new(RunStore::open(state.clone())?),
            upstream: Mutex::new(upstream),
            inventories,
            news: Default::default(),
            is_stopping: AtomicBool::new(false),
        })
    }

    /// Takes what a peer says of its system, and returns what it must be asked. It does not block.
    pub fn receive(
        self: &Arc<Self>,
        now: Moment,
        peer: PeerId,
        message: PeerMessage,
    ) -> Option<OsQuery> {
        let mut query = None;
        match message {
            PeerMessage::OsState(state) => {
                query = lock(&self.machines)
                    .take_state(now, peer, state)
                    .then_some(OsQuery { in_full: true });
            }
            PeerMessage::OsInstall(install) => {
                lock(&self.machines).take_install(now, peer, install)
            }
            PeerMessage::OsInventory(inventory) => {
                let (hash, patches) = (Hash::of(&inventory.0), self.clone());
                if lock(&self.machines).wants(hash) {
                    tokio::task::spawn_blocking(move || {
                        let stored = patches.inventories.store(hash, &inventory);
                        let stored =
                            stored.inspect_err(|error| warn!("an inventory is lost: {error}"));
                        lock(&patches.machines).stored(hash, stored.is_ok());
                        patches.wake_worker();
                    });
                }
            }
            _ => {}
        }
        self.wake_worker();
        query
    }

    pub fn wake_worker(&self) {
        *lock(&self.news.0) = true;
        self.news.1.notify_all();
    }

    /// The loop must have stopped taking inputs. What the worker is doing is done again after a start.
    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::SeqCst);
        self.wake_worker();
        self.save_machines();
    }

    /// The peers' results are entered first, because a peer whose result is known is not asked for it.
    fn save_machines(&self) {
        let mut store = lock(&self.store);
        let (results, unsaved) = {
            let mut machines = lock(&self.machines);
            (machines.take_results(), machines.take_unsaved())
        };
        store.take_results(results);
        if let Some(Err(error)) = unsaved.map(|machines| store.save(MACHINES_FILE, &machines)) {
            warn!("after a restart, the peers will have to report their systems again: {error}");
        }
    }
}

impl AdminServer {
    pub fn start_patching(self: &Arc<Self>) -> std::io::Result<()> {
        let server = self.clone();
        thread::Builder::new()
            .name("patch".into())
            .spawn(move || worker::run(server.patcher()))
            .map(drop)
    }

    pub(super) fn patcher(&self) -> Patcher<'_> {
        Patcher { server: self, patches: &self.patches }
    }
}

impl Patcher<'_> {
    fn now(self) -> Now {
        Now { wall: self.server.clock.wall(), clock: self.server.clock.now() }
    }

    fn fleet(self) -> Result<Fleet, RequestError> {
        let peers = self.server.call(|coordinator, now| coordinator.peers(now, false))?;
        Ok(peers.into_iter().filter(|it| !it.record.revoked).map(|it| (it.record.id, it)).collect())
    }

    /// Those of the peers that these `--to` mean whose setting allows installs, and how many others
    /// they mean.
    fn willing(self, fleet: &Fleet, targets: &[String]) -> (BTreeSet<PeerId>, usize) {
        let (meant, machines) = (meant(fleet, targets), lock(&self.patches.machines));
        let is_willing = |peer: &PeerId| {
            has_feature(&fleet[peer])
                && machines.get(*peer).is_some_and(|it| it.state.policy.installs())
        };
        let (willing, others): (BTreeSet<_>, BTreeSet<_>) = meant.into_iter().partition(is_willing);
        (willing, others.len())
    }

    /// Has the peers that are connected look at their systems again, and waits for their answers.
    fn ask_peers(self) -> Result<(), RequestError> {
        let patches = self.server.patches.clone();
        self.server.call(move |coordinator, _| {
            let peers = coordinator.os_listeners();
            lock(&patches.machines).expect(&peers);
            peers.into_iter().for_each(|peer| coordinator.query_os(peer, OsQuery::default()));
        })?;
        let (started, mut last) = (Instant::now(), (usize::MAX, Instant::now()));
        while last.0 > 0
            && last.1.elapsed() < ANSWER_WAIT
            && started.elapsed() < LONGEST_ANSWER_WAIT
        {
            thread::sleep(POLL);
            let outstanding = lock(&self.patches.machines).outstanding();
            last = if outstanding == last.0 { last } else { (outstanding, Instant::now()) };
        }
        lock(&self.patches.machines).stop_waiting();
        Ok(())
    }

    /// Brings the open runs into line with their jobs and with the peers' results.
    fn review(self) -> Result<(), RequestError> {
        let mut store = lock(&self.patches.store);
        // A peer sends its result before its account, so the ledgers are read before the results.
        let ledgers = store
            .followed_jobs()
            .into_iter()
            .map(|job| (job, self.server.read_ledger(job, Ledger::clone)));
        let mut ledgers = BTreeMap::from_iter(ledgers);
        let results = lock(&self.patches.machines).take_results();
        store.take_results(results);
        if store.open_runs().is_empty() {
            return Ok(());
        }
        let (fleet, now) = (self.fleet()?, self.now());
        let facts = |peer| Facts {
            is_online: fleet.get(&peer).is_some_and(|it| it.online),
            is_current: lock(&self.patches.machines)
                .summary(peer)
                .is_some_and(|it| it.is_current()),
        };
        for job in store.followed_jobs() {
            let ledger =
                ledgers.remove(&job).unwrap_or_else(|| self.server.read_ledger(job, Ledger::clone));
            let ledger = match ledger {
                Err(RequestError { usage: true, .. }) => None,
                ledger => Some(ledger?),
            };
            let excused = store.edit_run_of(job, |run| match &ledger {
                Some(ledger) => review::follow(run, ledger, now, facts),
                None => review::forget(run, job),
            });
            if let Some(peers) = excused.filter(|peers| !peers.is_empty()) {
                self.server.call(move |coordinator, now| coordinator.excuse(now, job, &peers))?;
            }
        }
        for number in store.open_runs() {
            store.edit(number, |run| {
                review::welcome_back(run, facts);
                let revoked = run
                    .machines
                    .iter_mut()
                    .filter(|(peer, it)| it.is_open && !fleet.contains_key(peer));
                revoked.for_each(|(_, machine)| machine.close(PatchState::Dropped, None));
            });
        }
        Ok(())
    }
}

/// A group that has lost its last peer means nobody.
fn meant(fleet: &Fleet, targets: &[String]) -> BTreeSet<PeerId> {
    let records = || fleet.values().map(|peer| &peer.record);
    let (targets, _unknown) = Target::parse(targets, records(), &[]);
    records().filter(|peer| Target::any_covers(&targets, peer)).map(|peer| peer.id).collect()
}

/// A peer that has gone back to an older fdistd would take a mirror for an ordinary release.
fn has_feature(peer: &PeerView) -> bool {
    peer.record.features.as_ref().is_some_and(|it| it.contains(Feature::OsUpdates))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
