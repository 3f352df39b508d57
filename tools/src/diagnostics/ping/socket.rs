//! A raw IPX socket that sends Novell echo requests (IPX's ping) and receives the replies.

use std::os::fd::{AsFd, BorrowedFd};

use ipxstack::address::{Endpoint, Host, IpxAddress};
use ipxstack::wire::echo::{self, Echo};
use ipxstack::wire::ipx::PACKET_EXCHANGE;
use nix::errno::Errno;

use crate::diagnostics::daemon::DaemonConnection;
use crate::raw_socket::{self, RawSocket};

pub struct EchoSocket {
    socket: RawSocket,
    target: Endpoint,
}

pub enum Received {
    Reply {
        from: IpxAddress,
        id: u16,
        data: Vec<u8>,
    },
    /// A request could not be sent.
    Error(Errno),
    /// A packet that is not an echo reply.
    Other,
}

impl EchoSocket {
    pub fn open(daemon: &DaemonConnection, to: IpxAddress) -> anyhow::Result<Self> {
        let target = Host::Ipx(to).port(echo::SOCKET);
        // 0 asks for any free IPX socket number.
        let socket = RawSocket::open(&daemon.0, 0)?;
        // Only a connected socket is told of send errors. A connected raw socket still receives
        // from every host, so it also gets the replies to a broadcast.
        socket.connect(&daemon.0, target)?;
        Ok(Self { socket, target })
    }

    pub fn send(&self, id: u16, data: &[u8]) -> anyhow::Result<()> {
        let request = Echo {
            is_reply: false,
            id,
            data,
        };
        (self.socket).send(self.target, PACKET_EXCHANGE, &request.emit())
    }

    pub fn receive(&mut self) -> anyhow::Result<Received> {
        Ok(match self.socket.receive()? {
            raw_socket::Received::Error(errno) => Received::Error(errno),
            raw_socket::Received::Packet { from, data } => match (from.host, Echo::parse(data)) {
                (Host::Ipx(from), Ok(reply)) if reply.is_reply => Received::Reply {
                    from,
                    id: reply.id,
                    data: reply.data.into(),
                },
                _ => Received::Other,
            },
        })
    }
}

impl AsFd for EchoSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
