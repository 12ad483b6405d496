//! The loop of a survey's thread: receive and answer, send what is due, and sleep.

use std::{io::Read, os::unix::net::UnixStream, sync::Mutex, time::Duration};

use fdist_proto::{Probe, ProbeKey, ProbeResult, Span, SurveyReply};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::sync::mpsc;

use super::{
    LONGEST_TICK, SHORTEST_TICK,
    socket::{ProbeSocket, RECEIVE_BYTES, wall_clock},
    step::{Step, StepOrder},
};
use crate::{model::units::Rate, net::limits::lock};

/// The most reads in one tick, so that a flood cannot keep the thread from its other work.
const MAX_READS: usize = 2048;
/// If a tick brings more packets than this the next comes sooner, which spares a small buffer.
const BUSY_TICK_PACKETS: usize = 32;

pub(super) struct Worker {
    socket: ProbeSocket,
    key: ProbeKey,
    max_rate: Option<Rate>,
    step: Option<Step>,
    buffer: Vec<u8>,
    /// How long arrivals may gather. It is `None` if the last tick brought none, and the next
    /// arrival then wakes the thread.
    receive_tick: Option<Span>,
}

impl Worker {
    pub fn new(socket: ProbeSocket, key: ProbeKey, max_rate: Option<Rate>) -> Self {
        let buffer = vec![0; RECEIVE_BYTES];
        Self { socket, key, max_rate, step: None, buffer, receive_tick: None }
    }

    /// Runs until the other end of `wakes` is closed. A byte on it announces a `next_step`.
    pub fn run(
        mut self,
        next_step: &Mutex<Option<StepOrder>>,
        mut wakes: UnixStream,
        replies: &mpsc::Sender<SurveyReply>,
    ) {
        loop {
            if self.sleep(&wakes) && matches!(wakes.read(&mut [0; 64]), Ok(0)) {
                return;
            }
            let order = lock(next_step).take();
            if let Some(order) = order {
                self.step = Some(Step::start(order, self.max_rate, &self.socket));
            }
            if let Some(result) = self.tick() {
                self.step = None;
                drop(replies.blocking_send(SurveyReply::Measured(result)));
            }
        }
    }

    fn tick(&mut self) -> Option<ProbeResult> {
        let received_until = self.step.as_ref().map(Step::now);
        let packets = self.receive();
        self.receive_tick = (packets > 0).then(|| match self.receive_tick {
            Some(tick) if packets <= BUSY_TICK_PACKETS => (tick + SHORTEST_TICK).min(LONGEST_TICK),
            _ => SHORTEST_TICK,
        });
        let step = self.step.as_mut()?;
        step.send(&mut self.socket, &self.key);
        step.result(received_until?)
    }

    /// Takes in what has arrived, answers the pings among it, and counts the packets.
    fn receive(&mut self) -> usize {
        let mut packets = 0;
        for _ in 0..MAX_READS {
            let Some(arrival) = self.socket.receive(&mut self.buffer) else { break };
            packets += arrival.packets.len();
            for probe in arrival.packets.filter_map(|packet| self.key.decode(packet)) {
                if let Probe::Ping { id } = probe {
                    let answer = Probe::Answer { id, held: wall_clock() - arrival.at };
                    self.socket.send(&self.key.encode(answer), arrival.from);
                } else if let Some(step) = &mut self.step {
                    step.receive(probe, arrival.from, arrival.at);
                }
            }
        }
        packets
    }

    /// Sleeps until the next tick, and says whether `wakes` can be read.
    fn sleep(&self, wakes: &UnixStream) -> bool {
        let (mut burst, mut due) = (None, None);
        if let Some(step) = &self.step {
            let now = step.now();
            burst = step.next_burst(now);
            // While the load runs, pings wait for its next burst.
            due = Some(burst.unwrap_or_else(|| step.next_due(now).max(now + SHORTEST_TICK)) - now);
        }
        let timeout = due.into_iter().chain(self.receive_tick).min();
        let timeout = timeout.and_then(|span| Timespec::try_from(Duration::from(span)).ok());
        let mut files =
            [PollFd::new(wakes, PollFlags::IN), PollFd::new(&self.socket, PollFlags::IN)];
        let watched = if burst.or(self.receive_tick).is_some() { 1 } else { 2 };
        poll(&mut files[..watched], timeout.as_ref()).is_ok() && !files[0].revents().is_empty()
    }
}
