//! What must hold after every night, once the machines are back and the jobs have caught up.

use fdist_proto::{Feature, InstallStatus, JobId, Moment, PeerId, Reboot, ReleaseName, Span};

use super::{release_checks, script::Night};
use crate::{
    model::job::{JobState, Ledger, Member, MemberState, Origin},
    sim::{
        disk::{Change, Disk},
        hosts::{host_of, peer_id},
        machine::Machine,
    },
};

/// Returns the first rule that the night breaks.
pub fn check(night: &Night) -> Result<(), String> {
    let database = night.world.database();
    for host in night.scenario.fleet.peers() {
        check_peer(night, peer_id(host)).map_err(|broken| format!("host {host}: {broken}"))?;
    }
    for (id, ledger) in &database.ledgers {
        let state = ledger.job.state;
        let served = ledger.all_served();
        require(state.has_ended() && state != JobState::Failed, || {
            format!("job {id} is {state:?}: {:?}", ledger.job.note)
        })?;
        require(state.was_stopped() || served == (state == JobState::Done), || {
            format!("job {id} is {state:?}, which its members do not bear out")
        })?;
        for (peer, member) in &ledger.members {
            check_member(night, ledger, *peer, member).map_err(|broken| {
                let (host, Member { state: member, error, .. }) = (host_of(*peer), member);
                format!("job {id} ({state:?}), host {host} ({member:?}, {error:?}): {broken}")
            })?;
        }
    }
    release_checks::check(night)
}

fn check_peer(night: &Night, peer: PeerId) -> Result<(), String> {
    let machine = &night.world.machines[host_of(peer) - 1];
    check_awake_time(night, machine)?;
    let spools: Vec<_> = machine.disk.spools.keys().collect();
    // A peer deletes the spool of a finished job when it next connects.
    require(spools.is_empty() || !machine.is_reachable(), || {
        format!("it still has the spools of {spools:?}")
    })?;
    let (mut said, mut held) = (night.world.database().held_by(peer), machine.disk.releases());
    said.retain(|name, _| is_knowable(night, peer, name));
    held.retain(|name, _| is_knowable(night, peer, name));
    require(said == held, || format!("the coordinator says {said:?}, and it holds {held:?}"))?;

    // A job that an assignment has started carries out an earlier push, so its number says nothing.
    let is_pushed =
        |job| night.world.database().ledgers[&job].job.spec.origin != Origin::Assignment;
    let published =
        || machine.disk.history.iter().filter(|change| change.job.is_some_and(is_pushed));
    // An older job that still stands may replace what a halted or cancelled one has left behind.
    let stands = |job: JobId| !night.world.database().ledgers[&job].job.state.was_stopped();
    for (index, earlier) in published().enumerate().filter(|(_, it)| it.job.is_some_and(stands)) {
        let mut later = published().skip(index + 1).filter(|it| it.name == earlier.name);
        require(later.all(|later| later.job >= earlier.job), || {
            format!("an older job overwrote a newer one: {:?}", machine.disk.history)
        })?;
    }

    Ok(())
}

fn check_awake_time(night: &Night, machine: &Machine) -> Result<(), String> {
    let longest = machine.longest_awake().ok_or("a job still keeps it awake")?;
    // In each job, every copy may cross the slowest link in turn at a fifth of its rate, and a peer may
    // wait for a pilot's install before its own.
    let scenario = night.scenario;
    let slowest = scenario.fleet.hosts.iter().map(|host| host.upload.0).fold(f64::MAX, f64::min);
    let copies = 5.0 * scenario.peers.len() as f64 * scenario.size.bits() / slowest;
    let installers = scenario.peers.iter().filter_map(|peer| peer.installer.as_ref());
    let install = installers.map(|it| it.takes).max().unwrap_or_default() + scenario.rebuild;
    let per_job = Span::from_secs_f64(120.0 + copies) + install * 2;
    // Only the coordinator can tell a machine that a magic packet woke it, so the machine waits for it.
    let outages =
        night.outages.iter().map(|it| it.end.min(longest.end) - it.start.max(longest.start));
    let bound = per_job * night.world.database().ledgers.len() as u64 + outages.sum::<Span>();
    require(longest.length() <= bound, || format!("it was kept awake in {longest:?}"))
}

fn check_member(
    night: &Night,
    ledger: &Ledger,
    peer: PeerId,
    member: &Member,
) -> Result<(), String> {
    let (job, disk) = (&ledger.job, &night.world.machines[host_of(peer) - 1].disk);
    let published = disk.history.iter().any(|change| change.job == Some(job.id));
    let installs = disk.installs.iter().filter(|installed| **installed == job.id).count();
    let delivered = member.state == MemberState::Delivered;
    require(installs <= 1, || format!("it installed the release {installs} times"))?;
    require(!delivered || published || held_during(disk, ledger), || {
        format!("it is called delivered, but never held the release: {:?}", disk.history)
    })?;
    require(installs == 0 || delivered, || "it has published, and the job does not say so".into())?;
    require(!published || member.pilot || job.state != JobState::Halted, || {
        "it has a halted release, and is no pilot".into()
    })?;
    require(member.reboot_state() != Some(&Reboot::Pending), || "its reboot has no end".into())?;
    let installing = member.host.account.install.as_ref().map(|install| install.status);
    require(installing != Some(InstallStatus::Running), || "its install has no result".into())?;
    let out_of_nights = job.spec.night_from(night.world.now()).is_none();
    let is_held_back = member.error.as_ref().is_some_and(|error| {
        error.contains("have halted its release") || error.contains("`fdist rollback --release`")
    });
    require(
        is_served(member.state) || job.state.was_stopped() || out_of_nights || is_held_back,
        || "it was never served".into(),
    )
}

/// The coordinator cannot know of a copy that someone deleted or altered, nor of a release that was
/// published just before a power cut, so that the journal has no record of it. Only the list of
/// releases tells of those, which a peer sends if it has that feature.
pub fn is_knowable(night: &Night, peer: PeerId, name: &ReleaseName) -> bool {
    let machine = &night.world.machines[host_of(peer) - 1];
    let Disk { history, installs, altered, records, .. } = &machine.disk;
    let lists = night.scenario.peer(host_of(peer)).features.contains(Feature::ReleaseList);
    let is_told = |change: &Change| {
        change.job.is_some_and(|job| installs.contains(&job))
            || lists && machine.connected_at > change.at
    };
    let is_noticed =
        !altered.contains(name) || lists && records.get(name).is_some_and(|it| it.altered);
    is_noticed && history.iter().rfind(|it| it.name == *name).is_none_or(is_told)
}

/// Whether the disk held the job's release at any time between the push and the job's end.
fn held_during(disk: &Disk, Ledger { job, .. }: &Ledger) -> bool {
    let changes: Vec<_> =
        disk.history.iter().filter(|it| it.name == job.spec.release.name).collect();
    let replaced = changes.iter().skip(1).map(|change| change.at).chain([Moment(u64::MAX)]);
    changes.iter().zip(replaced).any(|(change, until)| {
        change.release == Some(job.spec.release.hash)
            && until >= job.submitted
            && job.ended.is_none_or(|ended| change.at <= ended)
    })
}

fn is_served(state: MemberState) -> bool {
    matches!(state, MemberState::Delivered | MemberState::Superseded)
}

pub fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise()) }
}
