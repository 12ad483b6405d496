//! A dry run: the plan that a job would have if every target held what it last said it does.

use std::collections::BTreeMap;

use fdist_proto::{Holding, JobId, PeerId, Window};

use super::{
    alarms::Alarms, booking, cohorts::Base, ledger::TrackedLedger, members::Members, pilot,
    planning,
};
use crate::{
    coordinator::{PreparedPayload, context::Context},
    model::{
        job::{JobSpec, Ledger, MemberState},
        units::Rate,
    },
    plan::PlanError,
};

pub struct Preview(Members);

impl Preview {
    pub fn new(cx: &Context, targets: &[PeerId], spec: JobSpec) -> Self {
        let (pilots, wanted) = (pilot::choose(cx, targets, &spec), spec.release.clone());
        let ledger = TrackedLedger::new(cx, JobId(0), spec, targets, &pilots);
        let mut members = Members::new(ledger, Alarms::default());
        for peer in targets {
            let release = cx.roster.release(*peer, &wanted.name);
            if release != Some(wanted.hash) {
                members.cohorts.set_holding(*peer, Holding { release, partial: None });
            } else if let Some(member) = members.ledger.member_mut(*peer) {
                member.already_held = true;
                members.ledger.set_state(*peer, MemberState::Delivered, None);
            }
        }
        Self(members)
    }

    /// The payloads that [`Self::plan`] needs, each with the rate of its cohort.
    pub fn cohorts(&self, cx: &Context) -> BTreeMap<Base, Rate> {
        self.0.cohorts.missing_payloads(cx, self.0.ledger.waiting())
    }

    /// The ledger with a round for every cohort, one after another.
    pub fn plan(
        self,
        cx: &Context,
        payloads: BTreeMap<Base, PreparedPayload>,
    ) -> Result<Ledger, PlanError> {
        let Self(mut members) = self;
        for (base, prepared) in payloads {
            members.cohorts.add_payload(base, prepared);
        }
        if let Some(mut night) = members.ledger.job().spec.night_from(cx.now) {
            while let Some(draft) = planning::draft(cx, &members, false)? {
                booking::book_round(&mut members.ledger, &draft, night, |_| true);
                night = Window { start: draft.end(night.start), ..night };
            }
        }
        Ok(members.ledger.into_inner())
    }
}
