//! All that TCP and UDP know of a network layer: addresses, a pseudo header and a path MTU.

use std::time::Duration;

use ipxaddress::{Host, NetworkNumber};

use crate::Instant;
use crate::link::LinkId;
use crate::wire::Protocol;
use crate::wire::checksum::PseudoHeader;

/// The two addresses of a packet as they stand on the wire, seen from this node. They are always
/// of one family.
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

    /// That of a packet from the peer.
    pub fn inbound(self, protocol: Protocol) -> PseudoHeader {
        PseudoHeader {
            protocol,
            source: self.remote,
            destination: self.local,
        }
    }
}

/// Where a received packet came from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival {
    pub path: Path,
    /// The number of the link that it arrived on, for which network 0 is another name.
    pub link_network: NetworkNumber,
    /// It was sent to every station, so nobody answers it with an error.
    pub broadcast: bool,
}

/// Why a packet was not sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SendError {
    /// The link's queue is full. The transport is told when it has room again.
    Busy(LinkId),
    /// No link leads there now. The packet counts as lost.
    NoRoute,
}

/// What an ICMP error says of a packet that we sent. IPX has no such thing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IcmpError {
    /// The host has no such port or protocol.
    Refused,
    /// The host or its network cannot be reached, perhaps only for now.
    Unreachable,
    /// A link on the way carries no more than this, without the network header.
    TooBig { max_payload: usize },
}

/// The network layers, as a transport sees them.
pub(crate) trait Network {
    /// Whether `host` is one of this node's addresses.
    fn is_local(&self, host: Host) -> bool;

    /// Whether `host` means every station of a network.
    fn is_broadcast(&self, host: Host) -> bool;

    /// The address to send from, or `None` if `remote` cannot be reached.
    fn source_for(&self, remote: Host) -> Option<Host>;

    /// The path MTU less the network header: room for a TCP header and its data.
    fn max_payload(&self, remote: Host) -> usize;

    /// How long routing says that a packet takes to get there, or zero if it does not say.
    fn path_delay(&self, _remote: Host) -> Duration {
        Duration::ZERO
    }

    /// Sends one packet of `len` bytes, which `fill` writes in place, header and checksum included.
    ///
    /// A TCP segment must fit [`Network::max_payload`]; a larger UDP datagram is fragmented. `fill`
    /// is not called if this fails.
    fn send(
        &mut self,
        now: Instant,
        protocol: Protocol,
        path: Path,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError>;
}
