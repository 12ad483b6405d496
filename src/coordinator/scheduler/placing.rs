//! Finding a time for a round, beside the rounds that are booked.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment, PeerId, Span, Window};

use super::{batches::Batch, driver::RoundDriver, planning, timetable::Timetable};
use crate::{
    coordinator::{
        bookings::shared_hours,
        context::Context,
        draft::Draft,
        map::Map,
        round::{Round, Transfer},
    },
    model::job::RoundId,
};

/// The longest pause that is left for later pushes, and the most that such pauses may add to a round.
const LONGEST_PAUSE: Span = Span::seconds(60);
const ALL_PAUSES: Span = Span::seconds(1800);

pub type Rounds = BTreeMap<RoundId, RoundDriver>;

/// The rounds that are booked, as one that is looking for a time sees them.
pub struct Booked<'a> {
    pub rounds: &'a Rounds,
    pub map: &'a Map,
    /// Whether the coordinator sends for only one round at a time.
    pub one_at_a_time: bool,
}

/// The pause to leave after each wave of a round that is booked ahead for peers that sleep.
///
/// A peer that has set its alarm cannot be told to come later. The pause lets it take a release that
/// is pushed meanwhile in the same wake, without holding up the next wave. The further ahead the
/// round is booked, the likelier such a push is.
pub fn pause(now: Moment, night: Window) -> Span {
    ((night.start - now) * 2).min(LONGEST_PAUSE)
}

/// Spreads the draft's waves if it needs that, and returns the pause that it should have.
pub fn leave_pauses(cx: &Context, night: Window, draft: &mut Draft) -> Span {
    let has_sleepers = draft.peers.iter().any(|peer| planning::may_sleep(cx, *peer));
    let pause = if has_sleepers { pause(cx.now, night) } else { Span::ZERO };
    if pause > Span::ZERO {
        draft.spread(pause, ((night.end - draft.end(night.start)) / 2).min(ALL_PAUSES));
    }
    pause
}

impl Booked<'_> {
    /// Leaves pauses in the draft if it needs them, and returns when it can start.
    pub fn place(&self, cx: &Context, batch: &Batch, draft: &mut Draft) -> Moment {
        let (night, is_ahead) = (batch.night, batch.night.start > cx.now);
        let is_free = batch.peers.iter().all(|peer| peer.earliest.is_none());
        let pause = leave_pauses(cx, night, draft);
        let spare = (night.end - draft.end(night.start)) / 2;

        let mut delay = Span::ZERO;
        for (peer, (id, host, cost)) in batch.peers.iter().zip(draft.members()) {
            let first = night.start + cost.windows.first().map_or(Span::ZERO, |it| it.0.into());
            // A peer that is not connected may be asleep, and needs time to wake.
            let awake_by = cx.roster.stream(id).is_none().then(|| cx.now + host.switch_time.into());
            delay = delay.max(peer.earliest.max(awake_by).unwrap_or_default() - first);
        }
        // A round for tonight holds up none that can run now.
        let taken = self.timetable(cx, |other| is_ahead || other.night.start <= cx.now);
        let endless = Window { end: Moment(u64::MAX), ..night };
        let wanted = self.table_of(cx, [&Round::new(draft, endless, 0, &cx.settings)]);
        let fit = taken.first_fit(&wanted, delay);
        let with_pause = (fit > delay && is_free).then(|| taken.first_fit(&wanted, fit + pause));
        night.start + with_pause.filter(|delay| *delay <= spare).unwrap_or(fit)
    }

    /// How much later a round that is due must start, because those before it are late.
    pub fn delay_of(&self, cx: &Context, driver: &RoundDriver) -> Span {
        let goes_first = |other: &RoundDriver| {
            let is_earlier = |it: &RoundDriver| (it.round.window().start, it.id);
            other.id != driver.id && (other.has_begun || is_earlier(other) < is_earlier(driver))
        };
        if !self.rounds.values().any(goes_first) {
            return Span::ZERO;
        }
        let waits = self.waits(cx, driver).into_iter().map(|(_, wait)| wait);
        let wanted = self.table_of(cx, [&driver.round]);
        self.timetable(cx, goes_first).first_fit(&wanted, waits.max().unwrap_or_default())
    }

    /// For each peer of the round, how long after its start it will still be receiving for older jobs.
    pub fn waits(&self, cx: &Context, driver: &RoundDriver) -> Vec<(PeerId, Span)> {
        let Some(first) = driver.parts.live().next() else { return Vec::new() };
        let wait = |peer| {
            let start = driver.round.transfers_to(cx.now, peer).map(|it| it.window.start).min()?;
            Some((peer, self.busy_until(cx, peer, first.job, driver.night)? - start))
        };
        driver.round.active_peers().filter_map(wait).collect()
    }

    /// When the peer should have received all that jobs before `job` bring it in these hours.
    pub fn busy_until(
        &self,
        cx: &Context,
        peer: PeerId,
        job: JobId,
        night: Window,
    ) -> Option<Moment> {
        let earlier = (cx.bookings.of_peer(peer))
            .filter(|(other, it)| *other < job && shared_hours(cx.now, it.night, night).is_some())
            .filter_map(|(_, booking)| self.rounds.get(&booking.round));
        earlier.flat_map(|it| it.round.transfers_to(cx.now, peer)).map(|it| it.window.end).max()
    }

    fn timetable(&self, cx: &Context, counts: impl Fn(&RoundDriver) -> bool) -> Timetable {
        self.table_of(cx, self.rounds.values().filter(|it| counts(it)).map(|it| &it.round))
    }

    fn table_of<'a>(&self, cx: &Context, rounds: impl IntoIterator<Item = &'a Round>) -> Timetable {
        let mut table = Timetable::default();
        for round in rounds {
            table.add(cx, self.map, transfers(round, cx.now), self.one_at_a_time);
        }
        table
    }
}

/// What is left of the round's transfers, up to the end of its night.
pub fn transfers(round: &Round, now: Moment) -> impl Iterator<Item = Transfer> {
    let all = round.active_peers().flat_map(move |peer| round.transfers_to(now, peer));
    all.filter(|it| it.window.start < round.night_end()).map(|mut transfer| {
        transfer.window.end = transfer.window.end.min(round.night_end());
        transfer
    })
}
