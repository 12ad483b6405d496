//! The job's energy totals, the baselines that they are compared with, and the two savings.

use std::{collections::BTreeSet, ops::Add};

use serde::Serialize;

use super::{PeerReport, usage::HostUsage, words::significant};
use crate::model::{
    admin::Tariff,
    job::{JobRecord, MemberState, RoundRecord},
    units::{Joules, Seconds},
};

const JOULES_PER_KWH: f64 = 3.6e6;
/// The length of the night that is assumed for a job that was given none.
const USUAL_NIGHT: Seconds = Seconds(8.0 * 3600.0);
const DAY: Seconds = Seconds(24.0 * 3600.0);

/// The energy of a job. The first five figures count energy above sleep, as the model does.
/// `actual_joules` and the two figures after it count whole machines.
#[derive(Debug, Serialize)]
pub struct Energy {
    pub predicted_joules: Joules,
    pub reported_joules: Joules,
    pub lower_bound_joules: Joules,
    pub serial_joules: Joules,
    pub parallel_joules: Joules,
    pub actual_joules: Joules,
    pub left_on_joules: Joules,
    pub left_on_all_night_joules: Joules,
    pub night_seconds: Seconds,
    /// The energy above sleep of the machines that fdist woke and that stayed on after their work.
    pub stayed_on_joules: Joules,
    pub metered: Option<MeteredTotal>,
    /// `left_on_joules` minus `actual_joules`.
    pub sleep_saving_joules: Joules,
    /// The cheaper baseline, scaled to the peers that were delivered, minus `reported_joules`.
    pub schedule_saving_joules: Joules,
    /// What `actual_joules` comes to in kWh, money and CO₂.
    pub bill: ElectricityCost,
    /// What the delivery has added to a night in which all machines sleep.
    pub added_joules: Joules,
    pub added_bill: ElectricityCost,
}

#[derive(Debug, Serialize)]
pub struct MeteredTotal {
    pub joules: Joules,
    pub hosts: usize,
    pub sources: BTreeSet<String>,
}

#[derive(Debug, Serialize)]
pub struct ElectricityCost {
    pub kwh: f64,
    pub cost: Option<f64>,
    pub currency: Option<String>,
    pub co2_grams: Option<f64>,
}

/// What an energy is compared with.
#[derive(Clone, Copy)]
pub struct Baselines {
    lower_bound: Joules,
    serial: Joules,
    parallel: Joules,
    night: Seconds,
}

impl Baselines {
    /// The job's own, without the wakes that other jobs are planned to pay for.
    pub fn of_job(job: &JobRecord, peers: &[PeerReport]) -> Self {
        let rounds = |of: fn(&RoundRecord) -> Joules| job.rounds.iter().map(of).sum::<Joules>();
        let night = job.spec.nights.first().map(|night| Seconds::from(night.length()));
        let all = Self {
            lower_bound: rounds(|it| it.lower_bound),
            serial: rounds(|it| it.serial),
            parallel: rounds(|it| it.parallel),
            night: night.filter(|night| *night <= DAY).unwrap_or(USUAL_NIGHT),
        };
        let usages = peers.iter().map(|peer| &peer.usage);
        let riders = usages.filter(|it| it.was_planned() && it.predicted_wakeups == 0);
        all.less(riders.map(|usage| usage.wake_joules).sum())
    }

    /// For a sum of jobs, this leaves one wake for each peer.
    pub fn with_one_wake_each(self, peers: &[PeerReport]) -> Self {
        let extra = |peer: &PeerReport| {
            peer.usage.wake_joules * peer.jobs_woken_for.saturating_sub(1) as f64
        };
        self.less(peers.iter().map(extra).sum())
    }

    fn less(self, wakes: Joules) -> Self {
        let [lower_bound, serial, parallel] = [self.lower_bound, self.serial, self.parallel]
            .map(|it| Joules((it - wakes).0.max(0.0)));
        Self { lower_bound, serial, parallel, ..self }
    }
}

impl Add for Baselines {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            lower_bound: self.lower_bound + other.lower_bound,
            serial: self.serial + other.serial,
            parallel: self.parallel + other.parallel,
            night: Seconds(self.night.0.max(other.night.0)),
        }
    }
}

impl Energy {
    pub fn baselines(&self) -> Baselines {
        Baselines {
            lower_bound: self.lower_bound_joules,
            serial: self.serial_joules,
            parallel: self.parallel_joules,
            night: self.night_seconds,
        }
    }

    pub fn new(
        baselines: Baselines,
        tariff: &Tariff,
        server: &HostUsage,
        peers: &[PeerReport],
    ) -> Self {
        let hosts = || peers.iter().map(|peer| &peer.usage).chain([server]);
        let total = |of: fn(&HostUsage) -> Joules| hosts().map(of).sum::<Joules>();
        let (reported, actual) = (total(|it| it.joules), total(|it| it.actual_joules));
        let Baselines { lower_bound, serial, parallel, night } = baselines;
        let stayed_on = peers.iter().flat_map(|it| &it.stayed_on).map(|it| it.joules).sum();
        let added = reported + stayed_on;
        let left_on = total(|it| it.left_on_joules);
        let in_the_job = hosts().filter(|host| host.took_part() || host.was_planned());

        Self {
            predicted_joules: total(|it| it.predicted_joules),
            reported_joules: reported,
            lower_bound_joules: lower_bound,
            serial_joules: serial,
            parallel_joules: parallel,
            actual_joules: actual,
            left_on_joules: left_on,
            left_on_all_night_joules: in_the_job.map(|host| host.watts * night).sum(),
            night_seconds: night,
            stayed_on_joules: stayed_on,
            metered: MeteredTotal::new(hosts()),
            sleep_saving_joules: left_on - actual,
            schedule_saving_joules: Joules(serial.0.min(parallel.0)) * delivered_share(peers)
                - reported,
            bill: ElectricityCost::new(actual, tariff),
            added_joules: added,
            added_bill: ElectricityCost::new(added, tariff),
        }
    }
}

impl MeteredTotal {
    fn new<'a>(hosts: impl Iterator<Item = &'a HostUsage>) -> Option<Self> {
        let meters: Vec<_> = hosts.filter_map(|host| host.metered.as_ref()).collect();
        (!meters.is_empty()).then(|| Self {
            joules: meters.iter().map(|meter| Joules(meter.joules)).sum(),
            hosts: meters.len(),
            sources: meters.iter().map(|meter| meter.source.clone()).collect(),
        })
    }
}

impl ElectricityCost {
    /// The energy in kWh, with its price and its CO₂ if the tariff gives them.
    pub fn describe(&self) -> String {
        let mut parts = vec![format!("{} kWh", significant(self.kwh))];
        let currency = self.currency.as_deref().unwrap_or("in cost");
        parts.extend(self.cost.map(|cost| format!("{} {currency}", significant(cost))));
        parts.extend(self.co2_grams.map(|grams| format!("{} g CO₂", significant(grams))));
        parts.join(", ")
    }

    fn new(energy: Joules, tariff: &Tariff) -> Self {
        let kwh = energy.0 / JOULES_PER_KWH;
        Self {
            kwh,
            cost: tariff.price_per_kwh.map(|price| price * kwh),
            currency: tariff.currency.clone(),
            co2_grams: tariff.co2_grams_per_kwh.map(|grams| grams * kwh),
        }
    }
}

/// The share of the planned peers that were delivered. The baseline is scaled by it, so that a peer
/// that stayed away does not count as a saving.
fn delivered_share(peers: &[PeerReport]) -> f64 {
    let planned = || peers.iter().filter(|peer| peer.usage.was_planned());
    let delivered = planned().filter(|peer| peer.is(MemberState::Delivered));
    delivered.count() as f64 / planned().count().max(1) as f64
}
