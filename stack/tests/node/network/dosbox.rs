//! Tests of both ends of DOSBox's tunnel, which carries each IPX packet in a UDP datagram.
//!
//! The tunnel's control packets are empty packets on IPX socket 2. One to `NOBODY` is a
//! registration request, one to `EVERYONE` is a ping, and one from a client to itself is a
//! keepalive. A registration reply comes from network 1, and its destination is the client's new
//! address.

use ipxstack::link::dosbox::{self, Client, Server, ServerLimits};

use super::*;

pub const NOBODY: &str = "0.000000000000";
/// The server's address.
const OWN: &str = "0.020000000001";
// Each client's node address is its IP address (127.0.0.1) and its UDP port (1 to 3).
pub const ONE: &str = "0.7f0000010001";
pub const TWO: &str = "0.7f0000010002";
const THREE: &str = "0.7f0000010003";

/// An empty packet on socket 2, which DOSBox uses for registration, pings and their answers.
pub fn control_packet(from: &str, to: &str) -> Vec<u8> {
    packet(0, (from, 2), (to, 2), &[])
}

/// A game's packet, on the IPX socket that Doom uses.
pub fn game(from: &str, to: &str) -> Vec<u8> {
    packet(0, (from, 0x869c), (to, 0x869c), b"frag")
}

/// A registration request of DOSBox-X, a fork of DOSBox. The `M` in its hop count asks for the node
/// address of `card`, in place of an assigned one.
pub fn mac_request(card: &str) -> Vec<u8> {
    let mut request = control_packet(NOBODY, NOBODY);
    request[4] = b'M';
    [&request[..], &address(card).node.0].concat()
}

/// A frame of the server's link: the client's UDP address, which is the node of `client`, then the
/// server's IP address, and then the datagram.
pub fn client_frame(client: &str, packet: Vec<u8>) -> Vec<u8> {
    [&address(client).node.0[..], &[127, 0, 0, 2], &packet].concat()
}

/// One end of the tunnel: a server or a client.
struct End {
    stack: Stack,
    link: LinkId,
    now: Instant,
}

impl End {
    /// A server that is full, with the clients `ONE` and `TWO`. `ONE` has registered twice.
    fn server() -> Self {
        let (mut stack, mut config) = (Stack::new(Config::default(), [1; 16]), dosbox::config());
        config.node = address(OWN).node;
        let limits = ServerLimits {
            max_clients: 2,
            timeout: Duration::from_secs(60),
        };
        let link = stack.attach(config, Server::new(limits));
        stack.set_link_up(link, true);
        let mut server = Self {
            stack,
            link,
            now: Instant::ZERO,
        };
        for client in [ONE, ONE, TWO] {
            let answer = server.receives(client_frame(client, control_packet(NOBODY, NOBODY)));
            assert_eq!(
                answer,
                [client_frame(
                    client,
                    control_packet("1.020000000001", client)
                )]
            );
        }
        server
    }

    fn client() -> Self {
        let (mut stack, now) = (Stack::new(Config::default(), [1; 16]), Instant::ZERO);
        let mut config = dosbox::config();
        config.learns_network = true;
        let link = stack.attach(config, Client::default());
        stack.with_link(now, link, |client: &mut Client, interface| {
            client.connect(now, interface, address(TWO).node);
        });
        Self { stack, link, now }
    }

    fn receives(&mut self, datagram: Vec<u8>) -> Vec<Vec<u8>> {
        self.stack.receive(self.now, self.link, &datagram);
        self.after(0)
    }

    /// Advances the clock, and returns the datagrams that this end then sends.
    fn after(&mut self, seconds: u64) -> Vec<Vec<u8>> {
        self.now += Duration::from_secs(seconds);
        self.stack.poll(self.now);
        let mut sent = Vec::new();
        self.stack.transmit(self.link, |datagram| {
            sent.push(datagram.to_vec());
            true
        });
        sent
    }
}

#[test]
fn the_server_relays_between_clients_and_answers_a_ping() {
    let mut server = End::server();
    for to in [TWO, EVERYONE] {
        assert_eq!(
            server.receives(client_frame(ONE, game(ONE, to))),
            [client_frame(TWO, game(ONE, to))]
        );
    }
    let answers = server.receives(client_frame(ONE, control_packet(ONE, EVERYONE)));
    assert_eq!(
        answers,
        [
            client_frame(TWO, control_packet(ONE, EVERYONE)),
            client_frame(ONE, control_packet(OWN, ONE))
        ]
    );
}

#[test]
fn the_server_rejects_unknown_senders_forged_sources_and_one_client_too_many() {
    let mut server = End::server();
    // A third client, twice. Then three forged sources, an unknown destination, a truncated header,
    // and a packet one byte over the tunnel's MTU.
    for datagram in [
        client_frame(THREE, control_packet(NOBODY, NOBODY)),
        client_frame(THREE, game(THREE, EVERYONE)),
        client_frame(ONE, game(TWO, EVERYONE)),
        client_frame(ONE, game(OWN, TWO)),
        client_frame(ONE, game("7.7f0000010001", TWO)),
        client_frame(ONE, game(ONE, THREE)),
        client_frame(ONE, vec![0xff; 29]),
        client_frame(ONE, packet(0, (ONE, 9), (TWO, 9), &[0; 1395])),
    ] {
        assert!(server.receives(datagram).is_empty());
    }
    let mut log = std::iter::from_fn(|| server.stack.next_notice(server.link));
    assert!(log.any(|it| it.text.contains("says that this is network 00000007")));
    let counters = server.stack.link_report(server.link).counters;
    assert!(
        counters.contains(&("dosboxForgedPkts", 3))
            && counters.contains(&("dosboxRefusedGuests", 2))
    );
}

#[test]
fn a_client_that_answers_pings_stays_and_a_silent_one_expires() {
    let mut server = End::server();
    for _ in 0..4 {
        assert!(
            server
                .after(15)
                .contains(&client_frame(ONE, control_packet(OWN, EVERYONE)))
        );
        server.receives(client_frame(ONE, control_packet(ONE, OWN)));
    }
    assert!(
        server
            .receives(client_frame(ONE, game(ONE, EVERYONE)))
            .is_empty()
    );
    // `TWO` has expired, so there is room for another client.
    assert_eq!(
        server
            .receives(client_frame(THREE, control_packet(NOBODY, NOBODY)))
            .len(),
        1
    );
}

#[test]
fn the_client_takes_the_address_that_it_is_given_and_answers_a_ping() {
    let mut client = End::client();
    assert_eq!(client.after(0), [control_packet(TWO, NOBODY)]);
    assert!(!client.stack.is_link_up(client.link));
    client.receives(control_packet("1.000000000852", ONE));
    assert_eq!(client.stack.address(), Some(address(ONE)));
    assert_eq!(
        client.receives(control_packet(THREE, EVERYONE)),
        [control_packet(ONE, THREE)]
    );
    client.receives(control_packet(THREE, TWO));
    assert_eq!(client.stack.address(), Some(address(ONE)));
}

#[test]
fn the_client_sends_keepalives_and_registers_again_when_they_fail() {
    let mut client = End::client();
    client.receives(control_packet("1.000000000852", ONE));
    for _ in 0..3 {
        assert_eq!(client.after(5), [control_packet(ONE, ONE)]);
        client.receives(control_packet(ONE, ONE));
    }
    client.after(5);
    // The link goes down after five unanswered requests: the keepalive, and four registrations.
    for is_up in [true, true, true, true, false, false] {
        assert_eq!(client.after(1), [control_packet(ONE, NOBODY)]);
        assert_eq!(client.stack.is_link_up(client.link), is_up);
    }
    client.receives(control_packet("1.000000000852", THREE));
    assert!(client.stack.is_link_up(client.link));
    assert_eq!(client.stack.address(), Some(address(THREE)));
}

#[test]
fn the_client_takes_the_new_network_number_of_a_server_that_has_restarted() {
    let mut client = End::client();
    for own in ["2a.7f0000010001", "2b.7f0000010001", ONE] {
        client.after(5);
        client.after(1);
        client.receives(control_packet("1.000000000852", own));
        assert_eq!(client.stack.address(), Some(address(own)));
    }
}

#[test]
fn a_client_is_taken_back_at_its_next_packet_if_its_address_is_its_own() {
    let mut server = End::server();
    // Both clients time out.
    server.after(60);
    assert!(
        server
            .receives(client_frame(ONE, game(TWO, EVERYONE)))
            .is_empty()
    );
    // The server has never seen the third client, as after a restart.
    server.receives(client_frame(THREE, game(THREE, EVERYONE)));
    let relayed = server.receives(client_frame(ONE, game(ONE, THREE)));
    assert_eq!(relayed, [client_frame(THREE, game(ONE, THREE))]);
    assert!(
        server
            .receives(client_frame(TWO, game(TWO, EVERYONE)))
            .is_empty(),
        "it is full"
    );
}

#[test]
fn a_returning_node_gets_no_answer_to_its_keepalive_so_that_it_registers_again() {
    let mut server = End::server();
    server.after(60);
    let keepalive = client_frame(ONE, control_packet(ONE, ONE));
    assert!(server.receives(keepalive.clone()).is_empty());
    assert_eq!(server.receives(keepalive.clone()), [keepalive]);
}

#[test]
fn dosbox_x_gets_the_mac_address_that_it_asks_for_unless_another_client_has_it() {
    const CARD: &str = "0.acde488899aa";
    // The reply that assigns the usual address, and the one that grants `CARD`.
    let plain = |client| {
        [client_frame(
            client,
            control_packet("1.020000000001", client),
        )]
    };
    let granted = |client| {
        let mut reply = control_packet("1.020000000001", CARD);
        reply[4] = b'M';
        [client_frame(client, reply)]
    };
    let mut server = End::server();
    assert_eq!(
        server.receives(client_frame(ONE, mac_request(CARD))),
        granted(ONE)
    );
    for taken in [CARD, OWN, EVERYONE, NOBODY] {
        assert_eq!(
            server.receives(client_frame(TWO, mac_request(taken))),
            plain(TWO)
        );
    }
    let short = mac_request("0.020000000007")[..35].to_vec();
    assert_eq!(server.receives(client_frame(TWO, short)), plain(TWO));
    let relayed = server.receives(client_frame(TWO, game(TWO, CARD)));
    assert_eq!(relayed, [client_frame(ONE, game(TWO, CARD))]);

    // After its timeout, only the same client gets the address back without registering.
    server.after(60);
    server.receives(client_frame(TWO, game(TWO, EVERYONE)));
    assert!(
        server
            .receives(client_frame(THREE, game(CARD, TWO)))
            .is_empty()
    );
    let relayed = server.receives(client_frame(ONE, game(CARD, TWO)));
    assert_eq!(relayed, [client_frame(TWO, game(CARD, TWO))]);

    // A restarted emulator has a new port, and replaces its silent registration.
    server.after(31);
    assert_eq!(
        server.receives(client_frame(THREE, mac_request(CARD))),
        granted(THREE)
    );
}

/// ipxbox is another tunnel server. It leaves the IPX length field of its own packets at 0.
#[test]
fn ipxboxs_packets_with_a_length_of_zero_are_accepted_at_both_ends() {
    let from_ipxbox = |mut packet: Vec<u8>| {
        packet[2..4].fill(0);
        packet
    };
    let mut server = End::server();
    let reply = server.receives(client_frame(
        ONE,
        from_ipxbox(control_packet(NOBODY, NOBODY)),
    ));
    assert_eq!(
        reply,
        [client_frame(ONE, control_packet("1.020000000001", ONE))]
    );
    let relayed = server.receives(client_frame(ONE, from_ipxbox(game(ONE, TWO))));
    assert_eq!(relayed, [client_frame(TWO, game(ONE, TWO))]);

    let (mut client, pinger) = (End::client(), "0.02ffffff0000");
    client.receives(control_packet("1.ffffffffffff", ONE));
    let answer = client.receives(from_ipxbox(control_packet(pinger, EVERYONE)));
    assert_eq!(answer, [control_packet(ONE, pinger)]);
}

#[test]
fn a_flooding_client_leaves_room_in_the_servers_queue_for_another() {
    let mut server = End::server();
    let flood = client_frame(ONE, packet(0, (ONE, 9), (TWO, 9), &[0; 1000]));
    (0..3000).for_each(|_| server.stack.receive(server.now, server.link, &flood));
    let sent = server.receives(client_frame(TWO, game(TWO, ONE)));
    assert!(sent.len() < 2000);
    assert_eq!(sent.last(), Some(&client_frame(ONE, game(TWO, ONE))));
}
