//! `AF_IPX` and `AF_UNSPEC` sockets, for programs that are written for IPX.
//!
//! Such a socket starts as an [`UnboundIpx`], and is replaced by a pair when it listens or
//! connects. A datagram socket is also replaced when it binds or first sends. It never uses the
//! kernel's IP, so it needs no [companion](crate::sockets::companion).

pub mod config;
pub mod datagram;
pub mod options;

use std::ffi::c_int;

use ipxaddress::{Endpoint, Family, Host, NetworkNumber, Node, Scope};
use ipxcontrol::{Address, Interface, Local, Open, Reply, Request, SocketKey, Spec};

use crate::process::table::{Socket, State};
use crate::process::{daemon, policy};
use crate::sockets::connect;
use crate::sockets::pair::replace::Replacement;
use crate::sockets::pair::{daemon_options, flags};
use crate::sockets::unbound_ipx::{Transport, UnboundIpx};
use crate::sys::kernel;
use crate::sys::result::{CallError, Result, fail};

const NOT_AVAILABLE: CallError = CallError::Errno(libc::EADDRNOTAVAIL);

/// Reads the state of a descriptor that is an [`UnboundIpx`].
pub fn unbound(socket: Socket) -> Result<UnboundIpx> {
    UnboundIpx::of(socket.fd).ok_or(CallError::PassThrough)
}

impl UnboundIpx {
    pub fn bind(mut self, socket: Socket, wanted: Endpoint) -> Result<()> {
        if self.port != 0 {
            return fail(libc::EINVAL);
        }
        // Network 0 matches any link. Only a node address restricts the socket to one link, and as
        // in Linux it is ignored for a raw or SPX socket.
        if let Host::Ipx(address) = wanted.host {
            let is_any_node = address.node == Node::default()
                || matches!(self.transport, Transport::Raw | Transport::Spx);
            if address.network != NetworkNumber::LOCAL || !is_any_node {
                let matches = |_, link: &Interface| {
                    [link.address.network, NetworkNumber::LOCAL].contains(&address.network)
                        && (is_any_node || link.address.node == address.node)
                };
                let (link, _) = config::find_link(matches)?.ok_or(NOT_AVAILABLE)?;
                self.link = (!is_any_node).then_some(link);
            }
        }
        self.port = wanted.port;
        if self.transport.is_datagram() {
            return self.open_datagram(socket);
        }
        // The socket may still either listen or connect, so the port is only recorded for now.
        self.port = match (self.transport, self.port) {
            (Transport::Spx, socket) => request_free_port(&Request::FreeSocket { socket })?,
            (_, 0) => request_free_port(&Request::FreePort {
                port: 0,
                including_listeners: true,
            })?,
            (_, port) => port,
        };
        self.save(socket.fd)
    }

    fn scope(&self) -> Result<Scope> {
        Ok(match self.link {
            Some(link) => {
                let (_, link) =
                    config::find_link(|index, _| index == link)?.ok_or(NOT_AVAILABLE)?;
                Scope::Host(link.address.into())
            }
            None if self.is_unspec => Scope::Unspec,
            None => Scope::Family(Family::Ipx),
        })
    }

    fn local(&self) -> Result<Local> {
        Ok(match self.transport {
            Transport::Raw => Local::Raw(self.port),
            Transport::Spx => Local::Spx(self.port),
            _ => Local::AfIpx(self.scope()?.port(self.port)),
        })
    }

    fn open(&self, socket: Socket, spec: Spec) -> Result<()> {
        let may_broadcast = kernel::is_on(socket.fd, libc::SOL_SOCKET, libc::SO_BROADCAST);
        let open = Open {
            options: daemon_options::of(socket),
            ..Open::new(SocketKey::random(), spec)
        };
        let replacement = Replacement {
            open,
            state: State::MessagePair,
            flags: flags::with_field(self.options, flags::BROADCAST, may_broadcast.into()),
            holds_port: false,
        };
        replacement.apply(socket)
    }

    pub fn open_datagram(&self, socket: Socket) -> Result<()> {
        let spec = Spec::Datagram {
            local: self.local()?,
            is_published: policy::get().publishes(self.port),
            is_shared: false,
            peer: None,
        };
        self.open(socket, spec)
    }

    pub fn listen(&self, socket: Socket, backlog: c_int) -> Result<()> {
        if self.transport.is_datagram() {
            return fail(libc::EOPNOTSUPP);
        }
        // No peer could reach a port that `ipx run --publish` has left out.
        if !policy::get().publishes(self.port) {
            return fail(libc::EACCES);
        }
        let (local, backlog) = (self.local()?, backlog as u32);
        self.open(socket, Spec::Listener { local, backlog })
    }

    pub fn connect(&self, socket: Socket, (remote, packet_type): (Endpoint, u8)) -> Result<()> {
        let remote = match self.transport {
            Transport::Spx => Address::Spx(remote),
            Transport::Tcp => Address::AfIpx(remote),
            Transport::Raw | Transport::Udp => {
                self.open_datagram(socket)?;
                return datagram::connect(socket, Some((remote, packet_type)));
            }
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
