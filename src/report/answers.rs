//! The first lines of a report. After the verdict they say who needs attention, what the work has
//! cost, and whether that matches the model.

use std::collections::BTreeSet;

use super::{
    Report,
    words::{Tone, count, significant, some_of},
};

const MOST_NAMES: usize = 6;

pub struct Answer {
    pub label: &'static str,
    pub tone: Tone,
    pub text: String,
}

impl Report {
    /// The answers that can be given so far. A job that has yet to run may have none.
    pub fn answers(&self) -> Vec<Answer> {
        let patching = self.patch_runs.iter().flat_map(|run| {
            let (tone, verdict) = run.verdict();
            let errors = run.errors.iter().take(MOST_NAMES).cloned();
            let errors = errors.map(|text| Answer { label: "Upstream", tone: Tone::Bad, text });
            let text = format!("{verdict} (run {}).", run.run);
            [Answer { label: "Patching", tone, text }].into_iter().chain(errors)
        });
        let own = [self.attention_answer(), self.cost_answer(), self.model_answer()];
        patching.chain(own.into_iter().flatten()).collect()
    }

    fn attention_answer(&self) -> Option<Answer> {
        let mut seen = BTreeSet::new();
        let peers = self.attention.iter().flat_map(|concern| {
            concern.peers.iter().map(|peer| (peer, concern.diagnosis.title.to_lowercase()))
        });
        let peers = peers.filter(|(peer, _)| seen.insert(*peer));
        let peers = Vec::from_iter(peers.map(|(peer, title)| format!("{peer} ({title})")));
        let text = match (peers.len(), self.state.has_ended()) {
            (0, true) if self.counts.peers > 0 => "No peer needs attention.".to_owned(),
            (0, false) if self.has_run() => "No peer needs attention so far.".to_owned(),
            (0, _) => return None,
            (number, _) => format!("{}: {}.", count(number, "peer"), some_of(&peers, MOST_NAMES)),
        };
        Some(Answer { label: "Attention", tone: self.attention_tone(), text })
    }

    fn cost_answer(&self) -> Option<Answer> {
        let (energy, bill) = (self.energy.added_joules, self.energy.added_bill.describe());
        let so_far = if self.state.has_ended() { "" } else { " so far" };
        let text = format!("{energy} more than sleeping{so_far}, which is {bill}.");
        self.has_run().then_some(Answer { label: "Cost", tone: Tone::Neutral, text })
    }

    fn model_answer(&self) -> Option<Answer> {
        let ((tone, outcome), ratio) = (self.model_verdict(), self.energy_ratio());
        let difference = ratio.map(|ratio| match ratio {
            ..1.0 => format!(" It took {:.1}% less energy than predicted.", (1.0 - ratio) * 100.0),
            ..2.0 => format!(" It took {:.1}% more energy than predicted.", (ratio - 1.0) * 100.0),
            _ => format!(" It took {} times the predicted energy.", significant(ratio)),
        });
        let mut text = format!("{outcome}.{}", difference.unwrap_or_default());
        if self.matches_model && ratio > Some(1.0 + self.verification.tolerance.relative) {
            text += " The check allows extra time for connecting, unpacking and installing.";
        }
        (self.has_run() && self.state.has_ended()).then_some(Answer { label: "Model", tone, text })
    }
}
