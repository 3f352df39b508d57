//! Recognises the copies of a packet that a station sends in several *framings*, the four ways to
//! put an IPX packet in an Ethernet frame.

use std::time::Duration;

use crate::wire::ipx::HEADER_LEN;

/// If a station repeats a packet in another framing within this time, it is sending in several
/// framings at once, and has not switched to a new one.
pub(super) const COPY_WINDOW: Duration = Duration::from_millis(250);

/// The length of a fingerprint, which is enough for the IPX header and a TCP or UDP header. The TCP
/// or UDP checksum covers the rest of the packet, so packets with different data almost always have
/// different fingerprints.
const LEN: usize = 64;

/// The length of the checksum field at the start of the IPX header. A fingerprint ignores that
/// field, because it differs among copies: the raw 802.3 framing overwrites it.
const CHECKSUM_LEN: usize = 2;

/// The first bytes of an IPX packet. They are used in place of a hash of the whole packet, because
/// copying them costs less.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Fingerprint([u8; LEN]);

impl Fingerprint {
    /// The fingerprint of an IPX packet. It leaves out any bytes beyond the length that the header
    /// states, because that padding differs among framings.
    pub fn of(packet: &[u8]) -> Self {
        let stated_len = match *packet {
            [_, _, high, low, ..] => usize::from(u16::from_be_bytes([high, low])),
            _ => 0,
        };
        let len = stated_len.clamp(HEADER_LEN, LEN).min(packet.len());
        let mut bytes = [0; LEN];
        bytes[..len].copy_from_slice(&packet[..len]);
        bytes[..CHECKSUM_LEN].fill(0);
        Self(bytes)
    }
}
