//! `fdist invite`

use std::time::Duration;

use serde_json::json;

use super::{Context, admin, exit::Exit};
use crate::{
    host::Clock,
    model::admin::{AdminReply, AdminRequest},
    report::words::{DisplayTime, count},
};

/// Make a token with which machines enrol
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist invite --uses 200 --ttl 2h --group lab > token")]
pub struct Args {
    /// How many machines may use it
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..))]
    uses: u32,
    /// How long it stays valid
    #[arg(long, value_name = "D", default_value = "24h", value_parser = lifetime)]
    ttl: Duration,
    /// A group that those machines join; may be repeated
    #[arg(long = "group", value_name = "G", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    groups: Vec<String>,
}

pub fn run(Args { uses, ttl, groups }: Args, context: &Context) -> anyhow::Result<Exit> {
    let request =
        AdminRequest::Invite { uses: uses.into(), ttl: ttl.into(), groups: groups.clone() };
    let AdminReply::Token(token) = admin::ask(&context.state_dir, &request)? else {
        return Err(admin::unexpected());
    };
    let json =
        json!({ "token": token, "uses": uses, "ttl_seconds": ttl.as_secs_f64(), "groups": groups });
    context.print(&json, |out| writeln!(out, "{token}"))?;
    let (machines, expiry) =
        (count(uses as usize, "machine"), DisplayTime(Clock::new().wall() + ttl.into()));
    admin::tell(&format!("Good for {machines} until {expiry}. On each: fdistd peer --join TOKEN"));
    Ok(Exit::Done)
}

fn lifetime(text: &str) -> anyhow::Result<Duration> {
    let ttl = humantime::parse_duration(text)?;
    anyhow::ensure!(!ttl.is_zero(), "the token would expire at once; give a time such as 1h");
    Ok(ttl)
}
