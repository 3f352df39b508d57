//! A gateway on ALPHA, between a scripted kernel and a scripted BETA.
//!
//! A gateway translates between the IP packets of a kernel's own TCP and UDP, and IPX. The kernel
//! knows BETA by a stand-in: an IP address that represents an IPX host. A "last resort" gateway gets
//! the connections and datagrams that nothing else on the node takes. A flow is one TCP connection
//! or UDP exchange in the gateway's translation table.

mod lifetime;
mod ports;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipxstack::address::{IpxAddress, Scope};
use ipxstack::gateway::{
    Advertised, Answer, Config, Directory, GatewayId, KernelPacket, MAX_FLOWS, OpenError, Reach,
};
use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::tcp::{Flags, Header};
use ipxstack::wire::udp::Datagram;
use ipxstack::wire::{Protocol, icmp, ip, ipv4, ipx};
use ipxstack::{Error, tcp};
use pnet_packet::icmp::{IcmpCode, IcmpType};

use crate::fixture::{
    ALPHA, BETA, Station, address, endpoint, ipx_header, ipx_packet, packet_in, pattern, udp_packet,
};

const KERNEL: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const STAND_IN: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
const KERNEL_IPV6: Ipv6Addr = Ipv6Addr::new(0xfd49, 0x5058, 0x1791, 0xffff, 0xffff, 0, 0, 0);
const IPV6_STAND_IN: Ipv6Addr = Ipv6Addr::new(0xfd49, 0x5058, 0x1791, 0, 0x2a, 0x200, 0, 2);
const SYN: Flags = Flags::SYN;
const ACK: Flags = Flags::ACK;
const RST: Flags = Flags::RST;
const FIN: Flags = Flags::FIN;

/// A table of stand-ins that knows only BETA, and answers no DNS query.
struct OnlyBeta;

impl Directory for OnlyBeta {
    fn node(&mut self, stand_in: IpAddr) -> Option<IpxAddress> {
        (stand_in == STAND_IN || stand_in == IPV6_STAND_IN).then(|| address(BETA))
    }

    fn stand_in(&mut self, peer: IpxAddress) -> Option<Ipv4Addr> {
        (peer == address(BETA)).then_some(STAND_IN)
    }

    fn answer(&mut self, _: &[u8], _: Advertised, _: bool) -> Answer {
        Answer::Never
    }
}

fn config(reach: Reach) -> Config {
    Config {
        ipv4: KERNEL,
        ipv6: KERNEL_IPV6,
        name_server: Ipv4Addr::new(198, 19, 255, 255),
        reach,
        user: 1000,
        is_privileged: false,
    }
}

fn gateway(reach: Reach) -> (Station, GatewayId) {
    let mut node = Station::new(ALPHA);
    let id = node.stack.gateways().open(config(reach)).unwrap();
    (node, id)
}

fn outbound_only_gateway() -> (Station, GatewayId) {
    gateway(Reach::Published(Vec::new()))
}

fn segment(
    (source_port, destination_port): (u16, u16),
    flags: Flags,
    seq: u32,
    ack: u32,
) -> Header {
    Header {
        source_port,
        destination_port,
        seq,
        ack,
        flags,
        window: if flags.contains(RST) { 0 } else { 1000 },
        ..Header::default()
    }
}

fn pseudo<A: Into<ipxstack::address::Host>>(protocol: Protocol, from: A, to: A) -> PseudoHeader {
    PseudoHeader {
        protocol,
        source: from.into(),
        destination: to.into(),
    }
}

fn tcp_bytes(header: &Header, pseudo: &PseudoHeader) -> Vec<u8> {
    let mut bytes = vec![0; header.wire_len()];
    header.emit(pseudo, &mut bytes);
    bytes
}

/// A UDP datagram from the kernel to BETA's port 1025.
fn udp_bytes(source_port: u16, data: &[u8]) -> Vec<u8> {
    let datagram = Datagram {
        source_port,
        destination_port: 1025,
        data,
    };
    let mut bytes = vec![0; datagram.wire_len()];
    datagram.emit(&mut bytes, &pseudo(Protocol::Udp, KERNEL, STAND_IN));
    bytes
}

fn ip_header(protocol: Protocol) -> ipv4::Header {
    ipv4::Header {
        source: KERNEL,
        destination: STAND_IN,
        protocol: protocol.ip_number(),
        type_of_service: 0,
        time_to_live: 64,
        identification: 1,
        dont_fragment: false,
        more_fragments: false,
        offset: 0,
    }
}

impl Station {
    fn kernel_sends_packet(&mut self, id: GatewayId, header: ipv4::Header, data: &[u8]) {
        let packet = [&header.octets(data.len())[..], data].concat();
        self.stack
            .gateways()
            .receive(self.now, id, KernelPacket::single(&packet), &mut OnlyBeta);
    }

    fn kernel_sends(&mut self, id: GatewayId, header: Header) {
        let bytes = tcp_bytes(&header, &pseudo(Protocol::Tcp, KERNEL, STAND_IN));
        self.kernel_sends_packet(id, ip_header(Protocol::Tcp), &bytes);
    }

    fn peer_sends(&mut self, header: Header) {
        let bytes = tcp_bytes(
            &header,
            &pseudo(Protocol::Tcp, address(BETA), address(ALPHA)),
        );
        self.receive_packet(&ipx_packet(&ipx_header(BETA, ALPHA, 0x9091), &bytes));
    }

    /// The payloads of the IPv4 packets that the kernel gets.
    fn kernel_gets_packets(&mut self, id: GatewayId) -> Vec<Vec<u8>> {
        let (mut gateways, mut packets) = (self.stack.gateways(), Vec::new());
        gateways.process_pending(self.now, &mut OnlyBeta);
        gateways.transmit(id, |packet| {
            packets.push(ipv4::Header::parse(packet.bytes).unwrap().1.to_vec())
        });
        packets
    }

    /// The sources of the packets that the kernel gets, in either IP version.
    fn kernel_gets_from(&mut self, id: GatewayId) -> Vec<IpAddr> {
        let (mut gateways, mut sources) = (self.stack.gateways(), Vec::new());
        gateways.process_pending(self.now, &mut OnlyBeta);
        gateways.transmit(id, |packet| {
            sources.push(ip::Packet::parse(packet.bytes).unwrap().source)
        });
        sources
    }

    fn kernel_sends_over_ipv6(&mut self, id: GatewayId, segment: Header) {
        let (source, destination) = (KERNEL_IPV6.into(), IPV6_STAND_IN.into());
        let bytes = tcp_bytes(
            &segment,
            &ip::pseudo_header(Protocol::Tcp, source, destination),
        );
        let header = ip::Header {
            source,
            destination,
            protocol: Protocol::Tcp.ip_number(),
        };
        let mut packet = vec![0; header.wire_len() + bytes.len()];
        header.emit(&mut packet).copy_from_slice(&bytes);
        self.stack
            .gateways()
            .receive(self.now, id, KernelPacket::single(&packet), &mut OnlyBeta);
    }

    fn kernel_sends_icmp(
        &mut self,
        id: GatewayId,
        (kind, code): (u8, u8),
        parameters: [u8; 4],
        data: &[u8],
    ) {
        let message = icmp::Message {
            kind: IcmpType(kind),
            code: IcmpCode(code),
            parameters,
            data,
        };
        let mut bytes = vec![0; message.wire_len()];
        message.emit(&mut bytes);
        let header = ipv4::Header {
            protocol: icmp::PROTOCOL,
            ..ip_header(Protocol::Udp)
        };
        self.kernel_sends_packet(id, header, &bytes);
    }

    /// The kernel refuses a peer's SYN over IPv4, gets it over IPv6, and refuses that too.
    fn kernel_refuses(&mut self, id: GatewayId, refusal: &Header) {
        self.kernel_sends(id, refusal.clone());
        assert_eq!(self.kernel_gets_from(id), [IPV6_STAND_IN]);
        assert_eq!(self.peer_gets(), []);
        self.kernel_sends_over_ipv6(id, refusal.clone());
    }

    fn kernel_gets(&mut self, id: GatewayId) -> Vec<Header> {
        let pseudo = pseudo(Protocol::Tcp, STAND_IN, KERNEL);
        let packets = self.kernel_gets_packets(id);
        packets
            .iter()
            .map(|packet| Header::parse(&pseudo, packet).unwrap().0)
            .collect()
    }

    fn peer_gets(&mut self) -> Vec<Header> {
        let pseudo = pseudo(Protocol::Tcp, address(ALPHA), address(BETA));
        let parse = |frame: &Vec<u8>| {
            Header::parse(&pseudo, &packet_in(frame)[ipx::HEADER_LEN..])
                .unwrap()
                .0
        };
        self.sent().iter().map(parse).collect()
    }

    /// Opens a connection from the kernel's `port` to BETA's port 80. The next sequence numbers are
    /// then 101 for the kernel and 501 for BETA.
    fn establish(&mut self, id: GatewayId, port: u16) {
        self.kernel_sends(id, segment((port, 80), SYN, 100, 0));
        self.peer_sends(segment((80, port), SYN | ACK, 500, 101));
        self.kernel_sends(id, segment((port, 80), ACK, 101, 501));
        assert_eq!((self.peer_gets().len(), self.kernel_gets(id).len()), (2, 1));
    }

    /// Connects the node's own TCP, and not the gateway, from `port` to BETA's port 80.
    fn connect_from(&mut self, port: u16) -> Result<tcp::StreamId, Error> {
        let (local, remote) = (Scope::Unspec.port(port), endpoint(BETA, 80));
        self.stack
            .tcp_connect(self.now, local, remote, tcp::Options::default())
    }

    /// Advances the clock, and returns the number of flows in the table.
    fn flows_after(&mut self, seconds: u64) -> u64 {
        self.now += Duration::from_secs(seconds);
        self.stack.poll(self.now);
        self.counter("gatewayCurrFlows")
    }
}

#[test]
fn a_syn_keeps_its_port_and_has_its_mss_clamped_or_supplied() {
    let (mut node, id) = outbound_only_gateway();
    let mut syn = segment((4000, 80), SYN, 100, 0);
    syn.options.mss = Some(1460);
    node.kernel_sends(id, syn.clone());
    // IPX's header is 10 bytes longer than IPv4's.
    syn.options.mss = Some(1450);
    assert_eq!(node.peer_gets(), [syn]);

    let mut answer = segment((80, 4000), SYN | ACK, 500, 101);
    node.peer_sends(answer.clone());
    // The default for IPX: 576 bytes, less the IPX and TCP headers.
    answer.options.mss = Some(526);
    assert_eq!(node.kernel_gets(id), [answer]);
}

#[test]
fn the_kernels_fragments_leave_as_ipxf() {
    let ((mut node, id), mut beta) = (outbound_only_gateway(), Station::new(BETA));
    let bytes = udp_bytes(4000, &pattern(4000));
    for (n, chunk) in bytes.chunks(1480).enumerate().rev() {
        let header = ipv4::Header {
            offset: n * 1480,
            more_fragments: n < 2,
            ..ip_header(Protocol::Udp)
        };
        node.kernel_sends_packet(id, header, chunk);
    }
    beta.bind(1025);
    node.sent().iter().for_each(|frame| beta.receive(frame));
    assert_eq!(beta.datagram(), Some(pattern(4000)));
    assert_eq!(node.counter("ipxfFragOKs"), 1);
}

#[test]
fn bad_packets_are_counted_and_go_nowhere() {
    let (mut node, id) = outbound_only_gateway();
    let (header, bytes) = (ip_header(Protocol::Udp), udp_bytes(4000, b"data"));
    let source = Ipv4Addr::new(192, 0, 2, 1);
    node.kernel_sends_packet(id, ipv4::Header { source, ..header }, &bytes);
    assert_eq!(node.counter("gatewayInDiscards"), 1);
    for len in 0..bytes.len() {
        // A truncated UDP datagram, and then a malformed IPv6 packet.
        node.kernel_sends_packet(id, header, &bytes[..len]);
        node.stack.gateways().receive(
            node.now,
            id,
            KernelPacket::single(&vec![0x60; 4 * len]),
            &mut OnlyBeta,
        );
    }
    assert_eq!(node.counter("gatewayInErrors"), 2 * bytes.len() as u64);

    node.kernel_sends_packet(
        id,
        ipv4::Header {
            destination: source,
            ..header
        },
        &bytes,
    );
    assert_eq!(
        node.kernel_gets_packets(id)[0][..2],
        [3, 1],
        "host unreachable"
    );
    assert!(node.sent().is_empty());
}

#[test]
fn a_syn_that_is_accepted_over_ipv6_opens_a_flow_and_one_that_is_ignored_is_refused() {
    let (mut node, id) = gateway(Reach::Published(vec![8080]));
    for port in [4000, 4001] {
        node.peer_sends(segment((port, 8080), SYN, 500, 0));
        assert_eq!(node.kernel_gets_from(id), [STAND_IN]);
        node.kernel_sends(id, segment((8080, port), RST | ACK, 0, 501));
        assert_eq!(node.kernel_gets_from(id), [IPV6_STAND_IN]);
    }
    // The gateway refuses an unanswered SYN only at its second timeout. At the first, however late
    // that is, the kernel's answer may still be unread.
    assert_eq!((node.flows_after(9), node.peer_gets()), (2, vec![]));
    node.kernel_sends_over_ipv6(id, segment((8080, 4000), SYN | ACK, 100, 501));
    assert_eq!(node.peer_gets()[0].flags, SYN | ACK);
    node.peer_sends(segment((4000, 8080), ACK, 501, 101));
    assert_eq!(node.kernel_gets_from(id), [IPV6_STAND_IN]);

    assert_eq!(node.flows_after(1), 1);
    assert_eq!(node.peer_gets(), [segment((8080, 4001), RST | ACK, 0, 501)]);
    assert_eq!(node.flows_after(3600), 1);
}

#[test]
fn a_port_that_is_closed_in_ipv4_gets_datagrams_over_ipv6_for_a_while() {
    let mut node = Station::new(ALPHA);
    let config = Config {
        is_privileged: true,
        ..config(Reach::Published(vec![7]))
    };
    let id = node.stack.gateways().open(config).unwrap();
    // Receives a datagram from BETA, and returns the source of each copy that the kernel gets.
    let deliveries = |node: &mut Station| {
        node.receive_packet(&udp_packet(BETA, ALPHA, b"data"));
        node.kernel_gets_from(id)
    };
    for _ in 0..2 {
        assert_eq!(deliveries(&mut node), [STAND_IN]);
    }
    // ICMP's "port unreachable" (type 3, code 3) quotes an IP header, and a UDP header from port
    // 1025 to port 7.
    let refused = [
        &ip_header(Protocol::Udp).octets(8)[..],
        &[4, 1, 0, 7, 0, 8, 0, 0],
    ]
    .concat();
    node.kernel_sends_icmp(id, (3, 3), [0; 4], &refused);
    // The two recent datagrams are delivered again. For 2 s, new ones go over both IP versions.
    assert_eq!(node.kernel_gets_from(id), [IPV6_STAND_IN; 2]);
    assert_eq!(
        deliveries(&mut node),
        [IpAddr::from(IPV6_STAND_IN), STAND_IN.into()]
    );
    node.flows_after(2);
    assert_eq!(deliveries(&mut node), [STAND_IN]);

    // An error that does not quote both ports has no effect.
    for len in 0..refused.len() - 4 {
        node.kernel_sends_icmp(id, (3, 3), [0; 4], &refused[..len]);
    }
    assert!(node.kernel_gets_from(id).is_empty());
}

#[test]
fn the_latest_echo_requests_get_their_replies_and_a_freed_gateway_releases_its_socket() {
    let ((mut node, id), mut beta) = (outbound_only_gateway(), Station::new(BETA));
    let mut replies = Vec::new();
    // ICMP echo requests (type 8). The gateway keeps track of the latest 4,096, so request 0 is
    // evicted.
    for number in 0..=4096u32 {
        node.kernel_sends_icmp(id, (8, 0), number.to_be_bytes(), b"odd");
        node.sent().iter().for_each(|frame| beta.receive(frame));
        replies.extend(beta.sent());
    }
    for number in [0, 1, 4096] {
        node.receive(&replies[number]);
    }
    let messages = node.kernel_gets_packets(id);
    let messages = messages
        .iter()
        .map(|bytes| icmp::Message::parse(bytes).unwrap());
    let echoes = messages.map(|it| (it.kind.0, u32::from_be_bytes(it.parameters), it.data));
    assert_eq!(
        Vec::from_iter(echoes),
        [(0, 1, &b"odd"[..]), (0, 4096, b"odd")]
    );

    // The gateway holds the IPX socket number from which it pings, until `reap` frees the gateway.
    let (reply, _) = ipx::Header::parse(packet_in(&replies[0])).unwrap();
    assert_eq!(
        node.stack.raw_bind(reply.destination_socket),
        Err(Error::AddressInUse)
    );
    node.stack.gateways().abort(id);
    assert!(node.stack.gateways().reap(id));
    node.stack.raw_bind(reply.destination_socket).unwrap();
}
