//! What clients ask, and what the daemon answers.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;
use ipxaddress::{Host, IpxAddress};
use serde::{Deserialize, Serialize};

use crate::network::{NetworkReply, NetworkRequest};
use crate::{Address, Failure, KeeperId, Kept, Local, Setting, SocketKey, SocketRow, Status};

/// A request. It travels with a socket of its own for the answer, so that threads and forked
/// children can share a session without a lock.
///
/// The requests that open a socket may also carry the program's own kernel socket. The daemon then
/// holds its port, and relays its IP traffic.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are described with their request")]
pub enum Request {
    /// Gets [`Reply::Status`].
    Status,
    /// Gets the [`Reply::Host`] for an address or a node's name, without `.ipx`.
    Resolve { name: String },
    /// Gets the [`Reply::Host`] that an IP address stands for.
    Identify { address: IpAddr },
    /// Gets the IPv4 [`Reply::StandIn`] for an address.
    Lend { address: IpxAddress, role: Role },
    /// Opens a connection. The descriptor becomes writable when the attempt has ended.
    Connect {
        local: Local,
        remote: Address,
        settings: Vec<Setting>,
    },
    /// Opens a listener.
    Listen {
        local: Local,
        backlog: u32,
        settings: Vec<Setting>,
    },
    /// Opens a datagram socket. Unless it is published, it hears only from hosts that it has sent to.
    Bind {
        local: Local,
        is_published: bool,
        is_shared: bool,
    },
    /// Gets this TCP [`Reply::Port`] if no connection has it, or for 0 any free one.
    FreePort { port: u16 },
    /// The same for the IPX socket of an SPX listener or connection.
    FreeSocket { socket: u16 },
    /// Gives a UDP socket its one peer, or takes it away. An ordinary IP peer is the kernel
    /// socket's, which the client has connected itself.
    Associate {
        socket: SocketKey,
        remote: Option<Address>,
    },
    /// Gets a socket's [`Reply::Names`].
    Names { socket: SocketKey },
    /// Gets a connection's [`Reply::Info`].
    Info { socket: SocketKey },
    /// Sets an option of a connection or a listener.
    Set { socket: SocketKey, setting: Setting },
    /// Gets the [`Reply::Value`] of one.
    Get {
        socket: SocketKey,
        level: i32,
        name: i32,
    },
    /// Gets a copy of the kernel socket that came with a socket. The program works on it with its
    /// own rights, so the daemon never has to act in its name.
    Borrow { socket: SocketKey },
    /// Gets [`Reply::Settled`] once the daemon has let go of every socket that was closed before it
    /// was sent.
    Settle { port: u16 },
    /// Gets a [`Reply::Gateway`]. It comes with the descriptors of a [`Purpose::Gateway`](crate::Purpose),
    /// and lasts until the lifeline hangs up and the process has ended. With no ports published, peers
    /// reach every port that the node has no other use for.
    Gateway { published: Vec<u16> },
    /// Gets a page of [`Reply::Sockets`]. The first is at 0.
    Sockets { from: u32 },
    /// Makes this session a keeper's own.
    Keep(KeeperId),
    /// Puts this session, and what it opens from now on, in the care of a keeper of the same user.
    Join(KeeperId),
    /// Has the daemon serve the descriptors that come with it, which an earlier one gave to the keeper.
    Resume(Kept),
    /// Gets a [`Reply::Network`].
    Network(NetworkRequest),
}

impl Request {
    /// Whether the daemon must first let go of every socket that was closed before it was sent.
    pub fn settles(&self) -> bool {
        matches!(
            self,
            Self::Listen { .. }
                | Self::Bind { .. }
                | Self::FreePort { .. }
                | Self::FreeSocket { .. }
                | Self::Gateway { .. }
                | Self::Settle { .. }
        )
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

/// What a request, or a new session, gets back.
pub type Answer = Result<Reply, Failure>;

/// The answer to a request that succeeded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    /// A session is admitted. These IPv4 ranges are the node's, not the kernel's.
    Welcome(Vec<Ipv4Net>),
    /// It is done. If it opened or borrowed a socket, that comes with this.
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
    /// A socket's two ends.
    Names(Names),
    /// A connection's figures.
    Info(StreamInfo),
    /// An option's value, if it was ever set.
    Value(Option<i32>),
    /// Some sockets, and where the next page starts if there is one.
    Sockets(Vec<SocketRow>, Option<u32>),
    /// The daemon has let go.
    Settled {
        /// Whether a keeper may hold the port for a moment more.
        is_closing: bool,
    },
    /// A gateway is open.
    Gateway {
        /// Whether it may use the ports under 1024.
        has_low_ports: bool,
    },
    /// Links, routes or services. A descriptor may come with it.
    Network(NetworkReply),
}

/// A socket's two ends as they are now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Names {
    /// This end, where it differs from the label's.
    pub local: Option<Address>,
    /// The peer, once there is one.
    pub remote: Option<Address>,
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
