//! When the peer dials its coordinator, and when it falls silent.

use fdist_proto::{Moment, Span};

use super::{Action, Outbox};

const FIRST_RETRY: Span = Span::millis(100);
/// The longest pause between dials while a job keeps the machine awake, and while none does.
const URGENT_RETRY: Span = Span::millis(500);
const IDLE_RETRY: Span = Span::seconds(30);
/// After a resume the network may take this long to return, and dials stay urgent meanwhile.
const URGENT_AFTER_RESUME: Span = Span::seconds(60);
const REFUSED_RETRY: Span = Span::seconds(60);
/// How long a stream may go without the coordinator's welcome.
const WELCOME_WAIT: Span = Span::seconds(30);

pub(super) struct Control {
    state: State,
    /// When the peer was last connected, or last started or resumed.
    last_contact: Moment,
    backoff: Span,
    retry_at: Moment,
    urgent_until: Moment,
    /// Set from a start or a resume until the welcome. Meanwhile the peer dials even between its
    /// windows, because it may have been woken for new orders.
    awaits_welcome: bool,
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

/// What the peer wants of its connection to the coordinator.
pub(super) enum Intent {
    /// A job keeps the machine awake, so failed dials are repeated quickly.
    Urgent,
    Connected,
    /// It is between windows, and wants no traffic.
    Quiet {
        until: Moment,
        wake_at: Option<Moment>,
    },
    Sleep {
        wake_at: Option<Moment>,
    },
}

impl Control {
    pub fn new(now: Moment, seed: u64) -> Self {
        Self {
            state: State::Down { since: Moment(0) },
            last_contact: now,
            backoff: Span::ZERO,
            retry_at: now,
            urgent_until: now + URGENT_AFTER_RESUME,
            awaits_welcome: true,
            refused: false,
            jitter: fastrand::Rng::with_seed(seed),
        }
    }

    /// Whether messages can be sent.
    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Greeting { .. } | State::Up)
    }

    /// Whether the peer is still trying to reach the coordinator after a start or a resume.
    pub fn needs_news(&self, now: Moment) -> bool {
        self.awaits_welcome && now < self.urgent_until
    }

    pub fn is_leaving(&self) -> bool {
        self.state == State::Leaving
    }

    /// Since when the peer has had no coordinator; `None` while it is connected.
    pub fn alone_since(&self) -> Option<Moment> {
        (self.state != State::Up).then_some(self.last_contact)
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
        self.awaits_welcome = false;
    }

    pub fn refused(&mut self) {
        self.refused = true;
    }

    pub fn disconnected(&mut self, now: Moment) {
        if self.state == State::Up {
            self.last_contact = now;
        }
        if self.state != State::Leaving {
            self.backoff = (self.backoff * 2).clamp(FIRST_RETRY, IDLE_RETRY);
        }
        let pause = if self.refused { REFUSED_RETRY } else { self.backoff };
        self.retry_at = now + pause / 2 + Span(self.jitter.u64(..=pause.0 / 2));
        self.state = State::Down { since: now };
    }

    /// A connection from before a suspend is dropped. It only looks alive, because its timers stood still.
    pub fn resumed(&mut self, now: Moment, slept: Span, out: &mut Outbox) {
        if slept > Span::ZERO && !matches!(self.state, State::Down { .. }) {
            out.push(Action::HangUp);
            self.state = State::Down { since: Moment(0) };
        }
        self.last_contact = now;
        self.backoff = Span::ZERO;
        self.retry_at = now;
        self.urgent_until = now + URGENT_AFTER_RESUME;
        self.awaits_welcome = true;
    }

    pub fn update(&mut self, now: Moment, intent: Intent, out: &mut Outbox) {
        let just_woken = now < self.urgent_until;
        let wanted = match intent {
            Intent::Urgent | Intent::Connected => true,
            Intent::Quiet { .. } => self.needs_news(now),
            Intent::Sleep { .. } => false,
        };
        match (self.state, &intent) {
            (State::Down { since }, _) if wanted => {
                if (just_woken || matches!(intent, Intent::Urgent)) && !self.refused {
                    self.retry_at = self.retry_at.min(since + URGENT_RETRY);
                }
                if now >= self.retry_at {
                    self.state = State::Dialling;
                    out.push(Action::Dial);
                }
            }
            (State::Dialling, _) if !wanted => self.hang_up(now, out),
            (State::Greeting { since }, _) if now >= since + WELCOME_WAIT => self.hang_up(now, out),
            (State::Up, &Intent::Quiet { until, wake_at }) => {
                self.leave(now, Some(until - now), wake_at, false, out);
            }
            (State::Up | State::Greeting { .. }, &Intent::Sleep { wake_at }) => {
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
        state.into_iter().chain(self.awaits_welcome.then_some(self.urgent_until))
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
        self.last_contact = now;
        self.state = State::Leaving;
        out.push(Action::Leave { back_in, wake_at, suspending });
    }
}
