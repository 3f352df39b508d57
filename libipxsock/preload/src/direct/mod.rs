//! `AF_IPX` and `AF_UNSPEC` sockets, for programs that know of IPX.
//!
//! One starts as a [`Blank`], and is replaced by a pair when it binds, listens or connects. It has no
//! IP side, so it needs no companion.

pub mod config;
pub mod datagram;
pub mod options;

use std::ffi::c_int;

use ipxaddress::{Endpoint, Family, Host, NetworkNumber, Node, Scope};
use ipxcontrol::{Address, Interface, Local, Open, Reply, Request, SocketKey, Spec};

use crate::base::edge::{Result, Stop, fail};
use crate::base::kernel;
use crate::process::table::{Socket, State};
use crate::process::{policy, session};
use crate::sockets::blank::{Blank, Transport};
use crate::sockets::swap::Replacement;
use crate::sockets::{connect, flags, settings};

const NOT_AVAILABLE: Stop = Stop::Fail(libc::EADDRNOTAVAIL);

/// What a descriptor in the state `Blank` holds.
pub fn blank(socket: Socket) -> Result<Blank> {
    Blank::of(socket.fd).ok_or(Stop::NotOurs)
}

impl Blank {
    pub fn bind(mut self, socket: Socket, wanted: Endpoint) -> Result<()> {
        if self.port != 0 {
            return fail(libc::EINVAL);
        }
        // Network 0 is the first link's. As in Linux, a plain or SPX socket's node is not looked at.
        if let Host::Ipx(address) = wanted.host {
            let is_any_node = address.node == Node::default()
                || matches!(self.transport, Transport::Raw | Transport::Spx);
            if address.network != NetworkNumber::LOCAL || !is_any_node {
                let is_meant = |_, link: &Interface| {
                    [link.address.network, NetworkNumber::LOCAL].contains(&address.network)
                        && (is_any_node || link.address.node == address.node)
                };
                let (link, _) = config::find_link(is_meant)?.ok_or(NOT_AVAILABLE)?;
                self.link = (!is_any_node).then_some(link);
            }
        }
        self.port = wanted.port;
        if self.transport.is_datagram() {
            return self.open_datagram(socket);
        }
        // It may yet listen or connect, so for now the port is only noted.
        self.port = match (self.transport, self.port) {
            (Transport::Spx, socket) => free(&Request::FreeSocket { socket })?,
            (_, 0) => free(&Request::FreePort {
                port: 0,
                of_listeners_too: true,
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
            _ => Local::Direct(self.scope()?.port(self.port)),
        })
    }

    fn open(&self, socket: Socket, spec: Spec) -> Result<()> {
        let may_broadcast = kernel::is_on(socket.fd, libc::SOL_SOCKET, libc::SO_BROADCAST);
        let open = Open {
            settings: settings::of(socket),
            ..Open::new(SocketKey::random(), spec)
        };
        let replacement = Replacement {
            open,
            state: State::Labelled,
            flags: flags::with_field(self.options, flags::BROADCAST, may_broadcast.into()),
            holds_port: false,
        };
        replacement.carry_out(socket)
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
        // It would have nobody to serve.
        if !policy::get().publishes(self.port) {
            return fail(libc::EACCES);
        }
        let (local, backlog) = (self.local()?, backlog as u32);
        self.open(socket, Spec::Listener { local, backlog })
    }

    pub fn connect(&self, socket: Socket, (remote, packet_type): (Endpoint, u8)) -> Result<()> {
        let remote = match self.transport {
            Transport::Spx => Address::Spx(remote),
            Transport::Tcp => Address::Direct(remote),
            Transport::Raw | Transport::Udp => {
                self.open_datagram(socket)?;
                return datagram::connect(socket, Some((remote, packet_type)));
            }
        };
        connect::start(socket, self.local()?, remote, self.options)
    }

    /// What `getsockname` says. Until it is bound, that is all zeros.
    pub fn name(&self) -> Result<Address> {
        match self.port {
            0 => Ok(Address::Direct(Host::Ipx(Default::default()).port(0))),
            _ => config::name_of(self.local()?),
        }
    }
}

fn free(request: &Request) -> Result<u16> {
    match session::ask(request)? {
        Reply::Port(port) => Ok(port),
        _ => fail(libc::EPROTO),
    }
}
