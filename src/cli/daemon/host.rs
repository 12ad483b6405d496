//! The flags that both daemons share.

use std::net::{Ipv6Addr, SocketAddr};

use fdist_proto::{BadHostPort, HostPort, MAX_NAME_BYTES, Span};

use crate::{
    cli::exit::usage,
    config::HostConfig,
    model::units::{Joules, Rate, Seconds, Watts},
};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "This machine")]
pub struct HostArgs {
    /// The speed of its network link, such as 1Gbit [default: detected, then learned]
    #[arg(long, value_name = "RATE")]
    link_rate: Option<Rate>,
    /// The speed at which the link receives, if that differs from --link-rate
    #[arg(long, value_name = "RATE")]
    download_rate: Option<Rate>,
    /// A cap on the rate at which fdist sends, and at which it receives
    #[arg(long, value_name = "RATE")]
    max_rate: Option<Rate>,
    /// Power when awake [default: 70]
    #[arg(long, value_name = "W")]
    watts: Option<Watts>,
    /// Power when asleep [default: 3]
    #[arg(long, value_name = "W")]
    sleep_watts: Option<Watts>,
    /// The fixed energy of handling one block [default: 0.001]
    #[arg(long, value_name = "J")]
    block_joules: Option<Joules>,
    /// The time to wake, and again to go to sleep [default: 3s, then learned; coordinator: 0s]
    #[arg(long, value_name = "DURATION", value_parser = span("0s", "10m"))]
    switch_time: Option<Span>,
    /// The building that it is in
    #[arg(long, value_name = "NAME", value_parser = label)]
    site: Option<String>,
    /// The network switch or Wi-Fi radio that it is on [default: found by fdist]
    #[arg(long, value_name = "NAME", value_parser = label)]
    zone: Option<String>,
    /// Send packets one by one, for a network card whose UDP offload is broken
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    no_offload: Option<bool>,
}

impl HostArgs {
    pub fn resolve(self) -> anyhow::Result<HostConfig> {
        let default = HostConfig::default();
        let watts = self.watts.unwrap_or(default.watts);
        let sleep_watts = self.sleep_watts.unwrap_or(default.sleep_watts);
        if watts <= sleep_watts {
            return Err(usage(format!(
                "--watts ({}) must be more than --sleep-watts ({}); set both",
                watts.0, sleep_watts.0
            )));
        }
        Ok(HostConfig {
            link_rate: self.link_rate,
            download_rate: self.download_rate,
            max_rate: self.max_rate,
            watts,
            sleep_watts,
            block_joules: self.block_joules.unwrap_or(default.block_joules),
            switch_time: self.switch_time,
            site: self.site,
            zone: self.zone,
            offload: self.no_offload != Some(true),
        })
    }
}

/// A parser of durations from `least` to `most`.
pub fn span(
    least: &'static str,
    most: &'static str,
) -> impl Fn(&str) -> Result<Span, String> + Clone + Send + Sync {
    move |text| {
        let span = |text: &str| match text.parse::<Seconds>() {
            Ok(seconds) => Ok(Span::from_secs_f64(seconds.0)),
            Err(error) => Err(error.to_string()),
        };
        let value = span(text)?;
        if !(span(least)?..=span(most)?).contains(&value) {
            return Err(format!("expected a duration from {least} to {most}"));
        }
        Ok(value)
    }
}

pub fn label(text: &str) -> Result<String, String> {
    match text.trim() {
        label if (1..=MAX_NAME_BYTES).contains(&label.len()) => Ok(label.to_owned()),
        _ => Err(format!("expected 1 to {MAX_NAME_BYTES} bytes of text")),
    }
}

pub fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse()
        .map_err(|_| "expected an IP address and a port, such as 127.0.0.1:7460 or [::]:7460")
}

/// A host with a port, or without one, which then is `port`.
pub fn host_port(text: &str, port: u16) -> Result<HostPort, BadHostPort> {
    match text.parse::<Ipv6Addr>() {
        Ok(address) => SocketAddr::from((address, port)).try_into(),
        Err(_) => text.parse().or_else(|_| format!("{text}:{port}").parse()),
    }
}
