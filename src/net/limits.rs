//! Limits on what any one client may use: open connections, and attempts with wrong tokens.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use fdist_proto::Party;

/// The most accepted connections that one identity may hold at once.
pub const MAX_CONNECTIONS_PER_PARTY: usize = 32;

/// The most wrong tokens that one address may try in a [`WRONG_TOKEN_PERIOD`].
pub const MAX_WRONG_TOKENS: u32 = 10;

const WRONG_TOKEN_PERIOD: Duration = Duration::from_secs(60);
const MAX_COUNTED_ADDRESSES: usize = 4096;

/// Counts each identity's accepted connections.
#[derive(Clone, Debug, Default)]
pub struct ConnectionCounts(Arc<Mutex<HashMap<Party, usize>>>);

/// Counts as one connection of a party until it is dropped.
#[derive(Debug)]
pub struct ConnectionPermit(ConnectionCounts, Party);

/// Counts each address's wrong tokens. The counts start afresh every period.
#[derive(Clone, Debug, Default)]
pub struct WrongTokens(Arc<Mutex<Period>>);

#[derive(Debug, Default)]
struct Period {
    ends: Option<Instant>,
    counts: HashMap<IpAddr, u32>,
}

impl ConnectionCounts {
    /// Returns `None` if the party has reached its limit.
    pub fn acquire(&self, party: Party) -> Option<ConnectionPermit> {
        let mut counts = lock(&self.0);
        let taken = counts.entry(party).or_default();
        (*taken < MAX_CONNECTIONS_PER_PARTY).then(|| {
            *taken += 1;
            ConnectionPermit(self.clone(), party)
        })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut counts = lock(&self.0.0);
        if let Some(taken @ 2..) = counts.remove(&self.1) {
            counts.insert(self.1, taken - 1);
        }
    }
}

impl WrongTokens {
    /// Whether the address may try a token. While the table is full, no address may.
    pub fn allows(&self, address: IpAddr, now: Instant) -> bool {
        let period = self.period(now);
        period.counts.len() < MAX_COUNTED_ADDRESSES
            && period.counts.get(&address).is_none_or(|count| *count < MAX_WRONG_TOKENS)
    }

    pub fn record(&self, address: IpAddr, now: Instant) {
        let mut period = self.period(now);
        period.ends.get_or_insert(now + WRONG_TOKEN_PERIOD);
        *period.counts.entry(address).or_default() += 1;
    }

    fn period(&self, now: Instant) -> MutexGuard<'_, Period> {
        let mut period = lock(&self.0);
        if period.ends.is_some_and(|ends| ends <= now) {
            *period = Period::default();
        }
        period
    }
}

/// Locks a mutex of this module. A panic ends the daemon, so a poisoned lock needs no handling.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
