//! One simulated node: a stack with one Ethernet link.

use ipxstack::address::{self, Host, IpxAddress, NetworkNumber};
use ipxstack::network::LinkId;
use ipxstack::tcp::Limits;
use ipxstack::{Config, Instant, LinkConfig, Stack};

use crate::random;

const NETWORK: NetworkNumber = NetworkNumber(0x2a);

/// The settings of one node.
#[derive(Debug, Clone)]
pub struct NodeConfig {
    /// The MTU of the node's link.
    pub mtu: usize,
    /// The limits of the node's TCP.
    pub limits: Limits,
}

pub struct Node {
    pub index: usize,
    pub stack: Stack,
    pub link: LinkId,
    /// When the simulation must next run this node.
    pub wake: Option<Instant>,
}

/// The MAC address of the node with this index.
pub fn mac_address(index: usize) -> address::Node {
    address::Node([2, 0, 0, 0, 0, index as u8])
}

/// The IPX address of the node with this index.
pub fn host(index: usize) -> Host {
    Host::Ipx(IpxAddress {
        network: NETWORK,
        node: mac_address(index),
    })
}

impl Node {
    pub fn new(seed: u64, index: usize, settings: &NodeConfig) -> Self {
        let mut config = Config::default();
        config.tcp.limits = settings.limits;
        // Each node has its own stream of random numbers. Streams 0 and 1 are taken by the scenario
        // and the medium (see `Rng::new`).
        let mut stack = Stack::new(config, random::key(seed, 2 + index as u8));
        let mut link = LinkConfig::ethernet(NETWORK, mac_address(index));
        link.mtu = settings.mtu;
        Self {
            index,
            link: stack.add_link(link),
            stack,
            wake: Some(Instant::ZERO),
        }
    }
}
