//! The pages: the report of a job or a night, which is self-contained, the overview of fleet, releases and jobs,
//! and the releases of one name.
//!
//! The templates escape every value. Text from users and peers also passes the `text` or `prose`
//! filter, which spells out control characters.

use askama::Template;

use super::{
    Report,
    drawing::Drawing,
    fleet::PeerList,
    jobs::JobLine,
    network::{NetworkMap, Outline},
    night::NightReport,
    overview::Overview,
    patch::PatchStatus,
    releases::{self, NameLine, ReleaseList},
    summary::EnergyFigure,
    timeline::Timeline,
    words::{self, Tone},
};
use crate::model::{job::JobState, map::SwitchKind};

/// The script that refreshes the overview page, which loads it as `live.js`.
pub const LIVE_SCRIPT: &str = include_str!("templates/live.js");

const VERSION: &str = env!("CARGO_PKG_VERSION");
const MOST_LANES: usize = 48;
const MOST_PEERS: usize = 50;
const MOST_JOBS: usize = 30;
const MOST_CONCERNS: usize = 12;
const MOST_NAMES: usize = 60;
const MOST_RELEASES: usize = 30;
const MOST_ASSIGNMENTS: usize = 50;
const MOST_GROUPS: usize = 30;
const MOST_SWITCHES: usize = 60;
const MOST_HOSTS: usize = 6;
const MOST_PACKAGES: usize = 300;
const MOST_SURVEYS: usize = 12;
/// A baseline can be thousands of times the job's own energy, so its bar is cut off at this
/// multiple.
const LONGEST_BAR: f64 = 4.0;

pub fn report(report: &Report) -> askama::Result<String> {
    report_page(report, None)
}

pub fn night(night: &NightReport) -> askama::Result<String> {
    report_page(&night.total, Some(night))
}

fn report_page(report: &Report, night: Option<&NightReport>) -> askama::Result<String> {
    let timeline = Timeline::new(report, MOST_LANES);
    let page = ReportPage {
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

pub fn overview(overview: &Overview) -> askama::Result<String> {
    let Overview { roll, jobs, releases, patching, network, unsaved } = overview;
    let outline = Outline::whole(&network.switches, MOST_SWITCHES);
    OverviewPage {
        roll,
        jobs,
        list: releases,
        patching,
        network,
        outline,
        unsaved: unsaved.as_deref(),
    }
    .render()
}

/// Renders the page of one of the list's names.
pub fn release(list: &ReleaseList, line: &NameLine) -> askama::Result<String> {
    ReleasePage { list, line }.render()
}

#[derive(Template)]
#[template(path = "report.html")]
struct ReportPage<'a> {
    report: &'a Report,
    /// The night, if `report` is its total.
    night: Option<&'a NightReport>,
    timeline: Timeline<'a>,
    drawing: Drawing,
    outline: Outline<'a>,
    model_bars: Vec<Bar>,
    machine_bars: Vec<Bar>,
}

#[derive(Template)]
#[template(path = "overview.html")]
struct OverviewPage<'a> {
    roll: &'a PeerList,
    jobs: &'a [JobLine],
    list: &'a ReleaseList,
    patching: &'a PatchStatus,
    network: &'a NetworkMap,
    outline: Outline<'a>,
    unsaved: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "release.html")]
struct ReleasePage<'a> {
    list: &'a ReleaseList,
    line: &'a NameLine,
}

struct Bar {
    figure: EnergyFigure,
    percent: f64,
    class: &'static str,
    times: Option<String>,
}

impl ReportPage<'_> {
    fn title(&self) -> String {
        let of_night = |night: &NightReport| format!("Night to {}", night.date);
        self.night.map_or_else(|| format!("Job {}", self.report.job), of_night)
    }

    fn verdict(&self) -> (Tone, String) {
        self.night.map_or_else(|| self.report.verdict(), NightReport::verdict)
    }

    fn facts(&self) -> Vec<(&'static str, String)> {
        self.night.map_or_else(|| self.report.facts(), NightReport::facts)
    }
}

impl OverviewPage<'_> {
    fn unfinished(&self) -> impl Iterator<Item = &JobLine> {
        self.jobs.iter().filter(|job| !job.state.has_ended()).take(MOST_JOBS)
    }

    /// Describes the running job, or else the job that ended last.
    fn headline(&self) -> (Tone, String) {
        let running = self.jobs.iter().find(|job| job.state == JobState::Running);
        match running.or_else(|| JobLine::last_ended(self.jobs)) {
            Some(job) => {
                let (tone, state) = job.shown_state();
                (tone, format!("Job {} {state}: {}", job.job, job.tally()))
            }
            None => (Tone::Neutral, "No job has run yet".to_owned()),
        }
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
        times: (index > 0 && own > 0.0)
            .then(|| format!("{} × {own_label}", words::significant(figure.joules.0 / own))),
        figure,
    });
    bars.collect()
}

mod filters {
    use std::fmt::Display;

    use askama::{
        Result, Values,
        filters::{Html, Safe, escape},
    };

    use crate::report::terminal::plain;

    #[askama::filter_fn]
    pub fn text(value: impl Display, _: &dyn Values) -> Result<String> {
        Ok(plain(&value.to_string()))
    }

    /// Encodes a name as one segment of a URL's path.
    #[askama::filter_fn]
    pub fn segment(value: impl Display, _: &dyn Values) -> Result<String> {
        let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._".contains(&byte) {
            true => char::from(byte).to_string(),
            false => format!("%{byte:02X}"),
        };
        Ok(value.to_string().bytes().map(encode).collect())
    }

    /// Escapes like `text`, and also marks up what stands between backticks as code.
    #[askama::filter_fn]
    pub fn prose(value: impl Display, _: &dyn Values) -> Result<Safe<String>> {
        let escaped = escape(plain(&value.to_string()), Html)?.to_string();
        if escaped.matches('`').count() % 2 == 1 {
            return Ok(Safe(escaped));
        }
        let pieces = escaped.split('`').enumerate().map(|(index, piece)| match index % 2 {
            0 => piece.to_owned(),
            _ => format!("<code>{piece}</code>"),
        });
        Ok(Safe(pieces.collect()))
    }
}

#[cfg(test)]
mod tests {
    use fdist_proto::{Install, InstallStatus};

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
        let page = super::report(&test_ledger::report(&ledger)).unwrap();
        assert!(page.contains("img src=x") && !page.contains("<img") && !page.contains('\x1b'));
    }

    #[test]
    fn the_page_of_a_large_job_stays_small_enough_to_mail() {
        let page = super::report(&test_ledger::report(&chain(10_000))).unwrap();
        assert!(page.contains("Delivered to all 10,000 peers"));
        assert!(page.len() < 100_000, "{} bytes", page.len());
    }
}
