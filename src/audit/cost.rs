//! The energy model: what each host spends above staying asleep.

use super::{Traffic, rounding};
use crate::model::{
    fleet::{Fleet, Host, PowerModel},
    schedule::{Run, Schedule},
    units::{Joules, Seconds},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Cost {
    pub energy: Joules,
    /// The time from the start of slot 0 to the end of the last transfer.
    pub makespan: Seconds,
    /// Copies of the payload that enter a zone from outside it.
    pub zone_crossings: f64,
    /// Copies of the payload that enter a site from outside it.
    pub site_crossings: f64,
    /// The cost of each host, in the order of the fleet's hosts.
    pub hosts: Vec<HostCost>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct HostCost {
    /// When the host is awake. This includes the gaps that it stays on through, but not the switch
    /// times.
    pub windows: Vec<(Seconds, Seconds)>,
    /// For how many slots the host sends, receives or does both.
    pub active_slots: f64,
    pub energy: Joules,
}

impl Cost {
    pub(super) fn new(
        fleet: &Fleet,
        schedule: &Schedule,
        traffic: &Traffic,
        model: PowerModel,
    ) -> Self {
        let mut active = Vec::new();
        let mut hosts = Vec::with_capacity(fleet.hosts.len());
        for (index, host) in fleet.hosts.iter().enumerate() {
            let (sent, received) = (traffic.sent.of(index), traffic.received.of(index));
            active.clear();
            active.extend(sent.iter().chain(received));
            active.sort_by(|a: &&Run, b| a.first_slot.total_cmp(&b.first_slot));
            let mut cost = HostCost::awake_for(host, &active, schedule.slot, model);
            let traffic = schedule.slot * (busy_slots(sent) + busy_slots(received));
            cost.energy += host.power() * model.traffic_share() * traffic;
            hosts.push(cost);
        }
        let copies = |crosses: fn(&Host, &Host) -> bool| {
            let crossing = |run: &&Run| crosses(&fleet.hosts[run.from], &fleet.hosts[run.to]);
            let blocks: u64 = schedule.runs.iter().filter(crossing).map(|run| run.count).sum();
            blocks as f64 / schedule.blocks as f64
        };
        Self {
            energy: hosts.iter().map(|host| host.energy).sum(),
            makespan: schedule.slot * schedule.slots(),
            zone_crossings: copies(|from, to| !from.shares_zone(to)),
            site_crossings: copies(|from, to| from.site != to.site),
            hosts,
        }
    }
}

impl HostCost {
    pub fn awake(&self) -> Seconds {
        self.windows.iter().map(|&(start, end)| end - start).sum()
    }

    /// The host's cost, apart from the share of its power that depends on traffic. In each gap the
    /// host stays on, or sleeps and wakes again, whichever is cheaper. If both cost the same, it
    /// stays on.
    fn awake_for(host: &Host, runs: &[&Run], slot: Seconds, model: PowerModel) -> Self {
        let mut windows: Vec<(Seconds, Seconds)> = Vec::with_capacity(1);
        let (mut active_slots, mut awake_slots, mut last_end) = (0.0, 0.0, 0.0);
        for (start, end) in stretches(runs) {
            let gap = start - last_end;
            let idling = slot * (gap - rounding(end)) * model.idle_share();
            match windows.last_mut() {
                Some(window) if !host.can_sleep || idling <= host.switch_time * 2.0 => {
                    window.1 = slot * end;
                    awake_slots += gap;
                }
                _ => windows.push((slot * start, slot * end)),
            }
            active_slots += end - start;
            awake_slots += end - start;
            last_end = end;
        }
        let energy = host.power() * model.idle_share() * (slot * awake_slots)
            + host.block_joules * active_slots
            + host.switch_energy() * windows.len() as f64;
        Self { windows, active_slots, energy }
    }
}

fn busy_slots(runs: &[&Run]) -> f64 {
    stretches(runs).map(|(start, end)| end - start).sum()
}

/// The unbroken stretches of slots that `runs`, in order of their start, cover.
fn stretches(runs: &[&Run]) -> impl Iterator<Item = (f64, f64)> {
    let mut runs = runs.iter().peekable();
    std::iter::from_fn(move || {
        let first = runs.next()?;
        let mut end = first.end_slot();
        while let Some(run) = runs.next_if(|run| run.first_slot <= end + rounding(end)) {
            end = end.max(run.end_slot());
        }
        Some((first.first_slot, end))
    })
}
