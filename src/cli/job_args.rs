//! The flags that `push`, `rollback` and `assign` share, and the request that they make.

use std::{env, fs, time::Duration};

use fdist_proto::{ReleaseName, Span};

use super::nights;
use crate::{
    host::Clock,
    model::{
        admin::Push,
        job::{Pilot, PilotSize},
        releases::Hours,
        schedule::Scheme,
    },
};

/// The flags that say which peers get a release, and when.
#[derive(clap::Args)]
pub struct TargetArgs {
    /// Only this group or peer; may be repeated [default: every peer]
    #[arg(long, value_name = "GROUP|PEER")]
    to: Vec<String>,
    /// Start at this local time, such as 02:00 or "2027-01-09 02:00"
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    /// Stop at this local time, and go on in the same hours the next night
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
}

/// The flags that say how a job runs, and how the command waits for it.
#[derive(clap::Args)]
pub struct JobArgs {
    #[command(flatten)]
    pub targets: TargetArgs,
    /// The kind of schedule: auto, opt, opt-k2, chain, serial or parallel
    #[arg(long, value_name = "S", default_value = "auto")]
    scheme: Scheme,
    /// How many blocks to cut it into [default: whatever costs least]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    blocks: Option<u64>,
    #[command(flatten)]
    pilots: PilotArgs,
    /// Exit with status 4 if a peer's on-delivery program fails
    #[arg(long, conflicts_with = "detach")]
    pub require_install: bool,
    /// Show the plan and its cost, and send nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Print the job's number and return at once
    #[arg(long, conflicts_with = "dry_run")]
    pub detach: bool,
}

/// The flags that say who goes first.
#[derive(clap::Args)]
pub struct PilotArgs {
    /// Try it on this many peers first, the pilots, and stop if it fails there
    #[arg(long, value_name = "N|N%", value_parser = pilot_size)]
    pilot: Option<PilotSize>,
    /// The share of the pilots that must receive and install it
    #[arg(long, value_name = "N%", default_value = "95%", value_parser = percent, requires = "pilot")]
    pilot_pass: f64,
    /// Wait this long after the pilots have succeeded, so that you can still cancel the job
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration, requires = "pilot")]
    soak: Option<Duration>,
}

impl TargetArgs {
    /// A request to push this name, with no pilot and whatever schedule costs least.
    pub fn request(&self, name: ReleaseName) -> anyhow::Result<Push> {
        Ok(Push {
            name,
            rollback: false,
            targets: self.to.clone(),
            scheme: Scheme::Auto,
            blocks: None,
            nights: nights::nights(self.at.as_deref(), self.until.as_deref(), Clock::new().wall())?,
            pilot: None,
            dry_run: false,
            user: Some(current_user()),
        })
    }

    /// The hours of an assignment that is made with these flags.
    pub fn hours(&self) -> anyhow::Result<Hours> {
        nights::hours(self.at.as_deref(), self.until.as_deref(), Clock::new().wall())
    }
}

impl JobArgs {
    pub fn request(&self, name: ReleaseName) -> anyhow::Result<Push> {
        Ok(Push {
            scheme: self.scheme,
            blocks: self.blocks,
            pilot: self.pilots.pilot(),
            dry_run: self.dry_run,
            ..self.targets.request(name)?
        })
    }

    pub fn soak(&self) -> Span {
        self.pilots.soak()
    }
}

impl PilotArgs {
    pub fn pilot(&self) -> Option<Pilot> {
        self.pilot.map(|size| Pilot { size, pass_percent: self.pilot_pass })
    }

    pub fn soak(&self) -> Span {
        self.soak.map_or(Span::ZERO, Span::from)
    }
}

pub fn current_user() -> String {
    user(|variable| env::var(variable).ok())
}

/// Who runs the command. Under sudo the login name is root's, so sudo's own record comes first.
fn user(variable: impl Fn(&str) -> Option<String>) -> String {
    let mut names = ["SUDO_USER", "LOGNAME", "USER"].into_iter().filter_map(variable);
    let name = names.find(|name| !name.is_empty());
    name.unwrap_or_else(|| {
        let accounts = fs::read_to_string("/etc/passwd").unwrap_or_default();
        account_name(&accounts, rustix::process::getuid().as_raw())
    })
}

/// The name that `/etc/passwd` gives the uid, or else the uid itself.
fn account_name(accounts: &str, uid: u32) -> String {
    let uid = uid.to_string();
    let account = accounts.lines().find(|line| line.split(':').nth(2) == Some(&uid));
    account.and_then(|line| line.split(':').next()).map_or(format!("uid {uid}"), str::to_owned)
}

fn pilot_size(text: &str) -> Result<PilotSize, &'static str> {
    match (text.parse(), percent(text)) {
        (Ok(peers @ 1..), _) => Ok(PilotSize::Peers(peers)),
        (_, Ok(share)) if share > 0.0 && text.ends_with('%') => Ok(PilotSize::Percent(share)),
        _ => Err("give a number of peers, such as 10, or a share above 0, such as 5%"),
    }
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let share = text.strip_suffix('%').unwrap_or(text).parse().ok();
    share.filter(|share| (0.0..=100.0).contains(share)).ok_or("give a share from 0% to 100%")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_user_is_the_one_behind_sudo_or_the_login_name_or_the_uid() {
        let with_sudo = |sudo: &str| {
            user(|variable| Some(if variable == "SUDO_USER" { sudo } else { "root" }.to_owned()))
        };
        assert_eq!([with_sudo("ada"), with_sudo("")], ["ada", "root"]);
        let accounts = "root:x:0:0::/root:/bin/sh\nada:x:1000:7::/home/ada:/bin/sh\n";
        assert_eq!([1000, 7].map(|uid| account_name(accounts, uid)), ["ada", "uid 7"]);
    }

    #[test]
    fn a_pilot_is_a_count_or_a_share_of_some_peers() {
        assert_eq!(pilot_size("10"), Ok(PilotSize::Peers(10)));
        assert_eq!(pilot_size("2.5%"), Ok(PilotSize::Percent(2.5)));
        for wrong in ["0", "0%", "101%", "-1", "0.5", "NaN%", "%", ""] {
            assert!(pilot_size(wrong).is_err(), "{wrong}");
        }
    }
}
