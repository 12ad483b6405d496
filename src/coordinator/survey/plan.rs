//! Who takes part in a survey.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Feature, JobId, MAX_CALLERS, Party, PeerId};

use crate::{
    coordinator::{context::Context, host_model, map::Map},
    model::{map::Source, roster::PeerRecord},
};

/// The most hosts in one survey.
const MOST_HOSTS: usize = MAX_CALLERS - 1;
/// Landmarks take at most this share of a wave.
const LANDMARK_SHARE: u64 = 3;
/// A switch whose uplink carries this many copies counts as an inner one, since others may lie behind it.
const THICK: f64 = 1.5;

pub struct SurveyPlan {
    pub site: Option<String>,
    /// The job whose transfers stop for it. Without one, it takes its time and is more thorough.
    pub job: Option<JobId>,
    /// The hosts to measure.
    pub hosts: Vec<Party>,
    /// The host from which the tree is seen, so that it has the same root as the stored one.
    pub root: Option<Party>,
    /// The peers that only stop their transfers, and wait.
    pub bystanders: Vec<Party>,
    /// The hosts whose switch is declared or announced, each with that switch.
    pub named: BTreeMap<Party, u32>,
}

impl SurveyPlan {
    /// A survey of these peers, and of the coordinator if it is in their site.
    pub fn new(
        cx: &Context,
        map: &Map,
        site: Option<String>,
        peers: Vec<PeerId>,
        job: Option<JobId>,
    ) -> Self {
        let server = Some(Party::Coordinator).filter(|it| host_model::site_of(cx, *it) == site);
        let mut hosts: Vec<_> =
            server.into_iter().chain(peers.into_iter().map(Party::Peer)).collect();
        let bystanders = hosts.split_off(hosts.len().min(MOST_HOSTS));
        let is_on_root = |host: &Party| {
            let node =
                cx.roster.learned(*host).and_then(|learned| cx.measured.place(&site, &learned));
            node.is_some_and(|node| cx.measured.nodes()[&node].parent.is_none())
        };
        let root = server.or_else(|| hosts.iter().copied().find(is_on_root));
        let named = hosts.iter().filter_map(|host| map.hosts.get(host));
        let named = named.filter(|it| matches!(it.source, Source::Declared | Source::Announced));
        let named = named.map(|it| (it.party, it.switch)).collect();
        Self { site, job, hosts, root, bystanders, named }
    }
}

/// Whether the peer's daemon can take part in a survey.
pub fn is_able(record: &PeerRecord) -> bool {
    record.features.as_ref().is_some_and(|features| features.contains(Feature::Survey))
}

/// Picks the peers that should take part in the next survey too, the most needed first.
///
/// That survey needs a peer of each known switch, the outer ones first, to tell which of its own are
/// known already. Then come the peers on inner switches that `is_confirmed` does not vouch for, since
/// each may really be the only one so far of a switch further out. Any room that is left takes a
/// second peer of each.
pub fn landmarks(
    cx: &Context,
    peers: impl Iterator<Item = PeerId>,
    is_confirmed: impl Fn(PeerId) -> bool,
) -> Vec<PeerId> {
    let switches = || cx.measured.nodes().iter().filter(|(_, node)| !node.radio);
    let inner: BTreeSet<_> = switches().filter_map(|(_, node)| node.parent).collect();
    let mut counts = BTreeMap::<_, usize>::new();
    let ranked = |peer: PeerId| {
        let node = cx.roster.get(peer).filter(|record| is_able(record))?.learned.node?;
        let rate = cx.measured.nodes().get(&node).filter(|node| !node.radio)?.rate;
        let port = host_model::stated_link(cx, Party::Peer(peer)).rate;
        let is_inner = inner.contains(&node) || rate.is_some_and(|rate| rate > port * THICK);
        let count = counts.entry(node).or_default();
        *count += 1;
        match *count {
            1 => Some((u8::from(is_inner), peer)),
            _ if is_inner && !is_confirmed(peer) => Some((2, peer)),
            2 => Some((3, peer)),
            _ => None,
        }
    };
    let mut ranked: Vec<_> = peers.filter_map(ranked).collect();
    ranked.sort();
    let most = (cx.settings.max_awake / LANDMARK_SHARE).max(1) as usize;
    ranked.into_iter().take(most).map(|(_, peer)| peer).collect()
}
