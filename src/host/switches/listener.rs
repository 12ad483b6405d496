//! Listens for announcements on every interface. It sends nothing, and runs only when a frame
//! arrives, an interface changes or a neighbour is to be forgotten.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use tokio::{sync::watch, time::sleep};
use tracing::{debug, info, warn};

use super::{
    files,
    neighbours::{Neighbours, SwitchTable},
    socket::{self, CDP, LLDP, PacketSocket, Port},
};
use crate::host::Changes;

/// The most frames that are read from a socket between two pauses, so that a flood costs little.
const FRAMES_AT_ONCE: usize = 64;
const PAUSE: Duration = Duration::from_millis(100);
/// Each change is written to disk and sent to the coordinator, so a longer pause follows it.
const PAUSE_AFTER_CHANGE: Duration = Duration::from_secs(1);

/// Keeps its files in a folder. When it is dropped, it stores what it knows for the next start.
pub struct Listener {
    folder: PathBuf,
    sockets: [PacketSocket; 2],
    interface_changes: Changes,
    ports: BTreeMap<usize, Port>,
    neighbours: Neighbours,
    /// When the neighbours were last aged. `Instant` stands still in suspend, as their ages must.
    aged: Instant,
    switches: watch::Sender<SwitchTable>,
}

impl Listener {
    /// Fails unless the process may open packet sockets. It must be called inside the tokio runtime.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let sockets = [PacketSocket::open(LLDP)?, PacketSocket::open(CDP)?];
        let neighbours = files::read_neighbours(folder);
        let mut listener = Self {
            folder: folder.to_owned(),
            sockets,
            interface_changes: Changes::of_interfaces(),
            ports: BTreeMap::new(),
            switches: watch::Sender::new(neighbours.switches()),
            neighbours,
            aged: Instant::now(),
        };
        listener.find_ports();
        publish(folder, &listener.neighbours);
        Ok(listener)
    }

    pub fn subscribe(&self) -> watch::Receiver<SwitchTable> {
        self.switches.subscribe()
    }

    /// Listens until it is dropped.
    pub async fn run(mut self) {
        loop {
            let time_left = self.neighbours.time_left(|name| is_down(&self.ports, name));
            let expiry =
                time_left.map(|left| Duration::from(left).saturating_sub(self.aged.elapsed()));
            let ports_changed = tokio::select! {
                // A new interface must be known before its first frame is read.
                biased;
                () = self.interface_changes.next() => true,
                () = self.sockets[0].readable() => false,
                () = self.sockets[1].readable() => false,
                () = sleep(expiry.unwrap_or_default()), if expiry.is_some() => false,
            };
            self.age();
            if ports_changed {
                self.find_ports();
            }
            for (index, said) in self.sockets.iter().flat_map(|it| it.take(FRAMES_AT_ONCE)) {
                if let Some(port) = self.ports.get(&index) {
                    self.neighbours.hear(&port.name, said);
                }
            }
            sleep(if self.announce().await { PAUSE_AFTER_CHANGE } else { PAUSE }).await;
        }
    }

    /// Tells the subscribers and the files if the switches have changed, and returns whether so.
    async fn announce(&self) -> bool {
        let (before, now) = (self.switches.borrow().clone(), self.neighbours.switches());
        if before == now {
            return false;
        }
        for (interface, switch) in now.iter().filter(|(name, it)| before.get(*name) != Some(it)) {
            let (name, port) = (switch.name.as_deref(), switch.port.as_deref());
            info!(?interface, chassis = ?switch.chassis, name, port, "a switch announced itself");
        }
        for interface in before.keys().filter(|name| !now.contains_key(*name)) {
            info!(?interface, "the switch no longer announces itself");
        }
        self.switches.send_replace(now);
        let (folder, neighbours) = (self.folder.clone(), self.neighbours.clone());
        let _stopping = tokio::task::spawn_blocking(move || publish(&folder, &neighbours)).await;
        true
    }

    fn age(&mut self) {
        let since = std::mem::replace(&mut self.aged, Instant::now());
        self.neighbours.age((self.aged - since).into(), |name| is_down(&self.ports, name));
    }

    fn find_ports(&mut self) {
        let ports: BTreeMap<usize, Port> = match socket::ports() {
            Ok(ports) => ports.collect(),
            Err(error) => return debug!("cannot list the interfaces: {error}"),
        };
        for (index, port) in ports.iter().filter(|(index, _)| !self.ports.contains_key(index)) {
            if let Err(error) = self.sockets.iter().try_for_each(|socket| socket.join(*index)) {
                debug!(interface = ?port.name, "cannot listen for switches: {error}");
            }
        }
        self.ports = ports;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.age();
        if let Err(error) = files::withdraw(&self.folder, &self.neighbours) {
            debug!("cannot store the switches in {:?}: {error}", self.folder);
        }
    }
}

/// An interface that has vanished is not down, so that its switch is forgotten in the end.
fn is_down(ports: &BTreeMap<usize, Port>, name: &str) -> bool {
    ports.values().any(|port| port.name == name && !port.has_carrier)
}

fn publish(folder: &Path, neighbours: &Neighbours) {
    if let Err(error) = files::publish(folder, neighbours) {
        warn!("cannot store the switches in {folder:?}: {error}; check its owner and free space");
    }
}
