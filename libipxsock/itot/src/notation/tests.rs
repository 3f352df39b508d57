//! Tests of parsing and printing presentation addresses (OSI's addresses of applications, in the
//! notation of RFC 1278) and NSAP addresses (OSI's network-layer addresses). An *access point* is a
//! host and a TCP port.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use proptest::collection::vec;
use proptest::prelude::*;

use super::{PresentationAddress, nsap};

fn parse(text: &str) -> PresentationAddress {
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

fn at(host: &str, port: u16) -> [(String, u16); 1] {
    [(host.into(), port)]
}

#[test]
fn every_spelling_of_an_access_point_is_read() {
    for text in [
        "TELEX+00728722+RFC-1006+03+10.0.0.6",
        "telex+00728722+rfc-1006+03+10.0.0.6+102+1",
        "Internet-RFC-1006=10.0.0.6",
        "TELEX+00728722+d03010000000006",
        "5400728722+03010000000006",
        // Whole NSAP addresses: RFC 1277's form in hex and in dotted decimal, and IANA's form.
        "NS+540072872203010000000006",
        "NS+84.0.114.135.34.3.1.0.0.0.0.6",
        "NS+3500010a00000600000000000000000000000000",
        // A list of three addresses, of which only the second is on TCP.
        "X121+234219200300_Internet-RFC-1006=10.0.0.6_NS+aa3106",
    ] {
        assert_eq!(parse(text).access_points, at("10.0.0.6", 102), "{text}");
    }
    let named = parse("Internet-RFC-1006=plc.example+1102");
    assert_eq!(named.access_points, at("plc.example", 1102));
}

#[test]
fn selectors_are_text_numbers_hex_or_empty() {
    let address = parse("\"256\"/#63/'3a'H/Internet-RFC-1006=a");
    assert_eq!(address.selectors, [&b"256"[..], &[0, 63], &[0x3a]]);
    assert_eq!(address.tsap(), Some(&[0x3a][..]));
    assert_eq!(parse("/Internet-RFC-1006=a").tsap(), Some(&[][..]));
    assert_eq!(parse("Internet-RFC-1006=a").tsap(), None);
}

#[test]
fn an_error_names_the_invalid_part() {
    for (text, message) in [
        ("#65536/Internet-RFC-1006=a", "\"#65536\" is not a selector"),
        ("'3'H/Internet-RFC-1006=a", "is not a selector"),
        ("Internet-RFC-1006=a+65536", "HOST[+PORT"),
        ("Internet-RFC-1006=", "HOST[+PORT"),
        ("TELEX+00728722+RFC-1006+3+a", "two digits"),
        ("NS+54z", "in hex"),
        ("#63/#41/#12/X121+234219200300", "not an address on TCP"),
        // Port 9, with UDP (2) as the only transport.
        ("Internet-RFC-1006=a+9+2", "not an address on TCP"),
    ] {
        let error = text.parse::<PresentationAddress>().unwrap_err().to_string();
        assert!(error.contains(message), "{text}: {error}");
    }
}

#[test]
fn ipv4_is_encoded_as_in_rfc_1277() {
    // The RFC's example has the prefix 540072872203, the host 010.000.000.006, the port 00009 and
    // the transport 00002, which is UDP. It decodes only once the transport is 1, for TCP.
    let mut example = hex::decode("5400728722030100000000060000900002").unwrap();
    assert_eq!(nsap::decode(&example), None);
    example[16] = 1;
    let address = "10.0.0.6:9".parse().unwrap();
    assert_eq!(nsap::decode(&example), Some(address));
    let encoded = hex::encode(nsap::encode(address).unwrap());
    // Our encoding omits the transport, and pads the odd number of digits with `f`.
    assert_eq!(encoded, "54007287220301000000000600009f");
}

#[test]
fn ipv6_is_encoded_with_the_selector_of_rfc_2126() {
    let encoded = nsap::encode("[2001:db8::1]:102".parse().unwrap()).unwrap();
    // The prefix 350000, the IPv6 address, and the selector 80.
    let expected = "35000020010db800000000000000000000000180";
    assert_eq!(hex::encode(encoded), expected);
    // This form has no field for a port, so it can hold only the default port, 102.
    assert_eq!(nsap::encode("[::1]:103".parse().unwrap()), None);
}

fn socket_address() -> impl Strategy<Value = SocketAddr> {
    prop_oneof![
        (any::<Ipv4Addr>(), prop_oneof![Just(102), 1..=u16::MAX]).prop_map(SocketAddr::from),
        (any::<Ipv6Addr>(), Just(102)).prop_map(SocketAddr::from),
    ]
}

proptest! {
    #[test]
    fn an_nsap_address_survives_a_round_trip(address in socket_address()) {
        prop_assert_eq!(nsap::decode(&nsap::encode(address).unwrap()), Some(address));
    }

    #[test]
    fn a_string_survives_a_round_trip(
        selectors in vec(vec(any::<u8>(), 0..3), 0..=3),
        points in vec(socket_address(), 1..3),
    ) {
        let access_points = points.iter().map(|it| (it.ip().to_string(), it.port())).collect();
        let address = PresentationAddress { selectors, access_points };
        prop_assert_eq!(parse(&address.to_string()), address);
    }

    #[test]
    fn whatever_parses_survives_a_round_trip(
        text in "(\"é?a?\"/|#[0-9]{0,6}/|/){0,4}(NS|TELEX|54|IXI=é?|Internet-RFC-1006=)\
                 (\\+(RFC-1006|03|d|é|00728722|[0-9a.]{0,13})){0,6}",
    ) {
        if let Ok(address) = text.parse::<PresentationAddress>() {
            prop_assert_eq!(parse(&address.to_string()), address);
        }
    }
}
