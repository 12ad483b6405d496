//! Finds the night that `fdist report --night` means, and reads its jobs.

use std::path::Path;

use anyhow::Result;
use fdist_proto::{Moment, Window};
use jiff::{Timestamp, civil::Date, tz::TimeZone};

use super::{admin, exit::usage};
use crate::{
    model::admin::{AdminReply, AdminRequest, JobSummary},
    net::admin::Client,
    report::night::NightReport,
};

/// A night runs from this hour of one day to the same hour of the next, and bears the later date.
const NOON: i8 = 12;

pub fn read(state_dir: &Path, typed: Option<&str>) -> Result<NightReport> {
    let typed = typed.map(parse).transpose()?;
    let AdminReply::Jobs(jobs) = admin::ask(state_dir, &AdminRequest::Jobs)? else {
        return Err(admin::unexpected());
    };
    let now = Moment(Timestamp::now().as_microsecond().try_into()?);
    let nothing = || match typed {
        Some(date) => usage(format!("no job ran in the night to {date}; `fdist jobs` lists them")),
        None => usage("no job has run yet; start one with `fdist push PATH`"),
    };
    let (date, period) = choose(&TimeZone::system(), typed, &jobs, now).ok_or_else(nothing)?;
    let mut client = Client::connect(state_dir)?;
    let ledgers = client.ledgers(|job| job.belongs_to(period))?;
    let night = NightReport::new(date.to_string(), period, &ledgers, &admin::tariff(state_dir)?);
    let mut night = night.ok_or_else(nothing)?;
    night.total = night.total.with_patch_runs(&client.patch_runs(&ledgers)?);
    Ok(night)
}

fn parse(text: &str) -> Result<Date> {
    let date = Date::strptime("%Y-%m-%d", text).ok().filter(|date| date.year() >= 1971);
    date.ok_or_else(|| usage(format!("--night takes a date such as 2027-01-09, and not {text:?}")))
}

/// The night to the typed date. If no job belongs to that, the administrator may have meant the night
/// that begins on it. Without a date, it is the latest night in which a job ran, or else the first for
/// which one is booked.
fn choose(
    zone: &TimeZone,
    typed: Option<Date>,
    jobs: &[JobSummary],
    now: Moment,
) -> Option<(Date, Window)> {
    let dates = match typed {
        Some(date) => vec![date, date.tomorrow().unwrap_or(date)],
        None => {
            let last = jobs.iter().filter_map(|job| job.last_active(now)).max();
            let next = || jobs.iter().filter_map(|job| Some(job.active.first()?.start)).min();
            vec![night_of(zone, last.or_else(next)?)?]
        }
    };
    let mut nights = dates.into_iter().filter_map(|date| Some((date, period(zone, date)?)));
    nights.find(|(_, period)| jobs.iter().any(|job| job.belongs_to(*period)))
}

fn night_of(zone: &TimeZone, moment: Moment) -> Option<Date> {
    let local = zone.to_datetime(Timestamp::from_microsecond(moment.0.try_into().ok()?).ok()?);
    if local.hour() < NOON { Some(local.date()) } else { local.date().tomorrow().ok() }
}

fn period(zone: &TimeZone, date: Date) -> Option<Window> {
    let noon = |day: Date| {
        let at = zone.to_timestamp(day.at(NOON, 0, 0, 0)).ok()?;
        at.as_microsecond().try_into().ok().map(Moment)
    };
    Some(Window { start: noon(date.yesterday().ok()?)?, end: noon(date)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_night_runs_from_noon_to_noon_also_when_the_clocks_change() {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let spring = parse("2027-03-28").unwrap();
        let night = period(&zone, spring).unwrap();
        assert_eq!(night.length().as_secs_f64(), 23.0 * 3600.0);
        assert_eq!(night_of(&zone, night.start), Some(spring));
        assert_eq!(night_of(&zone, Moment(night.end.0 - 1)), Some(spring));
        assert_eq!(night_of(&zone, night.end), spring.tomorrow().ok());
    }

    #[test]
    fn only_a_whole_date_is_taken() {
        for text in ["12", "02:00", "2027-02-30", "2027-01-09 02:00", "0000-01-01", ""] {
            assert!(parse(text).unwrap_err().to_string().contains("such as 2027-01-09"), "{text}");
        }
    }
}
