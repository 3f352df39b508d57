//! TCP connections and listeners.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::OnceLock;
use std::time::Duration;

use ipxaddress::{Binding, Endpoint};
use ipxcontrol::{Address, Envelope, Failure, Kind, Label, Local, SocketKey, passing};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;

use crate::error::daemon_stopped;

/// A TCP connection.
///
/// A read gives end-of-file only after every byte that the peer sent. A reset, a time-out and the
/// death of the daemon each give an error.
#[derive(Debug)]
pub struct TcpStream {
    socket: Socket,
    key: SocketKey,
    local: Endpoint,
    remote: Endpoint,
    /// What `take_error` took from the kernel, which would now report an end-of-file instead.
    taken_errno: OnceLock<i32>,
}

impl TcpStream {
    pub(crate) fn new(socket: OwnedFd) -> io::Result<Self> {
        let label = Label::of(socket.as_raw_fd()).ok_or_else(Failure::unexpected)?;
        match label.kind {
            Kind::Stream {
                local: Address::Native(local),
                remote: Address::Native(remote),
            } => Ok(Self {
                socket: socket.into(),
                key: label.key,
                local,
                remote,
                taken_errno: OnceLock::new(),
            }),
            _ => Err(Failure::unexpected().into()),
        }
    }

    pub(crate) fn key(&self) -> SocketKey {
        self.key
    }

    pub(crate) fn wait_until_connected(self) -> io::Result<Self> {
        let mut writable = [PollFd::new(self.as_fd(), PollFlags::POLLOUT)];
        while poll(&mut writable, PollTimeout::NONE) == Err(Errno::EINTR) {}
        // A reset of an accepted connection may follow data, so that is left for a read to find.
        match Label::failure_of(self.socket.as_raw_fd()) {
            None | Some(libc::ECONNRESET) => Ok(self),
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
        }
    }

    /// This end.
    pub fn local_addr(&self) -> Endpoint {
        self.local
    }

    /// The peer's end.
    pub fn peer_addr(&self) -> Endpoint {
        self.remote
    }

    /// Ends one direction, or both.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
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

    /// Why the connection, or the attempt to make it, has failed. It says so once.
    ///
    /// What arrived before can still be read, and after that a read gives the error again.
    pub fn take_error(&self) -> io::Result<Option<io::Error>> {
        let error = (self.socket.take_error()?).map(|error| self.true_cause(error));
        if let Some(errno) = error.as_ref().and_then(io::Error::raw_os_error) {
            self.taken_errno.get_or_init(|| errno);
        }
        Ok(error)
    }

    fn true_cause(&self, error: io::Error) -> io::Error {
        let is_broken = matches!(error.raw_os_error(), Some(libc::ECONNRESET | libc::EPIPE));
        let cause = is_broken.then(|| Label::failure_of(self.socket.as_raw_fd()));
        cause.flatten().map_or(error, io::Error::from_raw_os_error)
    }
}

impl Read for &TcpStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match ((&self.socket).read(buffer), self.taken_errno.get()) {
            (Ok(0), Some(&errno)) => Err(io::Error::from_raw_os_error(errno)),
            (read, _) => read.map_err(|error| self.true_cause(error)),
        }
    }
}

impl Write for &TcpStream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let sent = self.socket.send_with_flags(data, libc::MSG_NOSIGNAL);
        sent.map_err(|error| self.true_cause(error))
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
    pub(crate) fn new(socket: OwnedFd, label: Label) -> io::Result<Self> {
        let Kind::Listener(Local::Native(binding)) = label.kind else {
            return Err(Failure::unexpected().into());
        };
        Ok(Self {
            socket: socket.into(),
            key: label.key,
            binding,
        })
    }

    /// What it listens on.
    pub fn binding(&self) -> Binding {
        self.binding
    }

    /// The next connection.
    pub fn accept(&self) -> io::Result<TcpStream> {
        let mut sealed = [0; Envelope::LEN];
        let mut received = passing::receive(self.as_fd(), &mut sealed, 0)?;
        match received.descriptors.pop() {
            Some(socket) => {
                let (envelope, _) =
                    Envelope::open(self.key, &sealed).ok_or_else(Failure::unexpected)?;
                if let Some(receipt) = envelope.receipt {
                    receipt.take(socket.as_fd())?;
                }
                TcpStream::new(socket)
            }
            None if received.len == 0 => Err(daemon_stopped()),
            None => Err(Errno::EMFILE.into()),
        }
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
