//! A whole night as a script: what the administrator does, and what happens to the machines, and when.

use fdist_proto::{JobId, Moment, ReleaseName, Span, Window};

use crate::{
    coordinator::{Coordinator, NewPush, NewRollback},
    model::{
        admin::PeerChange,
        fleet::HostIndex,
        job::{JobSpec, JobState},
        releases::{Hours, ReleaseNumber},
        roster::PeerRecord,
    },
    power::{Session, SessionKind},
    sim::{
        Defect, Scenario,
        agenda::{Event, MachineEvent, ServerEvent},
        disk::Change,
        hosts::peer_id,
        world::World,
    },
};

/// A job that has not ended after this long never will.
const LONGEST_NIGHT: Span = Span::seconds(36 * 3600);
/// The longest pause between the deliveries that an assignment starts.
const A_DAY: Span = Span::seconds(25 * 3600);
const VERIFY_INTERVAL: Span = Span::seconds(900);
/// The time for machines that were switched on to connect.
const RECONNECT: Span = Span::seconds(300);
/// A defect may strike only when its peer first downloads, which can be after an earlier morning.
const MORNINGS: usize = 3;

#[derive(Clone, Debug)]
pub enum Step {
    /// The job's `nights` count from the moment of the push.
    Push(JobSpec),
    /// As `Push`, and assigns the release to the job's targets.
    Assign(JobSpec, Hours),
    /// Rolls the job's name back, to the release with this number if one is given. The job's own
    /// release is ignored.
    Rollback(JobSpec, Option<u32>),
    /// Ends the assignments of the job's name to the job's targets.
    Unassign(JobSpec),
    /// Withdraws the job's name from the job's targets.
    Withdraw(JobSpec),
    SetGroups(HostIndex, Vec<String>),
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
    ShutDown(HostIndex),
    SwitchOn(HostIndex),
    RestartDaemon(HostIndex),
    /// Someone logs in over the network, or out.
    LogIn(HostIndex, bool),
    /// Someone presses a key.
    Touch(HostIndex),
    /// Someone deletes the host's copy of a release.
    Delete(HostIndex, ReleaseName),
    /// Someone writes into the host's copy of a release.
    Alter(HostIndex, ReleaseName),
    /// The host enrols, if it has not yet.
    Enrol(HostIndex),
}

pub struct Night<'a> {
    pub scenario: &'a Scenario,
    pub world: World<'a>,
    /// When the coordinator was down.
    pub outages: Vec<Window>,
    /// Each withdrawal: its name, the peers that it covered, and the latest job at the time.
    pub withdrawals: Vec<(ReleaseName, Vec<HostIndex>, JobId)>,
    /// The hosts whose groups were changed.
    pub regrouped: Vec<HostIndex>,
}

impl<'a> Night<'a> {
    /// Plays the steps, and lets the jobs end.
    pub fn play(scenario: &'a Scenario, steps: impl IntoIterator<Item = Step>) -> Self {
        let (outages, withdrawals, regrouped) = Default::default();
        let mut night =
            Self { scenario, world: World::new(scenario), outages, withdrawals, regrouped };
        night.world.tell_all(night.world.now() + Span::seconds(1), || MachineEvent::NightBegins);
        night.go_on(steps);
        night.let_jobs_end();
        night
    }

    pub fn go_on(&mut self, steps: impl IntoIterator<Item = Step>) {
        for step in steps {
            self.take(step);
        }
    }

    /// People come in, repair every machine and switch it on, and the jobs catch up.
    pub fn morning(&mut self) {
        for host in self.scenario.fleet.peers() {
            self.enrol(host);
        }
        self.switch_on_and_catch_up();
        if self.world.database().names.values().any(|name| !name.assignments.is_empty()) {
            self.world.run_until(self.world.now() + A_DAY);
            self.switch_on_and_catch_up();
        }
    }

    fn switch_on_and_catch_up(&mut self) {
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
            Step::Push(spec) => self.push(spec, None),
            Step::Assign(spec, hours) => self.push(spec, Some(hours)),
            Step::Rollback(spec, release) => self.roll_back(spec, release.map(ReleaseNumber)),
            Step::Unassign(JobSpec { release, targets, .. }) => {
                let _refused = self.ask(|it, now| it.unassign(now, &release.name, &targets));
            }
            Step::Withdraw(spec) => self.withdraw(spec),
            Step::Enrol(host) => self.enrol(host),
            Step::Alter(host, name) => {
                let disk = &mut world.machines[host - 1].disk;
                disk.altered.extend(disk.release(&name).map(|_| name));
                world.agenda.after(VERIFY_INTERVAL, Event::Machine(host, MachineEvent::Verify));
            }
            Step::SetGroups(host, groups) => {
                self.regrouped.push(host);
                let name = self.scenario.peer(host).name.to_string();
                let change = PeerChange { name, groups: Some(groups), ..PeerChange::default() };
                self.ask(|it, now| it.change(now, vec![change]));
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
                self.outages.push(Window { start: now, end: now + outage });
                world.server.handle(&mut world.agenda, ServerEvent::Stop);
                world.run_until(now);
                world.agenda.after(outage, Event::Server(ServerEvent::Start));
            }
            Step::Strike(host, defect) => {
                world.machines[host - 1].strike(&mut world.agenda, defect)
            }
            Step::OwnersLeave => world.tell_all(now, || MachineEvent::OwnerSuspends),
            Step::CloseLid(host) => world.machines[host - 1].force_suspend(&mut world.agenda),
            Step::ShutDown(host) => world.machines[host - 1].shut_down(&mut world.agenda),
            Step::SwitchOn(host) => world.machines[host - 1].press_power_button(&mut world.agenda),
            Step::RestartDaemon(host) => world.machines[host - 1].restart_daemon(&mut world.agenda),
            Step::LogIn(host, is_in) => {
                let session =
                    Session { user: "ada".into(), kind: SessionKind::Terminal { remote: true } };
                world.machines[host - 1].presence.sessions =
                    Vec::from_iter(is_in.then_some(session));
            }
            Step::Touch(host) => world.machines[host - 1].touch(now),
            Step::Delete(host, name) => {
                let deleted = Change { at: now, name, release: None, job: None };
                world.machines[host - 1].disk.history.push(deleted);
            }
        }
    }

    /// Asks the coordinator, as the administrator would.
    pub fn ask<T>(&mut self, call: impl FnOnce(&mut Coordinator, Moment) -> T) -> T {
        self.world.server.administer(&mut self.world.agenda, call)
    }

    fn push(&mut self, spec: JobSpec, assign: Option<Hours>) {
        let push = NewPush {
            spec: self.starting_now(spec),
            user: None,
            assign,
            invited_groups: Vec::new(),
        };
        // A group can have lost its last peer, and then the push is refused.
        let _refused = self.ask(|it, now| it.push(now, push));
    }

    fn roll_back(&mut self, spec: JobSpec, release: Option<ReleaseNumber>) {
        let spec = self.starting_now(spec);
        let request = NewRollback {
            name: spec.release.name.clone(),
            targets: spec.targets.clone(),
            release,
            has_pilot: spec.pilot.is_some(),
            spec: Box::new(move |release| JobSpec { release, ..spec.clone() }),
        };
        let _refused = self.ask(|it, now| it.rollback(now, &request));
    }

    fn withdraw(&mut self, JobSpec { release, targets, .. }: JobSpec) {
        if self.ask(|it, now| it.withdraw(now, &release.name, &targets)).is_ok() {
            let database = self.world.database();
            let is_meant = |host: &HostIndex| {
                let Some(peer) = database.peers.get(&peer_id(*host)) else { return false };
                let means = |it: &String| peer.groups.contains(it) || peer.name.as_str() == it;
                targets.is_empty() || targets.iter().any(means)
            };
            let hosts = self.scenario.fleet.peers().filter(is_meant).collect();
            self.withdrawals.push((release.name, hosts, JobId(database.ledgers.len() as u64)));
        }
    }

    fn enrol(&mut self, host: HostIndex) {
        let (id, setup) = (peer_id(host), self.scenario.peer(host));
        if !self.world.database().peers.contains_key(&id) {
            let record = PeerRecord::new(id, setup.name.clone(), setup.groups.clone());
            self.world.server.database.peers.insert(id, record.clone());
            self.ask(|it, now| it.enrolled(now, record, None, None));
        }
    }

    fn starting_now(&self, mut spec: JobSpec) -> JobSpec {
        let now = self.world.now();
        for Window { start, end } in &mut spec.nights {
            (*start, *end) = (now + (*start - Moment(0)), now + (*end - Moment(0)));
        }
        spec
    }
}
