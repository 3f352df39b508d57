//! Builds the IP packets for a gateway's kernel (the Linux IP stack behind its TUN device), and
//! queues them.

use std::net::IpAddr;

use super::Gateway;
use super::icmp::{self, Body, Kind};
use crate::wire::ip::{self, pseudo_header};
use crate::wire::{Protocol, ipv4, tcp, udp};

/// How much of a packet an ICMP error quotes: enough for its IP header and its TCP or UDP header.
const QUOTED_LEN: usize = 128;

impl Gateway {
    /// The kernel's address in the same IP version as `other`.
    pub fn address_for(&self, other: IpAddr) -> IpAddr {
        match other {
            IpAddr::V4(_) => self.config.ipv4.into(),
            IpAddr::V6(_) => self.config.ipv6.into(),
        }
    }

    /// Queues a TCP segment for the kernel, with the IP source address `from`. Like the other
    /// `write` methods, it returns `false` if the packet was dropped.
    pub fn write_tcp(&mut self, from: IpAddr, header: &tcp::Header, data: &[u8]) -> bool {
        let len = header.wire_len() + data.len();
        self.admit(from, Protocol::Tcp.ip_number(), len)
            .map(|ip_header| self.to_kernel.push_tcp(ip_header, header, data))
            .is_some()
    }

    /// Queues a UDP datagram for the kernel. It needs no fragmentation, because a TUN device's MTU
    /// limits only what the kernel sends.
    pub fn write_udp(&mut self, from: IpAddr, datagram: &udp::Datagram) -> bool {
        let pseudo = pseudo_header(Protocol::Udp, from, self.address_for(from));
        let fill = |packet: &mut [u8]| datagram.emit(packet, &pseudo);
        self.write(from, Protocol::Udp.ip_number(), datagram.wire_len(), fill)
    }

    /// Queues an ICMP or ICMPv6 error saying that `packet`, which the kernel sent, cannot reach
    /// `host`. This makes a `connect` fail at once.
    pub fn write_unreachable(&mut self, host: IpAddr, packet: &[u8]) -> bool {
        let body = Body {
            parameters: [0; 4],
            data: &packet[..packet.len().min(QUOTED_LEN)],
        };
        self.write_icmp(host, Kind::HostUnreachable, &body)
    }

    /// Queues an ICMP or ICMPv6 message for the kernel.
    pub fn write_icmp(&mut self, from: IpAddr, kind: Kind, body: &Body) -> bool {
        let to = self.address_for(from);
        let fill = |message: &mut [u8]| body.emit(kind, from, to, message);
        self.write(from, icmp::protocol_number(from), body.wire_len(), fill)
    }

    fn write(
        &mut self,
        from: IpAddr,
        protocol: u8,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> bool {
        self.admit(from, protocol, len)
            .map(|header| fill(self.to_kernel.push(&header, len)))
            .is_some()
    }

    /// The header for a packet with a payload of `len` bytes, or `None` if the packet must be
    /// dropped, because the queue is full or the payload is too long.
    fn admit(&self, from: IpAddr, protocol: u8, len: usize) -> Option<ip::Header> {
        (!self.to_kernel.is_full() && len <= ipv4::MAX_PAYLOAD).then(|| ip::Header {
            source: from,
            destination: self.address_for(from),
            protocol,
        })
    }
}
