//! A timeline as SVG paths, 1000 units wide and one unit to a row.

use super::{
    Report,
    timeline::{Axis, Timeline},
    usage::{Interval, Usage},
};

const WIDTH: f64 = 1000.0;
/// So that the shortest window can be seen.
const THINNEST: f64 = 1.5;
const CROWD_COLUMNS: usize = 500;
const CROWD_HEIGHT: f64 = 100.0;
const MOST_TICKS: f64 = 8.0;
/// In percent of the width, so that labels do not touch.
const CLOSEST_TICKS: f64 = 7.0;

pub struct Drawing {
    pub row_pixels: usize,
    /// A class of the style sheet and its path, from back to front.
    pub layers: Vec<(&'static str, String)>,
    pub ticks: Vec<Tick>,
    /// Present when the rows are only a sample.
    pub crowd: Option<Crowd>,
}

pub struct Tick {
    pub percent: f64,
    pub label: String,
}

/// How many of all peers are awake at each moment.
pub struct Crowd {
    pub peak: usize,
    pub planned: String,
    pub measured: String,
}

impl Drawing {
    pub fn new(report: &Report, timeline: &Timeline) -> Self {
        let (axis, rows) = (&timeline.axis, timeline.rows.len());
        let layer = |top: f64, height: f64, of: &dyn Fn(&Usage) -> Vec<Interval>| -> String {
            let rows = timeline.rows.iter().enumerate();
            let boxes =
                rows.flat_map(|(row, it)| of(it.usage).into_iter().map(move |it| (row, it)));
            boxes
                .map(|(row, interval)| rectangle(axis, interval, row as f64 + top, height))
                .collect()
        };
        let track = |slept| {
            layer(0.44, 0.12, &|it| if it.slept == slept { axis.stretches.clone() } else { vec![] })
        };
        let ticks = ticks(axis);
        let grid = ticks.iter().map(|it| format!("M{:.1} 0V{rows}", it.percent / 100.0 * WIDTH));
        let layers = vec![
            ("grid", grid.collect()),
            ("silent", track(false)),
            ("asleep", track(true)),
            ("switching", layer(0.3, 0.4, &Usage::switching)),
            ("waiting", layer(0.2, 0.6, &|it| it.windows.clone())),
            // Sending shows in the lower half while a host receives, and fills the row otherwise.
            ("sending", layer(0.2, 0.6, &|it| it.sending.clone())),
            ("receiving", layer(0.2, 0.6, &|it| it.receiving.clone())),
            ("sending", layer(0.5, 0.3, &|it| it.sending.clone())),
            ("planned", layer(0.12, 0.76, &|it| it.planned_windows.clone())),
        ];
        Self {
            row_pixels: if rows > 20 { 15 } else { 26 },
            layers,
            ticks,
            crowd: timeline.is_sample().then(|| Crowd::new(report, axis)),
        }
    }
}

impl Crowd {
    fn new(report: &Report, axis: &Axis) -> Self {
        let counts = |of: fn(&Usage) -> &[Interval]| {
            let column = |seconds| (axis.position(seconds) * CROWD_COLUMNS as f64).round() as usize;
            let mut counts = vec![0; CROWD_COLUMNS];
            for window in report.peers.iter().flat_map(|peer| of(&peer.usage)) {
                let columns = counts.iter_mut().take(column(window.end)).skip(column(window.start));
                columns.for_each(|count| *count += 1);
            }
            counts
        };
        let (planned, measured) = (counts(|it| &it.planned_windows), counts(|it| &it.windows));
        let peak = planned.iter().chain(&measured).copied().max().unwrap_or(0);
        let outline = |counts: &[usize]| {
            let mut x = 0.0;
            let steps = counts.chunk_by(PartialEq::eq).map(|level| {
                x += level.len() as f64 * WIDTH / CROWD_COLUMNS as f64;
                let y = CROWD_HEIGHT * (1.0 - level[0] as f64 / peak.max(1) as f64);
                format!("V{y:.0}H{x:.0}")
            });
            format!("M0 {CROWD_HEIGHT}{}V{CROWD_HEIGHT}", steps.collect::<String>())
        };
        Self { peak, planned: outline(&planned), measured: outline(&measured) }
    }
}

fn rectangle(axis: &Axis, interval: Interval, top: f64, height: f64) -> String {
    let left = axis.position(interval.start) * WIDTH;
    let width = (axis.position(interval.end) * WIDTH - left).max(THINNEST);
    format!("M{left:.1} {top:.2}h{width:.1}v{height}h-{width:.1}z")
}

/// Round times on an unbroken axis; on one with cuts, the start of each stretch.
fn ticks(axis: &Axis) -> Vec<Tick> {
    let times: Vec<_> = match axis.stretches[..] {
        [Interval { end, .. }] => {
            let (unit, name) = unit_for(end);
            let step = round_step(end / unit / MOST_TICKS);
            let counts = (0..=(end / unit / step) as u32).map(|index| f64::from(index) * step);
            let decimals = (-step.log10().floor()).max(0.0) as usize;
            counts.map(|count| (count * unit, format!("{count:.decimals$} {name}"))).collect()
        }
        _ => {
            let starts = axis.stretches.iter().map(|stretch| stretch.start.max(0.0));
            let label = |at: f64| format!("{:.0} {}", at / unit_for(at).0, unit_for(at).1);
            starts.map(|start| (start, label(start))).collect()
        }
    };
    let ticks =
        times.into_iter().map(|(at, label)| Tick { percent: axis.position(at) * 100.0, label });
    let mut ticks: Vec<_> = ticks.collect();
    ticks.dedup_by(|next, kept| next.percent - kept.percent < CLOSEST_TICKS);
    ticks
}

fn unit_for(seconds: f64) -> (f64, &'static str) {
    match seconds {
        ..240.0 => (1.0, "s"),
        ..14_400.0 => (60.0, "min"),
        _ => (3600.0, "h"),
    }
}

/// The least of 1, 2 and 5 times a power of ten that is no less than `least`.
fn round_step(least: f64) -> f64 {
    let power = 10f64.powf(least.max(1e-3).log10().floor());
    [1.0, 2.0, 5.0].map(|it| it * power).into_iter().find(|&it| it >= least).unwrap_or(10.0 * power)
}
