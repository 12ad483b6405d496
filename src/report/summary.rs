//! The sentences of a report. They are made here so that the terminal and the page say the same.

use std::collections::BTreeSet;

use super::{
    FaultReport, PeerReport, Report, Subject, features,
    network::Delay,
    words::{self, Tone, count, significant, some_of, thousands},
};
use crate::model::{
    job::JobState,
    units::{Bytes, Joules},
};

/// One energy total, with its label and an explanation of what it counts.
pub struct EnergyFigure {
    pub label: &'static str,
    pub joules: Joules,
    pub meaning: String,
}

impl Report {
    /// Says in one sentence whether the job worked.
    pub fn verdict(&self) -> (Tone, String) {
        let counts = &self.counts;
        let tally = match (counts.delivered, counts.peers) {
            (_, 0) => "no peer".to_owned(),
            (1, 1) => "its one peer".to_owned(),
            (got, all) if got == all => format!("all {}", count(all, "peer")),
            (got, all) => format!("{} of {}", thousands(got), count(all, "peer")),
        };
        let (tone, mut sentence) = match self.state {
            JobState::Queued => (Tone::Neutral, "Queued behind another job".to_owned()),
            JobState::Scheduled => self.scheduled_verdict(&tally),
            JobState::Running => (Tone::Neutral, format!("Running: delivered to {tally} so far")),
            JobState::Done if counts.peers == 0 => {
                (Tone::Neutral, "Nothing to deliver: it had no peers".to_owned())
            }
            JobState::Done if counts.superseded == counts.peers => {
                (Tone::Neutral, "Nothing left to deliver".to_owned())
            }
            JobState::Done => (Tone::Good, format!("Delivered to {tally}")),
            JobState::Partial => (Tone::Warning, format!("Delivered to {tally}")),
            JobState::Halted => (Tone::Bad, format!("The pilot failed: delivered to {tally}")),
            JobState::Failed => (Tone::Bad, format!("Failed: delivered to {tally}")),
            JobState::Cancelled => (Tone::Warning, format!("Cancelled after reaching {tally}")),
        };
        if counts.superseded > 0 {
            sentence +=
                &format!("; {} dropped by a later change", count(counts.superseded, "peer"));
        }
        if counts.unconfirmed > 0 {
            sentence += &format!("; {} unconfirmed", thousands(counts.unconfirmed));
        }
        if counts.install_failed == 0 {
            return (tone, sentence);
        }
        (Tone::Bad, format!("{sentence}; {} failed", count(counts.install_failed, "install")))
    }

    fn scheduled_verdict(&self, tally: &str) -> (Tone, String) {
        if let Some(end) = self.soaks_until {
            let rest = words::after_soak(end, self.starts);
            return (Tone::Neutral, format!("Soaking until {end} after reaching {tally}{rest}"));
        }
        let peers = count(self.counts.peers - self.counts.superseded, "peer");
        match (self.starts, self.has_run()) {
            (Some(starts), false) => (Tone::Neutral, format!("Scheduled for {starts}, to {peers}")),
            (Some(starts), true) => {
                (Tone::Warning, format!("Paused until {starts} after reaching {tally}"))
            }
            (None, _) => (Tone::Warning, format!("Paused after reaching {tally}")),
        }
    }

    /// What was sent, when and how, as labels and values.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let (counts, sent) = (&self.counts, self.coordinator_bytes_sent);
        let signed = if self.signed { ", signed" } else { "" };
        let release = words::release(&self.name, self.release);
        let mut facts = vec![
            ("Release", format!("{release}, {}{signed}", self.size_bytes)),
            ("BLAKE3", self.hash.to_string()),
        ];
        facts.extend(words::origin(self.origin).map(|origin| ("Origin", origin.to_owned())));
        if let Some(started) = self.started {
            let (took, planned) = (self.makespan_seconds, self.predicted_makespan_seconds);
            facts.push(match took.0 > 0.0 {
                true => ("Ran", format!("{started}, for {took} ({planned} planned)")),
                false => ("Planned", format!("{started}, for {planned}")),
            });
        }
        if let [first, later @ ..] = &self.rounds[..] {
            let blocks = count(first.blocks as usize, "block");
            let mut schedule =
                format!("{}, {blocks}, slots of {}", first.scheme, first.slot_seconds);
            if !later.is_empty() {
                schedule += &format!("; then {}", count(later.len(), "more round"));
            }
            facts.push(("Schedule", schedule));
            if first.payload_bytes != self.size_bytes {
                let how = if first.delta { "as a delta" } else { "packed" };
                facts.push(("Payload", format!("{} {how}", first.payload_bytes)));
            }
        }
        if !self.shares_wakes_with.is_empty() {
            let others = words::jobs(&self.shares_wakes_with);
            let rest = "the figures here are this job's share, and `fdist report --night` has all";
            facts.push(("Shared", format!("wakes with {others}; {rest}")));
        }
        if sent.0 > 0 {
            let relayed: Bytes = self.peers.iter().map(|peer| peer.usage.bytes_sent).sum();
            facts.push(("Sent", format!("{sent} by the coordinator, {relayed} between peers")));
        }
        let peers = |is: fn(&PeerReport) -> bool| self.peers.iter().filter(|it| is(it)).count();
        let holders = [
            ("Skipped", peers(|it| it.already_held && !it.reinstall), "held it already"),
            ("Retried", counts.reinstalled, "held it already, and ran the install again"),
            (
                "To retry",
                peers(|it| it.reinstall && it.install.is_none()),
                "held it already, with a failed install that has yet to run again",
            ),
        ];
        for (label, peers, what) in holders.into_iter().filter(|(_, peers, _)| *peers > 0) {
            facts.push((label, format!("{} {what}", count(peers, "peer"))));
        }
        if counts.installed + counts.install_failed > 0 {
            let (good, bad) = (thousands(counts.installed), thousands(counts.install_failed));
            facts.push(("Installs", format!("{good} succeeded, {bad} failed")));
        }
        facts
    }

    /// Selects at most `most` peers to show. If there are more, it takes some that are in trouble,
    /// and then those whose awake time is farthest from the plan.
    pub fn notable_peers(&self, most: usize) -> Vec<&PeerReport> {
        let mut peers: Vec<_> = self.peers.iter().collect();
        if peers.len() <= most {
            return peers;
        }
        peers.sort_by(|a, b| b.usage.off_plan().total_cmp(&a.usage.off_plan()));
        let (mut troubled, well): (Vec<_>, Vec<_>) =
            peers.into_iter().partition(|peer| peer.is_in_trouble());
        troubled.truncate(most - well.len().min(most / 2));
        troubled.into_iter().chain(well).take(most).collect()
    }

    /// Says which peers ran an older fdistd during the job.
    pub fn upgrade_notices(&self) -> Vec<String> {
        features::notices(self.peers.iter().map(|peer| (&*peer.name, &peer.missing_features)))
    }

    /// The peers whose install has started, and has not been reported as ended.
    pub fn installing(&self) -> Vec<&str> {
        self.peers.iter().filter(|peer| peer.is_installing()).map(|peer| &*peer.name).collect()
    }

    pub fn needing_attention(&self) -> usize {
        self.attention.iter().flat_map(|concern| &concern.peers).collect::<BTreeSet<_>>().len()
    }

    /// Counts the peers in trouble, as in "1 failed, 2 missing".
    pub fn trouble_tally(&self) -> String {
        let counts = &self.counts;
        let kinds = [
            (counts.failed, "failed"),
            (counts.missing, "missing"),
            (counts.unconfirmed, "unconfirmed"),
            (counts.install_failed, "not installed"),
        ];
        let kinds = kinds.iter().filter(|(peers, _)| *peers > 0);
        let tally = kinds.map(|(peers, kind)| format!("{} {kind}", thousands(*peers)));
        tally.reduce(|a, b| format!("{a}, {b}")).unwrap_or_else(|| "none failed or missing".into())
    }

    pub fn attention_tone(&self) -> Tone {
        self.attention.first().map_or(Tone::Good, |worst| worst.diagnosis.tone)
    }

    pub fn fault_tally(&self) -> String {
        let cost: Joules = self.faults.iter().map(|fault| fault.cost_joules).sum();
        format!("{}, estimated at {cost}", count(self.faults.len(), "fault"))
    }

    /// The `most` faults that cost the most energy, in the order in which they happened.
    pub fn costliest_faults(&self, most: usize) -> Vec<&FaultReport> {
        let mut faults: Vec<_> = self.faults.iter().collect();
        faults.sort_by(|a, b| b.cost_joules.0.total_cmp(&a.cost_joules.0));
        faults.truncate(most);
        faults.sort_by_key(|fault| fault.at.0);
        faults
    }

    /// The congestion or the surveys that held the job up, if it had any.
    pub fn delay(&self) -> Option<Delay<'_>> {
        Delay::new(&self.congestion, &self.surveys)
    }

    /// The command that shows this report.
    pub fn command(&self) -> String {
        match &self.subject {
            Subject::Job => format!("fdist report {}", self.job),
            Subject::Night(date) => format!("fdist report --night {date}"),
        }
    }

    /// Whether any host has measured anything.
    pub fn has_run(&self) -> bool {
        self.counts.took_part > 0 || self.coordinator.took_part()
    }

    /// The figures that count energy above sleep.
    pub fn model_figures(&self) -> Vec<EnergyFigure> {
        let energy = &self.energy;
        let reported =
            figure("reported", energy.reported_joules, "the model on the measured windows");
        let others = [
            figure("predicted", energy.predicted_joules, "the model on the planned windows"),
            figure(
                "lower bound",
                energy.lower_bound_joules,
                "the least for delivering to every planned peer",
            ),
            figure("serial", energy.serial_joules, "the model, serving one peer at a time"),
            figure("parallel", energy.parallel_joules, "the model, serving all peers at once"),
        ];
        self.has_run().then_some(reported).into_iter().chain(others).collect()
    }

    /// The figures that count whole machines, and the total of the hardware counters if any peer
    /// has one.
    pub fn machine_figures(&self) -> Vec<EnergyFigure> {
        let energy = &self.energy;
        let night = format!("configured watts, awake for {}", energy.night_seconds);
        let mut figures = vec![
            figure("actual", energy.actual_joules, "configured watts, as they really slept"),
            figure("left on", energy.left_on_joules, "configured watts, awake all that time"),
            figure("on all night", energy.left_on_all_night_joules, night),
        ];
        if energy.stayed_on_joules.0 > 0.0 {
            let meaning = "above sleep, by machines that did not go back after their work";
            figures.push(figure("stayed on", energy.stayed_on_joules, meaning));
        }
        if let Some(metered) = &energy.metered {
            let sources: Vec<_> = metered.sources.iter().collect();
            let (hosts, sources) = (count(metered.hosts, "host"), some_of(&sources, 2));
            let meaning = format!("in the windows of {hosts}, not at the wall: {sources}");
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
            "Sleeping saved {saving} against left on: {slept} of {} slept.{loss}",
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
            (true, _) => {
                let cause = self.delay().map(|it| format!(" {}", it.cost())).unwrap_or_default();
                format!("The schedule cost {} more than {baseline}.{cause}", saving * -1.0)
            }
            (false, 0) => {
                format!("If peers slept, the schedule would save {saving} against {baseline}.")
            }
            (false, _) => format!("The schedule saved {saving} against {baseline}."),
        }
    }

    /// The actual energy in kWh, with its price and its CO₂ if the tariff gives them.
    pub fn electricity_cost(&self) -> String {
        let bill = &self.energy.bill;
        let mut parts = vec![format!("{} kWh", significant(bill.kwh))];
        let currency = bill.currency.as_deref().unwrap_or("in cost");
        parts.extend(bill.cost.map(|cost| format!("{} {currency}", significant(cost))));
        parts.extend(bill.co2_grams.map(|grams| format!("{} g CO₂", significant(grams))));
        parts.join(", ")
    }

    /// How far the reported energy is from the predicted, as in "+3.2%". Only the hosts that took
    /// part count, because a peer that stayed away would otherwise hide the overruns of the others.
    pub fn deviation(&self) -> Option<String> {
        let hosts = self.peers.iter().map(|peer| &peer.usage).chain([&self.coordinator]);
        let expected: Joules =
            hosts.filter(|it| it.took_part()).map(|it| it.predicted_joules).sum();
        let ratio = (expected.0 > 0.0).then(|| self.energy.reported_joules / expected)?;
        Some(format!("{:+.1}%", (ratio - 1.0) * 100.0))
    }

    /// The outcome of the check against the model, and the sentences that explain it.
    pub fn findings(&self) -> (Tone, &'static str, Vec<String>) {
        let check = &self.verification;
        if !self.state.has_ended() {
            return (Tone::Neutral, "Not checked against the model until it ends", Vec::new());
        }
        let mut lines = Vec::new();
        if let Some(off) = self.deviation() {
            lines.push(format!("Reported against predicted, for the hosts that took part: {off}."));
        }
        let (percent, each) =
            (check.tolerance.relative * 100.0, check.tolerance.seconds_per_window);
        let tolerance = format!("{percent}% of the planned awake time, plus {each} a window");
        // Hosts that were merely held up are counted and not named, since they need no attention.
        let delay = self.delay().filter(|_| !check.outside_tolerance.is_empty());
        lines.push(match (&check.outside_tolerance[..], &delay) {
            ([], _) => format!("Every host is within the tolerance: {tolerance}."),
            (names, None) => {
                format!("Outside the tolerance of {tolerance}: {}.", some_of(names, 8))
            }
            (names, Some(delay)) => format!(
                "Outside the tolerance of {tolerance}: {}. {} held the job up.{}",
                count(names.len(), "host"),
                delay.subject(),
                if self.faults.is_empty() { "" } else { " The faults below add to that." },
            ),
        });
        let agreed = thousands(check.links_checked - check.disagreements.len());
        let links = count(check.links_checked, "link");
        lines.push(format!("Sender and receiver agree on the bytes of {agreed} of {links}."));
        lines.extend(check.disagreements.iter().take(5).map(|it| {
            let (sent, received) = (it.bytes_sent.0, it.bytes_received.0);
            format!("{} sent {sent} bytes, but {} received {received}.", it.sender, it.receiver)
        }));
        if check.links_unchecked > 0 {
            let links = count(check.links_unchecked, "link");
            lines.push(format!("Not compared, for a broken stream or a missing account: {links}."));
        }
        match self.matches_model {
            true => (Tone::Good, "Matches the model", lines),
            false => {
                (Tone::Warning, delay.map_or("Does not match the model", |it| it.mismatch()), lines)
            }
        }
    }
}

fn figure(label: &'static str, joules: Joules, meaning: impl Into<String>) -> EnergyFigure {
    EnergyFigure { label, joules, meaning: meaning.into() }
}
