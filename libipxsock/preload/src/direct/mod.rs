//! `AF_IPX` and `AF_UNSPEC` sockets, for programs that know of IPX.
//!
//! One starts as a [`Blank`], and is swapped for the daemon's when it binds, listens or connects.
//! From then on it is like any other of ours, but for the form of its addresses.

pub mod config;
pub mod options;

use std::ffi::c_int;
use std::os::fd::{AsRawFd, OwnedFd};

use ipxaddress::{Endpoint, Family, Host, NetworkNumber, Node, Scope};
use ipxcontrol::{Address, Local, Reply, Request};

use crate::blank::{Blank, Transport};
use crate::edge::{Result, Stop};
use crate::kernel::borrow;
use crate::swap::Traits;
use crate::{flags, policy, session, settings};

impl Blank {
    pub fn bind(mut self, wanted: Endpoint) -> Result<c_int> {
        if self.port != 0 {
            return Err(Stop::Fail(libc::EINVAL));
        }
        // Network 0 is the first link's. As in Linux, a plain or SPX socket's node is not looked at.
        if let Host::Ipx(address) = wanted.host {
            let is_any_node = address.node == Node::default()
                || matches!(self.transport, Transport::Plain | Transport::Spx);
            if address.network != NetworkNumber::LOCAL || !is_any_node {
                let is_meant = |link: &config::Link| {
                    [link.address.network, NetworkNumber::LOCAL].contains(&address.network)
                        && (is_any_node || link.address.node == address.node)
                };
                let link = config::links()?
                    .iter()
                    .position(is_meant)
                    .ok_or(Stop::Fail(libc::EADDRNOTAVAIL))?;
                self.link = (!is_any_node).then_some(link as u8);
            }
        }
        self.port = wanted.port;
        if self.transport.is_datagram() {
            return self.open_datagram().map(|()| 0);
        }
        // It may yet listen or connect, so for now the port is only noted.
        self.port = match (self.transport, self.port) {
            (Transport::Spx, socket) => free(&Request::FreeSocket { socket })?,
            (_, 0) => free(&Request::FreePort { port: 0 })?,
            (_, port) => port,
        };
        self.save()
    }

    fn scope(&self) -> Result<Scope> {
        Ok(match self.link {
            Some(link) => Scope::Host(
                config::links()?
                    .get(usize::from(link))
                    .ok_or(Stop::Fail(libc::EADDRNOTAVAIL))?
                    .address
                    .into(),
            ),
            None if self.is_unspec => Scope::Unspec,
            None => Scope::Family(Family::Ipx),
        })
    }

    fn local(&self) -> Result<Local> {
        Ok(match self.transport {
            Transport::Plain => Local::Plain(self.port),
            Transport::Spx => Local::Spx(self.port),
            _ => Local::Direct(self.scope()?.port(self.port)),
        })
    }

    /// The daemon keeps the blank, which goes on holding the socket's options.
    fn open(&self, request: &Request) -> Result<(OwnedFd, Traits)> {
        let traits = Traits::of(self.fd)?;
        Ok((session::open(request, Some(borrow(self.fd)))?, traits))
    }

    pub fn open_datagram(&self) -> Result<()> {
        let (socket, traits) = self.open(&Request::Bind {
            local: self.local()?,
            is_published: policy::get().publishes(self.port),
            is_shared: false,
        })?;
        flags::set(socket.as_raw_fd(), self.options, true);
        flags::copy_from_kernel(self.fd, socket.as_raw_fd());
        traits.swap_in(socket)
    }

    pub fn listen(&self, backlog: c_int) -> Result<c_int> {
        if self.transport.is_datagram() {
            return Err(Stop::Fail(libc::EOPNOTSUPP));
        }
        // It would have nobody to serve.
        if !policy::get().publishes(self.port) {
            return Err(Stop::Fail(libc::EACCES));
        }
        let (socket, traits) = self.open(&Request::Listen {
            local: self.local()?,
            backlog: backlog as u32,
            settings: settings::in_effect(self.fd),
        })?;
        traits.swap_in(socket).map(|()| 0)
    }

    pub fn start_connecting(&self, remote: Endpoint) -> Result<(OwnedFd, Traits)> {
        let request = Request::Connect {
            local: self.local()?,
            remote: match self.transport {
                Transport::Spx => Address::Spx(remote),
                _ => Address::Direct(remote),
            },
            settings: settings::in_effect(self.fd),
        };
        let socket = session::open(&request, None)?;
        flags::set(socket.as_raw_fd(), self.options, true);
        Ok((socket, Traits::of(self.fd)?))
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
        _ => Err(Stop::Fail(libc::EPROTO)),
    }
}
