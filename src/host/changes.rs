//! Waiting, without polling, until an interface, a route or a folder has changed.

use std::{future, io, os::fd::OwnedFd, path::Path};

use nix::libc;
use rustix::{
    fs::inotify,
    net::{AddressFamily, SocketFlags, SocketType, netlink::SocketAddrNetlink},
};
use tokio::net::unix::pipe::Receiver;
use tracing::debug;

/// Reports that something has changed, but not what. If the kernel refuses the subscription, it
/// reports nothing. It must be made inside the tokio runtime.
#[derive(Debug)]
pub struct Changes(Option<Receiver>);

impl Changes {
    /// Reports interfaces that appear, vanish, or gain or lose their carrier.
    pub fn of_interfaces() -> Self {
        Self::new(netlink(libc::RTMGRP_LINK))
    }

    /// Reports changes of interfaces, addresses and routes.
    pub fn of_routes() -> Self {
        let addresses = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        let routes = libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE;
        Self::new(netlink(libc::RTMGRP_LINK | addresses | routes))
    }

    /// Reports files that are renamed into `folder` or removed from it.
    pub fn of_folder(folder: &Path) -> Self {
        let watch = || {
            let fd = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC)?;
            let events = inotify::WatchFlags::MOVED_TO | inotify::WatchFlags::DELETE;
            inotify::add_watch(&fd, folder, events)?;
            Ok(fd)
        };
        Self::new(watch())
    }

    /// Waits for the next change. Changes that have piled up count as one. It is safe to cancel.
    pub async fn next(&mut self) {
        let Some(events) = &self.0 else { return future::pending().await };
        let mut has_changed = false;
        while !has_changed {
            if events.readable().await.is_err() {
                return future::pending().await;
            }
            loop {
                match events.try_read(&mut [0; 4096]) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    // An error means that events were lost, which is a change too.
                    Err(_) | Ok(0) => return,
                    Ok(_) => has_changed = true,
                }
            }
        }
    }

    /// The descriptor is wrapped as a pipe, because tokio's wrapper for others needs `unsafe`.
    fn new(events: io::Result<OwnedFd>) -> Self {
        let events = events.and_then(Receiver::from_owned_fd_unchecked);
        Self(events.inspect_err(|error| debug!("cannot watch for changes: {error}")).ok())
    }
}

fn netlink(groups: i32) -> io::Result<OwnedFd> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?;
    rustix::net::bind(&socket, &SocketAddrNetlink::new(0, groups as u32))?;
    Ok(socket)
}
