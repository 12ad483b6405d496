//! The peers that need attention, grouped by what is wrong with them. Each group has a next step.

use std::{cmp::Reverse, collections::BTreeMap};

use fdist_proto::{InstallStatus, Party};
use serde::Serialize;

use super::{
    usage::JobBounds,
    words::{self, Tone},
};
use crate::model::job::{FaultKind, Ledger, Member, MemberState};

const AT_FAULT: &str = "Caused a fault";

/// The peers that share one diagnosis.
#[derive(Debug, Serialize)]
pub struct Concern {
    #[serde(flatten)]
    pub diagnosis: Diagnosis,
    pub peers: Vec<String>,
    /// What the failed install printed on the first of these peers.
    pub output: Option<String>,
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

/// Groups the peers by diagnosis, with the most severe group first. Within one severity, peers that
/// only caused a fault come last, and otherwise larger groups come first.
pub fn concerns(ledger: &Ledger, bounds: &JobBounds) -> Vec<Concern> {
    // A peer's later faults tend to follow from its first, so the faults are collected in reverse
    // and the first overwrites the others. A peer that merely woke late is left out, because later
    // plans allow for its wake time.
    let faults = ledger.job.faults.iter().rev().filter(|fault| fault.kind != FaultKind::Absent);
    let blamed: BTreeMap<_, _> = faults.map(|fault| (fault.blame, fault.kind)).collect();
    let mut members: Vec<_> = ledger.members.iter().collect();
    members.sort_by_cached_key(|(_, member)| words::natural_order(member.name.as_str()));

    let mut groups = BTreeMap::<Diagnosis, (Vec<String>, Option<String>)>::new();
    for (&id, member) in members {
        let install = failed_install(member);
        let output = install.as_ref().and(member.host.account.install.as_ref());
        let output = output.map(|it| it.output.clone()).filter(|text| !text.trim().is_empty());
        let diagnosis = undelivered(member)
            .or(install)
            .or_else(|| impossible_account(member, bounds))
            .or_else(|| blamed.get(&Party::Peer(id)).map(|&kind| at_fault(kind)));
        if let Some(diagnosis) = diagnosis {
            groups.entry(diagnosis).or_insert((Vec::new(), output)).0.push(member.name.to_string());
        }
    }

    let groups = groups.into_iter();
    let mut concerns: Vec<_> =
        groups.map(|(diagnosis, (peers, output))| Concern { diagnosis, peers, output }).collect();
    concerns.sort_by_key(|Concern { diagnosis, peers, .. }| {
        (diagnosis.tone, diagnosis.title == AT_FAULT, Reverse(peers.len()))
    });
    concerns
}

fn undelivered(member: &Member) -> Option<Diagnosis> {
    let (tone, title) = match member.state {
        MemberState::Failed => (Tone::Bad, "Failed"),
        MemberState::Missing => (Tone::Warning, "Missing"),
        _ => return None,
    };
    // Errors are worded as "cause; next step", so the semicolon separates the two.
    let error = member.error.as_deref().unwrap_or("it gave no reason");
    let (cause, next_step) =
        error.split_once("; ").unwrap_or((error, "run `fdist doctor` on it, and read its log"));
    Some(Diagnosis { tone, title, cause: cause.to_owned(), next_step: next_step.to_owned() })
}

fn failed_install(member: &Member) -> Option<Diagnosis> {
    let status = member.host.account.install.as_ref()?.status;
    (status != InstallStatus::Running && !status.succeeded()).then(|| Diagnosis {
        tone: Tone::Bad,
        title: "Install failed",
        cause: format!("the on-delivery program {}", words::install_status(status)),
        next_step: "the release is in place, so fix the cause and run the program by hand"
            .to_owned(),
    })
}

fn impossible_account(member: &Member, bounds: &JobBounds) -> Option<Diagnosis> {
    (!bounds.is_plausible(&member.host.account)).then(|| Diagnosis {
        tone: Tone::Warning,
        title: "Figures set aside",
        cause: "its account cannot be true, so it is booked as predicted".to_owned(),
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
