//! Raw sockets on a node with RIP and SAP: their source addresses and MTU, and the RIP (route) and
//! SAP (service) packets that programs send from them.
//!
//! A route is (network, hops, ticks), and 16 hops withdraws a route or a service. A SAP packet
//! starts with a 16-bit operation: 1 asks for all servers, 3 asks for the nearest, and 2 and 4 are
//! their responses. A query then has the service type: 4 is a file server, and 0xffff is any.

use ipxstack::Error;
use ipxstack::raw::{Binding, Outgoing};

use super::*;

const CLIENT: u16 = 0x4001;
/// The router's address on its internal network, a virtual one that has no link.
const INTERNAL: &str = "a1.000000000001";

impl TestNode {
    /// Sends from a raw socket, which is opened if need be. Returns what the node transmits in the
    /// next 300 ms.
    fn program_sends(
        &mut self,
        from: impl Into<Binding>,
        to: (&str, u16),
        data: &[u8],
    ) -> Result<Vec<Sent>, Error> {
        let from = from.into();
        let _ = self.stack.raw_bind(from);
        let packet = Outgoing {
            from,
            to: (address(to.0), to.1),
            packet_type: EXCHANGE_TYPE,
            may_fragment: false,
            data,
        };
        self.stack.raw_send(self.now, &packet)?;
        Ok(self.wait(300))
    }

    /// The payloads that have arrived for a raw socket. Those for other sockets are discarded.
    fn program_reads(&mut self, socket: u16) -> Vec<Vec<u8>> {
        let mut all = Vec::new();
        while let Some((header, data)) = self.stack.raw().next_packet() {
            all.extend((header.destination_socket == socket).then(|| data.to_vec()));
        }
        all
    }

    fn advertises(&mut self, to: &str, entry: &[u8]) -> Vec<Sent> {
        let response = [&[0, 2], entry].concat();
        self.program_sends(SAP, (to, SAP), &response).unwrap()
    }

    fn file_servers(&self) -> usize {
        let all = self.stack.services(None);
        all.filter(|(it, _)| it.service_type == FILE_SERVER).count()
    }
}

fn file_server(at: &str, hops: u8) -> Vec<u8> {
    sap_entry(FILE_SERVER, b"FS1", at, NCP, hops)
}

/// A socket number that is bound on one network only.
fn on(network: u32, socket: u16) -> Binding {
    let network = NetworkNumber(network);
    Binding { network, socket }
}

#[test]
fn a_host_answers_for_its_programs_service_until_it_is_withdrawn_or_old() {
    let mut host = TestNode::host(link(ALPHA));
    let query = packet(0, (BETA, CLIENT), (EVERYONE, SAP), &[0, 1, 0xff, 0xff]);
    let name = sap_entry(HOST_NAME, b"alpha", ALPHA, TCP, 1);
    host.advertises(EVERYONE, &file_server("0.020000000001", 1));
    assert_eq!(host.stack.resolve("fs1"), Some(address(ALPHA)));
    assert_eq!(
        services_in(&host.receives(0, &query), 0),
        [name.clone(), file_server(ALPHA, 1)]
    );
    host.advertises(EVERYONE, &file_server(ALPHA, 16));
    assert_eq!(services_in(&host.receives(0, &query), 0), [name]);

    host.advertises(ALPHA, &file_server(ALPHA, 1));
    let later = services_in(&host.wait(182_000), 0);
    assert!(later.contains(&file_server(ALPHA, 16)));
    assert_eq!(host.file_servers(), 0);
}

#[test]
fn a_router_relays_a_programs_service_and_route_with_the_programs_distance() {
    let mut router = TestNode::router();
    let sent = router.advertises("a1.ffffffffffff", &file_server(INTERNAL, 1));
    for link in 0..2 {
        assert_eq!(services_in(&sent, link), [file_server(INTERNAL, 1)]);
    }
    let route = rip_data(RESPONSE, &[(7, 2, 5)]);
    let sent = router.program_sends(RIP, (INTERNAL, RIP), &route).unwrap();
    assert_eq!(routes_in(&sent, 1), [(7, 2, 5)]);

    // Packets follow a neighbour's route, even if the program's is shorter.
    router.receives(1, &routes_from(BEYOND, &[(7, 9, 99)]));
    let next_hop = router.next_hop("7.000000000001");
    assert_eq!(next_hop, Some(address(BEYOND).node));
}

#[test]
fn a_programs_queries_are_answered_from_the_whole_table() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(0, &routes_from(NEAR, &[(7, 1, 2)]));
    host.receives(0, &services_from(NEAR, &file_server("7.000000000001", 1)));
    for operation in [1, 3] {
        (host.program_sends(CLIENT, (EVERYONE, SAP), &[0, operation, 0, 4])).unwrap();
        let answer = [&[0, operation + 1][..], &file_server("7.000000000001", 2)].concat();
        assert_eq!(host.program_reads(CLIENT), [answer]);
    }
    let request = rip_data(REQUEST, &[(7, 0xffff, 0xffff)]);
    (host.program_sends(CLIENT, (EVERYONE, RIP), &request)).unwrap();
    assert_eq!(
        host.program_reads(CLIENT),
        [rip_data(RESPONSE, &[(7, 2, 3)])]
    );
}

#[test]
fn a_routing_program_cannot_keep_a_neighbours_service_alive() {
    let mut router = TestNode::router();
    let service = |hops| file_server("7.000000000001", hops);
    router.receives(1, &services_from(BEYOND, &service(1)));
    // The node's answer goes to SAP's own socket, and the program then repeats the entry.
    (router.program_sends(SAP, (EVERYONE, SAP), &[0, 1, 0, 4])).unwrap();
    router.advertises("2a.ffffffffffff", &service(2));
    router.receives(1, &services_from(BEYOND, &service(16)));
    assert_eq!(router.file_servers(), 0);
}

#[test]
fn the_node_advertises_its_own_network_again_when_a_program_withdraws_it() {
    let mut router = TestNode::router();
    let withdrawal = rip_data(RESPONSE, &[(0xa1, 16, 2)]);
    let sent = router.program_sends(RIP, ("2a.ffffffffffff", RIP), &withdrawal);
    assert_eq!(routes_in(&sent.unwrap(), 0), [(0xa1, 16, 2), (0xa1, 1, 2)]);
}

#[test]
fn a_programs_malformed_packets_are_counted() {
    let mut host = TestNode::host(link(ALPHA));
    for (socket, counter) in [(RIP, "ripIncorrectPackets"), (SAP, "sapIncorrectPackets")] {
        host.program_sends(CLIENT, (ALPHA, socket), &[9]).unwrap();
        assert_eq!(host.counter(counter), 1);
    }
}

#[test]
fn queries_beyond_the_limit_are_counted() {
    let mut host = TestNode::host(link(ALPHA));
    for _ in 0..70 {
        let packet = Outgoing {
            from: host.stack.raw_bind(0).unwrap().into(),
            to: (address(ALPHA), SAP),
            packet_type: EXCHANGE_TYPE,
            may_fragment: false,
            data: &[0, 1, 0xff, 0xff],
        };
        host.stack.raw_send(host.now, &packet).unwrap();
    }
    host.wait(10_000);
    // The node works on 64 answers at a time.
    assert_eq!(host.counter("ipxInDelivers"), 64);
    assert_eq!(host.counter("ipxUnansweredRequests"), 6);
}

#[test]
fn a_new_node_asks_for_all_services_and_for_file_servers() {
    let sent = TestNode::new(Role::Host, [link(ALPHA)]).wait(100);
    let asks_for = |kind: [u8; 2]| {
        let query = [&SAP.to_be_bytes()[..], &[0, 1], &kind].concat();
        sent.iter().any(|it| it.packet[28..] == query)
    };
    assert!(asks_for([0xff, 0xff]) && asks_for([0, 4]));
}

#[test]
fn a_raw_packet_to_another_network_may_fill_its_link() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(0, &routes_from(NEAR, &[(7, 1, 2)]));
    let to = ("7.000000000001", NCP);
    let sent = host.program_sends(CLIENT, to, &[0; 1470]).unwrap();
    assert_eq!(
        Vec::from_iter(sent.iter().map(|it| it.packet.len())),
        [1500]
    );
    let too_long = host.program_sends(CLIENT, to, &[0; 1471]);
    assert_eq!(too_long, Err(Error::TooLong));
}

#[test]
fn a_socket_on_one_network_sends_from_it_and_receives_only_for_it() {
    let mut router = TestNode::router();
    let sent = router.program_sends(on(0x2b, CLIENT), (EVERYONE, NCP), b"a");
    let (own, all) = ("2b.020000000001", "2b.ffffffffffff");
    let expected = packet(EXCHANGE_TYPE, (own, CLIENT), (all, NCP), b"a");
    let sent = Vec::from_iter(sent.unwrap().into_iter().map(|it| (it.link, it.packet)));
    assert_eq!(sent, [(1, expected)]);

    let hello = packet(0, ("0.020000000002", 9), (EVERYONE, CLIENT), b"b");
    router.receives(0, &hello);
    assert!(router.stack.raw().next_packet().is_none());
    router.receives(1, &hello);
    let (header, _) = router.stack.raw().next_packet().unwrap();
    assert_eq!(header.source, address("2b.020000000002"));

    // The same socket number may also be bound on network 0. That means the node's primary network,
    // here a1, so the number is then in use on a1 too.
    assert_eq!(router.stack.raw_bind(CLIENT), Ok(CLIENT));
    for network in [0x2b, 0xa1] {
        let taken = router.stack.raw_bind(on(network, CLIENT));
        assert_eq!(taken, Err(Error::AddressInUse));
    }
}

#[test]
fn a_programs_rip_comes_from_the_links_address_whatever_the_neighbour_last_used() {
    let mut router = TestNode::router();
    router.receives(0, &packet(0, (BETA, 9), (INTERNAL, NCP), b""));
    for (socket, source) in [(NCP, INTERNAL), (RIP, ALPHA)] {
        let sent = router.program_sends(socket, (BETA, 9), b"").unwrap();
        assert_eq!(sent[0].packet[18..28], address(source).octets());
    }
}
