//! `fdistd coordinator`.

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf};

use clap::value_parser;
use fdist_proto::{BadHostPort, Span};

use super::{
    host::{HostArgs, host_port, label, socket_address, span},
    log::{self, Level},
    settings,
};
use crate::{
    apt,
    cli::exit::{Exit, usage},
    config::{COORDINATOR_PORT, COORDINATOR_STATE_DIR, CoordinatorConfig, switches},
    model::{
        admin::Tariff,
        network::DeclaredSwitch,
        units::{Bytes, Rate},
    },
    runtime::{Stop, run_coordinator},
};

/// Run the coordinator, which enrols the peers, keeps the releases and plans their delivery
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  fdistd coordinator --advertise depot.example.com")]
pub struct Args {
    /// A TOML file in which each flag is a key. Flags win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where it keeps its keys, its records and the releases
    #[arg(long, value_name = "DIR", default_value = COORDINATOR_STATE_DIR)]
    state_dir: PathBuf,
    /// Its UDP address [default: all addresses, port 7460]
    #[arg(long, value_name = "IP:PORT", value_parser = socket_address)]
    listen: Option<SocketAddr>,
    /// The address to put in invite tokens, by default with its own port; repeatable [default: where
    /// it listens]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = advertised)]
    advertise: Vec<String>,
    /// Serve the status page, reports and metrics over HTTP
    #[arg(long, value_name = "IP:PORT", value_parser = socket_address)]
    http: Option<SocketAddr>,
    /// Allow --http on an address other than loopback. It asks for no password
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    http_public: Option<bool>,
    /// Run PROGRAM when a night's work is over, with the paths of the report as JSON and as HTML
    #[arg(long, value_name = "PROGRAM")]
    on_night_end: Option<PathBuf>,
    /// The most peers awake at once in a site [default: 256]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_awake: Option<u64>,
    /// How long a machine may be silent before the others go on without it [default: 2s]
    #[arg(long, value_name = "DURATION", value_parser = span("500ms", "60s"))]
    patience: Option<Span>,
    /// A cap on the rate at which fdist sends into a site; may be repeated
    #[arg(long, value_name = "SITE=RATE", value_parser = site_rate)]
    site_rate: Vec<(String, Rate)>,
    /// A zone's switch, the switch that it lies behind, and what its uplink carries; repeatable
    #[arg(long, value_name = "NAME[,behind=NAME][,uplink=RATE]", value_parser = switches::switch)]
    switch: Vec<DeclaredSwitch>,
    /// A zone whose hosts share one radio, its switch, and what it carries; repeatable
    #[arg(long, value_name = "NAME[,behind=NAME][,rate=RATE]", value_parser = switches::radio)]
    radio: Vec<DeclaredSwitch>,
    /// Whether a job probes the network when it needs to, or only `fdist network survey` does
    #[arg(long, value_name = "WHEN", value_enum, default_value_t)]
    survey: Survey,
    /// Releases to keep of each name, for deltas and rollbacks [default: 3]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    keep_releases: Option<u64>,
    /// Further releases to keep of each name while peers hold them or would go back to them
    /// [default: 10]
    #[arg(long, value_name = "N")]
    keep_held: Option<u64>,
    /// Ended jobs to keep the reports of [default: 1000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    keep_jobs: Option<u64>,
    /// Where `fdist patch` fetches from, in either of apt's formats; repeatable [default: this
    /// machine's sources]
    #[arg(long, value_name = "FILE")]
    apt_sources: Vec<PathBuf>,
    /// How much of the fetched packages to keep [default: 4GiB]
    #[arg(long, value_name = "SIZE")]
    apt_cache: Option<Bytes>,
    /// The price of a kilowatt-hour, for reports
    #[arg(long, value_name = "PRICE", value_parser = amount)]
    price_per_kwh: Option<f64>,
    /// The currency of that price
    #[arg(long, value_name = "NAME", value_parser = label)]
    currency: Option<String>,
    /// The CO2 of a kilowatt-hour, for reports
    #[arg(long, value_name = "GRAMS", value_parser = amount)]
    co2_grams_per_kwh: Option<f64>,
    /// How much to log
    #[arg(long, value_name = "LEVEL", value_enum, default_value_t)]
    log_level: Level,
    #[command(flatten)]
    host: HostArgs,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
enum Survey {
    #[default]
    Auto,
    Manual,
}

pub fn run(mut args: Args) -> anyhow::Result<Exit> {
    if let Some(file) = args.config.take() {
        args = settings::merge(&file, settings::flags())?;
    }
    log::start(args.log_level);
    let config = args.resolve()?;
    apt::check_sources(&config.apt_sources).map_err(usage)?;
    super::conclude(run_coordinator(config, Stop::Signal))
}

impl Args {
    pub(super) fn resolve(self) -> anyhow::Result<CoordinatorConfig> {
        let is_public = |http: &SocketAddr| !http.ip().to_canonical().is_loopback();
        if let Some(http) = self.http.filter(is_public)
            && self.http_public != Some(true)
        {
            return Err(usage(format!(
                "--http {http} would show the fleet to anyone on the network; \
                 use 127.0.0.1:{}, or allow it with --http-public",
                http.port()
            )));
        }
        let switches = [self.switch, self.radio].concat();
        switches::network(&switches, &mut BTreeMap::new()).map_err(usage)?;
        let port = self.listen.map_or(COORDINATOR_PORT, |listen| listen.port());
        let advertise = self.advertise.iter().map(|text| {
            host_port(text, port).map_err(|_| {
                usage(format!(
                    "--advertise {text} needs a port, since --listen leaves it to chance"
                ))
            })
        });
        let default = CoordinatorConfig::new(self.state_dir);
        Ok(CoordinatorConfig {
            listen: self.listen,
            advertise: advertise.collect::<Result<_, _>>()?,
            http: self.http,
            max_awake: self.max_awake.unwrap_or(default.max_awake),
            patience: self.patience.unwrap_or(default.patience),
            keep_releases: self.keep_releases.unwrap_or(default.keep_releases),
            keep_held: self.keep_held.unwrap_or(default.keep_held),
            keep_jobs: self.keep_jobs.unwrap_or(default.keep_jobs),
            site_rates: self.site_rate.into_iter().collect(),
            switches,
            apt_sources: self.apt_sources,
            apt_cache: self.apt_cache.unwrap_or(default.apt_cache),
            auto_survey: self.survey == Survey::Auto,
            tariff: Tariff {
                price_per_kwh: self.price_per_kwh,
                currency: self.currency,
                co2_grams_per_kwh: self.co2_grams_per_kwh,
            },
            on_night_end: self.on_night_end,
            host: self.host.resolve()?,
            ..default
        })
    }
}

pub fn site_rate(text: &str) -> Result<(String, Rate), String> {
    let (site, rate) = text.rsplit_once('=').ok_or("expected SITE=RATE, such as lyon=20Mbit")?;
    Ok((label(site)?, rate.parse::<Rate>().map_err(|error| error.to_string())?))
}

/// Only checks the address, since the port that it may lack depends on another flag.
fn advertised(text: &str) -> Result<String, BadHostPort> {
    host_port(text, COORDINATOR_PORT).map(|_| text.to_owned())
}

fn amount(text: &str) -> Result<f64, &'static str> {
    let amount = text.parse().ok().filter(|amount| (0.0..1e9).contains(amount));
    amount.ok_or("expected a number that is not negative, such as 0.25")
}
