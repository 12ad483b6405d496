//! The Unix socket through which `fdist` reaches its coordinator, in blocking I/O.
//!
//! Each message is one bounded line of JSON. After [`AdminReply::Ready`] the release's own stream
//! follows on the same connection, through [`Client::writer`] and [`AdminConnection::reader`]. File
//! permissions are the only guard: whoever may write to the socket administers the fleet.

mod error;
mod line;
#[cfg(test)]
mod tests;

use std::{
    fs::{self, Permissions},
    io::{self, BufReader, ErrorKind},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{
            fs::PermissionsExt,
            net::{SocketAddr, UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
    time::Duration,
};

use rustix::fs::{Mode, OFlags};
use socket2::{Domain, SockAddr, Socket, Type};

pub use self::error::Error;
use self::{
    error::Side,
    line::{read_line, write_line},
};
use crate::model::{
    admin::{AdminReply, AdminRequest},
    patch::PatchRequest,
};

const SOCKET_NAME: &str = "admin.sock";
/// This allows an import of 100,000 peers.
const MAX_REQUEST_BYTES: u64 = 32 << 20;
/// This allows the ledger of 100,000 peers.
const MAX_REPLY_BYTES: u64 = 512 << 20;
/// How long a coordinator may take over a request that needs no work.
const PATIENCE: Duration = Duration::from_secs(60);
const BACKLOG: i32 = 128;
/// How the first released coordinator starts its refusal of a request that it does not know.
const FIRST_RELEASE_REFUSAL: &str = "a message between fdist and fdistd is unreadable (";

/// The administrator's end.
pub struct Client(BufReader<UnixStream>);

/// The coordinator's socket, which is removed when this is dropped.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

/// The coordinator's end of one connection.
pub struct AdminConnection(BufReader<UnixStream>);

impl Client {
    pub fn connect(state_dir: &Path) -> Result<Self, Error> {
        match at_socket(state_dir, |path| UnixStream::connect(path)) {
            Ok(stream) => Ok(Self(BufReader::new(stream))),
            Err(error) => Err(match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                    Error::NotRunning(state_dir.to_owned())
                }
                ErrorKind::PermissionDenied => Error::Denied(state_dir.join(SOCKET_NAME)),
                _ => Error::Open(state_dir.join(SOCKET_NAME), error),
            }),
        }
    }

    /// Sends a request and waits for its reply. A refusal comes back as [`Error::Refused`].
    pub fn ask(&mut self, request: &AdminRequest) -> Result<AdminReply, Error> {
        write_line(self.0.get_mut(), request)?;
        self.receive_within(match request {
            AdminRequest::Job { wait, .. } => Some(PATIENCE.saturating_add((*wait).into())),
            // These wait for work that grows with the release.
            AdminRequest::Push(_)
            | AdminRequest::PushWith(..)
            | AdminRequest::PushChanges(..)
            | AdminRequest::Commit { .. }
            | AdminRequest::CommitSigned { .. }
            | AdminRequest::Rollback { .. }
            | AdminRequest::Assign { .. }
            | AdminRequest::Withdraw { .. } => None,
            AdminRequest::Patch(PatchRequest::Preview { .. }) => None,
            AdminRequest::Patch(_) => Some(2 * PATIENCE),
            _ => Some(PATIENCE),
        })
    }

    /// Where the release's stream goes.
    pub fn writer(&mut self) -> &mut UnixStream {
        self.0.get_mut()
    }

    /// Waits for the reply to the release's stream.
    pub fn receive(&mut self) -> Result<AdminReply, Error> {
        self.receive_within(None)
    }

    fn receive_within(&mut self, limit: Option<Duration>) -> Result<AdminReply, Error> {
        self.0.get_ref().set_read_timeout(limit)?;
        match read_line(&mut self.0, MAX_REPLY_BYTES, Side::Command)?.ok_or(Error::Broken)? {
            AdminReply::Refused { message, usage } => {
                Err(Error::Refused { message: name_older_side(message), usage })
            }
            reply => Ok(reply),
        }
    }
}

impl Listener {
    /// Replaces any socket that is there, so the caller must hold the state folder's lock.
    pub fn bind(state_dir: &Path) -> Result<Self, Error> {
        let path = state_dir.join(SOCKET_NAME);
        match at_socket(state_dir, listen) {
            Ok(socket) => Ok(Self { socket, path }),
            Err(error) => Err(Error::Open(path, error)),
        }
    }

    pub fn accept(&self) -> io::Result<AdminConnection> {
        self.socket.accept().map(|(stream, _)| AdminConnection(BufReader::new(stream)))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A socket that stays behind is harmless: it refuses connections until it is replaced.
        let _ = fs::remove_file(&self.path);
    }
}

impl AdminConnection {
    /// The next request, or `None` once the client has left. If the request is unreadable, the
    /// client is told why.
    pub fn read_request(&mut self) -> Result<Option<AdminRequest>, Error> {
        let request = read_line(&mut self.0, MAX_REQUEST_BYTES, Side::Coordinator);
        if let Err(error @ (Error::Mismatch { .. } | Error::TooLong(_) | Error::Malformed(_))) =
            &request
        {
            self.reply(&AdminReply::Refused { message: error.to_string(), usage: true })?;
        }
        request
    }

    pub fn reply(&mut self, reply: &AdminReply) -> Result<(), Error> {
        write_line(self.0.get_mut(), reply)
    }

    /// Where the release's stream comes from.
    pub fn reader(&mut self) -> &mut BufReader<UnixStream> {
        &mut self.0
    }
}

/// The first release's refusal does not say which side to upgrade, so it is put into other words.
fn name_older_side(refusal: String) -> String {
    match refusal.strip_prefix(FIRST_RELEASE_REFUSAL).and_then(|rest| rest.rsplit_once("); ")) {
        Some((cause, _)) => {
            Error::Mismatch { older: Side::Coordinator, cause: cause.to_owned() }.to_string()
        }
        None => refusal,
    }
}

/// A socket's address holds about a hundred bytes, so a longer path goes through a descriptor.
fn at_socket<T>(folder: &Path, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = folder.join(SOCKET_NAME);
    if SocketAddr::from_pathname(&path).is_ok() {
        return open(&path);
    }
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let folder = rustix::fs::open(folder, flags, Mode::empty())?;
    open(Path::new(&format!("/proc/self/fd/{}/{SOCKET_NAME}", folder.as_raw_fd())))
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Nobody can connect before `listen`, so the mode that the umask gave the socket does no harm.
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(BACKLOG)?;
    Ok(OwnedFd::from(socket).into())
}
