//! The awake ratios as a bar chart.

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;
use plotters::{
    coord::Shift,
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use crate::{
    results::{Network, Results, name, with_push},
    tools::Tool,
};

/// Taller bars are cut off at this height. Their labels still give the true value.
const TOP: f64 = 3.0;

/// The most networks side by side. Further ones go into panels below.
const PER_PANEL: usize = 7;

const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 140, 90),
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
    RGBColor(120, 120, 120),
    RGBColor(190, 190, 190),
];

pub fn draw(results: &Results, path: &Path) -> Result<()> {
    let networks = results.networks();
    let panels = networks.len().div_ceil(PER_PANEL).max(1);
    let canvas = SVGBackend::new(path, (1200, 380 * panels as u32)).into_drawing_area();
    canvas.fill(&WHITE)?;
    for (panel, networks) in canvas.split_evenly((panels, 1)).iter().zip(networks.chunks(PER_PANEL))
    {
        draw_panel(results, networks, panel)?;
    }
    Ok(canvas.present()?)
}

fn draw_panel(
    results: &Results,
    networks: &[Network],
    panel: &DrawingArea<SVGBackend, Shift>,
) -> Result<()> {
    // The legend goes into the top margin.
    let mut chart = ChartBuilder::on(panel)
        .margin(12)
        .margin_top(36)
        .x_label_area_size(28)
        .y_label_area_size(52)
        .build_cartesian_2d(-0.5..networks.len() as f64 - 0.5, 0.0..TOP + 0.2)?;
    let network_name = |x: &f64| {
        let network = networks.get(x.round() as usize).filter(|_| (x - x.round()).abs() < 0.01);
        network.map(Network::to_string).unwrap_or_default()
    };
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh().max_light_lines(0);
    mesh.x_labels(networks.len()).x_label_formatter(&network_name);
    mesh.label_style(("sans-serif", 16)).y_desc("awake ratio (1 is the floor)").draw()?;

    let ratio =
        |network: Network, tool, push| results.median(network, tool, push, |run| run.awake_ratio);
    let pushes = |(&tool, colour)| (1..=results.pushes()).map(move |push| (tool, push, colour));
    let series: Vec<_> = (Tool::value_variants().iter().zip(COLOURS).flat_map(pushes))
        .filter(|&(tool, push, _)| networks.iter().any(|it| ratio(*it, tool, push).is_some()))
        .collect();
    let width = 1.0 / (series.len() + 1) as f64;
    let label = TextStyle::from(("sans-serif", 12)).pos(Pos::new(HPos::Center, VPos::Bottom));
    for (column, &(tool, push, colour)) in series.iter().enumerate() {
        let fill = colour.mix(1.0 / push as f64).filled();
        let bar = |(group, network): (usize, &Network)| {
            let left = group as f64 - 0.5 + (column as f64 + 0.5) * width;
            Some((left, ratio(*network, tool, push)?))
        };
        let bars = || networks.iter().enumerate().filter_map(bar);
        chart.draw_series(bars().map(|(left, ratio)| {
            Rectangle::new([(left, 0.0), (left + width, ratio.min(TOP))], fill)
        }))?;
        chart.draw_series(bars().map(|(left, ratio)| {
            let text = format!("{ratio:.*}", if ratio < 10.0 { 2 } else { 0 });
            Text::new(text, (left + width / 2.0, ratio.min(TOP) + 0.02), label.clone())
        }))?;
        let x = 64 + 140 * column as i32;
        panel.draw(&Rectangle::new([(x, 14), (x + 12, 24)], fill))?;
        panel.draw(&Text::new(with_push(name(&tool), push), (x + 18, 13), ("sans-serif", 16)))?;
    }
    Ok(())
}
