//! Wake tests: each chosen machine suspends once, and is woken by a magic packet or else by its alarm.
//!
//! At most half of a subnet's machines are tested at once, so that the others can send their packets.

use std::collections::BTreeMap;

use fdist_proto::{
    CoordinatorMessage, Feature, Moment, Party, PeerId, Span, Subnet, WakeProof, WakeTest,
    WakeTestReply,
};

use super::{
    context::Context,
    host_model,
    wake::{self, LONGEST_WAKE, NO_JOB, PAUSES, Senders},
};
use crate::model::power::{WakeTestRecord, WakeTestView};

const MOST_AT_ONCE: usize = 64;
/// How long a machine that is online has to answer a dial.
const DIAL_WAIT: Span = Span::seconds(5);
/// These count from the order to suspend. The last allows for the second alarm and a slow link.
const FIRST_PACKET: Span = Span::seconds(20);
const ALARM: Span = Span::seconds(75);
const GIVE_UP: Span = Span::seconds(210);
/// How far the peer's time of its resume may be off.
const CLOCK_ERROR: Span = Span::seconds(2);

#[derive(Default)]
pub(super) struct WakeTests {
    waiting: BTreeMap<Option<Subnet>, Group>,
    running: BTreeMap<PeerId, (Option<Subnet>, Phase)>,
    outcomes: BTreeMap<PeerId, Option<Result<WakeTestRecord, String>>>,
}

/// The machines of one subnet that have yet to begin, and how many more may.
#[derive(Default)]
struct Group {
    peers: Vec<PeerId>,
    room: usize,
}

#[derive(Clone, Copy)]
enum Phase {
    /// The peer is asked to connect.
    Calling { until: Moment },
    /// It was told to suspend at this time, which is also the number of its test.
    Ordered { at: Moment, packets: usize },
}

impl WakeTests {
    pub fn new(cx: &Context, peers: Vec<PeerId>) -> Self {
        let mut tests = Self::default();
        for peer in peers {
            let subnet = cx.roster.get(peer).and_then(wake::address).map(|(_, subnet)| subnet);
            let group = tests.waiting.entry(subnet).or_default();
            group.peers.push(peer);
            group.room = (group.peers.len() / 2).max(1);
            tests.outcomes.insert(peer, None);
        }
        tests
    }

    pub fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn views(&self, cx: &Context) -> Vec<WakeTestView> {
        let view = |(peer, outcome): (&PeerId, &Option<_>)| {
            Some(WakeTestView {
                name: cx.roster.get(*peer)?.name.clone(),
                outcome: outcome.clone(),
            })
        };
        self.outcomes.iter().filter_map(view).collect()
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.running.values().map(|(_, phase)| phase.deadline()).min()
    }

    pub fn advance(&mut self, cx: &mut Context) {
        let mut senders = Senders::default();
        for peer in self.running.keys().copied().collect::<Vec<_>>() {
            self.step(cx, peer, &mut senders);
        }
        while self.running.len() < MOST_AT_ONCE
            && let Some((subnet, group)) = self.waiting.iter_mut().find(|(_, it)| it.room > 0)
        {
            let subnet = *subnet;
            let Some(peer) = group.peers.pop() else {
                self.waiting.remove(&subnet);
                continue;
            };
            group.room -= 1;
            self.running.insert(peer, (subnet, Phase::Calling { until: call(cx, peer) }));
            self.step(cx, peer, &mut senders);
        }
    }

    /// Takes a peer's word on the test with this number. Its times are on the coordinator's clock.
    pub fn handle_reply(&mut self, cx: &mut Context, peer: PeerId, id: u64, reply: WakeTestReply) {
        let ordered = Moment(id);
        let is_running =
            |(_, phase): &(_, Phase)| matches!(phase, Phase::Ordered { at, .. } if *at == ordered);
        let is_overdue =
            |test: WakeTestRecord| test.at == ordered && test.proof == WakeProof::Nothing;
        let was_given_up = cx.roster.get(peer).and_then(|it| it.power.test).is_some_and(is_overdue);
        if !self.running.get(&peer).is_some_and(is_running) && !was_given_up {
            return;
        }
        let first_packet = ordered + FIRST_PACKET;
        let outcome = match reply {
            WakeTestReply::Declined(reason) => Err(reason.as_str().to_owned()),
            WakeTestReply::Woke { at, by_alarm: true } => Ok((WakeProof::Alarm, Some(cx.now - at))),
            WakeTestReply::Woke { at, .. } if at + CLOCK_ERROR < first_packet => {
                Err("something else woke it before the packet was sent".to_owned())
            }
            WakeTestReply::Woke { at, .. } if at < ordered + ALARM => {
                Ok((WakeProof::Packet, Some(cx.now - first_packet)))
            }
            WakeTestReply::Woke { .. } if was_given_up => return,
            WakeTestReply::Woke { .. } => Ok((WakeProof::Nothing, None)),
        };
        if was_given_up {
            cx.roster.edit(peer, |record| record.power.test = None);
        }
        self.finish(cx, peer, outcome.map(|(proof, took)| (ordered, proof, took)));
    }

    fn step(&mut self, cx: &mut Context, peer: PeerId, senders: &mut Senders) {
        let (Some((_, phase)), Some(record)) = (self.running.get_mut(&peer), cx.roster.get(peer))
        else {
            return;
        };
        let (is_connected, is_due) = (cx.roster.stream(peer).is_some(), cx.now >= phase.deadline());
        let skip = |reason: &str| Err(reason.to_owned());
        let outcome = match (*phase, wake::address(record)) {
            (Phase::Calling { .. }, _) if !is_connected && !is_due => return,
            (Phase::Calling { .. }, _) if !is_connected => {
                skip("it is not online, and was not woken")
            }
            (Phase::Calling { .. }, _) if !has_feature(cx, peer) => {
                skip("its fdistd is too old for this; upgrade it")
            }
            (Phase::Calling { .. }, None) => {
                skip("its link to the coordinator has no address for a magic packet")
            }
            (Phase::Calling { .. }, Some(_)) => {
                *phase = Phase::Ordered { at: cx.now, packets: 0 };
                cx.send(
                    peer,
                    CoordinatorMessage::WakeTest(WakeTest { id: cx.now.0, alarm_in: ALARM }),
                );
                return;
            }
            (Phase::Ordered { .. }, _) if !is_due => return,
            (Phase::Ordered { at, packets }, target) if packets <= PAUSES.len() => {
                target
                    .into_iter()
                    .for_each(|it| senders.send(it, packets, &cx.roster, &mut cx.outbox));
                *phase = Phase::Ordered { at, packets: packets + 1 };
                return;
            }
            (Phase::Ordered { .. }, _) if is_connected => {
                skip("it did not answer the order to suspend")
            }
            (Phase::Ordered { at, .. }, _) => Ok((at, WakeProof::Nothing, None)),
        };
        self.finish(cx, peer, outcome);
    }

    fn finish(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        outcome: Result<(Moment, WakeProof, Option<Span>), String>,
    ) {
        let interface = host_model::profile(cx, Party::Peer(peer)).and_then(|it| it.interface);
        let outcome =
            outcome.map(|(at, proof, took)| WakeTestRecord { at, interface, proof, took });
        if let Ok(test) = outcome {
            cx.roster.edit(peer, |record| {
                record.power.test = Some(test);
                let took = test.took.filter(|took| *took <= LONGEST_WAKE);
                record.learned.wake_time = took.or(record.learned.wake_time);
            });
        }
        cx.advise(peer);
        cx.waker.cancel(peer, NO_JOB);
        if let Some((subnet, _)) = self.running.remove(&peer) {
            self.waiting.entry(subnet).and_modify(|group| group.room += 1);
        }
        self.outcomes.entry(peer).and_modify(|known| *known = Some(outcome));
    }
}

impl Phase {
    fn deadline(self) -> Moment {
        match self {
            Self::Calling { until } => until,
            Self::Ordered { at, packets } if packets <= PAUSES.len() => {
                at + FIRST_PACKET + PAUSES[..packets].iter().copied().sum::<Span>()
            }
            Self::Ordered { at, .. } => at + GIVE_UP,
        }
    }
}

/// Asks the peer to connect, and returns by when it should have.
fn call(cx: &mut Context, peer: PeerId) -> Moment {
    if cx.roster.stream(peer).is_some() {
        return cx.now + DIAL_WAIT;
    }
    cx.dial(peer);
    let record =
        cx.roster.get(peer).filter(|it| wake::target(it).is_some() && has_feature(cx, peer));
    let Some(boot_time) = record.map(|it| it.boot_time().unwrap_or_default()) else {
        return cx.now + DIAL_WAIT;
    };
    cx.waker.wake(peer, NO_JOB, cx.now);
    cx.now + boot_time + LONGEST_WAKE
}

fn has_feature(cx: &Context, peer: PeerId) -> bool {
    let features = cx.roster.get(peer).and_then(|record| record.features.as_ref());
    features.is_some_and(|features| features.contains(Feature::Power))
}
