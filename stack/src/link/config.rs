//! The settings of a link.

use ipnet::Ipv4Net;
use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::{Framing, Payload};

/// What kind of network a link is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Medium {
    /// Ethernet. The node is the MAC address.
    Ethernet,
    /// Bare IPv4 packets, as on a TUN device. It carries no IPX.
    Ip,
    /// A line to one other router.
    PointToPoint,
    /// A server that passes packets between many stations, by their IPX headers alone.
    Tunnel,
}

/// The settings of one link.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkConfig {
    /// What kind of network it is.
    pub medium: Medium,
    /// Its IPX network number, or 0 if that is not known.
    pub network: NetworkNumber,
    /// A router on the link may tell it its number.
    pub learns_network: bool,
    /// This node's number on it.
    pub node: Node,
    /// The largest packet to send, without its frame. Less than 576 counts as 576.
    pub mtu: usize,
    /// What an Ethernet device carries behind its header, a framing's own bytes included.
    pub device_mtu: usize,
    /// This node's IPv4 address and prefix on it. Without one the link carries only IPX.
    pub ipv4: Option<Ipv4Net>,
    /// Unless it is Ethernet, it also leads to every IPv4 address that is on no link's subnet.
    pub default_route: bool,
    /// How IPX is framed on Ethernet. With `None` it follows the other stations.
    pub framing: Option<Framing>,
    /// Only packets from and to the node's own address there can cross it, so even a router is a
    /// mere host on it.
    pub is_leaf: bool,
    /// What crossing it costs in RIP, in eighteenths of a second.
    pub ticks: u16,
    /// How many bytes wait for it before the node's own senders must wait too.
    pub queue_limit: usize,
    /// How many may wait before a packet that is only passing through is dropped.
    pub forward_limit: usize,
}

impl LinkConfig {
    /// An Ethernet II link with an MTU of 1,500.
    pub fn ethernet(network: NetworkNumber, node: Node) -> Self {
        Self {
            medium: Medium::Ethernet,
            network,
            learns_network: false,
            node,
            mtu: 1500,
            device_mtu: u16::MAX.into(),
            ipv4: None,
            default_route: false,
            framing: Some(Framing::EthernetII),
            is_leaf: false,
            ticks: 1,
            queue_limit: 128 << 10,
            forward_limit: 256 << 10,
        }
    }

    /// A point-to-point IPv4 link with an MTU of 1,500. It also leads to every address that is on
    /// no link's subnet.
    pub fn tun(ipv4: Ipv4Net) -> Self {
        Self {
            medium: Medium::Ip,
            ipv4: Some(ipv4),
            default_route: true,
            ..Self::point_to_point(1500)
        }
    }

    /// A line to another router, with no network or node yet.
    pub fn point_to_point(mtu: usize) -> Self {
        Self {
            medium: Medium::PointToPoint,
            mtu,
            framing: None,
            ..Self::ethernet(NetworkNumber::LOCAL, Node::default())
        }
    }

    /// This node's IPX address on the link.
    pub fn address(&self) -> IpxAddress {
        IpxAddress {
            network: self.network,
            node: self.node,
        }
    }

    /// Whether the link takes that network layer at all.
    pub fn carries(&self, payload: Payload) -> bool {
        match payload {
            Payload::Ipx => self.medium != Medium::Ip,
            Payload::Ipv4 | Payload::Arp => self.ipv4.is_some(),
        }
    }
}
