//! The packet formats of Novell's diagnostic responder, by which tools discover a network's
//! stations. A tool broadcasts a *configuration request*, and each station lists its *components*:
//! the pieces of network software that it runs.

use ipxaddress::{IpxAddress, Node};

use super::Malformed;
use super::ipx::{HEADER_LEN, MIN_MTU};

/// The IPX socket that requests are sent to.
pub const SOCKET: u16 = 0x0456;

/// The payload of a request that every station answers: a list of zero excluded stations.
pub const REQUEST_TO_ALL: &[u8] = &[0];

/// The start of every response: version 1.0, and a socket number for further queries over SPX
/// (Novell's reliable transport). That number is 0, because we answer no such queries.
const PREAMBLE: [u8; 4] = [1, 0, 0, 0];

// The types of component.
const IPX_AND_SPX: u8 = 0;
const ROUTER_DRIVER: u8 = 1;
const LAN_DRIVER: u8 = 2;
/// This component is followed by the router's networks.
const ROUTER: u8 = 5;

/// The length of a router's entry for one network: one byte for the [`Attachment`], and ten for the
/// router's address on that network.
const NETWORK_LEN: usize = 11;

/// A configuration request.
#[derive(Debug, Clone, Copy)]
pub struct Request<'a> {
    /// The node addresses of the stations that must not answer. A tool repeats its broadcast and
    /// excludes the stations that it has already found, so that their responses cannot crowd out
    /// those of the others.
    pub excluded: &'a [[u8; 6]],
}

impl<'a> Request<'a> {
    /// Parses the payload of an IPX packet: a count, and that many node addresses. Tools often send
    /// their whole buffer, so further bytes are ignored. An empty payload excludes no station.
    pub fn parse(packet: &'a [u8]) -> Result<Self, Malformed> {
        let (&count, nodes) = packet.split_first().unwrap_or((&0, &[]));
        let excluded = (nodes.as_chunks().0.get(..count.into())).ok_or(Malformed::Length)?;
        Ok(Self { excluded })
    }

    /// Whether the station `node` must not answer.
    pub fn excludes(&self, node: Node) -> bool {
        self.excluded.contains(&node.0)
    }
}

/// How a router is attached to a network.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Attachment {
    /// By a network card.
    Lan = 0,
    /// The network is the router's internal network, which is virtual and has no link.
    Virtual = 1,
    /// By a WAN line to a remote router.
    Remote = 2,
}

/// Builds the payload of a host's response.
pub fn emit_host() -> Vec<u8> {
    // The 2 is the number of components.
    [&PREAMBLE[..], &[2, IPX_AND_SPX, LAN_DRIVER]].concat()
}

/// Builds the payload of a router's response, with as many of its `networks` as fit the smallest
/// MTU.
pub fn emit_router(networks: &[(Attachment, IpxAddress)]) -> Vec<u8> {
    // The 3 is the number of components. One more byte, the number of networks, follows them.
    let mut packet = [&PREAMBLE[..], &[3, IPX_AND_SPX, ROUTER_DRIVER, ROUTER]].concat();
    let room = MIN_MTU - HEADER_LEN - packet.len() - 1;
    let networks = &networks[..networks.len().min(room / NETWORK_LEN)];
    packet.push(networks.len() as u8);
    for &(attachment, address) in networks {
        packet.push(attachment as u8);
        packet.extend(address.octets());
    }
    packet
}
