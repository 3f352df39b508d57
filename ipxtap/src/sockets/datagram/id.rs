//! One interface to the stack's UDP sockets and raw IPX sockets. On a raw IPX socket, a program
//! sends and receives IPX packets directly, without a transport protocol.

use ipxcontrol::Header;
use ipxstack::Error;
use ipxstack::address::{Endpoint, Host};
use ipxstack::network::IpOptions;
use ipxstack::raw::{self, Outgoing};
use ipxstack::udp::SocketId;
use ipxstack::wire::{rip, sap};

use crate::context::Context;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum DatagramId {
    Udp(SocketId),
    /// A raw IPX socket, identified by what it is bound to. For such a socket, an endpoint's `port`
    /// is an IPX socket number.
    Raw(raw::Binding),
}

impl DatagramId {
    pub fn close(self, cx: &mut Context) {
        match self {
            Self::Udp(id) => cx.stack.udp_close(id),
            Self::Raw(binding) => cx.stack.raw_close(binding),
        }
    }

    /// Sets or clears the peer. As in Linux, a connected raw IPX socket still receives from every
    /// host, so the stack need not know its peer.
    pub fn connect(self, cx: &mut Context, remote: Option<Endpoint>) -> Result<(), Error> {
        match (self, remote) {
            (Self::Udp(id), Some(remote)) => cx.stack.udp_connect(id, remote).map(drop),
            (Self::Udp(id), None) => cx.stack.udp_disconnect(id),
            (Self::Raw(_), _) => Ok(()),
        }
    }

    /// Whether `data` advertises routes or services. That is true of every packet of RIP or of SAP
    /// (the Service Advertising Protocol) except a request.
    pub fn is_advertisement(self, remote: Endpoint, data: &[u8]) -> bool {
        // The first two bytes are the operation: 1 is a RIP or SAP request, and 3 is SAP's request
        // for the nearest server.
        matches!(self, Self::Raw(_))
            && [rip::SOCKET, sap::SOCKET].contains(&remote.port)
            && !matches!(data, [0, 1 | 3, ..])
    }

    /// Sends one datagram.
    pub fn send(
        self,
        cx: &mut Context,
        remote: Endpoint,
        header: &Header,
        data: &[u8],
    ) -> Result<(), Error> {
        match (self, remote.host) {
            (Self::Udp(id), _) => {
                let ip = IpOptions {
                    type_of_service: header.type_of_service,
                    time_to_live: header.time_to_live,
                    dont_fragment: Some(header.dont_fragment),
                };
                cx.stack.udp().set_ip_options(id, ip);
                cx.stack.udp_send(cx.now, id, remote, data)
            }
            (Self::Raw(from), Host::Ipx(address)) => cx.stack.raw_send(
                cx.now,
                &Outgoing {
                    from,
                    to: (address, remote.port),
                    packet_type: header.packet_type,
                    may_fragment: header.may_fragment,
                    data,
                },
            ),
            (Self::Raw(_), Host::Inet(_)) => Err(Error::Unreachable),
        }
    }
}
