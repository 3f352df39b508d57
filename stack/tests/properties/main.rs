//! Property tests of each parser with arbitrary input. The seed is fixed, so every run is the same.

mod addresses;
mod checksum;
mod inet;
mod ipx;
mod routing;

use ipxstack::address::{Host, IpxAddress};
use ipxstack::wire::Protocol;
use ipxstack::wire::checksum::PseudoHeader;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1791),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Up to `max` bytes. They are mostly small values, so that length and type fields are often
/// plausible.
fn bytes(max: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![Just(0), 0..80u8, any::<u8>()], 0..=max)
}

fn any_address() -> impl Strategy<Value = IpxAddress> {
    any::<[u8; 10]>().prop_map(IpxAddress::from)
}

fn any_pseudo_header() -> impl Strategy<Value = PseudoHeader> {
    let ipx = any::<[[u8; 10]; 2]>().prop_map(|ends| ends.map(|end| Host::Ipx(end.into())));
    let inet = any::<[[u8; 4]; 2]>().prop_map(|ends| ends.map(|end| Host::Inet(end.into())));
    let protocol = prop_oneof![Just(Protocol::Tcp), Just(Protocol::Udp)];
    (protocol, prop_oneof![ipx, inet]).prop_map(|(protocol, [source, destination])| PseudoHeader {
        protocol,
        source,
        destination,
    })
}

/// The `len` bytes that `emit` writes. The buffer is filled with junk first, so that a field that
/// `emit` forgets to write shows.
fn emitted(len: usize, emit: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let mut packet = vec![0xee; len];
    emit(&mut packet);
    packet
}

fn flip_a_bit(bytes: &mut [u8], which: Index) {
    let bit = which.index(bytes.len() * 8);
    bytes[bit / 8] ^= 1 << (bit % 8);
}

/// The big-endian 16-bit field at the offset `at`.
fn word_at(bytes: &[u8], at: usize) -> usize {
    u16::from_be_bytes([bytes[at], bytes[at + 1]]).into()
}
