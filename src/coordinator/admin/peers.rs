//! `fdist peers`, and the peers that enrol.

use std::collections::BTreeMap;

use fdist_proto::{CoordinatorMessage, Moment, Party, PeerId, PeerName};

use super::{AdminError, covered, parse_targets};
use crate::{
    coordinator::{
        Coordinator, catalog::retention, host_model, roster::Rejection, targets,
        wake_tests::WakeTests,
    },
    model::{
        admin::PeerChange,
        copy::CopyRecord,
        fleet::Host,
        power::WakeTestView,
        roster::{Figures, FleetRow, Learned, PeerRecord, PeerView},
    },
};

impl Coordinator {
    /// All peers, including revoked ones. Filling in each one's releases is most of the work.
    pub fn peers(&self, now: Moment, with_releases: bool) -> Vec<PeerView> {
        let cx = &self.context;
        let view = |record: &PeerRecord| {
            let copies = || cx.copies.of_peer(record.id);
            let held =
                copies().filter_map(|(name, copy)| Some((name.clone(), copy.intact()?.hash)));
            let failed = copies().filter(|(name, it)| it.install_failed() && !name.is_os_mirror());
            let releases = if with_releases { held.collect() } else { BTreeMap::new() };
            PeerView {
                record: PeerRecord { releases, ..record.clone() },
                online: cx.roster.is_online(now, record.id),
                failed_installs: failed.map(|(name, _)| name.clone()).collect(),
            }
        };
        cx.roster.all().map(view).collect()
    }

    pub fn peer(&self, id: PeerId) -> Option<&PeerRecord> {
        self.context.roster.get(id)
    }

    pub fn peer_named(&self, name: &str) -> Result<PeerId, AdminError> {
        let found = self.context.roster.named(name).map(|record| record.id);
        found.ok_or_else(|| AdminError::UnknownPeer(name.to_owned()))
    }

    /// The coordinator and its peers as the planner sees them.
    pub fn fleet(&self) -> Vec<FleetRow> {
        let cx = &self.context;
        let (site, zone) = host_model::site_and_zone(cx, Party::Coordinator);
        let figures = Some(figures_of(host_model::server(cx)));
        let server = FleetRow { name: None, groups: Vec::new(), site, zone, mac: None, figures };
        let peers = cx.roster.records().map(|record| {
            let (site, zone) = host_model::site_and_zone(cx, Party::Peer(record.id));
            FleetRow {
                name: Some(record.name.clone()),
                groups: record.groups.clone(),
                site,
                zone,
                mac: record.overrides.mac.or_else(|| record.profile.as_ref()?.interface?.mac),
                figures: host_model::figures(cx, Party::Peer(record.id)).map(figures_of),
            }
        });
        [server].into_iter().chain(peers).collect()
    }

    /// Adds a peer that has just been stored. `formerly` is the identity that it used until now,
    /// which it may have shared with the machine that it was cloned from. `replaces` is the peer whose
    /// place its token gives it.
    pub fn enrolled(
        &mut self,
        now: Moment,
        record: PeerRecord,
        formerly: Option<PeerId>,
        replaces: Option<PeerId>,
    ) {
        let (cx, peer) = (&mut self.context, record.id);
        cx.now = now;
        cx.roster.add(record);
        if let Some(original) = formerly {
            cx.roster.edit(original, |record| record.cloned = false);
        }
        if let Some(old) = replaces {
            // The new machine should hold what the old one should, and has yet to say what it does.
            for (name, old) in cx.copies.take_peer(old) {
                let CopyRecord { pushes, undone, withdrawn_after, history, .. } = old;
                cx.copies.edit(peer, &name, |copy| {
                    *copy = CopyRecord {
                        pushes,
                        undone,
                        withdrawn_after,
                        history,
                        ..Default::default()
                    };
                });
            }
        }
        targets::resolve_again(cx, &mut self.jobs, &[peer]);
        if let Some(old) = replaces {
            self.shut_out(
                old,
                "another machine has taken its place; push the release again for that one",
            );
        }
        self.advance();
    }

    /// Applies the changes, and returns the names that match no peer.
    pub fn change(&mut self, now: Moment, changes: Vec<PeerChange>) -> Vec<String> {
        let cx = &mut self.context;
        cx.now = now;
        let by = |key: fn(&str) -> String| -> BTreeMap<_, _> {
            cx.roster.records().map(|record| (key(record.name.as_str()), record.id)).collect()
        };
        let (exact, folded) = (by(str::to_owned), by(str::to_lowercase));
        let (mut unmatched, mut regrouped) = (Vec::new(), Vec::new());
        for PeerChange { name, overrides: new, groups, forget } in changes {
            let Some(id) = exact.get(&name).or_else(|| folded.get(&name.to_lowercase())) else {
                unmatched.push(name);
                continue;
            };
            cx.roster.edit(*id, |record| {
                let old = &mut record.overrides;
                (old.watts, old.mac) = (new.watts.or(old.watts), new.mac.or(old.mac));
                (old.site, old.zone) = (new.site.or(old.site.take()), new.zone.or(old.zone.take()));
                if let Some(groups) = groups.filter(|groups| *groups != record.groups) {
                    regrouped.push(record.clone());
                    record.groups = groups;
                }
                if forget {
                    (record.learned, record.cloned) = (Learned::default(), false);
                    record.power.test = None;
                }
            });
            if forget {
                cx.advise(*id);
            }
        }
        let mut peers: Vec<_> = regrouped.iter().map(|record| record.id).collect();
        peers.sort();
        peers.dedup();
        targets::resolve_again(cx, &mut self.jobs, &peers);
        for before in &regrouped {
            targets::regroup(cx, &mut self.jobs, before);
        }
        self.reconciler.hurry(now);
        self.advance();
        unmatched
    }

    /// Starts a wake test of each of these peers.
    pub fn test_waking(
        &mut self,
        now: Moment,
        targets: &[String],
    ) -> Result<Vec<WakeTestView>, AdminError> {
        let cx = &mut self.context;
        cx.now = now;
        let peers: Vec<_> =
            covered(cx, &parse_targets(cx, targets, &[])?).iter().map(|it| it.id).collect();
        if peers.is_empty() {
            return Err(AdminError::NoPeers);
        } else if self.wake_tests.is_running() {
            return Err(AdminError::WakeTestsAreRunning);
        }
        self.wake_tests = WakeTests::new(cx, peers);
        self.advance();
        Ok(self.wake_tests())
    }

    pub fn wake_tests(&self) -> Vec<WakeTestView> {
        self.wake_tests.views(&self.context)
    }

    pub fn rename(&mut self, name: &str, to: PeerName) -> Result<(), AdminError> {
        let (peer, cx) = (self.peer_named(name)?, &mut self.context);
        let has_it = |record: &PeerRecord| {
            record.id != peer && record.name == to
                || record.groups.iter().any(|it| it == to.as_str())
        };
        if cx.roster.records().any(has_it) {
            return Err(AdminError::NameTaken(to.to_string()));
        }
        let mut old = to.clone();
        cx.roster.edit(peer, |record| old = std::mem::replace(&mut record.name, to.clone()));
        cx.names.rename_peer(&old, &to);
        for job in self.jobs.all_mut() {
            job.rename_member(peer, &to);
        }
        cx.copies.review(peer);
        cx.send(peer, CoordinatorMessage::Name(to));
        Ok(())
    }

    /// Stops working with a peer. The other peers get new instructions, so they stop serving it.
    pub fn revoke(&mut self, now: Moment, name: &str) -> Result<(), AdminError> {
        self.context.now = now;
        self.shut_out(self.peer_named(name)?, "it was revoked");
        self.advance();
        Ok(())
    }

    fn shut_out(&mut self, peer: PeerId, error: &str) {
        let cx = &mut self.context;
        cx.roster.edit(peer, |record| record.revoked = true);
        if let Some(stream) = cx.roster.stream(peer) {
            cx.reject(stream, Rejection::NotEnrolled);
        }
        cx.roster.disconnected(cx.now, peer);
        targets::resolve_again(cx, &mut self.jobs, &[peer]);
        for job in self.jobs.all_mut().filter(|job| job.is_open()) {
            job.fail(cx, peer, error.to_owned());
        }
        for name in cx.copies.take_peer(peer).into_keys() {
            if cx
                .names
                .get(&name)
                .is_some_and(|it| retention::depends_on_peers(it, cx.settings.retention))
            {
                self.jobs.apply_retention(cx, &name);
            }
        }
    }
}

fn figures_of(host: Host) -> Figures {
    let Host { watts, sleep_watts, block_joules, switch_time, upload, download, .. } = host;
    Figures { watts, sleep_watts, block_joules, switch_time, upload, download }
}
