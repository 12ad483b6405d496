//! The simulated coordinator: its machine, its database, and its ends of the control streams.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
};

use fdist_proto::{FromPeer, Interface, Mac, Moment, PeerId, Profile, SleepMode, Span, Subnet};

use super::{
    Scenario,
    world::{Happening, JOB, LATENCY, World, host_of, peer_id},
};
use crate::{
    coordinator::{
        Action, AdminError, Coordinator, Event, LinkId, PAYLOAD_SHARE, PreparedPayload, Settings,
    },
    model::{
        fleet::{HostIndex, SERVER},
        job::{JobSpec, JobState, Ledger},
        roster::PeerRecord,
        units::Rate,
    },
};

const COMMIT: Span = Span::millis(2);

pub struct Server {
    machine: Option<Coordinator>,
    peers: BTreeMap<PeerId, PeerRecord>,
    ledger: Option<Ledger>,
    /// The streams that it has not closed.
    pub links: BTreeMap<LinkId, HostIndex>,
    timer: Option<Moment>,
    storing: bool,
}

impl Server {
    pub fn new(scenario: &Scenario) -> Self {
        let record = |(name, host): (&fdist_proto::PeerName, _)| {
            (peer_id(host), PeerRecord::new(peer_id(host), name.clone(), Vec::new()))
        };
        let peers = scenario.names.iter().zip(1..).map(record).collect();
        Self {
            machine: None,
            peers,
            ledger: None,
            links: BTreeMap::new(),
            timer: None,
            storing: false,
        }
    }

    pub fn is_up(&self) -> bool {
        self.machine.is_some()
    }

    /// As stored.
    pub fn state(&self) -> JobState {
        self.ledger.as_ref().map_or(JobState::Queued, |ledger| ledger.job.state)
    }

    pub fn into_ledger(self) -> Ledger {
        self.ledger.expect("the job was stored when it was submitted")
    }
}

impl World<'_> {
    pub fn start_server(&mut self) {
        if self.server.is_up() {
            return;
        }
        let Scenario { patience, max_awake, .. } = *self.scenario;
        let settings = Settings {
            profile: self.profile(SERVER),
            patience,
            max_awake,
            site_rates: BTreeMap::new(),
        };
        let (peers, ledgers) = (
            self.server.peers.values().cloned().collect(),
            self.server.ledger.iter().cloned().collect(),
        );
        self.server.machine = Some(Coordinator::new(self.now, settings, peers, ledgers));
        self.drain_server();
    }

    /// What it had not stored is lost.
    pub fn stop_server(&mut self) {
        (self.server.machine, self.server.timer) = (None, None);
        for (link, host) in std::mem::take(&mut self.server.links) {
            self.after(Span::seconds(1), Happening::PeerNoticesClose { link, host });
        }
        self.sever_flows(SERVER, true);
    }

    pub fn submit_to_server(&mut self, spec: JobSpec) -> Result<(), AdminError> {
        if let Some(machine) = &mut self.server.machine {
            machine.submit(self.now, JOB, spec)?;
        }
        self.store();
        Ok(())
    }

    pub fn tell_server(&mut self, event: Event) {
        if let Some(machine) = &mut self.server.machine {
            machine.handle(self.now, event);
            self.drain_server();
        }
    }

    pub fn server_tick(&mut self) {
        if self.server.timer.take_if(|at| *at <= self.now).is_some() {
            self.tell_server(Event::Tick);
        }
    }

    pub fn server_hears(&mut self, link: LinkId, host: HostIndex, message: FromPeer) {
        if self.server.links.contains_key(&link) {
            let (peer, address) = (peer_id(host), address(host));
            self.tell_server(match message {
                FromPeer::Hello(hello) => Event::Connected {
                    link,
                    peer,
                    address,
                    features: fdist_proto::Features::all(),
                    hello,
                },
                message => Event::Message { link, peer, message: message.into() },
            });
        }
    }

    pub fn server_notices_close(&mut self, link: LinkId, host: HostIndex) {
        if self.server.links.remove(&link).is_some() {
            self.tell_server(Event::Closed { link, peer: peer_id(host) });
        }
    }

    pub fn store(&mut self) {
        self.server.storing = false;
        let Server { machine: Some(machine), peers, ledger, .. } = &mut self.server else { return };
        let changes = machine.take_changes();
        peers.extend(changes.peers.into_iter().map(|record| (record.id, record)));
        for job in changes.jobs {
            *ledger = Some(Ledger {
                job,
                members: ledger.take().map(|ledger| ledger.members).unwrap_or_default(),
            });
        }
        if let Some(Ledger { members, .. }) = ledger {
            members.extend(changes.members.into_iter().map(|(_, peer, member)| (peer, member)));
            for (_, peer, account) in changes.late_accounts {
                members.entry(peer).and_modify(|member| member.host.account = account);
            }
        }
        for (link, receipt) in changes.receipts {
            self.server_acts(Action::Send(link, receipt.into()));
        }
        self.drain_server();
    }

    /// What a host would declare to be planned with its figures in the fleet.
    pub fn profile(&self, index: HostIndex) -> Profile {
        let (host, scenario) = (&self.scenario.fleet.hosts[index], self.scenario);
        let link = |Rate(payload)| Some((payload / PAYLOAD_SHARE).round() as u64);
        let [.., a, b, c, d] = (index as u64).to_be_bytes();
        let subnet = Subnet { network: Ipv4Addr::new(10, 0, 0, 0).into(), prefix: 8 };
        Profile {
            watts: host.watts.0,
            sleep_watts: host.sleep_watts.0,
            block_joules: host.block_joules.0,
            switch_time: Span::from_secs_f64(host.switch_time.0),
            switch_time_declared: true,
            link_rate: link(host.upload),
            download_rate: link(host.download),
            max_rate: None,
            site: Some(host.site.to_string()),
            zone: Some(host.zone.to_string()),
            sleep: if scenario.sleep { SleepMode::Suspend } else { SleepMode::Idle },
            can_sleep: scenario.sleep && host.can_sleep,
            wake_on_lan: scenario.wake_on_lan,
            spare_battery: !host.can_relay,
            interface: Some(Interface { mac: Some(Mac([2, 0, a, b, c, d])), subnet }),
            addresses: Vec::new(),
        }
    }

    fn drain_server(&mut self) {
        while let Some(action) = self.server.machine.as_mut().and_then(Coordinator::poll_action) {
            self.server_acts(action);
        }
        let Some(machine) = &self.server.machine else { return };
        let (deadline, changed) = (machine.deadline(), machine.has_changes());
        if let Some(at) = deadline.filter(|at| self.server.timer.is_none_or(|timer| *at < timer)) {
            self.server.timer = Some(at);
            self.at(at, Happening::ServerTick);
        }
        if changed && !std::mem::replace(&mut self.server.storing, true) {
            self.after(COMMIT, Happening::ServerStores);
        }
    }

    fn server_acts(&mut self, action: Action) {
        match action {
            Action::Send(link, message) => {
                if let Some(&host) = self.server.links.get(&link) {
                    self.after(
                        LATENCY,
                        Happening::PeerHears { link, host, message: Box::new(message) },
                    );
                }
            }
            Action::Close(link) => {
                if let Some(host) = self.server.links.remove(&link) {
                    self.after(LATENCY, Happening::PeerNoticesClose { link, host });
                }
            }
            Action::Dial { peer, .. } => {
                self.after(LATENCY * 3, Happening::Connects { host: host_of(peer), dial: None })
            }
            Action::Wake { mac, .. } => self.magic_packet(mac),
            Action::Prepare { job, base, .. } => {
                let prepared = Ok(PreparedPayload { payload: self.payload(), rebuild: Span::ZERO });
                self.tell_server(Event::Prepared { job, base, prepared });
            }
            Action::Upload(action) => self.upload(SERVER, action),
            Action::Ended(_) => {}
        }
    }
}

/// In the fleet's order, which the planner keeps where nothing else decides.
fn address(host: HostIndex) -> SocketAddr {
    (Ipv4Addr::from_bits(0x0a00_0000 + host as u32), 7461).into()
}
