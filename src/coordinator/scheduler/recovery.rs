//! Recovering from congestion within a round, and placing new peers on the map.
//!
//! The wave that is awake stops, is surveyed, and goes on with a new plan. If no survey is possible,
//! or surveys have not helped, it goes on with fewer peers at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fdist_proto::{Moment, Order, Party, PeerId, SleepMode, SurveyReply};

use super::{
    beliefs::{self, FEWEST_PEERS, needs_place},
    planning,
    round_jobs::RoundJobs,
};
use crate::{
    coordinator::{
        context::Context,
        map::Map,
        round::{NetworkBeliefs, Round, Wave},
        survey::{self, Survey, SurveyPlan, Surveyed},
    },
    model::{
        job::{Fault, FaultKind},
        map::{Congestion, MappedSwitch, Remedy, Source, SwitchKind},
    },
};

/// No peer is surveyed more often than this in one round.
const MOST_SURVEYS: u32 = 2;
/// The least number of peers that a wave is cut down to.
const SMALLEST_WAVE: u64 = 2;

#[derive(Default)]
pub struct Recovery {
    stage: Stage,
    /// How often each peer has been surveyed in this round.
    surveyed: BTreeMap<PeerId, u32>,
    /// The peers for whose slowness the network is no longer suspected.
    cleared: BTreeSet<PeerId>,
    /// The peers that were last told to receive fewer at a time, and how many at a time.
    limited: (BTreeSet<PeerId>, u64),
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// The transfers go on until the whole wave is there.
    Gathering(Trouble),
    Surveying {
        trouble: Trouble,
        surveys: Vec<(Survey, Option<Surveyed>)>,
    },
}

struct Trouble {
    at: Moment,
    /// If not, there are only new peers to place.
    is_congestion: bool,
    wave: Wave,
}

impl Recovery {
    /// Whether the wave's transfers are stopped.
    pub fn is_pausing(&self) -> bool {
        matches!(self.stage, Stage::Surveying { .. })
    }

    pub fn deadline(&self) -> Option<Moment> {
        match &self.stage {
            Stage::Surveying { surveys, .. } => surveys.iter().map(|(it, _)| it.deadline()).min(),
            // The round's own checks come often enough.
            Stage::Idle | Stage::Gathering(_) => None,
        }
    }

    /// The round has found congestion, or an awake peer that has no place on the map.
    pub fn begin(&mut self, cx: &Context, round: &Round, is_congestion: bool) {
        let is_news = match &self.stage {
            Stage::Idle => true,
            Stage::Gathering(_) => is_congestion,
            Stage::Surveying { .. } => false,
        };
        if is_news {
            let wave = round.waves(cx.now).current();
            self.stage = Stage::Gathering(Trouble { at: cx.now, is_congestion, wave });
        }
    }

    pub fn handle_reply(&mut self, from: Party, reply: &SurveyReply) {
        if let Stage::Surveying { surveys, .. } = &mut self.stage {
            for (survey, _) in surveys {
                survey.handle_reply(from, reply.clone());
            }
        }
    }

    /// Does what is due. When the round has a new plan, this replaces `map`, and returns the surveys,
    /// which must be dismissed after the new instructions have been sent.
    pub fn advance(
        &mut self,
        cx: &mut Context,
        jobs: &mut RoundJobs,
        round: &mut Round,
        map: &mut Arc<Map>,
    ) -> Vec<Survey> {
        let (trouble, mut surveys) = match std::mem::take(&mut self.stage) {
            Stage::Gathering(mut trouble) if trouble.has_gathered(cx, round) => {
                trouble.narrow(cx, round, map);
                let surveys = self.start_surveys(cx, jobs, map, &trouble);
                (trouble, surveys)
            }
            Stage::Surveying { trouble, surveys } => (trouble, surveys),
            waiting => {
                self.stage = waiting;
                return Vec::new();
            }
        };
        for (survey, result) in surveys.iter_mut().filter(|(_, result)| result.is_none()) {
            *result = survey.advance(cx);
        }
        if surveys.iter().any(|(_, result)| result.is_none()) {
            self.stage = Stage::Surveying { trouble, surveys };
            return Vec::new();
        }
        let (surveys, results): (Vec<_>, Vec<_>) = surveys.into_iter().unzip();
        if trouble.is_congestion || !surveys.is_empty() {
            *map = Arc::new(Map::new(cx));
            round.set_map(cx, map);
            self.conclude(cx, jobs, round, &trouble, results.into_iter().flatten().collect());
            self.resume(cx, jobs, round, map, &trouble.wave);
        } else {
            round.stop_asking_for(&round.waves(cx.now).current().peers);
        }
        surveys
    }

    /// Ends any survey, because the round is over.
    pub fn abandon(self, cx: &mut Context) {
        if let Stage::Surveying { surveys, .. } = self.stage {
            surveys.into_iter().for_each(|(survey, _)| survey.dismiss(cx));
        }
    }

    /// Starts a survey in each site that needs one and can have one. No probe leaves its site.
    fn start_surveys(
        &mut self,
        cx: &mut Context,
        jobs: &mut RoundJobs,
        map: &Map,
        trouble: &Trouble,
    ) -> Vec<(Survey, Option<Surveyed>)> {
        let (able, unable): (BTreeSet<PeerId>, BTreeSet<_>) = trouble
            .wave
            .peers
            .iter()
            .partition(|it| cx.roster.get(**it).is_some_and(survey::is_able));
        let mut sites = by_site(map, &able);
        for peers in sites.values_mut() {
            peers.retain(|peer| map.switch_of(Party::Peer(*peer)).is_some_and(is_probed));
        }
        sites.retain(|_, peers| {
            let is_worn =
                |peer: &&PeerId| self.surveyed.get(peer).is_some_and(|it| *it >= MOST_SURVEYS);
            let new = peers.iter().filter(|peer| needs_place(cx, map, **peer)).count();
            // Without a peer that has a place, the new ones cannot be given theirs.
            let is_needed = trouble.is_congestion || (1..peers.len()).contains(&new);
            cx.settings.auto_survey
                && is_needed
                && peers.len() >= FEWEST_PEERS
                && 2 * peers.iter().filter(is_worn).count() < peers.len()
        });
        let mut bystanders = able;
        for peer in sites.values().flatten() {
            bystanders.remove(peer);
            *self.surveyed.entry(*peer).or_default() += 1;
        }
        for peer in unable.into_iter().filter(|_| !sites.is_empty()) {
            jobs.order(cx, peer, &Order::Standby { wake_at: Some(cx.now) });
        }
        let start = |(site, peers)| {
            let mut plan = SurveyPlan::new(cx, map, site, peers, jobs.last());
            plan.bystanders.extend(std::mem::take(&mut bystanders).into_iter().map(Party::Peer));
            (Survey::start(cx, plan), None)
        };
        sites.into_iter().map(start).collect()
    }

    /// Lets the wave go on, with a plan that follows the new map.
    fn resume(
        &self,
        cx: &Context,
        jobs: &mut RoundJobs,
        round: &mut Round,
        map: &Map,
        wave: &Wave,
    ) {
        for peers in by_site(map, &wave.peers).into_values() {
            planning::replan(cx, jobs, round, map, peers, &self.surveyed, self.limit_for(wave));
        }
        jobs.book_map(map);
        round.believe(NetworkBeliefs {
            cleared: self.cleared.clone(),
            surveyed: self.surveyed.keys().copied().collect(),
            ..beliefs::about(cx, map, &round.active_peers().collect::<Vec<_>>())
        });
    }

    /// The most peers of this wave that may receive at a time, if that has been lowered.
    fn limit_for(&self, wave: &Wave) -> Option<u64> {
        let (peers, limit) = &self.limited;
        (2 * wave.peers.intersection(peers).count() > wave.peers.len()).then_some(*limit)
    }

    /// Books the surveys and the congestion, and decides on the remedy.
    fn conclude(
        &mut self,
        cx: &mut Context,
        jobs: &mut RoundJobs,
        round: &Round,
        trouble: &Trouble,
        results: Vec<Surveyed>,
    ) {
        let mut remedies = Vec::new();
        for Surveyed { record, has_news, slow } in results {
            for (host, _) in &slow {
                jobs.add_fault(&Fault::without_cost(cx.now, FaultKind::Slow, *host));
            }
            if has_news {
                remedies.push(Remedy::Mapped);
            } else if trouble.is_congestion
                && 2 * record.peers as usize >= trouble.wave.slow.len()
                && record.peers > record.unreached
            {
                remedies.push(Remedy::NoBottleneck);
                self.cleared.extend(&trouble.wave.peers);
            }
            jobs.add_survey(&record);
            cx.measured.set_last_survey(record);
        }
        if !trouble.is_congestion {
            return;
        }
        let remedy = remedies.iter().find(|it| **it == Remedy::Mapped).or(remedies.first());
        let remedy = remedy.copied().unwrap_or(Remedy::FewerAtOnce);
        if remedy == Remedy::FewerAtOnce {
            let Wave { peers, share, .. } = &trouble.wave;
            let before = self.limit_for(&trouble.wave).unwrap_or(u64::MAX).min(peers.len() as u64);
            let limit = (before as f64 * share.min(0.5)) as u64;
            self.limited = (peers.clone(), limit.max(SMALLEST_WAVE));
            if before <= SMALLEST_WAVE {
                self.cleared.extend(peers);
            }
        }
        let (slow_peers, cost) =
            (trouble.wave.slow.len() as u64, round.waves(cx.now).lost_energy());
        jobs.add_congestion(&Congestion { at: trouble.at, slow_peers, cost, remedy });
    }
}

impl Trouble {
    /// Whether the whole wave is there, or has been waited for long enough.
    fn has_gathered(&self, cx: &Context, round: &Round) -> bool {
        cx.now >= self.wave.complete_at + cx.settings.patience / 2
            || self.wave.peers.iter().all(|it| !round.is_active(*it) || is_at_hand(cx, *it))
    }

    /// Leaves in the wave the peers that can be reached now, in the sites that have the trouble.
    fn narrow(&mut self, cx: &Context, round: &Round, map: &Map) {
        let Wave { peers, slow, .. } = &mut self.wave;
        peers.extend(
            round.waves(cx.now).current().peers.into_iter().filter(|it| round.is_awake(*it)),
        );
        peers.retain(|peer| round.is_active(*peer) && is_at_hand(cx, *peer));
        let has_trouble = |peer: &PeerId| match self.is_congestion {
            true => slow.is_empty() || slow.contains(peer),
            false => needs_place(cx, map, *peer),
        };
        let sites = by_site(map, peers).into_values();
        *peers = sites.filter(|peers| peers.iter().any(has_trouble)).flatten().collect();
    }
}

fn by_site(map: &Map, peers: &BTreeSet<PeerId>) -> BTreeMap<Option<String>, Vec<PeerId>> {
    let mut sites = BTreeMap::<_, Vec<_>>::new();
    for peer in peers {
        if let Some(switch) = map.switch_of(Party::Peer(*peer)) {
            sites.entry(switch.site.clone()).or_default().push(*peer);
        }
    }
    sites
}

/// Whether the peer is connected, or is sure to answer a dial. Any other silent peer may be asleep.
fn is_at_hand(cx: &Context, peer: PeerId) -> bool {
    let profile = cx.roster.get(peer).and_then(|record| record.profile.as_ref());
    let never_sleeps = profile.is_some_and(|profile| profile.sleep == SleepMode::Idle);
    cx.roster.stream(peer).is_some() || never_sleeps && cx.roster.is_online(cx.now, peer)
}

/// A job's survey leaves out the peers that are leaves whatever it might find.
fn is_probed(MappedSwitch { kind, source, .. }: &MappedSwitch) -> bool {
    *kind == SwitchKind::Switch || *kind == SwitchKind::Radio && *source == Source::Measured
}
