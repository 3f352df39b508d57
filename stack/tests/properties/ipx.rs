//! The headers of a datagram over IPX: Ethernet (14 bytes), IPX (30), IPXF (RFC 1791's
//! fragmentation layer, 10) and UDP (8).

use ipxstack::wire::udp::Datagram;
use ipxstack::wire::{Malformed, ethernet, ipx, ipxf};

use super::*;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_ethernet_frame_is_emitted_as_it_was_parsed(frame in bytes(40)) {
        match ethernet::Header::parse(&frame) {
            Ok((header, data)) => {
                prop_assert_eq!(&header.destination.0, &frame[..6]);
                let again = emitted(14 + data.len(), |to| header.emit(to).copy_from_slice(data));
                prop_assert_eq!(again, frame);
            }
            Err(error) => prop_assert_eq!((error, frame.len() < 14), (Malformed::Truncated, true)),
        }
    }

    #[test]
    fn an_ipx_packet_parses_back_whatever_pads_it(
        (destination, source) in (any_address(), any_address()),
        (hops, packet_type, destination_socket, source_socket) in any::<(u8, u8, u16, u16)>(),
        (data, padding) in (bytes(60), bytes(20)),
    ) {
        let header =
            ipx::Header { hops, packet_type, destination, destination_socket, source, source_socket };
        let mut packet = emitted(30 + data.len(), |to| header.emit(to).copy_from_slice(&data));
        packet.extend(padding);
        prop_assert_eq!(ipx::Header::parse(&packet), Ok((header, &data[..])));
    }

    #[test]
    fn an_ipx_packet_is_taken_only_if_its_length_fits(packet in bytes(90)) {
        let expected = match packet.len() {
            ..30 => Err(Malformed::Truncated),
            // The length field is at offset 2.
            _ => packet.get(30..word_at(&packet, 2)).ok_or(Malformed::Length),
        };
        prop_assert_eq!(ipx::Header::parse(&packet).map(|(_, data)| data), expected);
    }

    #[test]
    fn any_ipxf_fragment_is_emitted_as_it_was_parsed(packet in bytes(30)) {
        match ipxf::Header::parse(&packet) {
            Ok((header, data)) => {
                prop_assert_eq!(usize::from(header.datagram_len), word_at(&packet, 8));
                let again = emitted(10 + data.len(), |to| header.emit(to).copy_from_slice(data));
                prop_assert_eq!(again, packet);
            }
            Err(error) => prop_assert_eq!((error, packet.len() < 10), (Malformed::Truncated, true)),
        }
    }

    #[test]
    fn a_datagram_parses_back_unless_a_bit_flips(
        pseudo in any_pseudo_header(),
        (source_port, destination_port) in any::<(u16, u16)>(),
        data in bytes(60),
        bit: Index,
    ) {
        let datagram = Datagram { source_port, destination_port, data: &data };
        let mut packet = emitted(datagram.wire_len(), |to| datagram.emit(to, &pseudo));
        // The checksum is at offset 6. If the flip makes it 0, it means "no checksum".
        prop_assert_ne!(word_at(&packet, 6), 0);
        prop_assert_eq!(Datagram::parse(&packet, &pseudo), Ok(datagram));
        flip_a_bit(&mut packet, bit);
        prop_assert!(Datagram::parse(&packet, &pseudo).is_err() || word_at(&packet, 6) == 0);
    }

    #[test]
    fn a_datagram_without_a_checksum_is_taken_only_if_its_length_fits(
        pseudo in any_pseudo_header(),
        mut packet in bytes(60),
    ) {
        let expected = match packet.get_mut(6..8) {
            None => Err(Malformed::Truncated),
            Some(checksum) => {
                checksum.fill(0);
                packet.get(8..word_at(&packet, 4)).ok_or(Malformed::Length)
            }
        };
        prop_assert_eq!(Datagram::parse(&packet, &pseudo).map(|it| it.data), expected);
    }
}
