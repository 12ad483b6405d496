//! A timeline as SVG paths. The drawing is 1000 units wide, and each row is one unit high.

use super::{
    Report,
    timeline::{Axis, Timeline},
    usage::{HostUsage, Interval},
};

const WIDTH: f64 = 1000.0;
/// No window is drawn narrower than this, so that even the shortest can be seen.
const THINNEST: f64 = 1.5;
const AWAKE_CHART_COLUMNS: usize = 500;
const AWAKE_CHART_HEIGHT: f64 = 100.0;
const MOST_TICKS: f64 = 8.0;
/// The least distance between two ticks, in percent of the width, so that their labels do not
/// touch.
const CLOSEST_TICKS: f64 = 7.0;

pub struct Drawing {
    pub row_pixels: usize,
    /// The SVG paths from back to front, each with its class in the style sheet.
    pub layers: Vec<(&'static str, String)>,
    pub ticks: Vec<Tick>,
    /// A chart of all peers, which is drawn when the rows show only a sample of them.
    pub awake_chart: Option<AwakeChart>,
}

pub struct Tick {
    pub percent: f64,
    pub label: String,
}

/// How many of all peers are awake at each moment.
pub struct AwakeChart {
    pub peak: usize,
    pub planned: String,
    pub measured: String,
}

impl Drawing {
    pub fn new(report: &Report, timeline: &Timeline) -> Self {
        let (axis, rows) = (&timeline.axis, timeline.rows.len());
        let layer = |top: f64, height: f64, of: &dyn Fn(&HostUsage) -> Vec<Interval>| -> String {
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
            ("switching", layer(0.3, 0.4, &HostUsage::switching)),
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
            awake_chart: timeline.is_sample().then(|| AwakeChart::new(report, axis)),
        }
    }
}

impl AwakeChart {
    fn new(report: &Report, axis: &Axis) -> Self {
        let counts = |of: fn(&HostUsage) -> &[Interval]| {
            let column =
                |seconds| (axis.position(seconds) * AWAKE_CHART_COLUMNS as f64).round() as usize;
            let mut counts = vec![0; AWAKE_CHART_COLUMNS];
            for window in report.peers.iter().flat_map(|peer| of(&peer.usage)) {
                let columns = counts.iter_mut().take(column(window.end)).skip(column(window.start));
                for count in columns {
                    *count += 1;
                }
            }
            counts
        };
        let (planned, measured) = (counts(|it| &it.planned_windows), counts(|it| &it.windows));
        let peak = planned.iter().chain(&measured).copied().max().unwrap_or(0);
        let outline = |counts: &[usize]| {
            let mut x = 0.0;
            let steps = counts.chunk_by(PartialEq::eq).map(|level| {
                x += level.len() as f64 * WIDTH / AWAKE_CHART_COLUMNS as f64;
                let y = AWAKE_CHART_HEIGHT * (1.0 - level[0] as f64 / peak.max(1) as f64);
                format!("V{y:.0}H{x:.0}")
            });
            format!("M0 {AWAKE_CHART_HEIGHT}{}V{AWAKE_CHART_HEIGHT}", steps.collect::<String>())
        };
        Self { peak, planned: outline(&planned), measured: outline(&measured) }
    }
}

fn rectangle(axis: &Axis, interval: Interval, top: f64, height: f64) -> String {
    let left = axis.position(interval.start) * WIDTH;
    let width = (axis.position(interval.end) * WIDTH - left).max(THINNEST);
    format!("M{left:.1} {top:.2}h{width:.1}v{height}h-{width:.1}z")
}

/// Puts ticks at round times. If pauses were cut from the axis, it marks the start of each stretch
/// instead.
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
