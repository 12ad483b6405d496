//! The fleet machine by machine: a list that can be searched, and all that is known of one machine.

mod history;
mod list;
mod text;
mod waking;

use fdist_proto::ReleaseName;
use serde::Serialize;

use self::history::MachineNight;
pub use self::list::{Filter, MachineList};
use super::{
    fleet::PeerLine,
    network::NetworkMap,
    patch::{MachineLine, PatchStatus, Standing},
    releases::{self, ReleaseList},
    words::{self, Tone},
};
use crate::model::{
    job::Ledger,
    releases::{CopyState, ReleaseNumber},
    units::Rate,
};

/// The JSON of `fdist peers show`.
#[derive(Serialize)]
pub struct Machine {
    #[serde(flatten)]
    pub peer: PeerLine,
    /// The switch on which the map has it, and the port that the switch has announced.
    pub switch: Option<String>,
    pub port: Option<String>,
    /// The names that it holds or should hold.
    pub copies: Vec<Copy>,
    /// How its operating system stands, if it reports that.
    pub patch: Option<MachineLine>,
    /// The nights of its latest jobs, the latest first.
    pub nights: Vec<MachineNight>,
}

#[derive(Serialize)]
pub struct Copy {
    pub name: ReleaseName,
    pub state: CopyState,
    pub release: Option<ReleaseNumber>,
    pub wanted: Option<ReleaseNumber>,
    pub reason: Option<String>,
    pub next_step: Option<String>,
    #[serde(skip)]
    pub description: String,
    #[serde(skip)]
    tone: Tone,
}

impl Machine {
    pub fn new(
        mut peer: PeerLine,
        releases: &ReleaseList,
        patching: PatchStatus,
        network: &NetworkMap,
        history: &[Ledger],
    ) -> Self {
        let copies = releases.of_peer(&peer.name).map(|(line, group)| Copy {
            name: line.name.clone(),
            state: group.standing.state,
            release: group.standing.release,
            wanted: group.standing.wanted,
            reason: group.standing.reason.clone(),
            next_step: line.next_step(group),
            description: releases::describe(group),
            tone: line.tone_of(group),
        });
        let mut copies = Vec::from_iter(copies);
        let held = releases.of_peer(&peer.name).filter_map(|(line, group)| {
            let release =
                line.releases.iter().find(|it| Some(it.number) == group.standing.release)?;
            Some((line.name.clone(), release.hash))
        });
        peer.releases = held.collect();
        copies.sort_by_key(|copy| copy.shown_state().0);
        // The coordinator comes first, and a peer may have the same name.
        let place = network.hosts.iter().skip(1).find(|host| host.name == peer.name);
        Self {
            switch: place.and_then(|it| network.switches.name(it.switch)).map(str::to_owned),
            port: place.and_then(|it| it.port.clone()),
            copies,
            patch: patching
                .peers
                .into_iter()
                .find(|it| it.name == peer.name && it.state != Standing::Off),
            nights: history::nights(history),
            peer,
        }
    }

    /// Says in one sentence how the machine stands.
    pub fn verdict(&self) -> (Tone, String) {
        let presence = match (self.peer.online, self.peer.last_seen) {
            (true, _) => "is online".to_owned(),
            (false, Some(_)) => format!("was last seen on {}", self.peer.seen()),
            (false, None) => "has never connected".to_owned(),
        };
        let worst = self.copies.first().map_or(Tone::Neutral, |copy| copy.tone);
        let holdings = match self.copies.first().map(|copy| copy.state) {
            None => "holds no release",
            Some(CopyState::Current) => "holds its releases",
            Some(_) if worst == Tone::Neutral => "waits for a release",
            Some(CopyState::Behind) => "lacks a release",
            Some(CopyState::Unconfirmed) => "has yet to confirm a release",
            Some(CopyState::InstallFailed) => "has a failed install",
        };
        let system =
            self.patch.as_ref().map(|it| format!("; system updates: {}", it.state.shown().1));
        let sentence =
            format!("{} {presence}, and {holdings}{}", self.peer.name, system.unwrap_or_default());
        (tone(&self.peer, worst, self.patch.as_ref()), sentence)
    }

    /// What it is and where it is, as labels and values.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let peer = &self.peer;
        let port = self.port.as_ref().map(|port| format!(", port {port}")).unwrap_or_default();
        let stated = peer.link_bits_per_second.map(|bits| Rate(bits as f64).to_string());
        let learned = peer.learned_bits_per_second.map(|rate| format!("{rate} measured"));
        let facts = [
            ("Groups", Some(peer.groups.join(", "))),
            ("Address", Some(peer.ip())),
            ("MAC", peer.mac.clone()),
            ("Site", peer.site.clone()),
            ("Switch", self.switch.as_ref().map(|switch| format!("{switch}{port}"))),
            ("Link", stated.into_iter().chain(learned).reduce(|a, b| format!("{a}; {b}"))),
            ("Power", peer.watts.map(|watts| format!("{watts} awake, as configured"))),
            ("fdistd", peer.version.clone()),
        ];
        let known = |(label, value): (_, Option<String>)| {
            value.filter(|value| !value.is_empty()).map(|value| (label, value))
        };
        facts.into_iter().filter_map(known).collect()
    }

    /// How it sleeps and wakes, as labels and sentences.
    pub fn waking(&self) -> Vec<(&'static str, String)> {
        waking::describe(&self.peer)
    }
}

impl Copy {
    pub fn shown_state(&self) -> (Tone, &'static str) {
        (self.tone, words::copy_state(self.state).1)
    }
}

/// The tone of the worst that can be said of a machine. It is normal for one to be offline, or to wait
/// for the next night's patches.
fn tone(peer: &PeerLine, copies: Tone, patch: Option<&MachineLine>) -> Tone {
    let warning = peer.warning().map(|_| Tone::Warning);
    let patch = patch.filter(|it| it.state != Standing::Behind || it.days_behind > Some(1));
    warning.into_iter().chain(patch.map(|it| it.state.shown().0)).fold(copies, Tone::min)
}
