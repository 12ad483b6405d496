//! `fdist invite`

use std::time::Duration;

use clap::builder::NonEmptyStringValueParser as NonEmpty;
use fdist_proto::Token;
use serde_json::json;

use super::{
    Context, admin,
    exit::{Exit, usage},
};
use crate::{
    host::Clock,
    model::{
        admin::{AdminReply, AdminRequest},
        roster::InviteView,
    },
    report::{
        invites::{self, InviteLine},
        terminal::{Style, plain},
        words::{DisplayTime, count},
    },
};

const USUAL_TTL: Duration = Duration::from_secs(24 * 3600);

/// Make a token with which machines enrol, list the tokens, or revoke one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist invite --uses 200 --ttl 2h --group lab > token
  fdist invite --replace pc-17")]
pub struct Args {
    #[command(subcommand)]
    command: Option<InviteCommand>,
    #[command(flatten)]
    terms: Terms,
}

#[derive(clap::Subcommand)]
enum InviteCommand {
    /// List the tokens that can still be used; the tokens themselves are not stored
    #[command(after_help = "Example:\n  fdist invite list --json")]
    List,
    /// Make a token useless; the peers that have enrolled with it stay
    #[command(after_help = "Example:\n  fdist invite revoke 3f9a61c07be2")]
    Revoke {
        /// The token's id, as `fdist invite list` shows it
        id: String,
    },
}

#[derive(clap::Args, Default, PartialEq)]
struct Terms {
    /// How many machines may use it [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    uses: Option<u32>,
    /// How long it stays valid; one in a disk image needs longer [default: 24h]
    #[arg(long, value_name = "D", value_parser = lifetime)]
    ttl: Option<Duration>,
    /// A group that those machines join; may be repeated
    #[arg(long = "group", value_name = "G", value_parser = NonEmpty::new())]
    groups: Vec<String>,
    /// Let one machine take this peer's place, with its name, groups and figures; the old identity
    /// is then revoked
    #[arg(long, value_name = "PEER", conflicts_with_all = ["uses", "groups"])]
    replace: Option<String>,
}

pub fn run(Args { command, terms }: Args, context: &Context) -> anyhow::Result<Exit> {
    match command {
        None => create(terms, context)?,
        Some(_) if terms != Terms::default() => {
            return Err(usage(
                "--uses, --ttl, --group and --replace describe a new token; leave them out with \
                 `list` and `revoke`",
            ));
        }
        Some(InviteCommand::List) => list(context)?,
        Some(InviteCommand::Revoke { id }) => revoke(id, context)?,
    }
    Ok(Exit::Done)
}

fn create(Terms { uses, ttl, groups, replace }: Terms, context: &Context) -> anyhow::Result<()> {
    let (uses, ttl) = (uses.unwrap_or(1), ttl.unwrap_or(USUAL_TTL));
    let request = match replace.clone() {
        Some(name) => AdminRequest::InviteReplacement { name, ttl: ttl.into() },
        None => AdminRequest::Invite { uses: uses.into(), ttl: ttl.into(), groups: groups.clone() },
    };
    let AdminReply::Token(token) = admin::ask(&context.state_dir, &request)? else {
        return Err(admin::unexpected());
    };
    let id = InviteView::id_of(token.parse::<Token>()?.secret().hash());
    let json = json!({
        "token": token,
        "id": id,
        "uses": uses,
        "ttl_seconds": ttl.as_secs_f64(),
        "groups": groups,
        "replaces": replace,
    });
    context.print(&json, |out| writeln!(out, "{token}"))?;
    let (machines, place) = match replace {
        Some(name) => (format!("the machine that replaces {name}"), "There"),
        None => (count(uses as usize, "machine"), "On each"),
    };
    let expiry = DisplayTime(Clock::new().wall() + ttl.into());
    admin::tell(&format!("Good for {machines} until {expiry}. {place}: sudo fdist join TOKEN"));
    admin::tell("Without the package: fdistd peer --join TOKEN");
    admin::tell(&format!("To take it back: fdist invite revoke {id}"));
    Ok(())
}

fn list(context: &Context) -> anyhow::Result<()> {
    let AdminReply::Invites(all) = admin::ask(&context.state_dir, &AdminRequest::Invites)? else {
        return Err(admin::unexpected());
    };
    let lines: Vec<_> = all.into_iter().map(InviteLine::from).collect();
    Ok(context.print(&lines, |out| match lines[..] {
        [] => writeln!(out, "No token can still be used. Make one with `fdist invite`."),
        _ => invites::write_table(out, &lines, Style::for_stdout()),
    })?)
}

fn revoke(id: String, context: &Context) -> anyhow::Result<()> {
    // Someone who has the token itself at hand should not have to look for its id.
    let id = id.parse::<Token>().map_or(id, |token| InviteView::id_of(token.secret().hash()));
    admin::order(&context.state_dir, &AdminRequest::RevokeInvite { id: id.clone() })?;
    let json = json!({ "revoked": id });
    Ok(context.print(&json, |out| writeln!(out, "Revoked the token {}.", plain(&id)))?)
}

fn lifetime(text: &str) -> anyhow::Result<Duration> {
    let ttl = humantime::parse_duration(text)?;
    anyhow::ensure!(!ttl.is_zero(), "the token would expire at once; give a time such as 1h");
    Ok(ttl)
}
