//! The classes of traffic that share a link's transmit queue.

use crate::wire::Protocol;

/// The kind of sender that has queued a packet. Each class has its own limit in the queue. If they
/// shared one limit, the class that the stack serves first would take all the room that a slow
/// device frees, and starve the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TrafficClass {
    Tcp,
    Udp,
    Spx,
    /// Sockets on which programs send IPX packets directly.
    Raw,
    /// The Linux kernel's TCP and UDP, which a gateway (a TUN device) translates to IPX.
    Gateway,
    /// ICMP, and IPX echoes (pings). Some echoes, such as those that a router forwards, use the
    /// link's control queue instead, which is separate and has no classes.
    Diagnostic,
    Arp,
    /// Divert sockets, through which the conformance tester `ipx check` sends whole IPX packets
    /// that it has built.
    Divert,
    /// Packets that a router forwards.
    Forwarded,
}

impl TrafficClass {
    pub const COUNT: usize = Self::Forwarded as usize + 1;

    /// The class of an IPv4 datagram with this protocol number.
    pub fn of_ip(protocol: u8) -> Self {
        Protocol::from_ip_number(protocol).map_or(Self::Diagnostic, Self::from)
    }
}

impl From<Protocol> for TrafficClass {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::Tcp => Self::Tcp,
            Protocol::Udp => Self::Udp,
        }
    }
}
