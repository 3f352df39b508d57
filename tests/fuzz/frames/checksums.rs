//! Repairs the lengths and checksums of a mutated frame, so that the stack goes on to parse its
//! other fields.

use ipxstack::wire::checksum::{PseudoHeader, checksum};
use ipxstack::wire::{Protocol, ethernet, ipv4, ipx};

// The EtherTypes.
const IPX: [u8; 2] = [0x81, 0x37];
pub const IPV4: [u8; 2] = [8, 0];

/// Sets the packet's length field to its real length. IPX and IPv4 have that field at the same
/// offset.
pub fn fix_length(frame: &mut [u8]) {
    let len = frame.len().saturating_sub(ethernet::HEADER_LEN) as u16;
    // The EtherType, the packet's first two bytes, and then its length field.
    if let Some([high, low, _, _, length @ ..]) = frame.get_mut(12..18)
        && [IPX, IPV4].contains(&[*high, *low])
    {
        length.copy_from_slice(&len.to_be_bytes());
    }
}

/// Returns the Ethernet frame, with correct checksums if `fix_checksums` is set.
pub fn with_checksums(mut frame: Vec<u8>, fix_checksums: bool) -> Vec<u8> {
    if fix_checksums
        && let Some((header, packet)) = frame.split_at_mut_checked(ethernet::HEADER_LEN)
    {
        match [header[12], header[13]] {
            IPX => fix_ipx(packet),
            IPV4 => fix_ipv4(packet),
            _ => None,
        };
    }
    frame
}

fn fix_ipx(packet: &mut [u8]) -> Option<()> {
    let (header, data) = ipx::Header::parse(packet).ok()?;
    let mut protocols = [Protocol::Tcp, Protocol::Udp].into_iter();
    let pseudo = PseudoHeader {
        protocol: protocols.find(|it| it.ipx_socket() == header.destination_socket)?,
        source: header.source.into(),
        destination: header.destination.into(),
    };
    let len = data.len();
    fix_transport(pseudo, &mut packet[ipx::HEADER_LEN..][..len])
}

fn fix_ipv4(packet: &mut [u8]) -> Option<()> {
    let header_len = packet.len() - ipv4::Header::parse_quoted(packet).ok()?.1.len();
    store(&mut packet[..header_len], 10, checksum)?;
    let (header, data) = ipv4::Header::parse(packet).ok()?;
    let len = data.len();
    let data = &mut packet[header_len..][..len];
    let mut protocols = [Protocol::Tcp, Protocol::Udp].into_iter();
    let Some(protocol) = protocols.find(|it| it.ip_number() == header.protocol) else {
        // Treat any other protocol as ICMP, whose checksum is at offset 2.
        return store(data, 2, checksum);
    };
    let pseudo = PseudoHeader {
        protocol,
        source: header.source.into(),
        destination: header.destination.into(),
    };
    fix_transport(pseudo, data)
}

fn fix_transport(pseudo: PseudoHeader, packet: &mut [u8]) -> Option<()> {
    match pseudo.protocol {
        Protocol::Tcp => store(packet, 16, |packet| pseudo.checksum(packet)),
        // Use zero, which means "no checksum". That is valid for a first fragment too, where the
        // rest of the datagram is not available to sum.
        Protocol::Udp => store(packet, 6, |_| 0),
    }
}

/// Zeroes the checksum field at offset `at`, and then stores the result of `sum` there.
fn store(bytes: &mut [u8], at: usize, sum: impl Fn(&[u8]) -> u16) -> Option<()> {
    bytes.get_mut(at..at + 2)?.fill(0);
    let sum = sum(bytes);
    bytes[at..at + 2].copy_from_slice(&sum.to_be_bytes());
    Some(())
}
