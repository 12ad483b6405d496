//! How each machine stands with its operating system.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Write},
};

use fdist_proto::{JobId, Moment, OsFault, OsPolicy};
use serde::Serialize;

use super::{Concern, NOBODY, OrderLine, fault_name, write_concerns, write_errors};
use crate::{
    model::{
        os::Summary,
        patch::{LastInstall, MachineView, PatchStatusView},
    },
    report::{
        csv::{self, Column, text},
        terminal::{Cell, Style, Table, headline, labelled},
        words::{self, DisplayTime, Tone, count},
    },
};

const DAY_SECONDS: u64 = 24 * 3600;
const MOST_ROWS: usize = 40;

const COLUMNS: [Column<MachineLine>; 18] = [
    ("name", |it| text(&it.name)),
    ("groups", |it| text(&it.groups.join(" "))),
    ("state", |it| it.state.shown().1.into()),
    ("os_updates", |it| it.os_updates.name().into()),
    ("system", |it| text(&it.system)),
    ("pending_security", |it| or_empty(it.pending_security)),
    ("held_security", |it| or_empty(it.held_security)),
    ("pending", |it| or_empty(it.pending)),
    ("days_behind", |it| or_empty(it.days_behind)),
    ("reboot_needed", |it| or_empty(it.reboot_needed)),
    ("last_result", |it| or_empty(it.last_result.as_ref().map(LastResult::describe))),
    ("last_result_at", |it| or_empty(it.last_result.as_ref().map(|it| it.at))),
    ("last_error", |it| text(&or_empty(it.last_result.as_ref().and_then(|it| it.error.as_ref())))),
    ("as_of", |it| or_empty(it.as_of)),
    ("age_seconds", |it| or_empty(it.age_seconds)),
    ("security_updates", |it| {
        text(
            &Vec::from_iter(it.security_updates.iter().map(|(name, to)| format!("{name}={to}")))
                .join(" "),
        )
    }),
    ("not_covered", |it| text(&it.not_covered.join("; "))),
    ("error", |it| text(&or_empty(it.error.as_ref()))),
];

#[derive(Debug, Default, Serialize)]
pub struct PatchStatus {
    pub orders: Vec<OrderLine>,
    /// Why the upstream could not be asked last time.
    pub errors: Vec<String>,
    /// Sorted by name.
    pub peers: Vec<MachineLine>,
}

#[derive(Debug, Serialize)]
pub struct MachineLine {
    pub name: String,
    pub groups: Vec<String>,
    pub state: Standing,
    pub os_updates: OsPolicy,
    pub system: String,
    /// The security updates that it lacks, including those that are held back.
    pub pending_security: Option<usize>,
    pub held_security: Option<usize>,
    /// All the packages that an install would bring.
    pub pending: Option<usize>,
    /// For how many whole days the oldest of its security updates has been out, at least.
    pub days_behind: Option<u64>,
    pub reboot_needed: Option<bool>,
    pub reboot_reason: Option<String>,
    pub last_result: Option<LastResult>,
    /// The earlier of when the machine was last heard and when the upstream was last asked.
    pub as_of: Option<DisplayTime>,
    pub age_seconds: Option<u64>,
    /// The names of those security updates, with their versions.
    pub security_updates: BTreeMap<String, String>,
    pub not_covered: Vec<String>,
    pub error: Option<String>,
}

/// The worst comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// Its last install has failed, and it still has something to install.
    Failed,
    Unknown,
    Behind,
    /// It lacks only security updates that it holds back itself.
    Held,
    Current,
    Off,
}

#[derive(Debug, Serialize)]
pub struct LastResult {
    pub job: JobId,
    pub at: DisplayTime,
    pub upgraded: usize,
    pub fault: Option<OsFault>,
    pub error: Option<String>,
}

impl PatchStatus {
    pub fn new(PatchStatusView { now, orders, machines, summaries }: PatchStatusView) -> Self {
        let line = |it: MachineView| {
            let summary = it.summary.and_then(|index| summaries.get(index));
            MachineLine::new(it, summary, now)
        };
        let mut peers = Vec::from_iter(machines.into_iter().map(line));
        peers.sort_by_cached_key(|peer| words::natural_order(&peer.name));
        let errors =
            BTreeSet::from_iter(summaries.iter().flat_map(|it| &it.upstream_errors).cloned());
        Self {
            orders: orders.iter().map(OrderLine::from).collect(),
            errors: Vec::from_iter(errors),
            peers,
        }
    }

    /// The machines whose setting is not `off`.
    pub fn reporting(&self) -> impl Iterator<Item = &MachineLine> {
        self.peers.iter().filter(|peer| peer.state != Standing::Off)
    }

    pub fn is_in_use(&self) -> bool {
        !self.orders.is_empty() || self.reporting().next().is_some()
    }

    pub fn count(&self, state: Standing) -> usize {
        self.peers.iter().filter(|peer| peer.state == state).count()
    }

    pub fn reboots(&self) -> usize {
        self.peers.iter().filter(|peer| peer.reboot_needed == Some(true)).count()
    }

    pub fn verdict(&self) -> (Tone, String) {
        let Some(worst) = self.reporting().map(|peer| peer.state).min() else {
            return (Tone::Warning, "No machine reports its packages".into());
        };
        let states =
            Standing::ALL.into_iter().filter(|it| *it != Standing::Off && self.count(*it) > 0);
        let parts = Vec::from_iter(
            states.map(|it| format!("{} {}", words::thousands(self.count(it)), it.shown().1)),
        );
        let reboots = Some(self.reboots())
            .filter(|it| *it > 0)
            .map(|it| format!("; {} to reboot", words::thousands(it)));
        (
            worst.shown().0,
            format!(
                "{}: {}{}",
                count(self.reporting().count(), "machine"),
                parts.join(", "),
                reboots.unwrap_or_default()
            ),
        )
    }

    /// The machines most in need of a look.
    pub fn notable(&self, most: usize) -> Vec<&MachineLine> {
        let mut lines = Vec::from_iter(self.reporting());
        lines.sort_by_key(|it| (it.state, std::cmp::Reverse((it.days_behind, it.reboot_needed))));
        lines.truncate(most);
        lines
    }

    pub fn concerns(&self) -> Vec<Concern> {
        let mut all = Vec::new();
        for peer in &self.peers {
            let failure = peer.last_result.as_ref().filter(|_| peer.state == Standing::Failed);
            let failure = failure
                .and_then(|it| it.error.as_ref())
                .map(|it| ((Tone::Bad, "Failed to install"), it));
            let error = peer
                .error
                .iter()
                .filter(|it| !self.errors.contains(it))
                .map(|it| ((Tone::Warning, "Unknown"), it));
            let gaps = peer.not_covered.iter().map(|it| ((Tone::Neutral, "Not covered"), it));
            all.extend(
                failure
                    .into_iter()
                    .chain(error)
                    .chain(gaps)
                    .map(|(state, text)| (state, text.as_str(), peer.name.as_str())),
            );
        }
        Concern::gather(all.into_iter())
    }

    pub fn write(&self, out: &mut dyn Write, style: Style) -> io::Result<()> {
        let (tone, verdict) = self.verdict();
        headline(out, style, tone, &verdict)?;
        self.orders.iter().try_for_each(|order| labelled(out, "Patching", &order.describe()))?;
        write_errors(out, &self.errors)?;
        let (shown, off) = (self.notable(MOST_ROWS), self.count(Standing::Off));
        if shown.is_empty() {
            return labelled(out, "Next step", NOBODY);
        } else if off > 0 {
            labelled(out, "Left out", &format!("{} whose os-updates is off", count(off, "peer")))?;
        }
        let mut table = Table::new(&[
            "NAME",
            "=STATE",
            "SETTING",
            ">SECURITY",
            ">DAYS",
            "REBOOT",
            "LAST RESULT",
            ">AGE",
        ]);
        for line in &shown {
            let [security, days, reboot, last, age] = line.cells().map(Cell::from);
            let state = Cell::toned(line.state.shown());
            table.row([
                (&line.name).into(),
                state,
                line.os_updates.name().into(),
                security,
                days,
                reboot,
                last,
                age,
            ]);
        }
        writeln!(out)?;
        table.write(out, style)?;
        if self.reporting().count() > shown.len() {
            writeln!(
                out,
                "These are the {MOST_ROWS} most in need of a look; --csv lists every machine."
            )?;
        }
        write_concerns(out, &self.concerns(), style)
    }

    pub fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        csv::write_table(out, &COLUMNS, &self.peers)
    }
}

impl MachineLine {
    fn new(
        MachineView { name, groups, record, .. }: MachineView,
        summary: Option<&Summary>,
        now: Moment,
    ) -> Self {
        let (state, last) = (
            record.as_ref().map(|it| &it.state),
            record.as_ref().and_then(|it| it.last_install.clone()),
        );
        let error = summary.and_then(|it| it.error.clone().or(it.upstream_errors.first().cloned()));
        let unassessed = (record.is_some() && summary.is_none())
            .then(|| "its packages have yet to be assessed; look again shortly".into());
        let error = error.or(state.and_then(|it| it.problem.clone())).or(unassessed);
        let known = summary.filter(|it| it.error.is_none());
        let updates = || known.into_iter().flat_map(|it| &it.security);
        let as_of = record.as_ref().map(|it| it.heard.min(known.map_or(it.heard, |it| it.checked)));
        let seconds_since = |moment: Moment| (now - moment).as_secs_f64() as u64;
        let has_failed =
            last.as_ref().is_some_and(|it| it.fault.is_some_and(|it| it != OsFault::NoTime));
        Self {
            name: name.to_string(),
            groups,
            state: match known {
                _ if record.is_none() => Standing::Off,
                Some(known) if known.has_work() && has_failed => Standing::Failed,
                Some(known) if known.has_work() => Standing::Behind,
                _ if error.is_some() => Standing::Unknown,
                _ if updates().next().is_some() => Standing::Held,
                _ => Standing::Current,
            },
            os_updates: state.map(|it| it.policy).unwrap_or_default(),
            system: summary.map(|it| it.platform.to_string()).unwrap_or_default(),
            pending_security: known.map(|_| updates().count()),
            held_security: known.map(|_| updates().filter(|(_, it)| it.held).count()),
            pending: known.map(|it| it.upgrades),
            days_behind: known.map(|_| {
                updates().map(|(_, it)| seconds_since(it.since) / DAY_SECONDS).max().unwrap_or(0)
            }),
            reboot_needed: state.map(|it| it.reboot.is_some()),
            reboot_reason: state.and_then(|it| it.reboot.clone()),
            last_result: last.map(LastResult::from),
            as_of: as_of.map(DisplayTime),
            age_seconds: as_of.map(seconds_since),
            security_updates: updates()
                .map(|(name, it)| (name.clone(), it.version.clone()))
                .collect(),
            not_covered: known.map(|it| it.not_covered.clone()).unwrap_or_default(),
            error,
        }
    }

    /// All that is known of it, as labels and values.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let [.., last, age] = self.cells();
        let names = Vec::from_iter(self.security_updates.keys());
        let lacks = (!names.is_empty()).then(|| {
            let (updates, days) =
                (count(names.len(), "security update"), self.days_behind.unwrap_or(0));
            let (age, names) = (count(days as usize, "day"), words::some_of(&names, 20));
            format!("{updates}, the oldest out for {age}: {names}")
        });
        let last = self.last_result.as_ref().map(|it| {
            let error = it.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
            format!("{last}, on {:.16}{error}", it.at)
        });
        let facts = [
            (
                "System",
                Some(format!(
                    "{}, with `os-updates = \"{}\"`",
                    self.system,
                    self.os_updates.name()
                )),
            ),
            ("Lacks", lacks),
            ("Reboot", self.reboot_reason.as_ref().map(|reason| format!("needed: {reason}"))),
            ("Last run", last),
            ("Problem", self.error.clone()),
            ("Left out", Some(self.not_covered.join("; ")).filter(|text| !text.is_empty())),
            ("As of", self.as_of.map(|at| format!("{at:.16} ({age})"))),
        ];
        facts.into_iter().filter_map(|(label, text)| Some((label, text?))).collect()
    }

    /// Its security updates, its days behind, a needed reboot, its last result, and the age of all that.
    pub fn cells(&self) -> [String; 5] {
        let security = match (self.pending_security, self.held_security) {
            (Some(all), Some(held @ 1..)) => format!("{all} ({held} held)"),
            (all, _) => or_empty(all),
        };
        let age = self.age_seconds.map(|seconds| match seconds / 60 {
            0 => "now".to_owned(),
            minutes @ ..120 => format!("{minutes} min"),
            minutes @ ..2880 => format!("{} h", minutes / 60),
            _ => format!("{} d", seconds / DAY_SECONDS),
        });
        let reboot = if self.reboot_needed == Some(true) { "needed" } else { "" };
        let last = or_empty(self.last_result.as_ref().map(LastResult::describe));
        [security, or_empty(self.days_behind), reboot.into(), last, or_empty(age)]
    }
}

impl Standing {
    pub const ALL: [Self; 6] =
        [Self::Failed, Self::Unknown, Self::Behind, Self::Held, Self::Current, Self::Off];

    pub fn shown(self) -> (Tone, &'static str) {
        match self {
            Self::Failed => (Tone::Bad, "failed"),
            Self::Unknown => (Tone::Warning, "unknown"),
            Self::Behind => (Tone::Warning, "behind"),
            Self::Held => (Tone::Warning, "held"),
            Self::Current => (Tone::Good, "current"),
            Self::Off => (Tone::Neutral, "off"),
        }
    }
}

impl From<LastInstall> for LastResult {
    fn from(LastInstall { job, at, changes, fault, error }: LastInstall) -> Self {
        Self { job, at: DisplayTime(at), upgraded: changes, fault, error }
    }
}

impl LastResult {
    fn describe(&self) -> String {
        self.fault.map_or(format!("{} upgraded", self.upgraded), |fault| fault_name(fault).into())
    }
}

fn or_empty(value: Option<impl ToString>) -> String {
    value.map(|it| it.to_string()).unwrap_or_default()
}
