//! The content of each page, from the coordinator's answers. Every function here blocks.

use fdist_proto::{JobId, ReleaseName};

use super::latest_night::LatestNight;
use crate::{
    host::Clock,
    net::admin,
    report::{
        html::{self, Links},
        jobs::JobLine,
        machines::Filter,
        metrics,
        night::{Night, Work},
        overview::Morning,
        terminal::plain,
    },
    runtime::reports::Reader,
};

const RECENT_NIGHTS: usize = 8;

pub type Page = Result<String, PageError>;

#[derive(Debug, thiserror::Error)]
pub enum PageError {
    #[error(transparent)]
    Admin(#[from] admin::Error),
    #[error("there is no such {0}; the status page links to each")]
    Unknown(&'static str),
    #[error(transparent)]
    Template(#[from] askama::Error),
    #[error(transparent)]
    Metrics(#[from] std::fmt::Error),
}

impl PageError {
    /// Whether the page does not exist. Any other error is a fault of the coordinator.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Unknown(_)) || matches!(self, Self::Admin(error) if error.is_usage())
    }
}

pub fn overview(reader: &mut Reader, latest_night: &LatestNight) -> Page {
    let (work, now) = (reader.work()?, Clock::new().wall());
    let overview = reader.overview(&work)?;
    let morning = Morning {
        now,
        latest: latest_night.get(reader, &work, now)?,
        earlier: work.nights(now, RECENT_NIGHTS).into_iter().skip(1).collect(),
        network: reader.network(JobLine::last_ended(&overview.jobs).map(|last| last.job))?,
    };
    Ok(html::overview(&overview, &morning)?)
}

pub fn machines(reader: &mut Reader, filter: &Filter) -> Page {
    Ok(html::machines(&reader.overview(&Work::default())?, filter)?)
}

pub fn machine(reader: &mut Reader, name: &str) -> Page {
    Ok(html::machine(&reader.machine(name)?.ok_or(PageError::Unknown("machine"))?)?)
}

pub fn night(reader: &mut Reader, date: &str) -> Page {
    let (night, work) = (Night::parse(date).ok_or(PageError::Unknown("night"))?, reader.work()?);
    let report = reader.night(night, &work)?.ok_or(PageError::Unknown("night"))?;
    Ok(html::night(&report, Links::Nested)?)
}

pub fn job(reader: &mut Reader, job: JobId) -> Page {
    Ok(html::report(&reader.job(Some(job))?, Links::Nested)?)
}

pub fn release(reader: &mut Reader, name: ReleaseName) -> Page {
    let list = reader.releases(Some(name))?;
    Ok(html::release(&list, list.names.first().ok_or(PageError::Unknown("release"))?)?)
}

pub fn metrics(reader: &mut Reader) -> Page {
    let work = reader.work()?;
    let overview = reader.overview(&work)?;
    let last = match JobLine::last_ended(&overview.jobs).map(|last| reader.job(Some(last.job))) {
        // The job may have been cleared away since it was listed.
        Some(Err(error)) if error.is_usage() => None,
        last => last.transpose()?,
    };
    Ok(metrics::encode(&overview, last.as_ref())?)
}

pub fn machine_metrics(reader: &mut Reader) -> Page {
    Ok(metrics::encode_machines(&reader.patching()?)?)
}

/// Healthy means that the coordinator's own loop answers. A full disk is no reason to restart it,
/// which would lose what it has not stored.
pub fn health(reader: &mut Reader) -> Page {
    Ok(match reader.health()?.unsaved {
        None => "ok\n".to_owned(),
        Some(cause) => format!("ok, but changes are not being saved: {}\n", plain(&cause)),
    })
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
