//! Dividing a host's time between the jobs that kept it awake together, so that every second and every
//! wake is booked once.
//!
//! A second goes to the oldest job whose payload is passing then, or else to the oldest that has a
//! window open. A wake goes to the job whose window opened first.

use std::collections::BTreeSet;

use fdist_proto::{Account, JobId, Moment, Span, Window};

use crate::model::job::HostRecord;

/// Each account is moved to the coordinator's clock by itself, so two windows that met on the peer can
/// be this far apart in the ledgers.
const CLOCK_ERROR: Span = Span::millis(50);

/// One host's record in each of several jobs, oldest job first.
pub struct HostJobs<'a>(pub Vec<(JobId, &'a HostRecord)>);

/// The time and the wakes that are booked to one job.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Portion {
    pub time: Span,
    pub wakes: usize,
}

/// Each job's portion of some windows, and the wakes that those make up.
pub struct Division {
    pub portions: Vec<Portion>,
    pub wakes: Vec<Window>,
    /// For each job, the indices of the jobs that it shares a wake with.
    pub partners: Vec<BTreeSet<usize>>,
}

/// One job's windows on a host, and the times within them at which its payload is passing.
struct Claim {
    windows: Vec<Window>,
    transfers: Vec<Window>,
}

impl HostJobs<'_> {
    pub fn measured(&self) -> Division {
        let claim = |(_, host): &(JobId, &HostRecord)| Claim {
            windows: host.account.windows.clone(),
            transfers: host.account.transfers.iter().map(|transfer| transfer.window).collect(),
        };
        divide(&self.0.iter().map(claim).collect::<Vec<_>>(), CLOCK_ERROR)
    }

    /// The model keeps a host on through a gap that is shorter than sleeping and waking take.
    pub fn planned(&self) -> Division {
        let claim = |(_, host): &(JobId, &HostRecord)| Claim {
            windows: host.planned.clone(),
            transfers: host.planned_transfers.clone(),
        };
        let switch = self.0.iter().map(|(_, host)| host.switch_time * 2).max().unwrap_or_default();
        divide(&self.0.iter().map(claim).collect::<Vec<_>>(), switch.max(CLOCK_ERROR))
    }

    /// The record that the host would have if the jobs were one, as far as its sleep is concerned.
    pub fn joined(&self, measured: &Division, planned: &Division) -> HostRecord {
        let hosts = || self.0.iter().map(|(_, host)| *host);
        let accounts = || hosts().map(|host| &host.account).filter(|it| !it.windows.is_empty());
        let first = accounts().min_by_key(|account| account.windows.first().map(|it| it.start));
        let last = accounts().max_by_key(|account| account.windows.last().map(|it| it.end));
        let woken = || hosts().zip(&measured.portions).filter(|(_, portion)| portion.wakes > 0);
        let slept: Span =
            woken().map(|(it, _)| it.account.suspended + it.account.suspended_before).sum();
        let suspended_before = first.map_or(Span::ZERO, |account| account.suspended_before);
        let account = Account {
            windows: measured.wakes.clone(),
            suspended_before,
            suspended: slept - suspended_before,
            sleeps_after: last.is_some_and(|account| account.sleeps_after),
            ..Account::default()
        };
        let figures = hosts().next_back().cloned().unwrap_or_default();
        HostRecord { planned: planned.wakes.clone(), account, ..figures }
    }
}

/// Windows of different jobs that are at most `longest_gap` apart are one wake. The gap is booked to
/// the job that the host waits for.
fn divide(claims: &[Claim], longest_gap: Span) -> Division {
    let own =
        claims.iter().enumerate().flat_map(|(job, it)| it.windows.iter().map(move |it| (*it, job)));
    let mut windows: Vec<_> = own.collect();
    windows.sort_by_key(|(window, job)| (window.start, *job));
    let mut division = Division {
        portions: vec![Portion::default(); claims.len()],
        wakes: Vec::new(),
        partners: vec![BTreeSet::new(); claims.len()],
    };
    let mut rest = &windows[..];
    while let Some(&(mut wake, mut latest)) = rest.first() {
        let mut length = 1;
        while let Some(&(window, job)) = rest.get(length) {
            let gap = window.start - wake.end;
            if gap > if job == latest { Span::ZERO } else { longest_gap } {
                break;
            }
            division.portions[job].time = division.portions[job].time + gap;
            if window.end >= wake.end {
                (wake.end, latest) = (window.end, job);
            }
            length += 1;
        }
        let members;
        (members, rest) = rest.split_at(length);
        let first = members.iter().filter(|(window, _)| window.start - wake.start <= CLOCK_ERROR);
        division.portions[first.map(|(_, job)| *job).min().unwrap_or(latest)].wakes += 1;
        let jobs: BTreeSet<_> = members.iter().map(|(_, job)| *job).collect();
        for job in &jobs {
            division.partners[*job].extend(jobs.iter().filter(|other| *other != job));
        }
        division.wakes.push(wake);
    }
    for (portion, time) in division.portions.iter_mut().zip(times(claims)) {
        portion.time = portion.time + time;
    }
    division
}

/// How much of the time in which any window is open goes to each job.
fn times(claims: &[Claim]) -> Vec<Span> {
    // Each edge changes the number of a job's open windows, or of its running transfers.
    let mut edges: Vec<(Moment, usize, [i32; 2])> = Vec::new();
    for (job, Claim { windows, transfers }) in claims.iter().enumerate() {
        for (list, step) in [(windows, [1, 0]), (transfers, [0, 1])] {
            let undo = step.map(|it: i32| -it);
            edges.extend(list.iter().flat_map(|it| [(it.start, job, step), (it.end, job, undo)]));
        }
    }
    edges.sort_by_key(|(at, ..)| *at);
    let (mut counts, mut times) = (vec![[0, 0]; claims.len()], vec![Span::ZERO; claims.len()]);
    for (&(start, job, step), &(end, ..)) in edges.iter().zip(edges.iter().skip(1)) {
        counts[job] = [counts[job][0] + step[0], counts[job][1] + step[1]];
        let passing = counts.iter().position(|[windows, transfers]| *windows > 0 && *transfers > 0);
        if let Some(owner) = passing.or_else(|| counts.iter().position(|[windows, _]| *windows > 0))
        {
            times[owner] = times[owner] + (end - start);
        }
    }
    times
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn windows(seconds: &[(u64, u64)]) -> Vec<Window> {
        let at = |seconds| Moment(0) + Span::seconds(seconds);
        seconds.iter().map(|&(start, end)| Window { start: at(start), end: at(end) }).collect()
    }

    fn portions(claims: &[Claim], longest_gap: u64) -> Vec<(f64, usize)> {
        let division = divide(claims, Span::seconds(longest_gap));
        division.portions.iter().map(|it| (it.time.as_secs_f64(), it.wakes)).collect()
    }

    #[test]
    fn a_transfer_comes_before_an_older_jobs_install() {
        let first = Claim { windows: windows(&[(0, 30)]), transfers: windows(&[(0, 4)]) };
        let second = Claim { windows: windows(&[(0, 32)]), transfers: windows(&[(0, 10)]) };
        assert_eq!(portions(&[first, second], 0), [(24.0, 1), (8.0, 0)]);
    }

    #[test]
    fn only_a_short_gap_between_two_jobs_is_spent_awake() {
        let claim = |seconds| Claim { windows: windows(seconds), transfers: Vec::new() };
        let claims = [claim(&[(0, 5), (6, 8)]), claim(&[(10, 12), (40, 41)])];
        assert_eq!(portions(&claims, 4), [(7.0, 2), (5.0, 1)]);
    }

    proptest! {
        #[test]
        fn the_portions_add_up_to_the_wakes(
            jobs in prop::collection::vec(prop::collection::vec((0..60u64, 0..9u64), 0..4), 1..5),
            longest_gap in 0..4u64,
        ) {
            let claim = |own: &Vec<(u64, u64)>| {
                let list = |by| own.iter().map(|(at, length)| (*at, at + length / by)).collect::<Vec<_>>();
                Claim { windows: windows(&list(1)), transfers: windows(&list(2)) }
            };
            let claims: Vec<_> = jobs.iter().map(claim).collect();
            let Division { portions, wakes, .. } = divide(&claims, Span::seconds(longest_gap));
            let time: Span = wakes.iter().map(|wake| wake.length()).sum();
            prop_assert_eq!(portions.iter().map(|it| it.time).sum::<Span>(), time);
            prop_assert_eq!(portions.iter().map(|it| it.wakes).sum::<usize>(), wakes.len());
            prop_assert!(wakes.windows(2).all(|pair| pair[0].end < pair[1].start));
        }
    }
}
