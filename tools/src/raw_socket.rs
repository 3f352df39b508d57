//! A raw IPX socket, for the commands that send packets of their own. The `ipxsock` crate offers
//! only TCP and UDP.
//!
//! A raw IPX socket carries packets with no transport header. Its *socket number* is IPX's
//! equivalent of a port. This process holds one end of a Unix socket pair, and the daemon sends and
//! receives the packets at the other end.

use std::io::{IoSlice, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, ensure};
use ipxcontrol::{
    Address, ControlConnection, Failure, Header, Local, Request, SocketKey, Spec, call,
};
use ipxstack::address::Endpoint;
use nix::errno::Errno;
use socket2::Socket;

pub struct RawSocket {
    socket: Socket,
    /// Identifies the socket in requests to the daemon, and in the header of each message.
    key: SocketKey,
    number: u16,
    buffer: Vec<u8>,
}

pub enum Received<'a> {
    /// A packet's data, and its sender. The sender's port is an IPX socket number.
    Packet { from: Endpoint, data: &'a [u8] },
    /// An earlier packet could not be sent.
    Error(Errno),
}

/// The description from which the daemon opens or changes a raw socket.
fn spec(number: u16, peer: Option<Endpoint>) -> Spec {
    Spec::Datagram {
        local: Local::Raw(number),
        // Receive from every host, and not only from those that we have sent to.
        is_published: true,
        is_shared: false,
        peer: peer.map(Address::AfIpx),
    }
}

impl RawSocket {
    /// Opens the IPX socket `number`, or any free one if that is 0.
    pub fn open(daemon: &ControlConnection, number: u16) -> Result<Self, Failure> {
        let (socket, description) = daemon.open_socket(spec(number, None))?;
        Ok(Self {
            socket: OwnedFd::from(socket).into(),
            key: description.key,
            number: (description.spec.local().map(Local::port)).ok_or_else(Failure::unexpected)?,
            buffer: vec![0; Header::LEN + Header::MAX_RAW_DATA],
        })
    }

    /// The socket's IPX socket number.
    pub fn number(&self) -> u16 {
        self.number
    }

    /// Connects the socket, so that `receive` reports send errors. Unlike a connected UDP socket,
    /// it still receives from any address.
    ///
    /// A caller can also repeat this call after `send`, to be sure that any error for the sent
    /// packet is ready for `receive`. That works because the daemon reads the packet before it
    /// answers this request.
    pub fn connect(&self, daemon: &ControlConnection, peer: Endpoint) -> Result<(), Failure> {
        let (socket, spec) = (self.key, spec(self.number, Some(peer)));
        call(daemon.socket.as_fd(), &Request::Change { socket, spec }).map(drop)
    }

    /// Sends one packet. `packet_type` goes into the IPX header, where it says what kind of data
    /// follows.
    pub fn send(&self, to: Endpoint, packet_type: u8, data: &[u8]) -> anyhow::Result<()> {
        let header = Header {
            packet_type,
            ..Header::with_remote(Address::AfIpx(to))
        };
        let header = header.to_bytes(self.key);
        let sent = (self.socket).send_vectored(&[IoSlice::new(&header), IoSlice::new(data)]);
        sent.map(drop).context("the daemon has stopped")
    }

    /// Waits for a packet or an error.
    pub fn receive(&mut self) -> anyhow::Result<Received<'_>> {
        let len = self.socket.read(&mut self.buffer).unwrap_or(0);
        ensure!(len > 0, "the daemon has stopped");
        let (header, data) =
            Header::parse(self.key, &self.buffer[..len]).ok_or_else(Failure::unexpected)?;
        Ok(match header.remote {
            Some(Address::AfIpx(from)) => Received::Packet { from, data },
            _ => Received::Error(Errno::from_raw(header.errno.into())),
        })
    }
}

impl AsFd for RawSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
