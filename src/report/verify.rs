//! The check of a job against the model, and of each sender's account against its receiver's.

use std::collections::{BTreeMap, BTreeSet};

use fdist_proto::{Account, Direction, Party};
use serde::Serialize;

use super::{
    PeerReport, name_of,
    tolerance::Tolerance,
    usage::{HostUsage, JobBounds},
    words::COORDINATOR,
};
use crate::model::{job::Ledger, units::Bytes};

#[derive(Debug, Serialize)]
pub struct Verification {
    pub tolerance: Tolerance,
    /// The hosts whose awake time is off by more than the tolerance, the farthest first.
    pub outside_tolerance: Vec<String>,
    /// The number of pairs of sender and receiver whose accounts were compared.
    pub links_checked: usize,
    /// The number of pairs that cannot be compared, because a stream broke off or one end gave no
    /// account.
    pub links_unchecked: usize,
    pub disagreements: Vec<Disagreement>,
}

#[derive(Debug, Serialize)]
pub struct Disagreement {
    pub sender: String,
    pub receiver: String,
    pub bytes_sent: Bytes,
    pub bytes_received: Bytes,
}

impl Verification {
    pub fn new(
        ledger: &Ledger,
        bounds: &JobBounds,
        coordinator: &HostUsage,
        peers: &[PeerReport],
    ) -> Self {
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
        verification.compare_links(ledger, bounds);
        verification
    }

    /// Adds the check of another job.
    pub fn add(&mut self, other: Self) {
        let known: BTreeSet<_> = self.outside_tolerance.iter().cloned().collect();
        self.outside_tolerance
            .extend(other.outside_tolerance.into_iter().filter(|it| !known.contains(it)));
        self.links_checked += other.links_checked;
        self.links_unchecked += other.links_unchecked;
        self.disagreements.extend(other.disagreements);
    }

    pub fn holds(&self) -> bool {
        self.outside_tolerance.is_empty() && self.disagreements.is_empty()
    }

    fn compare_links(&mut self, ledger: &Ledger, bounds: &JobBounds) {
        let members = ledger.members.iter().map(|(id, it)| (Party::Peer(*id), &it.host.account));
        let accounts: BTreeMap<_, _> = members
            .chain([(Party::Coordinator, &ledger.job.server.account)])
            .filter(|(_, account)| !account.windows.is_empty() && bounds.is_plausible(account))
            .collect();

        for ((sender, receiver), link) in links(&accounts) {
            let both_reported = accounts.contains_key(&sender) && accounts.contains_key(&receiver);
            if link.broke || !both_reported || !ledger.job.state.has_ended() {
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

/// The bytes that passed from one host to another, as each of the two reports them.
#[derive(Default)]
struct LinkBytes {
    sent: u64,
    received: u64,
    broke: bool,
}

fn links(accounts: &BTreeMap<Party, &Account>) -> BTreeMap<(Party, Party), LinkBytes> {
    let mut links = BTreeMap::<_, LinkBytes>::new();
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
