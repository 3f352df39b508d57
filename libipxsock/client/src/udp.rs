//! UDP sockets.
//!
//! Each is a Unix socket whose other end the `ipxtap` daemon holds. Each message on the Unix socket
//! is a [`Header`] with the addresses, followed by one datagram. The variants `Address::Native` and
//! `Local::Native` hold an address in the stack's own types (`Endpoint` or `Binding`), as opposed
//! to the socket addresses that C programs use. The daemon gives this crate only those variants.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use ipxaddress::{Binding, Endpoint};
use ipxcontrol::{Address, Description, Failure, Header, Local, SocketKey};
use socket2::Socket;

use crate::error::daemon_stopped;

/// A UDP socket.
#[derive(Debug)]
pub struct UdpSocket {
    socket: Socket,
    /// Identifies the socket to the daemon. Each header starts with it.
    key: SocketKey,
    binding: Binding,
}

impl UdpSocket {
    /// The largest payload of a datagram, in bytes.
    pub const MAX_DATA: usize = Header::MAX_DATA;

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

    pub(crate) fn key(&self) -> SocketKey {
        self.key
    }

    /// The address and port that the socket is bound to.
    pub fn binding(&self) -> Binding {
        self.binding
    }

    /// Sends one datagram.
    pub fn send_to(&self, data: &[u8], remote: Endpoint) -> io::Result<()> {
        if data.len() > Self::MAX_DATA {
            return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
        }
        let header = Header::with_remote(Address::Native(remote)).to_bytes(self.key);
        let parts = [IoSlice::new(&header), IoSlice::new(data)];
        match self
            .socket
            .send_vectored_with_flags(&parts, libc::MSG_NOSIGNAL)
        {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(daemon_stopped()),
            sent => sent.map(drop),
        }
    }

    /// Receives one datagram, and returns its length and its sender. Bytes that do not fit in
    /// `buffer` are discarded.
    pub fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, Endpoint)> {
        let (len, sender, _) = self.recv_with_destination(buffer)?;
        Ok((len, sender))
    }

    /// Like [`recv_from`](Self::recv_from), but also returns, as the third value, the address that
    /// the datagram was sent to. That address distinguishes a broadcast from a datagram for this
    /// host alone.
    pub fn recv_with_destination(
        &self,
        buffer: &mut [u8],
    ) -> io::Result<(usize, Endpoint, Endpoint)> {
        let mut header = [0; Header::LEN];
        let mut parts = [IoSliceMut::new(&mut header), IoSliceMut::new(buffer)];
        let len = (&self.socket).read_vectored(&mut parts)?;
        // A read without a header is end-of-file: the daemon has closed its end.
        let len = len.checked_sub(Header::LEN).ok_or_else(daemon_stopped)?;
        let (header, _) = Header::parse(self.key, &header).ok_or_else(Failure::unexpected)?;
        // A header without addresses reports an error instead of a datagram.
        match (header.remote, header.local) {
            (Some(Address::Native(remote)), Some(Address::Native(local))) => {
                Ok((len, remote, local))
            }
            _ => Err(io::Error::from_raw_os_error(header.errno.into())),
        }
    }

    /// Makes calls fail with `WouldBlock` instead of waiting.
    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.socket.set_nonblocking(nonblocking)
    }

    /// Limits how long [`recv_from`](Self::recv_from) waits.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.socket.set_read_timeout(timeout)
    }
}

impl AsFd for UdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for UdpSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
