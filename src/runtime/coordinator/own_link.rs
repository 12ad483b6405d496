//! Tells the state machine how the coordinator's own machine is attached.

use std::net::SocketAddr;

use tokio::sync::mpsc;

use super::Input;
use crate::{
    coordinator::Event,
    host::network,
    runtime::{attachment::Switches, profile},
};

/// Reports the link of the first address that is served, at once and after each change.
pub async fn report(switches: Switches, listen: SocketAddr, inputs: mpsc::Sender<Input>) {
    let (mut watch, mut last) = (switches.watch(), None);
    loop {
        let route = profile::addresses(listen).first().and_then(|own| network::route(own.ip()));
        if let Some(attachment) = route.map(|route| watch.attachment(&route))
            && last.replace(attachment.clone()).as_ref() != Some(&attachment)
            && inputs.send(Input::Event(Event::Attached(attachment))).await.is_err()
        {
            return;
        }
        watch.changed().await;
    }
}
