//! Listeners and connections for SPX, Novell's reliable transport protocol. The `ipxsock` crate
//! offers only TCP and UDP, so these use the daemon's control protocol directly. Each is one end of
//! a Unix socket pair, whose other end the daemon holds.

use std::io::{self, IoSlice, Read};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ipxcontrol::{
    Address, CloseReason, ControlConnection, Descriptor, Failure, Header, Local, Request,
    SocketKey, SocketMetadata, SocketOption, Spec, call, pair,
};
use ipxsock::Endpoint;
use nix::libc;
use nix::poll::PollFlags;
use rustix::net::RecvFlags;
use socket2::Socket;

use super::stdio::wait_for;

const BACKLOG: u32 = 8;

pub(super) struct SpxListener {
    socket: Descriptor,
    key: SocketKey,
    /// The IPX socket number, which is IPX's equivalent of a port.
    pub number: u16,
}

/// A non-blocking connection.
pub(super) struct SpxStream {
    socket: Socket,
    key: SocketKey,
    pub peer: Endpoint,
}

impl SpxListener {
    /// Listens on the IPX socket `number`, or on any free one if that is 0.
    pub fn open(daemon: &ControlConnection, number: u16) -> Result<Self, Failure> {
        let (socket, description) = daemon.open_socket(Spec::Listener {
            local: Local::Spx(number),
            backlog: BACKLOG,
        })?;
        Ok(Self {
            socket,
            key: description.key,
            number: (description.spec.local().map(Local::port)).ok_or_else(Failure::unexpected)?,
        })
    }

    pub fn accept(&self) -> Result<SpxStream, Failure> {
        let (socket, header) =
            pair::accept(self.socket.as_fd(), self.key, RecvFlags::CMSG_CLOEXEC)?
                .ok_or_else(|| Failure::new(libc::ENETDOWN, "the daemon has stopped"))?;
        match (SocketMetadata::of(socket.as_fd()), header.remote) {
            (Some(metadata), Some(Address::Spx(peer))) => {
                Ok(SpxStream::new(socket, metadata.key, peer)?)
            }
            _ => Err(Failure::unexpected()),
        }
    }
}

impl SpxStream {
    fn new(socket: Descriptor, key: SocketKey, peer: Endpoint) -> io::Result<Self> {
        let socket = Socket::from(OwnedFd::from(socket));
        socket.set_nonblocking(true)?;
        Ok(Self { socket, key, peer })
    }

    /// Opens a connection, and waits until the peer has accepted it.
    pub fn connect(daemon: &ControlConnection, peer: Endpoint) -> io::Result<Self> {
        let (socket, description) = daemon.open_socket(Spec::Connection {
            local: Local::Spx(0),
            remote: Address::Spx(peer),
        })?;
        // The daemon makes the socket writable once the attempt has succeeded or failed. `false`
        // means that we do not also wait for stdin.
        wait_for(false, socket.as_fd(), PollFlags::POLLOUT, None)?;
        match CloseReason::of(socket.as_fd()) {
            Some(CloseReason::ConnectFailed(errno)) => Err(io::Error::from_raw_os_error(errno)),
            _ => Self::new(socket, description.key, peer),
        }
    }

    /// Arranges that, if this process dies or closes the socket, the daemon drops the connection
    /// without sending SPX's disconnect packet. The peer would mistake a disconnect for the end of
    /// the data. The option is `SO_LINGER` with a time of 0, as for a TCP reset.
    pub fn abort_on_close(&self, daemon: &ControlConnection) -> Result<(), Failure> {
        let option = SocketOption {
            level: libc::SOL_SOCKET,
            name: libc::SO_LINGER,
            value: 0,
        };
        let socket = self.key;
        call(daemon.socket.as_fd(), &Request::Set { socket, option }).map(drop)
    }

    /// Sends `data` as one message.
    pub fn send(&self, data: &[u8]) -> io::Result<()> {
        let header = Header::default().to_bytes(self.key);
        let parts = [IoSlice::new(&header), IoSlice::new(data)];
        self.socket.send_vectored(&parts).map(drop)
    }

    /// Returns the data of the next message, or `None` once either side's disconnect has ended the
    /// connection with all data delivered. `buffer` must have room for a message and for the
    /// `Header` that the daemon puts before it.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<&'a [u8]>> {
        let len = match (&self.socket).read(buffer) {
            // The daemon closed its end of the socket pair with our messages unread. Linux reports
            // that error only once, and the messages that the daemon sent before can still be read.
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset => {
                (&self.socket).read(buffer)?
            }
            read => read?,
        };
        if len > 0 {
            let (_, data) =
                Header::parse(self.key, &buffer[..len]).ok_or_else(Failure::unexpected)?;
            return Ok(Some(data));
        }
        // End-of-file. If the daemon has recorded no reason for closing, treat that as a reset.
        match CloseReason::of(self.as_fd()).map_or(Some(libc::ECONNRESET), CloseReason::errno) {
            // `ENOTCONN` means that the peer has acknowledged our own disconnect.
            None | Some(libc::ENOTCONN) => Ok(None),
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
        }
    }

    /// Starts to disconnect. The daemon sends the disconnect only after the peer has acknowledged
    /// all messages.
    pub fn disconnect(&self) -> io::Result<()> {
        self.socket.shutdown(Shutdown::Write)
    }
}

impl AsFd for SpxStream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
