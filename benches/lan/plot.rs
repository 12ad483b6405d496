//! The awake ratios as a bar chart.

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;
use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use crate::{
    cases::Case,
    results::{Results, name},
    tools::Tool,
};

/// Taller bars are cut off at this height. Their labels still give the true value.
const TOP: f64 = 3.0;

const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 140, 90),
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
    RGBColor(120, 120, 120),
    RGBColor(190, 190, 190),
];

pub fn draw(results: &Results, path: &Path) -> Result<()> {
    let (cases, tools) = (Case::value_variants(), Tool::value_variants());
    let canvas = SVGBackend::new(path, (1200, 420)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .margin(12)
        .x_label_area_size(28)
        .y_label_area_size(52)
        .build_cartesian_2d(-0.5..cases.len() as f64 - 0.5, 0.0..TOP + 0.2)?;
    let case_name = |x: &f64| cases.get(x.round() as usize).map(name).unwrap_or_default();
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh().max_light_lines(0).x_labels(cases.len()).x_label_formatter(&case_name);
    mesh.label_style(("sans-serif", 16)).y_desc("awake ratio (1 is the floor)").draw()?;

    let width = 1.0 / (tools.len() + 1) as f64;
    let label = TextStyle::from(("sans-serif", 12)).pos(Pos::new(HPos::Center, VPos::Bottom));
    for (column, (tool, colour)) in tools.iter().zip(COLOURS).enumerate() {
        let bar = |(group, case): (usize, &Case)| {
            let left = group as f64 - 0.5 + (column as f64 + 0.5) * width;
            Some((left, results.median(*case, *tool, |run| run.awake_ratio)?))
        };
        let bars = || cases.iter().enumerate().filter_map(bar);
        chart
            .draw_series(bars().map(|(left, ratio)| {
                Rectangle::new([(left, 0.0), (left + width, ratio.min(TOP))], colour.filled())
            }))?
            .label(name(tool))
            .legend(move |(x, y)| Rectangle::new([(x, y - 5), (x + 12, y + 5)], colour.filled()));
        chart.draw_series(bars().map(|(left, ratio)| {
            let text = format!("{ratio:.*}", if ratio < 10.0 { 2 } else { 0 });
            Text::new(text, (left + width / 2.0, ratio.min(TOP) + 0.02), label.clone())
        }))?;
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperLeft).label_font(("sans-serif", 14)).draw()?;
    Ok(canvas.present()?)
}
