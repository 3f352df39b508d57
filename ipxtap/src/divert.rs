//! The daemon's side of [divert sockets](ipxstack::divert). Through a divert socket, `ipx check`
//! exchanges whole IPX packets with one peer, and bypasses the node's own TCP and UDP.
//!
//! A divert socket is a pair of connected Unix sockets, on which every message is one IPX packet.
//! It lasts until the program closes its end.

use std::io::{ErrorKind, Read};

use ipxcontrol::Failure;
use ipxcontrol::network::Diversion;
use ipxstack::address::IpxAddress;
use ipxstack::divert::{DivertId, MAX_SOCKETS};
use ipxstack::drops::DropReason;
use ipxstack::link::{Direction, Discarded};
use ipxstack::{Error, Instant};
use slab::Slab;
use socket2::{Domain, Socket, Type};

use crate::context::Context;
use crate::context::registry::RegistryExt;
use crate::context::token::EventSource;

/// The most packets to read from one socket in one iteration of the event loop.
const BATCH: usize = 32;

/// The `SO_SNDBUF` to request for the daemon's end, which limits the data queued for a program.
/// Packets that do not fit are dropped and counted.
const SEND_BUFFER: usize = 1 << 20;

struct DivertSocket {
    id: DivertId,
    socket: Socket,
    is_readable: bool,
}

/// All open divert sockets.
#[derive(Default)]
pub(crate) struct Diverts(Slab<DivertSocket>);

impl Diverts {
    /// Opens a divert socket for `peer`, and returns the program's end.
    pub fn open(
        &mut self,
        cx: &mut Context,
        peer: IpxAddress,
    ) -> Result<(Diversion, Socket), Failure> {
        let (socket, program_end) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        cx.check_descriptor_budget(&socket)?;
        socket.set_nonblocking(true)?;
        socket.set_send_buffer_size(SEND_BUFFER)?;
        (cx.registry).register_readable(&socket, EventSource::Divert(self.0.vacant_key()))?;
        let (id, route) = (cx.stack.divert_open(peer)).map_err(|error| refusal(error, peer))?;
        self.0.insert(DivertSocket {
            id,
            socket,
            is_readable: false,
        });
        let diversion = Diversion {
            source: route.source,
            ports: id.ports(),
            path_mtu: route.path_mtu,
            link_mtu: route.link_mtu,
            is_on_ethernet: route.is_on_ethernet,
        };
        Ok((diversion, program_end))
    }

    /// Records that the socket at `index` has packets, or has been closed.
    pub fn wake(&mut self, index: usize) {
        if let Some(divert) = self.0.get_mut(index) {
            divert.is_readable = true;
        }
    }

    /// Returns `Instant::ZERO`, which means at once, while any socket remains to be read.
    pub fn deadline(&self) -> Option<Instant> {
        (self.0.iter().any(|(_, divert)| divert.is_readable)).then_some(Instant::ZERO)
    }

    /// Passes the programs' packets to the stack, and removes the sockets that have been closed.
    pub fn send(&mut self, cx: &mut Context) {
        self.0.retain(|_, divert| {
            let is_open = !divert.is_readable || divert.send_batch(cx);
            if !is_open {
                cx.stack.divert_close(divert.id);
            }
            is_open
        });
    }

    /// Passes the peers' packets to the programs.
    pub fn deliver(&mut self, cx: &mut Context) {
        while let Some((id, packet)) = cx.stack.next_diverted() {
            if let Some((_, divert)) = self.0.iter().find(|(_, divert)| divert.id == id)
                && let Err(error) = divert.socket.send_with_flags(packet, libc::MSG_NOSIGNAL)
                && error.kind() == ErrorKind::WouldBlock
            {
                (cx.stack).discard(
                    Direction::In,
                    DropReason::IpxReceiveBufferFull,
                    Discarded::Unknown,
                );
            }
        }
    }
}

impl DivertSocket {
    /// Passes up to [`BATCH`] of the program's packets to the stack. Returns `false` once the
    /// program has closed its end.
    fn send_batch(&mut self, cx: &mut Context) -> bool {
        for _ in 0..BATCH {
            match self.socket.read(&mut cx.scratch) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.is_readable = false;
                    break;
                }
                // The program closed its end with received packets unread. The packets that it sent
                // can still be read.
                Err(error) if error.kind() == ErrorKind::ConnectionReset => {}
                Ok(0) | Err(_) => return false,
                Ok(len) => cx.stack.divert_send(self.id, &cx.scratch[..len]),
            }
        }
        true
    }
}

/// Explains to the user why the stack could not open a divert socket for `peer`.
fn refusal(error: Error, peer: IpxAddress) -> Failure {
    match error {
        Error::Unreachable => Failure::new(
            libc::ENETUNREACH,
            format!("there is no route to {peer}: see `ipx routes`"),
        ),
        Error::AddressNotAvailable => Failure::new(
            libc::EINVAL,
            format!("{peer} is this node or a broadcast address: name one other station"),
        ),
        Error::Exhausted => Failure::new(
            libc::EBUSY,
            format!("`ipx check` is already running {MAX_SOCKETS} times: wait for one to end"),
        ),
        _ => Failure::new(
            libc::EADDRINUSE,
            "no block of 256 ports above 61439 is free: see `ipx sockets`",
        ),
    }
}
