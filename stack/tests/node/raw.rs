//! Tests of raw IPX sockets, which carry packets with no TCP or UDP header. IPXF is RFC 1791's
//! fragmentation layer.

use ipxstack::raw::{DYNAMIC_SOCKETS, Outgoing};
use ipxstack::{Error, Instant};

use crate::fixture::*;

fn packet(to_socket: u16, may_fragment: bool, data: &[u8]) -> Outgoing<'_> {
    Outgoing {
        from: 0x4000.into(),
        to: (address(BETA), to_socket),
        packet_type: 17,
        may_fragment,
        data,
    }
}

fn alpha() -> Station {
    let mut alpha = Station::new(ALPHA);
    alpha.stack.raw_bind(0x4000).unwrap();
    alpha
}

#[test]
fn a_packet_longer_than_the_path_needs_ipxf() {
    // One byte more than fits in an MTU of 1,500 after the IPX header.
    let (mut alpha, mut beta, data) = (alpha(), Station::new(BETA), pattern(1471));
    beta.stack.raw_bind(0x451).unwrap();
    assert_eq!(
        alpha
            .stack
            .raw_send(Instant::ZERO, &packet(0x451, false, &data)),
        Err(Error::TooLong)
    );
    for (may_fragment, data, frames) in [(false, &data[1..], 1), (true, &data[..], 2)] {
        alpha
            .stack
            .raw_send(Instant::ZERO, &packet(0x451, may_fragment, data))
            .unwrap();
        assert_eq!(
            alpha
                .sent()
                .iter()
                .inspect(|frame| beta.receive(frame))
                .count(),
            frames
        );
        let (header, received) = beta.stack.raw().next_packet().unwrap();
        assert_eq!(
            (header.source_socket, header.packet_type, received),
            (0x4000, 17, data)
        );
    }
}

#[test]
fn the_sockets_of_rfc_1791_can_be_neither_opened_nor_sent_to() {
    let mut alpha = alpha();
    // The socket numbers of TCP, UDP and IPXF.
    for socket in 0x9091..=0x9093 {
        assert_eq!(alpha.stack.raw_bind(socket), Err(Error::AddressInUse));
        assert_eq!(
            alpha
                .stack
                .raw_send(Instant::ZERO, &packet(socket, false, b"")),
            Err(Error::AddressNotAvailable)
        );
    }
}

#[test]
fn dynamic_sockets_run_out_only_when_all_are_taken() {
    let mut alpha = alpha();
    // Binding 0 asks for a dynamic (ephemeral) number. `alpha()` has already bound the first.
    for _ in DYNAMIC_SOCKETS.skip(1) {
        assert!(DYNAMIC_SOCKETS.contains(&alpha.stack.raw_bind(0).unwrap()));
    }
    assert_eq!(alpha.stack.raw_bind(0), Err(Error::AddressNotAvailable));
    alpha.stack.raw_close(0x5000);
    assert_eq!(alpha.stack.raw_bind(0), Ok(0x5000));
}
