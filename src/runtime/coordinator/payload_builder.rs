//! The coordinator's releases on disk: made into payloads for rounds, and cleared away after them.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
};

use fdist_proto::{Hash, Payload, Release, Span};

use crate::{
    coordinator::Cargo,
    model::units::Rate,
    store::{Library, spool::Spool},
};

/// Clones share everything.
#[derive(Clone)]
pub struct Depot {
    pub library: Library,
    /// Two cohorts may share a payload, and with it the file for its tree.
    sealing: Arc<Mutex<()>>,
}

impl Depot {
    pub fn new(library: Library) -> Self {
        Self { library, sealing: Arc::default() }
    }

    /// Blocks. The error is for the administrator.
    pub fn prepare(
        &self,
        release: &Release,
        base: Option<Hash>,
        rate: Rate,
    ) -> Result<(Cargo, Spool), String> {
        let prepared =
            self.library.payload(release, base, rate).map_err(|error| error.to_string())?;
        let mut tree = prepared.path.clone().into_os_string();
        tree.push(".tree");
        let _turn = self.sealing.lock().unwrap_or_else(PoisonError::into_inner);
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
        Ok((Cargo { payload, rebuild: Span::from_secs_f64(prepared.rebuild.0) }, spool))
    }
}
