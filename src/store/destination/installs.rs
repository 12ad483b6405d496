//! Keeps the result of the on-delivery program with the record of the copy that it ran for.
//!
//! On disk an install is `Lost` until it has ended, which is the truth after a crash. That it is
//! `Running` is known only in memory.

use std::{
    collections::BTreeMap,
    sync::{MutexGuard, PoisonError},
};

use fdist_proto::{InstallStatus, ReleaseName};

use super::{Destination, records::Record};

impl Destination {
    /// Says whether an on-delivery program runs after each publish.
    pub fn with_installs(self, has_program: bool) -> Self {
        Self { has_program, ..self }
    }

    /// Lists the install of `name` as running from now on. This method does not block.
    pub fn expect_install(&self, name: &ReleaseName) {
        if self.has_program {
            self.unrecorded_installs().insert(name.clone(), InstallStatus::Running);
        }
    }

    /// Records that the program is about to run, or how it has ended.
    pub fn record_install(&self, name: &ReleaseName, status: InstallStatus) {
        let _guard = self.lock.take();
        self.unrecorded_installs().insert(name.clone(), status);
        let has_ended = status != InstallStatus::Running;
        let install = Some(if has_ended { status } else { InstallStatus::Lost });
        let Ok(Some(record)) = self.record(name) else { return };
        let is_stored =
            record.install == install || self.write_record(name, &Record { install, ..record });
        if is_stored && has_ended {
            self.unrecorded_installs().remove(name);
        }
    }

    pub(super) fn install_status(
        &self,
        name: &ReleaseName,
        record: &Record,
    ) -> Option<InstallStatus> {
        let unrecorded = self.unrecorded_installs().get(name).copied();
        unrecorded.or(record.install).filter(|_| self.has_program)
    }

    pub(super) fn unrecorded_installs(
        &self,
    ) -> MutexGuard<'_, BTreeMap<ReleaseName, InstallStatus>> {
        self.unrecorded_installs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
