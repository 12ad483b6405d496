//! `fdist network`.

use fdist_proto::Moment;

use super::AdminError;
use crate::{coordinator::Coordinator, model::map::NetworkView};

impl Coordinator {
    pub fn network(&self) -> NetworkView {
        NetworkView::default()
    }

    /// Starts a survey of the peers that are online.
    pub fn survey(&mut self, _now: Moment) -> Result<NetworkView, AdminError> {
        Ok(self.network())
    }
}
