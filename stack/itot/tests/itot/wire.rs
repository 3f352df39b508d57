//! Property tests of the parser and emitter of TPDUs, the packets of ISO transport.

use ipxstack_itot::Reason;
use ipxstack_itot::wire::{AdditionalOptions, Connect, Segment, Tpdu, tpkt};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

use crate::script::{Normal, Script, permissive};
use crate::tpdus::{ACKNOWLEDGED, EXPEDITED, tpkt};

fn check_round_trip(tpdu: Tpdu) -> Result<(), TestCaseError> {
    let mut stream = Vec::new();
    tpdu.emit(&mut stream);
    prop_assert_eq!(tpkt::packet_len(&stream), Ok(Some(stream.len())));
    let body = &stream[tpkt::HEADER_LEN..];
    prop_assert_eq!(Tpdu::parse(body), Ok((tpdu, &[][..])));
    // The first octet is the header's length. A TPDU that is cut inside its header must not parse.
    for len in 0..=usize::from(body[0]) {
        prop_assert!(Tpdu::parse(&body[..len]).is_err());
    }
    Ok(())
}

fn octets(max: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 0..=max)
}

/// Random bytes that are biased towards valid or almost valid TPDUs.
fn near_tpdu() -> impl Strategy<Value = Vec<u8>> {
    // Octets that often occur in these tests' headers: lengths, classes, marks and parameter codes.
    let common = [0, 1, 2, 0x21, 0x80, 0xaa, 0xc0, 0xc1, 0xc6, 0xe0, 0xf0];
    let octet = prop_oneof![4 => prop::sample::select(common.to_vec()), 1 => any::<u8>()];
    (0..14u8, 0..16u8, vec(octet, 1..16))
        .prop_map(|(len, code, rest)| [&[len, code << 4], &rest[..]].concat())
}

proptest! {
    #[test]
    fn a_connect_tpdu_survives_a_round_trip(
        (credit, class, no_flow_control) in (0..16u8, 0..16u8, any::<bool>()),
        (destination, source) in any::<(u16, u16)>(),
        (size_log2, size_units) in (option::of(7..=16u8), option::of(1..=u32::MAX)),
        (calling, called) in (option::of(octets(64)), option::of(octets(64))),
        (options, alternatives, data) in (any::<Option<u8>>(), octets(4), octets(32)),
    ) {
        let connect = Connect {
            credit, destination, source, class, no_flow_control, size_log2, size_units,
            calling_tsap: calling.as_deref(),
            called_tsap: called.as_deref(),
            options: options.map(AdditionalOptions::from_bits_truncate),
            alternatives: &alternatives,
            data: &data,
        };
        check_round_trip(Tpdu::ConnectRequest(connect))?;
        check_round_trip(Tpdu::ConnectConfirm(connect))?;
    }

    #[test]
    fn every_other_tpdu_survives_a_round_trip(
        (destination, source, flag, has_reference) in any::<(u16, u16, bool, bool)>(),
        (number, cause, data) in (0..128u8, any::<u8>(), octets(300)),
    ) {
        let reference = has_reference.then_some(destination);
        let segment = Segment { destination: reference, is_last: flag, number, data: &data };
        for tpdu in [
            Tpdu::Data(segment),
            Tpdu::Expedited(segment),
            Tpdu::ExpeditedAck { destination, number },
            Tpdu::DisconnectRequest { destination, source, reason: Reason(cause), is_non_disruptive: flag },
            Tpdu::DisconnectConfirm { destination, source },
            Tpdu::Error { destination, cause },
        ] {
            check_round_trip(tpdu)?;
        }
    }

    #[test]
    fn whatever_parses_survives_a_round_trip(body in near_tpdu()) {
        if let Ok((tpdu, _)) = Tpdu::parse(&body) {
            check_round_trip(tpdu)?;
        }
    }

    #[test]
    fn random_input_has_the_same_effect_however_it_is_split(
        tpdus in vec(near_tpdu(), 1..4),
        piece in 1..20usize,
        start in 0..3usize,
    ) {
        let stream: Vec<_> = tpdus.iter().flat_map(|tpdu| tpkt(tpdu)).collect();
        let effect = |piece| {
            let starts = [|| Script::listener(permissive()), Script::open_class_0, || Script::open_class_2(EXPEDITED | ACKNOWLEDGED)];
            let mut script = starts[start]();
            for piece in stream.chunks(piece) {
                script.offer(Normal, piece);
            }
            let output = script.take_output(Normal);
            (output, std::iter::from_fn(|| script.event()).collect::<Vec<_>>())
        };
        prop_assert_eq!(effect(piece), effect(stream.len()));
    }
}
