//! The Internet checksum, and the pseudo headers that it covers.

use ipxaddress::{Host, IpxAddress};

use super::Protocol;

/// What the TCP or UDP checksum covers besides the packet itself.
#[derive(Debug, Clone, Copy)]
pub struct PseudoHeader {
    /// The transport.
    pub protocol: Protocol,
    /// The source address in the network header.
    pub source: Host,
    /// The destination address in the network header.
    pub destination: Host,
}

impl PseudoHeader {
    /// The checksum of `packet` under this header. With the checksum field zero it is the value to
    /// store there; with the field filled in, it is zero if the packet is intact.
    pub fn checksum(&self, packet: &[u8]) -> u16 {
        !fold(u64::from(self.sum(packet.len())) + sum(packet))
    }

    /// The one's complement sum of this header alone, for a packet of `len` bytes.
    pub fn sum(&self, len: usize) -> u16 {
        // RFC 1791 A.2 and B.3: over IPX, each address is followed by the transport's IPX socket
        // number, and there is no protocol number.
        let socket = u64::from(self.protocol.ipx_socket());
        // A 32-bit number is added whole: after `fold`, the result is the same as if its two 16-bit
        // words had been added separately.
        let address = |host: Host| match host {
            Host::Ipx(IpxAddress { network, node }) => {
                let words = node.0.as_chunks().0.iter();
                let node: u64 = words.map(|&word| u64::from(u16::from_be_bytes(word))).sum();
                u64::from(network.0) + node + socket
            }
            Host::Inet(address) => address.to_bits().into(),
        };
        let protocol = match self.source {
            Host::Ipx(_) => 0,
            Host::Inet(_) => u64::from(self.protocol.ip_number()),
        };
        fold(address(self.source) + address(self.destination) + protocol + len as u64)
    }
}

/// The checksum of `bytes` without a pseudo header, as used in the IPv4 header and in ICMP.
pub fn checksum(bytes: &[u8]) -> u16 {
    !fold(sum(bytes))
}

/// Updates `checksum` incrementally (RFC 1624), so that it also covers `added`. Those bytes may
/// replace a field of zeros, or be part of a pseudo header.
pub fn extend(checksum: u16, added: &[u8]) -> u16 {
    !fold(u64::from(!checksum) + sum(added))
}

/// The one's complement sum of big-endian 16-bit words, with an odd last byte padded. `bytes` is at
/// most one packet, far below the 256 KiB at which the sum would overflow.
pub(crate) fn sum(bytes: &[u8]) -> u64 {
    // Words may be added in any order, and in either byte order (RFC 1071 §2). `both` sums each
    // pair of words as one 32-bit number, and `high` sums the upper words alone. The sum of the
    // lower words is then recovered by subtraction. The compiler vectorises this loop well, because
    // no number is widened.
    let (pairs, rest) = bytes.as_chunks::<4>();
    // Read the last 0 to 3 bytes as a little-endian pair, padded with zeros.
    let last = (rest.iter().rev()).fold(0, |pair, &byte| pair << 8 | u32::from(byte));
    let (mut both, mut high) = (last, last >> 16);
    for &pair in pairs {
        let pair = u32::from_le_bytes(pair);
        (both, high) = (both.wrapping_add(pair), high.wrapping_add(pair >> 16));
    }
    let low = both.wrapping_sub(high << 16);
    fold(u64::from(low) + u64::from(high)).swap_bytes().into()
}

/// Adds the carries of a sum back into its low 16 bits.
pub(crate) fn fold(total: u64) -> u16 {
    // Add the number to a copy whose halves are swapped. The upper half of the result is the sum of
    // the two halves, with the carry added back.
    let total = (total.wrapping_add(total.rotate_left(32)) >> 32) as u32;
    (total.wrapping_add(total.rotate_left(16)) >> 16) as u16
}
