//! `AF_IPX` and `AF_UNSPEC` sockets, for programs that are written for IPX. An `AF_UNSPEC` socket
//! serves both IPX and the stack's own IPv4.
//!
//! A TCP or SPX socket starts as an [`UnboundIpx`], and remains one even after `bind`. It is
//! replaced by a pair when it listens or connects. This file implements `bind`, `listen` and
//! `connect` for it. A [`datagram`] socket is a pair from the start. Neither kind uses the kernel's
//! IP, so neither needs a [companion](crate::sockets::companion).
//!
//! [`ioctls`] and [`proc_files`] emulate the interfaces through which Linux reported and configured
//! its own IPX. [`options`] has the socket options, and [`config`] finds the node's links (its
//! network interfaces).
//!
//! The [crate root](crate) defines *pair* and *SPX*.

pub mod config;
pub mod datagram;
pub mod ioctls;
pub mod options;
pub mod proc_files;

use std::ffi::c_int;

use ipxaddress::{Endpoint, Family, Host, IpxAddress, Node, Scope};
use ipxcontrol::{Address, Local, Open, Reply, Request, SocketKey, Spec};

use crate::process::table::{Socket, State};
use crate::process::{daemon, policy};
use crate::sockets::connect;
use crate::sockets::pair::daemon_options;
use crate::sockets::pair::replace::Replacement;
use crate::sockets::unbound_ipx::{Transport, UnboundIpx};
use crate::sys::result::{CallError, Result, fail};

/// Reads the state of a descriptor that is an [`UnboundIpx`].
pub fn unbound(socket: Socket) -> Result<UnboundIpx> {
    UnboundIpx::of(socket.fd).ok_or(CallError::PassThrough)
}

impl UnboundIpx {
    pub fn bind(mut self, socket: Socket, wanted: Endpoint) -> Result<()> {
        if self.port != 0 {
            return fail(libc::EINVAL);
        }
        // Only a nonzero node address in `wanted` restricts the socket to one link. For SPX, that
        // node address is ignored, so an SPX socket is never restricted.
        if let Host::Ipx(IpxAddress { network, mut node }) = wanted.host {
            if self.transport == Transport::Spx {
                node = Node::default();
            }
            let link = config::link_to_bind(IpxAddress { network, node })?;
            self.link = link
                .filter(|_| node != Node::default())
                .map(|(link, _)| link);
        }
        // The socket may still either listen or connect, so the port is only recorded for now, and
        // is not reserved in the daemon.
        self.port = match (self.transport, wanted.port) {
            // SPX has no ports of its own, and uses the IPX socket number as its port.
            (Transport::Spx, socket) => request_free_port(&Request::FreeSocket { socket })?,
            (_, 0) => request_free_port(&Request::FreePort {
                port: 0,
                including_listeners: true,
            })?,
            (_, port) => port,
        };
        self.save(socket.fd)
    }

    /// The local addresses that the socket is bound to: one link's, or all of its family's.
    fn scope(&self) -> Result<Scope> {
        Ok(match self.link {
            Some(link) => {
                let (_, link) =
                    config::find_link(|index, _| index == link)?.ok_or(config::NOT_AVAILABLE)?;
                Scope::Host(link.address.into())
            }
            None if self.is_unspec => Scope::Unspec,
            None => Scope::Family(Family::Ipx),
        })
    }

    fn local(&self) -> Result<Local> {
        Ok(match self.transport {
            Transport::Spx => Local::Spx(self.port),
            _ => Local::AfIpx(self.scope()?.port(self.port)),
        })
    }

    pub fn listen(&self, socket: Socket, backlog: c_int) -> Result<()> {
        // No peer could reach a port that `ipx run --publish` has left out.
        if !policy::get().publishes(self.port) {
            return fail(libc::EACCES);
        }
        let (local, backlog) = (self.local()?, backlog as u32);
        let open = Open {
            options: daemon_options::of_listener(socket),
            ..Open::new(SocketKey::random(), Spec::Listener { local, backlog })
        };
        let mut replacement = Replacement {
            open,
            state: State::MessagePair,
            flags: self.options,
            holds_port: false,
        };
        replacement.apply(socket)
    }

    /// Connects to `remote`. The `u8` beside it, which is the packet type in the program's address,
    /// is ignored.
    pub fn connect(&self, socket: Socket, (remote, _): (Endpoint, u8)) -> Result<()> {
        let remote = match self.transport {
            Transport::Spx => Address::Spx(remote),
            _ => Address::AfIpx(remote),
        };
        connect::start(socket, self.local()?, remote, self.options)
    }

    /// The address for `getsockname`. It is all zeros until the socket is bound.
    pub fn name(&self) -> Result<Address> {
        match self.port {
            0 => Ok(Address::AfIpx(Host::Ipx(Default::default()).port(0))),
            _ => config::local_address(self.local()?),
        }
    }
}

fn request_free_port(request: &Request) -> Result<u16> {
    match daemon::request(request)? {
        Reply::Port(port) => Ok(port),
        _ => fail(libc::EPROTO),
    }
}
