//! A raw IPX socket that sends echo requests and receives the replies.

use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, ensure};
use ipxcontrol::{Address, Failure, Header, Local, SocketKey, Spec};
use ipxstack::address::{Host, IpxAddress, Node};
use ipxstack::wire::echo::{self, Echo};
use ipxstack::wire::ipx::PACKET_EXCHANGE;
use nix::errno::Errno;
use socket2::Socket;

use crate::diagnostics::daemon::DaemonConnection;

pub struct EchoSocket {
    socket: Socket,
    key: SocketKey,
    target: Address,
    buffer: Vec<u8>,
}

pub enum Received {
    Reply {
        from: IpxAddress,
        id: u16,
        data: Vec<u8>,
    },
    /// A request could not be sent.
    Error(Errno),
    Other,
}

impl EchoSocket {
    pub fn open(daemon: &DaemonConnection, to: IpxAddress) -> anyhow::Result<Self> {
        let target = Address::AfIpx(Host::Ipx(to).port(echo::SOCKET));
        let (socket, description) = daemon.0.open_socket(Spec::Datagram {
            local: Local::Raw(0),
            is_published: true,
            is_shared: false,
            // Connect the socket, because only a connected socket is told of send errors. It still
            // receives replies from any address.
            peer: (to.node != Node::BROADCAST).then_some(target),
        })?;
        Ok(Self {
            socket: OwnedFd::from(socket).into(),
            key: description.key,
            target,
            buffer: vec![0; Header::LEN + Header::MAX_RAW_DATA],
        })
    }

    pub fn send(&self, id: u16, data: &[u8]) -> anyhow::Result<()> {
        let header = Header {
            packet_type: PACKET_EXCHANGE,
            ..Header::with_remote(self.target)
        };
        let request = Echo {
            is_reply: false,
            id,
            data,
        };
        let message = [&header.to_bytes(self.key)[..], &request.emit()].concat();
        self.socket
            .send(&message)
            .map(drop)
            .context("the daemon has stopped")
    }

    pub fn receive(&mut self) -> anyhow::Result<Received> {
        let len = self.socket.read(&mut self.buffer).unwrap_or(0);
        ensure!(len > 0, "the daemon has stopped");
        let (header, data) =
            Header::parse(self.key, &self.buffer[..len]).ok_or_else(Failure::unexpected)?;
        let sender = match header.remote {
            Some(Address::AfIpx(remote)) => Some(remote.host),
            _ => None,
        };
        Ok(match (sender, Echo::parse(data)) {
            _ if header.errno != 0 => Received::Error(Errno::from_raw(header.errno.into())),
            (Some(Host::Ipx(from)), Ok(reply)) if reply.is_reply => Received::Reply {
                from,
                id: reply.id,
                data: reply.data.into(),
            },
            _ => Received::Other,
        })
    }
}

impl AsFd for EchoSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
