//! One non-blocking interface to two kinds of TCP socket: the kernel's, over IP, and those of an
//! ipxtap node (a running daemon), over IPX.

use std::io::{self, IoSlice, Read};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use ipxsock::{Client, Scope};
use nix::libc::{EINPROGRESS, MSG_NOSIGNAL};
use socket2::{Domain, SockRef, Socket, Type};

use crate::Address;

const BACKLOG: i32 = 1024;

/// A non-blocking TCP connection, over IP or IPX.
#[derive(Debug)]
pub(crate) struct Stream {
    kind: Kind,
    pub peer: Address,
}

#[derive(Debug)]
enum Kind {
    Ip(Socket),
    Ipx(Arc<Client>, ipxsock::TcpStream),
}

impl Stream {
    /// Starts to connect. With `will_listen`, the local port can also be [listened
    /// on](ListeningSocket::open), so that the peer can open a second TCP connection to it.
    pub fn connect(peer: &Address, will_listen: bool) -> io::Result<Self> {
        match *peer {
            Address::Ip(remote) => {
                // With `will_listen`, bind explicitly to get a port of our own. A port that
                // `connect` chooses may be shared with other programs' connections, and then we
                // could not listen on it.
                let any = match remote {
                    SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
                    SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
                };
                let socket = start_connect(will_listen.then_some(any), remote)?;
                // The listening socket can bind this port only if both it and this socket have
                // `SO_REUSEADDR`.
                socket.set_reuse_address(will_listen)?;
                Self::new(Kind::Ip(socket), peer.clone())
            }
            Address::Ipx(ref node, remote) => {
                let stream = node.start_connect(remote)?;
                Self::new(Kind::Ipx(node.clone(), stream), peer.clone())
            }
        }
    }

    /// Starts a second connection to the peer's port, between the same two host addresses, but from
    /// a new local port.
    pub fn connect_again(&self) -> io::Result<Self> {
        let kind = match (self.local()?, &self.peer) {
            (Address::Ip(mut local), &Address::Ip(remote)) => {
                local.set_port(0);
                Kind::Ip(start_connect(Some(local), remote)?)
            }
            (Address::Ipx(node, local), &Address::Ipx(_, remote)) => {
                let stream = node.start_connect_from(Scope::Host(local.host).port(0), remote)?;
                Kind::Ipx(node, stream)
            }
            _ => unreachable!("both ends of a connection are on one network layer"),
        };
        Self::new(kind, self.peer.clone())
    }

    /// Turns keep-alive on and Nagle's algorithm off, as RFC 2126 §6.1 and §6.2 ask.
    fn new(kind: Kind, peer: Address) -> io::Result<Self> {
        match &kind {
            Kind::Ip(socket) => {
                socket.set_keepalive(true)?;
                socket.set_tcp_nodelay(true)?;
            }
            Kind::Ipx(node, stream) => {
                node.set_keepalive(stream, true)?;
                node.set_nodelay(stream, true)?;
            }
        }
        let stream = Self { kind, peer };
        SockRef::from(&stream).set_nonblocking(true)?;
        Ok(stream)
    }

    pub fn local(&self) -> io::Result<Address> {
        match &self.kind {
            Kind::Ip(socket) => local_address(socket),
            Kind::Ipx(node, stream) => Ok(Address::Ipx(node.clone(), stream.local_addr())),
        }
    }

    /// The result of the attempt to connect. Call this once the socket is writable.
    pub fn connect_result(&self) -> io::Result<()> {
        let error = match &self.kind {
            Kind::Ip(socket) => socket.take_error()?,
            Kind::Ipx(_, stream) => stream.take_error()?,
        };
        error.map_or(Ok(()), Err)
    }

    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        match &self.kind {
            Kind::Ip(socket) => (&*socket).read(buffer),
            Kind::Ipx(_, stream) => (&*stream).read(buffer),
        }
    }

    pub fn write(&self, parts: &[IoSlice]) -> io::Result<usize> {
        SockRef::from(self).send_vectored_with_flags(parts, MSG_NOSIGNAL)
    }

    /// While `reset` is true, closing the socket sends a reset. So even a crash of the process
    /// cannot look like an orderly close, which in class 0 (the simplest variant) of ISO transport
    /// is only a FIN.
    pub fn set_reset_on_close(&self, reset: bool) -> io::Result<()> {
        match &self.kind {
            Kind::Ip(socket) => socket.set_linger(reset.then_some(Duration::ZERO)),
            Kind::Ipx(node, stream) => node.set_reset_on_close(stream, reset),
        }
    }

    /// Sends a FIN after what has been written.
    pub fn send_fin(&self) -> io::Result<()> {
        self.set_reset_on_close(false)?;
        SockRef::from(self).shutdown(Shutdown::Write)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.kind {
            Kind::Ip(socket) => socket.as_fd(),
            Kind::Ipx(_, stream) => stream.as_fd(),
        }
    }
}

fn start_connect(local: Option<SocketAddr>, remote: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(
        Domain::for_address(remote),
        Type::STREAM.nonblocking(),
        None,
    )?;
    local.map_or(Ok(()), |local| socket.bind(&local.into()))?;
    match socket.connect(&remote.into()) {
        Err(error) if error.raw_os_error() != Some(EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

fn local_address(socket: &Socket) -> io::Result<Address> {
    ip_address(socket.local_addr()?)
}

fn ip_address(address: socket2::SockAddr) -> io::Result<Address> {
    let address = address.as_socket().map(Address::Ip);
    address.ok_or_else(|| io::ErrorKind::InvalidData.into())
}

/// A listening socket.
#[derive(Debug)]
pub(crate) enum ListeningSocket {
    Ip(Socket),
    Ipx(Arc<Client>, ipxsock::TcpListener),
}

impl ListeningSocket {
    /// Binds and listens. Also returns the bound address, which has the real port if port 0 was
    /// given.
    pub fn open(address: &Address) -> io::Result<(Self, Address)> {
        match *address {
            Address::Ip(local) => {
                let domain = Domain::for_address(local);
                let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
                socket.set_reuse_address(true)?;
                socket.bind(&local.into())?;
                socket.listen(BACKLOG)?;
                let address = local_address(&socket)?;
                Ok((Self::Ip(socket), address))
            }
            Address::Ipx(ref node, local) => {
                let listener = node.listen(Scope::Host(local.host).port(local.port))?;
                listener.set_nonblocking(true)?;
                let address = Address::Ipx(node.clone(), local.host.port(listener.binding().port));
                Ok((Self::Ipx(node.clone(), listener), address))
            }
        }
    }

    pub fn accept(&self) -> io::Result<Stream> {
        match self {
            Self::Ip(listener) => {
                let (socket, peer) = listener.accept()?;
                Stream::new(Kind::Ip(socket), ip_address(peer)?)
            }
            Self::Ipx(node, listener) => {
                let stream = listener.accept()?;
                let peer = Address::Ipx(node.clone(), stream.peer_addr());
                Stream::new(Kind::Ipx(node.clone(), stream), peer)
            }
        }
    }
}

impl AsFd for ListeningSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Ip(socket) => socket.as_fd(),
            Self::Ipx(_, listener) => listener.as_fd(),
        }
    }
}
