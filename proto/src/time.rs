//! Time in whole microseconds. All arithmetic saturates, so no figure from the wire can overflow.

use std::{
    iter::Sum,
    ops::{Add, Div, Mul, Sub},
    time::Duration,
};

use serde::{Deserialize, Serialize};

/// A reading of one process's clock, which counts suspend and started at the Unix time of its start.
///
/// Two machines' moments are never compared. A message that holds moments also says when it was
/// sent, and the receiver moves them to its own clock with [`Moment::rebased`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(pub u64);

/// A length of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span(pub u64);

/// The time from `start` up to `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Window {
    /// The first moment inside the window.
    pub start: Moment,
    /// The first moment after it.
    pub end: Moment,
}

impl Moment {
    /// This moment on a clock that reads `ours` when its own clock read `theirs`.
    pub fn rebased(self, theirs: Self, ours: Self) -> Self {
        ours + (self - theirs) - (theirs - self)
    }
}

impl Span {
    /// No time at all.
    pub const ZERO: Self = Self(0);

    /// A span of this many milliseconds.
    pub const fn millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1000))
    }

    /// A span of this many seconds.
    pub const fn seconds(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1_000_000))
    }

    /// A span of this many seconds. A negative number and NaN become zero.
    pub fn from_secs_f64(seconds: f64) -> Self {
        Self((seconds * 1e6).round() as u64)
    }

    /// The span in seconds.
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e6
    }
}

impl Window {
    /// The time from start to end, or zero if the end comes first.
    pub fn length(self) -> Span {
        self.end - self.start
    }

    /// This window on another clock. See [`Moment::rebased`].
    pub fn rebased(self, theirs: Moment, ours: Moment) -> Self {
        Self { start: self.start.rebased(theirs, ours), end: self.end.rebased(theirs, ours) }
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().try_into().unwrap_or(u64::MAX))
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        Self::from_micros(span.0)
    }
}

macro_rules! saturating {
    ($($op:ident $method:ident $how:ident($left:ident, $right:ident) -> $out:ident;)*) => {$(
        impl $op<$right> for $left {
            type Output = $out;

            fn $method(self, other: $right) -> $out {
                $out(self.0.$how(other.0))
            }
        }
    )*};
}

saturating! {
    Add add saturating_add(Moment, Span) -> Moment;
    Add add saturating_add(Span, Span) -> Span;
    Sub sub saturating_sub(Moment, Span) -> Moment;
    Sub sub saturating_sub(Moment, Moment) -> Span;
    Sub sub saturating_sub(Span, Span) -> Span;
}

impl Mul<u64> for Span {
    type Output = Self;

    fn mul(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Div<u64> for Span {
    type Output = Self;

    fn div(self, divisor: u64) -> Self {
        Self(self.0 / divisor)
    }
}

impl Sum for Span {
    fn sum<I: Iterator<Item = Self>>(spans: I) -> Self {
        spans.fold(Self::ZERO, Add::add)
    }
}
