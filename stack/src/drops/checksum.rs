//! Explains a wrong checksum: what it should have been, and which common mistake produces it.

use std::fmt;

use ipxaddress::Host;

use crate::wire::checksum::{PseudoHeader, fold, sum};
use crate::wire::{Protocol, ipx, ipxf, tcp, udp};

const OFFLOADED: &str =
    "a sum of the pseudo header alone, which checksum offload leaves for a network card to finish";

/// A checksum that does not match its packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BadChecksum {
    /// The value in the packet.
    pub received: u16,
    /// The correct value.
    pub expected: u16,
    /// A mistake that yields exactly the received value. This is only a hint: by chance, each
    /// mistake also explains one in 65,535 corrupted packets.
    pub mistake: Option<&'static str>,
}

impl BadChecksum {
    /// Examines bytes whose checksum, at offset `at`, covers no pseudo header.
    pub(super) fn of_bytes(bytes: &[u8], at: usize) -> Self {
        let (received, total) = split(bytes, at);
        Self::new(received, !fold(total))
    }

    /// Examines a TCP segment or a UDP datagram, whose header must be complete.
    pub(super) fn of_transport(pseudo: &PseudoHeader, packet: &[u8]) -> Self {
        let is_udp = pseudo.protocol == Protocol::Udp;
        let at = match is_udp {
            true => udp::CHECKSUM_OFFSET,
            false => tcp::CHECKSUM_OFFSET,
        };
        let (received, body) = split(packet, at);
        let parts = Parts::new(pseudo, packet, body);
        let expected = match !fold(parts.total()) {
            // UDP sends a checksum of 0 as 0xffff, because 0 means "no checksum".
            0 if is_udp => 0xffff,
            expected => expected,
        };
        // A mistake explains the received checksum if the mistaken parts and that checksum sum to
        // 0xffff, which is how a receiver verifies any checksum.
        let fits = |(wrong, _): &(Parts, _)| fold(wrong.total() + u64::from(received)) == 0xffff;
        let mut checksum = Self::new(received, expected);
        checksum.mistake = (checksum.mistake)
            .or_else(|| (received == fold(Parts { body: 0, ..parts }.total())).then_some(OFFLOADED))
            .or_else(|| Some(parts.mistakes(pseudo, packet).find(fits)?.1));
        checksum
    }

    /// Describes a wrong checksum. Tests only for the mistakes that the two values alone reveal.
    /// It does not test whether the sender summed the wrong bytes.
    fn new(received: u16, expected: u16) -> Self {
        let mistake = match received {
            0 => Some("a sender that computes no checksum"),
            _ if received == expected.swap_bytes() => {
                Some("the right value with its bytes swapped")
            }
            _ if received == !expected => Some("the right sum without its final complement"),
            _ => None,
        };
        Self {
            received,
            expected,
            mistake,
        }
    }

    /// Whether the sender left the checksum to its network card. A capture on the sending host
    /// shows such packets, though they are correct on the wire.
    pub fn is_offloaded(&self) -> bool {
        self.mistake == Some(OFFLOADED)
    }
}

impl fmt::Display for BadChecksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (received, expected) = (self.received, self.expected);
        write!(
            f,
            "the checksum is {received:#06x}, expected {expected:#06x}"
        )?;
        match self.mistake {
            Some(mistake) => write!(f, "; it fits {mistake}"),
            None => Ok(()),
        }
    }
}

/// Returns the checksum field at the even offset `at`, and the sum of all other bytes.
fn split(bytes: &[u8], at: usize) -> (u16, u64) {
    let field = u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    (field, sum(&bytes[..at]) + sum(&bytes[at + 2..]))
}

/// The sum of each part that a TCP or UDP checksum covers. A mistake changes only some of these
/// sums, so it can be tested without reading the packet again.
///
/// Over IPX, the pseudo header has the network number, node address and socket number of each end,
/// and no protocol number. Over IPv4, `nodes` is the sum of the IP addresses.
#[derive(Clone, Copy, Default)]
struct Parts {
    networks: u64,
    nodes: u64,
    sockets: u64,
    protocol: u64,
    length: u64,
    /// The TCP or UDP header and the data, without the checksum field.
    body: u64,
}

impl Parts {
    fn new(pseudo: &PseudoHeader, packet: &[u8], body: u64) -> Self {
        let mut parts = Self {
            length: packet.len() as u64,
            body,
            ..Self::default()
        };
        for host in [pseudo.source, pseudo.destination] {
            match host {
                Host::Ipx(address) => {
                    parts.networks += sum(&address.network.0.to_be_bytes());
                    parts.nodes += sum(&address.node.0);
                    parts.sockets += u64::from(pseudo.protocol.ipx_socket());
                }
                Host::Inet(address) => {
                    parts.nodes += sum(&address.octets());
                    parts.protocol = pseudo.protocol.ip_number().into();
                }
            }
        }
        parts
    }

    fn total(&self) -> u64 {
        self.networks + self.nodes + self.sockets + self.protocol + self.length + self.body
    }

    /// The parts as each common mistake would have them, with its description.
    #[rustfmt::skip]
    fn mistakes(
        self,
        pseudo: &PseudoHeader,
        packet: &[u8],
    ) -> impl Iterator<Item = (Self, &'static str)> {
        let swapped = |value: u64| u64::from(fold(value).swap_bytes());
        let protocol = pseudo.protocol.ip_number().into();
        let with_ipx_header = self.length + ipx::HEADER_LEN as u64;
        // In one mistake, the sender sums the socket number of IPXF, the fragmentation layer, in
        // place of the destination's.
        let with_ipxf_socket = u64::from(pseudo.protocol.ipx_socket()) + u64::from(ipxf::SOCKET);
        let odd_byte = packet.as_chunks::<2>().1.first().map_or(0, |&byte| u64::from(byte));
        // The sum without the last byte of an odd-length packet. That byte was summed as the high
        // half of a word, and adding a word's ones' complement subtracts that word.
        let even_body = self.body + (0xffff - (odd_byte << 8));

        let over_ipx = [
            (Self { sockets: 0, ..self }, "a pseudo header without the sockets"),
            (Self { length: with_ipx_header, ..self }, "a length that includes the IPX header"),
            (Self { protocol, ..self }, "a pseudo header with IP's protocol number added"),
            (Self { sockets: 0, protocol, ..self }, "IP's protocol number in place of the sockets"),
            (Self { sockets: swapped(self.sockets), ..self }, "sockets with their bytes swapped"),
            (Self { sockets: with_ipxf_socket, ..self }, "IPXF's socket in the pseudo header"),
            (Self { networks: 0, ..self }, "a pseudo header with network 0"),
        ];
        let over_any = [
            (Self { body: self.body, ..Self::default() }, "a sum without the pseudo header"),
            (Self { protocol: 0, ..self }, "a pseudo header without the protocol number"),
            (Self { length: 0, ..self }, "a pseudo header without the length"),
            (Self { length: swapped(self.length), ..self }, "a length with its bytes swapped"),
            (Self { body: even_body, ..self }, "a sum without the odd last byte"),
            (Self { body: even_body + odd_byte, ..self }, "an odd last byte padded on the left"),
        ];
        let is_ipx = matches!(pseudo.source, Host::Ipx(_));
        over_ipx.into_iter().filter(move |_| is_ipx).chain(over_any)
    }
}
