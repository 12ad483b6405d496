//! Correcting and forgetting the rates that were learned of links.
//!
//! A transfer proves that both its ends, and every link between them, are at least that fast. It
//! cannot prove which of them is slow, so only a round or a survey lowers a rate.

use fdist_proto::{Account, Direction, Party, PeerId, Span, TransferRecord};

use super::{context::Context, host_model, round::SLOW_SHARE};
use crate::model::units::{Bytes, Rate};

/// A transfer that is shorter than this can refute a rate, but is no measurement of one.
const SHORTEST_MEASUREMENT: Span = Span::seconds(1);
/// This much of a short transfer may have passed a slow link in one burst.
const BURST: Bytes = Bytes(128 << 10);
/// A transfer is faster than a rate if it beats that by this factor.
const CLEARLY_FASTER: f64 = 1.15;
/// A learned rate is forgotten if no transfer has confirmed it for this long.
const LIFETIME: Span = Span::seconds(14 * 24 * 3600);

/// Learns from the largest download in a peer's account. `sender` is the one that its round gave it.
///
/// Only the peer's own rate rests on its word alone. Of the links on the way, it is believed no more
/// than the ports at the two ends can carry.
pub(super) fn learn_from_download(
    cx: &mut Context,
    peer: PeerId,
    account: &Account,
    sender: Option<Party>,
) {
    let downloads = account.transfers.iter().filter(|it| it.direction == Direction::Received);
    let Some(transfer) = downloads.max_by_key(|transfer| transfer.bytes) else { return };
    let Some(shown) = Shown::by(transfer) else { return };
    correct(cx, Party::Peer(peer), shown);
    let ends = [transfer.partner, Party::Peer(peer)];
    if sender == Some(transfer.partner)
        && let [Some(from), Some(to)] = ends.map(|end| cx.roster.learned(end)?.node)
    {
        let ports = ends.map(|end| host_model::stated_link(cx, end).rate);
        cx.measured.raise_rates(from, to, shown.rate.min(ports[0]).min(ports[1]));
    }
}

/// Learns from one of the coordinator's own uploads.
pub(super) fn learn_from_upload(cx: &mut Context, upload: &TransferRecord) {
    let Some(shown) = Shown::by(upload).filter(|_| upload.complete) else { return };
    correct(cx, Party::Coordinator, shown);
    let peak = cx.roster.learned(Party::Coordinator).and_then(|learned| learned.peak_rate);
    let unproven = host_model::server(cx).upload * SLOW_SHARE;
    if shown.rate > peak.map_or(unproven, |peak| peak * CLEARLY_FASTER) {
        cx.roster.learn(Party::Coordinator, |learned| learned.peak_rate = Some(shown.rate));
    }
}

/// Forgets the host's learned rate if it is too old. One whose age is not known starts to age now.
pub(super) fn expire(cx: &mut Context, host: Party) {
    let now = cx.now;
    match cx.roster.learned(host).and_then(|learned| learned.rate.and(Some(learned.rate_at))) {
        Some(None) => cx.roster.learn(host, |learned| learned.rate_at = Some(now)),
        Some(Some(at)) if now - at > LIFETIME => cx.roster.learn(host, |it| it.forget_rate()),
        _ => {}
    }
}

/// The rate that a transfer reached at least.
#[derive(Clone, Copy)]
struct Shown {
    rate: Rate,
    is_measurement: bool,
}

impl Shown {
    fn by(transfer: &TransferRecord) -> Option<Self> {
        let is_measurement = transfer.window.length() >= SHORTEST_MEASUREMENT;
        let bytes = transfer.bytes.saturating_sub(if is_measurement { 0 } else { BURST.0 });
        let rate = Rate(Bytes(bytes).bits() / transfer.window.length().as_secs_f64());
        rate.in_range().then_some(Self { rate, is_measurement })
    }
}

fn correct(cx: &mut Context, host: Party, Shown { rate, is_measurement }: Shown) {
    let Some(believed) = host_model::figures(cx, host).map(|it| it.relay_rate()) else { return };
    let learned = cx.roster.learned(host).and_then(|learned| learned.rate);
    let (stated, now) = (host_model::stated_link(cx, host), cx.now);
    if rate <= believed * CLEARLY_FASTER {
        if learned.is_some() && is_measurement && rate * CLEARLY_FASTER >= believed {
            cx.roster.learn(host, |learned| learned.rate_at = Some(now));
        }
    } else if is_measurement && !(rate / stated.rate).ln().abs().le(&CLEARLY_FASTER.ln()) {
        cx.roster.learn(host, |learned| learned.set_rate(now, rate));
    } else if learned.is_some_and(|learned| learned < stated.rate) {
        cx.roster.learn(host, |learned| learned.forget_rate());
    }
}
