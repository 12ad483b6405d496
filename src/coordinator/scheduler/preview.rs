//! A dry run: the plan that a job would have if every target held what it last said it does.

use std::collections::BTreeMap;

use fdist_proto::{JobId, Moment, PeerId, Span, Window};

use super::{
    batches,
    booking::{self, RoundEntry},
    needs::Needs,
    placing, planning,
    timetable::Timetable,
};
use crate::{
    coordinator::{
        Base, PayloadRequest, PreparedPayload,
        context::Context,
        job::{self, Members},
        map::Map,
        round::Round,
    },
    model::job::{JobSpec, Ledger, MemberState, RoundId},
    plan::PlanError,
};

pub struct Preview(Members);

impl Preview {
    pub fn new(cx: &Context, targets: &[PeerId], spec: JobSpec) -> Self {
        let mut members = Members::of_targets(cx, JobId(0), targets, spec);
        job::appoint(cx, &mut members.ledger, 0);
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

    /// The ledger with a round for every cohort, as if no other job were booked.
    pub fn plan(
        self,
        cx: &Context,
        payloads: BTreeMap<Base, PreparedPayload>,
    ) -> Result<Ledger, PlanError> {
        let Self(mut members) = self;
        for (base, prepared) in payloads {
            members.cohorts.add_payload(base, prepared);
        }
        let (map, mut needs, mut taken) = (Map::new(cx), Needs::default(), Timetable::default());
        booking::book_map(&mut members.ledger, &map);
        needs.add_job(cx, &map, &members);
        while let Some(batch) = batches::take_next(cx, &mut needs, |_, _| None).pop() {
            let mut draft = planning::draft(cx, &map, &batch)?;
            placing::leave_pauses(cx, batch.night, &mut draft);
            let table_at = |start, mut table: Timetable| {
                let round =
                    Round::new(&draft, Window { start, end: Moment(u64::MAX) }, 0, &cx.settings);
                table.add(cx, &map, placing::transfers(&round, cx.now), false);
                table
            };
            let wanted = table_at(batch.night.start, Timetable::default());
            let start = batch.night.start + taken.first_fit(&wanted, Span::ZERO);
            taken = table_at(start, taken);
            let id = RoundId(members.ledger.job().rounds.len() as u64 + 1);
            let mut entry = RoundEntry::new(id, &draft, Window { start, ..batch.night });
            entry.add(cx, &mut members.ledger, (&batch.items[0], 1.0), |_| true);
        }
        Ok(members.ledger.into_inner())
    }
}
