//! What clients ask about the networks that a node is on.

use std::time::Duration;

use ipxaddress::{IpxAddress, NetworkNumber, Node};
use serde::{Deserialize, Serialize};

use crate::LinkStatus;

/// A request about links, routes or services. A table comes in pages, and ends with an empty one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are described with their request")]
pub enum NetworkRequest {
    /// Gets the links that did not fit a [`Status`](crate::Status).
    Links { skip: u32 },
    /// Gets the routes from the start, or from behind one.
    Routes { after: Option<NetworkNumber> },
    /// Gets the services likewise.
    Services { after: Option<ServiceKey> },
    /// Gets a socket on which each message is a [`Captured`].
    Capture,
}

/// Its answer, which may be as long as [`MAX_MESSAGE`](crate::MAX_MESSAGE).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum NetworkReply {
    /// A page of links.
    Links(Vec<LinkStatus>),
    /// A page of routes.
    Routes(Vec<Route>),
    /// A page of services.
    Services(Vec<Service>),
    /// The socket comes with this.
    Capturing,
}

/// The best way to a network or a service.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// The link, or `None` for a router's internal network.
    pub link: Option<String>,
    /// The neighbour that advertised it, or `None` if it is the node's own.
    pub via: Option<Node>,
    /// The hops, as advertised.
    pub hops: u16,
    /// The seconds until it goes, unless it is advertised again.
    pub expires_in: Option<u32>,
}

/// An entry of the RIP table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// Where it leads.
    pub network: NetworkNumber,
    /// The delay, as advertised.
    pub ticks: u16,
    /// The way there.
    pub path: Path,
}

/// What tells one service from another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServiceKey {
    /// The server's name, as it came from the network.
    pub name: Vec<u8>,
    /// What kind of service it is.
    pub service_type: u16,
    /// The server.
    pub address: IpxAddress,
    /// The socket that it serves on.
    pub socket: u16,
}

/// An entry of the SAP table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    /// Which it is.
    pub key: ServiceKey,
    /// Another node claims the same name and type.
    pub is_contested: bool,
    /// The way that word of it came.
    pub path: Path,
}

/// A frame that a link has carried.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Captured {
    /// When, since the Unix epoch.
    pub time: Duration,
    /// The link's name.
    pub link: String,
    /// The node sent it.
    pub is_outgoing: bool,
    /// How many frames before it the reader had no room for.
    pub missed: u64,
    /// It is Ethernet, whatever the link is.
    pub frame: Vec<u8>,
}

impl Captured {
    /// The longest that one can be, as a message.
    pub const MAX_LEN: usize = 256 << 10;
}
