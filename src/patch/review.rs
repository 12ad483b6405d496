//! Follows a run's machines through their jobs.

use fdist_proto::{InstallStatus, JobId, Moment, OsFault, OsInstall, PeerId, Reboot, Window};

use crate::model::{
    job::{JobState, Ledger, Member, MemberState},
    patch::{PatchState, Run, RunMachine},
};

/// A machine gets no further mirror from a run after this many have failed it.
const MOST_FAILURES: u32 = 3;
const AWAY: &str = "it could not be reached; it is patched when it is back";
const SILENT: &str = "it went out of reach during its install; it reports when it is back";
const HALTED: &str =
    "its pilots have failed, so it was not served; mend the cause, and run `fdist patch` again";

/// The same moment in Unix time, and on the clock of the ledgers.
#[derive(Clone, Copy)]
pub struct Now {
    pub wall: Moment,
    pub clock: Moment,
}

/// What is known of a peer apart from its jobs.
#[derive(Clone, Copy, Default)]
pub struct Facts {
    pub is_online: bool,
    /// Its present inventory has nothing to install.
    pub is_current: bool,
}

struct Review<'a> {
    ledger: &'a Ledger,
    now: Now,
    /// A standing order's next run serves whoever this one has missed.
    is_standing: bool,
    /// The job's present or next night.
    night: Option<Window>,
}

/// Enters what a machine has reported of its install.
pub fn take_result(run: &mut Run, peer: PeerId, result: OsInstall) {
    let is_news = |it: &&mut RunMachine| {
        it.job == Some(result.job) && it.reported.is_none_or(|(job, _)| job != result.job)
    };
    let Some(machine) = run.machines.get_mut(&peer).filter(is_news) else { return };
    (machine.reported, machine.error) = (Some((result.job, result.fault)), result.error);
    // The result may come when the run has given the machine up.
    (machine.is_open, machine.is_in_job) = (true, true);
    machine.notes.extend(result.notes);
    if !result.changes.is_empty() {
        let known = run.changes.iter().position(|changes| *changes == result.changes);
        machine.changes.push(known.unwrap_or(run.changes.len()));
        run.changes.extend(known.is_none().then_some(result.changes));
    }
}

/// Brings the run into line with one of its jobs. Returns the peers that the job must no longer serve.
pub fn follow(
    run: &mut Run,
    ledger: &Ledger,
    now: Now,
    facts: impl Fn(PeerId) -> Facts,
) -> Vec<PeerId> {
    let (job, night) = (&ledger.job, ledger.job.spec.night_from(now.clock));
    if let Some((record, end)) = run.jobs.get_mut(&job.id).zip(job.soak_end) {
        record.soak_end.get_or_insert(end.rebased(now.clock, now.wall));
    }
    let review = Review { ledger, now, is_standing: run.order.every.is_some(), night };
    let own = run
        .machines
        .iter_mut()
        .filter(|(_, it)| it.is_open && it.is_in_job && it.job == Some(job.id));
    let mut excused = Vec::new();
    for (peer, machine) in own {
        match ledger.members.get(peer) {
            Some(member) => review.follow(machine, member, facts(*peer)),
            None => machine.close(PatchState::Dropped, None),
        }
        if !machine.is_in_job && ledger.is_undecided(*peer) {
            excused.push(*peer);
        }
    }
    if job.state == JobState::Halted {
        follow_halt(run, &review);
    }
    if run.is_stopped {
        let waiting = run.machines.values_mut().filter(|machine| machine.needs_mirror());
        waiting.for_each(|machine| machine.close(PatchState::Dropped, None));
    }
    excused
}

/// The job's ledger has been cleared away, so nothing more can be learned of its machines.
pub fn forget(run: &mut Run, job: JobId) -> Vec<PeerId> {
    for machine in run.machines.values_mut().filter(|it| it.is_in_job && it.job == Some(job)) {
        let state = match machine.reported.filter(|(reported, _)| *reported == job) {
            Some((_, None)) => PatchState::Upgraded,
            Some(_) => PatchState::InstallFailed,
            None => PatchState::Dropped,
        };
        machine.close(state, machine.error.clone());
    }
    Vec::new()
}

/// A machine that has missed its mirror gets a fresh one when it is back.
pub fn welcome_back(run: &mut Run, facts: impl Fn(PeerId) -> Facts) {
    let is_away = |it: &RunMachine| it.is_open && !it.is_in_job && it.state == PatchState::Missing;
    for (_, machine) in
        run.machines.iter_mut().filter(|(peer, it)| is_away(it) && facts(**peer).is_online)
    {
        (machine.state, machine.error) = (PatchState::Waiting, None);
    }
}

/// A halt stands only if a pilot has failed for good. If the pilots were absent, or get another
/// mirror, the others wait for new pilots.
fn follow_halt(run: &mut Run, review: &Review) {
    let Ledger { job, members } = review.ledger;
    let pilots = members
        .iter()
        .filter(|(_, it)| it.pilot)
        .filter_map(|(peer, it)| Some((it, run.machines.get(peer)?)));
    let pilots = Vec::from_iter(pilots.map(|(member, it)| (it.state, member)));
    let is_lost = |(state, member): &(_, &Member)| {
        *state == PatchState::InstallFailed
            || *state == PatchState::Missing && member.host.account.install.is_some()
            || member.reboot_state() == Some(&Reboot::Pending)
    };
    let has_failed = pilots.iter().any(is_lost);
    let is_postponed = pilots.iter().any(|(state, _)| *state == PatchState::Postponed);
    let is_stranded = |it: &&mut RunMachine| {
        it.is_open && it.state == PatchState::Halted && it.job == Some(job.id)
    };
    for machine in run.machines.values_mut().filter(is_stranded) {
        match (has_failed, is_postponed) {
            (false, true) => review.postpone(machine),
            (false, false) if machine.count_failure() => review.retry(machine, Moment(0)),
            _ => machine.close(PatchState::Halted, Some(HALTED.into())),
        }
    }
}

impl Review<'_> {
    fn follow(&self, machine: &mut RunMachine, member: &Member, facts: Facts) {
        let job = &self.ledger.job;
        let soak_end = job.soak_end.filter(|_| !job.released && !member.pilot);
        match member.state {
            MemberState::Delivered => self.follow_install(machine, member, facts),
            _ if facts.is_current && member.state != MemberState::Receiving => {
                machine.close_as_current()
            }
            MemberState::Superseded => machine.close(PatchState::Dropped, None),
            _ if job.state == JobState::Cancelled => {
                machine.close(
                    PatchState::Failed,
                    Some("its job was cancelled; run `fdist patch` again".into()),
                );
            }
            _ if job.state == JobState::Failed => {
                machine.close(PatchState::Failed, job.note.clone())
            }
            // The mirror would have expired before the first night after the soak.
            _ if soak_end
                .is_some_and(|end| job.spec.night_from(end.max(self.now.clock)).is_none()) =>
            {
                self.retry(machine, Moment(0));
            }
            MemberState::Failed
                if self.night.is_some() || member.host.account.outcome.is_some() =>
            {
                machine.close(PatchState::Failed, member.error.clone());
            }
            MemberState::Missing if self.night.is_some() && job.state != JobState::Halted => {
                (machine.state, machine.error) = (PatchState::Missing, Some(AWAY.into()));
            }
            MemberState::Missing | MemberState::Failed => {
                machine.close(PatchState::Missing, Some(AWAY.into()));
                machine.is_open = !self.is_standing;
            }
            _ if job.state == JobState::Halted => machine.state = PatchState::Halted,
            _ => (machine.state, machine.error) = (PatchState::Booked, None),
        }
    }

    fn follow_install(&self, machine: &mut RunMachine, member: &Member, facts: Facts) {
        let (job, install) = (&self.ledger.job, member.host.account.install.as_ref());
        let reported = machine.reported.filter(|(reported, _)| *reported == job.id);
        // A pilot's next mirror waits for the verdict, so that it is made with those of the others.
        let awaits_verdict = member.pilot && job.soak_end.is_none() && !job.state.has_ended();
        match (reported.map(|(_, fault)| fault), install.map(|it| it.status)) {
            (None, Some(InstallStatus::Running)) if job.state.has_ended() && !facts.is_online => {
                (machine.state, machine.error) = (PatchState::Missing, Some(SILENT.into()));
            }
            (None, Some(InstallStatus::Running)) => machine.state = PatchState::Booked,
            (Some(None), _) if machine.changes.is_empty() => {
                machine.close(PatchState::Current, None)
            }
            (Some(None), _) | (None, None | Some(InstallStatus::Exited(0))) => {
                machine.close(PatchState::Upgraded, None)
            }
            (None, _) => {
                let error = install.map(|it| it.output.clone()).filter(|it| !it.is_empty());
                let unknown = "its install has not reported; see `journalctl -u fdistd` there";
                machine.close(PatchState::InstallFailed, error.or(Some(unknown.into())));
            }
            (Some(Some(OsFault::Missing | OsFault::Interrupted | OsFault::NoTime)), _)
                if awaits_verdict => {}
            (Some(Some(OsFault::NoTime)), _) => self.postpone(machine),
            (Some(Some(OsFault::Missing | OsFault::Interrupted)), _) if machine.count_failure() => {
                let cause = machine.error.as_deref().and_then(|it| it.split("; ").next());
                machine.notes.extend(cause.map(|cause| format!("it got a fresh mirror: {cause}")));
                self.retry(machine, Moment(0));
            }
            (Some(Some(_)), _) => machine.close(PatchState::InstallFailed, machine.error.clone()),
        }
    }

    fn retry(&self, machine: &mut RunMachine, not_before: Moment) {
        machine.close(PatchState::Waiting, None);
        (machine.is_open, machine.due, machine.not_before) = (true, Moment(0), not_before);
    }

    /// The machine's turn comes after the present night.
    fn postpone(&self, machine: &mut RunMachine) {
        let error = machine
            .error
            .take()
            .or(Some("its pilots had no time left; it follows in the next window".into()));
        let present = self.night.filter(|night| night.start <= self.now.clock);
        self.retry(
            machine,
            present.map_or(self.now.wall, |it| it.end.rebased(self.now.clock, self.now.wall)),
        );
        (machine.state, machine.error) = (PatchState::Postponed, error);
        machine.is_open = !self.is_standing && machine.count_failure();
    }
}

impl RunMachine {
    /// Counts a failed mirror, and says whether the machine may have another.
    fn count_failure(&mut self) -> bool {
        self.failures += 1;
        self.failures < MOST_FAILURES
    }
}
