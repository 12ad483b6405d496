//! The daemon that only listens for switches, on behalf of the other two.

use std::path::Path;

use tracing::info;

use super::{RunError, Stopped};
use crate::host::{
    service,
    switches::{self, LLDP_STATE_DIR, Listener},
};

pub async fn run(stop: Stopped) -> Result<(), RunError> {
    let folder = Path::new(LLDP_STATE_DIR);
    std::fs::create_dir_all(folder).map_err(RunError::Lldp)?;
    let listener = Listener::open(folder).map_err(RunError::Lldp)?;
    // No frame has been read yet, and no other thread has been started.
    switches::drop_capabilities().map_err(RunError::Lldp)?;
    info!(state = ?folder, "listening for switches");
    service::ready();
    tokio::select! {
        () = stop => {}
        () = listener.run() => {}
    }
    Ok(())
}
