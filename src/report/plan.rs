//! The output of `fdist plan`, as JSON and as text. The fleet need not exist.

use std::io::{self, Write};

use fdist_proto::PeerName;
use serde::{Serialize, Serializer};

use super::{
    terminal::{Style, Table, paragraph, plain},
    words::count,
};
use crate::{
    model::{
        fleet::Fleet,
        schedule::Scheme,
        units::{Bytes, Joules, Seconds},
    },
    plan::{Baselines, Plan},
};

/// Slot numbers are sums of fractions, so a whole number can be off by this much.
const ROUNDING: f64 = 1e-6;

#[derive(Serialize)]
pub struct PlanReport<'a> {
    scheme: Scheme,
    peers: usize,
    size_bytes: Bytes,
    blocks: u64,
    slots: u64,
    slot_seconds: Seconds,
    makespan_seconds: Seconds,
    energy_joules: Joules,
    lower_bound_joules: Joules,
    serial_joules: Joules,
    parallel_joules: Joules,
    /// The total over all hosts, including the server.
    awake_seconds: Seconds,
    wakeups: usize,
    /// How many copies of the payload pass between zones.
    zone_crossings: f64,
    /// How many copies of the payload pass between sites.
    site_crossings: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    transfers: Option<Vec<Transfer<'a>>>,
}

#[derive(Serialize)]
struct Transfer<'a> {
    #[serde(serialize_with = "whole_if_possible")]
    slot: f64,
    from: &'a PeerName,
    to: &'a PeerName,
    block: u64,
}

impl<'a> PlanReport<'a> {
    pub fn new(fleet: &Fleet, plan: &Plan, baselines: Baselines) -> Self {
        let Plan { schedule, cost, .. } = plan;
        Self {
            scheme: plan.scheme,
            peers: fleet.peers().len(),
            size_bytes: schedule.size,
            blocks: schedule.blocks,
            slots: (schedule.slots() - ROUNDING).ceil() as u64,
            slot_seconds: schedule.slot,
            makespan_seconds: cost.makespan,
            energy_joules: cost.energy,
            lower_bound_joules: plan.lower_bound,
            serial_joules: baselines.serial,
            parallel_joules: baselines.parallel,
            awake_seconds: cost.hosts.iter().map(|host| host.awake()).sum(),
            wakeups: cost.hosts.iter().map(|host| host.windows.len()).sum(),
            zone_crossings: cost.zone_crossings,
            site_crossings: cost.site_crossings,
            transfers: None,
        }
    }

    /// Adds every block's transfer, in the order of their slots. `names` has a name for each host.
    pub fn with_transfers(self, plan: &Plan, names: &'a [PeerName]) -> Self {
        let mut transfers = Vec::new();
        for run in &plan.schedule.runs {
            let (from, to) = (&names[run.from], &names[run.to]);
            transfers.extend((0..run.count).map(|i| Transfer {
                slot: run.slot(i),
                from,
                to,
                block: run.block(i),
            }));
        }
        transfers.sort_by(|a, b| a.slot.total_cmp(&b.slot));
        Self { transfers: Some(transfers), ..self }
    }

    pub fn write(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        let (peers, blocks) = (count(self.peers, "peer"), count(self.blocks as usize, "block"));
        writeln!(
            out,
            "{}",
            style.bold(&format!("{} to {peers}: {} in {blocks}", self.size_bytes, self.scheme))
        )?;
        let awake = self.awake_seconds / (self.peers + 1) as f64;
        let (slots, wakeups) = (count(self.slots as usize, "slot"), count(self.wakeups, "wake-up"));
        paragraph(
            out,
            2,
            &format!("It takes {}: {slots} of {}.", self.makespan_seconds, self.slot_seconds),
        )?;
        paragraph(
            out,
            2,
            &format!("A host is awake for {awake} on average, with {wakeups} in all."),
        )?;
        writeln!(out)?;
        let mut table = Table::new(&["predicted, above sleep", ">energy", ">of the bound"]);
        let figures = [
            ("this plan", self.energy_joules),
            ("lower bound", self.lower_bound_joules),
            ("serial", self.serial_joules),
            ("parallel", self.parallel_joules),
        ];
        for (label, energy) in figures {
            let share =
                Some(energy.0 / self.lower_bound_joules.0).filter(|share| share.is_finite());
            let share = share.map_or("-".to_owned(), |share| format!("{:.1}%", 100.0 * share));
            table.row([label.to_owned(), energy.to_string(), share].map(Into::into));
        }
        table.write(out, style)?;
        for (index, Transfer { slot, from, to, block }) in
            self.transfers.iter().flatten().enumerate()
        {
            let slot = whole(*slot).map_or_else(|| format!("{slot:.3}"), |slot| slot.to_string());
            let gap = if index == 0 { "\n" } else { "" };
            writeln!(
                out,
                "{gap}slot {slot}: block {block}, {} -> {}",
                plain(from.as_str()),
                plain(to.as_str())
            )?;
        }
        Ok(())
    }
}

fn whole(slot: f64) -> Option<u64> {
    ((slot - slot.round()).abs() < ROUNDING).then(|| slot.round() as u64)
}

fn whole_if_possible<S: Serializer>(slot: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    match whole(*slot) {
        Some(slot) => serializer.serialize_u64(slot),
        None => serializer.serialize_f64(*slot),
    }
}
