//! The Internet checksum, and the pseudo headers that it covers.

use ipxaddress::Host;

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
        // RFC 1791 A.2 and B.3: over IPX, each address is followed by its socket number, and there
        // is no protocol number.
        let socket = u64::from(self.protocol.ipx_socket());
        let address = |host: Host| match host {
            Host::Ipx(address) => sum(&address.octets()) + socket,
            Host::Inet(address) => sum(&address.octets()),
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

/// Updates `checksum` incrementally (RFC 1624), after a field of zeros has changed to `added`.
pub fn extend(checksum: u16, added: &[u8]) -> u16 {
    !fold(u64::from(!checksum) + sum(added))
}

/// The one's complement sum of big-endian 16-bit words, with an odd last byte padded.
pub(crate) fn sum(bytes: &[u8]) -> u64 {
    // Summing 32-bit words in native byte order gives the same result (RFC 1071 §2), and the
    // compiler can vectorise it.
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let add = |total: u64, word: &[u8; 4]| total.wrapping_add(u32::from_ne_bytes(*word).into());
    u16::from_be(fold(words.iter().fold(add(0, &last), add))).into()
}

/// Adds the carries of a sum back into its low 16 bits.
pub(crate) fn fold(mut total: u64) -> u16 {
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}
