//! ICMP: echo, and the errors that the stack sends and receives.

use ipxstack::wire::icmp;
use pnet_packet::icmp::{IcmpCode, IcmpType};

use super::*;

// ICMP types and codes.
const ECHO_REPLY: (u8, u8) = (0, 0);
const HOST_UNREACHABLE: (u8, u8) = (3, 1);
const PROTOCOL_UNREACHABLE: (u8, u8) = (3, 2);
const PORT_UNREACHABLE: (u8, u8) = (3, 3);
const TOO_BIG: (u8, u8) = (3, 4);
const ECHO: (u8, u8) = (8, 0);
const TIME_EXCEEDED: (u8, u8) = (11, 0);
const REASSEMBLY_TIME_EXCEEDED: (u8, u8) = (11, 1);

/// An ICMP message. `parameter` is the second word of its header, such as an echo's identifier and
/// sequence number, or an MTU.
fn message((kind, code): (u8, u8), parameter: u32, data: &[u8]) -> Vec<u8> {
    let message = icmp::Message {
        kind: IcmpType(kind),
        code: IcmpCode(code),
        parameters: parameter.to_be_bytes(),
        data,
    };
    let mut bytes = vec![0; message.wire_len()];
    message.emit(&mut bytes);
    bytes
}

fn from_alpha(message: &[u8]) -> Vec<u8> {
    ip_packet(&ip_header(ICMP, ALPHA_IP, BETA_IP), message)
}

#[test]
fn an_echo_comes_back() {
    let mut beta = beta();
    beta.receives(IPV4, &from_alpha(&message(ECHO, 0x1234_0001, b"odd")));
    let frame = only(beta.sent());
    let (header, reply) = ip_in(&frame);
    assert_eq!((header.source, header.destination), (BETA_IP, ALPHA_IP));
    assert_eq!(reply, message(ECHO_REPLY, 0x1234_0001, b"odd"));
}

#[test]
fn a_closed_port_and_an_unknown_protocol_are_reported() {
    // An error has at most 576 bytes, which leaves 548 for the quoted packet.
    let unknown = ip_packet(
        &ip_header(UNKNOWN_PROTOCOL, ALPHA_IP, BETA_IP),
        &pattern(1000),
    );
    let closed = udp_over_ip(ALPHA_IP, BETA_IP, b"hello");
    for (packet, error, quoted) in [
        (&closed, PORT_UNREACHABLE, &closed[..]),
        (&unknown, PROTOCOL_UNREACHABLE, &unknown[..548]),
    ] {
        let mut beta = beta();
        // The error must not quote the frame's padding.
        beta.receives(IPV4, &[packet, &[0xaa; 9][..]].concat());
        assert_eq!(ip_in(&only(beta.sent())).1, message(error, 0, quoted));
    }
}

#[test]
fn a_fragmented_datagram_is_refused_once_and_from_its_start() {
    let [first, last] = two_fragments(&udp_over_ip(ALPHA_IP, BETA_IP, &pattern(100)));
    let first = with_options(&first);
    for order in [[&first, &last], [&last, &first]] {
        let mut beta = beta();
        order.iter().for_each(|half| beta.receives(IPV4, half));
        assert_eq!(
            ip_in(&only(beta.sent())).1,
            // It quotes the first fragment's header, with its options, and 8 bytes of data.
            message(PORT_UNREACHABLE, 0, &first[..24 + 8])
        );
    }
}

#[test]
fn a_reassembly_timeout_is_reported_with_fragment_zero() {
    let udp = udp_over_ip(ALPHA_IP, BETA_IP, &pattern(100));
    for packet in [udp, from_alpha(&message(ECHO, 0, &pattern(100)))] {
        let first = with_options(&two_fragments(&packet)[0]);
        let middle = ipv4::Header {
            offset: 32,
            ..ipv4::Header::parse(&first).unwrap().0
        };
        let mut beta = beta();
        beta.receives(IPV4, &ip_packet(&middle, &[0; 8]));
        assert_eq!(beta.waits(10).len(), 0);
        beta.receives(IPV4, &first);
        beta.receives(IPV4, &ip_packet(&middle, &[0; 8]));
        // The timeout is 30 s from the first fragment to arrive.
        assert_eq!(beta.waits(19).len(), 0);

        let frame = only(beta.waits(1));
        let (header, error) = ip_in(&frame);
        assert_eq!((header.source, header.destination), (BETA_IP, ALPHA_IP));
        assert_eq!(error, message(REASSEMBLY_TIME_EXCEEDED, 0, &first[..32]));
        assert_eq!(beta.counter("icmpOutTimeExcds"), 1);
    }
}

#[test]
fn a_broadcast_or_an_error_times_out_in_silence() {
    let ours = udp_over_ip(BETA_IP, ALPHA_IP, b"");
    for packet in [
        udp_over_ip(ALPHA_IP, SUBNET_BROADCAST, &pattern(100)),
        udp_over_ip(ALPHA_IP, Ipv4Addr::BROADCAST, &pattern(100)),
        from_alpha(&message(PORT_UNREACHABLE, 0, &ours)),
        // An unknown ICMP type, which might be an error.
        from_alpha(&message((200, 0), 0, &ours)),
    ] {
        let mut beta = beta();
        beta.receives(IPV4, &two_fragments(&packet)[0]);
        assert_eq!((beta.waits(30).len(), beta.counter("ipReasmFails")), (0, 1));
    }
}

#[test]
fn reassembly_timeouts_share_the_rate_limit() {
    let mut beta = beta();
    for identification in 0..200 {
        let header = ipv4::Header {
            identification,
            more_fragments: true,
            ..ip_header(UDP, ALPHA_IP, BETA_IP)
        };
        beta.receives(IPV4, &ip_packet(&header, &[0; 8]));
    }
    // The limit is 50 errors in 500 ms.
    assert_eq!(beta.waits(30).len(), 50);
    assert_eq!(beta.counter("icmpOutRateLimitGlobal"), 150);
}

#[test]
fn broadcasts_later_fragments_and_errors_get_no_answer() {
    let hello = udp_over_ip(ALPHA_IP, BETA_IP, &pattern(100));
    let mut beta = beta();
    for to in [SUBNET_BROADCAST, Ipv4Addr::BROADCAST] {
        beta.receives(IPV4, &udp_over_ip(ALPHA_IP, to, b""));
        beta.receives(IPV4, &syn_over_ip(ALPHA_IP, to));
        beta.receives(
            IPV4,
            &ip_packet(&ip_header(UNKNOWN_PROTOCOL, ALPHA_IP, to), b""),
        );
        beta.receives(
            IPV4,
            &ip_packet(&ip_header(ICMP, ALPHA_IP, to), &message(ECHO, 0, b"")),
        );
    }
    beta.receive(&[&[0xff; 6][..], &ROUTER.0, &IPV4, &hello].concat());
    beta.receives(IPV4, &two_fragments(&hello)[1]);
    let ours = udp_over_ip(BETA_IP, ALPHA_IP, b"");
    beta.receives(IPV4, &from_alpha(&message(PORT_UNREACHABLE, 0, &ours)));
    beta.receives(IPV4, &from_alpha(&message((200, 0), 0, &ours)));
    assert_eq!(
        (beta.waits(31).len(), beta.counter("ipInReceives")),
        (0, 12)
    );
}

#[test]
fn errors_are_rate_limited() {
    let mut beta = beta();
    let mut errors_after = |millis| {
        beta.now += Duration::from_millis(millis);
        (0..200).for_each(|_| beta.receives(IPV4, &udp_over_ip(ALPHA_IP, BETA_IP, b"")));
        beta.sent().len()
    };
    // The limit is 50 errors in 500 ms.
    assert_eq!([0, 499, 1, 10_000].map(&mut errors_after), [50, 0, 50, 50]);
    assert_eq!(beta.counter("icmpOutRateLimitGlobal"), 800 - 150);
}

#[test]
fn a_bad_message_is_dropped_and_counted() {
    let mut corrupt = message(ECHO, 0, b"hello");
    corrupt[8] ^= 1;
    let not_ours = udp_over_ip(ABSENT, ALPHA_IP, b"");
    // A wrong checksum, a truncated header, an error about a packet that we did not send, and an
    // error that quotes less than an IP header.
    for bad in [
        corrupt,
        vec![8, 0, 0xf7, 0xff],
        message(PORT_UNREACHABLE, 0, &not_ours),
        message(PORT_UNREACHABLE, 0, &[0x45; 19]),
    ] {
        let mut beta = beta();
        beta.receives(IPV4, &from_alpha(&bad));
        assert_eq!((beta.sent().len(), beta.counter("icmpInErrors")), (0, 1));
    }
}

#[test]
fn an_error_ends_a_connection_attempt() {
    for (kind, error) in [
        (PORT_UNREACHABLE, Error::Refused),
        (PROTOCOL_UNREACHABLE, Error::Refused),
        (HOST_UNREACHABLE, Error::Unreachable),
        (TIME_EXCEEDED, Error::Unreachable),
    ] {
        let mut beta = beta();
        let stream = beta.connects(at(ALPHA_IP, 7)).unwrap();
        let syn = only(beta.sent());
        // The error quotes the SYN's IP header and 8 more bytes.
        beta.receives(IPV4, &from_alpha(&message(kind, 0, &syn[14..][..28])));
        assert_eq!(beta.stack.tcp().status(stream), Err(error));
    }
}

#[test]
fn a_smaller_path_mtu_shrinks_the_segments() {
    // An old router reports an MTU of 0, and the stack then assumes 576.
    for (reported, mtu) in [(1000, 1000), (0, 576)] {
        let (mut alpha, mut beta) = (alpha(), beta());
        let listener = (alpha.stack).tcp_listen(Scope::Unspec.port(7), 1, Options::default());
        listener.unwrap();
        let stream = beta.connects(at(ALPHA_IP, 7)).unwrap();
        exchange_frames(&mut alpha, &mut beta);
        beta.stack.tcp().send(stream, &[0; 1448]).unwrap();
        let segment = only(beta.sent());
        assert_eq!(
            (segment.len(), ip_in(&segment).0.dont_fragment),
            (1514, true)
        );

        beta.receives(
            IPV4,
            &from_alpha(&message(TOO_BIG, reported, &segment[14..][..28])),
        );
        assert_eq!(beta.sent()[0].len(), 14 + mtu);
    }
}

#[test]
fn only_a_connected_socket_is_told_of_a_closed_port_and_only_once() {
    let (mut alpha, mut beta) = (alpha(), beta());
    let [unconnected, connected, closed] = [1025, 1026, 1027].map(|port| alpha.bind(port));
    for socket in [connected, closed] {
        alpha.stack.udp_connect(socket, at(BETA_IP, 7)).unwrap();
    }
    for socket in [unconnected, connected, connected, closed] {
        alpha.sends(socket, at(BETA_IP, 7), b"hello");
    }
    exchange_frames(&mut alpha, &mut beta);
    assert_eq!(alpha.counter("icmpInDestUnreachs"), 4);
    alpha.stack.udp_close(closed);
    let udp = alpha.stack.udp();
    assert_eq!(udp.next_error(), Some((connected, Error::Refused)));
    assert_eq!(udp.next_error(), None);
}

#[test]
fn only_a_socket_that_sets_dont_fragment_is_told_of_a_smaller_path_mtu() {
    for dont_fragment in [false, true] {
        let (mut alpha, mut beta) = (alpha(), beta());
        let (_server, socket) = (alpha.bind(7), beta.bind(1025));
        beta.stack.udp_connect(socket, at(ALPHA_IP, 7)).unwrap();
        // The first datagram makes ARP resolve the address.
        beta.sends(socket, at(ALPHA_IP, 7), b"hello");
        exchange_frames(&mut alpha, &mut beta);
        let ip = ipxstack::network::IpOptions {
            dont_fragment: Some(dont_fragment),
            ..Default::default()
        };
        beta.stack.udp().set_ip_options(socket, ip);
        beta.sends(socket, at(ALPHA_IP, 7), &[0; 1400]);
        let datagram = only(beta.sent());
        assert_eq!(ip_in(&datagram).0.dont_fragment, dont_fragment);

        let too_big = message(TOO_BIG, 1000, &datagram[14..][..28]);
        beta.receives(IPV4, &from_alpha(&too_big));
        let expected = dont_fragment.then_some((socket, Error::TooLong));
        assert_eq!(beta.stack.udp().next_error(), expected);
    }
}
