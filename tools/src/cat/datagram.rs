//! Copies between stdio and a UDP or raw IPX socket.
//!
//! With raw IPX, the data goes directly into IPX packets, with no transport header.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, bail};
use ipxcontrol::{ControlConnection, Header};
use ipxsock::{Endpoint, UdpSocket};
use nix::errno::Errno;
use nix::poll::PollFlags;

use super::protocol::RESERVED_SOCKETS;
use super::stdio::{read_input, wait_for, write_output};
use crate::raw_socket::{RawSocket, Received};

pub(super) enum Socket {
    Udp(UdpSocket),
    Raw {
        socket: RawSocket,
        daemon: Box<ControlConnection>,
        /// The value of `--packet-type`, for the IPX header.
        packet_type: u8,
        /// The latest destination, to which `socket` is connected so that it reports send errors.
        /// Unlike a connected UDP socket, it still receives from any address.
        connected_to: Option<Endpoint>,
    },
}

/// Which end of the exchange this is.
#[derive(Clone, Copy)]
pub(super) enum Mode {
    /// Sends to `peer`. After the end of stdin, `relay` returns once nothing has arrived for
    /// `wait`.
    Client { peer: Endpoint, wait: Duration },
    /// Sends to the latest sender, and runs until it is stopped.
    Listener,
}

/// Sends each read of stdin as one datagram, and writes the data of each datagram that arrives to
/// stdout. Before each write, `on_datagram` is called with the datagram's sender and length.
pub(super) fn relay(
    mut socket: Socket,
    mode: Mode,
    on_datagram: impl Fn(Endpoint, usize),
) -> anyhow::Result<()> {
    let (mut peer, idle_timeout) = match mode {
        Mode::Client { peer, wait } => (Some(peer), Some(wait)),
        Mode::Listener => (None, None),
    };
    let mut buffer = vec![0; usize::from(u16::MAX)];
    let mut is_sending = true;
    loop {
        let timeout = idle_timeout.filter(|_| !is_sending);
        // A listener reads stdin only once a datagram has told it where to send.
        let ready = wait_for(
            is_sending && peer.is_some(),
            socket.as_fd(),
            PollFlags::POLLIN,
            timeout,
        )?;
        if ready.socket {
            let (sender, data) = socket.receive(&mut buffer)?;
            on_datagram(sender, data.len());
            write_output(data)?;
            if let Mode::Listener = mode {
                peer = Some(sender);
            }
        }
        match peer.filter(|_| ready.stdin) {
            Some(peer) => match read_input(&mut buffer[..Header::MAX_DATA])? {
                0 => is_sending = false,
                len => socket.send(peer, &buffer[..len])?,
            },
            // Neither stdin nor the socket is ready, so the idle timeout has expired.
            None if !ready.socket => return Ok(()),
            None => {}
        }
    }
}

impl Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Udp(socket) => socket.as_fd(),
            Self::Raw { socket, .. } => socket.as_fd(),
        }
    }

    fn send(&mut self, to: Endpoint, data: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::Udp(socket) => Ok(socket.send_to(data, to)?),
            Self::Raw {
                socket,
                daemon,
                packet_type,
                connected_to,
            } => {
                // An unconnected socket would not learn that a packet was too long to send.
                if connected_to.replace(to) != Some(to) {
                    socket.connect(daemon, to)?;
                }
                socket.send(to, *packet_type, data)?;
                // The daemon answers this second `connect` only after it has read the packet. So
                // any send error is already queued, and is seen even with `--wait 0`.
                Ok(socket.connect(daemon, to)?)
            }
        }
    }

    /// Returns the sender and the data of the next datagram. The data is in `buffer` for UDP, and
    /// in the socket's own buffer for raw IPX.
    fn receive<'a>(&'a mut self, buffer: &'a mut [u8]) -> anyhow::Result<(Endpoint, &'a [u8])> {
        match self {
            Self::Udp(socket) => {
                let (len, sender) =
                    (socket.recv_from(buffer)).context("cannot exchange datagrams")?;
                Ok((sender, &buffer[..len]))
            }
            Self::Raw { socket, .. } => match socket.receive()? {
                Received::Packet { from, data } => Ok((from, data)),
                Received::Error(Errno::EMSGSIZE) => bail!(
                    "a read of stdin does not fit one IPX packet, and was not sent: write at most 546 bytes at a time, which fits every path, or use --spx"
                ),
                Received::Error(Errno::ENETUNREACH) => {
                    bail!("there is no route to the peer: see `ipx routes`")
                }
                Received::Error(Errno::EADDRNOTAVAIL) => {
                    bail!("a packet was not sent: {RESERVED_SOCKETS}")
                }
                Received::Error(Errno::EACCES) => bail!(
                    "a packet was not sent: only root and the daemon's user may advertise by RIP or SAP"
                ),
                Received::Error(errno) => bail!("a packet was not sent: {}", errno.desc()),
            },
        }
    }
}
