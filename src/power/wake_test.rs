//! The peer's part in a wake test: one suspend, after which the machine is as it was before.

use fdist_proto::{Moment, Span, WakeTest, WakeTestReply};

use super::{SHORTEST_SLEEP, wake::Wake};

/// Whatever the coordinator says, the alarm ends a test after this long.
pub(super) const LONGEST_TEST: Span = Span::seconds(180);

#[derive(Debug, Default)]
pub(super) struct WakeTests {
    running: Option<Running>,
    /// How the latest test went.
    pub reply: Option<(u64, WakeTestReply)>,
}

#[derive(Clone, Copy, Debug)]
struct Running {
    id: u64,
    alarm: Moment,
}

impl WakeTests {
    pub fn begin(&mut self, now: Moment, WakeTest { id, alarm_in }: WakeTest) {
        let alarm = now + alarm_in.clamp(SHORTEST_SLEEP, LONGEST_TEST);
        self.running = Some(Running { id, alarm });
    }

    pub fn decline(&mut self, id: u64, reason: String) {
        self.running.take_if(|running| running.id == id);
        self.reply = Some((id, WakeTestReply::Declined(reason.into())));
    }

    pub fn id(&self) -> Option<u64> {
        self.running.map(|running| running.id)
    }

    pub fn alarm(&self) -> Option<Moment> {
        self.running.map(|running| running.alarm)
    }

    /// If a test was running, ends it and returns what the wake `before` it has become.
    pub fn resumed(&mut self, at: Moment, by_alarm: bool, before: Wake) -> Option<Wake> {
        let Running { id, alarm } = self.running.take()?;
        self.reply = Some((id, WakeTestReply::Woke { at, by_alarm }));
        // If neither the packet nor the alarm has worked, a person has woken the machine.
        (by_alarm || at < alarm).then_some(Wake {
            at,
            is_boot: false,
            is_doubtful: false,
            ..before
        })
    }
}
