//! The Internet checksum, and the pseudo headers that it covers.

use ipxaddress::Host;

use super::Protocol;

/// What the TCP or UDP checksum covers besides the packet itself.
#[derive(Debug, Clone, Copy)]
pub struct PseudoHeader {
    /// The transport.
    pub protocol: Protocol,
    /// The sender, as the network header names it.
    pub source: Host,
    /// The receiver, likewise.
    pub destination: Host,
}

impl PseudoHeader {
    /// The checksum of `packet` under this header. With the checksum field zero it is the value to
    /// store there; with the field filled in, it is zero if the packet is intact.
    pub fn checksum(&self, packet: &[u8]) -> u16 {
        // RFC 1791 A.2 and B.3: each address is followed by its socket, and no protocol number.
        let socket = u64::from(self.protocol.ipx_socket());
        let address = |host: Host| match host {
            Host::Ipx(address) => sum(&address.octets()) + socket,
            Host::Inet(address) => sum(&address.octets()),
        };
        let protocol = match self.source {
            Host::Ipx(_) => 0,
            Host::Inet(_) => u64::from(self.protocol.ip_number()),
        };
        let header = address(self.source) + address(self.destination) + protocol;
        !fold(header + packet.len() as u64 + sum(packet))
    }
}

/// The checksum of `bytes` alone, as the IPv4 header and ICMP have it.
pub fn checksum(bytes: &[u8]) -> u16 {
    !fold(sum(bytes))
}

/// What `checksum` becomes when `added` takes the place of as many zeros (RFC 1624).
pub fn extend(checksum: u16, added: &[u8]) -> u16 {
    !fold(u64::from(!checksum) + sum(added))
}

/// The one's complement sum of big-endian 16-bit words, with an odd last byte padded.
fn sum(bytes: &[u8]) -> u64 {
    // RFC 1071 §2: wider words in the machine's byte order give the same sum, and they vectorise.
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let add = |total: u64, word: &[u8; 4]| total.wrapping_add(u32::from_ne_bytes(*word).into());
    u16::from_be(fold(words.iter().fold(add(0, &last), add))).into()
}

fn fold(mut total: u64) -> u16 {
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}
