//! Takes in what peers say of their machines' power.

use fdist_proto::{JobId, LeftOn, PeerId, PowerReport, Span, WakeTestReply};

use super::{context::Context, wake_tests::WakeTests};
use crate::model::power::PowerRecord;

const LONGEST_BOOT: Span = Span::seconds(600);

/// Stores the report. Returns what is new in it for a job, whose ledger must also have that.
pub(super) fn handle_report(
    cx: &mut Context,
    tests: &mut WakeTests,
    peer: PeerId,
    report: PowerReport,
) -> Option<(JobId, LeftOn)> {
    let PowerReport { sent_at, state, unattended_boot, boot_time, left_on, test } = report;
    let old = cx.roster.get(peer)?.power.clone();
    // The same report comes on every stream, and its time then differs by the network's delay.
    let is_known = |new: &LeftOn| {
        old.left_on.as_ref().is_some_and(|old| *old == LeftOn { since: old.since, ..new.clone() })
    };
    let news = left_on.filter(|it| !is_known(it)).map(|it| {
        let since = it.since.rebased(sent_at, cx.now).min(cx.now);
        LeftOn { since, length: it.length.min(cx.now - since), ..it }
    });
    let new = PowerRecord {
        state,
        needs_passphrase: !unattended_boot,
        boot_time: Some(boot_time.min(LONGEST_BOOT)),
        left_on: news.clone().or(old.left_on.clone()),
        ..old.clone()
    };
    if new != old {
        cx.roster.edit(peer, |record| record.power = new);
    }
    if let Some((id, mut reply)) = test {
        if let WakeTestReply::Woke { at, .. } = &mut reply {
            *at = at.rebased(sent_at, cx.now);
        }
        tests.handle_reply(cx, peer, id, reply);
    }
    // A machine does not know what it was woken for if the job had ended by the time that it connected.
    let woken_for =
        |since| old.woken_for.filter(|_| old.packets.last().is_some_and(|it| it.start <= since));
    news.and_then(|it| Some((it.job.or(woken_for(it.since))?, it)))
}
