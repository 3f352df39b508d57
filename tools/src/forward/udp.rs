//! Forwards UDP datagrams. Each client gets its own *upstream* socket, connected to the server. The
//! socket on which a reply arrives shows which client it is for.

use std::io;
use std::net::{self, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Context;
use hashlink::LruCache;
use ipxsock::{Endpoint, Scope};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockRef;

use crate::args::host_port::ResolvedAddress;

/// Beyond this limit, the socket of the client that has gone longest without sending is closed.
const MAX_CLIENTS: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Peer {
    Ipx(Endpoint),
    Ip(SocketAddr),
}

enum Socket {
    Ipx(ipxsock::UdpSocket),
    Ip(net::UdpSocket),
}

pub(super) fn forward(from: &ResolvedAddress, to: &ResolvedAddress) -> anyhow::Result<()> {
    let listener = match from {
        ResolvedAddress::Ipx(daemon, endpoint) => daemon
            .bind(Scope::Host(endpoint.host).port(endpoint.port))
            .map(Socket::Ipx),
        ResolvedAddress::Ip(addresses) => net::UdpSocket::bind(addresses[0]).map(Socket::Ip),
    };
    let listener = listener
        .and_then(Socket::into_nonblocking)
        .with_context(|| from.cannot_listen())?;
    // This socket is not kept. Opening it checks that there is a route to the server, and gives
    // the server's address.
    let (_, server) = Socket::connected_to(to).with_context(|| format!("cannot reach {to}"))?;
    eprintln!("ipx: forwarding UDP from {from} to {to}");

    let mut clients: LruCache<Peer, Socket> = LruCache::new(MAX_CLIENTS);
    let mut buffer = vec![0; usize::from(u16::MAX)];
    loop {
        let sockets = clients.iter().map(|(_, socket)| socket).chain([&listener]);
        let mut fds: Vec<_> = sockets
            .map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        if let Err(errno) = poll(&mut fds, PollTimeout::NONE)
            && errno != Errno::EINTR
        {
            return Err(errno.into());
        }
        for ((&client, upstream_socket), _) in clients
            .iter()
            .zip(&fds)
            .filter(|(_, fd)| fd.any() == Some(true))
        {
            if let Some((len, _)) = ignore_loss(upstream_socket.receive(&mut buffer))? {
                ignore_loss(listener.send(&buffer[..len], client))?;
            }
        }
        let Some((len, client)) = ignore_loss(listener.receive(&mut buffer))? else {
            continue;
        };
        if !clients.contains_key(&client)
            && let Some((upstream_socket, _)) = ignore_loss(Socket::connected_to(to))?
        {
            clients.insert(client, upstream_socket);
        }
        if let Some(upstream_socket) = clients.get(&client) {
            ignore_loss(upstream_socket.send(&buffer[..len], server))?;
        }
    }
}

/// Treats an error as the loss of one datagram, unless it means that the daemon has stopped.
fn ignore_loss<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NetworkDown => Err(error),
        result => Ok(result.ok()),
    }
}

impl Socket {
    /// Opens a socket that is connected to `address`. Also returns the peer to send to.
    fn connected_to(address: &ResolvedAddress) -> io::Result<(Self, Peer)> {
        let (socket, peer) = match address {
            ResolvedAddress::Ipx(daemon, endpoint) => {
                let socket = daemon.bind(Scope::Family(endpoint.host.family()).port(0))?;
                daemon.associate(&socket, *endpoint)?;
                (Self::Ipx(socket), Peer::Ipx(*endpoint))
            }
            ResolvedAddress::Ip(addresses) => {
                let socket = match addresses[0] {
                    SocketAddr::V4(_) => net::UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
                    SocketAddr::V6(_) => net::UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
                };
                socket.connect(addresses[0])?;
                (Self::Ip(socket), Peer::Ip(addresses[0]))
            }
        };
        Ok((socket.into_nonblocking()?, peer))
    }

    fn into_nonblocking(self) -> io::Result<Self> {
        SockRef::from(&self).set_nonblocking(true)?;
        Ok(self)
    }

    fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Peer)> {
        match self {
            Self::Ipx(socket) => socket
                .recv_from(buffer)
                .map(|(len, peer)| (len, Peer::Ipx(peer))),
            Self::Ip(socket) => socket
                .recv_from(buffer)
                .map(|(len, peer)| (len, Peer::Ip(peer))),
        }
    }

    fn send(&self, data: &[u8], peer: Peer) -> io::Result<()> {
        match (self, peer) {
            (Self::Ipx(socket), Peer::Ipx(peer)) => socket.send_to(data, peer),
            (Self::Ip(socket), Peer::Ip(peer)) => socket.send_to(data, peer).map(drop),
            _ => {
                unreachable!("a socket and its peers are on the same network layer")
            }
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Ipx(socket) => socket.as_fd(),
            Self::Ip(socket) => socket.as_fd(),
        }
    }
}
