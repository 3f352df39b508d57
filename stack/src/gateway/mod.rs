//! Gateways: a kernel's TCP and UDP, re-addressed as RFC 1791 packets of this node, and back.
//!
//! The kernel's TCP runs end to end with the peer's. A gateway changes addresses, the checksum, the
//! MSS and, where the node has the port in use, the port.

mod dns;
mod flows;
mod inbound;
mod kernel;
mod lifetime;
mod outbound;
mod ports;
mod tracker;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipxaddress::IpxAddress;

use self::flows::{Flows, IpxKey, KernelKey};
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

/// The most gateways of one node.
pub const MAX_GATEWAYS: usize = 256;

/// The most flows of one gateway.
pub const MAX_FLOWS: usize = 16_384;

/// Servers trust the ports below this one.
pub const FIRST_UNPRIVILEGED_PORT: u16 = 1024;

/// How many bytes wait for one kernel, or for a stand-in, before more are dropped.
const QUEUE_LIMIT: usize = 1 << 20;

counters! {
    /// What the gateways have carried.
    Counters {
        to_ipx => "gatewayToIpx",
        from_ipx => "gatewayFromIpx",
        /// From the kernel, and malformed.
        in_errors => "gatewayInErrors",
        /// From the kernel, but not TCP or UDP from the gateway's own address.
        in_discards => "gatewayInDiscards",
        /// For an address that stands for no node, or that no link leads to.
        no_routes => "gatewayNoRoutes",
        /// Dropped for want of a flow, a port, a stand-in or room in a queue.
        overflows => "gatewayOverflows",
        /// Not a count of events: how many gateways there are now.
        gateways => "gatewayCurrOpen",
        /// Likewise, their flows.
        flows => "gatewayCurrFlows",
    }
}

/// Names a gateway. Later ones have higher numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GatewayId(u64);

/// The ports that peers may reach unasked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reach {
    /// These, in TCP and UDP. The gateway holds them, as a socket would.
    Published(Vec<u16>),
    /// Any that nobody else on the node has.
    LastResort,
}

/// One gateway's settings.
#[derive(Debug, Clone)]
pub struct Config {
    /// The kernel's own address: the only source that is accepted, and where callers arrive.
    pub ipv4: Ipv4Addr,
    /// The only IPv6 source that is accepted.
    pub ipv6: Ipv6Addr,
    /// Where [`Directory::answer`] is reached, on UDP port 53.
    pub name_server: Ipv4Addr,
    /// What peers may reach.
    pub reach: Reach,
    /// Whose it is. A datagram never goes to the gateways of two users.
    pub user: u32,
    /// Whether it may use the node's ports below [`FIRST_UNPRIVILEGED_PORT`].
    pub is_privileged: bool,
}

/// What addresses and names mean. That is kept on disk, so it is the caller's to know.
pub trait Directory {
    /// The node that an address stands for.
    fn node(&mut self, stand_in: IpAddr) -> Option<IpxAddress>;
    /// The address that stands for a caller.
    fn stand_in(&mut self, peer: IpxAddress) -> Option<Ipv4Addr>;
    /// The answer to a DNS query, given the names that SAP has found.
    fn answer(&mut self, query: &[u8], advertised: Advertised, may_wait: bool) -> Answer;
}

/// Gives the node that advertises a name.
pub type Advertised<'a> = &'a dyn Fn(&str) -> Option<IpxAddress>;

/// What becomes of a DNS query.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    /// It gets this response.
    Now(Vec<u8>),
    /// Its name is not known yet.
    Later,
    /// It is no query.
    Never,
}

/// Why a gateway cannot be opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// A socket or another gateway has a port that it would publish.
    #[error("port {0} is in use on the node: stop what holds it, or publish another")]
    InUse(u16),
    /// It would publish a low port without the right to.
    #[error("port {0} is for root and the daemon's user: publish one from 1024 up")]
    Privileged(u16),
    /// The node has [`MAX_GATEWAYS`].
    #[error("the node has {MAX_GATEWAYS} gateways already: end a program that has one")]
    TooMany,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Running,
    /// Its program has ended, but the kernel may still have that program's last bytes to send.
    Draining,
    Aborting,
}

struct Query {
    gateway: GatewayId,
    server: IpAddr,
    port: u16,
    data: Vec<u8>,
    asked: Instant,
}

struct Gateway {
    config: Config,
    phase: Phase,
    flows: Flows,
    to_kernel: PacketQueue,
}

/// What the stack keeps for its gateways.
pub(crate) struct State {
    gateways: BTreeMap<GatewayId, Gateway>,
    next_id: u64,
    /// Every flow, as the IPX side knows it.
    by_ipx_key: KeyedMap<IpxKey, (GatewayId, KernelKey)>,
    /// Packets of no flow, which wait for their sender's stand-in.
    pending: PacketQueue<(Protocol, Arrival)>,
    reassembler: Reassembler,
    queries: Vec<Query>,
    next_retry: Option<Instant>,
    /// No flow expires before this, since its resets would find no room.
    paused_until: Instant,
    /// The caller's packet being read.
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
            next_retry: None,
            paused_until: Instant::ZERO,
            scratch: Vec::new(),
            random,
            counters: Counters::default(),
        }
    }

    pub fn counters(&self) -> Counters {
        Counters {
            in_errors: self.counters.in_errors + self.reassembler.failures,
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

/// The calls on a node's gateways.
///
/// Their owner repeats three steps beside the stack's own: [`process_pending`](Self::process_pending), give them the
/// kernel's packets with [`receive`](Self::receive), and [`transmit`](Self::transmit).
pub struct Gateways<'a> {
    pub(crate) state: &'a mut State,
    pub(crate) layers: &'a mut Layers,
    pub(crate) ports: &'a mut PortManager,
    pub(crate) tcp_flows: &'a FlowTable<StreamId>,
    pub(crate) udp_flows: &'a FlowTable<SocketId>,
}

impl Gateways<'_> {
    /// Hands each IP packet that waits for a gateway's kernel to `write`.
    pub fn transmit(&mut self, id: GatewayId, mut write: impl FnMut(&[u8])) {
        if let Some(gateway) = self.state.gateways.get_mut(&id) {
            while let Some(((), packet)) = gateway.to_kernel.pop() {
                write(packet);
            }
        }
    }
}
