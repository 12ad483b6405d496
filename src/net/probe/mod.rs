//! A host's part in a survey: one plain UDP socket, and a thread that sends and times its probes.
//!
//! Arrivals are timed by the kernel, and each answer says how long its ping was held. So a busy
//! processor adds nothing to a round trip, and the thread can wake on a tick instead of per packet.

mod load;
mod pings;
mod socket;
mod step;
#[cfg(test)]
mod tests;
mod worker;

use std::{
    io::{self, Write},
    net::IpAddr,
    os::unix::net::UnixStream,
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
};

use fdist_proto::{Hash, ProbeKey, Span, SurveyId, SurveyOrder, SurveyReply};
use tokio::sync::mpsc;
use tracing::warn;

use self::{socket::ProbeSocket, step::StepOrder, worker::Worker};
use super::limits::lock;
use crate::model::units::Rate;

/// The UDP port for probes, if it is free.
pub const PROBE_PORT: u16 = 7462;

/// The bounds on the pause between two wake-ups of the thread while load flows.
const SHORTEST_TICK: Span = Span::millis(1);
const LONGEST_TICK: Span = Span::millis(10);
const REPLY_BACKLOG: usize = 4;

/// Carries out a daemon's survey orders. Between surveys it has neither a socket nor a thread.
pub struct Prober {
    ip: IpAddr,
    max_rate: Option<Rate>,
    survey: Option<Running>,
    /// The thread of the latest survey, which may have ended.
    thread: Option<JoinHandle<()>>,
    reply_sender: mpsc::Sender<SurveyReply>,
    replies: mpsc::Receiver<SurveyReply>,
}

/// The way to a survey's thread. Dropping it ends the thread.
struct Running {
    id: SurveyId,
    next_step: Arc<Mutex<Option<StepOrder>>>,
    /// A byte written here wakes the thread.
    waker: UnixStream,
}

impl Prober {
    /// `ip` is where the daemon listens, and `max_rate` is its cap on payload.
    pub fn new(ip: IpAddr, max_rate: Option<Rate>) -> Self {
        let (reply_sender, replies) = mpsc::channel(REPLY_BACKLOG);
        Self { ip, max_rate, survey: None, thread: None, reply_sender, replies }
    }

    /// Never waits. A step replaces one that still runs, which then gets no reply. `offload` says
    /// whether the network card may be handed several packets at once.
    pub fn order(&mut self, order: SurveyOrder, offload: bool) {
        let current = self.survey.as_mut().filter(|running| running.id == order.survey());
        match (order, current) {
            (SurveyOrder::Join { survey, key, .. }, _) => {
                self.survey = None;
                if let Err(error) = self.join(survey, key, offload) {
                    drop(self.reply_sender.try_send(decline(survey, &error)));
                }
            }
            (SurveyOrder::Step(step), Some(running)) => {
                *lock(&running.next_step) = Some(StepOrder::new(step));
                // This fails only if the thread has ended, or has yet to read earlier bytes.
                drop(running.waker.write(&[0]));
            }
            (SurveyOrder::Leave(_), Some(_)) => self.survey = None,
            (_, None) => {}
        }
    }

    /// The next reply. It may belong to a survey that has just ended. Cancel-safe.
    pub async fn next(&mut self) -> SurveyReply {
        self.replies.recv().await.expect("the prober holds a sender")
    }

    fn join(&mut self, survey: SurveyId, key: Hash, offload: bool) -> io::Result<()> {
        let (waker, wakes) = UnixStream::pair()?;
        waker.set_nonblocking(true)?;
        let next_step = Arc::default();
        let running = Running { id: survey, next_step: Arc::clone(&next_step), waker };
        let (ip, max_rate, replies) = (self.ip, self.max_rate, self.reply_sender.clone());
        let previous = self.thread.take();
        let work = move || {
            // The previous survey must have closed its socket, or the port would seem taken.
            drop(previous.map(JoinHandle::join));
            match ProbeSocket::bind(ip, offload) {
                Ok(socket) => {
                    let port = Some(socket.port());
                    drop(replies.blocking_send(SurveyReply::Joined { survey, port }));
                    Worker::new(socket, ProbeKey::new(key), max_rate)
                        .run(&next_step, wakes, &replies);
                }
                Err(error) => drop(replies.blocking_send(decline(survey, &error))),
            }
        };
        self.thread = Some(thread::Builder::new().name("probe".into()).spawn(work)?);
        self.survey = Some(running);
        Ok(())
    }
}

fn decline(survey: SurveyId, error: &io::Error) -> SurveyReply {
    warn!("this host cannot take part in a survey of the network: {error}");
    SurveyReply::Joined { survey, port: None }
}
