//! Gateways translate a kernel's own TCP and UDP packets into this node's TCP and UDP over IPX (RFC
//! 1791), and back.
//!
//! A *kernel* here is the Linux TCP/IP stack behind one TUN device, and each gateway serves one.
//! Each network namespace has its own TCP/IP stack, so one machine can have many such kernels.
//!
//! A gateway works like a NAT. The kernel addresses each IPX host by a stand-in, an IP address that
//! represents it, and the kernel's TCP runs end to end with the peer's. The gateway rewrites the
//! addresses, the checksum and the MSS. It changes the kernel's port only if that port is in use on
//! the node, or is a privileged port (below 1024) that the gateway may not use.
//!
//! Start with [`Gateways`], and then read `outbound.rs` (kernel to IPX) and `inbound.rs` (IPX to
//! kernel). `flows.rs` is the translation table, whose entries are *flows*. `ports.rs` adds and
//! removes flows, `listing.rs` lists them, and `tracker.rs` follows each TCP connection's state.
//! `lifetime.rs` opens and shuts down gateways, and expires flows.
//!
//! `kernel.rs` and `icmp.rs` build the packets for a kernel, and `offload.rs` splits and merges TCP
//! segments. `ping.rs` translates ICMP's echo, `dns.rs` answers a kernel's DNS queries, and
//! `ipv6_fallback.rs` lets peers reach IPv6-only servers.

mod dns;
mod flows;
mod icmp;
mod inbound;
mod ipv6_fallback;
mod kernel;
mod lifetime;
mod listing;
mod offload;
mod outbound;
mod ping;
mod ports;
mod tracker;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipxaddress::IpxAddress;

use self::flows::{Flows, IpxKey, KernelKey};
use self::ipv6_fallback::UdpFallback;
pub use self::listing::FlowInfo;
pub use self::offload::KernelPacket;
use self::offload::KernelQueue;
use self::ping::Pings;
use crate::counters;
use crate::endpoint::{FlowTable, PortManager};
use crate::network::Arrival;
use crate::network::layers::Layers;
use crate::network::reassembly::Reassembler;
use crate::support::queue::PacketQueue;
use crate::support::random::KeyedMap;
use crate::tcp::StreamId;
use crate::udp::SocketId;
use crate::wire::Protocol;
use crate::{Instant, Random};

/// The most gateways on one node.
pub const MAX_GATEWAYS: usize = 256;

/// The most flows in one gateway.
pub const MAX_FLOWS: usize = 16_384;

/// Ports below this one need privilege, as in Linux, because some servers, such as NFS's, trust
/// clients that use them.
pub const FIRST_UNPRIVILEGED_PORT: u16 = 1024;

/// The size in bytes of each gateway's queue of packets for its kernel, and of the queue of packets
/// that wait for their sender to be given a stand-in. When a queue is full, packets are dropped.
const QUEUE_LIMIT: usize = 1 << 20;

counters! {
    /// The counters of all gateways together.
    Counters {
        to_ipx => "gatewayToIpx",
        from_ipx => "gatewayFromIpx",
        /// A gauge: the current number of gateways.
        gateways => "gatewayCurrOpen",
        /// A gauge: the current number of flows.
        flows => "gatewayCurrFlows",
    }
}

/// Identifies a gateway. Newer gateways have higher ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GatewayId(u64);

/// The ports on which peers can start a flow to the gateway's kernel.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reach {
    /// The listed ports, in both TCP and UDP. The gateway reserves them, as a socket would.
    Published(Vec<u16>),
    /// Every port that no socket or other gateway on the node holds. Ports below 1024 are included
    /// only if [`Config::is_privileged`] is set.
    LastResort,
}

/// One gateway's settings.
#[derive(Debug, Clone)]
pub struct Config {
    /// The kernel's IPv4 address. It is the only IPv4 source that is accepted, and a flow that a
    /// peer starts is tried at this address before `ipv6`.
    pub ipv4: Ipv4Addr,
    /// The kernel's IPv6 address, and the only IPv6 source that is accepted. Its first 48 bits are
    /// also the prefix of every IPv6 stand-in.
    pub ipv6: Ipv6Addr,
    /// The address at which [`Directory::answer`] serves DNS, on UDP port 53.
    pub name_server: Ipv4Addr,
    /// The ports on which peers can start flows.
    pub reach: Reach,
    /// The id of the Unix user who owns the gateway. A peer's datagram may be copied to several
    /// gateways whose reach is `LastResort`, but only if they have the same owner.
    pub user: u32,
    /// Whether the gateway may use the node's ports below [`FIRST_UNPRIVILEGED_PORT`].
    pub is_privileged: bool,
}

/// Maps between stand-ins, IPX addresses and names. The stack's caller (the daemon) implements
/// this, because the mappings are stored on disk and the stack does no I/O.
pub trait Directory {
    /// The IPX address that a stand-in represents.
    fn node(&mut self, stand_in: IpAddr) -> Option<IpxAddress>;
    /// Reports that a kernel has sent a packet for `node`, to which there is no route.
    fn report_no_route(&mut self, _node: IpxAddress) {}
    /// The stand-in for a peer that is starting a flow, or `None` if none can be allocated.
    fn stand_in(&mut self, peer: IpxAddress) -> Option<Ipv4Addr>;
    /// Answers a DNS query. `advertised` looks a name up in the table of SAP (IPX's Service
    /// Advertising Protocol), and `may_wait` says whether the result may be [`Answer::Later`].
    fn answer(&mut self, query: &[u8], advertised: Advertised, may_wait: bool) -> Answer;
}

/// Looks up the address of the node that advertises a name in SAP.
pub type Advertised<'a> = &'a dyn Fn(&str) -> Option<IpxAddress>;

/// The outcome of a DNS query.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    /// Send this response.
    Now(Vec<u8>),
    /// The name is not known yet, so try the query again later.
    Later,
    /// The packet is not a valid query, and gets no response.
    Never,
}

/// Why a gateway cannot be opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// A socket or another gateway holds one of the ports to publish.
    #[error("port {0} is in use on the node: stop what holds it, or publish another")]
    InUse(u16),
    /// An unprivileged gateway asked to publish a privileged port.
    #[error("port {0} is for root and the daemon's user: publish one from 1024 up")]
    Privileged(u16),
    /// The node already has [`MAX_GATEWAYS`] gateways.
    #[error("the node has {MAX_GATEWAYS} gateways already: end a program that has one")]
    TooMany,
}

/// A gateway's progress in shutting down. A gateway only ever moves to a later phase.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Running,
    /// The program for which the gateway was opened has ended, but the kernel may still have that
    /// program's last bytes to send.
    Draining,
    /// Every connection is to be reset.
    Aborting,
}

/// A DNS query from a gateway's kernel.
struct Query {
    gateway: GatewayId,
    /// The address that the query was sent to.
    server: IpAddr,
    /// The query's source port.
    port: u16,
    data: Vec<u8>,
    asked_at: Instant,
}

/// One gateway: its settings, its flows and the packets that wait for its kernel.
struct Gateway {
    config: Config,
    phase: Phase,
    flows: Flows,
    to_kernel: KernelQueue,
    /// `None` until the kernel sends its first echo request.
    pings: Option<Pings>,
    udp_fallback: UdpFallback,
}

/// The state of all of a node's gateways.
pub(crate) struct State {
    gateways: BTreeMap<GatewayId, Gateway>,
    next_id: u64,
    /// An index of the flows of all gateways, which finds the flow for a packet from a peer.
    by_ipx_key: KeyedMap<IpxKey, (GatewayId, KernelKey)>,
    /// Packets from peers that belong to no flow yet. They wait for [`Gateways::process_pending`],
    /// which has the [`Directory`] that gives their sender a stand-in.
    pending: PacketQueue<(Protocol, Arrival)>,
    /// Reassembles the IP fragments that the kernels send.
    reassembler: Reassembler,
    /// The DNS queries that wait for SAP to find their name.
    queries: Vec<Query>,
    /// When to try `queries` again.
    next_query_retry: Option<Instant>,
    /// Flow expiry is paused until this time, because a queue had no room for the resets that end
    /// an expired TCP flow.
    expiry_paused_until: Instant,
    /// A reusable buffer for the pending packet that is being processed.
    scratch: Vec<u8>,
    random: Random,
    counters: Counters,
}

impl State {
    pub fn new(mut random: Random) -> Self {
        Self {
            gateways: BTreeMap::new(),
            next_id: 0,
            by_ipx_key: random.map(),
            pending: PacketQueue::new(QUEUE_LIMIT),
            reassembler: Reassembler::new(&mut random),
            queries: Vec::new(),
            next_query_retry: None,
            expiry_paused_until: Instant::ZERO,
            scratch: Vec::new(),
            random,
            counters: Counters::default(),
        }
    }

    pub fn counters(&self) -> Counters {
        Counters {
            gateways: self.gateways.len() as u64,
            flows: self.by_ipx_key.len() as u64,
            ..self.counters
        }
    }

    /// The gateway `id`, which must exist.
    fn gateway(&mut self, id: GatewayId) -> &mut Gateway {
        self.gateways.get_mut(&id).expect("the gateway is open")
    }
}

/// The operations on a node's gateways.
///
/// Besides the steps that [`Stack`](crate::Stack) lists, the stack's caller (the daemon) repeats
/// three more: call [`process_pending`](Self::process_pending), pass in each kernel's packets with
/// [`receive`](Self::receive), and call [`transmit`](Self::transmit).
pub struct Gateways<'a> {
    pub(crate) state: &'a mut State,
    pub(crate) layers: &'a mut Layers,
    pub(crate) ports: &'a mut PortManager,
    /// The connections of the node's own TCP, which take precedence over the gateways' flows.
    pub(crate) tcp_flows: &'a FlowTable<StreamId>,
    /// The node's own connected UDP sockets, which also take precedence.
    pub(crate) udp_flows: &'a FlowTable<SocketId>,
}

impl Gateways<'_> {
    /// Passes each IP packet that is queued for a gateway's kernel to `write`.
    pub fn transmit(&mut self, id: GatewayId, mut write: impl FnMut(KernelPacket)) {
        if let Some(gateway) = self.state.gateways.get_mut(&id) {
            while let Some(packet) = gateway.to_kernel.pop() {
                write(packet);
            }
        }
    }
}
