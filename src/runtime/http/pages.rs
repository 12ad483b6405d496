//! The content of each page, from the coordinator's answers. Every function here blocks.

use fdist_proto::{JobId, ReleaseName};

use crate::{
    model::{
        admin::{AdminReply, AdminRequest},
        job::Ledger,
        patch::PatchRequest,
    },
    net::admin::{self, Client},
    report::{
        Report, fleet::PeerList, html, jobs::JobLine, metrics, network::NetworkMap,
        overview::Overview, patch::PatchStatus, releases::ReleaseList, terminal::plain,
    },
};

pub type Page = Result<String, PageError>;

#[derive(Debug, thiserror::Error)]
pub enum PageError {
    #[error(transparent)]
    Admin(#[from] admin::Error),
    #[error("the coordinator gave an answer of the wrong kind")]
    Unexpected,
    #[error("no release has that name; the status page lists them")]
    UnknownName,
    #[error(transparent)]
    Template(#[from] askama::Error),
    #[error(transparent)]
    Metrics(#[from] std::fmt::Error),
}

impl PageError {
    /// Whether the page does not exist. Any other error is a fault of the coordinator.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::UnknownName | Self::Admin(admin::Error::Refused { usage: true, .. }))
    }
}

pub fn overview(client: &mut Client) -> Page {
    let overview = gather(client)?;
    let network = network(client, JobLine::last_ended(&overview.jobs).map(|last| last.job))?;
    Ok(html::overview(&Overview { network, ..overview })?)
}

pub fn job(client: &mut Client, job: JobId) -> Page {
    Ok(html::report(&report(client, job)?)?)
}

pub fn release(client: &mut Client, name: ReleaseName) -> Page {
    let list = releases(client, Some(name))?;
    Ok(html::release(&list, list.names.first().ok_or(PageError::UnknownName)?)?)
}

pub fn metrics(client: &mut Client) -> Page {
    let overview = gather(client)?;
    let last = match JobLine::last_ended(&overview.jobs).map(|last| report(client, last.job)) {
        // The job may have been cleared away since it was listed.
        Some(Err(error)) if error.is_not_found() => None,
        last => last.transpose()?,
    };
    Ok(metrics::encode(&overview, last.as_ref())?)
}

pub fn machine_metrics(client: &mut Client) -> Page {
    Ok(metrics::encode_machines(&patching(client)?)?)
}

/// Healthy means that the coordinator's own loop answers. A full disk is no reason to restart it,
/// which would lose what it has not stored.
pub fn health(client: &mut Client) -> Page {
    Ok(match unsaved(client)? {
        None => "ok\n".to_owned(),
        Some(cause) => format!("ok, but changes are not being saved: {}\n", plain(&cause)),
    })
}

fn gather(client: &mut Client) -> Result<Overview, PageError> {
    let (AdminReply::Peers(peers), AdminReply::Jobs(jobs)) =
        (client.ask(&AdminRequest::PeersBrief)?, client.ask(&AdminRequest::Jobs)?)
    else {
        return Err(PageError::Unexpected);
    };
    Ok(Overview {
        roll: PeerList::new(peers.into_iter().filter(|it| !it.record.revoked)),
        jobs: jobs.into_iter().map(JobLine::from).collect(),
        releases: releases(client, None)?,
        patching: patching(client)?,
        network: NetworkMap::default(),
        unsaved: unsaved(client)?,
    })
}

/// The present map, with the copies of `job`.
fn network(client: &mut Client, job: Option<JobId>) -> Result<NetworkMap, PageError> {
    let AdminReply::Network(view) = client.ask(&AdminRequest::Network)? else {
        return Err(PageError::Unexpected);
    };
    let mut map = NetworkMap::new(view);
    // A large ledger takes long to read, and on one switch there is no uplink to count for.
    match job.filter(|_| map.switches.has_branches()).map(|job| ledger(client, job)) {
        Some(Ok(ledger)) => map.count_copies(&ledger),
        Some(Err(error)) if !error.is_not_found() => return Err(error),
        _ => {}
    }
    Ok(map)
}

fn releases(client: &mut Client, name: Option<ReleaseName>) -> Result<ReleaseList, PageError> {
    match client.ask(&AdminRequest::Releases { name })? {
        AdminReply::Releases(view) => Ok(ReleaseList::new(view)),
        _ => Err(PageError::Unexpected),
    }
}

fn patching(client: &mut Client) -> Result<PatchStatus, PageError> {
    match client.ask(&AdminRequest::Patch(PatchRequest::Status { wait: false }))? {
        AdminReply::PatchStatus(view) => Ok(PatchStatus::new(view)),
        _ => Err(PageError::Unexpected),
    }
}

fn unsaved(client: &mut Client) -> Result<Option<String>, PageError> {
    match client.ask(&AdminRequest::Health)? {
        AdminReply::Health { unsaved } => Ok(unsaved),
        _ => Err(PageError::Unexpected),
    }
}

fn report(client: &mut Client, job: JobId) -> Result<Report, PageError> {
    let ledger = ledger(client, job)?;
    let others = client.ledgers_beside(&ledger)?;
    let runs = client.patch_runs([&*ledger])?;
    match client.ask(&AdminRequest::Tariff)? {
        AdminReply::Tariff(tariff) => {
            Ok(Report::among(&ledger, &others, &tariff).with_patch_runs(&runs))
        }
        _ => Err(PageError::Unexpected),
    }
}

fn ledger(client: &mut Client, job: JobId) -> Result<Box<Ledger>, PageError> {
    match client.ask(&AdminRequest::Ledger { job: Some(job) })? {
        AdminReply::Ledger(ledger) => Ok(ledger),
        _ => Err(PageError::Unexpected),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_wrong_request_is_a_missing_page() {
        let refusal =
            |usage| PageError::from(admin::Error::Refused { message: "no".into(), usage });
        assert!(refusal(true).is_not_found() && !refusal(false).is_not_found());
    }
}
