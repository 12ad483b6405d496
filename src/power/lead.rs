//! How long before its window a machine must begin to wake.

use fdist_proto::Span;

/// The time from the start of a resume, or of a boot, until the coordinator is reached.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lead {
    pub time: Span,
    /// A longer time is put down to the network, and not to waking.
    longest: Span,
    is_measured: bool,
}

impl Lead {
    pub fn new(time: Span, longest: Span) -> Self {
        Self { time, longest, is_measured: false }
    }

    /// Waking late keeps other machines waiting, while waking early costs only this one. So the
    /// estimate rises at once and falls slowly. It falls only if the measurement `is_whole`, because
    /// fdist knows when waking began.
    pub fn learn(&mut self, took: Span, is_whole: bool) {
        if took <= self.longest {
            self.time = took.max(if is_whole { (self.time + took) / 2 } else { self.time });
            self.is_measured |= is_whole;
        }
    }

    /// Takes the coordinator's figure, until this daemon has measured its own.
    pub fn recall(&mut self, time: Span) {
        if !self.is_measured {
            self.time = self.time.max(time.min(self.longest));
        }
    }
}
