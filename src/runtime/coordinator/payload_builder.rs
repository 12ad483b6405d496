//! Makes the payload of a round from the coordinator's stored releases.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
};

use fdist_proto::{Payload, Span};

use crate::{
    coordinator::{PayloadRequest, PreparedPayload},
    store::{ReleaseStore, release_store::Holders, spool::Spool},
};

/// Clones share one release store and one lock.
#[derive(Clone)]
pub struct PayloadBuilder {
    pub release_store: ReleaseStore,
    /// Held while a payload's tree is written, since two cohorts may share that file.
    seal_lock: Arc<Mutex<()>>,
}

impl PayloadBuilder {
    pub fn new(release_store: ReleaseStore) -> Self {
        Self { release_store, seal_lock: Arc::default() }
    }

    /// Builds the payload and opens it for serving. It blocks. The error is for the administrator.
    pub fn prepare(
        &self,
        PayloadRequest { release, base, earlier, missing, rate }: &PayloadRequest,
    ) -> Result<(PreparedPayload, Spool), String> {
        let holders = Holders {
            base: earlier.as_ref(),
            attributes: base.attributes,
            missing: missing.clone(),
            read_attributes: base.reads_attributes,
        };
        let prepared = self
            .release_store
            .payload_for(release, &holders, *rate)
            .map_err(|error| error.to_string())?;
        let mut tree = prepared.path.clone().into_os_string();
        tree.push(".tree");
        let _guard = self.seal_lock.lock().unwrap_or_else(PoisonError::into_inner);
        let spool =
            Spool::seal(&prepared.path, &PathBuf::from(tree)).map_err(|error| error.to_string())?;
        let payload =
            Payload { root: spool.root(), size: spool.size(), encoding: prepared.encoding };
        if payload.encoding == fdist_proto::Encoding::Plain && payload.root != release.hash {
            return Err(format!(
                "the coordinator's copy of the release, {:?}, is damaged; check the disk, and push again",
                prepared.path
            ));
        }
        Ok((PreparedPayload { payload, rebuild: Span::from_secs_f64(prepared.rebuild.0) }, spool))
    }
}
