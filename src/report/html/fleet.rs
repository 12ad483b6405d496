//! The pages that show the fleet as it is now: the status page, the list of machines, one machine,
//! and one release name.

use askama::Template;

use super::{Links, VERSION, filters, limits::*};
use crate::{
    model::map::SwitchKind,
    report::{
        machines::{Filter, Machine, MachineList},
        network::Outline,
        overview::{Morning, Overview},
        releases::{self, NameLine, ReleaseList},
        words::{self, Tone},
    },
};

#[derive(Template)]
#[template(path = "overview.html")]
struct OverviewPage<'a> {
    links: Links,
    fleet: &'a Overview,
    morning: &'a Morning,
    machines: MachineList<'a>,
    outline: Outline<'a>,
}

#[derive(Template)]
#[template(path = "machines.html")]
struct MachinesPage<'a> {
    links: Links,
    filter: &'a Filter,
    machines: MachineList<'a>,
}

#[derive(Template)]
#[template(path = "machine.html")]
struct MachinePage<'a> {
    links: Links,
    machine: &'a Machine,
}

#[derive(Template)]
#[template(path = "release.html")]
struct ReleasePage<'a> {
    links: Links,
    list: &'a ReleaseList,
    line: &'a NameLine,
}

pub fn overview(fleet: &Overview, morning: &Morning) -> askama::Result<String> {
    let machines = MachineList::new(fleet, &Filter::default(), FIRST_MACHINES);
    let outline = Outline::whole(&morning.network.switches, MOST_SWITCHES);
    OverviewPage { links: Links::Top, fleet, morning, machines, outline }.render()
}

pub fn machines(fleet: &Overview, filter: &Filter) -> askama::Result<String> {
    let machines = MachineList::new(fleet, filter, MACHINES_PER_PAGE);
    MachinesPage { links: Links::Top, filter, machines }.render()
}

pub fn machine(machine: &Machine) -> askama::Result<String> {
    MachinePage { links: Links::Nested, machine }.render()
}

/// Renders the page of one of the list's names.
pub fn release(list: &ReleaseList, line: &NameLine) -> askama::Result<String> {
    ReleasePage { links: Links::Nested, list, line }.render()
}
