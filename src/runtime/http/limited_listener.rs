//! A listener that admits few connections, each for a short time, so that idle or slow visitors
//! cannot use up the coordinator's file descriptors.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use axum::serve::Listener;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{self, Sleep},
};

const MOST_VISITORS: usize = 64;
const LONGEST_VISIT: Duration = Duration::from_secs(30);

pub struct LimitedListener {
    listener: TcpListener,
    seats: Arc<Semaphore>,
    longest_visit: Duration,
}

pub struct Visit {
    stream: TcpStream,
    end: Pin<Box<Sleep>>,
    _seat: OwnedSemaphorePermit,
}

impl LimitedListener {
    pub fn new(listener: TcpListener) -> Self {
        Self { listener, seats: Semaphore::new(MOST_VISITORS).into(), longest_visit: LONGEST_VISIT }
    }
}

impl Listener for LimitedListener {
    type Io = Visit;
    type Addr = SocketAddr;

    /// A visitor who finds no seat is hung up on at once.
    async fn accept(&mut self) -> (Visit, SocketAddr) {
        loop {
            let (stream, from) = Listener::accept(&mut self.listener).await;
            if let Ok(_seat) = self.seats.clone().try_acquire_owned() {
                let end = Box::pin(time::sleep(self.longest_visit));
                return (Visit { stream, end, _seat }, from);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

impl Visit {
    fn in_time(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        match self.end.as_mut().poll(cx) {
            Poll::Ready(()) => Err(io::ErrorKind::TimedOut.into()),
            Poll::Pending => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl AsyncRead for Visit {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.in_time(cx)?.poll_read(cx, buffer)
    }
}

impl AsyncWrite for Visit {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.in_time(cx)?.poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.in_time(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.in_time(cx)?.poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn a_silent_visitor_keeps_others_out_only_until_its_time_is_up() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let mut limited_listener = LimitedListener {
            listener,
            seats: Semaphore::new(1).into(),
            longest_visit: Duration::ZERO,
        };
        let _silent = TcpStream::connect(address).await.unwrap();
        let (mut visit, _) = limited_listener.accept().await;
        let next = tokio::spawn(async move { limited_listener.accept().await.1 });

        let mut refused = TcpStream::connect(address).await.unwrap();
        assert_eq!(refused.read(&mut [0]).await.unwrap(), 0);

        assert_eq!(visit.read_u8().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        drop(visit);
        let admitted = TcpStream::connect(address).await.unwrap();
        assert_eq!(next.await.unwrap(), admitted.local_addr().unwrap());
    }
}
