//! The optimised checksum against a naive one that adds one 16-bit word at a time.

use ipxstack::wire::checksum::checksum;

use super::*;

fn naive(bytes: &[u8]) -> u16 {
    !bytes.chunks(2).fold(0u16, |sum, pair| {
        let word = u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]);
        let (sum, carried) = sum.overflowing_add(word);
        sum + u16::from(carried)
    })
}

/// The bytes of the pseudo header, as RFC 1791 A.2 and B.3, and RFC 768, lay them out.
fn pseudo_header_bytes(pseudo: &PseudoHeader, len: usize) -> Vec<u8> {
    let (socket, number) = match pseudo.protocol {
        Protocol::Tcp => ([0x90, 0x91], 6),
        Protocol::Udp => ([0x90, 0x92], 17),
    };
    let len = (len as u16).to_be_bytes();
    match (pseudo.source, pseudo.destination) {
        (Host::Ipx(from), Host::Ipx(to)) => [
            &from.octets()[..],
            &socket,
            &to.octets(),
            &socket,
            &[0, 0],
            &len,
        ]
        .concat(),
        (Host::Inet(from), Host::Inet(to)) => {
            [&from.octets()[..], &to.octets(), &[0, number], &len].concat()
        }
        _ => unreachable!("both ends are of one family"),
    }
}

#[test]
fn the_checksum_survives_the_longest_run_of_carries() {
    for len in 65_528..=65_535 {
        assert_eq!(checksum(&vec![0xff; len]), naive(&vec![0xff; len]));
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_checksum_matches_the_naive_one(bytes in vec(prop_oneof![Just(0xff), any::<u8>()], 0..200)) {
        prop_assert_eq!(checksum(&bytes), naive(&bytes));
    }

    #[test]
    fn the_pseudo_header_counts_as_if_it_were_sent(pseudo in any_pseudo_header(), data in bytes(99)) {
        let expected = naive(&[pseudo_header_bytes(&pseudo, data.len()), data.clone()].concat());
        prop_assert_eq!(pseudo.checksum(&data), expected);
    }
}
