//! The check of a job against the model, and of each sender's account against its receiver's.

use std::collections::BTreeMap;

use fdist_proto::{Account, Direction, Party, Window};
use serde::Serialize;

use super::{
    PeerReport, name_of,
    usage::{self, Frame, Usage},
    words::COORDINATOR,
};
use crate::model::{
    job::Ledger,
    units::{Bytes, Seconds},
};

#[derive(Debug, Serialize)]
pub struct Verification {
    pub tolerance: Tolerance,
    /// The hosts whose awake time is off by more than the tolerance, the farthest first.
    pub outside_tolerance: Vec<String>,
    /// Pairs of sender and receiver whose accounts were compared.
    pub links_checked: usize,
    /// Pairs that cannot be compared, because a stream broke off or one end gave no account.
    pub links_unchecked: usize,
    pub disagreements: Vec<Disagreement>,
}

/// How far a host's awake time may be from the plan, either way.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Tolerance {
    pub relative: f64,
    /// For handshakes and syncs, which do not shrink with the release.
    pub seconds_per_window: Seconds,
}

#[derive(Debug, Serialize)]
pub struct Disagreement {
    pub sender: String,
    pub receiver: String,
    pub bytes_sent: Bytes,
    pub bytes_received: Bytes,
}

impl Verification {
    pub fn new(ledger: &Ledger, frame: &Frame, coordinator: &Usage, peers: &[PeerReport]) -> Self {
        let hosts = peers.iter().map(|peer| (peer.name.as_str(), &peer.usage));
        let mut outside: Vec<_> =
            hosts.chain([(COORDINATOR, coordinator)]).filter(|it| !it.1.within_tolerance).collect();
        outside.sort_by(|a, b| b.1.off_plan().total_cmp(&a.1.off_plan()));

        let mut verification = Self {
            tolerance: Tolerance::STATED,
            outside_tolerance: outside.iter().map(|it| it.0.to_owned()).collect(),
            links_checked: 0,
            links_unchecked: 0,
            disagreements: Vec::new(),
        };
        verification.compare_links(ledger, frame);
        verification
    }

    pub fn holds(&self) -> bool {
        self.outside_tolerance.is_empty() && self.disagreements.is_empty()
    }

    fn compare_links(&mut self, ledger: &Ledger, frame: &Frame) {
        let members = ledger.members.iter().map(|(id, it)| (Party::Peer(*id), &it.host.account));
        let accounts: BTreeMap<_, _> = members
            .chain([(Party::Coordinator, &ledger.job.server.account)])
            .filter(|(_, account)| !account.windows.is_empty() && frame.admits(account))
            .collect();

        for ((sender, receiver), link) in links(&accounts) {
            let both_spoke = accounts.contains_key(&sender) && accounts.contains_key(&receiver);
            if link.broke || !both_spoke || !ledger.job.state.has_ended() {
                self.links_unchecked += 1;
                continue;
            }
            self.links_checked += 1;
            if link.sent != link.received {
                self.disagreements.push(Disagreement {
                    sender: name_of(ledger, sender),
                    receiver: name_of(ledger, receiver),
                    bytes_sent: Bytes(link.sent),
                    bytes_received: Bytes(link.received),
                });
            }
        }
    }
}

impl Tolerance {
    pub const STATED: Self = Self { relative: 0.1, seconds_per_window: Seconds(0.3) };

    /// `excused` is time awake that may or may not be in the plan.
    pub fn allows(self, planned: &[Window], awake: Seconds, excused: Seconds) -> bool {
        let predicted = usage::length(planned).0;
        let margin =
            predicted * self.relative + self.seconds_per_window.0 * planned.len().max(1) as f64;
        (predicted - margin..=predicted + margin + excused.0).contains(&awake.0)
    }
}

/// All that passed from one host to another, as each of the two tells it.
#[derive(Default)]
struct Link {
    sent: u64,
    received: u64,
    broke: bool,
}

fn links(accounts: &BTreeMap<Party, &Account>) -> BTreeMap<(Party, Party), Link> {
    let mut links = BTreeMap::<_, Link>::new();
    for (&host, account) in accounts {
        for transfer in &account.transfers {
            let sent = transfer.direction == Direction::Sent;
            let ends = if sent { (host, transfer.partner) } else { (transfer.partner, host) };
            let link = links.entry(ends).or_default();
            let bytes = if sent { &mut link.sent } else { &mut link.received };
            *bytes = bytes.saturating_add(transfer.bytes);
            link.broke |= !transfer.complete;
        }
    }
    links
}
