//! The peers that need attention, grouped by what is wrong with them. Each group has a next step.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use fdist_proto::{JobId, Party, PeerId, Reboot, SetAsideReason};
use serde::Serialize;

use super::{
    network::Delay,
    patch::RunReport,
    peer::{self, PeerState},
    power::StayedOn,
    usage::JobBounds,
    words::{self, Tone},
};
use crate::model::{
    copy::{altered_paths, has_failed},
    job::{FaultKind, JobRecord, JobState, Ledger, Member, MemberState},
};

const AT_FAULT: &str = "Caused a fault";
const FAILED: &str = "Failed";
const INSTALL_FAILED: &str = "Install failed";
const MOST_PATHS: usize = 8;

/// The peers that share one diagnosis.
#[derive(Debug, Serialize)]
pub struct Concern {
    #[serde(flatten)]
    pub diagnosis: Diagnosis,
    pub peers: Vec<String>,
    /// In the report of a night, the jobs in which they had this concern.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub jobs: Vec<JobId>,
    /// What the failed install printed on the first of these peers.
    pub output: Option<String>,
    /// What these peers have set aside, if that is the concern.
    pub set_aside: Vec<PathOnPeer>,
    /// How the copies of these peers were altered, if that is the concern. Each peer's own report
    /// has the same.
    #[serde(skip)]
    altered: Vec<PathOnPeer>,
    /// A line on each of these peers, if they were left on or need a reboot. Their own reports have
    /// the same.
    #[serde(skip)]
    details: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct PathOnPeer {
    pub peer: String,
    pub path: String,
}

/// What is wrong with a peer, and what to do about it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Diagnosis {
    #[serde(rename = "severity")]
    pub tone: Tone,
    pub title: &'static str,
    pub cause: String,
    pub next_step: String,
}

impl Diagnosis {
    /// The diagnosis as two sentences.
    pub fn describe(&self) -> String {
        format!("{}: {}. Next step: {}.", self.title, self.cause, self.next_step)
    }
}

impl Concern {
    fn new(diagnosis: Diagnosis, peers: Vec<String>) -> Self {
        let (jobs, output, set_aside, altered, details) = Default::default();
        Self { diagnosis, peers, jobs, output, set_aside, altered, details }
    }

    /// Whether a delivery or an install has failed on these peers.
    pub fn is_failure(&self) -> bool {
        [FAILED, INSTALL_FAILED].contains(&self.diagnosis.title)
    }

    pub fn listed_jobs(&self) -> Option<String> {
        (!self.jobs.is_empty()).then(|| words::jobs(&self.jobs))
    }

    /// The heading of [`Self::places`].
    pub fn places_label(&self) -> &'static str {
        match (self.details.is_empty(), self.altered.is_empty()) {
            (false, _) => "Each",
            (true, false) => "Paths",
            (true, true) => "Now at",
        }
    }

    /// Names the first few paths that were set aside or altered, or gives the first few details, and
    /// counts the rest.
    pub fn places(&self) -> Vec<String> {
        let paths = if self.altered.is_empty() { &self.set_aside } else { &self.altered };
        let all = paths.iter().map(|it| format!("{} on {}", it.path, it.peer));
        let mut places: Vec<_> = all.chain(self.details.iter().cloned()).take(MOST_PATHS).collect();
        if let rest @ 1.. = paths.len() + self.details.len() - places.len() {
            let rest = words::thousands(rest);
            places.push(format!("and {rest} more, which the report's CSV and JSON list"));
        }
        places
    }
}

/// Groups the peers by diagnosis, with the most severe group first. Within one severity, peers that
/// only caused a fault come last, and otherwise larger groups come first.
pub fn concerns(ledger: &Ledger, bounds: &JobBounds) -> Vec<Concern> {
    // A peer's later faults tend to follow from its first, so the faults are collected in reverse
    // and the first overwrites the others. A peer that merely woke late is left out, because later
    // plans allow for its wake time. So is one that congestion held up.
    let is_excused = Delay::excuses(&ledger.job);
    let faults = ledger.job.faults.iter().rev();
    let faults = faults.filter(|fault| fault.kind != FaultKind::Absent && !is_excused(fault));
    let blamed: BTreeMap<_, _> = faults.map(|fault| (fault.blame, fault.kind)).collect();
    let mut members: Vec<_> = ledger.members.iter().collect();
    members.sort_by_cached_key(|(_, member)| words::natural_order(member.name.as_str()));

    let mut groups = BTreeMap::<Diagnosis, (Vec<String>, Option<String>)>::new();
    for &(&id, member) in &members {
        let install = failed_install(member, &ledger.job);
        let output = install.as_ref().and(member.host.account.install.as_ref());
        let output = output.map(|it| it.output.clone()).filter(|text| !text.trim().is_empty());
        let diagnosis = undelivered(member, ledger.job.state)
            .or(install)
            .or_else(|| impossible_account(member, bounds))
            .or_else(|| blamed.get(&Party::Peer(id)).map(|&kind| at_fault(kind)));
        if let Some(diagnosis) = diagnosis {
            groups.entry(diagnosis).or_insert((Vec::new(), output)).0.push(member.name.to_string());
        }
    }

    let groups = groups
        .into_iter()
        .map(|(diagnosis, (peers, output))| Concern { output, ..Concern::new(diagnosis, peers) });
    let mut concerns: Vec<_> = groups.collect();
    for reason in [SetAsideReason::NotPublishedByFdist, SetAsideReason::Undeletable] {
        concerns.extend(set_aside(members.iter().map(|(_, member)| *member), reason));
    }
    concerns.extend(altered(members.iter().map(|(_, member)| *member)));
    concerns.extend(detailed(&members, left_on));
    concerns.extend(detailed(&members, |member| awaits_reboot(member, ledger.job.state)));
    sorted(concerns)
}

/// Joins the concerns of several jobs that have the same diagnosis.
pub fn of_night(concerns: Vec<(JobId, Concern)>) -> Vec<Concern> {
    let mut joined = Vec::<Concern>::new();
    for (job, concern) in concerns {
        match joined.iter_mut().find(|known| known.diagnosis == concern.diagnosis) {
            Some(known) => {
                let listed: BTreeSet<_> = known.peers.iter().cloned().collect();
                known.peers.extend(concern.peers.into_iter().filter(|it| !listed.contains(it)));
                known.set_aside.extend(concern.set_aside);
                known.altered.extend(concern.altered);
                known.details.extend(concern.details);
                known.jobs.push(job);
            }
            None => joined.push(Concern { jobs: vec![job], ..concern }),
        }
    }
    // The output is that of the first peer, which must stay first.
    for concern in joined.iter_mut().filter(|concern| concern.output.is_none()) {
        concern.peers.sort_by_cached_key(|name| words::natural_order(name));
    }
    sorted(joined)
}

/// Adds the machines that these runs could not patch although they were there.
pub fn add_patch_runs(concerns: &mut Vec<Concern>, runs: &[RunReport]) {
    concerns.extend(runs.iter().flat_map(RunReport::failures).map(|failure| {
        let (cause, next_step) = failure.parts();
        let next_step = next_step.unwrap_or("see `fdist patch status`").to_owned();
        let (tone, title, cause) = (failure.tone, failure.title, cause.to_owned());
        Concern::new(Diagnosis { tone, title, cause, next_step }, failure.peers)
    }));
    *concerns = sorted(std::mem::take(concerns));
}

fn sorted(mut concerns: Vec<Concern>) -> Vec<Concern> {
    concerns.sort_by_key(|Concern { diagnosis, peers, .. }| {
        (diagnosis.tone, diagnosis.title == AT_FAULT, Reverse(peers.len()))
    });
    concerns
}

fn undelivered(member: &Member, job: JobState) -> Option<Diagnosis> {
    let (tone, title) = match PeerState::of(member) {
        PeerState::Stored(MemberState::Failed) => (Tone::Bad, FAILED),
        PeerState::Stored(MemberState::Missing) => (Tone::Warning, "Missing"),
        PeerState::Unconfirmed => (Tone::Warning, "Unconfirmed"),
        _ => return None,
    };
    // Errors are worded as "cause; next step", so the semicolon separates the two.
    let error = peer::error(member, job);
    let error = error.as_deref().unwrap_or("it gave no reason");
    let (cause, next_step) =
        error.split_once("; ").unwrap_or((error, "run `fdist doctor` on it, and read its log"));
    Some(Diagnosis { tone, title, cause: cause.to_owned(), next_step: next_step.to_owned() })
}

fn failed_install(member: &Member, job: &JobRecord) -> Option<Diagnosis> {
    let status = member.host.account.install.as_ref()?.status;
    let mut next_step = words::RETRY_INSTALL.to_owned();
    // A second install may be of a release that the whole fleet holds, which a rollback would undo.
    if job.state == JobState::Halted && !member.reinstall {
        next_step +=
            "; or `fdist rollback` returns the pilots to an earlier release, if they had one";
    }
    let mut cause = format!("the on-delivery program {}", words::install_status(status));
    if job.spec.release.name.is_os_mirror() {
        cause = "the operating system was not updated from this mirror".into();
        next_step = "`fdist patch status` shows whether a later one has mended that".into();
    }
    has_failed(status).then_some(Diagnosis {
        tone: Tone::Bad,
        title: INSTALL_FAILED,
        cause,
        next_step,
    })
}

/// The peers that set something aside for this reason. They may have another concern as well.
fn set_aside<'a>(
    members: impl Iterator<Item = &'a Member>,
    reason: SetAsideReason,
) -> Option<Concern> {
    let paths = members.flat_map(|member| {
        let items = member.set_aside.iter().filter(move |item| item.reason == reason);
        items.map(|item| PathOnPeer { peer: member.name.to_string(), path: item.path.clone() })
    });
    let set_aside: Vec<_> = paths.collect();
    let mut peers: Vec<_> = set_aside.iter().map(|item| item.peer.clone()).collect();
    peers.dedup();
    let (cause, next_step) = match reason {
        SetAsideReason::NotPublishedByFdist => (
            "something that fdist did not publish lay under the release's name, and was moved",
            "take from it what you need, and delete it; fdist never does",
        ),
        SetAsideReason::Undeletable => (
            "an earlier release holds files that the daemon's user may not delete, and was moved",
            "delete it as root, and let programs write their caches and logs elsewhere",
        ),
    };
    let diagnosis = Diagnosis {
        tone: Tone::Warning,
        title: "Set aside",
        cause: cause.to_owned(),
        next_step: next_step.to_owned(),
    };
    (!peers.is_empty()).then_some(Concern { set_aside, ..Concern::new(diagnosis, peers) })
}

/// The peers whose copies had been altered. They may have another concern as well.
fn altered<'a>(members: impl Iterator<Item = &'a Member>) -> Option<Concern> {
    let altered = Vec::from_iter(members.filter_map(|member| {
        let path = altered_paths(member.altered.as_ref()?);
        Some(PathOnPeer { peer: member.name.to_string(), path })
    }));
    let peers = Vec::from_iter(altered.iter().map(|item| item.peer.clone()));
    let diagnosis = Diagnosis {
        tone: Tone::Warning,
        title: "Altered",
        cause: "its earlier copy had been altered, and a delivery undoes that".to_owned(),
        next_step: "let programs write their caches and logs elsewhere".to_owned(),
    };
    (!peers.is_empty()).then_some(Concern { altered, ..Concern::new(diagnosis, peers) })
}

/// Groups the peers in which `find` finds something, each with a line of its own if it gives one. They
/// may have another concern as well.
fn detailed(
    members: &[(&PeerId, &Member)],
    find: impl Fn(&Member) -> Option<(Diagnosis, Option<String>)>,
) -> impl Iterator<Item = Concern> {
    let mut groups = BTreeMap::<Diagnosis, (Vec<String>, Vec<String>)>::new();
    for (name, (diagnosis, line)) in
        members.iter().filter_map(|(_, it)| Some((&it.name, find(it)?)))
    {
        let (peers, details) = groups.entry(diagnosis).or_default();
        peers.push(name.to_string());
        details.extend(line.map(|line| format!("{name}: {line}")));
    }
    let groups = groups.into_iter();
    groups
        .map(|(diagnosis, (peers, details))| Concern { details, ..Concern::new(diagnosis, peers) })
}

fn left_on(member: &Member) -> Option<(Diagnosis, Option<String>)> {
    let stayed = StayedOn::of(member).filter(StayedOn::is_notable)?;
    let (cause, next_step) = stayed.diagnosis();
    let (cause, next_step) = (cause.to_owned(), next_step.to_owned());
    let diagnosis = Diagnosis { tone: Tone::Warning, title: "Left on", cause, next_step };
    Some((diagnosis, Some(stayed.describe())))
}

fn awaits_reboot(member: &Member, job: JobState) -> Option<(Diagnosis, Option<String>)> {
    let (tone, title, cause, next_step, line) = match member.reboot_state()? {
        Reboot::Done => return None,
        Reboot::Pending => (
            if job == JobState::Halted { Tone::Bad } else { Tone::Warning },
            "Not back yet",
            "it is rebooting for its install, and has not reported since",
            "if it is not back in a few minutes, look at its screen",
            None,
        ),
        Reboot::PutOff(why) => (
            Tone::Warning,
            "Needs a reboot",
            "its install needs a reboot, which was not safe",
            "reboot it, or fdist tries again after its next install",
            Some(why.as_str().to_owned()),
        ),
    };
    let (cause, next_step) = (cause.to_owned(), next_step.to_owned());
    Some((Diagnosis { tone, title, cause, next_step }, line))
}

fn impossible_account(member: &Member, bounds: &JobBounds) -> Option<Diagnosis> {
    (!bounds.is_plausible(&member.host.account)).then(|| Diagnosis {
        tone: Tone::Warning,
        title: "Figures ignored",
        cause: "the times or bytes that it reported cannot be true, so the predicted ones are used"
            .to_owned(),
        next_step: "read its log, and revoke it if you do not trust the machine".to_owned(),
    })
}

fn at_fault(kind: FaultKind) -> Diagnosis {
    let next_step = match kind {
        FaultKind::Absent => "run `fdist doctor` on it to see whether it can be woken",
        FaultKind::Lost | FaultKind::Restart => "read its journal for a crash or a lost link",
        FaultKind::Unreachable => "let other peers reach its UDP port through the firewall",
        FaultKind::Corrupt | FaultKind::Silent => {
            "check its disk and memory; it relays again after `fdist peers set --forget`"
        }
        FaultKind::Stuck | FaultKind::Disk => "check its disk, and the space on it",
        FaultKind::Slow => "check its cable and switch port, or correct its --link-rate",
        FaultKind::BaseAltered => "find what writes into its destination folder",
    };
    Diagnosis {
        tone: Tone::Warning,
        title: AT_FAULT,
        cause: format!("it {}", words::fault(kind)),
        next_step: next_step.to_owned(),
    }
}
