//! Forwards TCP connections, each on its own thread. Half-closes and resets are passed on.
//!
//! *Downstream* is the connection that was accepted, and *upstream* the one that is opened for it.

use std::io::{self, ErrorKind, Read};
use std::net::{self, Shutdown};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use ipxsock::{Client, Scope};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockRef;

use crate::args::host_port::ResolvedAddress;

/// Connections beyond this limit are reset at once.
const MAX_CONNECTIONS: usize = 4096;

const BUFFER_SIZE: usize = 64 << 10;

/// A TCP connection over IPX or over IP. An IPX stream comes with the daemon connection (`Client`)
/// through which its options are set.
enum Stream<'a> {
    Ipx(&'a Client, ipxsock::TcpStream),
    Ip(net::TcpStream),
}

/// Listens on `from`, and connects each client to `to`.
pub(super) fn forward(from: &ResolvedAddress, to: &ResolvedAddress) -> anyhow::Result<()> {
    ipxtap::raise_descriptor_limit();
    match from {
        ResolvedAddress::Ipx(daemon, endpoint) => {
            let listener = daemon
                .listen(Scope::Host(endpoint.host).port(endpoint.port))
                .with_context(|| from.cannot_listen())?;
            serve(from, to, || Ok(Stream::Ipx(daemon, listener.accept()?)))
        }
        ResolvedAddress::Ip(addresses) => {
            let listener =
                net::TcpListener::bind(addresses[0]).with_context(|| from.cannot_listen())?;
            serve(from, to, || Ok(Stream::Ip(listener.accept()?.0)))
        }
    }
}

/// Starts a thread for each connection that `accept` returns. If `from` is an IPX address, this
/// stops accepting when the daemon stops. An IP listener does not notice that, and keeps accepting.
fn serve<'a>(
    from: &ResolvedAddress,
    to: &ResolvedAddress,
    accept: impl Fn() -> io::Result<Stream<'a>>,
) -> anyhow::Result<()> {
    eprintln!("ipx: forwarding TCP from {from} to {to}");
    let open_connections = AtomicUsize::new(0);
    thread::scope(|scope| {
        loop {
            let downstream = match accept() {
                Ok(downstream) => downstream,
                // `NetworkDown` means that the daemon has stopped.
                Err(error) if error.kind() == ErrorKind::NetworkDown => return Err(error.into()),
                // We are probably out of descriptors. The client stays in the backlog until one is
                // free.
                Err(_) => {
                    thread::sleep(Duration::from_millis(100));
                    continue;
                }
            };
            // Until the transfer is complete, closing must reset the connection, so that the client
            // cannot mistake this program's death for end-of-file.
            if downstream.reset_on_close(true).is_err()
                || open_connections.load(Relaxed) == MAX_CONNECTIONS
            {
                continue;
            }
            open_connections.fetch_add(1, Relaxed);
            let serve_connection = || {
                let downstream = downstream;
                match connect(to) {
                    Ok(upstream) => _ = relay(&downstream, &upstream),
                    Err(error) => eprintln!("ipx: cannot reach {to}: {error}"),
                }
                open_connections.fetch_sub(1, Relaxed);
            };
            if thread::Builder::new()
                .spawn_scoped(scope, serve_connection)
                .is_err()
            {
                open_connections.fetch_sub(1, Relaxed);
            }
        }
    })
}

fn connect(to: &ResolvedAddress) -> io::Result<Stream<'_>> {
    Ok(match to {
        ResolvedAddress::Ipx(daemon, endpoint) => Stream::Ipx(daemon, daemon.connect(*endpoint)?),
        ResolvedAddress::Ip(addresses) => Stream::Ip(net::TcpStream::connect(&addresses[..])?),
    })
}

/// Copies data in both directions until both have ended. If this fails, each connection that has
/// not been sent an end-of-file is reset when the caller closes it.
fn relay(downstream: &Stream, upstream: &Stream) -> io::Result<()> {
    upstream.reset_on_close(true)?;
    let ends = [downstream, upstream];
    for end in ends {
        SockRef::from(end).set_nonblocking(true)?;
    }
    // Flow `n` reads from `ends[n]`, and writes to the other end, `ends[1 - n]`.
    let mut flows = [Flow::new(), Flow::new()];
    while flows.iter().any(|flow| flow.is_open) {
        // Poll only the sockets that we are waiting for. `poll` reports a hang-up even if no events
        // are requested, so including any other socket could make the loop spin.
        let mut fds = Vec::new();
        for (n, flow) in flows.iter().enumerate().filter(|(_, flow)| flow.is_open) {
            fds.push(match flow.unsent.is_empty() {
                true => PollFd::new(ends[n].as_fd(), PollFlags::POLLIN),
                false => PollFd::new(ends[1 - n].as_fd(), PollFlags::POLLOUT),
            });
        }
        match poll(&mut fds, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        for (n, flow) in flows
            .iter_mut()
            .enumerate()
            .filter(|(_, flow)| flow.is_open)
        {
            flow.advance(ends[n], ends[1 - n])
                .or_else(|error| match error.kind() {
                    ErrorKind::WouldBlock => Ok(()),
                    _ => Err(error),
                })?;
        }
    }
    Ok(())
}

/// One direction of a connection.
struct Flow {
    buffer: Vec<u8>,
    /// The part of `buffer` that has not been written to the sink yet.
    unsent: Range<usize>,
    /// The source has not reached end-of-file.
    is_open: bool,
}

impl Flow {
    fn new() -> Self {
        Self {
            buffer: vec![0; BUFFER_SIZE],
            unsent: 0..0,
            is_open: true,
        }
    }

    /// Moves at most one buffer from `source` to `sink`, or passes on the end-of-file.
    fn advance(&mut self, source: &Stream, sink: &Stream) -> io::Result<()> {
        if self.unsent.is_empty() {
            self.unsent = 0..(&*SockRef::from(source)).read(&mut self.buffer)?;
        }
        if self.unsent.is_empty() {
            // End-of-file. From here on, closing the sink must deliver its queued data instead of
            // resetting the connection.
            self.is_open = false;
            sink.reset_on_close(false)?;
            return SockRef::from(sink).shutdown(Shutdown::Write);
        }
        self.unsent.start += SockRef::from(sink).send(&self.buffer[self.unsent.clone()])?;
        Ok(())
    }
}

impl Stream<'_> {
    /// Sets whether closing the stream sends a RST instead of a FIN.
    fn reset_on_close(&self, reset: bool) -> io::Result<()> {
        match self {
            Self::Ipx(daemon, stream) => daemon.set_reset_on_close(stream, reset),
            Self::Ip(stream) => SockRef::from(stream).set_linger(reset.then_some(Duration::ZERO)),
        }
    }
}

impl AsFd for Stream<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Ipx(_, stream) => stream.as_fd(),
            Self::Ip(stream) => stream.as_fd(),
        }
    }
}
