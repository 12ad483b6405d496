//! One peer in a report, and the counts of all of them.

use fdist_proto::{
    Alteration, Features, InstallStatus, PeerId, SetAside, SetAsideReason, SleepMode,
};
use serde::{Serialize, Serializer};

use super::{
    network::Tree,
    power::{RebootReport, StayedOn},
    usage::HostUsage,
    words::{self, Tone},
};
use crate::model::{
    job::{JobState, Member, MemberState},
    units::Seconds,
};

const UNCONFIRMED: &str = "it probably holds the release, but has not said so";

#[derive(Debug, Serialize)]
pub struct Counts {
    pub peers: usize,
    /// The peers that have the release, including those that held it before the job.
    pub delivered: usize,
    pub already_held: usize,
    /// The peers that held the release before the job, and have run its install again.
    pub reinstalled: usize,
    pub superseded: usize,
    /// The peers that could not be reached, without those that are unconfirmed.
    pub missing: usize,
    pub unconfirmed: usize,
    pub failed: usize,
    pub installed: usize,
    pub install_failed: usize,
    /// The peers that were awake for the job.
    pub took_part: usize,
    /// The peers that took part and really suspended before, between or after their windows.
    pub slept: usize,
}

#[derive(Debug, Serialize)]
pub struct PeerReport {
    #[serde(skip)]
    pub id: PeerId,
    pub name: String,
    pub state: PeerState,
    pub error: Option<String>,
    pub pilot: bool,
    pub already_held: bool,
    /// It held the release before the job, and is in the job to run its failed install again.
    pub reinstall: bool,
    pub sleep: SleepMode,
    /// The name of the switch on which the job took it to be.
    pub switch: Option<String>,
    /// The protocol features that its fdistd lacked during the job.
    pub missing_features: Features,
    pub install: Option<InstallReport>,
    pub set_aside: Vec<SetAsideReport>,
    /// How the copy that it held before the job differed from its release.
    pub altered: Option<Alteration>,
    /// The reboot that its install needed.
    pub reboot: Option<RebootReport>,
    pub stayed_on: Option<StayedOn>,
    /// Its job has stopped without serving it, though `state` says that it has yet to be served.
    #[serde(skip)]
    is_unserved: bool,
    /// The time from its last block until it had published, and the time of its install.
    pub publish_seconds: Option<Seconds>,
    pub install_seconds: Option<Seconds>,
    /// How many of the jobs that this row stands for were planned to wake it.
    #[serde(skip)]
    pub jobs_woken_for: usize,
    #[serde(flatten)]
    pub usage: HostUsage,
}

/// The state of a peer's delivery, which is written to JSON as its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerState {
    Stored(MemberState),
    /// It is stored as missing, but probably holds the release.
    Unconfirmed,
}

#[derive(Debug, Serialize)]
pub struct InstallReport {
    /// Whether the on-delivery program succeeded. It is `None` while the program runs.
    pub succeeded: Option<bool>,
    pub status: String,
    pub output: String,
}

#[derive(Debug, Serialize)]
pub struct SetAsideReport {
    /// Where it lies now.
    pub path: String,
    pub reason: &'static str,
}

impl PeerReport {
    pub fn new(
        (id, member): (PeerId, &Member),
        job: JobState,
        usage: HostUsage,
        tree: &Tree,
    ) -> Self {
        let install = member.host.account.install.as_ref().map(|install| InstallReport {
            succeeded: (install.status != InstallStatus::Running)
                .then(|| install.status.succeeded()),
            status: words::install_status(install.status),
            output: install.output.clone(),
        });
        Self {
            id,
            name: member.name.to_string(),
            state: PeerState::of(member),
            error: error(member, job),
            pilot: member.pilot,
            already_held: member.already_held,
            reinstall: member.reinstall,
            sleep: member.sleep,
            switch: member.host.switch.and_then(|switch| tree.name(switch)).map(str::to_owned),
            missing_features: member.missing_features.clone(),
            install,
            set_aside: member.set_aside.iter().map(SetAsideReport::new).collect(),
            altered: member.altered.clone(),
            reboot: member.reboot.as_ref().map(RebootReport::new),
            stayed_on: StayedOn::of(member),
            is_unserved: job.was_stopped()
                && (member.state == MemberState::Waiting || member.state.is_in_round()),
            publish_seconds: member.host.work.publish.map(Seconds::from),
            install_seconds: member.host.work.install.map(Seconds::from),
            jobs_woken_for: usize::from(usage.predicted_wakeups > 0),
            usage,
        }
    }

    /// The row for this job and a later one together. Its state is the worse of the two.
    pub fn add(self, later: Self) -> Self {
        let rank =
            |it: &Self| (it.is(MemberState::Superseded), it.shown_state().0, it.install.is_none());
        let (mut sum, other) =
            if rank(&self) < rank(&later) { (self, later) } else { (later, self) };
        let both = |a: Option<Seconds>, b| a.into_iter().chain(b).reduce(|a, b| a + b);
        sum.publish_seconds = both(sum.publish_seconds, other.publish_seconds);
        sum.install_seconds = both(sum.install_seconds, other.install_seconds);
        sum.reboot = sum.reboot.or(other.reboot);
        sum.stayed_on = sum.stayed_on.into_iter().chain(other.stayed_on).reduce(StayedOn::add);
        sum.pilot |= other.pilot;
        sum.already_held &= other.already_held;
        sum.jobs_woken_for += other.jobs_woken_for;
        sum.set_aside.extend(other.set_aside);
        sum.usage.add(other.usage);
        sum
    }

    pub fn is(&self, state: MemberState) -> bool {
        self.state == PeerState::Stored(state)
    }

    pub fn is_installing(&self) -> bool {
        self.install.as_ref().is_some_and(|install| install.succeeded.is_none())
    }

    /// The state of the peer's install if it ran one, and otherwise the state of its delivery.
    pub fn shown_state(&self) -> (Tone, &'static str) {
        let Some(install) = &self.install else {
            return if self.is_unserved {
                (Tone::Neutral, "not served")
            } else {
                self.state.shown()
            };
        };
        if let Some(reboot) = self.reboot.as_ref().filter(|_| install.succeeded == Some(true)) {
            return reboot.shown();
        }
        match (install.succeeded, self.reinstall) {
            (None, false) => (Tone::Neutral, "installing"),
            (None, true) => (Tone::Neutral, "installing again"),
            (Some(true), false) => (Tone::Good, "installed"),
            (Some(true), true) => (Tone::Good, "installed again"),
            (Some(false), false) => (Tone::Bad, "install failed"),
            (Some(false), true) => (Tone::Bad, "reinstall failed"),
        }
    }

    pub fn is_in_trouble(&self) -> bool {
        self.shown_state().0 < Tone::Neutral
    }

    fn installed(&self) -> Option<bool> {
        self.install.as_ref()?.succeeded
    }
}

impl PeerState {
    pub fn of(member: &Member) -> Self {
        match member.state {
            MemberState::Missing if member.unconfirmed => Self::Unconfirmed,
            state => Self::Stored(state),
        }
    }

    pub fn shown(self) -> (Tone, &'static str) {
        match self {
            Self::Stored(state) => words::member_state(state),
            Self::Unconfirmed => (Tone::Warning, "unconfirmed"),
        }
    }
}

impl Serialize for PeerState {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.shown().1)
    }
}

impl SetAsideReport {
    fn new(item: &SetAside) -> Self {
        let reason = match item.reason {
            SetAsideReason::NotPublishedByFdist => "not-published-by-fdist",
            SetAsideReason::Undeletable => "undeletable",
        };
        Self { path: item.path.clone(), reason }
    }
}

impl Counts {
    pub fn new(peers: &[PeerReport]) -> Self {
        let count = |is: &dyn Fn(&PeerReport) -> bool| peers.iter().filter(|peer| is(peer)).count();
        Self {
            peers: peers.len(),
            delivered: count(&|peer| peer.is(MemberState::Delivered)),
            already_held: count(&|peer| peer.already_held),
            reinstalled: count(&|peer| peer.reinstall && peer.install.is_some()),
            superseded: count(&|peer| peer.is(MemberState::Superseded)),
            missing: count(&|peer| peer.is(MemberState::Missing)),
            unconfirmed: count(&|peer| peer.state == PeerState::Unconfirmed),
            failed: count(&|peer| peer.is(MemberState::Failed)),
            installed: count(&|peer| peer.installed() == Some(true)),
            install_failed: count(&|peer| peer.installed() == Some(false)),
            took_part: count(&|peer| peer.usage.took_part()),
            slept: count(&|peer| peer.usage.slept),
        }
    }
}

/// Why the member is missing, unconfirmed or failed, worded as "cause; next step".
///
/// The stored text of a missing member was written while the job could still serve it. Once the job
/// is stopped, only its cause still holds.
pub fn error(member: &Member, job: JobState) -> Option<String> {
    let stored = member.error.as_deref();
    let (usual_cause, next_step) = match (PeerState::of(member), job.was_stopped()) {
        (PeerState::Unconfirmed, false) if stored.is_none() => {
            (UNCONFIRMED, "it is asked when it next connects")
        }
        (PeerState::Unconfirmed, true) => {
            (UNCONFIRMED, "once it is back, `fdist releases` shows what it holds")
        }
        (PeerState::Stored(MemberState::Missing), true) => (
            "it could not be reached",
            "this job has stopped and will send it nothing, so include it in the next push",
        ),
        _ => return stored.map(str::to_owned),
    };
    let cause = stored.and_then(|error| error.split("; ").next()).unwrap_or(usual_cause);
    Some(format!("{cause}; {next_step}"))
}
