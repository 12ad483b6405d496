//! What a rollback has chosen, as text and as JSON.

use std::io::{self, Write};

use fdist_proto::{JobId, ReleaseName};
use serde::Serialize;

use super::{
    releases::ReleaseLine,
    setbacks::Setbacks,
    terminal::{hanging, paragraph},
    words::{self, count, some_of},
};
use crate::model::admin::RollbackView;

const MOST_NAMES: usize = 8;

#[derive(Serialize)]
pub struct Choice {
    #[serde(skip)]
    name: ReleaseName,
    undone: Vec<JobId>,
    completes: Option<JobId>,
    returns: Vec<ReturnLine>,
    stuck: Setbacks,
    unchanged: u64,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct ReturnLine {
    release: ReleaseLine,
    peers: Vec<String>,
    job: Option<JobId>,
}

impl Choice {
    pub fn new(name: ReleaseName, view: &RollbackView) -> Self {
        let returns = view.returns.iter().map(|it| ReturnLine {
            release: ReleaseLine::new(&it.release),
            peers: words::sorted(&it.peers),
            job: it.job.as_ref().map(|summary| summary.job),
        });
        Self {
            name,
            undone: view.undone.clone(),
            completes: view.completes,
            returns: returns.collect(),
            stuck: Setbacks::new(&view.stuck),
            unchanged: view.unchanged,
            notes: view.notes.clone(),
        }
    }

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        paragraph(out, 0, &format!("Rollback of {}", self.name))?;
        if !self.undone.is_empty() {
            let jobs: Vec<_> = self.undone.iter().map(|job| format!("job {job}")).collect();
            hanging(out, "  Undoes     ", &some_of(&jobs, 20))?;
        }
        if let Some(job) = self.completes {
            hanging(
                out,
                "  Completes  ",
                &format!("job {job}, a rollback that left peers behind"),
            )?;
        }
        for ReturnLine { release, peers, .. } in &self.returns {
            let pushed = release.pushed().map(|it| format!(", pushed {it}")).unwrap_or_default();
            let (who, names) = (count(peers.len(), "peer"), some_of(peers, MOST_NAMES));
            let text = format!("{who} to release {}{pushed}: {names}", release.number);
            hanging(out, "  Returns    ", &text)?;
        }
        for line in self.stuck.lines() {
            hanging(out, "  Stuck      ", &line)?;
        }
        if self.unchanged > 0 {
            let peers = count(self.unchanged as usize, "peer");
            hanging(out, "  Leaves     ", &format!("{peers} unchanged"))?;
        }
        self.notes.iter().try_for_each(|note| paragraph(out, 2, note))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};

    use super::*;
    use crate::{
        model::admin::Return,
        report::test_ledger::{release_view, summary, written},
    };

    #[test]
    fn a_choice_names_the_jobs_the_releases_and_every_kind_of_peer() {
        let back_to = |number, job, peers: &[&str]| Return {
            release: release_view(number),
            peers: peers.iter().map(|name| name.parse().unwrap()).collect(),
            job: Some(summary(job)),
            plan: None,
        };
        let stuck = ["new2", "new1"].map(|name| (name.parse().unwrap(), "it held nothing".into()));
        let view = RollbackView {
            undone: vec![JobId(4), JobId(5)],
            completes: None,
            returns: vec![back_to(2, 6, &["pc10", "pc9"]), back_to(1, 7, &["\x1b[2J"])],
            stuck: stuck.into(),
            unchanged: 3,
            notes: vec!["The assignment to lab goes back too.".into()],
        };
        let choice = Choice::new("app".parse().unwrap(), &view);
        let text = written(|out| choice.write(out));
        for part in [
            "Rollback of app Undoes job 4, job 5 Returns 2 peers to release 2, pushed by ada on 2027-",
            ": pc9, pc10 Returns 1 peer to release 1",
            "Stuck new1, new2: it held nothing Leaves 3 peers unchanged The assignment to lab",
        ] {
            assert!(text.contains(part), "{text}");
        }
        let json = to_value(&choice).unwrap();
        assert_eq!([&json["returns"][1]["release"]["number"], &json["returns"][1]["job"]], [1, 7]);
        assert_eq!(json["stuck"][0], json!({"name": "new1", "error": "it held nothing"}));
    }
}
