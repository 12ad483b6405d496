//! `fdist simulate`.

use std::{collections::BTreeMap, path::PathBuf};

use fdist_proto::{MAX_PAYLOAD_BYTES, Span};
use serde::Serialize;

use super::{
    Context,
    exit::{Exit, usage},
    fleet::{FleetArgs, NamedFleet},
    plan::refusal,
    report::save_page,
};
use crate::{
    coordinator::live_request,
    model::{
        admin::Tariff,
        fleet::SERVER,
        network::Zone,
        units::{Bytes, Joules, Rate, Seconds},
    },
    plan::{self, Plan, PlanError, PlanRequest},
    report::{
        Report,
        terminal::{Style, paragraph},
        text,
        words::count,
    },
    sim::{self, Defect, Disclosure, Lie, Queue, Scenario},
};

/// The simulator's work grows with the number of heartbeats, and so with the hosts' total time awake.
const MAX_AWAKE_SECONDS: f64 = 3e7;
const MAX_PEERS: usize = 100_000;
/// How long a machine that restarts or is unplugged, or the coordinator, is away.
const OUTAGE: Span = Span::seconds(30);
/// What is left of a slow peer's link.
const SLOW_SHARE: f64 = 0.2;

/// Simulate a push to any fleet, with late wake-ups, slow links and other faults
#[derive(clap::Args)]
#[command(after_help = "Example:
  fdist simulate --peers 1000 --size 4GiB --wake-spread 3s --never-wake 1% --die 0.1%")]
pub struct Args {
    #[command(flatten)]
    fleet: FleetArgs,
    /// The payload rate of each uplink that --switch gives none; the coordinator is not told
    /// [default: no limit]
    #[arg(long, value_name = "R", allow_hyphen_values = true)]
    uplink: Option<Rate>,
    /// Tell the coordinator neither the hosts' zones nor --switch and --radio
    #[arg(long)]
    unknown_network: bool,
    /// Let the switches announce themselves to their hosts
    #[arg(long)]
    lldp: bool,
    /// Give a full link a queue of 0.5 ms that drops pings, in place of one of 35 ms
    #[arg(long)]
    shallow_queues: bool,
    /// The standard deviation of a factor on each transfer's rate, such as 0.07 or 7%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    noise: f64,
    /// Each wake-up is late by up to this
    #[arg(long, value_name = "D", default_value = "0s", allow_hyphen_values = true)]
    wake_spread: Seconds,
    /// Let magic packets wake the peers
    #[arg(long)]
    wake_on_lan: bool,
    /// The share of peers that never wake
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    never_wake: f64,
    /// The share that die during their download
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    die: f64,
    /// The share that lose power during their download, for 30 s
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    restart: f64,
    /// The share whose cable is out during their download, for 30 s
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    unplug: f64,
    /// The share that start to send wrong bytes
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    corrupt: f64,
    /// The share whose link carries a fifth of what they declare
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    slow: f64,
    /// The share that lie in a survey of the network
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    lie: f64,
    /// Kill the coordinator this long into the job, for 30 s
    #[arg(long, value_name = "D", allow_hyphen_values = true)]
    kill_coordinator: Option<Seconds>,
    /// The same seed gives the same night
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Also write the report as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Serialize)]
struct Simulated {
    #[serde(flatten)]
    report: Report,
    simulation: GroundTruth,
}

/// What only the simulator can know, for the peers that were alive at the end.
#[derive(Serialize)]
struct GroundTruth {
    seed: u64,
    live_peers: usize,
    /// Their energy for all the time that fdist kept them awake, outside their windows too. It
    /// includes δ for each planned slot.
    live_joules: Joules,
    /// Their share of the plan for a night without faults.
    fault_free_joules: Joules,
    /// What all hosts sent in surveys, and their time in them together.
    probe_bytes: Bytes,
    probe_seconds: Seconds,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    let (scenario, plan) = args.scenario()?;
    let outcome = sim::simulate(&scenario).map_err(usage)?;
    let planned = || scenario.fleet.hosts.iter().zip(&plan.cost.hosts).skip(1);
    let live = || outcome.peers.iter().zip(planned()).filter(|(peer, _)| !peer.down);
    let simulation = GroundTruth {
        seed: args.seed,
        live_peers: live().count(),
        live_joules: live()
            .map(|(peer, (host, cost))| peer.joules + host.block_joules * cost.active_slots)
            .sum(),
        fault_free_joules: live().map(|(_, (_, cost))| cost.energy).sum(),
        probe_bytes: outcome.probes.bytes,
        probe_seconds: outcome.probes.host_time.into(),
    };
    let simulated =
        Simulated { report: Report::new(&outcome.ledger, &Tariff::default()), simulation };
    if let Some(file) = &args.html {
        save_page(file, &simulated.report)?;
    }
    context.print(&simulated, |out| {
        let GroundTruth { seed, live_peers, live_joules, fault_free_joules, .. } =
            simulated.simulation;
        text::write(out, &simulated.report, Style::for_stdout())?;
        writeln!(out)?;
        let peers = count(live_peers, "live peer");
        let verdict = format!(
            "Simulated with seed {seed}: the {peers} used {live_joules}, against \
             {fault_free_joules} in the plan without faults."
        );
        paragraph(out, 0, &verdict)
    })?;
    Ok(Exit::Done)
}

impl Args {
    /// The night to simulate, and the plan that it would follow without faults.
    fn scenario(&self) -> anyhow::Result<(Scenario, Plan)> {
        let NamedFleet { mut fleet, mut names, zones, request, .. } = self.fleet.describe()?;
        names.remove(SERVER);
        if names.len() > MAX_PEERS || request.size.0 > MAX_PAYLOAD_BYTES {
            return Err(usage(format!(
                "simulate takes up to {MAX_PEERS} peers and a --size of {}; `fdist plan` takes more",
                Bytes(MAX_PAYLOAD_BYTES)
            )));
        }
        // A live coordinator never sleeps.
        fleet.hosts[SERVER].switch_time = Seconds(0.0);
        let defaults = Scenario::new(fleet, names, request.size);
        let mut scenario = Scenario {
            scheme: request.scheme,
            blocks: request.blocks,
            max_awake: request.max_awake.unwrap_or(defaults.max_awake),
            zone_names: zone_names(zones),
            declares_tree: !self.unknown_network,
            uplink: self.uplink,
            queue: if self.shallow_queues { Queue::SHALLOW } else { Queue::DEEP },
            noise: self.noise,
            wake_spread: Span::from_secs_f64(self.wake_spread.0),
            coordinator_outages: self
                .kill_coordinator
                .map(|after| (Span::from_secs_f64(after.0), OUTAGE))
                .into_iter()
                .collect(),
            seed: self.seed,
            ..defaults
        };
        let (zone, lldp) = (!self.unknown_network, self.lldp);
        scenario.disclose(Disclosure { zone, lldp, ..Disclosure::default() });
        for peer in &mut scenario.peers {
            peer.wake_on_lan = self.wake_on_lan;
        }
        scenario.inject(self.never_wake, Defect::Dies, false);
        scenario.inject(self.die, Defect::Dies, true);
        scenario.inject(self.restart, Defect::Restarts(OUTAGE), true);
        scenario.inject(self.unplug, Defect::Unplugged(OUTAGE), true);
        scenario.inject(self.corrupt, Defect::SendsWrongBytes, true);
        scenario.inject(self.slow, Defect::Slow(SLOW_SHARE), false);
        scenario.inject(self.lie, Defect::Lies(Lie::Random), false);

        if let Some(blocks) = request.blocks.filter(|blocks| *blocks > request.size.0.max(1)) {
            return Err(refusal(PlanError::MoreBlocksThanBytes { blocks, bytes: request.size.0 }));
        }
        let live = PlanRequest {
            scheme: request.scheme,
            blocks: request.blocks,
            ..live_request(request.size, scenario.max_awake)
        };
        let plan = plan::plan(&scenario.fleet, &live).map_err(refusal)?;
        let awake: Seconds = plan.cost.hosts.iter().map(|host| host.awake()).sum();
        let switches = scenario.fleet.network.switches.iter().filter(|_| self.unknown_network);
        let unknown_rates = switches.filter_map(|switch| switch.rate).chain(self.uplink);
        let through_uplink = unknown_rates
            .reduce(Rate::min)
            .map_or(0.0, |uplink| (request.size / uplink).0 * scenario.peers.len() as f64);
        if awake.0.max(through_uplink) > MAX_AWAKE_SECONDS {
            let most = Seconds(MAX_AWAKE_SECONDS);
            return Err(usage(format!(
                "the hosts would be awake for more than {most} together, which is too long to simulate; lower --size or --peers, or use `fdist plan`"
            )));
        }
        Ok((scenario, plan))
    }
}

/// The zones' names in the order of their numbers.
fn zone_names(zones: BTreeMap<Option<String>, Zone>) -> Vec<String> {
    let by_number: BTreeMap<_, _> = zones.into_iter().map(|(name, zone)| (zone, name)).collect();
    by_number.into_values().map(|name| name.unwrap_or_else(|| "(no zone)".into())).collect()
}

fn share(text: &str) -> Result<f64, &'static str> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    share
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("give a share from 0 to 1, or from 0% to 100%")
}
