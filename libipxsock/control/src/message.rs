//! What clients ask, and what the daemon answers.
//!
//! The *node* is the daemon's IPX stack. A *stand-in* is an IP address that represents an IPX
//! address. A *keeper* is the process that restores a program's servers after the daemon restarts.
//! A *gateway* is a TUN device through which the kernel's TCP and UDP reach IPX.
//! [`FdKind`](crate::FdKind) explains the descriptors that a request can carry.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use arrayvec::ArrayString;
use ipxaddress::{Host, IpxAddress};
use serde::{Deserialize, Serialize};

use crate::af_ipx::{Change, ProcFile};
use crate::dns::DnsQuery;
use crate::network::{NetworkReply, NetworkRequest};
use crate::{
    Description, Failure, FlowKey, FlowRow, KeeperId, KeptItem, Open, Ranges, SocketKey,
    SocketOption, SocketRow, Spec, Status,
};

/// A request to the daemon. A request that needs an answer carries its own reply socket, so threads
/// and forked children can share one control connection without a lock.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are described with their request")]
#[allow(clippy::large_enum_variant, reason = "a box would need the heap")]
pub enum Request {
    /// The first request on a connection. `ipx run` sends it again after registering a keeper. If
    /// the request names a [keeper](KeeperId) of the same user, that keeper gets duplicates of the
    /// daemon's descriptors for the connection, and for the listeners, datagram sockets and
    /// gateways opened on it.
    Hello { keeper: Option<KeeperId> },
    /// Gets [`Reply::Status`].
    Status,
    /// Gets the [`Reply::Host`] for `name`, which is an address or a station's name, without the
    /// suffix `.ipx`.
    Resolve { name: String },
    /// Gets the [`Reply::Host`] that an IP address stands for.
    Identify { address: IpAddr },
    /// Gets the IPv4 [`Reply::StandIn`] for an IPX address, and leases one from the pool if there
    /// is none yet.
    LeaseStandIn { address: IpxAddress, role: Role },
    /// Opens a socket, and gets its [`Reply::Socket`].
    Open(Open),
    /// Reconfigures a listener or a datagram socket, and gets its [`Reply::Socket`].
    Change { socket: SocketKey, spec: Spec },
    /// Sent by a process that has a kernel socket, for example by inheritance, but not the socket
    /// pair that carries its IPX traffic. A [`FdKind::WeakReference`](crate::FdKind) identifies the
    /// kernel socket. Gets the [`Reply::Socket`], with the program's end of the pair and, for a
    /// [companion](crate::SocketKind::Companion), the write end of its liveness pipe.
    Attach,
    /// Gets a [`Reply::Socket`].
    Describe { socket: SocketKey },
    /// Checks that no TCP connection uses `port` and, with `including_listeners`, that no listener
    /// does. Port 0 asks for any free port. Gets a [`Reply::Port`].
    FreePort {
        port: u16,
        including_listeners: bool,
    },
    /// Like `FreePort`, for the IPX socket number of an SPX listener or connection.
    FreeSocket { socket: u16 },
    /// Gets a [`Reply::Interface`]. Index 0 is what Linux's IPX called the primary (default)
    /// interface.
    Interface { index: u8 },
    /// Gets a TCP connection's [`Reply::Info`].
    Info { socket: SocketKey },
    /// Sets an option of a socket.
    Set {
        socket: SocketKey,
        option: SocketOption,
    },
    /// Gets a socket's [`Reply::Options`].
    Options { socket: SocketKey },
    /// Opens a gateway, and gets a [`Reply::Gateway`]. The request carries a liveness socket, a TUN
    /// device and a pidfd. The gateway lasts until the liveness socket has hung up and the pidfd's
    /// process has exited. If `published` is empty, peers can reach every port that the node does
    /// not use itself. The daemon ignores port 0 in that list, so `[0]` lets peers reach no port.
    Gateway { published: Vec<u16> },
    /// Gets a page of [`Reply::Sockets`]. `from` is 0 for the first page, and each reply gives the
    /// value for the next.
    Sockets { from: u32 },
    /// Declares that this connection belongs to a keeper.
    RegisterKeeper(KeeperId),
    /// Sent by a keeper, to hand over descriptors that it received from an earlier daemon.
    Resume(KeptItem),
    /// Gets a [`Reply::Network`].
    Network(NetworkRequest),
    /// An `AF_IPX` program's ioctl. A program cannot reconfigure the node, so the request succeeds
    /// only if the node is already in the requested state.
    Configure(Change),
    /// Gets a [`Reply::ProcPage`]. `from` is 0 for the first page, and each reply gives the value
    /// for the next.
    ReadProc { file: ProcFile, from: u32 },
    /// Gets the [`Reply::Dns`] to a query. `respond_on` can give a UDP socket's key and a name
    /// server's address. The request then gets [`Reply::Done`] instead, and the response arrives on
    /// that socket, as a datagram that appears to come from that server.
    Dns {
        query: DnsQuery,
        respond_on: Option<(SocketKey, SocketAddr)>,
    },
    /// Reloads the configuration file. If the daemon refuses the file, the request fails, and the
    /// failure says why.
    Reload,
    /// A reverse look-up: gets the [`Reply::Name`] of the IPX station at this address.
    NameOf { address: IpxAddress },
    /// Gets the first page of [`Reply::Flows`], or the page after a given flow. A *flow* is a TCP
    /// connection or an exchange of UDP datagrams through a gateway.
    Flows { after: Option<FlowKey> },
    /// Announces a write with `MSG_OOB` on a TCP connection, whose socket pair carries only the
    /// data. The program is about to write `upcoming` bytes, and the last of them is urgent. If
    /// `upcoming` is 0, the last byte that it has already written is urgent. `None` withdraws the
    /// urgent mark.
    Urgent {
        socket: SocketKey,
        upcoming: Option<u32>,
    },
    /// Says that the program writes to a TCP connection with `MSG_MORE`. The daemon then turns
    /// Nagle's algorithm off. The reason is that the socket pair does not carry the flag, so the
    /// daemon may send such a write at once, as a short segment. Nagle's algorithm would then hold
    /// back the write that completes the data until the peer's delayed ACK of that segment.
    UsesMsgMore { socket: SocketKey },
}

impl Request {
    /// Whether the daemon must handle pending events on its socket pairs before this request. A
    /// `close` reaches the daemon as a hang-up on the pair, not on the control connection, so a
    /// later request could overtake it. But a request that claims a port or lists sockets must see
    /// every earlier `close`.
    pub fn needs_socket_events_first(&self) -> bool {
        match self {
            Self::Open(Open { spec, .. }) | Self::Change { spec, .. } => {
                spec.local().is_some_and(|local| local.port() != 0)
            }
            Self::FreePort { .. } | Self::FreeSocket { .. } | Self::Gateway { .. } => true,
            Self::Sockets { .. } => true,
            Self::ReadProc { file, .. } => *file == ProcFile::Socket,
            _ => false,
        }
    }
}

/// Why an IPX address needs a stand-in. Any remote host can cause an inbound lease by sending to
/// the node, so those leases have a separate quota.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// A local program looked the address up, or it is the local address of a program's socket.
    Outbound,
    /// The host with that address connected or sent to a local program.
    Inbound,
}

/// The daemon's greeting on a new connection. It follows the [refusal meant for clients of protocol
/// version 1](crate::refusal_of_version_1), which newer clients skip. It lists the IPv4 ranges that
/// are reached through the node, or says why the client is refused.
pub type Greeting<Text = String, List = Ranges> = Result<List, Failure<Text>>;

/// What a request gets back.
pub type Answer<Text = String, Options = Vec<SocketOption>> = Result<Reply<Options>, Failure<Text>>;

/// The answer to a request that succeeded.
///
/// `Options` is a type parameter so that [`read_options`](crate::read_options) can decode that list
/// without allocating.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply<Options = Vec<SocketOption>> {
    /// Success, with no value.
    Done,
    /// The node's links and counters.
    Status(Status),
    /// An address.
    Host {
        /// The address.
        host: Host,
        /// Whether the address is this node's own.
        is_local: bool,
    },
    /// An IPv4 stand-in.
    StandIn(Ipv4Addr),
    /// A port or, in answer to `FreeSocket`, an IPX socket number.
    Port(u16),
    /// The current state of a socket.
    Socket(Description),
    /// A link that carries IPX, or `None` if the index is beyond the last link.
    Interface(Option<Interface>),
    /// A TCP connection's statistics.
    Info(StreamInfo),
    /// The options that have been set on a socket.
    Options(Options),
    /// Some sockets with their keys, and where the next page starts if there is one.
    Sockets(Vec<(SocketKey, SocketRow)>, Option<u32>),
    /// A gateway is open.
    Gateway {
        /// Whether the gateway may use the node's ports under 1024. That is allowed if root or the
        /// daemon's user opened it.
        has_low_ports: bool,
    },
    /// Links, routes or services. If the request opened a socket for packet capture or for `ipx
    /// check`, the client's end of it is attached.
    Network(NetworkReply),
    /// Some lines of a file in `/proc/net/ipx`, and where the next page starts if there is one.
    ProcPage(String, Option<u32>),
    /// A DNS response.
    Dns(Vec<u8>),
    /// A station's name, with unprintable bytes escaped, or `None` if it has none.
    Name(Option<String>),
    /// Some of the gateways' flows. The last page is empty.
    Flows(Vec<FlowRow>),
}

/// What an `AF_IPX` program can learn of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    /// The node's IPX address on the link.
    pub address: IpxAddress,
    /// The name of the link's device. For a link without one, this is the `TARGET` or the `KIND` of
    /// its `KIND:TARGET`. It is empty if `address` belongs to no link, as on a router's internal
    /// network.
    pub device: ArrayString<{ libc::IFNAMSIZ }>,
    /// Whether the link uses each of [`Interface::FRAMES`].
    pub frames: [bool; 4],
}

impl Interface {
    /// The framings (the ways to put IPX in an Ethernet frame), in the order of Linux's numbers:
    /// `IPX_FRAME_SNAP` is 1, and `IPX_FRAME_8023` is 4.
    pub const FRAMES: [&str; 4] = ["snap", "802.2", "ethernet-ii", "802.3"];

    /// Whether the link uses the framing with Linux's number `frame`.
    pub fn uses(&self, frame: u8) -> bool {
        self.frames.get(usize::from(frame.wrapping_sub(1))) == Some(&true)
    }
}

/// The statistics for `TCP_INFO`. Times are in microseconds, and sizes in bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(
    missing_docs,
    reason = "they are the fields of Linux's struct tcp_info"
)]
pub struct StreamInfo {
    pub state: u8,
    pub timestamps: bool,
    pub sack: bool,
    /// The shift counts of the window scale option: the peer's, and then ours.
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
