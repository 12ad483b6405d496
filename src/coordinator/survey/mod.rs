//! A survey: some hosts of one site load the network for a moment, to find out how it is built.
//!
//! [`Survey`] talks to the hosts, and [`Procedure`] chooses the steps and reads their results.
//! `docs/network.md` explains the method.

mod delays;
mod groups;
mod hierarchy;
mod plan;
mod procedure;
mod rings;
mod step;
mod suspects;
mod tree;

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

use fdist_proto::{
    ANSWER_WAIT, CoordinatorMessage, Hash, Medium, Moment, Party, ProbeStep, SURVEY_LEASE, Span,
    SurveyId, SurveyOrder, SurveyReply, Window,
};

pub use self::plan::{SurveyPlan, is_able, landmarks};
use self::{
    procedure::{Findings, Procedure},
    step::Outcome,
};
use super::{
    context::Context,
    host_model::{self, PAYLOAD_SHARE},
    io::{Action, StreamId},
    map::WHOLE_COPY,
    measured::{Found, FoundNode},
};
use crate::model::{
    map::SurveyRecord,
    units::{Bytes, Rate},
};

/// A ring needs this many hosts, of which the coordinator may be one.
pub const FEWEST_HOSTS: usize = 3;

/// However patient the coordinator is, the hosts must get their next order within their lease.
const LONGEST_WAIT: Span = Span(SURVEY_LEASE.0 / 3);

pub struct Survey {
    id: SurveyId,
    plan: SurveyPlan,
    started: Moment,
    /// The hosts that have been told to join, each with the stream on which it was. A peer leaves the
    /// survey when that stream ends.
    asked: BTreeMap<Party, Option<StreamId>>,
    stage: Stage,
    deadline: Moment,
    bytes: Bytes,
}

enum Stage {
    /// The ports of the hosts that have answered.
    Joining(BTreeMap<Party, Option<u16>>),
    Probing(Box<Probing>),
    Over,
}

struct Probing {
    hosts: Vec<Party>,
    addresses: Vec<SocketAddr>,
    procedure: Procedure,
    number: u32,
    outcome: Outcome,
}

/// What a survey has done.
pub struct Surveyed {
    pub record: SurveyRecord,
    /// Whether the map now differs in a way that can change a plan.
    pub has_news: bool,
    /// The hosts whose own link is slow, each with its payload rate.
    pub slow: Vec<(Party, Rate)>,
}

impl Survey {
    pub fn start(cx: &mut Context, plan: SurveyPlan) -> Self {
        let everyone = plan.hosts.iter().chain(&plan.bystanders);
        for peer in everyone.filter_map(|party| party.peer()) {
            if cx.roster.stream(peer).is_none() {
                cx.dial(peer);
            }
        }
        Self {
            id: SurveyId(cx.next_revision()),
            plan,
            started: cx.now,
            asked: BTreeMap::new(),
            stage: Stage::Joining(BTreeMap::new()),
            deadline: cx.now + cx.settings.patience.min(LONGEST_WAIT),
            bytes: Bytes(0),
        }
    }

    pub fn deadline(&self) -> Moment {
        self.deadline
    }

    pub fn handle_reply(&mut self, from: Party, reply: SurveyReply) {
        match (&mut self.stage, reply) {
            (Stage::Joining(ports), SurveyReply::Joined { survey, port })
                if survey == self.id && self.asked.contains_key(&from) =>
            {
                ports.insert(from, port);
            }
            (Stage::Probing(probing), SurveyReply::Measured(mut result))
                if (result.survey, result.number) == (self.id, probing.number) =>
            {
                let Outcome { step, results } = &mut probing.outcome;
                let host = probing.hosts.iter().position(|host| *host == from);
                if let Some(host) = host.filter(|it| step.involves(*it) && results[*it].is_none()) {
                    result.round_trips.truncate(step.targets[host].len());
                    results[host] = Some(result);
                }
            }
            _ => {}
        }
    }

    /// Does what is due. When the last step is over, it updates the map and says what it found.
    /// The hosts then stay in the survey until [`Self::dismiss`].
    pub fn advance(&mut self, cx: &mut Context) -> Option<Surveyed> {
        self.ask_to_join(cx);
        let is_due = cx.now >= self.deadline;
        let (hosts, addresses, mut procedure, number) =
            match std::mem::replace(&mut self.stage, Stage::Over) {
                Stage::Joining(ports) if is_due || self.has_joined(&ports) => {
                    let (hosts, addresses) = self.reachable(cx, &ports);
                    // A peer that did not answer is asleep or gone, and has no part in the survey.
                    self.plan.hosts.retain(|host| ports.contains_key(host));
                    let procedure = self.procedure(cx, &hosts);
                    (hosts, addresses, procedure, 0)
                }
                Stage::Probing(probing) if is_due || self.has_all_results(cx, &probing) => {
                    let Probing { hosts, addresses, mut procedure, number, outcome } = *probing;
                    self.bytes = self.bytes + outcome.bytes_sent();
                    procedure.record(&outcome);
                    (hosts, addresses, procedure, number + 1)
                }
                stage => {
                    self.stage = stage;
                    return None;
                }
            };
        let Some(step) = procedure.next_step() else {
            self.deadline = Moment(u64::MAX);
            return Some(self.conclude(cx, &hosts, procedure.into_findings()));
        };
        let orders = step.orders(self.id, number, &addresses);
        let idle =
            ProbeStep { load: None, targets: Vec::new(), callers: Vec::new(), ..orders[0].clone() };
        for (host, order) in hosts.iter().zip(orders) {
            send(cx, *host, SurveyOrder::Step(order));
        }
        // A host with nothing to do gets an order too, which renews its lease.
        for host in self.asked.keys().filter(|host| !hosts.contains(host)) {
            send(cx, *host, SurveyOrder::Step(idle.clone()));
        }
        self.deadline = cx.now
            + step.timing.length()
            + ANSWER_WAIT
            + cx.settings.patience.min(LONGEST_WAIT) / 2;
        let outcome = Outcome { step, results: vec![None; hosts.len()] };
        let probing = Probing { hosts, addresses, procedure, number, outcome };
        self.stage = Stage::Probing(Box::new(probing));
        None
    }

    /// Lets every host go.
    pub fn dismiss(self, cx: &mut Context) {
        for host in self.asked.into_keys() {
            send(cx, host, SurveyOrder::Leave(self.id));
        }
    }

    /// Tells each host to join as soon as it is connected.
    fn ask_to_join(&mut self, cx: &mut Context) {
        let SurveyPlan { hosts, bystanders, job, .. } = &self.plan;
        let Stage::Joining(ports) = &mut self.stage else { return };
        let key = Hash::of(&[&cx.settings.secret.0[..], &self.id.0.to_le_bytes()].concat());
        for host in hosts.iter().chain(bystanders) {
            let (join, stream) =
                (SurveyOrder::Join { survey: self.id, job: *job, key }, stream_of(cx, *host));
            if self.asked.get(host) != Some(&stream) && send(cx, *host, join) {
                self.asked.insert(*host, stream);
                ports.remove(host);
            }
        }
    }

    fn has_all_results(&self, cx: &Context, Probing { hosts, outcome, .. }: &Probing) -> bool {
        (0..hosts.len()).all(|host| {
            outcome.results[host].is_some()
                || !outcome.step.involves(host)
                || self.asked.get(&hosts[host]) != Some(&stream_of(cx, hosts[host]))
        })
    }

    fn has_joined(&self, ports: &BTreeMap<Party, Option<u16>>) -> bool {
        ports.len() == self.plan.hosts.len() + self.plan.bystanders.len()
    }

    /// The hosts that have a socket for probes, and their addresses. Load goes only to an address
    /// from which a peer is connected, so no peer can aim it at another machine.
    fn reachable(
        &self,
        cx: &Context,
        ports: &BTreeMap<Party, Option<u16>>,
    ) -> (Vec<Party>, Vec<SocketAddr>) {
        let peer_ip = |party: &Party| Some(cx.roster.get(party.peer()?)?.address?.ip());
        let loopback = self.plan.hosts.iter().filter_map(peer_ip).find(IpAddr::is_loopback);
        let address = |host: &Party| {
            let ip = match host {
                Party::Coordinator => loopback.or(cx.settings.address),
                Party::Peer(_) => peer_ip(host),
            };
            Some((*host, SocketAddr::new(ip?, (*ports.get(host)?)?)))
        };
        self.plan.hosts.iter().filter_map(address).unzip()
    }

    fn procedure(&self, cx: &Context, hosts: &[Party]) -> Procedure {
        let links: Vec<_> = hosts.iter().map(|host| host_model::stated_link(cx, *host)).collect();
        let ports = links.iter().map(|link| link.rate / PAYLOAD_SHARE).collect();
        let is_wired =
            |host| cx.roster.attachment(host).is_none_or(|it| it.medium == Medium::Wired);
        let guessed =
            (0..hosts.len()).filter(|it| links[*it].is_guess && is_wired(hosts[*it])).collect();
        let root = hosts.iter().position(|host| Some(*host) == self.plan.root);
        Procedure::new(ports, guessed, root, self.plan.job.is_none(), self.id.0)
    }

    fn conclude(&self, cx: &mut Context, hosts: &[Party], findings: Findings) -> Surveyed {
        let Findings { tree, slow, unreliable, calibrated } = findings;
        let payload = |rate: Rate| (rate * PAYLOAD_SHARE).max(Rate::MIN);
        let node = |node: &tree::Node| FoundNode {
            parent: node.parent,
            rate: node.rate.map(payload),
            radio: node.radio,
        };
        let place = |(host, party): (usize, &Party)| Some((*party, tree.node_of(host)?));
        let mut found = Found {
            nodes: tree.nodes.iter().map(node).collect(),
            places: hosts.iter().enumerate().filter_map(place).collect(),
        };
        let now = cx.now;
        for host in &self.plan.hosts {
            cx.roster.learn(*host, |learned| learned.surveyed_at = Some(now));
        }
        let measured = found.places.keys().filter_map(|host| host.peer()).count() as u64;
        leave_out_lone_named(&self.plan.named, &mut found);
        for host in unreliable.iter().map(|host| hosts[*host]).filter(|host| host.peer().is_some())
        {
            cx.roster.learn(host, |learned| learned.node = None);
        }
        let change = cx.measured.merge(&mut cx.roster, &self.plan.site, &found);
        let slow: Vec<_> =
            slow.into_iter().map(|(host, rate)| (hosts[host], payload(rate))).collect();
        let is_guess = host_model::stated_link(cx, Party::Coordinator).is_guess;
        let own = calibrated.filter(|_| is_guess && hosts[0] == Party::Coordinator).map(payload);
        // Its partners may have been slow, so this needs a transfer to confirm it.
        let peak = cx.roster.learned(Party::Coordinator).and_then(|learned| learned.peak_rate);
        let own = own.filter(|own| peak.is_some_and(|peak| *own >= peak * WHOLE_COPY));
        for (host, rate) in slow.iter().copied().chain(own.map(|it| (Party::Coordinator, it))) {
            cx.roster.learn(host, |learned| learned.set_rate(now, rate));
        }
        let record = SurveyRecord {
            site: self.plan.site.clone(),
            window: Window { start: self.started, end: now },
            job: self.plan.job,
            peers: measured,
            unreached: self.plan.hosts.iter().filter_map(|host| host.peer()).count() as u64
                - measured,
            bytes: self.bytes,
            bottlenecks: found.nodes.len() as u64 - 1,
            placed: change.placed,
        };
        Surveyed { record, has_news: change.has_news || !unreliable.is_empty(), slow }
    }
}

/// The only host of a switch cannot fill that switch's uplink, and is found on the switch above. If
/// its switch has a name, that would contradict the name, so such a host is left where it was.
fn leave_out_lone_named(named: &BTreeMap<Party, u32>, found: &mut Found) {
    let named = |host: &Party| named.get(host).copied();
    let switches: Vec<_> = found.places.keys().filter_map(named).collect();
    let inner: Vec<_> = (0..found.nodes.len()).map(|node| found.is_inner(node)).collect();
    found.places.retain(|host, node| {
        let is_lone = |own| switches.iter().filter(|it| **it == own).count() == 1;
        !(inner[*node] && host.peer().is_some() && named(host).is_some_and(is_lone))
    });
}

fn stream_of(cx: &Context, host: Party) -> Option<StreamId> {
    cx.roster.stream(host.peer()?)
}

/// Sends the order if the host is connected, and says whether it is.
fn send(cx: &mut Context, host: Party, order: SurveyOrder) -> bool {
    match host {
        Party::Peer(peer) => cx.send(peer, CoordinatorMessage::Survey(order)),
        Party::Coordinator => {
            cx.outbox.push(Action::Probe(order));
            true
        }
    }
}
