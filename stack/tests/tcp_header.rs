//! Tests of the TCP header, with arbitrary input and with the packets in `rfc1791-vectors.json`,
//! which separate code computed from RFC 1791.

use ipxstack::address::{Host, IpxAddress};
use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::tcp::{Flags, Header, Timestamps};
use ipxstack::wire::{Malformed, Protocol};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const IPX_HEADER_LEN: usize = 30;

fn pseudo_header() -> PseudoHeader {
    let host = |text: &str| Host::Ipx(text.parse::<IpxAddress>().unwrap());
    PseudoHeader {
        protocol: Protocol::Tcp,
        source: host("0000002a.020000000001"),
        destination: host("00c0ffee.0200000000fe"),
    }
}

fn emit(header: &Header, data: &[u8]) -> Vec<u8> {
    let mut packet = [&vec![0xee; header.wire_len()], data].concat();
    header.emit(&pseudo_header(), &mut packet);
    packet
}

#[test]
fn tcp_vectors_are_reproduced_byte_for_byte() {
    let mut syn = Header {
        source_port: 49152,
        destination_port: 80,
        seq: 0x0102_0304,
        flags: Flags::SYN,
        window: 8192,
        ..Header::default()
    };
    let push = Header {
        seq: 0x0102_0305,
        ack: 0xffff_fff0,
        flags: Flags::PSH | Flags::ACK,
        ..syn.clone()
    };
    syn.options.mss = Some(526);

    let vectors: serde_json::Value =
        serde_json::from_str(include_str!("rfc1791-vectors.json")).unwrap();
    for (index, (header, data)) in [(syn, &b""[..]), (push, b"GET /")].into_iter().enumerate() {
        let packet = emit(&header, data);
        let hex: String = packet.iter().map(|byte| format!("{byte:02x}")).collect();
        let vector = vectors["cases"][index]["ipx_packets"][0].as_str().unwrap();
        assert_eq!(hex, vector[2 * IPX_HEADER_LEN..]);
        assert_eq!(Header::parse(&pseudo_header(), &packet), Ok((header, data)));
    }
}

#[test]
fn data_offset_must_lie_within_the_packet() {
    let mut packet = emit(&Header::default(), b"abc");
    // The data offset, in the high bits of byte 12, counts 32-bit words. Only 5 fits this packet.
    for words in [0, 4, 6, 15] {
        packet[12] = words << 4;
        assert_eq!(
            Header::parse(&pseudo_header(), &packet),
            Err(Malformed::Length)
        );
    }
}

prop_compose! {
    fn any_header()(
        (source_port, destination_port, seq, ack, flags, window, urgent) in
            any::<(u16, u16, u32, u32, u8, u16, u16)>(),
        (mss, window_scale, sack_permitted) in any::<(Option<u16>, Option<u8>, bool)>(),
        timestamps in option::of(any::<(u32, u32)>()),
        sack in vec(any::<(u32, u32)>(), 0..=4),
    ) -> Header {
        let flags = Flags::from_bits_retain(flags);
        let options = Default::default();
        let mut header =
            Header { source_port, destination_port, seq, ack, flags, window, urgent, options };
        header.options.mss = mss;
        header.options.window_scale = window_scale;
        header.options.sack_permitted = sack_permitted;
        header.options.timestamps = timestamps.map(|(value, echo)| Timestamps { value, echo });
        header.options.sack.extend(sack);
        header
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1791),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_emitted_parses_back(mut header in any_header(), data in vec(any::<u8>(), 0..100)) {
        let packet = emit(&header, &data);
        let (parsed, parsed_data) = Header::parse(&pseudo_header(), &packet).unwrap();
        if parsed.options.sack.len() < header.options.sack.len() {
            // A SACK block has 8 bytes, and a header at most 60.
            prop_assert!(header.wire_len() + 8 > 60, "another block would have fitted");
            header.options.sack.truncate(parsed.options.sack.len());
        }
        prop_assert_eq!((parsed, parsed_data), (header, &data[..]));
    }

    #[test]
    fn any_flipped_bit_is_caught(header in any_header(), bit: prop::sample::Index) {
        let mut packet = emit(&header, b"data");
        let bit = bit.index(packet.len() * 8);
        packet[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(Header::parse(&pseudo_header(), &packet).is_err());
    }

    #[test]
    fn any_options_parse_to_what_can_be_emitted_or_are_refused(
        options in vec(prop_oneof![4 => 0..11u8, 1 => any::<u8>()], 40),
        words in 5..16u8,
    ) {
        // Emit the bytes as data, and raise the data offset (byte 12) so that some of them become
        // options. Then compute the checksum (bytes 16 and 17) again.
        let mut packet = emit(&Header::default(), &options);
        packet[12] = words << 4;
        packet[16..18].fill(0);
        let checksum = pseudo_header().checksum(&packet);
        packet[16..18].copy_from_slice(&checksum.to_be_bytes());
        match Header::parse(&pseudo_header(), &packet) {
            Ok((header, data)) => {
                prop_assert_eq!(data.len(), 60 - usize::from(words) * 4);
                prop_assert!(header.wire_len() <= 60);
            }
            Err(error) => prop_assert_eq!(error, Malformed::Length),
        }
    }
}
