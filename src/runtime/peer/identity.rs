//! Loads a peer's identity, or enrols to get one.

use std::time::Duration;

use fdist_proto::{Hash, HostPort, PeerName, Token};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::{
    config::PeerConfig,
    net::{self, Credentials, Key, NetError},
    runtime::{RunError, random},
    store::state::StateDir,
};

pub const IDENTITY_FILE: &str = "identity.json";
/// Holds a new key until its certificate has come.
const KEY_FILE: &str = "enrolling.json";
/// How many times the peer asks a coordinator that is busy.
const ATTEMPTS: u32 = 30;

#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub credentials: Credentials,
    /// Where the coordinator listens.
    pub coordinator: Vec<HostPort>,
    /// A hash of the token and the name, so that a `--rejoin` left in a unit takes effect only once.
    joined_with: Hash,
}

/// The identity to run with, and whether it is new.
pub async fn establish(
    state: &StateDir,
    config: &PeerConfig,
) -> Result<(Identity, bool), RunError> {
    let stored: Option<Identity> = state.load(IDENTITY_FILE)?;
    if let Some(Err(error)) = stored.as_ref().map(|stored| stored.credentials.party()) {
        return Err(state.damaged(IDENTITY_FILE, error).into());
    }
    let token = config.join.as_ref().map(|join| join.token());
    let (token, formerly) = match (stored, token) {
        (None, None) => return Err(RunError::NotEnrolled),
        (None, Some(token)) => (token?, None),
        (Some(stored), Some(Ok(token)))
            if config.rejoin
                && enrolment_hash(&token, &config.name_or_host_name()?) != stored.joined_with =>
        {
            let same_fleet = stored.credentials.authority()? == token.authority();
            (token, same_fleet.then_some(stored.credentials))
        }
        (Some(_), Some(Err(error))) if config.rejoin => return Err(error.into()),
        (Some(stored), Some(Ok(token))) if stored.credentials.authority()? != token.authority() => {
            return Err(RunError::OtherCoordinator);
        }
        (Some(stored), _) => {
            if config.rejoin {
                warn!(
                    "--rejoin is ignored: this peer already enrolled with this token and name; to rejoin again, get a new token"
                );
            }
            // A crash may have left the key that is now in use, which a rejoin must not use again.
            state.remove(KEY_FILE)?;
            return Ok((stored, false));
        }
    };
    Ok((enrol(state, config, &token, formerly.as_ref()).await?, true))
}

async fn enrol(
    state: &StateDir,
    config: &PeerConfig,
    token: &Token,
    formerly: Option<&Credentials>,
) -> Result<Identity, RunError> {
    let name = config.name_or_host_name()?;
    let key = state.load(KEY_FILE)?.map_or_else(Key::generate, Ok)?;
    state.save(KEY_FILE, &key)?;
    let hosts = config.coordinator.as_ref().map_or(token.addresses(), std::slice::from_ref);
    let addresses = net::resolve(hosts).await.map_err(RunError::Enrol)?;
    let mut attempts = 1;
    let credentials = loop {
        match net::enrol(token, &addresses, &key, &name, formerly).await {
            Err(NetError::Busy | NetError::Lost(_) | NetError::Closed) if attempts < ATTEMPTS => {
                attempts += 1
            }
            result => break result.map_err(RunError::Enrol)?,
        }
        tokio::time::sleep(Duration::from_millis(100 + random() % 1000)).await;
    };
    let identity = Identity {
        credentials,
        coordinator: token.addresses().to_vec(),
        joined_with: enrolment_hash(token, &name),
    };
    state.save(IDENTITY_FILE, &identity)?;
    state.remove(KEY_FILE)?;
    info!(name = ?name.as_str(), "enrolled");
    Ok(identity)
}

fn enrolment_hash(token: &Token, name: &PeerName) -> Hash {
    Hash::of(&[&token.secret().0, name.as_str().as_bytes()].concat())
}
