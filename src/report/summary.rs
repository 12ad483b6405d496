//! The sentences of a report. They are made here so that the terminal and the page say the same.

use std::collections::BTreeSet;

use super::{
    FaultReport, PeerReport, Report, Subject, features,
    network::Delay,
    words::{self, Tone, count, some_of, thousands},
};
use crate::model::{
    job::JobState,
    units::{Bytes, Joules},
};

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

    /// The release with its size, as in "office, release 3, 59 MB, signed".
    pub fn described_release(&self) -> String {
        let signed = if self.signed { ", signed" } else { "" };
        format!("{}, {}{signed}", words::release(&self.name, self.release), self.size_bytes)
    }

    /// What was sent, when and how, as labels and values.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let (counts, sent) = (&self.counts, self.coordinator_bytes_sent);
        let mut facts = vec![("BLAKE3", self.hash.to_string())];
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

    /// Whether any peer has yet to say how its install or its reboot went.
    pub fn awaits_peers(&self) -> bool {
        let is_rebooting =
            |it: &PeerReport| it.reboot.as_ref().is_some_and(|it| it.state == "pending");
        self.peers.iter().any(|peer| peer.is_installing() || is_rebooting(peer))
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
            Subject::Night(night) => format!("fdist report --night {}", night.date),
        }
    }

    /// Whether any host has measured anything.
    pub fn has_run(&self) -> bool {
        self.counts.took_part > 0 || self.coordinator.took_part()
    }

    /// The reported energy over the predicted. Only the hosts that took part count, because a peer
    /// that stayed away would otherwise hide the overruns of the others.
    pub fn energy_ratio(&self) -> Option<f64> {
        let hosts = self.peers.iter().map(|peer| &peer.usage).chain([&self.coordinator]);
        let expected: Joules =
            hosts.filter(|it| it.took_part()).map(|it| it.predicted_joules).sum();
        (expected.0 > 0.0).then(|| self.energy.reported_joules / expected)
    }

    /// That ratio as a difference, as in "+3.2%".
    pub fn deviation(&self) -> Option<String> {
        self.energy_ratio().map(|ratio| format!("{:+.1}%", (ratio - 1.0) * 100.0))
    }

    /// The outcome of the check against the model.
    pub fn model_verdict(&self) -> (Tone, &'static str) {
        let is_late = !self.verification.outside_tolerance.is_empty();
        match self.delay().filter(|_| is_late) {
            _ if !self.state.has_ended() => {
                (Tone::Neutral, "Not checked against the model until it ends")
            }
            _ if self.matches_model => (Tone::Good, "Matches the model"),
            Some(delay) => (Tone::Warning, delay.mismatch()),
            None => (Tone::Warning, "Does not match the model"),
        }
    }

    /// The sentences that explain the outcome of the check against the model.
    pub fn model_grounds(&self) -> Vec<String> {
        let check = &self.verification;
        if !self.state.has_ended() {
            return Vec::new();
        }
        let mut lines = Vec::new();
        if let Some(off) = self.deviation() {
            lines.push(format!("Reported against predicted, for the hosts that took part: {off}."));
        }
        let (percent, each) =
            (check.tolerance.relative * 100.0, check.tolerance.seconds_per_window);
        let tolerance = format!("{percent}% of the planned awake time, plus {each} for each wake");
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
            let (sent, received) = (it.bytes_sent, it.bytes_received);
            let way = if received.0 < sent.0 { "less" } else { "more" };
            let difference = Bytes(sent.0.abs_diff(received.0));
            format!("{} sent {sent}, but {} received {difference} {way}.", it.sender, it.receiver)
        }));
        if check.links_unchecked > 0 {
            let links = count(check.links_unchecked, "link");
            lines.push(format!("{links} could not be compared, since a transfer broke off or one end has not reported."));
        }
        lines
    }
}
