//! Opens or creates the coordinator's state folder, and builds all that its loop needs.

use std::{net::SocketAddr, sync::Arc};

use fdist_proto::{Hash, SleepMode};
use tokio::sync::{Mutex, mpsc};

use super::{
    Input,
    admin_server::{AdminServer, Patches},
    calendar::LocalCalendar,
    load::load,
    payload_builder::PayloadBuilder,
};
use crate::{
    config::{COORDINATOR_PORT, CoordinatorConfig},
    coordinator::{Coordinator, RetentionLimits, Settings},
    host::Clock,
    net::{Authority, Credentials, Endpoint, Listen, Options},
    power::Abilities,
    runtime::{RunError, profile, random},
    store::{
        ReleaseStore,
        db::Db,
        state::{Access, StateDir},
    },
};

const AUTHORITY_FILE: &str = "authority.json";
/// The port that was picked for `--listen IP:0`.
const PORT_FILE: &str = "port.json";

pub struct Started {
    pub state: StateDir,
    pub endpoint: Endpoint,
    pub coordinator: Coordinator,
    pub admin_server: Arc<AdminServer>,
}

pub fn start(config: CoordinatorConfig, inputs: mpsc::Sender<Input>) -> Result<Started, RunError> {
    let state = StateDir::open(&config.state_dir, Access::Private)?;
    let authority: Option<Authority> = state.load(AUTHORITY_FILE)?;
    // The database is made before the CA, so if only the CA is there, the database was lost.
    let mut db = if authority.is_some() { Db::reopen(&state)? } else { Db::open(&state)? };
    let authority = match authority {
        Some(authority) => authority,
        None if !db.peers()?.is_empty() => {
            return Err(RunError::AuthorityLost(state.path().join(AUTHORITY_FILE)));
        }
        None => {
            let authority = Authority::create()?;
            state.save(AUTHORITY_FILE, &authority)?;
            authority
        }
    };
    let clock = Clock::new();
    let credentials = authority
        .credentials(clock.wall())
        .map_err(|error| state.damaged(AUTHORITY_FILE, error))?;
    let endpoint = bind(&state, &config, &credentials)?;
    let listen = endpoint.local_address();
    let own_address = profile::addresses(listen).first().map(SocketAddr::ip);
    let settings = Settings {
        profile: profile::describe(
            &config.host,
            SleepMode::Idle,
            Abilities::default(),
            listen,
            own_address,
        ),
        patience: config.patience,
        max_awake: config.max_awake,
        site_rates: config.site_rates.clone(),
        switches: config.switches.clone(),
        auto_survey: config.auto_survey,
        address: own_address,
        secret: Hash::of(
            [random(), random(), random(), random()].map(u64::to_le_bytes).as_flattened(),
        ),
        retention: RetentionLimits {
            latest: config.keep_releases as usize,
            held: config.keep_held as usize,
        },
        calendar: Arc::new(LocalCalendar(clock.clone())),
    };
    let release_store = ReleaseStore::open(&state.path().join("library"))?;
    let stored = load(&mut db, &release_store)?;
    let coordinator = Coordinator::new(clock.now(), settings, stored);
    let admin_server = AdminServer {
        prune_lock: Default::default(),
        prune_is_due: Default::default(),
        payload_builder: PayloadBuilder::new(release_store),
        patches: Arc::new(Patches::open(&state, &config)?),
        db: Arc::new(Mutex::new(db)),
        authority: Arc::new(authority),
        ended_jobs: Default::default(),
        night_end: Default::default(),
        config,
        listen,
        clock,
        inputs,
    };
    Ok(Started { state, endpoint, coordinator, admin_server: Arc::new(admin_server) })
}

/// With port 0, the port that was picked last time is tried first, since the peers have stored it.
fn bind(
    state: &StateDir,
    config: &CoordinatorConfig,
    credentials: &Credentials,
) -> Result<Endpoint, RunError> {
    let at =
        |listen| Endpoint::bind(listen, credentials, Options::coordinator(config.host.offload));
    let Some(any) = config.listen.filter(|address| address.port() == 0) else {
        return Ok(at(config.listen.map_or(Listen::Port(COORDINATOR_PORT), Listen::At))?);
    };
    let earlier = state
        .load(PORT_FILE)?
        .and_then(|port| at(Listen::At(SocketAddr::new(any.ip(), port))).ok());
    let endpoint = earlier.map_or_else(|| at(Listen::At(any)), Ok)?;
    state.save(PORT_FILE, &endpoint.local_address().port())?;
    Ok(endpoint)
}
