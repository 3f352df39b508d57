//! The link layer: converts between network-layer packets and the bytes that a device carries.
//!
//! Each link has two halves. A [`Link`] implements one link-layer protocol, and an [`Interface`]
//! holds what all kinds share: the settings, the up or down state, and the transmit queues.
//! The network layers send only through the interface.
//!
//! Start with the [`Link`] trait. `unframed.rs` is its smallest implementation, and `ethernet.rs`
//! and [`dosbox`] are larger ones. `table/` holds all the links of a node, `bridge.rs` bridges a
//! DOSBox server to an Ethernet, and [`impairment`] can make any link lose or delay frames.
//! `auto_framing.rs` learns how each Ethernet station frames IPX, and uses `fingerprint.rs` to
//! recognise one packet that arrives in several framings. The other files define an interface's
//! settings, its packets and their traffic classes, its table of stations, and its packet capture.

mod auto_framing;
mod bridge;
mod capture;
mod config;
pub mod dosbox;
mod ethernet;
mod fingerprint;
pub mod impairment;
mod interface;
mod packet;
mod stations;
mod table;
mod traffic_class;
mod unframed;

use std::any::Any;

use ipxaddress::Node;

pub use self::capture::{Capture, Direction, Discarded, Record};
pub use self::config::{LinkConfig, Medium};
pub use self::interface::{Counters, Interface, Notice};
pub use self::packet::{Neighbour, Packet, Payload};
pub use self::stations::Station;
pub use self::table::LinkId;
pub(crate) use self::table::{LOOPBACK, Links};
pub(crate) use self::traffic_class::TrafficClass;
use crate::Instant;
use crate::drops::CounterSet;
pub use crate::wire::framing::{Framing, Framings};

/// The framing and protocol of one kind of link. The layers above treat all kinds alike.
///
/// A link finds the packet in each frame from the device, and turns the packets in its
/// [`Interface`] into frames.
pub trait Link: Any + Send {
    /// Processes one frame from the device, and returns the packet that it has for the network
    /// layers, if any. An implementation must pass that packet through [`Interface::accept`].
    ///
    /// The packet is normally a part of `frame`, so that nothing is copied. A link that must alter
    /// the packet returns a copy in `scratch` instead.
    fn receive<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        frame: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Option<Packet<'a>>;

    /// Called when the device can be written to. Appends the next frame to `frame`, which is empty.
    /// That is either a control frame of the link's own, or a packet from
    /// [`Interface::next_packet`]. Leaves `frame` empty if there is nothing to send.
    fn transmit(&mut self, now: Instant, interface: &mut Interface, frame: &mut Vec<u8>);

    /// Runs the timers that are due.
    fn poll(&mut self, _now: Instant, _interface: &mut Interface) {}

    /// When [`Link::poll`] next has work.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// The largest IPX packet that can be sent to `neighbour`, or `None` if only the link's MTU
    /// limits it. The Ethernet framings differ in overhead. If the link has to guess which one the
    /// neighbour uses, this is the smallest MTU among the framings that it considers likely.
    fn mtu_to(&self, _config: &LinkConfig, _neighbour: Node) -> Option<usize> {
        None
    }

    /// The largest IPX packet that is sure to reach `neighbour`, even if [`Link::mtu_to`] has
    /// guessed its framing wrongly. `None` adds no further limit. UDP datagrams are fragmented to
    /// this size. TCP does not need this limit, because the MSS in the peer's SYN states what it
    /// can receive.
    fn safe_mtu_to(&self, _config: &LinkConfig, _neighbour: Node) -> Option<usize> {
        None
    }

    /// How many bytes at the start of each frame say where to send the frame, such as a DOSBox
    /// client's UDP address. The daemon's driver removes them before it writes the frame.
    fn address_len(&self) -> usize {
        0
    }

    /// The link's contribution to the node's status, which `ipx status` shows.
    fn report(&self) -> Report {
        Report::default()
    }
}

/// The status information that is specific to one kind of link.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// A more precise state than "up" or "down", such as "registering".
    pub state: Option<&'static str>,
    /// The role of this end, such as "server".
    pub role: Option<&'static str>,
    /// The Ethernet framings in which the link sends broadcasts.
    pub framings: Framings,
    /// The link's own counters, by name.
    pub counters: Vec<(&'static str, u64)>,
    /// The drop counters that only this kind of link has. The stack adds them to `counters`.
    pub drop_counters: Option<CounterSet>,
}
