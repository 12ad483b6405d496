//! How much of an endpoint any one caller may take.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use fdist_proto::Party;

/// Accepted connections that one identity may hold at once.
pub const MAX_CONNECTIONS_PER_PARTY: usize = 32;

/// Wrong tokens that one address may try in a [`GUESS_PERIOD`].
pub const MAX_GUESSES: u32 = 10;

const GUESS_PERIOD: Duration = Duration::from_secs(60);
const MAX_GUESSERS: usize = 4096;

/// Counts each identity's accepted connections.
#[derive(Clone, Debug, Default)]
pub struct Seats(Arc<Mutex<HashMap<Party, usize>>>);

/// One counted connection.
#[derive(Debug)]
pub struct Seat(Seats, Party);

/// Counts each address's wrong tokens. The counts start afresh every period.
#[derive(Clone, Debug, Default)]
pub struct Guesses(Arc<Mutex<Period>>);

#[derive(Debug, Default)]
struct Period {
    ends: Option<Instant>,
    counts: HashMap<IpAddr, u32>,
}

impl Seats {
    pub fn take(&self, party: Party) -> Option<Seat> {
        let mut seats = lock(&self.0);
        let taken = seats.entry(party).or_default();
        (*taken < MAX_CONNECTIONS_PER_PARTY).then(|| {
            *taken += 1;
            Seat(self.clone(), party)
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut seats = lock(&self.0.0);
        if let Some(taken @ 2..) = seats.remove(&self.1) {
            seats.insert(self.1, taken - 1);
        }
    }
}

impl Guesses {
    /// With the table full, every address counts as a guesser until the period ends.
    pub fn allows(&self, address: IpAddr, now: Instant) -> bool {
        let period = self.period(now);
        period.counts.len() < MAX_GUESSERS
            && period.counts.get(&address).is_none_or(|count| *count < MAX_GUESSES)
    }

    pub fn record(&self, address: IpAddr, now: Instant) {
        let mut period = self.period(now);
        period.ends.get_or_insert(now + GUESS_PERIOD);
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

/// No code panics while it holds one of this module's locks, so poison means nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
