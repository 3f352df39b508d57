//! Property tests of the packet formats of ARP, IPv4 and ICMP.

use ipxstack::wire::checksum::checksum;
use ipxstack::wire::{Malformed, arp, icmp, ipv4};
use pnet_packet::icmp::{IcmpCode, IcmpType};

use super::*;

prop_compose! {
    fn any_header()(
        (source, destination, protocol, type_of_service, time_to_live) in any::<(u32, u32, u8, u8, u8)>(),
        (identification, dont_fragment, more_fragments) in any::<(u16, bool, bool)>(),
        units in 0..8192usize,
    ) -> ipv4::Header {
        let (source, destination, offset) = (source.into(), destination.into(), units * 8);
        ipv4::Header {
            source, destination, protocol, type_of_service, time_to_live,
            identification, dont_fragment, more_fragments, offset,
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_arp_message_is_taken_only_for_ipv4_on_ethernet(
        operation in 1..=2u8,
        rest in bytes(40),
        bit in proptest::option::of(any::<Index>()),
    ) {
        // Hardware type 1 (Ethernet), protocol 0x0800 (IPv4), and address lengths of 6 and 4.
        let mut packet = [&[0, 1, 8, 0, 6, 4, 0, operation], &rest[..]].concat();
        if let Some(bit) = bit {
            flip_a_bit(&mut packet[..8], bit);
        }
        let expected = match (packet.get(..arp::LEN), bit) {
            (None, _) => Err(Malformed::Truncated),
            (_, Some(_)) => Err(Malformed::Field),
            (Some(message), None) => Ok(message.to_vec()),
        };
        let again = arp::Message::parse(&packet).map(|it| emitted(arp::LEN, |to| it.emit(to)));
        prop_assert_eq!(again, expected);
    }

    #[test]
    fn an_ipv4_packet_parses_back_unless_a_bit_of_its_header_flips(
        header in any_header(),
        (data, padding) in (bytes(60), bytes(20)),
        bit: Index,
    ) {
        let mut packet = emitted(20 + data.len(), |to| header.emit(to).copy_from_slice(&data));
        packet.extend(padding);
        prop_assert_eq!(ipv4::Header::parse(&packet), Ok((header, &data[..])));
        prop_assert_eq!(ipv4::Header::parse_quoted(&packet[..20]), Ok((header, &[][..])));
        flip_a_bit(&mut packet[..20], bit);
        prop_assert!(ipv4::Header::parse(&packet).is_err());
    }

    #[test]
    fn an_ipv4_packet_is_taken_only_if_both_lengths_fit(
        words in 0..16u8,
        total in 0..100u8,
        rest in bytes(90),
    ) {
        // Version 4, a header length of `words`, and a total length of `total`.
        let mut packet = [&[0x40 | words, 0, 0, total], &rest[..]].concat();
        let header_len = usize::from(words) * 4;
        if (20..=packet.len()).contains(&header_len) {
            // Make the header checksum right.
            packet[10..12].fill(0);
            let sum = checksum(&packet[..header_len]);
            packet[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        let expected = packet.get(header_len..total.into()).filter(|_| words >= 5);
        prop_assert_eq!(ipv4::Header::parse(&packet).ok().map(|(_, data)| data), expected);
    }

    #[test]
    fn an_icmp_message_parses_back_unless_it_is_cut_or_a_bit_flips(
        (kind, code, parameters) in any::<(u8, u8, [u8; 4])>(),
        data in bytes(60),
        bit: Index,
    ) {
        let (kind, code) = (IcmpType(kind), IcmpCode(code));
        let message = icmp::Message { kind, code, parameters, data: &data };
        let mut packet = emitted(message.wire_len(), |to| message.emit(to));
        prop_assert_eq!(icmp::Message::parse(&packet), Ok(message));
        prop_assert_eq!(icmp::Message::parse(&packet[..bit.index(8)]), Err(Malformed::Truncated));
        flip_a_bit(&mut packet, bit);
        prop_assert_eq!(icmp::Message::parse(&packet), Err(Malformed::Checksum));
    }
}
