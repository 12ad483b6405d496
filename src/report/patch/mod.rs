//! `fdist patch` as text, JSON and CSV: how the machines stand, what a run would do, and what it did.

mod preview;
mod run;
mod status;

use std::io::{self, Write};

use fdist_proto::OsFault;
use serde::Serialize;

pub use self::{
    preview::write_preview,
    run::{RunReport, RunState},
    status::{MachineLine, PatchStatus, Standing},
};
use super::{
    terminal::{Style, hanging},
    words::{DisplayTime, Tone, count, some_of},
};
use crate::model::{
    job::PilotSize,
    patch::{StandingOrder, WEEKDAYS},
    units::Bytes,
};

const MOST_NAMES: usize = 8;
const MOST_CONCERNS: usize = 12;
const NOBODY: &str =
    "set `os-updates = \"security\"` in /etc/fdist/peer.toml on each machine, and restart fdistd";

/// A standing order.
#[derive(Debug, Serialize)]
pub struct OrderLine {
    /// Groups and peers; empty for every peer.
    pub targets: Vec<String>,
    pub days: Vec<&'static str>,
    pub at: String,
    pub until: Option<String>,
    pub pilot: Option<String>,
    pub soak_seconds: f64,
    pub next: Option<DisplayTime>,
}

/// The machines that share one cause.
#[derive(Debug)]
pub struct Concern {
    pub tone: Tone,
    pub title: &'static str,
    pub peers: Vec<String>,
    pub text: String,
}

impl From<&StandingOrder> for OrderLine {
    fn from(StandingOrder { order, next, .. }: &StandingOrder) -> Self {
        let time = |seconds: u32| match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
            (hour, minute, 0) => format!("{hour:02}:{minute:02}"),
            (hour, minute, second) => format!("{hour:02}:{minute:02}:{second:02}"),
        };
        let days = order.every.iter().flat_map(|every| WEEKDAYS.iter().zip(every.days));
        Self {
            targets: order.targets.clone(),
            days: days.filter(|(_, is_on)| *is_on).map(|(name, _)| &name[..3]).collect(),
            at: order.every.map(|every| time(every.at)).unwrap_or_default(),
            until: order.every.and_then(|every| every.until).map(time),
            pilot: order.pilot.map(|pilot| match pilot.size {
                PilotSize::Peers(peers) => peers.to_string(),
                PilotSize::Percent(share) => format!("{share}%"),
            }),
            soak_seconds: order.soak.as_secs_f64(),
            next: next.map(DisplayTime),
        }
    }
}

impl OrderLine {
    /// Such as "lab, every day from 02:00 to 05:00, with a pilot of 5%". It is not escaped.
    pub fn describe(&self) -> String {
        let targets =
            if self.targets.is_empty() { "all peers".into() } else { self.targets.join(" and ") };
        let days = if self.days.len() == 7 { "day".into() } else { self.days.join(",") };
        let hours = self
            .until
            .as_ref()
            .map_or(format!("at {}", self.at), |until| format!("from {} to {until}", self.at));
        let mut text = format!("{targets}, every {days} {hours}");
        text.extend(self.pilot.as_ref().map(|pilot| format!(", with a pilot of {pilot}")));
        if self.soak_seconds > 0.0 {
            let soak = std::time::Duration::from_secs_f64(self.soak_seconds);
            text += &format!(" and a soak of {}", humantime::format_duration(soak));
        }
        text.extend(self.next.map(|next| format!("; next on {next}")));
        text
    }
}

impl Concern {
    /// Joins the machines that have the same title and text, the worst first.
    fn gather<'a>(
        all: impl Iterator<Item = ((Tone, &'static str), &'a str, &'a str)>,
    ) -> Vec<Self> {
        let mut groups = std::collections::BTreeMap::<_, Vec<String>>::new();
        for (state, text, peer) in all {
            groups.entry((state, text)).or_default().push(peer.to_owned());
        }
        let concern = |(((tone, title), text), peers): (((_, _), &str), _)| Self {
            tone,
            title,
            peers,
            text: text.into(),
        };
        groups.into_iter().map(concern).collect()
    }

    pub fn which(&self) -> String {
        some_of(&self.peers, MOST_NAMES)
    }

    /// The cause, and the next step if the text has one.
    pub fn parts(&self) -> (&str, Option<&str>) {
        self.text.split_once("; ").map_or((&self.text, None), |(cause, next)| (cause, Some(next)))
    }
}

fn write_concerns(out: &mut dyn Write, concerns: &[Concern], style: Style) -> io::Result<()> {
    for concern in concerns.iter().take(MOST_CONCERNS) {
        let (cause, next_step) = concern.parts();
        writeln!(
            out,
            "\n{}: {}",
            style.paint(concern.tone, concern.title),
            count(concern.peers.len(), "machine")
        )?;
        hanging(out, "  Which      ", &concern.which())?;
        hanging(out, if next_step.is_some() { "  Cause      " } else { "  What       " }, cause)?;
        next_step.map_or(Ok(()), |next_step| hanging(out, "  Next step  ", next_step))?;
    }
    match concerns.len().saturating_sub(MOST_CONCERNS) {
        0 => Ok(()),
        more => writeln!(out, "\nAnd {more} more of these; --json lists every one."),
    }
}

fn write_errors(out: &mut dyn Write, errors: &[String]) -> io::Result<()> {
    errors.iter().try_for_each(|error| hanging(out, "  Upstream  ", error))
}

/// Compares the bytes of packages. Each machine would also fetch the indexes for itself.
fn wan(fetched: Bytes, separate: Bytes) -> String {
    format!("{fetched} of packages, against {separate} if each machine downloaded for itself")
}

fn left_out(peers: usize) -> Option<String> {
    (peers > 0).then(|| format!("{} whose os-updates is off or report", count(peers, "peer")))
}

fn fault_name(fault: OsFault) -> &'static str {
    match fault {
        OsFault::Untrusted => "refused",
        OsFault::Expired => "expired",
        OsFault::Missing => "package missing",
        OsFault::Locked => "dpkg locked",
        OsFault::Script => "script failed",
        OsFault::DiskFull => "disk full",
        OsFault::Interrupted => "cut off",
        OsFault::NoTime => "no time",
        OsFault::Other => "failed",
    }
}
