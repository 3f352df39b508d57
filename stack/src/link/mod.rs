//! Links: how packets become what a device carries, and back.

mod bare;
mod config;
pub mod dosbox;
mod ethernet;
mod interface;
mod stations;
mod table;
mod trace;

use std::any::Any;

use ipxaddress::Node;

pub use self::config::{LinkConfig, Medium};
pub use self::interface::{Counters, Interface};
pub use self::table::LinkId;
pub(crate) use self::table::{LOOPBACK, Links};
pub use self::trace::Direction;
use crate::Instant;
pub use crate::wire::framing::{Framing, Framings};

/// One kind of link. Nothing above it can tell one kind from another.
///
/// It stands between a device's bytes and an [`Interface`], which holds the packets.
pub trait Link: Any + Send {
    /// Takes in what the device has read: a frame, or any piece of a byte stream. Each packet that
    /// this completes goes to [`Interface::deliver`].
    fn receive(&mut self, now: Instant, interface: &mut Interface, bytes: &[u8]);

    /// The device has room. Appends its next write to the empty `frame`: one of the link's own, or
    /// one made of [`Interface::next_packet`]. Leaves it empty if there is nothing to send now.
    fn transmit(&mut self, now: Instant, interface: &mut Interface, frame: &mut Vec<u8>);

    /// Runs the timers that are due.
    fn poll(&mut self, _now: Instant, _interface: &mut Interface) {}

    /// When [`Link::poll`] next has work.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// The largest IPX packet that `neighbour` can be sent, if that is less than the link's MTU.
    fn mtu_to(&self, _config: &LinkConfig, _neighbour: Node) -> Option<usize> {
        None
    }

    /// What it adds to the node's status.
    fn report(&self) -> Report {
        Report::default()
    }
}

/// What a link carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Payload {
    /// IPX.
    Ipx,
    /// The stack's own IPv4.
    Ipv4,
    /// ARP, on Ethernet.
    Arp,
}

/// A station on a link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Neighbour {
    /// Its node, or zero on a link whose frames name no stations.
    pub node: Node,
    /// The framing that it used, or those to use. With none, the link chooses.
    pub framings: Framings,
}

impl From<Node> for Neighbour {
    fn from(node: Node) -> Self {
        Self {
            node,
            framings: Framings::empty(),
        }
    }
}

/// A packet without its frame.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    /// Its network layer.
    pub payload: Payload,
    /// The station that passed it to us, or the one to pass it to.
    pub neighbour: Neighbour,
    /// Its frame is for every station.
    pub broadcast: bool,
    /// The packet, from its network header on.
    pub bytes: &'a [u8],
}

impl<'a> Packet<'a> {
    /// A packet on a link whose frames name no stations.
    pub fn unaddressed(payload: Payload, bytes: &'a [u8]) -> Self {
        Self {
            payload,
            neighbour: Neighbour::default(),
            broadcast: false,
            bytes,
        }
    }
}

/// What only a link itself knows of its state.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// A word that says more than "up" or "down", such as "registering".
    pub state: Option<&'static str>,
    /// This end's part, such as "server".
    pub role: Option<&'static str>,
    /// The framings that it broadcasts in.
    pub framings: Framings,
    /// Its own counters, by name.
    pub counters: Vec<(&'static str, u64)>,
}

/// Something for the node's log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notice {
    /// Somebody should act on it.
    pub is_warning: bool,
    /// It may quote the network, so escape it before showing it.
    pub text: String,
}
