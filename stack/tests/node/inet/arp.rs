//! ARP: requests, replies, the cache, and the queue of datagrams that wait for a reply.

use ipxstack::udp::MAX_DATA;

use super::*;

/// The MAC address that an ARP request was sent to, and the address that it asks for.
#[track_caller]
fn request_in(frame: &[u8]) -> (&[u8], Ipv4Addr) {
    let message = Message::parse(&frame[14..]).unwrap();
    assert_eq!(message.operation, Operation::Request);
    (&frame[..6], message.target)
}

/// Addresses in the subnet 10.1.0.0/16 that no station has.
fn many_addresses() -> impl Iterator<Item = Ipv4Addr> {
    (256..60_000).map(|n| Ipv4Addr::from_bits(0x0a01_0000 + n))
}

#[test]
fn a_request_for_our_address_is_answered() {
    let mut beta = beta_without_arp_entry();
    beta.receives_arp(Operation::Request, ALPHA_IP, ABSENT);
    beta.receives_arp(Operation::Request, ALPHA_IP, BETA_IP);
    // The fields are spelled out as in RFC 826, so that this also checks the stack's own format.
    let (alpha_mac, beta_mac) = (address(ALPHA).node.0, address(BETA).node.0);
    let (ethernet, lengths, reply) = ([0, 1], [6, 4], [0, 2]);
    let frame_header = [&alpha_mac[..], &beta_mac, &ARP].concat();
    let arp_header = [ethernet, IPV4, lengths, reply].concat();
    let sender = [&beta_mac[..], &BETA_IP.octets()].concat();
    let target = [&alpha_mac[..], &ALPHA_IP.octets()].concat();
    assert_eq!(
        only(beta.sent())[..42],
        [frame_header, arp_header, sender, target].concat()
    );
}

#[test]
fn a_probe_from_no_address_is_answered() {
    let mut beta = beta_without_arp_entry();
    beta.receives_arp(Operation::Request, Ipv4Addr::UNSPECIFIED, BETA_IP);
    let reply = Message::parse(&only(beta.sent())[14..]).unwrap();
    assert_eq!((reply.operation, reply.sender), (Operation::Reply, BETA_IP));
}

#[test]
fn an_impossible_sender_is_dropped_and_counted() {
    let station = address(ALPHA).node;
    for (station, sender) in [
        (Node::BROADCAST, ALPHA_IP),
        (station, BETA_IP),
        (station, SUBNET_BROADCAST),
    ] {
        let mut beta = beta_without_arp_entry();
        beta.receives(
            ARP,
            &arp_packet(Operation::Request, station, sender, BETA_IP),
        );
        assert_eq!((beta.sent().len(), beta.counter("arpInErrors")), (0, 1));
    }
}

#[test]
fn the_first_datagram_waits_for_the_answer() {
    let (mut alpha, mut beta) = (alpha(), beta_without_arp_entry());
    let socket = alpha.bind(1025);
    beta.bind(7);
    alpha.sends(socket, at(BETA_IP, 7), &pattern(MAX_DATA));
    alpha.sends(socket, at(BETA_IP, 7), b"second");
    exchange_frames(&mut alpha, &mut beta);
    assert_eq!(beta.datagram(), Some(pattern(MAX_DATA)));
    assert_eq!(beta.datagram().unwrap(), b"second");
    assert_eq!(
        (alpha.counter("arpOutRequests"), alpha.stack.deadline()),
        (1, None)
    );
}

#[test]
fn an_absent_neighbour_is_asked_three_times_and_then_reported() {
    let mut alpha = alpha();
    let stream = alpha.connects(at(ABSENT, 7)).unwrap();
    let socket = alpha.bind(1025);
    alpha.stack.udp_connect(socket, at(ABSENT, 7)).unwrap();
    alpha.sends(socket, at(ABSENT, 7), b"hello");
    for seconds in [0, 1, 1] {
        assert_eq!(
            request_in(&only(alpha.waits(seconds))),
            (&[0xff; 6][..], ABSENT)
        );
        assert_eq!(alpha.stack.tcp().status(stream), Ok(false));
    }
    assert_eq!(alpha.waits(1).len(), 0);
    assert_eq!(alpha.stack.tcp().status(stream), Err(Error::Unreachable));
    assert_eq!(
        alpha.stack.udp().next_error(),
        Some((socket, Error::Unreachable))
    );
    assert_eq!(
        (alpha.counter("arpFailures"), alpha.stack.deadline()),
        (1, None)
    );
}

#[test]
fn an_entry_in_use_is_refreshed_and_a_silent_one_expires() {
    let mut beta = beta();
    let socket = beta.bind(7);
    let mut send_after = |seconds| {
        beta.waits(seconds);
        beta.sends(socket, at(ALPHA_IP, 7), b"");
        beta.sent()
    };
    // An entry lasts 60 s. Using it in its last 10 s sends a unicast request.
    assert_eq!(ip_in(&only(send_after(49))).0.destination, ALPHA_IP);
    let frames = send_after(1);
    assert_eq!(
        request_in(&frames[0]),
        (&address(ALPHA).node.0[..], ALPHA_IP)
    );
    assert_eq!(ip_in(&frames[1]).0.destination, ALPHA_IP);
    assert_eq!(send_after(0).len(), 1, "one request a second");
    assert_eq!(
        request_in(&only(send_after(10))),
        (&[0xff; 6][..], ALPHA_IP)
    );
}

#[test]
fn arp_for_another_host_updates_an_entry_but_creates_none() {
    // A gratuitous ARP moves alpha's IP address to the MAC address `ROUTER`. Without an entry to
    // update, beta must broadcast a request.
    let announcement = arp_packet(Operation::Request, ROUTER, ALPHA_IP, ALPHA_IP);
    for (mut beta, station) in [
        (beta(), ROUTER),
        (beta_without_arp_entry(), Node::BROADCAST),
    ] {
        let socket = beta.bind(7);
        beta.receives(ARP, &announcement);
        beta.sends(socket, at(ALPHA_IP, 7), b"");
        assert_eq!(only(beta.sent())[..6], station.0);
    }
}

#[test]
fn a_full_arp_queue_drops_its_oldest_datagrams() {
    let mut beta = beta_without_arp_entry();
    let socket = beta.bind(7);
    for n in 0..1000u16 {
        beta.sends(socket, at(ALPHA_IP, 7), &n.to_be_bytes().repeat(500));
    }
    // The ARP request.
    only(beta.sent());
    beta.receives_arp(Operation::Reply, ALPHA_IP, BETA_IP);
    let frames = beta.sent();
    assert!((200..=256).contains(&frames.len()));
    assert!(frames.last().unwrap().ends_with(&999u16.to_be_bytes()));
    assert_eq!(
        beta.counter("arpUnresolvedDiscards"),
        1000 - frames.len() as u64
    );
}

#[test]
fn datagrams_for_absent_neighbours_are_bounded_in_count_and_size() {
    // The limits are 4,096 datagrams and 4 MiB.
    for (len, max) in [(0, 4096), (60_000, (4 << 20) / 60_000)] {
        let mut beta = beta_without_arp_entry();
        let socket = beta.bind(7);
        for absent in many_addresses().take(5000) {
            beta.sends(socket, at(absent, 7), &vec![0; len]);
            beta.sent();
        }
        assert_eq!(5000 - beta.counter("arpUnresolvedDiscards"), max);
    }
}

#[test]
fn floods_of_arp_and_of_syns_do_not_shut_out_a_neighbour() {
    let floods: [fn(&mut Station, Ipv4Addr); 2] = [
        |beta, from| beta.receives_arp(Operation::Request, from, BETA_IP),
        |beta, from| beta.receives(IPV4, &syn_over_ip(from, BETA_IP)),
    ];
    for flood in floods {
        let (mut alpha, mut beta) = (alpha(), beta_without_arp_entry());
        let listener = (beta.stack).tcp_listen(Scope::Unspec.port(7), 8, Options::default());
        // Put beta in alpha's cache, so that alpha sends no request and beta must resolve alpha
        // during the flood.
        let reply = arp_packet(Operation::Reply, address(BETA).node, BETA_IP, ALPHA_IP);
        alpha.receives(ARP, &reply);
        for absent in many_addresses() {
            flood(&mut beta, absent);
            beta.sent();
        }
        alpha.connects(at(BETA_IP, 7)).unwrap();
        exchange_frames(&mut alpha, &mut beta);
        assert!(beta.stack.tcp().accept(listener.unwrap()).is_some());
    }
}

#[test]
fn answers_do_not_pile_up_behind_a_stalled_device() {
    let mut beta = beta_without_arp_entry();
    (0..10_000).for_each(|_| beta.receives_arp(Operation::Request, ALPHA_IP, BETA_IP));
    assert!(beta.sent().len() <= (128 << 10) / ipxstack::wire::arp::LEN);
}
