//! `fdist network survey`: all peers that are online, site after site, and a wave's worth at a time.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Moment, Party, PeerId, SurveyReply};

use super::{
    context::Context,
    host_model,
    map::Map,
    survey::{self, Survey, SurveyPlan},
};
use crate::model::map::{SurveyRecord, SwitchKind};

/// A survey takes at least this many peers at a time, however few may be awake in a job.
const SMALLEST_BATCH: usize = 64;

pub(super) struct FullSurvey {
    /// The sites that are not finished. The last is being surveyed.
    sites: Vec<Site>,
    running: Option<Survey>,
    /// The map as it was at the start.
    map: Map,
}

struct Site {
    name: Option<String>,
    waiting: Vec<PeerId>,
    done: Vec<PeerId>,
    /// Those that have been in more than one batch.
    repeated: BTreeSet<PeerId>,
    /// How many peers of the running batch were measured before.
    landmarks: u64,
    /// The sum of its batches so far.
    total: Option<SurveyRecord>,
}

impl FullSurvey {
    /// Returns `None` if no site has enough hosts that can take part.
    pub fn new(cx: &Context) -> Option<Self> {
        let (map, mut sites) = (Map::new(cx), BTreeMap::<_, Vec<PeerId>>::new());
        for record in cx
            .roster
            .records()
            .filter(|it| survey::is_able(it) && cx.roster.is_online(cx.now, it.id))
        {
            let switch = map.switch_of(Party::Peer(record.id));
            // The load must not go through a tunnel or over a long path.
            if let Some(switch) =
                switch.filter(|it| matches!(it.kind, SwitchKind::Switch | SwitchKind::Radio))
            {
                sites.entry(switch.site.clone()).or_default().push(record.id);
            }
        }
        let site = |(name, waiting)| Site {
            name,
            waiting,
            done: Vec::new(),
            repeated: BTreeSet::new(),
            landmarks: 0,
            total: None,
        };
        let own_site = host_model::site_of(cx, Party::Coordinator);
        sites.retain(|name, peers| {
            peers.len() + usize::from(*name == own_site) >= survey::FEWEST_HOSTS
        });
        let sites: Vec<_> = sites.into_iter().map(site).collect();
        (!sites.is_empty()).then_some(Self { sites, running: None, map })
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.running.as_ref().map(Survey::deadline)
    }

    pub fn handle_reply(&mut self, from: Party, reply: &SurveyReply) {
        if let Some(survey) = &mut self.running {
            survey.handle_reply(from, reply.clone());
        }
    }

    /// Does what is due, and says whether the last site is finished.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        while let Some(site) = self.sites.last_mut() {
            let survey = self.running.get_or_insert_with(|| site.start_batch(cx, &self.map));
            let Some(surveyed) = survey.advance(cx) else { return false };
            self.running.take().into_iter().for_each(|survey| survey.dismiss(cx));
            cx.measured.set_last_survey(site.add(cx, surveyed.record));
            if site.waiting.is_empty() {
                self.sites.pop();
            }
        }
        true
    }
}

impl Site {
    fn start_batch(&mut self, cx: &mut Context, map: &Map) -> Survey {
        let mut peers =
            survey::landmarks(cx, self.done.iter().copied(), |it| self.repeated.contains(&it));
        self.repeated.extend(&peers);
        self.landmarks = peers.len() as u64;
        // The batches are of equal size, since a very small one would fill no link.
        let batches = self
            .waiting
            .len()
            .div_ceil((cx.settings.max_awake as usize).clamp(SMALLEST_BATCH, 512));
        let batch: Vec<_> = self.waiting.drain(..self.waiting.len().div_ceil(batches)).collect();
        self.done.extend(&batch);
        peers.extend(batch);
        let plan = SurveyPlan::new(cx, map, self.name.clone(), peers, None);
        Survey::start(cx, plan)
    }

    /// Adds a batch to the site's record, and returns the sum.
    fn add(&mut self, cx: &Context, mut batch: SurveyRecord) -> SurveyRecord {
        if let Some(before) = &self.total {
            batch.window.start = before.window.start;
            batch.peers = (before.peers + batch.peers).saturating_sub(self.landmarks);
            batch.unreached += before.unreached;
            batch.placed += before.placed;
            batch.bytes = batch.bytes + before.bytes;
            let nodes = cx.measured.nodes().values();
            batch.bottlenecks =
                nodes.filter(|it| it.site == self.name && it.parent.is_some()).count() as u64;
        }
        self.total.insert(batch).clone()
    }
}
