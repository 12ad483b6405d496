//! The report of a job or a night, as one page that needs no other file.

use askama::Template;

use super::{Links, VERSION, filters, limits::*};
use crate::{
    model::map::SwitchKind,
    report::{
        Report,
        drawing::Drawing,
        energy_words::{ALL_NIGHT, EnergyFigure},
        network::Outline,
        night::NightReport,
        timeline::Timeline,
        words::{self, Tone},
    },
};

/// A baseline can be thousands of times the job's own energy, so its bar is cut off at this
/// multiple.
const LONGEST_BAR: f64 = 4.0;

#[derive(Template)]
#[template(path = "report.html")]
struct ReportPage<'a> {
    links: Links,
    report: &'a Report,
    /// The night, if `report` is its total.
    night: Option<&'a NightReport>,
    timeline: Timeline<'a>,
    drawing: Drawing,
    outline: Outline<'a>,
    model_bars: Vec<Bar>,
    machine_bars: Vec<Bar>,
}

struct Bar {
    figure: EnergyFigure,
    percent: f64,
    class: &'static str,
    times: Option<String>,
}

pub fn report(report: &Report, links: Links) -> askama::Result<String> {
    render(report, None, links)
}

pub fn night(night: &NightReport, links: Links) -> askama::Result<String> {
    render(&night.total, Some(night), links)
}

fn render(report: &Report, night: Option<&NightReport>, links: Links) -> askama::Result<String> {
    let timeline = Timeline::new(report, MOST_LANES);
    let page = ReportPage {
        links,
        report,
        night,
        drawing: Drawing::new(report, &timeline),
        timeline,
        outline: Outline::occupied(&report.switches, MOST_SWITCHES),
        model_bars: bars(report.model_figures()),
        machine_bars: bars(report.machine_figures()),
    };
    page.render()
}

impl ReportPage<'_> {
    fn title(&self) -> String {
        self.night.map_or_else(|| format!("Job {}", self.report.job), NightReport::title)
    }

    fn verdict(&self) -> (Tone, String) {
        self.night.map_or_else(|| self.report.verdict(), NightReport::verdict)
    }

    fn facts(&self) -> Vec<(&'static str, String)> {
        self.night.map_or_else(|| self.report.facts(), NightReport::facts)
    }
}

/// Makes a bar for each figure, and compares each with the first figure.
fn bars(figures: Vec<EnergyFigure>) -> Vec<Bar> {
    let own = figures.first().map_or(0.0, |figure| figure.joules.0);
    let largest = figures.iter().map(|figure| figure.joules.0).fold(0.0, f64::max);
    let full = largest.min(own * LONGEST_BAR).max(f64::MIN_POSITIVE);
    let own_label = figures.first().map_or("", |figure| figure.label);
    let bars = figures.into_iter().enumerate().map(|(index, figure)| Bar {
        percent: (figure.joules.0 / full).min(1.0) * 100.0,
        class: match index {
            0 => "neutral",
            _ if figure.joules.0 > full => "beyond",
            _ => "",
        },
        // A multiple would present a figure of another order as a saving.
        times: (index > 0 && own > 0.0 && figure.label != ALL_NIGHT)
            .then(|| format!("{} × {own_label}", words::significant(figure.joules.0 / own))),
        figure,
    });
    bars.collect()
}

#[cfg(test)]
mod tests {
    use fdist_proto::{Install, InstallStatus};

    use super::Links;
    use crate::{
        model::job::MemberState,
        report::test_ledger::{self, chain, peer},
    };

    #[test]
    fn markup_in_names_errors_and_output_stays_text() {
        const HOSTILE: &str = "\"><img src=x>`<img>`\x1b";
        let mut ledger = chain(2);
        ledger.job.spec.release.name = HOSTILE.parse().unwrap();
        ledger.job.note = Some(HOSTILE.into());
        let failed = peer(&mut ledger, 1);
        failed.name = HOSTILE.parse().unwrap();
        (failed.state, failed.error) = (MemberState::Failed, Some(HOSTILE.into()));
        peer(&mut ledger, 2).host.account.install =
            Some(Install { status: InstallStatus::Exited(1), output: HOSTILE.into() });
        let page = super::report(&test_ledger::report(&ledger), Links::Nested).unwrap();
        assert!(page.contains("img src=x") && !page.contains("<img") && !page.contains('\x1b'));
    }

    #[test]
    fn the_page_of_a_large_job_stays_small_enough_to_mail() {
        let page = super::report(&test_ledger::report(&chain(10_000)), Links::None).unwrap();
        assert!(page.contains("Delivered to all 10,000 peers"));
        assert!(page.len() < 100_000, "{} bytes", page.len());
    }
}
