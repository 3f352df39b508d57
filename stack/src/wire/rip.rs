//! Novell's Routing Information Protocol.

use std::time::Duration;

use ipxaddress::NetworkNumber;
use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Malformed;

/// The IPX socket that it is sent to.
pub const SOCKET: u16 = 0x0453;

/// Its IPX packet type.
pub const PACKET_TYPE: u8 = 1;

/// The most entries that one packet is sent with.
pub const MAX_ENTRIES: usize = 50;

/// In a request, this asks for every network.
pub const ALL_NETWORKS: NetworkNumber = NetworkNumber(0xffff_ffff);

/// The route to every network that has none of its own. No real network has this number or the next.
pub const DEFAULT_ROUTE: NetworkNumber = NetworkNumber(0xffff_fffe);

/// This many hops mean that a network or a service is gone.
pub const UNREACHABLE: u16 = 16;

/// The unit of delay: one tick of the IBM PC's clock.
pub const TICK: Duration = Duration::from_millis(55);

/// What a packet is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// It asks for the networks that it lists.
    Request = 1,
    /// It says that the sender leads to them.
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
    /// The routers on the way, the sender included.
    pub hops: u16,
    /// The time to get there from the receiver, in eighteenths of a second.
    pub ticks: u16,
}

/// Reads the data of an IPX packet. Bytes after the last whole entry are padding.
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

/// The data of an IPX packet.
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
