//! How long the pings of one ring waited in queues, and so which hosts have a full link between them.

use fdist_proto::{RoundTrips, Span};

use super::step::Outcome;
use crate::model::{
    statistics::{median, quantile},
    units::{Bytes, Rate},
};

/// A quiet round trip counts as at most this many seconds longer than the usual one. Beyond that,
/// a queue was still draining or the target is far away, and either sets the two hosts apart.
const QUIET_SPREAD: f64 = 1e-3;
/// A delay is a queue if it is this many times the usual one between neighbours...
const NOISE_FACTOR: f64 = 8.0;
/// ...and always if it is this many seconds.
const ALWAYS_A_QUEUE: f64 = 5e-3;
/// On its way there and back, a ping may wait behind this much load although no link is full...
const PACKETS: Bytes = Bytes(4500);
/// ...which is taken to last at least and at most this many seconds.
const PACKETS_TIME: (f64, f64) = (150e-6, 400e-6);

/// The delays from every host to every landmark while one ring of load ran.
pub struct Delays {
    pub landmarks: Vec<usize>,
    /// For each host, its delay to each landmark. It is `None` for a host that reached none.
    rows: Vec<Option<Vec<Delay>>>,
    /// For each host, its least round trip without load, in seconds.
    quiet: Vec<Option<f64>>,
    /// The least delay that shows a queue, in seconds.
    pub threshold: f64,
    /// Whether queues have formed, or most hosts sent their load. Very busy ones do not.
    pub was_loaded: bool,
    hold: Span,
}

#[derive(Clone, Copy, PartialEq)]
enum Delay {
    /// No ping was answered even without load, or none was sent under load.
    Unknown,
    /// Every ping under load was lost.
    Lost,
    Measured {
        seconds: f64,
        lossy: bool,
    },
}

impl Delays {
    /// `port` is the usual rate of the hosts' links.
    pub fn new(outcome: &Outcome, landmarks: Vec<usize>, port: Rate) -> Self {
        let trips = |host: usize| outcome.results[host].iter().flat_map(|it| &it.round_trips);
        let quiet_of = |host| trips(host).filter_map(|trips| trips.quiet).map(Span::as_secs_f64);
        let hosts = 0..outcome.results.len();
        let usual = median(hosts.clone().flat_map(quiet_of)).unwrap_or(0.0);
        let row = |host: usize| {
            let mut trips = trips(host);
            let delay = |landmark: &usize| match *landmark == host {
                true => Delay::Unknown,
                false => trips.next().map_or(Delay::Unknown, |trips| Delay::new(trips, usual)),
            };
            let row: Vec<_> = landmarks.iter().map(delay).collect();
            row.iter().any(|delay| *delay != Delay::Unknown).then_some(row)
        };
        let rows = hosts.clone().map(row).collect();
        let quiet = hosts.map(|host| quiet_of(host).reduce(f64::min)).collect();
        let mut delays = Self {
            landmarks,
            rows,
            quiet,
            threshold: 0.0,
            was_loaded: outcome.was_loaded(),
            hold: outcome.step.timing.hold,
        };
        // Most landmarks have a neighbour, and the delay to that one is noise.
        let least = |index| delays.seconds_to(index).reduce(f64::min);
        let noise = quantile((0..delays.landmarks.len()).filter_map(least), 0.25);
        let threshold = NOISE_FACTOR * noise.unwrap_or(0.0);
        let floor = (PACKETS / port).0.clamp(PACKETS_TIME.0, PACKETS_TIME.1);
        delays.threshold = threshold.clamp(floor, ALWAYS_A_QUEUE);
        delays.was_loaded |= delays.longest().as_secs_f64() > 2.0 * ALWAYS_A_QUEUE;
        delays
    }

    pub fn hosts(&self) -> usize {
        self.rows.len()
    }

    /// Whether any ping of the host was answered.
    pub fn has_reached(&self, host: usize) -> bool {
        self.rows[host].is_some()
    }

    pub fn quiet_round_trip(&self, host: usize) -> Option<f64> {
        self.quiet[host]
    }

    /// Whether the host's pings reach the landmark with this index without meeting a queue.
    pub fn is_near(&self, host: usize, index: usize) -> Option<bool> {
        match self.rows[host].as_ref()?[index] {
            Delay::Unknown => None,
            Delay::Lost => Some(false),
            Delay::Measured { seconds, lossy } => Some(seconds < self.threshold && !lossy),
        }
    }

    /// The usual delay between the hosts of two sets, in seconds.
    pub fn between(&self, a: &[usize], b: &[usize]) -> Option<f64> {
        median(self.one_way(a, b).chain(self.one_way(b, a)))
    }

    /// A delay that few round trips exceeded.
    pub fn longest(&self) -> Span {
        let all = (0..self.landmarks.len()).flat_map(|index| self.seconds_to(index));
        Span::from_secs_f64(quantile(all, 0.9).unwrap_or(0.0))
    }

    /// Whether the load lasted until the answers were back. Only then do delays add up along a path.
    pub fn was_held_long_enough(&self) -> bool {
        self.hold * 5 / 4 >= self.longest()
    }

    fn one_way<'a>(&'a self, from: &'a [usize], to: &'a [usize]) -> impl Iterator<Item = f64> {
        let indices =
            (0..self.landmarks.len()).filter(|index| to.contains(&self.landmarks[*index]));
        indices.flat_map(move |index| {
            from.iter().filter_map(move |host| self.rows[*host].as_ref()?[index].seconds())
        })
    }

    fn seconds_to(&self, index: usize) -> impl Iterator<Item = f64> {
        self.rows.iter().flatten().filter_map(move |row| row[index].seconds())
    }
}

impl Delay {
    fn new(trips: &RoundTrips, usual_quiet: f64) -> Self {
        let Some(loaded) = trips.loaded else {
            return if trips.quiet.is_some() && trips.lost > 0 {
                Self::Lost
            } else {
                Self::Unknown
            };
        };
        let quiet = trips.quiet.map_or(usual_quiet, Span::as_secs_f64);
        let seconds = loaded.as_secs_f64() - quiet.min(usual_quiet + QUIET_SPREAD);
        // One lost ping can be chance. More show a full link, however short its queue.
        Self::Measured { seconds: seconds.max(0.0), lossy: trips.lost > 1 }
    }

    fn seconds(self) -> Option<f64> {
        match self {
            Self::Measured { seconds, .. } => Some(seconds),
            Self::Unknown | Self::Lost => None,
        }
    }
}
