//! One captured packet, whether it comes from the daemon or from a file.

use std::time::Duration;

use ipxcontrol::network::Dropped;

#[derive(Default)]
pub struct Packet {
    /// The time since the Unix epoch.
    pub time: Duration,
    /// The packet's position in its file, from 1 as in Wireshark. `None` in a live capture.
    pub number: Option<u64>,
    /// The name of the link or interface, if it is known.
    pub link: Option<String>,
    /// Whether the packet was being sent, if that is known.
    pub is_outgoing: Option<bool>,
    /// How many packets were lost just before this one, because the capture was read too slowly.
    pub missed: u64,
    /// An Ethernet frame, or as much of its start as was captured.
    pub frame: Vec<u8>,
    /// The length of the whole frame.
    pub len: usize,
    /// Why the node dropped the packet, if the daemon says that it did.
    pub drop: Option<Dropped>,
}

impl Packet {
    pub fn is_from_file(&self) -> bool {
        self.number.is_some()
    }
}
