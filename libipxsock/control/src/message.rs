//! What clients ask, and what the daemon answers.

use std::net::{IpAddr, Ipv4Addr};

use arrayvec::ArrayString;
use ipxaddress::{Host, IpxAddress};
use serde::{Deserialize, Serialize};

use crate::network::{NetworkReply, NetworkRequest};
use crate::{
    Description, Failure, KeeperId, KeptItem, Open, Ranges, SocketKey, SocketOption, SocketRow,
    Spec, Status,
};

/// A request. If it wants an answer, it brings a socket of its own for that, so that threads and
/// forked children can share a session without a lock.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are described with their request")]
#[allow(clippy::large_enum_variant, reason = "a box would need the heap")]
pub enum Request {
    /// A session's first request. With a keeper of the same user, it puts the session, and what that
    /// opens from now on, in the keeper's care.
    Hello { keeper: Option<KeeperId> },
    /// Gets [`Reply::Status`].
    Status,
    /// Gets the [`Reply::Host`] for an address or a node's name, without `.ipx`.
    Resolve { name: String },
    /// Gets the [`Reply::Host`] that an IP address stands for.
    Identify { address: IpAddr },
    /// Gets the IPv4 [`Reply::StandIn`] for an address.
    LeaseStandIn { address: IpxAddress, role: Role },
    /// Opens a socket, and gets its [`Reply::Socket`].
    Open(Open),
    /// Makes a listener or a datagram socket what `spec` says, and gets its [`Reply::Socket`].
    Change { socket: SocketKey, spec: Spec },
    /// Finds the socket that belongs to the kernel socket in a [`FdKind::WeakReference`](crate::FdKind).
    /// Gets its [`Reply::Socket`], with the program's end and, for a companion, a lease.
    Attach,
    /// Gets a [`Reply::Socket`].
    Describe { socket: SocketKey },
    /// Gets this TCP [`Reply::Port`] if no connection has it, nor if so asked a listener. For 0, it gets
    /// any free one.
    FreePort {
        port: u16,
        including_listeners: bool,
    },
    /// The same for the IPX socket of an SPX listener or connection.
    FreeSocket { socket: u16 },
    /// Gets a [`Reply::Interface`]. The first, at 0, is what Linux called the primary interface.
    Interface { index: u8 },
    /// Gets a connection's [`Reply::Info`].
    Info { socket: SocketKey },
    /// Sets an option of a socket.
    Set {
        socket: SocketKey,
        option: SocketOption,
    },
    /// Gets the [`Reply::Value`] of one.
    Get {
        socket: SocketKey,
        level: i32,
        name: i32,
    },
    /// Gets a [`Reply::Gateway`]. It brings a lifeline, a device and a process, and lasts until the
    /// lifeline hangs up and the process has ended. With no ports published, peers reach every port
    /// that the node has no other use for.
    Gateway { published: Vec<u16> },
    /// Gets a page of [`Reply::Sockets`]. The first is at 0.
    Sockets { from: u32 },
    /// Makes this session a keeper's own.
    RegisterKeeper(KeeperId),
    /// Has the daemon serve the descriptors that come with it, which an earlier one gave to the keeper.
    Resume(KeptItem),
    /// Gets a [`Reply::Network`].
    Network(NetworkRequest),
}

impl Request {
    /// Whether it takes a port, so that the daemon must first let go of every socket that was closed
    /// before it was sent.
    pub fn claims_port(&self) -> bool {
        match self {
            Self::Open(Open { spec, .. }) | Self::Change { spec, .. } => {
                spec.local().is_some_and(|local| local.port() != 0)
            }
            Self::FreePort { .. } | Self::FreeSocket { .. } | Self::Gateway { .. } => true,
            _ => false,
        }
    }
}

/// Why an address needs a stand-in. Anyone can call, so callers have a quota of their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// A program looked it up.
    Callee,
    /// It reached a program here.
    Caller,
}

/// What a new session gets, unasked.
pub type Greeting<Text = String> = Result<Ranges, Failure<Text>>;

/// What a request gets back.
pub type Answer<Text = String> = Result<Reply, Failure<Text>>;

/// The answer to a request that succeeded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    /// It is done.
    Done,
    /// The node's links and counters.
    Status(Status),
    /// An address.
    Host {
        /// The address.
        host: Host,
        /// Whether it is this node's.
        is_local: bool,
    },
    /// An IPv4 stand-in.
    StandIn(Ipv4Addr),
    /// A port.
    Port(u16),
    /// A socket as it is now.
    Socket(Description),
    /// A link that carries IPX, or `None` after the last.
    Interface(Option<Interface>),
    /// A connection's figures.
    Info(StreamInfo),
    /// An option's value, if it was ever set.
    Value(Option<i32>),
    /// Some sockets, and where the next page starts if there is one.
    Sockets(Vec<SocketRow>, Option<u32>),
    /// A gateway is open.
    Gateway {
        /// Whether it may use the ports under 1024.
        has_low_ports: bool,
    },
    /// Links, routes or services. A descriptor may come with it.
    Network(NetworkReply),
}

/// What an `AF_IPX` program can learn of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    /// The node's address on it.
    pub address: IpxAddress,
    /// Its device, if it has one.
    pub device: ArrayString<{ libc::IFNAMSIZ }>,
    /// Whether it uses each of [`Interface::FRAMES`].
    pub frames: [bool; 4],
}

impl Interface {
    /// The framings, from Linux's `IPX_FRAME_SNAP`, which is 1, to `IPX_FRAME_8023`.
    pub const FRAMES: [&str; 4] = ["snap", "802.2", "ethernet-ii", "802.3"];
}

/// The figures of `TCP_INFO`. Times are in microseconds, and sizes in bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(
    missing_docs,
    reason = "they are the fields of Linux's struct tcp_info"
)]
pub struct StreamInfo {
    pub state: u8,
    pub timestamps: bool,
    pub sack: bool,
    pub window_scale: Option<(u8, u8)>,
    pub mss: u32,
    pub rto: u32,
    pub rtt: u32,
    pub rtt_var: u32,
    pub min_rtt: u32,
    pub cwnd: u32,
    pub ssthresh: Option<u32>,
    pub in_flight: u32,
    pub unsent: u32,
    pub send_window: u32,
    pub receive_window: u32,
    pub retransmits: u32,
    pub segments_in: u32,
    pub segments_out: u32,
    pub bytes_acked: u64,
    pub bytes_received: u64,
}
