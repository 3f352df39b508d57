//! The packet format of Novell's Routing Information Protocol (RIP). Like IP's RIP it is a
//! distance-vector protocol, but it has two metrics: hops and delay.

use std::time::Duration;

use ipxaddress::NetworkNumber;
use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Malformed;

/// The IPX socket that RIP packets are sent to.
pub const SOCKET: u16 = 0x0453;

/// The IPX packet type of RIP packets.
pub const PACKET_TYPE: u8 = 1;

/// The most entries that the stack sends in one packet.
pub const MAX_ENTRIES: usize = 50;

/// In a request, this asks for every network.
pub const ALL_NETWORKS: NetworkNumber = NetworkNumber(0xffff_ffff);

/// The network number that denotes the default route. No real network has this number or
/// [`ALL_NETWORKS`].
pub const DEFAULT_ROUTE: NetworkNumber = NetworkNumber(0xffff_fffe);

/// The hop count that marks a network as unreachable. [`sap`](super::sap) uses it for services too.
pub const UNREACHABLE: u16 = 16;

/// The unit of delay: one tick of the IBM PC's clock.
pub const TICK: Duration = Duration::from_millis(55);

/// The kind of a RIP packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// Asks for routes to the listed networks.
    Request = 1,
    /// Advertises the sender's routes to the listed networks.
    Response = 2,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    network: U32,
    hops: U16,
    ticks: U16,
}

/// One network, and how far away it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// The network.
    pub network: NetworkNumber,
    /// The number of routers on the path, including the sender.
    pub hops: u16,
    /// The delay from the packet's receiver to the network, in units of [`TICK`].
    pub ticks: u16,
}

/// Parses the payload of an IPX packet. Bytes after the last whole entry are padding.
pub fn parse(data: &[u8]) -> Result<(Operation, impl Iterator<Item = Entry> + Clone), Malformed> {
    let (operation, rest) = U16::read_from_prefix(data).map_err(|_| Malformed::Truncated)?;
    let operation = match operation.get() {
        1 => Operation::Request,
        2 => Operation::Response,
        _ => return Err(Malformed::Field),
    };
    let (entries, _) = <[Layout]>::ref_from_prefix(rest).map_err(|_| Malformed::Truncated)?;
    let entry = |layout: &Layout| Entry {
        network: NetworkNumber(layout.network.get()),
        hops: layout.hops.get(),
        ticks: layout.ticks.get(),
    };
    Ok((operation, entries.iter().map(entry)))
}

/// Builds the payload of an IPX packet.
pub fn emit(operation: Operation, entries: impl IntoIterator<Item = Entry>) -> Vec<u8> {
    let mut data = (operation as u16).to_be_bytes().to_vec();
    for entry in entries {
        let layout = Layout {
            network: entry.network.0.into(),
            hops: entry.hops.into(),
            ticks: entry.ticks.into(),
        };
        data.extend_from_slice(layout.as_bytes());
    }
    data
}
