//! Asks `fdistd os-install` for an install, with one line of JSON each way.
//!
//! For the machine's own system, systemd starts that program as root behind a socket. For another
//! system the daemon starts it, with its own rights. Either way it outlives the daemon, and remembers
//! its result for whoever asks again.

use std::{io, path::Path, process::Stdio, time::Duration};

use fdist_proto::{OsFault, OsInstall, codec::MAX_FRAME_BYTES};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::UnixStream,
    process::Command,
};

use crate::{
    config::{PEER_STATE_DIR, PeerConfig},
    model::os::InstallRequest,
};

pub const SOCKET: &str = "/run/fdist-os-updates.socket";
/// The upgrade of systemd or of fdist can take the socket away for a moment.
const ATTEMPTS: u32 = 5;
const PAUSE: Duration = Duration::from_secs(1);

pub async fn run(config: &PeerConfig, mirror: &Path, mut request: InstallRequest) -> OsInstall {
    let mut error = String::new();
    for _ in 0..ATTEMPTS {
        error = match ask(config, mirror, &request).await {
            Ok(Some(mut result)) => {
                result.shorten();
                return result;
            }
            Ok(None) => {
                // It may have begun, and must not begin twice.
                request.resume = true;
                "the installer has ended without an answer; see `journalctl -u 'fdist-os-updates@*'` there".into()
            }
            Err(cause) => format!(
                "cannot reach the installer: {cause}; install the fdist package, and check \
                 `systemctl status fdist-os-updates.socket` there"
            ),
        };
        tokio::time::sleep(PAUSE).await;
    }
    let (changes, notes) = Default::default();
    OsInstall { job: request.job, fault: Some(OsFault::Other), error: Some(error), changes, notes }
}

async fn ask(
    config: &PeerConfig,
    mirror: &Path,
    request: &InstallRequest,
) -> io::Result<Option<OsInstall>> {
    if config.os_root == Path::new("/") || config.state_dir == Path::new(PEER_STATE_DIR) {
        let (reader, writer) = UnixStream::connect(SOCKET).await?.into_split();
        return Ok(exchange(reader, writer, request).await);
    }
    // This path still works when the program's file has been replaced.
    let mut command = Command::new("/proc/self/exe");
    command.args(["os-install", "--os-updates", config.os_updates.name()]);
    command.arg("--os-root").arg(&config.os_root).arg("--mirror").arg(mirror);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0).spawn()?;
    let Some((reader, writer)) = child.stdout.take().zip(child.stdin.take()) else {
        return Ok(None);
    };
    let result = exchange(reader, writer, request).await;
    child.wait().await.map(|_| result)
}

/// The answer is read to its end, which comes when the installer has given up its inhibitor.
async fn exchange(
    reader: impl AsyncRead + Unpin,
    mut writer: impl AsyncWrite + Unpin,
    request: &InstallRequest,
) -> Option<OsInstall> {
    let (mut line, mut answer) = (serde_json::to_vec(request).ok()?, Vec::new());
    line.push(b'\n');
    writer.write_all(&line).await.ok()?;
    reader.take(2 * MAX_FRAME_BYTES as u64).read_to_end(&mut answer).await.ok()?;
    serde_json::from_slice(&answer).ok()
}
