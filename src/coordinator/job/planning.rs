//! Choosing the next cohort, planning its round, and booking the plan in the ledger.

use std::{cmp::Reverse, collections::BTreeMap};

use fdist_proto::{Hash, Moment, PeerId, Span, Window, chunk_count};

use super::{Job, Phase, Queue};
use crate::{
    audit::HostCost,
    coordinator::{
        Context, PreparedPayload,
        host_model::{self, Places},
        round::Round,
    },
    model::{
        fleet::{Fleet, Host, SERVER},
        job::{HostRecord, JobState, Ledger, MemberState, RoundRecord},
        schedule::Scheme,
        units::{Bytes, Joules, Rate, Seconds},
    },
    plan::{self, Plan, PlanError, PlanRequest},
};

/// A plan for one cohort that has no time of day yet.
pub(in crate::coordinator) struct Draft {
    /// The fleet's hosts after the server.
    pub peers: Vec<PeerId>,
    pub fleet: Fleet,
    pub plan: Plan,
    pub prepared: PreparedPayload,
    pub site_rates: BTreeMap<u32, Rate>,
    pub places: Places,
}

/// What a real push asks of the planner: blocks of whole chunks, and a schedule that can be mended.
pub fn live_request(size: Bytes, max_awake: u64) -> PlanRequest {
    PlanRequest {
        max_blocks: Some(chunk_count(size.0)),
        max_awake: Some(max_awake),
        prefer_trees: true,
        throttle_k2: true,
        ..PlanRequest::new(size)
    }
}

impl Job {
    /// The ledger with a round for every cohort, one after another.
    pub fn preview(
        mut self,
        cx: &Context,
        payloads: BTreeMap<Option<Hash>, PreparedPayload>,
    ) -> Result<Ledger, PlanError> {
        self.payloads = payloads;
        let Some(night) = self.night_from(cx.now) else { return Ok(self.ledger) };
        let mut start = night.start;
        while let Some(draft) = self.draft(cx)? {
            let end = draft.end(start);
            self.book(&draft, start, &draft.peers);
            self.note_overrun(night, end);
            start = end;
        }
        Ok(self.ledger)
    }

    pub(super) fn plan_round(&mut self, cx: &mut Context, queue: &Queue) {
        // A peer that answered while the payloads were made may hold yet another release.
        if self.cohorts(cx).keys().any(|base| !self.payloads.contains_key(base)) {
            return self.request_payloads(cx);
        }
        self.phase = Phase::Idle;
        let draft = match self.draft(cx) {
            Ok(Some(draft)) => draft,
            Ok(None) => return,
            Err(error) => return self.end(cx, JobState::Failed, Some(error.to_string())),
        };
        let Some(night) = self.first_free_night(cx, queue, &draft) else { return };
        self.revision += 1;
        let round = Round::new(&draft, night.start, night.end, self.revision, &cx.settings);
        let seated: Vec<PeerId> = round.seated().collect();
        self.book(&draft, night.start, &seated);
        self.note_overrun(night, round.window.end);
        self.places = draft.places;
        self.phase = Phase::Running(Box::new(round));
        for peer in seated {
            self.instruct(cx, peer);
        }
        for peer in self.waiting.clone() {
            self.stand_by(cx, peer);
        }
    }

    /// The member as the planner should see it in this job.
    pub(super) fn host_of(&self, cx: &Context, places: &mut Places, peer: PeerId) -> Option<Host> {
        let host = places.peer(cx.roster.get(peer)?)?;
        let no_relay = self.prospects.get(&peer).is_some_and(|prospect| prospect.no_relay);
        Some(Host { can_relay: host.can_relay && !no_relay, ..host })
    }

    /// Books a peer that joins a running round for the one window that it should need.
    pub(super) fn book_latecomer(
        &mut self,
        peer: PeerId,
        host: &Host,
        window: Window,
        blocks: u64,
    ) {
        self.set_state(peer, MemberState::Planned, None);
        let Some(member) = self.member(peer).filter(|member| member.host.planned.is_empty()) else {
            return;
        };
        let account = std::mem::take(&mut member.host.account);
        member.host = HostRecord {
            planned: vec![window],
            active_slots: blocks as f64,
            account,
            ..host_model::part(host)
        };
        if let Some(round) = self.record().rounds.last_mut() {
            // No scheme spares a peer the time of its own download.
            let floor = (host.watts.0 - host.sleep_watts.0) * 8.0 * round.payload.0 as f64
                / host.download.0;
            for figure in [&mut round.lower_bound, &mut round.serial, &mut round.parallel] {
                figure.0 += floor;
            }
            round.peers += 1;
        }
    }

    /// Plans for the largest cohort among those who answered. Peers that share a payload are one
    /// cohort, whatever they hold; those that only the coordinator can serve are one of their own.
    fn draft(&self, cx: &Context) -> Result<Option<Draft>, PlanError> {
        let mut cohorts = BTreeMap::<(bool, Hash), (PreparedPayload, Vec<PeerId>)>::new();
        for peer in &self.waiting {
            let known = cx.roster.get(*peer).is_some_and(|record| record.profile.is_some());
            if let Some(prepared) =
                self.base_of(*peer).and_then(|base| self.payloads.get(&base)).filter(|_| known)
            {
                let key = (self.prospects[peer].isolated, prepared.payload.root);
                cohorts.entry(key).or_insert((*prepared, Vec::new())).1.push(*peer);
            }
        }
        let Some(((isolated, root), (prepared, mut peers))) =
            cohorts.into_iter().min_by_key(|(key, (_, peers))| (key.0, Reverse(peers.len())))
        else {
            return Ok(None);
        };
        // Whoever holds more goes first, so that nobody waits behind a peer that has further to go.
        peers.sort_by_key(|peer| {
            (Reverse(self.held_of(*peer, root)), cx.roster.get(*peer).map(|record| record.address))
        });

        let mut places = Places::default();
        let mut hosts = vec![places.server(&cx.settings, cx.roster.server)];
        hosts.extend(peers.iter().filter_map(|peer| self.host_of(cx, &mut places, *peer)));
        let (fleet, site_rates) = (Fleet { hosts }, places.site_rates(&cx.settings));
        let spec = &self.ledger.job.spec;
        let (scheme, blocks) = match spec.scheme {
            _ if isolated => (Scheme::Serial, None),
            Scheme::Auto | Scheme::Opt | Scheme::OptK2 if self.broke => (Scheme::Chain, None),
            scheme => (scheme, spec.blocks),
        };
        let request = PlanRequest {
            scheme,
            blocks,
            site_rates: site_rates.clone(),
            ..live_request(Bytes(prepared.payload.size), cx.settings.max_awake)
        };
        let plan = plan::plan(&fleet, &request)?;
        Ok(Some(Draft { peers, fleet, plan, prepared, site_rates, places }))
    }

    /// How many chunks of the payload the member said it holds.
    pub(super) fn held_of(&self, peer: PeerId, root: Hash) -> u64 {
        let partial = self.prospects.get(&peer).and_then(|prospect| prospect.answer?.partial);
        partial.filter(|(held_root, _)| *held_root == root).map_or(0, |(_, held)| held)
    }

    /// From when the round can run, to the end of that night.
    fn first_free_night(&self, cx: &Context, queue: &Queue, draft: &Draft) -> Option<Window> {
        let mut night = self.night_from(cx.now)?;
        if !self.holds_queue {
            for booking in &queue.bookings {
                if (booking.start..booking.end).contains(&night.start) {
                    night = self.night_from(booking.end)?;
                }
            }
        }
        // A sleeper needs its time to wake. Those who answered are up.
        let hosts =
            draft.peers.iter().zip(draft.fleet.hosts.iter().zip(&draft.plan.cost.hosts).skip(1));
        let leads =
            hosts.filter(|(peer, _)| cx.roster.link(**peer).is_none()).map(|(_, (host, cost))| {
                let first = cost.windows.first().map_or(0.0, |(start, _)| start.0);
                Span::from_secs_f64(host.switch_time.0 - first)
            });
        self.night_from(night.start.max(cx.now + leads.max().unwrap_or_default()))
    }

    /// Enters the plan in the ledger. A peer keeps the prediction of the first round that seats it.
    fn book(&mut self, draft: &Draft, start: Moment, seated: &[PeerId]) {
        let Draft { fleet, plan, prepared, .. } = draft;
        let index: BTreeMap<PeerId, usize> = draft.peers.iter().copied().zip(1..).collect();
        let mut newcomers = Fleet { hosts: vec![fleet.hosts[SERVER]] };
        for peer in seated {
            self.set_state(*peer, MemberState::Planned, None);
            let (host, cost) = (&fleet.hosts[index[peer]], &plan.cost.hosts[index[peer]]);
            if let Some(member) = self.member(*peer).filter(|member| member.host.planned.is_empty())
            {
                member.host = HostRecord {
                    account: std::mem::take(&mut member.host.account),
                    ..host_model::part(host)
                };
                add_plan(&mut member.host, cost, start, draft.rebuild_left(cost));
                newcomers.hosts.push(*host);
            }
        }
        let size = Bytes(prepared.payload.size);
        let (lower_bound, serial, parallel) = if newcomers.hosts.len() == 1 {
            (Joules(0.0), Joules(0.0), Joules(0.0))
        } else {
            add_plan(&mut self.record().server, &plan.cost.hosts[SERVER], start, Span::ZERO);
            let bound = if newcomers.hosts.len() == fleet.hosts.len() {
                plan.lower_bound
            } else {
                plan::plan(&newcomers, &PlanRequest::new(size))
                    .map_or(Joules(0.0), |plan| plan.lower_bound)
            };
            let baselines = plan::baselines(&newcomers, size);
            (bound, baselines.serial, baselines.parallel)
        };
        self.record().rounds.push(RoundRecord {
            scheme: plan.scheme,
            blocks: plan.schedule.blocks,
            slot: plan.schedule.slot,
            peers: seated.len() as u64,
            payload: size,
            delta: prepared.payload.base().is_some(),
            planned: Window { start, end: draft.end(start) },
            lower_bound,
            serial,
            parallel,
        });
    }

    fn note_overrun(&mut self, night: Window, end: Moment) {
        let seconds = |span: Span| Seconds(span.as_secs_f64());
        self.record().note = (end > night.end).then(|| {
            format!(
                "the job does not fit: it needs {} more than its window has. What is unfinished then keeps its \
                 blocks and goes on the next night; to finish in one, widen --at and --until",
                seconds(end - night.end)
            )
        });
    }
}

impl Draft {
    pub fn end(&self, start: Moment) -> Moment {
        start + Span::from_secs_f64(self.plan.cost.makespan.0) + self.prepared.rebuild
    }

    /// The rebuilding that a peer still has to do at the end of its last window. It works through
    /// the payload in order as that comes, which in a ring leaves half of it on average.
    fn rebuild_left(&self, cost: &HostCost) -> Span {
        let window = cost.windows.last().map_or(0.0, |(start, end)| end.0 - start.0);
        let rebuild = self.prepared.rebuild;
        let is_ring = matches!(self.plan.scheme, Scheme::Opt | Scheme::OptK2);
        (rebuild - Span::from_secs_f64(window)).max(if is_ring { rebuild / 2 } else { Span::ZERO })
    }
}

fn add_plan(part: &mut HostRecord, cost: &HostCost, start: Moment, rebuild: Span) {
    let at = |offset: Seconds| start + Span::from_secs_f64(offset.0);
    part.planned
        .extend(cost.windows.iter().map(|(from, to)| Window { start: at(*from), end: at(*to) }));
    if let Some(last) = part.planned.last_mut() {
        last.end = last.end + rebuild;
    }
    part.active_slots += cost.active_slots;
}
