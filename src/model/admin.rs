//! What `fdist` asks of the coordinator through its Unix socket, one line of JSON each way.
//!
//! The command and the coordinator may be of different releases, so these types only ever grow:
//!
//! - A new option is a new request variant. An older coordinator refuses an unknown variant and
//!   asks to be upgraded, whereas it would ignore an unknown field without a word.
//! - A new field of a reply has `#[serde(default)]`, since an older coordinator does not send it.
//! - A new reply variant answers only a new request, since an older command cannot read it.

use fdist_proto::{Hash, JobId, Moment, PeerId, PeerName, Release, ReleaseName, Span, Window};
use serde::{Deserialize, Serialize};

use super::{
    copy::has_failed,
    job::{JobState, Ledger, Member, MemberState, Origin, Pilot},
    map::NetworkView,
    patch::{PatchOutline, PatchPreview, PatchRequest, PatchStatusView, Run, StandingOrder},
    power::WakeTestView,
    releases::{AssignmentView, Hours, ReleaseNumber, ReleaseView, ReleasesView},
    roster::{FleetRow, InviteView, Overrides, PeerView},
    schedule::Scheme,
    units::Bytes,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum AdminRequest {
    /// Answered by [`AdminReply::Token`].
    Invite { uses: u64, ttl: Span, groups: Vec<String> },
    /// Answered by [`AdminReply::Peers`].
    Peers,
    /// Answered by [`AdminReply::Changed`].
    Change(Vec<PeerChange>),
    /// Answered by [`AdminReply::Done`].
    Revoke { name: String },
    /// Answered by [`AdminReply::Ready`], upon which the client streams the release, unless it is a
    /// rollback. The coordinator then sends [`AdminReply::Snapshot`] and waits for a commit.
    Push(Push),
    /// Answered by [`AdminReply::Job`], or in a dry run by an [`AdminReply::Ledger`] that holds
    /// only the plan.
    Commit { signature: Option<String> },
    /// Answered by [`AdminReply::Jobs`], oldest first.
    Jobs,
    /// Answered by [`AdminReply::Job`] after `wait`, or as soon as the job has ended.
    /// `None` is the latest job.
    Job { job: Option<JobId>, wait: Span },
    /// Answered by [`AdminReply::Ledger`]. `None` is the latest job.
    Ledger { job: Option<JobId> },
    /// Answered by [`AdminReply::Job`].
    Cancel { job: JobId },
    /// Answered by [`AdminReply::Tariff`].
    Tariff,
    /// As [`Self::Push`], with options that version 1 lacks.
    PushWith(Push, PushOptions),
    /// Answered by [`AdminReply::Rollback`]. Without `release`, the coordinator chooses.
    Rollback { push: Push, release: Option<ReleaseNumber>, soak: Span },
    /// Assigns a kept release, by default the latest that was released, and starts a job that brings
    /// it to the present targets. Answered by [`AdminReply::Job`].
    Assign { push: Push, release: Option<ReleaseNumber>, hours: Hours },
    /// Answered by [`AdminReply::Assignments`] with those that were removed.
    Unassign { name: ReleaseName, targets: Vec<String> },
    /// Answered by [`AdminReply::Assignments`].
    Assignments,
    /// Answered by [`AdminReply::Withdrawal`], once the peers that are online have had time to answer.
    Withdraw { name: ReleaseName, targets: Vec<String> },
    /// Answered by [`AdminReply::Releases`]. `None` is every name.
    Releases { name: Option<ReleaseName> },
    /// As [`Self::Peers`], but each record's `releases` is left empty, which is much faster.
    PeersBrief,
    /// Answered by [`AdminReply::Done`].
    Rename { name: String, to: PeerName },
    /// Answered by [`AdminReply::Fleet`].
    Fleet,
    /// Makes a token for one machine, which takes over this peer's name, groups and figures.
    /// Answered by [`AdminReply::Token`].
    InviteReplacement { name: String, ttl: Span },
    /// Answered by [`AdminReply::Invites`].
    Invites,
    /// Answered by [`AdminReply::Done`].
    RevokeInvite { id: String },
    /// Answered by [`AdminReply::Health`].
    Health,
    /// Answered by [`AdminReply::Network`].
    Network,
    /// Starts a survey of the peers that are online. Answered by [`AdminReply::Network`] at once.
    Survey,
    /// As [`Self::PushWith`], but answered by [`AdminReply::ReadyForChanges`]. The stream then has
    /// version 2, which carries attributes and leaves out what the coordinator holds.
    PushChanges(Push, PushOptions),
    /// As [`Self::Commit`], with a signature of the release's digest as well.
    CommitSigned { signature: String, digest_signature: String },
    /// Each of these names its own answer.
    Patch(PatchRequest),
    /// Starts wake tests of these groups and peers. Answered by [`AdminReply::WakeTests`] at once.
    WakeTest { targets: Vec<String> },
    /// Answered by [`AdminReply::WakeTests`].
    WakeTests,
    /// Answered by [`AdminReply::History`].
    History { peer: PeerId },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum AdminReply {
    Done,
    Token(String),
    Peers(Vec<PeerView>),
    /// The names that match no enrolled peer.
    Changed {
        unmatched: Vec<String>,
    },
    Ready,
    Snapshot(Release),
    Jobs(Vec<JobSummary>),
    Job(JobSummary),
    Ledger(Box<Ledger>),
    Tariff(Tariff),
    Rollback(RollbackView),
    Assignments(Vec<AssignmentView>),
    Withdrawal(WithdrawalView),
    Releases(ReleasesView),
    /// The coordinator first, and then every peer that is not revoked.
    Fleet(Vec<FleetRow>),
    /// The invites that can still be used, the first to expire first.
    Invites(Vec<InviteView>),
    Health(Health),
    Network(NetworkView),
    /// The hashes of the pieces that the stream may leave out.
    ReadyForChanges(Vec<Hash>),
    PatchRun(Box<Run>),
    PatchPreview(PatchPreview),
    PatchStatus(PatchStatusView),
    PatchOutline(PatchOutline),
    /// The standing order that was added, those that have ended, and the runs that were stopped.
    PatchOrders {
        added: Option<StandingOrder>,
        ended: Vec<StandingOrder>,
        runs: Vec<u64>,
    },
    /// The machines of the latest wake tests.
    WakeTests(Vec<WakeTestView>),
    /// The ledgers of a peer's latest jobs, oldest first, each without its other members.
    History(Vec<Ledger>),
    /// Any request can be refused. `usage` says that the request itself was wrong.
    Refused {
        message: String,
        usage: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Push {
    pub name: ReleaseName,
    /// With [`AdminRequest::Push`], this is how a command of version 1 asks for a rollback.
    pub rollback: bool,
    pub targets: Vec<String>,
    pub scheme: Scheme,
    pub blocks: Option<u64>,
    /// The windows in which the job may run, in Unix time.
    pub nights: Vec<Window>,
    pub pilot: Option<Pilot>,
    pub dry_run: bool,
    /// Who runs the command, in the command's own words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PushOptions {
    /// The pause between a passed pilot and the other peers.
    pub soak: Span,
    /// Assigns the release to the push's targets, with these hours.
    pub assign: Option<Hours>,
}

/// A change to one peer. It sets the fields that are `Some`, and leaves the rest.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PeerChange {
    /// The peer's name, which is matched exactly, or else without regard to case.
    pub name: String,
    pub overrides: Overrides,
    pub groups: Option<Vec<String>>,
    /// Forgets what was learned of the peer: its rate, its wake time and wake test, and any distrust.
    pub forget: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct JobSummary {
    pub job: JobId,
    pub name: ReleaseName,
    pub size: Bytes,
    pub state: JobState,
    pub note: Option<String>,
    pub submitted: Moment,
    /// When its first schedule starts, or once it has begun, its latest. For a scheduled job without a
    /// booked round, when it goes on, if that is known.
    pub starts: Option<Moment>,
    pub ended: Option<Moment>,
    pub peers: u64,
    pub delivered: u64,
    pub receiving: u64,
    pub missing: u64,
    pub failed: u64,
    /// The mean of its peers' progress, from 0 to 1.
    pub progress: f64,
    /// The number of its release.
    #[serde(default)]
    pub release: Option<ReleaseNumber>,
    /// Those of the missing peers that probably hold the release.
    #[serde(default)]
    pub unconfirmed: u64,
    /// Those of the delivered peers whose on-delivery program failed or was cut off.
    #[serde(default)]
    pub install_failed: u64,
    #[serde(default)]
    pub origin: Origin,
    /// When its soak ends, for as long as it soaks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub soaks_until: Option<Moment>,
    /// Roughly when its hosts were awake for it, or are planned to be.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub active: Vec<Window>,
}

/// What a rollback has chosen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RollbackView {
    /// The jobs that it undoes, oldest first. There are none if the release was named.
    pub undone: Vec<JobId>,
    /// The earlier rollback that it completes, if that had left peers behind.
    pub completes: Option<JobId>,
    /// One for each release that peers return to, with the most peers first. There is at least one.
    pub returns: Vec<Return>,
    /// The peers that have nothing to return to, each with the cause and the next step. They are
    /// failed members of the first job.
    pub stuck: Vec<(PeerName, String)>,
    /// How many targets hold the name and are left as they are.
    pub unchanged: u64,
    /// Further consequences, each as a whole sentence.
    pub notes: Vec<String>,
}

/// The peers that go back to one release.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Return {
    pub release: ReleaseView,
    pub peers: Vec<PeerName>,
    /// Its job, unless this is a dry run.
    pub job: Option<JobSummary>,
    /// In a dry run, a ledger that holds only the plan.
    pub plan: Option<Box<Ledger>>,
}

/// How far the peers of a withdrawal have come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WithdrawalView {
    pub removed: Vec<PeerName>,
    /// They remove it when they next connect, or when an install of it has ended.
    pub pending: Vec<PeerName>,
    /// They cannot remove it, each with the cause and the next step.
    pub failed: Vec<(PeerName, String)>,
    /// Whether the coordinator has deleted its own copies too.
    pub deleted: bool,
}

/// What is wrong with the coordinator itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Health {
    /// Why the database cannot be written, if that is so.
    pub unsaved: Option<String>,
    /// Why the on-night-end program failed when it last ran, if it did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub night_end_failure: Option<String>,
}

/// What a kilowatt-hour costs, as far as the coordinator's configuration says.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tariff {
    pub price_per_kwh: Option<f64>,
    pub currency: Option<String>,
    pub co2_grams_per_kwh: Option<f64>,
}

impl AdminRequest {
    /// The name under which the request would deliver a release.
    pub fn pushed_name(&self) -> Option<&ReleaseName> {
        match self {
            Self::Push(push)
            | Self::PushWith(push, _)
            | Self::PushChanges(push, _)
            | Self::Rollback { push, .. }
            | Self::Assign { push, .. } => Some(&push.name),
            _ => None,
        }
    }
}

impl From<&Ledger> for JobSummary {
    fn from(ledger @ Ledger { job, members }: &Ledger) -> Self {
        let count =
            |is: &dyn Fn(&Member) -> bool| members.values().filter(|it| is(it)).count() as u64;
        let in_state = |state| count(&|member| member.state == state);
        let last_round = job.rounds.last().map(|round| round.planned.start);
        let first_round = job.rounds.iter().map(|round| round.planned.start).min();
        let planned = first_round.filter(|_| !job.begun).or(last_round).or(job
            .spec
            .nights
            .first()
            .map(|night| night.start));
        let after_soak = job.soak_end.filter(|_| job.state == JobState::Scheduled);
        // The end of a soak stays on record. Its note does not, though a later round may add another.
        let is_soaking = !job.released && job.note.is_some() && last_round < after_soak;
        let is_booked = members.values().any(|member| member.state.is_in_round());
        let goes_on = job
            .waits_until
            .or(after_soak.filter(|_| is_soaking))
            .and_then(|at| job.spec.night_from(at));
        let starts = match job.state {
            JobState::Scheduled if !is_booked && (job.begun || goes_on.is_some()) => {
                goes_on.map(|it| it.start)
            }
            _ => planned,
        };
        let progress: f64 = members.values().map(|member| member.progress).sum();
        Self {
            job: job.id,
            name: job.spec.release.name.clone(),
            size: Bytes(job.spec.release.size),
            state: job.state,
            note: job.note.clone(),
            submitted: job.submitted,
            starts,
            ended: job.ended,
            peers: members.len() as u64,
            delivered: in_state(MemberState::Delivered),
            receiving: in_state(MemberState::Receiving),
            missing: in_state(MemberState::Missing),
            failed: in_state(MemberState::Failed),
            progress: progress / members.len().max(1) as f64,
            release: job.spec.number,
            unconfirmed: count(&|member| member.unconfirmed),
            install_failed: count(&|member| {
                member.host.account.install.as_ref().is_some_and(|it| has_failed(it.status))
            }),
            origin: job.spec.origin,
            soaks_until: after_soak.filter(|_| is_soaking),
            active: ledger.active(),
        }
    }
}
