//! Installs a published release, and reboots the machine if that needs it.

use std::path::{Path, PathBuf};

use fdist_proto::{Install, InstallStatus, JobId, Moment, ReleaseName};
use tracing::info;

use super::{Daemon, Input, os_updates::Delivery};
use crate::{
    host::reboot,
    peer::{Event, JobEvent},
};

impl Daemon {
    /// With `resume`, an earlier daemon has begun the install, and this only waits for its result.
    pub(super) fn install(&mut self, job: JobId, name: ReleaseName, resume: bool) {
        let (control, installs) = (self.control.clone(), self.installs.clone());
        if name.is_os_mirror() {
            let Some(hash) = self.peer.release_of(job).map(|it| it.hash) else { return };
            let deadline = self.peer.window_end(job);
            self.follow_install(job, name, move |mirror| async move {
                let time_left = deadline.map(|end| end - control.clock.now());
                let delivery = Delivery { job, hash, time_left, resume };
                control.os_updates.clone().install(mirror, delivery).await
            });
        } else if resume {
            self.follow_install(job, name, move |_| async move { installs.resume(job).await });
        } else if let Some(program) = control.config.on_delivery.clone() {
            self.follow_install(job, name, move |path| async move {
                installs.run(job, &program, &path, control.config.install_timeout.into()).await
            });
        } else {
            self.handle(Event::Job(job, JobEvent::Installed(None)));
        }
    }

    pub(super) fn reboot(&self, by: Option<Moment>) {
        let (control, flushed) = (self.control.clone(), self.journal_writer.flushed());
        tokio::spawn(async move {
            flushed.await;
            let refusal = match control.config.reboots {
                true => control.sleeper.reboot(by).await,
                false => Some("it is no longer set to reboot".to_owned()),
            };
            if let Some(why) = refusal {
                info!("the machine does not reboot: {why}");
                drop(control.inputs.send(Input::NoReboot(why)).await);
            }
        });
    }

    /// Records the start and the end of the install that `run` carries out on the published path.
    fn follow_install<F: Future<Output = Install> + Send>(
        &self,
        job: JobId,
        name: ReleaseName,
        run: impl FnOnce(PathBuf) -> F + Send + 'static,
    ) {
        let (disk, flushed) = (self.disk.clone(), self.journal_writer.flushed());
        let (config, is_mirror, root) = (&self.control.config, name.is_os_mirror(), Path::new("/"));
        // An upgrade of a chroot is no reason to reboot the machine.
        let reboots = config.reboots && (!is_mirror || config.os_root == root);
        disk.expect_install(&name);
        self.spawn(async move {
            let (path, _guard) = disk.lock_for_install(&name).await;
            flushed.await;
            disk.clone().record_install(name.clone(), InstallStatus::Running).await;
            let install = run(path).await;
            disk.clone().record_install(name, install.status).await;
            if !is_mirror {
                info!(%job, status = ?install.status, "the on-delivery program has ended");
            }
            let may_reboot = reboots && install.status.succeeded();
            let reason = may_reboot.then(|| reboot::needed(root)).flatten();
            let needs_reboot =
                reason.inspect(|why| info!(%job, "a reboot is due: {why}")).is_some();
            Input::Installed { job, install, needs_reboot }
        });
    }
}
