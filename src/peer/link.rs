//! When the peer dials its coordinator, and when it falls silent.

use fdist_proto::{Moment, Span};

use super::{Action, Outbox};

const FIRST_RETRY: Span = Span::millis(100);
/// The longest pause between dials while a job keeps the machine awake, and while none does.
const URGENT_RETRY: Span = Span::millis(500);
const IDLE_RETRY: Span = Span::seconds(30);
/// After a resume the network may take this long to return, and dials stay urgent meanwhile.
const RESUME_HURRY: Span = Span::seconds(60);
const REFUSED_RETRY: Span = Span::seconds(60);
/// How long a stream may go without the coordinator's welcome.
const WELCOME_WAIT: Span = Span::seconds(30);

pub(super) struct Link {
    state: State,
    /// When the coordinator was last there to guide this peer.
    guided: Moment,
    backoff: Span,
    retry_at: Moment,
    hurry_until: Moment,
    /// After a resume the peer asks for news even in a gap, as it may have been woken for some.
    curious: bool,
    refused: bool,
    jitter: fastrand::Rng,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Down { since: Moment },
    Dialling,
    Greeting { since: Moment },
    Up,
    Leaving,
}

pub(super) enum Wish {
    Urgent,
    Connected,
    Quiet { until: Moment, wake_at: Option<Moment> },
    Sleep { wake_at: Option<Moment> },
}

impl Link {
    pub fn new(now: Moment, seed: u64) -> Self {
        Self {
            state: State::Down { since: Moment(0) },
            guided: now,
            backoff: Span::ZERO,
            retry_at: now,
            hurry_until: now + RESUME_HURRY,
            curious: true,
            refused: false,
            jitter: fastrand::Rng::with_seed(seed),
        }
    }

    /// Whether messages can be sent.
    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Greeting { .. } | State::Up)
    }

    /// Whether it has yet to ask for news since its start or resume, and still tries.
    pub fn is_curious(&self, now: Moment) -> bool {
        self.curious && now < self.hurry_until
    }

    pub fn is_leaving(&self) -> bool {
        self.state == State::Leaving
    }

    /// Since when the peer has been on its own; `None` while the coordinator is there.
    pub fn alone_since(&self) -> Option<Moment> {
        (self.state != State::Up).then_some(self.guided)
    }

    pub fn connected(&mut self, now: Moment) {
        self.state = State::Greeting { since: now };
        self.refused = false;
    }

    pub fn welcomed(&mut self) {
        if self.is_open() {
            self.state = State::Up;
        }
        self.backoff = Span::ZERO;
        self.curious = false;
    }

    pub fn refused(&mut self) {
        self.refused = true;
    }

    pub fn disconnected(&mut self, now: Moment) {
        if self.state == State::Up {
            self.guided = now;
        }
        if self.state != State::Leaving {
            self.backoff = (self.backoff * 2).clamp(FIRST_RETRY, IDLE_RETRY);
        }
        let pause = if self.refused { REFUSED_RETRY } else { self.backoff };
        self.retry_at = now + pause / 2 + Span(self.jitter.u64(..=pause.0 / 2));
        self.state = State::Down { since: now };
    }

    /// A connection from before a suspend only looks alive, as its timers stood still.
    pub fn resumed(&mut self, now: Moment, slept: Span, out: &mut Outbox) {
        if slept > Span::ZERO && !matches!(self.state, State::Down { .. }) {
            out.push(Action::HangUp);
            self.state = State::Down { since: Moment(0) };
        }
        self.guided = now;
        self.backoff = Span::ZERO;
        self.retry_at = now;
        self.hurry_until = now + RESUME_HURRY;
        self.curious = true;
    }

    pub fn steer(&mut self, now: Moment, wish: Wish, out: &mut Outbox) {
        let hurried = now < self.hurry_until;
        let wanted = match wish {
            Wish::Urgent | Wish::Connected => true,
            Wish::Quiet { .. } => self.is_curious(now),
            Wish::Sleep { .. } => false,
        };
        match (self.state, &wish) {
            (State::Down { since }, _) if wanted => {
                if (hurried || matches!(wish, Wish::Urgent)) && !self.refused {
                    self.retry_at = self.retry_at.min(since + URGENT_RETRY);
                }
                if now >= self.retry_at {
                    self.state = State::Dialling;
                    out.push(Action::Dial);
                }
            }
            (State::Dialling, _) if !wanted => self.hang_up(now, out),
            (State::Greeting { since }, _) if now >= since + WELCOME_WAIT => self.hang_up(now, out),
            (State::Up, &Wish::Quiet { until, wake_at }) => {
                self.leave(now, Some(until - now), wake_at, false, out);
            }
            (State::Up | State::Greeting { .. }, &Wish::Sleep { wake_at }) => {
                self.leave(now, wake_at.map(|at| at - now), wake_at, true, out);
            }
            _ => {}
        }
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Moment> {
        let state = match self.state {
            State::Down { .. } => Some(self.retry_at),
            State::Greeting { since } => Some(since + WELCOME_WAIT),
            _ => None,
        };
        state.into_iter().chain(self.curious.then_some(self.hurry_until))
    }

    fn hang_up(&mut self, now: Moment, out: &mut Outbox) {
        out.push(Action::HangUp);
        self.disconnected(now);
    }

    fn leave(
        &mut self,
        now: Moment,
        back_in: Option<Span>,
        wake_at: Option<Moment>,
        suspending: bool,
        out: &mut Outbox,
    ) {
        self.guided = now;
        self.state = State::Leaving;
        out.push(Action::Leave { back_in, wake_at, suspending });
    }
}
