//! What clients ask about the networks that a node (a running `ipxtap` daemon) is on.
//!
//! A *station* is any machine on an IPX network. RIP is the protocol that advertises IPX routes,
//! and SAP the one that advertises services.

use std::ops::RangeInclusive;
use std::time::Duration;

use ipxaddress::{Endpoint, IpxAddress, NetworkNumber, Node};
use serde::{Deserialize, Serialize};

use crate::LinkStatus;

/// A request about links, routes or services. A table is returned in pages, and ends with an empty
/// page.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are described with their request")]
pub enum NetworkRequest {
    /// Gets a page of links, after skipping the first `skip`. This is for a node with more links
    /// than fit in a [`Status`](crate::Status).
    Links { skip: u32 },
    /// Gets the first page of routes, or the page after a given network.
    Routes { after: Option<NetworkNumber> },
    /// Gets the first page of services, or the page after a given service.
    Services { after: Option<ServiceKey> },
    /// Gets the first page of stations, or the page after a given [`Station::link_id`] and node
    /// address.
    Stations { after: Option<(u64, Node)> },
    /// Gets a socket on which each message is a [`Captured`].
    Capture,
    /// Like `Capture`, for every packet that the node drops, and no others.
    CaptureDrops,
    /// Gets a *divert socket*, which bypasses the node's own TCP and UDP. Each message on it is a
    /// whole IPX packet to or from `peer`.
    Divert { peer: IpxAddress },
}

/// The answer to a [`NetworkRequest`]. It may be as long as [`MAX_MESSAGE`](crate::MAX_MESSAGE).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum NetworkReply {
    /// A page of links.
    Links(Vec<LinkStatus>),
    /// A page of routes.
    Routes(Vec<Route>),
    /// A page of services.
    Services(Vec<Service>),
    /// A page of stations.
    Stations(Vec<Station>),
    /// The capture has started, and its socket is attached to the answer.
    Capturing,
    /// The divert socket is open, and is attached to the answer.
    Diverting(Diversion),
}

/// What the owner of a divert socket needs to know to build its packets.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diversion {
    /// The address to send from.
    pub source: IpxAddress,
    /// The TCP and UDP ports whose packets go to the divert socket, and not to the node's own TCP
    /// and UDP.
    pub ports: RangeInclusive<u16>,
    /// The path MTU to the peer: the largest packet that the node's own protocols would send it.
    pub path_mtu: usize,
    /// The largest packet that the link carries.
    pub link_mtu: usize,
    /// Whether the peer is on the same Ethernet as the node. If so, every packet written to the
    /// divert socket goes to the peer's MAC address, whatever addresses the packet's IPX header
    /// has, and no other station receives it.
    pub is_on_ethernet: bool,
}

/// A station from which a link has received packets.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Station {
    /// The link's name.
    pub link: String,
    /// The link's number in the stack. The circuits of one WAN `--link` share a name, but each has
    /// its own number.
    pub link_id: u64,
    /// The station's node address, which on Ethernet is its MAC address.
    pub node: Node,
    /// The source network of the station's own packets. `None` if the station has only forwarded
    /// the packets of others.
    pub network: Option<NetworkNumber>,
    /// On Ethernet, the station's framing: how it puts IPX in an Ethernet frame.
    pub framing: Option<String>,
    /// The seconds since its latest packet.
    pub age: u64,
    /// How many IPX packets the link has received from it.
    pub packets: u64,
    /// If the station is a DOSBox client, the IP address and UDP port from which it tunnels IPX.
    pub remote: Option<String>,
}

/// The best route for an entry of the RIP table (a network) or of the SAP table (a service).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// The link, or `None` for a router's internal network (a virtual network inside the router)
    /// and for a route that a program on the node advertises.
    pub link: Option<String>,
    /// The node address of the neighbour that advertised the entry, or `None` if the entry is this
    /// node's own.
    pub via: Option<Node>,
    /// The number of routers on the way, as the neighbour advertised it.
    pub hops: u16,
    /// The seconds until the entry expires, unless it is advertised again. `None` for this node's
    /// own entries, which never expire.
    pub expires_in: Option<u32>,
}

/// An entry of the RIP table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// The destination.
    pub network: NetworkNumber,
    /// The delay as advertised, in ticks of 55 ms.
    pub ticks: u16,
    /// The next hop.
    pub path: Path,
}

/// The fields that identify a service.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServiceKey {
    /// The server's name, as it came from the network.
    pub name: Vec<u8>,
    /// What kind of service it is.
    pub service_type: u16,
    /// The server.
    pub address: IpxAddress,
    /// The IPX socket number that it serves on.
    pub socket: u16,
}

/// An entry of the SAP table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    /// The service's name, type and address.
    pub key: ServiceKey,
    /// Whether another node claims the same name and type.
    pub is_contested: bool,
    /// The link and neighbour that advertised the service.
    pub path: Path,
}

/// A frame that a link has carried, or a packet that the node has dropped.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Captured {
    /// The time of the capture, since the Unix epoch.
    pub time: Duration,
    /// The link's name.
    pub link: String,
    /// Whether the node was sending the frame, and not receiving it.
    pub is_outgoing: bool,
    /// How many frames were left out since the previous message, because the reader was too slow.
    pub missed: u64,
    /// The frame, in Ethernet format whatever the type of the link. It is empty for a dropped
    /// packet whose bytes are not known.
    pub frame: Vec<u8>,
    /// Why the node dropped the packet, if it did.
    pub drop: Option<Dropped>,
}

/// Why the node has dropped a packet.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dropped {
    /// The reason's stable name, such as `tcp_bad_checksum`.
    pub reason: String,
    /// An explanation for people, with the values that matter.
    pub detail: String,
    /// For a packet whose [`Captured::frame`] is empty, its source and destination, if they are
    /// known. Port 0 means that the port is unknown.
    pub endpoints: Option<(Endpoint, Endpoint)>,
}

impl Captured {
    /// The longest message that holds one captured frame.
    pub const MAX_LEN: usize = 256 << 10;
}
