//! Property tests of each parser, and of a whole WAN `Port`, with arbitrary input. The seed is
//! fixed.

use ipxstack_wan::wire::hdlc::{self, CharacterMap, Decoder};
use ipxstack_wan::wire::nlpid::Nlpid;
use ipxstack_wan::wire::{frame_relay, ipxwan, ppp, x25, xot};
use ipxstack_wan::{Discipline, PppConfig, StreamSource};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::fixture::{Circuit, Fixture, HIGHER, OWN};
use crate::packets::{self, SNAP_IPX, hex, timer_request, timer_response, unhex};
use crate::ppp::{Line, line_config};

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1362),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Mostly small values, so that length and type fields are often plausible.
fn bytes(max: usize) -> impl Strategy<Value = Vec<u8>> {
    // X.25's packet size and window facilities, HDLC's escape and flag, the PVC setup version, and
    // PPP's address.
    let significant = select(&[0x42, 0x43, 0x7d, 0x7e, 0x81, 0xff][..]);
    vec(
        prop_oneof![Just(0), 0..8u8, significant, any::<u8>()],
        0..=max,
    )
}

/// One of the hex strings in `starts`, followed by up to `max` random bytes. A valid start lets the
/// random bytes reach the parser's later fields.
fn with_prefix(starts: &'static [&str], max: usize) -> impl Strategy<Value = Vec<u8>> {
    (select(starts), bytes(max)).prop_map(|(start, rest)| [unhex(start), rest].concat())
}

fn x25_packet() -> impl Strategy<Value = Vec<u8>> {
    let starts = &[
        "",
        "1001",           // Modulo 8, channel 1.
        "2fff",           // Modulo 128, the highest channel.
        "9001",           // With the Q bit, which marks a terminal server's commands.
        "10010b",         // A Call Request.
        "20010f33222111", // A Call Accepted, with the addresses 222 and 111.
        "1001f5",         // The setup of a permanent circuit (PVC).
        "10011f",         // A Reset Confirmation.
    ];
    with_prefix(starts, 24)
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn an_x25_packet_that_parses_survives_a_round_trip(bytes in x25_packet()) {
        if let Ok(packet) = x25::Packet::parse(&bytes) {
            let mut record = Vec::new();
            xot::emit(&packet, &mut record);
            prop_assert_eq!(xot::record_len(&record), Ok(Some(record.len())));
            prop_assert_eq!(xot::record_len(&record[..record.len() - 1]), Ok(None));
            // The packet follows the four-octet header of X.25 over TCP (XOT).
            prop_assert_eq!(x25::Packet::parse(&record[4..]), Ok(packet));
        }
    }

    /// `map` selects the control characters to escape. The prefix "ff" keeps the frame from being
    /// empty.
    #[test]
    fn a_frame_is_found_after_any_noise_and_in_any_pieces(
        noise in bytes(40), contents in with_prefix(&["ff"], 60), map: u32, piece in 1..20usize,
    ) {
        let mut frame = Vec::new();
        hdlc::emit(&[&contents], CharacterMap(map), &mut frame);
        prop_assert!(frame.iter().all(|&octet| octet >= 32 || map >> octet & 1 == 0));
        prop_assert_eq!(packets::unframe(&frame), [contents.clone()]);

        let (mut decoder, mut last) = (Decoder::new(CharacterMap(map)), None);
        for mut piece in [noise, frame].concat().chunks(piece) {
            while let Some(frame) = decoder.next_frame(&mut piece) {
                last = Some(frame.map(<[u8]>::to_vec));
            }
        }
        prop_assert_eq!(last, Some(Ok(contents)));
    }

    #[test]
    fn a_frame_with_a_flipped_bit_is_refused(contents in bytes(60), which: Index) {
        let mut stream = packets::frame(&format!("ff03{}", hex(&contents)));
        // Any bit except those of the flag octets at the two ends.
        let bit = 8 + which.index((stream.len() - 2) * 8);
        stream[bit / 8] ^= 1 << (bit % 8);
        let (mut decoder, mut rest) = (Decoder::default(), &stream[..]);
        let mut errors = 0;
        while let Some(frame) = decoder.next_frame(&mut rest) {
            prop_assert!(frame.is_err());
            errors += 1;
        }
        prop_assert!(errors > 0, "the damaged frame was not reported");
    }

    /// The prefix is PPP's header for LCP (ff03 c021), and the start of a Configure-Request.
    #[test]
    fn a_ppp_packet_that_parses_is_emitted_as_it_came(bytes in with_prefix(&["", "ff03c021010100"], 16)) {
        let packet = ppp::parse(&bytes).and_then(|(_, data)| Ok((ppp::Control::parse(data)?, data)));
        if let Ok((packet, data)) = packet {
            prop_assert!(data.starts_with(&[&packet.header(), packet.data].concat()));
        }
    }

    #[test]
    fn ppp_options_that_parse_are_emitted_as_they_came(bytes in bytes(8)) {
        if let Ok(options) = ppp::ConfigOption::parse_all(&bytes) {
            let mut emitted = Vec::new();
            options.iter().for_each(|option| option.emit(&mut emitted));
            prop_assert_eq!(emitted, bytes);
        }
    }

    #[test]
    fn a_frame_relay_header_survives_a_round_trip(dlci in 0..1024u16, packet in bytes(12)) {
        let frame = [&frame_relay::ipx_header(dlci)[..], &packet].concat();
        prop_assert_eq!(frame_relay::parse(&frame), Ok((dlci, Some(&packet[..]))));
        // Random bytes, read as a frame, never give a circuit number (DLCI) of more than ten bits.
        prop_assert!(frame_relay::parse(&packet).ok().is_none_or(|(dlci, _)| dlci < 1024));
    }

    /// The prefixes are a SNAP header without its EtherType, and with IPX's.
    #[test]
    fn splitting_off_a_protocol_identifier_loses_no_bytes(data in with_prefix(&["", "80000000", "800000008137"], 4)) {
        if let Some((nlpid, rest)) = Nlpid::split(&data) {
            prop_assert_eq!(&[nlpid.octets(), rest].concat(), &data);
        }
    }

    /// Every IPXWAN packet starts with "WASM" (5741534d). The longer prefixes continue as a Timer
    /// Request up to its option count, and as an Information Request with one empty option.
    #[test]
    fn an_ipxwan_packet_keeps_its_options_and_a_timer_packet_has_576_octets(
        bytes in with_prefix(&["5741534d", "5741534d000000000100", "5741534d02000000010001010000"], 30),
    ) {
        if let Ok(mut packet) = ipxwan::Packet::parse(&bytes) {
            let emitted = packet.emit();
            // `emit` adds the 30-octet IPX header, which `parse` does not expect.
            let mut again = ipxwan::Packet::parse(&emitted[30..]).unwrap();
            // Kinds 0 and 1 are the Timer Request and the Timer Response.
            prop_assert_eq!(emitted.len() == 576, (packet.kind as u8) < 2);
            for it in [&mut packet, &mut again] {
                it.options.retain(|option| option.number != ipxwan::PAD);
            }
            prop_assert_eq!(again, packet);
        }
    }

    #[test]
    fn the_information_option_survives_a_round_trip(bytes in vec(any::<u8>(), 50..60)) {
        if let Ok(terms) = ipxwan::Information::parse(&bytes) {
            // At most 47 octets of the name are sent.
            let name = &terms.name[..terms.name.len().min(47)];
            let emitted = terms.emit();
            prop_assert_eq!(ipxwan::Information::parse(&emitted), Ok(ipxwan::Information { name, ..terms }));
        }
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    /// With `calls`, the bad peer first opens a circuit properly. The good peer must still get its
    /// answer. Then both fall silent, so that in the end every circuit has timed out.
    #[test]
    fn a_bad_peer_ends_at_most_its_own_circuit(calls: bool, packets in vec(x25_packet(), 0..20)) {
        let mut fixture = Fixture::listener(|it| it.idle = None);
        let mut good = Circuit::call(&mut fixture, "111", SNAP_IPX);
        let bad = if calls { Circuit::call(&mut fixture, "333", SNAP_IPX).stream } else { fixture.connect() };
        packets.iter().for_each(|packet| fixture.receives(bad, &hex(packet)));
        good.port_receives(&mut fixture, &timer_request(HIGHER, 0));
        good.port_sends(&mut fixture, &[&timer_request(OWN, 0), &timer_response(OWN, 0)]);
        // Longer than X.25's timers for unacknowledged data and for an unconfirmed reset together
        // (T25 and T22, 380 s).
        fixture.wait(400.0);
        prop_assert!(fixture.stream(bad).is_closed);
        prop_assert_eq!((fixture.port.deadline(), fixture.port.counters().open_circuits), (None, 0));
    }

    /// The prefixes are PPP's header for LCP (ff03 c021), alone and with the start of a
    /// Configure-Request or a Configure-Nak, and then IPXCP's protocol number (802b).
    #[test]
    fn ppp_keeps_retrying_after_any_input(
        frames in vec(with_prefix(&["", "ff03c021", "ff03c021010100", "ff03c021030100", "802b"], 12), 0..30),
    ) {
        let mut line = Line::open(line_config(StreamSource::Device("tty".into()), Discipline::Ppp(PppConfig { echo_interval: None, ipxcp: None })));
        frames.iter().for_each(|frame| line.receives(&hex(frame)));
        // Discard the output so far, so that only a later retry can satisfy the assertion.
        line.take_written();
        line.fixture.wait(60.0);
        let sent = packets::unframe(&line.take_written());
        // An LCP Configure-Request.
        prop_assert!(sent.iter().any(|frame| frame.starts_with(&[0xff, 3, 0xc0, 0x21, 1])));
    }
}
