//! A program's own kernel socket, which the daemon holds so that a wildcard keeps its IP clients.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use ipxcontrol::{Address, Envelope, Failure, Receipt};
use mio::Registry;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
};
use socket2::{Protocol, SockRef, Socket};

use super::Context;
use super::pair::RoomWatch;
use crate::registry::Watching;
use crate::token::Watched;

pub(crate) struct Kernel {
    pub socket: Socket,
    pub readable: bool,
    pub(super) room: RoomWatch,
}

impl Kernel {
    /// Takes what a client sent, if it is a socket of that protocol. Anything else might block.
    pub fn adopt(descriptor: OwnedFd, protocol: Protocol) -> Result<Self, Failure> {
        let socket = Socket::from(descriptor);
        if socket.protocol()? != Some(protocol) || socket.local_addr()?.as_socket().is_none() {
            return Err(Failure::new(
                libc::EPROTOTYPE,
                "the kernel socket is of the wrong kind",
            ));
        }
        Ok(Self {
            socket,
            readable: true,
            room: RoomWatch::default(),
        })
    }

    pub fn watch(&self, registry: &Registry, index: usize) -> io::Result<()> {
        self.socket.set_nonblocking(true)?;
        let token = Watched::Kernel(index);
        registry.watch(&self.socket, token)
    }

    pub fn release(kernel: &mut Option<Self>, cx: &Context) {
        if let Some(Self { socket, .. }) = kernel.take() {
            // Closing is not enough while the program has a copy. This fails, harmlessly, for a
            // socket that only held a port.
            cx.registry.unwatch(&socket);
        }
    }
}

/// Accepts an IP client, ready for a listener's queue. A linger that the program chose is left alone.
pub(crate) fn accept(listener: BorrowedFd) -> io::Result<(Socket, Envelope)> {
    let (socket, remote) = SockRef::from(&listener).accept()?;
    let remote = remote.as_socket().ok_or(io::ErrorKind::InvalidData)?;
    let is_marked =
        matches!(socket.linger(), Ok(None)) && socket.set_linger(Some(Duration::ZERO)).is_ok();
    let envelope = Envelope {
        receipt: is_marked.then_some(Receipt::Linger),
        ..Envelope::with_remote(Address::Ip(remote))
    };
    Ok((socket, envelope))
}

/// Receives one datagram into `buffer`.
pub(crate) fn receive(socket: BorrowedFd, buffer: &mut [u8]) -> io::Result<(Envelope, usize)> {
    let mut control = Control([0; 512]);
    let mut parts = [IoSliceMut::new(buffer)];
    let fd = socket.as_raw_fd();
    let message =
        recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut control.0), MsgFlags::MSG_DONTWAIT)?;
    let remote = message
        .address
        .and_then(socket_address)
        .ok_or(io::ErrorKind::InvalidData)?;
    let mut envelope = Envelope::with_remote(Address::Ip(remote));
    for note in message.cmsgs().into_iter().flatten() {
        let (local, interface): (IpAddr, _) = match note {
            ControlMessageOwned::Ipv4PacketInfo(info) => (
                Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into(),
                info.ipi_ifindex as u32,
            ),
            ControlMessageOwned::Ipv6PacketInfo(info) => (
                Ipv6Addr::from(info.ipi6_addr.s6_addr).into(),
                info.ipi6_ifindex,
            ),
            _ => continue,
        };
        (envelope.local, envelope.interface) = (Some(Address::Ip((local, 0).into())), interface);
    }
    Ok((envelope, message.bytes))
}

/// With `IP_RECVERR` each error also queues a report, and unread reports crowd out datagrams.
pub(crate) fn forget_error_reports(socket: BorrowedFd) {
    // More than a receive buffer holds.
    for _ in 0..4096 {
        if SockRef::from(&socket)
            .recv_with_flags(&mut [], libc::MSG_ERRQUEUE | libc::MSG_DONTWAIT)
            .is_err()
        {
            return;
        }
    }
}

/// Sends one datagram, from the envelope's local address if that can be a source.
pub(crate) fn send(socket: BorrowedFd, envelope: &Envelope, data: &[u8]) -> io::Result<usize> {
    let remote = match envelope.remote {
        Some(Address::Ip(remote)) => Some(SockaddrStorage::from(remote)),
        _ => None,
    };
    let send = |control: &[ControlMessage]| {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        sendmsg(
            socket.as_raw_fd(),
            &[IoSlice::new(data)],
            control,
            flags,
            remote.as_ref(),
        )
        .inspect_err(|_| forget_error_reports(socket))
    };
    let Some(Address::Ip(local)) = envelope.local else {
        return Ok(send(&[])?);
    };
    let sent = match local.ip().to_canonical() {
        IpAddr::V4(local) => send(&[ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
            ipi_ifindex: envelope.interface as i32,
            ipi_spec_dst: libc::in_addr {
                s_addr: local.to_bits().to_be(),
            },
            ipi_addr: libc::in_addr { s_addr: 0 },
        })]),
        IpAddr::V6(local) => send(&[ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
            ipi6_ifindex: envelope.interface,
            ipi6_addr: libc::in6_addr {
                s6_addr: local.octets(),
            },
        })]),
    };
    Ok(sent.or_else(|_| send(&[]))?)
}

/// Room for control messages, aligned as their headers are.
#[repr(align(8))]
struct Control([u8; 512]);

fn socket_address(address: SockaddrStorage) -> Option<SocketAddr> {
    let ipv4 = address.as_sockaddr_in().map(|&address| address.into());
    ipv4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
}
