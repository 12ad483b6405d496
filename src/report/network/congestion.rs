//! What a report says when many peers were slow at once, or when a job had to survey the network.

use fdist_proto::{Moment, Span};
use serde::Serialize;

use super::SurveyReport;
use crate::{
    model::{
        job::{Fault, FaultKind, JobRecord},
        map::{Congestion, Remedy},
        units::{Joules, Seconds},
    },
    report::words::{DisplayTime, Tone, count},
};

const MOST_SURVEYS: usize = 6;

#[derive(Debug, Serialize)]
pub struct CongestionReport {
    pub at: DisplayTime,
    pub slow_peers: u64,
    pub cost_joules: Joules,
    pub remedy: Remedy,
}

/// A delay for which no single host is to blame.
pub struct Delay<'a> {
    cause: Cause,
    congestion: &'a [CongestionReport],
    surveys: &'a [SurveyReport],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    Network,
    Machines,
    /// Nobody was slow, but the job waited for a survey.
    Survey,
}

impl From<&Congestion> for CongestionReport {
    fn from(&Congestion { at, slow_peers, cost, remedy }: &Congestion) -> Self {
        Self { at: DisplayTime(at), slow_peers, cost_joules: cost, remedy }
    }
}

impl<'a> Delay<'a> {
    pub fn new(congestion: &'a [CongestionReport], surveys: &'a [SurveyReport]) -> Option<Self> {
        let cause = match Cause::of(congestion.iter().map(|it| it.remedy)) {
            None if !surveys.is_empty() => Cause::Survey,
            cause => cause?,
        };
        Some(Self { cause, congestion, surveys })
    }

    /// Gives a test for whether a fault only says that a host was slow before the job saw that the
    /// network was congested. A host that a survey has just found to be slow is not excused.
    pub fn excuses(job: &JobRecord) -> impl Fn(&Fault) -> bool {
        let cause = Cause::of(job.congestion.iter().map(|it| it.remedy));
        let until: Option<Moment> = job.congestion.iter().map(|it| it.at).max();
        move |fault| {
            let mut ends = job.surveys.iter().map(|survey| survey.window.end);
            cause == Some(Cause::Network)
                && fault.kind == FaultKind::Slow
                && Some(fault.at) <= until
                && !ends.any(|end| (end..end + Span::seconds(1)).contains(&fault.at))
        }
    }

    pub fn tone(&self) -> Tone {
        if self.cause == Cause::Survey { Tone::Neutral } else { Tone::Warning }
    }

    pub fn title(&self) -> &'static str {
        match self.cause {
            Cause::Network => "The network was congested",
            Cause::Machines => "Many peers were slow, but not because of the network",
            Cause::Survey => "The network was surveyed",
        }
    }

    /// The verdict of a job whose hosts were awake for longer or shorter than planned.
    pub fn mismatch(&self) -> &'static str {
        match self.cause {
            Cause::Network => "Does not match the model: the network was congested",
            Cause::Machines => "Does not match the model: many machines were slow at once",
            Cause::Survey => "Does not match the model: the job waited for a survey",
        }
    }

    /// What held the hosts up, as the subject of a sentence.
    pub fn subject(&self) -> &'static str {
        match self.cause {
            Cause::Network => "Congestion in the network",
            Cause::Machines => "The slowness of many machines",
            Cause::Survey => "A survey of the network",
        }
    }

    /// Says in one sentence what it cost.
    pub fn cost(&self) -> String {
        let (subject, surveying) = (self.subject(), self.surveying());
        match self.cause {
            Cause::Survey => format!("{subject} kept the peers awake for {surveying}."),
            _ => format!("{subject} cost about {}.", self.joules()),
        }
    }

    /// What happened, what fdist did and what comes next, as labels and unescaped values.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let mut facts = vec![("Cause", self.explanation())];
        if self.cause != Cause::Survey {
            let survey = match self.surveys {
                [] => String::new(),
                _ => format!(", including {} of surveying", self.surveying()),
            };
            let cost = self.joules();
            facts.push(("Cost", format!("about {cost} until there was a new plan{survey}")));
            facts.push(("Remedy", self.remedies()));
        }
        for survey in self.surveys.iter().take(MOST_SURVEYS) {
            let warning = survey.warning().map(|it| format!(" {it}")).unwrap_or_default();
            facts.push(("Survey", survey.describe() + &warning));
        }
        if let Some(rest @ [_, ..]) = self.surveys.get(MOST_SURVEYS..) {
            facts.push(("Survey", format!("the report's JSON has {} more", rest.len())));
        }
        facts.push(("Next", self.next_step().to_owned()));
        facts
    }

    fn explanation(&self) -> String {
        let most = self.congestion.iter().map(|it| it.slow_peers).max().unwrap_or(0);
        let peers = count(most as usize, "peer");
        let slow = match self.congestion.len() {
            1 => format!("{peers} were slow at once"),
            times => format!("up to {peers} were slow at once, {times} times"),
        };
        match self.cause {
            Cause::Network => format!(
                "{slow}, because their transfers shared an uplink or a radio. No single machine \
                 or cable is to blame"
            ),
            Cause::Machines => format!(
                "{slow}, but a survey found nothing in the network to explain that. The machines \
                 themselves were slow"
            ),
            Cause::Survey => {
                "the map did not say where all of the job's peers are, so fdist measured that"
                    .into()
            }
        }
    }

    fn remedies(&self) -> String {
        let mut steps = Vec::new();
        for congestion in self.congestion {
            let step = match congestion.remedy {
                Remedy::Mapped => {
                    "found the links that fill and chained the peers switch by switch"
                }
                Remedy::FewerAtOnce => "let fewer peers receive at a time",
                Remedy::NoBottleneck => "ruled out the links and went on",
            };
            if !steps.contains(&step) {
                steps.push(step);
            }
        }
        format!("fdist {}", steps.join(", and then "))
    }

    fn next_step(&self) -> &'static str {
        match (self.cause, self.congestion.last().map(|it| it.remedy)) {
            (Cause::Machines, _) => {
                "look for what the peers have in common: other work at that hour, slow disks, or a \
                 `--link-rate` above their real one"
            }
            (_, Some(Remedy::FewerAtOnce)) => {
                "no survey could explain or cure it, so it may recur. Run `fdist network survey` \
                 while the peers are awake and the network is quiet, or declare zones and switches"
            }
            _ if self.surveys.iter().any(|survey| survey.unreached > 0) => {
                "later pushes follow the stored map from the start, but it lacks the peers whose \
                 probes did not get through. `fdist network` shows it"
            }
            _ => {
                "nothing to do. The map is stored, and later pushes follow it from the start. \
                 `fdist network` shows it"
            }
        }
    }

    fn joules(&self) -> Joules {
        self.congestion.iter().map(|it| it.cost_joules).sum()
    }

    fn surveying(&self) -> Seconds {
        self.surveys.iter().map(|it| it.seconds).sum()
    }
}

impl Cause {
    /// A link that filled proves congestion. Otherwise it is presumed, unless a survey ruled it out.
    fn of(remedies: impl Iterator<Item = Remedy> + Clone) -> Option<Self> {
        let has = |remedy| remedies.clone().any(|it| it == remedy);
        if has(Remedy::NoBottleneck) && !has(Remedy::Mapped) {
            return Some(Self::Machines);
        }
        remedies.clone().next().map(|_| Self::Network)
    }
}
