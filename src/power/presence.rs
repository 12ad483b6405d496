//! Whether a person is using the machine.
//!
//! A desktop's own word is not enough. GNOME counts as active after every resume, and Xfce never says
//! that it is idle. So the time of the last input counts too, where that is known.

use fdist_proto::{LeftOnReason, Moment, Span};

/// After an input, someone is at the machine for this long, even at a locked screen.
const JUST_USED: Span = Span::seconds(120);
/// A desktop that never says that it is idle counts as that after so long without input or sound.
const LONG_UNUSED: Span = Span::seconds(30 * 60);
/// A desktop's own timer for suspending the machine does not run out sooner than this.
const SHORTEST_IDLE_TIMER: Span = Span::seconds(4 * 60);
/// After a boot, inputs are not watched for up to this long.
const UNWATCHED_BOOT: Span = Span::seconds(120);

/// What can be seen of the people at a machine.
#[derive(Clone, Debug, Default)]
pub struct Presence {
    pub sessions: Vec<Session>,
    /// It is `None` if nothing watches the keyboards and mice.
    pub input: Option<Input>,
    pub plays_sound: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Input {
    pub watched_since: Moment,
    pub last: Option<Moment>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    pub user: String,
    pub kind: SessionKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionKind {
    /// A login over the network, or at a text console. It may be quiet for hours while a program runs.
    Terminal { remote: bool },
    /// A local desktop that is on the screen, and has not said that it is idle or locked.
    OpenDesktop { has_said_idle: bool },
    /// A local desktop that is idle or locked, or that has given up the screen, as Xfce's does to be
    /// locked.
    LeftDesktop,
    /// The screen at which people log in.
    Greeter { is_idle: bool },
    /// Its user has logged out, and has left programs running.
    Closing,
}

/// A sign that the machine is in use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Person {
    #[error("someone is using the machine's keyboard or mouse")]
    AtKeyboard,
    #[error("{0:?} is using the machine")]
    LoggedIn(String),
    #[error("the desktop of {0:?} is open, and nothing shows whether it is in use")]
    Unknown(String),
}

impl Presence {
    /// `woken` is when fdist woke the machine, if it did. Nobody was using it until then.
    pub fn person(&self, now: Moment, woken: Option<Moment>) -> Option<Person> {
        let is_untouched = woken.is_some_and(|woken| self.is_untouched_since(woken));
        let last = self.input.and_then(|input| input.last);
        if !is_untouched && last.is_some_and(|last| now - last < JUST_USED) {
            return Some(Person::AtKeyboard);
        }
        let is_unused = !self.plays_sound && self.quiet_for(now) >= LONG_UNUSED;
        self.sessions.iter().find_map(|Session { user, kind }| match kind {
            SessionKind::Terminal { .. } => Some(Person::LoggedIn(user.clone())),
            SessionKind::OpenDesktop { .. } if is_untouched => None,
            SessionKind::OpenDesktop { has_said_idle: false } if is_unused => None,
            SessionKind::OpenDesktop { .. } if self.input.is_none() => {
                Some(Person::Unknown(user.clone()))
            }
            SessionKind::OpenDesktop { .. } => Some(Person::LoggedIn(user.clone())),
            _ => None,
        })
    }

    /// Someone whose programs a shutdown would end.
    pub fn logged_in(&self) -> Option<&str> {
        let is_user = |it: &&Session| !matches!(it.kind, SessionKind::Greeter { .. });
        self.sessions.iter().find(is_user).map(|session| session.user.as_str())
    }

    /// Whether anyone has been at the machine itself since `moment`, or is logged in there.
    pub fn was_attended_since(&self, moment: Moment) -> bool {
        let is_local = |session: &Session| {
            use SessionKind::{Closing, Greeter, Terminal};
            !matches!(session.kind, Terminal { remote: true } | Greeter { .. } | Closing)
        };
        self.input.is_some_and(|input| input.last >= Some(moment))
            || self.sessions.iter().any(is_local)
    }

    /// Whether a desktop or a greeter may be about to suspend the machine by itself.
    pub fn may_suspend_by_itself(&self, now: Moment) -> bool {
        self.sessions.iter().any(|session| match session.kind {
            SessionKind::LeftDesktop | SessionKind::Greeter { is_idle: true } => true,
            SessionKind::OpenDesktop { .. } | SessionKind::Greeter { .. } => {
                self.quiet_for(now) >= SHORTEST_IDLE_TIMER
            }
            SessionKind::Terminal { .. } | SessionKind::Closing => false,
        })
    }

    fn is_untouched_since(&self, moment: Moment) -> bool {
        self.input.is_some_and(|input| {
            input.watched_since <= moment + UNWATCHED_BOOT && input.last < Some(moment)
        })
    }

    /// For how long there has certainly been no input.
    fn quiet_for(&self, now: Moment) -> Span {
        self.input.map_or(Span::ZERO, |input| now - input.last.unwrap_or(input.watched_since))
    }
}

impl Person {
    pub fn reason(&self) -> LeftOnReason {
        match self {
            Self::AtKeyboard | Self::LoggedIn(_) => LeftOnReason::InUse,
            Self::Unknown(_) => LeftOnReason::Desktop,
        }
    }
}
