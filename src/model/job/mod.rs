//! The ledger of a job: what was asked, what was planned, and what each host then measured.
//!
//! It is all that the coordinator stores of a job, and all that a report is made from. Every time
//! in it is on the coordinator's clock, which reads as Unix time.

mod fault;
mod plan;

use std::collections::BTreeMap;

use fdist_proto::{
    Account, Alteration, Features, JobId, LeftOn, Moment, Outcome, Party, PeerId, PeerName, Reboot,
    Release, SetAside, SleepMode, Span, Window,
};
use serde::{Deserialize, Serialize};

pub use self::{
    fault::{Fault, FaultKind},
    plan::{HostRecord, RoundId, RoundRecord, Work},
};
use super::{
    map::{Congestion, MappedSwitch, SurveyRecord},
    power::RebootRecord,
    releases::ReleaseNumber,
    schedule::Scheme,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub job: JobRecord,
    pub members: BTreeMap<PeerId, Member>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct JobRecord {
    pub id: JobId,
    pub spec: JobSpec,
    pub state: JobState,
    /// Why it waits, or why it stopped, with the next step.
    pub note: Option<String>,
    pub submitted: Moment,
    pub ended: Option<Moment>,
    /// Whether it has had its first turn. Until then, its members follow its targets.
    #[serde(default)]
    pub begun: bool,
    /// Once its pilots have passed, when the other members may follow.
    #[serde(default)]
    pub soak_end: Option<Moment>,
    /// When it goes on, while it waits for a known time without having booked a round.
    #[serde(default)]
    pub waits_until: Option<Moment>,
    /// Whether it has begun, and its pilots and its soak are behind it.
    #[serde(default)]
    pub released: bool,
    /// The schedules that were run, in order. The first gives the job's scheme and block count.
    #[serde(default)]
    pub rounds: Vec<RoundRecord>,
    #[serde(default)]
    pub faults: Vec<Fault>,
    /// The map of the network by which the job was last planned.
    #[serde(default)]
    pub switches: Vec<MappedSwitch>,
    #[serde(default)]
    pub congestion: Vec<Congestion>,
    /// The surveys that the job needed. Their time is part of the peers' windows.
    #[serde(default)]
    pub surveys: Vec<SurveyRecord>,
    /// The coordinator's own record. It never sleeps, so its α is 0.
    #[serde(default)]
    pub server: HostRecord,
}

/// What the administrator asked for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct JobSpec {
    pub release: Release,
    /// Groups and peers; empty for the whole fleet.
    pub targets: Vec<String>,
    pub scheme: Scheme,
    pub blocks: Option<u64>,
    /// When the job may run, in order; empty for any time. Without `--until` the end is the greatest moment.
    pub nights: Vec<Window>,
    pub pilot: Option<Pilot>,
    /// The pause between a passed pilot and the other peers.
    #[serde(default)]
    pub soak: Span,
    /// The number of `release`, which the coordinator fills in. A dry run of a new release has none.
    #[serde(default)]
    pub number: Option<ReleaseNumber>,
    #[serde(default)]
    pub origin: Origin,
}

/// What started a job.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    /// `fdist push` or `fdist assign`.
    #[default]
    Push,
    Rollback,
    /// The coordinator, for peers that lack a release that is assigned to them.
    Assignment,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pilot {
    pub size: PilotSize,
    /// The share of pilots, in percent, that must deliver and install.
    pub pass_percent: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum PilotSize {
    Peers(u64),
    Percent(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    /// It waits for another job to finish.
    Queued,
    /// It waits for its night.
    Scheduled,
    Running,
    /// Every peer has the release, or was superseded.
    Done,
    /// Every peer that could be reached was served. The missing ones catch up when they return.
    Partial,
    /// The pilot failed.
    Halted,
    Failed,
    Cancelled,
}

/// One peer in one job.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub name: PeerName,
    pub state: MemberState,
    /// Why it is missing or failed: the cause and the next step.
    pub error: Option<String>,
    pub pilot: bool,
    pub sleep: SleepMode,
    /// The protocol features that the coordinator has and this peer lacked during the job.
    #[serde(default)]
    pub missing_features: Features,
    /// It held the release before the job, and was sent nothing.
    #[serde(default)]
    pub already_held: bool,
    /// It held the release before the job, and took part to run its failed install again.
    #[serde(default)]
    pub reinstall: bool,
    /// It is missing, but probably holds the release. It is asked when it next connects.
    #[serde(default)]
    pub unconfirmed: bool,
    /// What it had to move out of the way in its destination folder.
    #[serde(default)]
    pub set_aside: Vec<SetAside>,
    /// How the copy that it held before the job differed from its release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub altered: Option<Alteration>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reboot: Option<RebootRecord>,
    /// How its machine stayed on after this job, although fdist had woken it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub left_on: Option<LeftOn>,
    /// How much of its payload it holds, from 0 to 1.
    #[serde(default)]
    pub progress: f64,
    #[serde(default, rename = "part")]
    pub host: HostRecord,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    /// It is not in a schedule yet.
    Waiting,
    /// It is in the current schedule, and outside its windows.
    Planned,
    Receiving,
    Delivered,
    /// It could not be reached, and catches up when it returns.
    Missing,
    Failed,
    /// A later push, a rollback, a withdrawal or the end of an assignment took it out of the job.
    Superseded,
}

/// What a peer says of a job that is over.
#[derive(Clone, Debug, PartialEq)]
pub enum LateReport {
    Account(Box<Account>),
    SetAside(Vec<SetAside>),
    /// With the time at which it came.
    Reboot(Moment, Reboot),
    LeftOn(LeftOn),
}

impl JobSpec {
    /// A push of the release to the whole fleet, which may run at any time.
    pub fn new(release: Release) -> Self {
        Self {
            release,
            targets: Vec::new(),
            scheme: Scheme::Auto,
            blocks: None,
            nights: Vec::new(),
            pilot: None,
            soak: Span::ZERO,
            number: None,
            origin: Origin::Push,
        }
    }

    /// The part of the job's next night that lies after `from`; `None` if its last night is over.
    pub fn night_from(&self, from: Moment) -> Option<Window> {
        if self.nights.is_empty() {
            return Some(Window { start: from, end: Moment(u64::MAX) });
        }
        let night = self.nights.iter().find(|night| night.end > from)?;
        Some(Window { start: night.start.max(from), end: night.end })
    }
}

impl Ledger {
    pub fn host(&self, party: Party) -> Option<&HostRecord> {
        match party {
            Party::Coordinator => Some(&self.job.server),
            Party::Peer(peer) => self.members.get(&peer).map(|member| &member.host),
        }
    }

    /// Whether every member has this release or was superseded.
    pub fn all_served(&self) -> bool {
        let served = [MemberState::Delivered, MemberState::Superseded];
        self.members.values().all(|member| served.contains(&member.state))
    }

    /// Whether a pilot got the release, and then failed to install it or fell silent. A second install
    /// that fails again says more about that machine than about the release.
    pub fn has_failed_trial(&self) -> bool {
        self.members.values().filter(|member| member.pilot && !member.reinstall).any(|member| {
            let install = member.host.account.install.as_ref();
            install.is_some_and(|install| !install.status.succeeded())
                || member.reboot_state() == Some(&Reboot::Pending)
                || member.unconfirmed && !member.host.planned.is_empty()
        })
    }

    /// Whether the peer is a member that the job may still serve.
    pub fn is_undecided(&self, peer: PeerId) -> bool {
        self.members.get(&peer).is_some_and(|member| member.state.is_undecided())
    }

    /// Whether any member may yet be served.
    pub fn is_open(&self) -> bool {
        let mut members = self.members.values();
        self.job.state.is_open(members.any(|member| member.state == MemberState::Missing))
    }

    /// Takes in a report that arrives when the job is over. A peer may have published just as the
    /// job was cancelled or its last night ended, and then holds the release all the same.
    pub fn add_late_report(&mut self, peer: PeerId, report: LateReport) {
        let Some(member) = self.members.get_mut(&peer) else { return };
        let published =
            matches!(&report, LateReport::Account(it) if it.outcome == Some(Outcome::Published));
        member.take_report(report);
        if published {
            (member.state, member.error, member.progress) = (MemberState::Delivered, None, 1.0);
            member.unconfirmed = false;
            if self.job.state == JobState::Partial && self.all_served() {
                self.job.state = JobState::Done;
            }
        }
    }
}

impl JobRecord {
    /// Whether the two jobs were open at the same time. Only such jobs can share a wake.
    pub fn overlaps(&self, other: &Self) -> bool {
        let outlasts = |a: &Self, b: &Self| a.ended.is_none_or(|ended| ended > b.submitted);
        outlasts(self, other) && outlasts(other, self)
    }

    /// A job that has just been submitted.
    pub fn new(id: JobId, spec: JobSpec, submitted: Moment, server: HostRecord) -> Self {
        Self {
            id,
            spec,
            state: JobState::Queued,
            note: None,
            submitted,
            ended: None,
            begun: false,
            soak_end: None,
            waits_until: None,
            released: false,
            rounds: Vec::new(),
            faults: Vec::new(),
            switches: Vec::new(),
            congestion: Vec::new(),
            surveys: Vec::new(),
            server,
        }
    }
}

impl Member {
    /// A member that waits for its first round.
    pub fn new(name: PeerName, sleep: SleepMode, host: HostRecord) -> Self {
        Self {
            name,
            state: MemberState::Waiting,
            error: None,
            pilot: false,
            sleep,
            missing_features: Features::default(),
            already_held: false,
            reinstall: false,
            unconfirmed: false,
            set_aside: Vec::new(),
            altered: None,
            reboot: None,
            left_on: None,
            progress: 0.0,
            host,
        }
    }

    /// Stores what the peer says, and draws no conclusions from it.
    pub fn take_report(&mut self, report: LateReport) {
        match report {
            LateReport::Account(account) => self.host.account = *account,
            LateReport::SetAside(items) => self.set_aside = items,
            LateReport::Reboot(now, state) => RebootRecord::update(&mut self.reboot, now, state),
            LateReport::LeftOn(left_on) => self.left_on = Some(left_on),
        }
    }

    pub fn reboot_state(&self) -> Option<&Reboot> {
        self.reboot.as_ref().map(|reboot| &reboot.state)
    }
}

impl MemberState {
    /// Whether the member has a place in the current round, and has not published yet.
    pub fn is_in_round(self) -> bool {
        matches!(self, Self::Planned | Self::Receiving)
    }

    /// Whether the job may still serve the member.
    pub fn is_undecided(self) -> bool {
        !matches!(self, Self::Delivered | Self::Failed | Self::Superseded)
    }
}

impl JobState {
    /// Whether a job in this state can still run. Once it cannot, it is closed for good.
    pub fn is_open(self, has_missing_members: bool) -> bool {
        !self.has_ended() || self == Self::Partial && has_missing_members
    }

    /// Whether a waiting `push` returns. A `Partial` job runs again when a missing peer is back.
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Queued | Self::Scheduled | Self::Running)
    }

    /// Whether the job was given up, so that it will never serve its remaining peers.
    pub fn was_stopped(self) -> bool {
        matches!(self, Self::Halted | Self::Failed | Self::Cancelled)
    }
}
