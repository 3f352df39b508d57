//! Links: how packets become what a device carries, and back.

mod auto_framing;
mod capture;
mod config;
pub mod dosbox;
mod ethernet;
mod interface;
mod packet;
mod unframed;

mod table;

use std::any::Any;

use ipxaddress::Node;

pub use self::capture::Direction;
pub use self::config::{LinkConfig, Medium};
pub use self::interface::{Counters, Interface, Notice};
pub use self::packet::{Neighbour, Packet, Payload};
pub use self::table::LinkId;
pub(crate) use self::table::{LOOPBACK, Links};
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
