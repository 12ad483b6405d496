//! Which switch each interface is plugged into, as the switches announce it in LLDP or CDP.
//!
//! Hearing them takes a packet socket, which the packaged daemons may not open. So `fdistd lldp`
//! listens in a sandbox of its own and writes a file, which they read. A daemon that may open a
//! packet socket listens itself.

mod files;
mod frame;
mod listener;
mod neighbours;
mod socket;

use std::{io, path::Path};

use fdist_proto::AnnouncedSwitch;
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};
use tokio::sync::watch;
use tracing::debug;

pub use self::{files::read_switches, listener::Listener, neighbours::SwitchTable};
use super::{Changes, link::Link};

/// The folder of `fdistd lldp`.
pub const LLDP_STATE_DIR: &str = "/var/lib/fdist-lldp";

/// Follows the switches from now on, by listening or else through `fdistd lldp`. A listener of the
/// daemon's own keeps its files in `state_dir`. This must be called inside the tokio runtime.
pub fn follow(state_dir: &Path) -> watch::Receiver<SwitchTable> {
    match Listener::open(state_dir) {
        Ok(listener) => {
            let switches = listener.subscribe();
            tokio::spawn(listener.run());
            switches
        }
        Err(error) => {
            debug!("leaving it to `fdistd lldp` to listen for switches: {error}");
            follow_file(Path::new(LLDP_STATE_DIR))
        }
    }
}

/// The switch that `link` is plugged into.
pub fn switch_of(link: &Link, switches: &SwitchTable) -> Option<AnnouncedSwitch> {
    link.interfaces.iter().find_map(|interface| switches.get(interface)).cloned()
}

/// Gives up every capability of this thread, and of the threads that it starts from now on.
pub fn drop_capabilities() -> io::Result<()> {
    let none = CapabilitySet::empty();
    let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
    Ok(set_capabilities(None, sets)?)
}

fn follow_file(folder: &Path) -> watch::Receiver<SwitchTable> {
    let (mut changes, folder) = (Changes::of_folder(folder), folder.to_owned());
    let read = move || read_switches(&folder).unwrap_or_default();
    let (sender, switches) = watch::channel(read());
    tokio::spawn(async move {
        loop {
            changes.next().await;
            let Ok(now) = tokio::task::spawn_blocking(read.clone()).await else { return };
            if *sender.borrow() != now {
                sender.send_replace(now);
            }
        }
    });
    switches
}

#[cfg(test)]
mod tests {
    use super::{neighbours::Neighbours, *};

    #[tokio::test]
    async fn a_daemon_follows_the_file_of_a_listener_that_comes_and_goes() {
        let folder = tempfile::tempdir().unwrap();
        let mut switches = follow_file(folder.path());
        let mut neighbours = Neighbours::default();
        neighbours.hear("eth0", frame::lldp(b"\x02\x02\x07a\x04\x02\x071\x06\x02\0\x78").unwrap());
        files::publish(folder.path(), &neighbours).unwrap();
        let table = switches.wait_for(|table| !table.is_empty()).await.unwrap().clone();
        assert_eq!(switch_of(&Link::unknown("eth0", false), &table).unwrap().chassis, "a");
        assert_eq!(switch_of(&Link::unknown("eth1", false), &table), None);
        files::withdraw(folder.path(), &neighbours).unwrap();
        switches.wait_for(SwitchTable::is_empty).await.unwrap();
    }
}
