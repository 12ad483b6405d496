//! The Unix socket through which `fdist` reaches its coordinator, in blocking I/O.
//!
//! Each message is one bounded line of JSON that carries the protocol's version. After
//! [`AdminReply::Ready`] the release's own stream follows on the same connection, through
//! [`Client::writer`] and [`Connection::reader`]. File permissions are the only guard: whoever may
//! write to the socket administers the fleet.

use std::{
    fs::{self, Permissions},
    io::{self, BufRead, BufReader, ErrorKind, Write},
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
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::model::admin::{AdminReply, AdminRequest};

const SOCKET_NAME: &str = "admin.sock";
const VERSION: u32 = 1;
/// Room for an import of 100,000 peers.
const MAX_REQUEST_BYTES: u64 = 32 << 20;
/// Room for the ledger of 100,000 peers.
const MAX_REPLY_BYTES: u64 = 512 << 20;
/// How long a coordinator may take over a request that needs no work.
const PATIENCE: Duration = Duration::from_secs(60);
const BACKLOG: i32 = 128;

/// The administrator's end.
pub struct Client(BufReader<UnixStream>);

/// The coordinator's socket, which is removed when this is dropped.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

/// The coordinator's end of one connection.
pub struct Connection(BufReader<UnixStream>);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "no coordinator is running in {0}; start one with `fdistd coordinator`, or name its \
         state folder with --state-dir"
    )]
    NotRunning(PathBuf),
    #[error("you may not use {0}; run this with sudo, or as a member of the socket's group")]
    Denied(PathBuf),
    #[error("cannot open the socket {0}: {1}")]
    Open(PathBuf, io::Error),
    #[error("the connection to the coordinator broke; see whether it still runs, and read its log")]
    Broken,
    #[error("the coordinator does not answer; see whether it is stopped, and read its log")]
    Silent,
    #[error(
        "fdist and fdistd differ: one speaks version {0} of their protocol, the other \
         {VERSION}; install the same version of both, and restart the coordinator"
    )]
    Version(u32),
    #[error("a message between fdist and fdistd is longer than the limit of {0} bytes")]
    TooLong(u64),
    #[error("a message between fdist and fdistd is unreadable ({0}); install the same version")]
    Malformed(#[from] serde_json::Error),
    /// `usage` says that the request was wrong, not the world.
    #[error("{message}")]
    Refused { message: String, usage: bool },
}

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
            AdminRequest::Push(_) | AdminRequest::Commit { .. } => None,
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
        match read_line(&mut self.0, MAX_REPLY_BYTES)?.ok_or(Error::Broken)? {
            AdminReply::Refused { message, usage } => Err(Error::Refused { message, usage }),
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

    pub fn accept(&self) -> io::Result<Connection> {
        self.socket.accept().map(|(stream, _)| Connection(BufReader::new(stream)))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A socket that stays behind is harmless: it refuses connections until it is replaced.
        let _ = fs::remove_file(&self.path);
    }
}

impl Connection {
    /// `None` once the client has left. A client whose request is unreadable is told why.
    pub fn read_request(&mut self) -> Result<Option<AdminRequest>, Error> {
        let request = read_line(&mut self.0, MAX_REQUEST_BYTES);
        if let Err(error @ (Error::Version(_) | Error::TooLong(_) | Error::Malformed(_))) = &request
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

impl Error {
    /// Whether a coordinator that is restarting would explain this.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::NotRunning(_) | Self::Broken | Self::Silent)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Silent,
            _ => Self::Broken,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Line<T> {
    version: u32,
    message: T,
}

fn write_line(out: &mut impl Write, message: &impl Serialize) -> Result<(), Error> {
    let mut line = serde_json::to_vec(&Line { version: VERSION, message })?;
    line.push(b'\n');
    Ok(out.write_all(&line)?)
}

fn read_line<T: DeserializeOwned>(from: impl BufRead, limit: u64) -> Result<Option<T>, Error> {
    let mut line = Vec::new();
    from.take(limit).read_until(b'\n', &mut line)?;
    match line.last() {
        None => return Ok(None),
        Some(b'\n') => {}
        Some(_) if line.len() as u64 == limit => return Err(Error::TooLong(limit)),
        Some(_) => return Err(Error::Broken),
    }
    match serde_json::from_slice::<Line<serde::de::IgnoredAny>>(&line)?.version {
        VERSION => Ok(Some(serde_json::from_slice::<Line<T>>(&line)?.message)),
        other => Err(Error::Version(other)),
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
    // Nobody can connect before `listen`, so a lax umask opens no gap.
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(BACKLOG)?;
    Ok(OwnedFd::from(socket).into())
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_stream_passes_between_two_lines_in_a_folder_with_a_long_path() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("long".repeat(50));
        fs::create_dir(&folder).unwrap();
        let listener = Listener::bind(&folder).unwrap();
        assert_eq!(fs::metadata(&listener.path).unwrap().permissions().mode() & 0o777, 0o660);

        let mut client = Client::connect(&folder).unwrap();
        let mut connection = listener.accept().unwrap();
        connection.reply(&AdminReply::Ready).unwrap();
        assert_eq!(client.ask(&AdminRequest::Jobs).unwrap(), AdminReply::Ready);
        client.writer().write_all(b"a\nb").unwrap();
        write_line(client.writer(), &AdminRequest::Peers).unwrap();
        drop(client);

        assert_eq!(connection.read_request().unwrap(), Some(AdminRequest::Jobs));
        let mut stream = [0; 3];
        connection.reader().read_exact(&mut stream).unwrap();
        assert_eq!(&stream, b"a\nb");
        assert_eq!(connection.read_request().unwrap(), Some(AdminRequest::Peers));
        assert_eq!(connection.read_request().unwrap(), None);
    }

    #[test]
    fn a_socket_left_by_a_dead_coordinator_is_reported_and_then_replaced() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(SOCKET_NAME), "").unwrap();
        assert!(matches!(Client::connect(folder.path()), Err(Error::NotRunning(_))));
        let _listener = Listener::bind(folder.path()).unwrap();
        assert!(Client::connect(folder.path()).is_ok());
    }

    #[test]
    fn a_newer_client_is_told_why_it_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let listener = Listener::bind(folder.path()).unwrap();
        let mut client = Client::connect(folder.path()).unwrap();
        client.writer().write_all(b"{\"version\":2,\"message\":\"Novelty\"}\n").unwrap();
        assert!(matches!(listener.accept().unwrap().read_request(), Err(Error::Version(2))));
        assert!(client.receive().unwrap_err().to_string().contains("install the same version"));
    }

    #[test]
    fn an_endless_line_is_refused_at_the_limit() {
        let endless = BufReader::new(io::repeat(b' '));
        assert!(matches!(read_line::<AdminRequest>(endless, 1000), Err(Error::TooLong(1000))));
    }

    #[test]
    fn the_lines_are_pinned() {
        let mut line = Vec::new();
        write_line(&mut line, &AdminRequest::Revoke { name: "a\nb".into() }).unwrap();
        assert_eq!(line, b"{\"version\":1,\"message\":{\"Revoke\":{\"name\":\"a\\nb\"}}}\n");
    }
}
