//! `fdist network`.

use fdist_proto::Moment;

use super::AdminError;
use crate::{
    coordinator::{Coordinator, full_survey::FullSurvey, map::Map},
    model::map::NetworkView,
};

impl Coordinator {
    pub fn network(&self) -> NetworkView {
        let Map { switches, hosts, .. } = Map::new(&self.context);
        NetworkView {
            switches,
            hosts: hosts.into_values().collect(),
            surveys: self.context.measured.surveys().to_vec(),
            surveying: self.survey.is_some(),
        }
    }

    /// Starts a survey of the peers that are online, unless one is running already.
    pub fn survey(&mut self, now: Moment) -> Result<NetworkView, AdminError> {
        self.context.now = now;
        if self.survey.is_none() {
            if let Some(job) = self.jobs.busy(&self.context, None) {
                return Err(AdminError::JobIsRunning(job));
            }
            self.survey = Some(FullSurvey::new(&self.context).ok_or(AdminError::NobodyToSurvey)?);
            self.advance();
        }
        Ok(self.network())
    }
}
