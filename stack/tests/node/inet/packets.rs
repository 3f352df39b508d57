//! Valid and invalid IPv4 headers and fragments.

use ipxstack::udp::MAX_DATA;

use super::*;

fn listening() -> Station {
    let mut beta = beta();
    beta.bind(7);
    beta
}

#[track_caller]
fn assert_dropped_and_counted(packet: &[u8], counter: &str) {
    let mut beta = listening();
    beta.receives(IPV4, packet);
    assert_eq!((beta.datagram(), beta.sent().len()), (None, 0));
    assert_eq!(
        (beta.counter(counter), beta.stack.reassembly_bytes()),
        (1, 0)
    );
}

#[test]
fn options_are_skipped_and_padding_is_ignored() {
    let mut packet = with_options(&udp_over_ip(ALPHA_IP, BETA_IP, b"hello"));
    packet.extend([0xaa; 9]);

    let mut beta = listening();
    beta.receives(IPV4, &packet);
    assert_eq!(beta.datagram().unwrap(), b"hello");
}

#[test]
fn a_wrong_version_length_or_checksum_is_dropped() {
    let hello = udp_over_ip(ALPHA_IP, BETA_IP, b"hello");
    assert_dropped_and_counted(&hello[..19], "ipInHdrErrors");
    // Version 6, a header length too short and too long, a total length too short and too long, and
    // a TTL that no longer matches the checksum.
    for (at, byte) in [(0, 0x65), (0, 0x44), (0, 0x4f), (3, 19), (3, 34), (8, 63)] {
        let mut packet = hello.clone();
        packet[at] = byte;
        assert_dropped_and_counted(&packet, "ipInHdrErrors");
    }
}

#[test]
fn a_martian_source_or_another_destination_is_dropped() {
    let martians = [
        "0.0.0.0",
        "127.0.0.1",
        "224.0.0.1",
        "240.0.0.1",
        "255.255.255.255",
    ];
    let martians = martians.map(|text| text.parse().unwrap());
    for source in martians.into_iter().chain([BETA_IP, SUBNET_BROADCAST]) {
        assert_dropped_and_counted(&udp_over_ip(source, BETA_IP, b""), "ipInAddrErrors");
    }
    for destination in [ABSENT, Ipv4Addr::LOCALHOST, Ipv4Addr::new(224, 0, 0, 1)] {
        assert_dropped_and_counted(&udp_over_ip(ALPHA_IP, destination, b""), "ipInAddrErrors");
    }
}

#[test]
fn fragments_arrive_backwards_and_twice() {
    // The most data that fits in one and in two fragments, and one byte more.
    for len in [1472, 1473, 2952, 2953, MAX_DATA] {
        let (mut alpha, mut beta) = (alpha(), beta());
        alpha.bind(7);
        let socket = beta.bind(1025);
        beta.sends(socket, at(ALPHA_IP, 7), &pattern(len));
        let frames = beta.sent();
        assert_eq!(frames.len(), (len + 8).div_ceil(1480));
        for frame in frames[1..].iter().rev() {
            alpha.receive(frame);
            alpha.receive(frame);
        }
        assert_eq!(alpha.datagram(), None);
        alpha.receive(&frames[0]);
        assert_eq!(alpha.datagram(), Some(pattern(len)));
    }
}

#[test]
fn each_datagram_has_its_own_identification() {
    let mut beta = beta();
    let socket = beta.bind(1025);
    let [first, second] = [(); 2].map(|()| {
        beta.sends(socket, at(ALPHA_IP, 7), b"");
        ip_in(&only(beta.sent())).0.identification
    });
    assert_ne!(first, second);
}

#[test]
fn fragments_of_another_protocol_do_not_mix_in() {
    let mut beta = listening();
    let [first, last] = two_fragments(&udp_over_ip(ALPHA_IP, BETA_IP, &pattern(100)));
    let [other, _] = two_fragments(&ip_packet(
        &ip_header(UNKNOWN_PROTOCOL, ALPHA_IP, BETA_IP),
        &[9; 108],
    ));
    [first, other, last]
        .iter()
        .for_each(|half| beta.receives(IPV4, half));
    assert_eq!(beta.datagram(), Some(pattern(100)));
}

#[test]
fn an_impossible_fragment_is_dropped() {
    // A length that is no multiple of 8, an empty fragment, and an end beyond the largest packet.
    for (offset, more_fragments, len) in [(0, true, 9), (8, true, 0), (65_512, false, 4)] {
        let header = ipv4::Header {
            offset,
            more_fragments,
            ..ip_header(UDP, ALPHA_IP, BETA_IP)
        };
        assert_dropped_and_counted(&ip_packet(&header, &pattern(len)), "ipReasmFails");
    }
}

#[test]
fn an_unfinished_datagram_times_out() {
    let mut beta = listening();
    beta.receives(
        IPV4,
        &two_fragments(&udp_over_ip(ALPHA_IP, BETA_IP, &pattern(100)))[0],
    );
    assert!(beta.stack.reassembly_bytes() > 0);
    assert_eq!(beta.stack.deadline(), Some(NOW + Duration::from_secs(30)));
    beta.waits(30);
    assert_eq!(
        (beta.stack.reassembly_bytes(), beta.stack.deadline()),
        (0, None)
    );
    assert_eq!(beta.counter("ipReasmFails"), 1);
}
