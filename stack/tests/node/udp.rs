//! Tests of UDP between two nodes, and of IPXF, RFC 1791's fragmentation layer.

use std::time::Duration;

use ipxstack::udp::MAX_DATA;
use ipxstack::wire::ipx;
use ipxstack::{Config, Error, LinkConfig};

use crate::fixture::*;

/// The frames of one datagram from alpha's port 1025 to beta's port 7.
fn frames(mtu: usize, data: &[u8]) -> Vec<Vec<u8>> {
    let mut alpha = Station::with(ALPHA, mtu, Config::default());
    let socket = alpha.bind(1025);
    alpha
        .stack
        .udp_send(NOW, socket, endpoint(BETA, 7), data)
        .unwrap();
    alpha.sent()
}

/// Beta, with a UDP socket on port 7.
pub fn listening_beta() -> Station {
    let mut beta = Station::new(BETA);
    beta.bind(7);
    beta
}

#[test]
fn every_size_arrives() {
    // 65,535 bytes, less the IPX and UDP headers.
    assert_eq!(MAX_DATA, 65_497);
    let data = pattern(MAX_DATA);
    let mut alpha = Station::new(ALPHA);
    let socket = alpha.bind(1025);
    let mut beta = listening_beta();
    for len in 0..=MAX_DATA {
        alpha
            .stack
            .udp_send(NOW, socket, endpoint(BETA, 7), &data[..len])
            .unwrap();
        alpha.stack.transmit(alpha.link, |frame| {
            assert!((60..=1514).contains(&frame.len()));
            beta.receive(frame);
            true
        });
        assert!(
            beta.stack.udp().next_datagram().unwrap().data == &data[..len],
            "{len}"
        );
    }
}

#[test]
fn one_byte_more_is_refused() {
    let mut alpha = Station::new(ALPHA);
    let socket = alpha.bind(1025);
    let result = alpha
        .stack
        .udp_send(NOW, socket, endpoint(BETA, 7), &[0; MAX_DATA + 1]);
    assert_eq!((result, alpha.sent().len()), (Err(Error::TooLong), 0));
}

#[test]
fn a_datagram_that_fits_has_no_ipxf_header() {
    // The destination socket of each frame: 0x9092 is UDP, and 0x9093 IPXF. 538 bytes of data fill
    // the MTU.
    let sockets = |len| -> Vec<_> {
        frames(576, &pattern(len))
            .iter()
            .map(|frame| [frame[30], frame[31]])
            .collect()
    };
    assert_eq!(sockets(538), [[0x90, 0x92]]);
    assert_eq!(sockets(539), [[0x90, 0x93]; 2]);
}

#[test]
fn fragments_arrive_backwards_twice_and_at_odd_offsets() {
    let mut beta = listening_beta();
    // An odd MTU gives fragments of an odd length.
    let frames = frames(577, &pattern(MAX_DATA));
    for frame in frames[1..].iter().rev() {
        beta.receive(frame);
        beta.receive(frame);
    }
    assert_eq!(beta.datagram(), None);
    beta.receive(&frames[0]);
    assert_eq!(beta.datagram(), Some(pattern(MAX_DATA)));
}

#[test]
fn an_unfinished_datagram_times_out() {
    let mut beta = listening_beta();
    let frames = frames(1500, &pattern(2000));
    beta.receive(&frames[0]);
    let deadline = beta.stack.deadline().unwrap();
    assert_eq!(deadline - NOW, Duration::from_secs(30));

    beta.stack.poll(deadline);
    assert_eq!(
        (beta.stack.reassembly_bytes(), beta.stack.deadline()),
        (0, None)
    );
    beta.receive(&frames[1]);
    assert_eq!((beta.datagram(), beta.counter("ipxfReasmFails")), (None, 1));
}

#[test]
fn a_zero_checksum_means_none() {
    let mut beta = listening_beta();
    let mut packet = udp_packet(ALPHA, BETA, b"hello");
    // The UDP checksum.
    packet[36..38].fill(0);
    beta.receive_packet(&packet);
    assert_eq!(beta.datagram().unwrap(), b"hello");
}

#[test]
fn a_closed_port_is_silent() {
    let mut beta = Station::new(BETA);
    beta.receive_packet(&udp_packet(ALPHA, BETA, b"hello"));
    assert_eq!((beta.sent().len(), beta.counter("udpNoPorts")), (0, 1));
}

#[test]
fn a_connected_socket_takes_its_peer_from_the_bound_one() {
    let mut beta = Station::new(BETA);
    let connected = beta.bind(7);
    beta.stack
        .udp_connect(connected, endpoint(ALPHA, 1025))
        .unwrap();
    let bound = beta.bind(7);
    for (from, socket) in [(ALPHA, connected), ("2a.020000000003", bound)] {
        beta.receive_packet(&udp_packet(from, BETA, b""));
        assert_eq!(beta.stack.udp().next_datagram().unwrap().socket, socket);
    }
    assert_eq!(
        // Once disconnected, it would have the same address as `bound`.
        beta.stack.udp_disconnect(connected),
        Err(Error::AddressInUse)
    );
    beta.stack.udp_close(bound);
    assert_eq!(beta.stack.udp_disconnect(connected), Ok(()));
}

#[test]
fn a_stalled_device_pushes_back_on_the_sender() {
    let mut alpha = Station::new(ALPHA);
    let socket = alpha.bind(1025);
    let send = |alpha: &mut Station| {
        alpha
            .stack
            .udp_send(NOW, socket, endpoint(BETA, 7), &[0; 1000])
    };
    // The link keeps one refused frame outside its queue, so count that frame separately.
    send(&mut alpha).unwrap();
    alpha.stack.transmit(alpha.link, |_| false);
    let accepted = 1 + (0..1000).take_while(|_| send(&mut alpha).is_ok()).count();
    alpha.stack.transmit(alpha.link, |_| false);
    assert_eq!(send(&mut alpha), Err(Error::WouldBlock));
    assert_eq!(alpha.sent().len(), accepted);
    assert_eq!(send(&mut alpha), Ok(()));
}

#[test]
fn unread_datagrams_are_dropped_and_counted() {
    let mut beta = listening_beta();
    let packet = udp_packet(ALPHA, BETA, &[0; 1400]);
    (0..5000).for_each(|_| beta.receive_packet(&packet));
    let kept = std::iter::from_fn(|| beta.datagram()).count() as u64;
    assert!(kept < 3000);
    assert_eq!(beta.counter("udpRcvbufErrors"), 5000 - kept);
}

#[test]
fn of_the_sockets_that_share_a_port_the_latest_gets_the_datagrams() {
    let mut beta = Station::new(BETA);
    let port = ipxstack::address::Scope::Unspec.port(7);
    let [first, second, third] = [(); 3].map(|()| beta.stack.udp_bind_shared(port).unwrap());
    assert_eq!(beta.stack.udp_bind(port), Err(Error::AddressInUse));
    for (closed, receiver) in [(second, third), (third, first)] {
        beta.stack.udp_close(closed);
        beta.receive_packet(&udp_packet(ALPHA, BETA, b""));
        assert_eq!(beta.stack.udp().next_datagram().unwrap().socket, receiver);
    }
    beta.stack.udp_close(first);
    beta.bind(7);
    assert_eq!(beta.stack.udp_bind_shared(port), Err(Error::AddressInUse));
}

#[test]
fn a_connected_socket_keeps_its_source_address_when_the_route_changes() {
    let (peer, second_address) = ("2b.020000000001", address("2b.020000000002"));
    let mut beta = Station::new(BETA);
    let socket = beta.bind(7);
    // This teaches beta a route to the peer's network, through a router on the first link.
    beta.receive_packet(&udp_packet(peer, BETA, b""));
    beta.stack
        .udp_connect(socket, endpoint(peer, 1025))
        .unwrap();
    let direct = LinkConfig::ethernet(second_address.network, second_address.node);
    beta.link = beta.stack.add_link(direct);

    // Port 1025 is the connected peer. A datagram to any other port uses the new link's address.
    for (port, source) in [(1025, address(BETA)), (1026, second_address)] {
        beta.stack
            .udp_send(NOW, socket, endpoint(peer, port), b"")
            .unwrap();
        let frame = beta.sent().remove(0);
        let (header, _) = ipx::Header::parse(packet_in(&frame)).unwrap();
        assert_eq!(header.source, source, "to port {port}");
    }
}

#[test]
fn datagrams_and_fragments_are_counted_at_both_ends() {
    let (mut alpha, mut beta) = (Station::new(ALPHA), listening_beta());
    let socket = alpha.bind(1025);
    for len in [10, 2000, 4000] {
        alpha
            .stack
            .udp_send(NOW, socket, endpoint(BETA, 7), &pattern(len))
            .unwrap();
    }
    alpha.sent().iter().for_each(|frame| beta.receive(frame));
    let sent = ["udpOutDatagrams", "ipxfFragOKs", "ipxfFragCreates"];
    let received = ["udpInDatagrams", "ipxfReasmOKs", "ipxfReasmReqds"];
    assert_eq!(sent.map(|name| alpha.counter(name)), [3, 2, 5]);
    assert_eq!(received.map(|name| beta.counter(name)), [3, 2, 5]);
}

#[test]
fn the_source_socket_of_a_reassembled_datagram_is_its_first_fragments() {
    for (changed, is_delivered) in [(0, false), (1, true)] {
        let mut beta = listening_beta();
        let mut frames = frames(1500, &pattern(2000));
        // Make one fragment's IPX source socket differ from UDP's.
        let source_socket = &mut frames[changed][42..44];
        assert_eq!(source_socket, [0x90, 0x92]);
        source_socket.fill(0x40);
        frames.iter().for_each(|frame| beta.receive(frame));
        assert_eq!(beta.datagram().is_some(), is_delivered);
    }
}
