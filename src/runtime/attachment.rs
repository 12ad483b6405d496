//! Follows how this machine is attached to the network, without polling and without sending.

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
    time::Duration,
};

use fdist_proto::Attachment;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

use crate::host::{
    Changes,
    network::Route,
    switches::{self, SwitchTable},
};

/// Interfaces and routes change in bursts. They are looked at once, this long after the first.
const SETTLE_TIME: Duration = Duration::from_millis(500);

/// The switches that have announced themselves to this machine. Clones share one listener.
#[derive(Clone)]
pub struct Switches(watch::Receiver<SwitchTable>);

/// Tells when the attachment may have changed.
pub struct LinkWatch {
    switches: watch::Receiver<SwitchTable>,
    routes: Changes,
    settled_at: Option<Instant>,
}

impl Switches {
    /// Starts following the switches, unless the daemon listens only on loopback.
    pub fn follow(state_dir: &Path, listen: SocketAddr) -> Self {
        if is_loopback(listen.ip()) {
            return Self(watch::channel(SwitchTable::new()).1);
        }
        Self(switches::follow(state_dir))
    }

    pub fn watch(&self) -> LinkWatch {
        LinkWatch { switches: self.0.clone(), routes: Changes::of_routes(), settled_at: None }
    }
}

impl LinkWatch {
    /// The attachment through `route`, without a round trip.
    pub fn attachment(&mut self, route: &Route) -> Attachment {
        let switch = switches::switch_of(&route.link, &self.switches.borrow_and_update());
        Attachment { medium: route.link.medium(), switch, round_trip: None }
    }

    /// Waits until a switch, an interface or a route has changed. It is safe to cancel.
    pub async fn changed(&mut self) {
        loop {
            let settled_at = self.settled_at;
            tokio::select! {
                Ok(()) = self.switches.changed() => return,
                () = self.routes.next(), if settled_at.is_none() => {
                    self.settled_at = Some(Instant::now() + SETTLE_TIME);
                }
                () = until(settled_at) => return self.settled_at = None,
            }
        }
    }
}

pub fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

/// Waits until `deadline`, or for ever if it is `None`.
pub async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
