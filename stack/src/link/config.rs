//! The settings of a link.

use ipnet::Ipv4Net;
use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::{Framing, Payload};

/// What kind of network a link is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Medium {
    /// Ethernet. The node address is the MAC address.
    Ethernet,
    /// Unframed IPv4 packets, as on a TUN device. Such a link carries no IPX.
    Ip,
    /// A WAN connection, such as a serial line or an X.25 circuit, to one other station, which is
    /// usually a router.
    PointToPoint,
    /// DOSBox's UDP tunnel, whose server relays packets among many stations, using only their IPX
    /// headers.
    Tunnel,
    /// A DOSBox server whose clients are bridged to an Ethernet link. The node's address is on the
    /// Ethernet link, so the server's link carries none of the node's own traffic.
    BridgePort,
}

/// The settings of one link.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkConfig {
    /// The kind of network.
    pub medium: Medium,
    /// The link's IPX network number, or 0 if it is not known.
    pub network: NetworkNumber,
    /// Whether the network number may be learned from a router on the link.
    pub learns_network: bool,
    /// Our IPX node address on the link.
    pub node: Node,
    /// The largest packet to send, not counting the frame's headers. A value below 576, IPX's
    /// minimum MTU, is raised to 576.
    pub mtu: usize,
    /// The MTU of an Ethernet device. It limits the combined length of a packet and its LLC or SNAP
    /// header, if the framing has one, whereas `mtu` limits the packet alone.
    pub device_mtu: usize,
    /// Our IPv4 address and prefix on the link. Without one, the link carries only IPX.
    pub ipv4: Option<Ipv4Net>,
    /// Whether the link is the default IPv4 route. This is ignored on Ethernet, where it would need
    /// a router's address.
    pub default_route: bool,
    /// How IPX is framed on Ethernet. `None` selects `frame=auto`, which learns each station's
    /// framing.
    pub framing: Option<Framing>,
    /// Whether this is a *leaf link*, which can carry only packets from and to our own address on
    /// it, as a DOSBox client's tunnel does. A router acts as an ordinary host on such a link, and
    /// forwards nothing across it.
    pub is_leaf: bool,
    /// The link's metric in IPX's RIP, in ticks of 1/18 second.
    pub ticks: u16,
    /// While the transmit queue holds this many bytes of one protocol, such as TCP, that protocol's
    /// sockets must wait to send.
    pub queue_limit: usize,
    /// The most bytes of forwarded packets in the transmit queue. Further forwarded packets are
    /// dropped. A forwarded IPX ping does not count against this limit if there is room for it in
    /// the link's control queue (a small queue for routing packets).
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

    /// A point-to-point IPv4 link with an MTU of 1,500. The link is also the default route.
    pub fn tun(ipv4: Ipv4Net) -> Self {
        Self {
            medium: Medium::Ip,
            ipv4: Some(ipv4),
            default_route: true,
            ..Self::point_to_point(1500)
        }
    }

    /// A WAN link, with no network number or node address yet.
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

    /// Whether `network` is this link's network number, or 0, which means "this network".
    pub(crate) fn is_on(&self, network: NetworkNumber) -> bool {
        network == self.network || network == NetworkNumber::LOCAL
    }

    /// Whether the link is configured to carry this protocol.
    pub fn carries(&self, payload: Payload) -> bool {
        match payload {
            Payload::Ipx => !matches!(self.medium, Medium::Ip | Medium::BridgePort),
            Payload::Ipv4 | Payload::Arp => self.ipv4.is_some(),
        }
    }
}
