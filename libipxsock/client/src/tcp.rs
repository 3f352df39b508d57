//! TCP connections and listeners.
//!
//! Each is a Unix socket whose other end the daemon holds. The daemon, `ipxtap`, runs TCP itself,
//! and copies data between its end and the TCP connection. When a connection ends, the daemon
//! records a [`CloseReason`] that this end can read.
//!
//! `Address::Native` and `Local::Native` hold an address in the stack's own types (`Endpoint` and
//! `Binding`), as opposed to the socket addresses that C programs use. The daemon gives this crate
//! only `Native` addresses.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ipxaddress::{Binding, Endpoint};
use ipxcontrol::{
    Address, CloseReason, Description, Failure, Local, SocketKey, SocketMetadata, pair,
};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::net::RecvFlags;
use socket2::Socket;

use crate::error::daemon_stopped;

/// A TCP connection.
///
/// Unless reading has been shut down, a read returns end-of-file only after every byte that the
/// peer sent. A reset, a timeout and the death of the daemon each cause an error instead.
#[derive(Debug)]
pub struct TcpStream {
    socket: Socket,
    /// Identifies the socket in requests to the daemon.
    key: SocketKey,
    local: Endpoint,
    remote: Endpoint,
    /// Whether this program has shut down reading. An end-of-file is then expected, and does not
    /// indicate a reset.
    has_stopped_reading: AtomicBool,
}

impl TcpStream {
    pub(crate) fn new(
        socket: OwnedFd,
        key: SocketKey,
        local: Option<Address>,
        remote: Option<Address>,
    ) -> io::Result<Self> {
        let (Some(Address::Native(local)), Some(Address::Native(remote))) = (local, remote) else {
            return Err(Failure::unexpected().into());
        };
        Ok(Self {
            socket: socket.into(),
            key,
            local,
            remote,
            has_stopped_reading: AtomicBool::new(false),
        })
    }

    pub(crate) fn key(&self) -> SocketKey {
        self.key
    }

    pub(crate) fn wait_until_connected(self) -> io::Result<Self> {
        // The socket is unwritable while the daemon is still connecting.
        let mut writable = [PollFd::new(self.as_fd(), PollFlags::POLLOUT)];
        while poll(&mut writable, PollTimeout::NONE) == Err(Errno::EINTR) {}
        let has_hung_up =
            (writable[0].revents()).is_some_and(|events| events.contains(PollFlags::POLLHUP));
        // Report only a failure to connect. If the peer accepted and then reset the connection, it
        // may have sent data first. So return the stream, whose reads give that data and then the
        // error.
        match CloseReason::of(self.as_fd()) {
            Some(CloseReason::ConnectFailed(errno)) => Err(io::Error::from_raw_os_error(errno)),
            // The daemon was killed, and so gave no reason.
            None if has_hung_up => Err(io::Error::from_raw_os_error(libc::ENETDOWN)),
            _ => Ok(self),
        }
    }

    /// The local address and port.
    pub fn local_addr(&self) -> Endpoint {
        self.local
    }

    /// The peer's address and port.
    pub fn peer_addr(&self) -> Endpoint {
        self.remote
    }

    /// Shuts down reading, writing or both.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.has_stopped_reading
            .fetch_or(how != Shutdown::Write, Ordering::SeqCst);
        self.socket.shutdown(how)
    }

    /// Makes reads and writes fail with `WouldBlock` instead of waiting.
    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.socket.set_nonblocking(nonblocking)
    }

    /// Limits how long a read waits.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.socket.set_read_timeout(timeout)
    }

    /// Takes the error that ended the connection or the attempt to connect. Later calls return
    /// `None`.
    ///
    /// Data that arrived before the error can still be read. After that data, a read returns the
    /// error again.
    pub fn take_error(&self) -> io::Result<Option<io::Error>> {
        Ok((self.socket.take_error()?).map(|error| self.underlying_error(error)))
    }

    /// The stream is a Unix socket, which can report a broken connection only as `ECONNRESET` or
    /// `EPIPE`. This function replaces those errors with the TCP error that the daemon recorded.
    fn underlying_error(&self, error: io::Error) -> io::Error {
        let is_broken = matches!(error.raw_os_error(), Some(libc::ECONNRESET | libc::EPIPE));
        let cause = is_broken.then(|| CloseReason::of(self.as_fd())?.errno());
        cause.flatten().map_or(error, io::Error::from_raw_os_error)
    }
}

impl Read for &TcpStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (&self.socket)
            .read(buffer)
            .map_err(|error| self.underlying_error(error))?;
        if len > 0 || buffer.is_empty() || self.has_stopped_reading.load(Ordering::SeqCst) {
            return Ok(len);
        }
        // The Unix socket reports a reset only once, and returns end-of-file afterwards. So trust
        // an end-of-file only if the daemon recorded a clean close.
        match CloseReason::of(self.as_fd()).map_or(Some(libc::ECONNRESET), CloseReason::errno) {
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
            None => Ok(0),
        }
    }
}

impl Write for &TcpStream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let sent = self.socket.send_with_flags(data, libc::MSG_NOSIGNAL);
        sent.map_err(|error| self.underlying_error(error))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for TcpStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for TcpStream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        (&*self).write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsFd for TcpStream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for TcpStream {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// A TCP listener.
#[derive(Debug)]
pub struct TcpListener {
    socket: Socket,
    key: SocketKey,
    binding: Binding,
}

impl TcpListener {
    pub(crate) fn new(socket: OwnedFd, description: Description) -> io::Result<Self> {
        let Some(Local::Native(binding)) = description.spec.local() else {
            return Err(Failure::unexpected().into());
        };
        Ok(Self {
            socket: socket.into(),
            key: description.key,
            binding,
        })
    }

    /// The address and port that the listener is bound to.
    pub fn binding(&self) -> Binding {
        self.binding
    }

    /// Waits for the next connection, and returns it.
    pub fn accept(&self) -> io::Result<TcpStream> {
        let accepted = pair::accept(self.as_fd(), self.key, RecvFlags::CMSG_CLOEXEC)?;
        let (socket, header) = accepted.ok_or_else(daemon_stopped)?;
        let metadata = SocketMetadata::of(socket.as_fd()).ok_or_else(Failure::unexpected)?;
        TcpStream::new(socket.into(), metadata.key, header.local, header.remote)
    }

    /// Makes `accept` fail with `WouldBlock` instead of waiting.
    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.socket.set_nonblocking(nonblocking)
    }
}

impl AsFd for TcpListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for TcpListener {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
