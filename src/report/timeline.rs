//! Who was awake when: the rows to draw, and the axis to draw them on.

use super::{
    Report,
    usage::{HostUsage, Interval},
    words::{self, COORDINATOR, Tone},
};

/// A pause is cut from the axis if it is longer than this, and also longer than the rest of the
/// job.
const LONG_PAUSE_SECONDS: f64 = 30.0;
/// The width that is drawn for a cut pause, as a share of the busy time.
const CUT_SHARE: f64 = 0.04;

pub struct Timeline<'a> {
    /// The coordinator, then peers in the order in which they wake.
    pub rows: Vec<TimelineRow<'a>>,
    /// How many peers have a window. `rows` may hold only some of them.
    peers: usize,
    pub axis: Axis,
}

pub struct TimelineRow<'a> {
    pub name: &'a str,
    pub tone: Tone,
    pub usage: &'a HostUsage,
}

/// The time axis. It leaves out long pauses, such as those before a catch-up or a second night.
pub struct Axis {
    /// The periods that the axis shows. There is always at least one.
    pub stretches: Vec<Interval>,
    busy: f64,
}

impl<'a> Timeline<'a> {
    /// Chooses the rows. If there are more than `most` peers, it keeps some that are in trouble and
    /// an even sample of the rest.
    pub fn new(report: &'a Report, most: usize) -> Self {
        let first = |usage: &HostUsage| {
            usage.planned_windows.first().or(usage.windows.first()).map(|window| window.start)
        };
        let mut peers: Vec<_> =
            report.peers.iter().filter_map(|peer| Some((first(&peer.usage)?, peer))).collect();
        peers.sort_by(|a, b| a.0.total_cmp(&b.0));

        let troubled = (0..peers.len()).filter(|&index| peers[index].1.is_in_trouble());
        let mut kept: Vec<_> =
            troubled.take(if peers.len() > most { most / 8 } else { 0 }).collect();
        let sample = (most - kept.len()).min(peers.len());
        kept.extend((0..sample).map(|index| index * (peers.len() - 1) / (sample - 1).max(1)));
        kept.sort_unstable();
        kept.dedup();

        let rows = kept.iter().map(|&index| peers[index].1).map(|peer| TimelineRow {
            name: &peer.name,
            tone: peer.shown_state().0.min(Tone::Neutral),
            usage: &peer.usage,
        });
        let coordinator =
            TimelineRow { name: COORDINATOR, tone: Tone::Neutral, usage: &report.coordinator };
        let hosts = peers.iter().map(|(_, peer)| &peer.usage).chain([&report.coordinator]);
        Self {
            rows: [coordinator].into_iter().chain(rows).collect(),
            peers: peers.len(),
            axis: Axis::new(hosts.flat_map(|it| {
                [it.switching(), it.windows.clone(), it.planned_windows.clone()].concat()
            })),
        }
    }

    pub fn is_sample(&self) -> bool {
        self.rows.len() <= self.peers
    }

    /// Says what was left out, if anything was.
    pub fn caveat(&self) -> Option<String> {
        let (shown, all) = (self.rows.len() - 1, words::count(self.peers, "peer"));
        let sample = self.is_sample().then(|| format!("A sample of {shown} of {all}."));
        let cut = (self.axis.stretches.len() > 1).then(|| "Long pauses are cut.".to_owned());
        sample.into_iter().chain(cut).reduce(|a, b| format!("{a} {b}"))
    }
}

impl Axis {
    fn new(windows: impl Iterator<Item = Interval>) -> Self {
        let mut stretches: Vec<_> = windows.collect();
        stretches.sort_by(|a, b| a.start.total_cmp(&b.start));
        Interval::join(&mut stretches, 0.0);
        let awake = total(&stretches);
        Interval::join(&mut stretches, awake.max(LONG_PAUSE_SECONDS));
        if stretches.is_empty() {
            stretches.push(Interval { start: 0.0, end: 0.0 });
        }
        Self { busy: total(&stretches).max(1e-6), stretches }
    }

    /// Where a time lies on the axis, from 0 at the left to 1 at the right.
    pub fn position(&self, seconds: f64) -> f64 {
        let passed = self.stretches.iter().map(|it| seconds.min(it.end).max(it.start) - it.start);
        let cuts = self.stretches[1..].iter().filter(|it| it.start <= seconds).count();
        let width = 1.0 + CUT_SHARE * (self.stretches.len() - 1) as f64;
        (passed.sum::<f64>() / self.busy + CUT_SHARE * cuts as f64) / width
    }

    pub fn start(&self) -> f64 {
        self.stretches[0].start
    }

    pub fn end(&self) -> f64 {
        self.stretches.last().map_or(0.0, |stretch| stretch.end)
    }
}

fn total(stretches: &[Interval]) -> f64 {
    stretches.iter().map(|stretch| stretch.end - stretch.start).sum()
}
