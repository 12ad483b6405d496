//! A dry run: the plan that a job would have if every target held what it last said it does.

use std::collections::BTreeMap;

use fdist_proto::{JobId, PeerId, Window};

use super::{
    alarms::Alarms, booking, cohorts::Base, ledger::TrackedLedger, members::Members, pilot,
    planning,
};
use crate::{
    coordinator::{PayloadRequest, PreparedPayload, context::Context, map::Map},
    model::job::{JobSpec, Ledger, MemberState},
    plan::PlanError,
};

pub struct Preview(Members);

impl Preview {
    pub fn new(cx: &Context, targets: &[PeerId], spec: JobSpec) -> Self {
        let mut members = Members::new(TrackedLedger::new(cx, JobId(0), spec), Alarms::default());
        for record in targets.iter().filter_map(|peer| cx.roster.get(*peer)) {
            members.ledger.add_member(cx, record);
        }
        pilot::appoint(cx, &mut members.ledger, 0);
        for peer in targets {
            if !members.is_probably_complete(cx, *peer) {
                members.assume_last_holding(cx, *peer);
            } else if let Some(member) = members.ledger.member_mut(*peer) {
                member.already_held = true;
                members.ledger.set_state(*peer, MemberState::Delivered, None);
            }
        }
        Self(members)
    }

    /// The payloads that [`Self::plan`] needs.
    pub fn payloads(&self, cx: &Context) -> Vec<PayloadRequest> {
        let Members { ledger, cohorts, .. } = &self.0;
        cohorts.missing_payloads(cx, ledger.release(), ledger.waiting())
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
            let map = Map::new(cx);
            booking::book_map(&mut members.ledger, &map);
            while let Some(draft) = planning::draft(cx, &members, &map, false)? {
                booking::book_round(&mut members.ledger, &draft, night, |_| true);
                night = Window { start: draft.end(night.start), ..night };
            }
        }
        Ok(members.ledger.into_inner())
    }
}
