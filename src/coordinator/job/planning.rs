//! Planning the next round of a job, and finding a time for it.

use fdist_proto::{PeerId, Span, Window};

use super::{Queue, members::Members, retries::Role};
use crate::{
    coordinator::{
        context::Context,
        draft::{Draft, live_request},
        host_model::Places,
    },
    model::{
        fleet::{Fleet, Host},
        job::JobSpec,
        schedule::Scheme,
        units::Bytes,
    },
    plan::{self, PlanError, PlanRequest},
};

/// Plans for the next cohort, if any waiting member has answered. With `repairable`, a scheme that
/// might not give a tree is replaced by a chain.
pub fn draft(
    cx: &Context,
    members: &Members,
    repairable: bool,
) -> Result<Option<Draft>, PlanError> {
    let Members { ledger, cohorts, retries, .. } = members;
    let Some(cohort) = cohorts.next(cx, ledger.waiting(), retries) else { return Ok(None) };
    let mut places = Places::default();
    let mut hosts = vec![places.server(&cx.settings, cx.roster.server)];
    hosts.extend(cohort.peers.iter().filter_map(|peer| host_of(cx, members, &mut places, *peer)));
    let (fleet, site_rates) = (Fleet::flat(hosts), places.site_rates(&cx.settings));
    let spec = &ledger.job().spec;
    let (scheme, blocks) = match spec.scheme {
        _ if cohort.isolated => (Scheme::Serial, None),
        Scheme::Auto | Scheme::Opt | Scheme::OptK2 if repairable => (Scheme::Chain, None),
        scheme => (scheme, spec.blocks),
    };
    let request = PlanRequest {
        scheme,
        blocks,
        site_rates: site_rates.clone(),
        ..live_request(Bytes(cohort.prepared.payload.size), cx.settings.max_awake)
    };
    let plan = plan::plan(&fleet, &request)?;
    Ok(Some(Draft {
        peers: cohort.peers,
        fleet,
        plan,
        prepared: cohort.prepared,
        site_rates,
        places,
    }))
}

/// The member as the planner should see it in this job.
pub fn host_of(cx: &Context, members: &Members, places: &mut Places, peer: PeerId) -> Option<Host> {
    let host = places.peer(cx.roster.get(peer)?)?;
    Some(Host { can_relay: host.can_relay && members.retries.role(peer) == Role::Relay, ..host })
}

/// The time from the draft's earliest start to the end of that night. If the job does not have its
/// turn, pass the `queue`, and the draft starts behind the rounds that other jobs have booked.
pub fn first_free_night(
    cx: &Context,
    spec: &JobSpec,
    draft: &Draft,
    queue: Option<&Queue>,
) -> Option<Window> {
    let mut night = spec.night_from(cx.now)?;
    for booking in queue.iter().flat_map(|queue| &queue.bookings) {
        if (booking.start..booking.end).contains(&night.start) {
            night = spec.night_from(booking.end)?;
        }
    }
    // A peer that is not connected may be asleep, and needs time to wake before its first window.
    let asleep = draft.members().filter(|(peer, ..)| cx.roster.stream(*peer).is_none());
    let leads = asleep.map(|(_, host, cost)| {
        let first_window = cost.windows.first().map_or(0.0, |(start, _)| start.0);
        Span::from_secs_f64(host.switch_time.0 - first_window)
    });
    spec.night_from(night.start.max(cx.now + leads.max().unwrap_or_default()))
}
