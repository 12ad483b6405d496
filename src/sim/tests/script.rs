//! A whole night as a script: what the administrator does, and what happens to the machines, and when.

use fdist_proto::{Moment, Release, ReleaseName, Span, Window};

use crate::{
    model::{
        fleet::HostIndex,
        job::{JobSpec, JobState},
    },
    sim::{
        Defect, Scenario,
        agenda::{Event, MachineEvent, ServerEvent},
        disk::Change,
        world::World,
    },
};

/// A job that has not ended after this long never will.
const LONGEST_NIGHT: Span = Span::seconds(12 * 3600);
/// The time for machines that were switched on to connect.
const RECONNECT: Span = Span::seconds(300);
/// A defect may strike only when its peer first downloads, which can be after an earlier morning.
const MORNINGS: usize = 3;

#[derive(Clone, Debug)]
pub enum Step {
    /// The job's `nights` count from the moment of the push.
    Push(JobSpec),
    /// Pushes the release that came before the latest one of the job's name, in place of the job's own.
    Rollback(JobSpec),
    /// Cancels the latest job that has not been cancelled.
    Cancel,
    /// Lets time pass until the host next changes a release, but for no longer than the given time.
    AwaitPublish(HostIndex, Span),
    Wait(Span),
    /// Kills the coordinator. It is back after this long, or with the administrator's next command.
    KillCoordinator(Span),
    Strike(HostIndex, Defect),
    /// Every owner suspends their machine as soon as fdist does not object.
    OwnersLeave,
    CloseLid(HostIndex),
    /// Someone deletes the host's copy of a release.
    Delete(HostIndex, ReleaseName),
}

pub struct Night<'a> {
    pub scenario: &'a Scenario,
    pub world: World<'a>,
    /// When the coordinator was killed.
    pub kills: Vec<Moment>,
    /// The releases in the order in which they were last pushed, as the release store keeps them.
    pushed: Vec<Release>,
}

impl<'a> Night<'a> {
    /// Plays the steps, and lets the jobs end.
    pub fn play(scenario: &'a Scenario, steps: impl IntoIterator<Item = Step>) -> Self {
        let mut night =
            Self { scenario, world: World::new(scenario), kills: Vec::new(), pushed: Vec::new() };
        night.world.tell_all(night.world.now() + Span::seconds(1), || MachineEvent::NightBegins);
        for step in steps {
            night.take(step);
        }
        night.let_jobs_end();
        night
    }

    /// People come in, repair every machine and switch it on, and the jobs catch up.
    pub fn morning(&mut self) {
        for _ in 0..MORNINGS {
            let World { agenda, machines, .. } = &mut self.world;
            agenda.push(Event::Server(ServerEvent::Start));
            for machine in machines {
                machine.repair(agenda);
            }
            self.world.run_until(self.world.now() + RECONNECT);
            self.let_jobs_end();
        }
    }

    fn let_jobs_end(&mut self) {
        self.world.run_until_jobs_end(self.world.now() + LONGEST_NIGHT);
    }

    fn take(&mut self, step: Step) {
        tracing::trace!("{step:?}");
        let (now, world) = (self.world.now(), &mut self.world);
        match step {
            Step::Push(spec) => self.push(spec),
            Step::Rollback(spec) => {
                let mut of_name = self.pushed.iter().filter(|it| it.name == spec.release.name);
                if let Some(release) = of_name.nth_back(1).cloned() {
                    self.push(JobSpec { release, ..spec });
                }
            }
            Step::Cancel => {
                let mut jobs = world.database().ledgers.values().map(|ledger| &ledger.job);
                if let Some(job) = jobs.rfind(|it| it.state != JobState::Cancelled).map(|it| it.id)
                {
                    // A job that has ended cannot be cancelled, and the refusal changes nothing.
                    let _refused =
                        world.server.administer(&mut world.agenda, |it, now| it.cancel(now, job));
                }
            }
            Step::AwaitPublish(host, limit) => {
                let changes = |world: &World| world.machines[host - 1].disk.history.len();
                let before = changes(world);
                while changes(world) == before && world.step(now + limit) {}
            }
            Step::Wait(span) => world.run_until(now + span),
            Step::KillCoordinator(outage) => {
                self.kills.push(now);
                world.server.handle(&mut world.agenda, ServerEvent::Stop);
                world.run_until(now);
                world.agenda.after(outage, Event::Server(ServerEvent::Start));
            }
            Step::Strike(host, defect) => {
                world.machines[host - 1].strike(&mut world.agenda, defect)
            }
            Step::OwnersLeave => world.tell_all(now, || MachineEvent::OwnerSuspends),
            Step::CloseLid(host) => world.machines[host - 1].force_suspend(&mut world.agenda),
            Step::Delete(host, name) => {
                let deleted = Change { at: now, name, release: None, job: None };
                world.machines[host - 1].disk.history.push(deleted);
            }
        }
    }

    fn push(&mut self, mut spec: JobSpec) {
        let now = self.world.now();
        for Window { start, end } in &mut spec.nights {
            (*start, *end) = (now + (*start - Moment(0)), now + (*end - Moment(0)));
        }
        self.pushed.retain(|release| *release != spec.release);
        self.pushed.push(spec.release.clone());
        self.world.submit(spec).expect("scripts name only peers and groups that exist");
    }
}
