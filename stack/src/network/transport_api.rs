//! The interface between the network layer and the transports: the [`Network`] trait and its types.

use std::num::NonZeroU8;
use std::time::Duration;

use ipxaddress::{Host, NetworkNumber};

use crate::Instant;
use crate::link::LinkId;
use crate::wire::Protocol;
use crate::wire::checksum::PseudoHeader;

/// The local and remote addresses of a packet, exactly as in its header. Both are in the same
/// address family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Path {
    pub local: Host,
    pub remote: Host,
}

impl Path {
    /// The pseudo header of a packet to the peer.
    pub fn outbound(self, protocol: Protocol) -> PseudoHeader {
        PseudoHeader {
            protocol,
            source: self.local,
            destination: self.remote,
        }
    }

    /// The pseudo header of a packet from the peer.
    pub fn inbound(self, protocol: Protocol) -> PseudoHeader {
        PseudoHeader {
            protocol,
            source: self.remote,
            destination: self.local,
        }
    }
}

/// What a transport needs to know about how a packet arrived.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival {
    pub path: Path,
    /// The network number of the link that the packet arrived on. In the packet's addresses,
    /// network 0 ("this network") is an alias for this number. It is 0 for IPv4.
    pub link_network: NetworkNumber,
    /// Whether the packet was a broadcast, which must never be answered with an error.
    pub broadcast: bool,
}

/// The fields of the IPv4 header that a socket can choose. IPX has none of them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct IpOptions {
    /// `IP_TOS`.
    pub type_of_service: u8,
    /// `IP_TTL`, or `None` for the default.
    pub time_to_live: Option<NonZeroU8>,
    /// The Don't Fragment flag, as chosen with `IP_MTU_DISCOVER`. With `None`, the flag is set in
    /// TCP's packets and clear in all others.
    pub dont_fragment: Option<bool>,
}

/// Why a packet was not sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SendError {
    /// The link's queue is full. The stack wakes TCP's blocked connections when the queue has room
    /// again.
    Busy(LinkId),
    /// There is no route at the moment, or the packet exceeds the route's MTU and may not be
    /// fragmented. TCP treats the packet as lost, and UDP reports an error.
    NoRoute,
}

/// The meaning of an ICMP error about a packet that we sent. IPX has no equivalent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IcmpError {
    /// The host has no such port or protocol.
    Refused,
    /// The host or its network cannot be reached, perhaps only for now.
    Unreachable,
    /// The packet exceeded the path MTU. `max_payload` is that MTU less the network header.
    TooBig { max_payload: usize },
}

/// The network layers, as a transport sees them.
pub(crate) trait Network {
    /// Whether `host` is one of this node's addresses.
    fn is_local(&self, host: Host) -> bool;

    /// Whether `host` is a broadcast address.
    fn is_broadcast(&self, host: Host) -> bool;

    /// The address to send from, or `None` if `remote` cannot be reached.
    fn source_for(&self, remote: Host) -> Option<Host>;

    /// The path MTU less the network header: room for a TCP header and its data. Without a route,
    /// an MTU of 576 is assumed.
    fn max_payload(&self, remote: Host) -> usize;

    /// The delay that IPX's routing protocol, RIP, advertises for the route to `remote`. It is zero
    /// if there is no route, and for IPv4.
    fn path_delay(&self, _remote: Host) -> Duration {
        Duration::ZERO
    }

    /// Sends one TCP segment or UDP datagram of `len` bytes. `fill` writes it in place, including
    /// the TCP or UDP header and its checksum.
    ///
    /// A TCP segment must fit [`Network::max_payload`]; a larger UDP datagram is fragmented, unless
    /// it is IPv4 with Don't Fragment set. If `send` returns an error, it has not called `fill`.
    fn send(
        &mut self,
        now: Instant,
        protocol: Protocol,
        path: Path,
        ip: IpOptions,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError>;
}
