//! Energy per bit against file size, as a plot and as a table.

use std::{io::Write, path::Path};

use anyhow::Result;
use plotters::{coord::Shift, prelude::*};

const SIZES_KB: [u64; 16] = [
    100, 200, 500, 1_000, 2_000, 5_000, 10_000, 20_000, 50_000, 100_000, 200_000, 500_000,
    1_000_000, 2_000_000, 5_000_000, 10_000_000,
];
/// Every third size is a power of ten.
const DECADES: [&str; 6] = ["100 kB", "1 MB", "10 MB", "100 MB", "1 GB", "10 GB"];
const FONT: (&str, u32) = ("sans-serif", 16);
/// Student's t for 95% and the ten fleets of a random curve.
const T_95: f64 = 2.262;

pub struct Chart {
    pub file: &'static str,
    pub title: &'static str,
    pub curves: Vec<Curve>,
    pub logarithmic: bool,
}

/// One line of a chart. Its scheme sets its colour, and its variant sets the mark on its points.
pub struct Curve {
    scheme: &'static str,
    variant: usize,
    label: String,
    /// The mean µJ per bit at each size.
    means: Vec<f64>,
    /// Half the widest of their 95% confidence intervals, as a share of the mean.
    uncertainty: Option<f64>,
}

impl Chart {
    pub fn new(file: &'static str, title: &'static str, curves: Vec<Curve>) -> Self {
        Self { file, title, curves, logarithmic: false }
    }

    pub fn draw(&self, folder: &Path) -> Result<()> {
        let path = folder.join(format!("paper-{}.svg", self.file));
        let canvas = SVGBackend::new(&path, (860, 380)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (plot, legend) = canvas.split_horizontally(660);

        let height = |value: &f64| if self.logarithmic { value.log10() } else { *value };
        let heights = || self.curves.iter().flat_map(|curve| &curve.means).map(height);
        let (low, high) = (heights().fold(f64::MAX, f64::min), heights().fold(0.0, f64::max));
        let margin = 0.05 * (high - low);
        let mut chart = ChartBuilder::on(&plot)
            .caption(self.title, ("sans-serif", 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(64)
            .build_cartesian_2d(-0.15..5.15_f64, low - margin..high + margin)?;
        let size = |decade: &f64| DECADES[decade.round() as usize].to_owned();
        let energy =
            |y: &f64| format!("{:.0}", if self.logarithmic { 10_f64.powf(*y) } else { *y });
        let labels = if self.logarithmic { high as usize + 1 } else { 10 };
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style(FONT)
            .x_labels(DECADES.len())
            .x_label_formatter(&size)
            .x_desc("file size")
            .y_labels(labels)
            .y_label_formatter(&energy)
            .y_desc("µJ per delivered bit")
            .draw()?;

        for (curve, row) in self.curves.iter().zip(0..) {
            let decades = SIZES_KB.map(|size| (size as f64 / SIZES_KB[0] as f64).log10());
            let points = decades.into_iter().zip(curve.means.iter().map(height));
            let pixels: Vec<_> = points.map(|point| chart.backend_coord(&point)).collect();
            curve.trace(&canvas, &pixels)?;
            let y = 56 + 24 * row;
            curve.trace(&legend, &[(0, y), (24, y)])?;
            legend.draw(&Text::new(curve.label.as_str(), (36, y - 6), FONT))?;
        }
        Ok(canvas.present()?)
    }

    pub fn tabulate(&self, out: &mut dyn Write) -> Result<()> {
        writeln!(out, "{}, in µJ/bit\n\n| | {} |", self.title, DECADES.join(" | "))?;
        writeln!(out, "|---|{}", "--:|".repeat(DECADES.len()))?;
        for curve in &self.curves {
            let spread = curve.uncertainty.map(|share| format!(" (±{:.1}%)", 100.0 * share));
            write!(out, "| {}{} |", curve.label, spread.unwrap_or_default())?;
            for mean in curve.means.iter().step_by(3) {
                write!(out, " {mean:.*} |", if *mean < 100.0 { 2 } else { 0 })?;
            }
            writeln!(out)?;
        }
        Ok(writeln!(out)?)
    }
}

impl Curve {
    /// `samples` gives, for a size in bytes, the µJ per bit of each fleet.
    pub fn new(
        scheme: &'static str,
        variant: usize,
        label: &str,
        samples: impl Fn(u64) -> Result<Vec<f64>>,
    ) -> Result<Self> {
        let label = format!("{scheme}, {label}");
        let mut curve = Self { scheme, variant, label, means: Vec::new(), uncertainty: None };
        for size in SIZES_KB {
            let samples = samples(size * 1000)?;
            let count = samples.len() as f64;
            let mean = samples.iter().sum::<f64>() / count;
            if samples.len() > 1 {
                let squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
                let share = T_95 * (squares / (count - 1.0) / count).sqrt() / mean;
                curve.uncertainty = Some(share.max(curve.uncertainty.unwrap_or(0.0)));
            }
            curve.means.push(mean);
        }
        Ok(curve)
    }

    fn trace(&self, area: &DrawingArea<SVGBackend, Shift>, pixels: &[(i32, i32)]) -> Result<()> {
        let colour = match self.scheme {
            "auto" => RGBColor(0, 140, 90),
            "opt" => RGBColor(0, 114, 178),
            "serial" => RGBColor(230, 159, 0),
            "parallel" => RGBColor(204, 121, 167),
            _ => RGBColor(120, 120, 120),
        };
        area.draw(&PathElement::new(pixels, colour.stroke_width(2)))?;
        for &pixel in pixels {
            match self.variant {
                0 => {}
                1 => area.draw(&Circle::new(pixel, 4, colour))?,
                _ => area.draw(&Cross::new(pixel, 4, colour))?,
            }
        }
        Ok(())
    }
}
