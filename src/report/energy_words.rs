//! The energy figures of a report with their explanations, and its sentences about savings.

use super::{
    Report,
    words::{count, some_of, thousands},
};
use crate::model::units::Joules;

pub const ALL_NIGHT: &str = "on all night";

/// One energy total, with its label and an explanation of what it counts.
pub struct EnergyFigure {
    pub label: &'static str,
    pub joules: Joules,
    pub meaning: String,
}

impl Report {
    /// The figures that count energy above sleep.
    pub fn model_figures(&self) -> Vec<EnergyFigure> {
        let energy = &self.energy;
        let reported = figure(
            "reported",
            energy.reported_joules,
            "for the time that each host was really awake",
        );
        let others = [
            figure(
                "predicted",
                energy.predicted_joules,
                "for the time that the plan gave each host",
            ),
            figure(
                "lower bound",
                energy.lower_bound_joules,
                "the least that any schedule would need",
            ),
            figure("serial", energy.serial_joules, "had the coordinator served one peer at a time"),
            figure(
                "parallel",
                energy.parallel_joules,
                "had the coordinator served all peers at once",
            ),
        ];
        self.has_run().then_some(reported).into_iter().chain(others).collect()
    }

    /// The figures that count whole machines, and the total of the hardware counters if any peer
    /// has one.
    pub fn machine_figures(&self) -> Vec<EnergyFigure> {
        let energy = &self.energy;
        let night = format!(
            "had they been on for {}; fdist saves this only where they would have stayed on without it",
            energy.night_seconds
        );
        let mut figures = vec![
            figure("actual", energy.actual_joules, "what they drew, at their configured watts"),
            figure("left on", energy.left_on_joules, "had they all stayed awake for that time"),
            figure(ALL_NIGHT, energy.left_on_all_night_joules, night),
        ];
        if energy.stayed_on_joules.0 > 0.0 {
            let meaning = "above sleep, by machines that did not go back after their work";
            figures.push(figure("stayed on", energy.stayed_on_joules, meaning));
        }
        if let Some(metered) = &energy.metered {
            let sources: Vec<_> = metered.sources.iter().collect();
            let (hosts, sources) = (count(metered.hosts, "host"), some_of(&sources, 2));
            let meaning = format!(
                "by the processors of {hosts} while they worked, and not at the wall: {sources}"
            );
            figures.push(figure("metered", metered.joules, meaning));
        }
        figures
    }

    pub fn sleep_saving(&self) -> String {
        let (slept, all) = (self.counts.slept, self.counts.took_part);
        let loss = match self.energy.stayed_on_joules {
            joules if joules.0 > 0.0 => format!(" Machines that stayed on have cost {joules}."),
            _ => String::new(),
        };
        if slept == 0 {
            return format!("Sleeping saved nothing: no peer suspended.{loss}");
        }
        let (saving, slept) = (self.energy.sleep_saving_joules, thousands(slept));
        format!(
            "Sleeping saved {saving} against staying awake: {slept} of {} slept.{loss}",
            count(all, "peer")
        )
    }

    pub fn schedule_saving(&self) -> String {
        let energy = &self.energy;
        let baseline =
            if energy.parallel_joules < energy.serial_joules { "parallel" } else { "serial" };
        let for_some = self.counts.delivered < self.counts.peers;
        let baseline = format!("{baseline}{}", if for_some { " for the same peers" } else { "" });
        let saving = energy.schedule_saving_joules;
        match (saving.0 < 0.0, self.counts.slept) {
            (true, _) if self.counts.installed + self.counts.install_failed > 0 => format!(
                "Reported includes the installs and {baseline} does not, so they cannot be compared."
            ),
            (true, _) => {
                let cause = self.delay().map(|it| format!(" {}", it.cost())).unwrap_or_default();
                let is_late = cause.is_empty() && !self.verification.outside_tolerance.is_empty();
                let caveat = " That assumes the planned rates, which the hosts did not reach.";
                let cause = if is_late { caveat } else { &cause };
                format!("The schedule cost {} more than {baseline}.{cause}", saving * -1.0)
            }
            (false, 0) => {
                format!("If peers slept, the schedule would save {saving} against {baseline}.")
            }
            (false, _) => format!("The schedule saved {saving} against {baseline}."),
        }
    }
}

fn figure(label: &'static str, joules: Joules, meaning: impl Into<String>) -> EnergyFigure {
    EnergyFigure { label, joules, meaning: meaning.into() }
}
