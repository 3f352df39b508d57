//! Tests of PPP links that get their network number and node addresses from PPP's IPX Control
//! Protocol, IPXCP (RFC 1552), and not from the IPXWAN handshake. "The port" is the WAN `Port`
//! under test, and the test plays its dial-up peer.

use ipxstack::address::{NetworkNumber, Node};
use ipxstack::{Config, LinkConfig, Role, Stack};
use ipxstack_wan::{Discipline, IpxcpConfig, PppConfig, Router, State, StreamSource};

use crate::fixture::{Fixture, HIGHER, OWN, router};
use crate::packets::{
    ANY_INFORMATION, INFORMATION_REQUEST, hex, information, timer_request, timer_response, unframe,
};
use crate::ppp::{Line, line_config};
use crate::ppp_packets::{
    CONFIGURE_ACK, CONFIGURE_NAK, CONFIGURE_REJECT, CONFIGURE_REQUEST, IPXCP, LCP,
    TERMINATE_REQUEST, config_option, control, ipx_frame,
};

/// The port's configured network and node numbers.
const NETWORK: u32 = 0x77;
const NODE: u64 = 0x0200_0000_0001;
/// A network that the node has on another link.
const LAN: u32 = 0x9000;

/// The option IPX-Configuration-Complete: type 6, length 2.
const COMPLETE: &str = "06 02";

fn network(number: u32) -> String {
    config_option(1, &format!("{number:08x}"))
}

fn node(number: u64) -> String {
    config_option(2, &format!("{number:012x}"))
}

/// The routing protocol option: 0 is none, 2 is RIP and SAP, and 4 is Novell's link-state NLSP.
fn routing(protocol: u16) -> String {
    config_option(4, &format!("{protocol:04x}"))
}

fn name(text: &str) -> String {
    config_option(5, &hex(text.as_bytes()))
}

/// A line on which LCP is open, and the port has sent its first IPXCP request.
struct DialUp {
    line: Line,
    /// The port's latest IPXCP Configure-Request, as a whole frame. Octet 4 is its code, octet 5
    /// its identifier, and its options start at octet 8.
    request: Vec<u8>,
}

impl DialUp {
    fn start(router: Option<Router>, change: impl FnOnce(&mut IpxcpConfig)) -> Self {
        let mut ipxcp = IpxcpConfig {
            network: NetworkNumber(NETWORK),
            node: format!("{NODE:012x}").parse().unwrap(),
            peer_node: None,
            name: "ALPHA".into(),
        };
        change(&mut ipxcp);
        let ppp = Discipline::Ppp(PppConfig {
            echo_interval: None,
            ipxcp: Some(ipxcp),
        });
        let mut fixture =
            Fixture::new(line_config(StreamSource::Device("tty".into()), ppp), router);
        let lan = LinkConfig::ethernet(NetworkNumber(LAN), Node([2; 6]));
        fixture.io.stack.add_link(lan);
        let stream = fixture.open_requested();
        let mut line = Line { fixture, stream };
        line.acknowledge();
        line.receives(&control(LCP, CONFIGURE_REQUEST, 1, &[]));
        let request = unframe(&line.take_written()).pop().unwrap();
        Self { line, request }
    }

    fn on_router() -> Self {
        Self::start(Some(router()), |_| {})
    }

    /// The peer requests `options`, and the port must answer with `code` and `answer`.
    #[track_caller]
    fn answers(&mut self, options: &[&str], code: u8, answer: &[&str]) {
        self.line
            .receives(&control(IPXCP, CONFIGURE_REQUEST, 9, options));
        self.line.sends(&[&control(IPXCP, code, 9, answer)]);
    }

    #[track_caller]
    fn acknowledges(&mut self, options: &[&str]) {
        self.answers(options, CONFIGURE_ACK, options);
    }

    /// The peer answers the port's request with a Nak or a Reject, and the port requests again.
    fn peer_corrects(&mut self, code: u8, options: &[&str]) {
        self.line
            .receives(&control(IPXCP, code, self.request[5], options));
        self.request = unframe(&self.line.take_written()).remove(0);
    }

    fn peer_acknowledges(&mut self) {
        self.request[4] = CONFIGURE_ACK;
        self.line.receives(&hex(&self.request));
    }

    #[track_caller]
    fn requests(&self, options: &[&str]) {
        let expected = control(IPXCP, CONFIGURE_REQUEST, self.request[5], options);
        assert_eq!(hex(&self.request), expected.replace(' ', ""));
    }

    /// The port's address on the link, which must be up.
    #[track_caller]
    fn address(&self) -> String {
        let Fixture { io, port, .. } = &self.line.fixture;
        io.stack.link(port.links()[0]).address().to_string()
    }

    #[track_caller]
    fn assert_failed(&self, error: &str) {
        assert_eq!(self.line.fixture.states(), [State::Down]);
        assert!(!self.line.fixture.has_route(NETWORK));
        self.line.fixture.assert_logged(error);
    }
}

#[test]
fn a_client_that_asks_gets_its_numbers_and_the_link_is_up_without_ipxwan() {
    let mut port = DialUp::on_router();
    port.requests(&[
        &network(NETWORK),
        &node(NODE),
        &routing(2),
        &name("ALPHA"),
        COMPLETE,
    ]);
    let assigned = [&*network(NETWORK), &node(2)];
    port.answers(
        &[&network(0), &node(0), &name("PC")],
        CONFIGURE_NAK,
        &assigned,
    );
    port.acknowledges(&[assigned[0], assigned[1], &name("PC\x1b[m\0\0"), COMPLETE]);
    port.peer_acknowledges();
    assert_eq!(port.address(), "00000077.020000000001");
    let link = port.line.fixture.negotiated_links().remove(0);
    assert_eq!((link.role, &*link.peer_name), (None, "PC\\x1b[m"));
    assert_eq!(link.peer_node, Some(Node([0, 0, 0, 0, 0, 2])));
    port.line.fixture.wait(600.0);
    port.line.sends(&[]);

    port.line.receives(&control(LCP, TERMINATE_REQUEST, 9, &[]));
    port.assert_failed("has ended PPP");
}

#[test]
fn compression_nlsp_and_malformed_options_are_rejected() {
    let mut port = DialUp::on_router();
    // Compression (3) and NLSP, then five options with a wrong length, and an unknown type (7).
    let refused = [
        &*config_option(3, "0002"),
        &routing(4),
        &config_option(1, "000077"),
        &config_option(2, "02"),
        &config_option(4, "02"),
        &name(""),
        &config_option(6, "00"),
        &config_option(7, ""),
    ];
    let (ours, rip) = (network(NETWORK), routing(2));
    let request = [&[&*ours, &rip], &refused[..]].concat();
    port.answers(&request, CONFIGURE_REJECT, &refused);
    // An option that is longer than its packet makes the whole packet invalid.
    port.line
        .receives(&control(IPXCP, CONFIGURE_REQUEST, 9, &["01 07 00000077"]));
    port.line.sends(&[]);
    assert_eq!(port.line.fixture.port.drops().counter("wanInErrors"), 1);
}

#[test]
fn a_peer_without_any_options_gets_the_configured_link() {
    let mut port = DialUp::on_router();
    let all = hex(&port.request[8..]);
    port.peer_corrects(CONFIGURE_REJECT, &[&all]);
    port.requests(&[]);
    port.acknowledges(&[]);
    port.peer_acknowledges();
    assert_eq!(port.address(), "00000077.020000000001");
}

#[test]
fn the_higher_network_number_wins() {
    let mut port = DialUp::on_router();
    port.answers(&[&network(0x76)], CONFIGURE_NAK, &[&network(NETWORK)]);
    port.acknowledges(&[&network(0x78)]);
    port.peer_corrects(CONFIGURE_NAK, &[&network(0x78)]);
    port.requests(&[
        &network(0x78),
        &node(NODE),
        &routing(2),
        &name("ALPHA"),
        COMPLETE,
    ]);
    port.peer_acknowledges();
    assert_eq!(port.address(), "00000078.020000000001");
}

#[test]
fn a_peer_that_insists_on_a_lower_or_used_network_gets_no_link() {
    for (number, error) in [
        (0x10, "insists on network 00000010, not 00000077"),
        (LAN, "network 00009000 is reserved or in use"),
        (u32::MAX, "network ffffffff is reserved or in use"),
    ] {
        // As pppd does, the peer sends Naks for a while, and then a Reject.
        let mut port = DialUp::on_router();
        port.answers(&[&network(number)], CONFIGURE_NAK, &[&network(NETWORK)]);
        port.peer_corrects(CONFIGURE_NAK, &[&network(number)]);
        port.peer_corrects(CONFIGURE_REJECT, &[&network(NETWORK)]);
        port.acknowledges(&[]);
        port.peer_acknowledges();
        port.assert_failed(error);

        // This peer never stops sending Naks. The port gives up after 40 requests.
        let mut port = DialUp::on_router();
        (0..40).for_each(|_| port.peer_corrects(CONFIGURE_NAK, &[&network(number)]));
        port.assert_failed(error);
    }
}

#[test]
fn a_configured_network_that_is_in_use_is_refused() {
    for router in [Some(router()), None] {
        let mut port = DialUp::start(router, |it| it.network = NetworkNumber(LAN));
        port.acknowledges(&[]);
        port.peer_acknowledges();
        port.assert_failed("00009000 is reserved or in use");
    }
}

#[test]
fn the_peers_node_number_is_its_own_unless_it_collides_or_one_is_configured() {
    let mut port = DialUp::on_router();
    port.acknowledges(&[&node(0x0100_0000_0005)]);
    port.answers(&[&node(0xffff_ffff_ffff)], CONFIGURE_NAK, &[&node(2)]);
    // The peer asks for the port's own address. The Nak suggests a random one, from octet 8 on.
    port.line
        .receives(&control(IPXCP, CONFIGURE_REQUEST, 9, &[&node(NODE)]));
    let nak = unframe(&port.line.take_written()).remove(0);
    assert_eq!(nak[4], CONFIGURE_NAK);
    assert_ne!(hex(&nak[8..]), node(NODE).replace(' ', ""));
    port.acknowledges(&[&hex(&nak[8..])]);

    let mut port = DialUp::start(None, |it| it.peer_node = Some(Node([0, 0, 0, 0, 0, 7])));
    for requested in [0, 5] {
        port.answers(&[&node(requested)], CONFIGURE_NAK, &[&node(7)]);
    }
    port.acknowledges(&[&node(7)]);
}

#[test]
fn a_host_with_network_0_takes_both_numbers_from_its_peer() {
    let mut port = DialUp::start(None, |it| it.network = NetworkNumber::LOCAL);
    port.requests(&[&network(0), &node(NODE), &routing(2), &name("ALPHA")]);
    port.peer_corrects(CONFIGURE_NAK, &[&network(0x2a), &node(9), &routing(4)]);
    port.requests(&[&network(0x2a), &node(9), &name("ALPHA"), COMPLETE]);
    port.acknowledges(&[&network(0x2a), &node(1)]);
    port.peer_acknowledges();
    assert_eq!(port.address(), "0000002a.000000000009");
}

#[test]
fn without_any_network_number_a_router_tries_ipxwan_and_a_host_fails() {
    let open = |router| {
        let mut port = DialUp::start(router, |it| it.network = NetworkNumber::LOCAL);
        port.acknowledges(&[&network(0)]);
        port.peer_acknowledges();
        port
    };
    open(None).assert_failed("give one with network=");
    let mut port = open(Some(router()));
    port.line.sends(&[&ipx_frame(&timer_request(OWN, 0))]);
}

#[test]
fn ipxwan_from_the_peer_replaces_ipxcps_numbers() {
    let open = |router| {
        let mut port = DialUp::start(router, |_| {});
        port.acknowledges(&[]);
        port.peer_acknowledges();
        // Only a Timer Request starts IPXWAN.
        port.line.receives(&ipx_frame(&timer_response(HIGHER, 0)));
        assert!(port.line.fixture.has_route(NETWORK));
        port.line.receives(&ipx_frame(&timer_request(HIGHER, 0)));
        port
    };
    open(None).assert_failed("add --internal-network");

    let mut port = open(Some(router()));
    let [request, response] = [timer_request, timer_response].map(|it| ipx_frame(&it(OWN, 0)));
    port.line.sends(&[&request, &response]);
    let request = information(INFORMATION_REQUEST, HIGHER, 330, 0x777, "BETA");
    port.line.receives(&ipx_frame(&request));
    port.line.sends(&[&ipx_frame(ANY_INFORMATION)]);
    // IPXWAN derives the node address from the router's own number, `OWN` (0x50).
    assert_eq!(port.address(), "00000777.000000500000");
    assert!(!port.line.fixture.has_route(NETWORK) && port.line.fixture.log.is_empty());
}

#[test]
fn a_silent_ipxcp_is_told_apart_from_a_silent_line() {
    let mut port = DialUp::on_router();
    port.line.fixture.wait(30.1);
    port.assert_failed("does not answer IPXCP");
}

/// Such a peer gets none of RIP's broadcasts, but the port still answers its requests.
#[test]
fn a_peer_that_wants_no_routing_gets_no_broadcasts_but_answers() {
    /// A RIP request for all routes, from IPX socket 0x4003 of node 2, which does not know its
    /// network. The first line is the IPX header.
    const RIP_REQUEST: &str = "ffff 0028 00 01 00000000 ffffffffffff 0453 00000000 000000000002 4003 \
                               0001 ffffffff ffff ffff";
    for (protocols, has_broadcasts) in [
        (&[][..], true),
        (&[2], true),
        (&[0, 2], true),
        (&[0], false),
    ] {
        let mut port = DialUp::on_router();
        let mut config = Config::default();
        config.role = Role::Router(NetworkNumber(OWN));
        port.line.fixture.io.stack = Stack::new(config, [1; 16]);
        let options: String = protocols.iter().copied().map(routing).collect();
        port.acknowledges(&[&options]);
        port.peer_acknowledges();
        port.line.receives(&ipx_frame(RIP_REQUEST));
        port.line.fixture.wait(1.0);
        port.line.fixture.iterate();
        // The destination node follows PPP's 4 octets and 10 of IPX's header.
        let sent = unframe(&port.line.take_written());
        let is_sent_to = |node: [u8; 6]| sent.iter().any(|frame| frame[14..20] == node);
        assert_eq!(is_sent_to([0xff; 6]), has_broadcasts, "{protocols:?}");
        assert!(is_sent_to([0, 0, 0, 0, 0, 2]), "{protocols:?}");
    }
}
