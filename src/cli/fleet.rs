//! The flags that describe a fleet and a push to it, which `plan` and `simulate` share.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use fdist_proto::PeerName;

use super::{admin, exit::usage};
use crate::{
    config::{
        fleet::{self, FleetRow, SERVER_NAME},
        switches,
    },
    model::{
        fleet::{Fleet, Host, SERVER},
        network::{DeclaredSwitch, Network, Zone},
        schedule::Scheme,
        units::{
            Bytes, DEFAULT_BLOCK_JOULES, DEFAULT_SWITCH_TIME, DEFAULT_WATTS, Joules, Rate, Seconds,
            Watts,
        },
    },
    plan::{MAX_BLOCKS, MAX_PEERS, PlanRequest},
};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("hosts").required(true)))]
pub struct FleetArgs {
    /// This many peers, all alike, and a server like them
    #[arg(long, value_name = "N", group = "hosts", allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_PEERS))]
    peers: Option<u64>,
    /// A CSV file with a row per host; the flags below fill what it leaves out
    #[arg(long, value_name = "FILE", group = "hosts")]
    fleet: Option<PathBuf>,
    /// How much to send
    #[arg(long, value_name = "B", allow_hyphen_values = true)]
    size: Bytes,
    /// The rate of each link in each direction, without packet headers
    #[arg(long, value_name = "R", default_value = "1Gbit", allow_hyphen_values = true)]
    rate: Rate,
    /// The rate for receiving, if that differs from --rate
    #[arg(long, value_name = "R", allow_hyphen_values = true)]
    download_rate: Option<Rate>,
    /// Power while awake
    #[arg(long, value_name = "W", default_value_t = DEFAULT_WATTS, allow_hyphen_values = true)]
    watts: Watts,
    /// Power while asleep
    #[arg(long, value_name = "W", default_value = "0", allow_hyphen_values = true)]
    sleep_watts: Watts,
    /// The fixed energy of handling one block
    #[arg(long, value_name = "J", default_value_t = DEFAULT_BLOCK_JOULES, allow_hyphen_values = true)]
    block_joules: Joules,
    /// The time to wake, and again to go to sleep
    #[arg(long, value_name = "D", default_value_t = DEFAULT_SWITCH_TIME, allow_hyphen_values = true)]
    switch_time: Seconds,
    /// How many blocks to cut it into [default: whatever costs least]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_BLOCKS))]
    blocks: Option<u64>,
    /// The kind of schedule: auto, opt, opt-k2, chain, serial or parallel
    #[arg(long, value_name = "S", default_value = "auto")]
    scheme: Scheme,
    /// The most peers of one site that are awake at once [default: any in plan, 256 in simulate]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    max_awake: Option<u64>,
    /// A zone's switch, the switch that it lies behind, and its uplink's payload rate; repeatable
    #[arg(long, value_name = "NAME[,behind=NAME][,uplink=RATE]", value_parser = switches::switch)]
    switch: Vec<DeclaredSwitch>,
    /// A zone whose hosts share one radio, its switch, and its payload rate; repeatable
    #[arg(long, value_name = "NAME[,behind=NAME][,rate=RATE]", value_parser = switches::radio)]
    radio: Vec<DeclaredSwitch>,
}

/// A fleet with its names, and what to push to it.
pub struct NamedFleet {
    pub fleet: Fleet,
    /// The name of every host, with the server first.
    pub names: Vec<PeerName>,
    /// The number that the planner uses for each site's name.
    pub sites: BTreeMap<Option<String>, u32>,
    /// The same for each zone's name.
    pub zones: BTreeMap<Option<String>, Zone>,
    pub request: PlanRequest,
}

/// Reads a fleet file, and warns about the columns that fdist does not use.
pub fn read_rows(path: &Path) -> anyhow::Result<Vec<FleetRow>> {
    let file = fleet::read(path).map_err(usage)?;
    if !file.unknown_columns.is_empty() {
        let columns = file.unknown_columns.join(", ");
        admin::tell(&format!("warning: these columns are not used: {columns}"));
    }
    Ok(file.rows)
}

impl FleetArgs {
    pub fn describe(&self) -> anyhow::Result<NamedFleet> {
        let request = PlanRequest {
            scheme: self.scheme,
            blocks: self.blocks,
            max_awake: self.max_awake,
            ..PlanRequest::new(self.size)
        };
        let (fleet, names) = (Fleet::flat(vec![self.default_host()]), vec![SERVER_NAME.parse()?]);
        let unnamed = || BTreeMap::from([(None, 0)]);
        let mut described =
            NamedFleet { fleet, names, sites: unnamed(), zones: unnamed(), request };
        for index in 0..self.peers.unwrap_or(0) {
            described.fleet.hosts.push(self.default_host());
            described.names.push(format!("peer{index}").parse()?);
        }
        if let Some(path) = &self.fleet {
            self.add_rows(read_rows(path)?, &mut described);
            if described.names.len() == 1 {
                return Err(usage(format!("{path:?} lists no peer; add a row for each")));
            }
        }
        described.fleet.network = self.network(&mut described.zones)?;
        let mut hosts = described.fleet.hosts.iter().zip(&described.names);
        if let Some((host, name)) = hosts.find(|(host, _)| host.sleep_watts > host.watts) {
            return Err(usage(format!(
                "{:?} would draw {} asleep but {} awake; lower --sleep-watts",
                name.as_str(),
                host.sleep_watts,
                host.watts
            )));
        }
        Ok(described)
    }

    /// The tree that the flags describe. `zones` are those of the hosts, and gain the others.
    fn network(&self, zones: &mut BTreeMap<Option<String>, Zone>) -> anyhow::Result<Network> {
        let declared = [self.switch.as_slice(), &self.radio].concat();
        let with_hosts: BTreeSet<String> = zones.keys().flatten().cloned().collect();
        let network = switches::network(&declared, zones).map_err(usage)?;
        let names: BTreeSet<_> = declared.iter().map(|switch| &switch.name).collect();
        let parents: BTreeSet<_> = declared.iter().filter_map(|it| it.behind.as_ref()).collect();
        if let Some(name) = parents.difference(&names).find(|name| !with_hosts.contains(**name)) {
            return Err(usage(format!(
                "`behind` names {name:?}, which is no host's zone; check its spelling, or describe \
                 it with --switch"
            )));
        }
        if let Some(name) = names.difference(&parents).find(|name| !with_hosts.contains(**name)) {
            return Err(usage(format!(
                "no host is in the zone {name:?}, and no switch lies behind it; check the `zone` \
                 column of the --fleet file"
            )));
        }
        Ok(network)
    }

    fn default_host(&self) -> Host {
        Host {
            watts: self.watts,
            sleep_watts: self.sleep_watts,
            block_joules: self.block_joules,
            switch_time: self.switch_time,
            upload: self.rate,
            download: self.download_rate.unwrap_or(self.rate),
            site: 0,
            zone: 0,
            can_sleep: true,
            can_relay: true,
        }
    }

    fn add_rows(&self, rows: Vec<FleetRow>, described: &mut NamedFleet) {
        let number = |numbers: &mut BTreeMap<_, u32>, label| {
            let next = numbers.len() as u32;
            *numbers.entry(label).or_insert(next)
        };
        for row in rows {
            let is_server = row.is_server();
            let upload = row.rate.unwrap_or(self.rate);
            let host = Host {
                watts: row.watts.unwrap_or(self.watts),
                sleep_watts: row.sleep_watts.unwrap_or(self.sleep_watts),
                block_joules: row.block_joules.unwrap_or(self.block_joules),
                switch_time: row.switch_time.unwrap_or(self.switch_time),
                upload,
                download: row.download_rate.or(self.download_rate).unwrap_or(upload),
                site: number(&mut described.sites, row.site),
                zone: number(&mut described.zones, row.zone),
                ..self.default_host()
            };
            if is_server {
                described.fleet.hosts[SERVER] = host;
            } else {
                described.fleet.hosts.push(host);
                // A list of transfers must tell a peer that is called "server" from the server.
                let distinct =
                    "server (peer)".parse().ok().filter(|_| row.name.as_str() == SERVER_NAME);
                described.names.push(distinct.unwrap_or(row.name));
            }
        }
    }
}
