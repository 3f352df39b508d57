//! The shared fixture: a node on one Ethernet link, and builders for the packets to send it.

use ipxstack::address::{Endpoint, Host, IpxAddress, Node, Scope};
use ipxstack::network::LinkId;
use ipxstack::udp::SocketId;
use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::{Protocol, ipx, udp};
use ipxstack::{Config, Instant, LinkConfig, Stack};

pub const NOW: Instant = Instant::ZERO;
// IPX addresses, written as NETWORK.NODE in hex. The node part is also the MAC address.
pub const ALPHA: &str = "2a.020000000001";
pub const BETA: &str = "2a.020000000002";
/// The MAC address from which [`Station::receive_packet`] delivers.
pub const ROUTER: Node = Node([2, 0, 0, 0, 0, 0x99]);

pub fn address(text: &str) -> IpxAddress {
    text.parse().unwrap()
}

pub fn endpoint(text: &str, port: u16) -> Endpoint {
    Host::Ipx(address(text)).port(port)
}

/// A stack with one link, and a clock that the test advances.
pub struct Station {
    pub stack: Stack,
    pub link: LinkId,
    pub now: Instant,
}

impl Station {
    pub fn new(at: &str) -> Self {
        Self::with(at, 1500, Config::default())
    }

    /// A station with the IPX address `at`, whose link has this MTU.
    pub fn with(at: &str, mtu: usize, config: Config) -> Self {
        let mut link = LinkConfig::ethernet(address(at).network, address(at).node);
        link.mtu = mtu;
        Self::on(link, config)
    }

    pub fn on(link: LinkConfig, config: Config) -> Self {
        let mut stack = Stack::new(config, [1; 16]);
        let link = stack.add_link(link);
        Self {
            stack,
            link,
            now: NOW,
        }
    }

    /// Opens a UDP socket.
    pub fn bind(&mut self, port: u16) -> SocketId {
        self.stack.udp_bind(Scope::Unspec.port(port)).unwrap()
    }

    pub fn receive(&mut self, frame: &[u8]) {
        self.stack.receive(self.now, self.link, frame);
    }

    /// Receives an IPX packet in an Ethernet II frame (EtherType 0x8137) from [`ROUTER`].
    pub fn receive_packet(&mut self, packet: &[u8]) {
        let node = self.stack.link(self.link).node;
        self.receive(&[&node.0[..], &ROUTER.0, &[0x81, 0x37], packet].concat());
    }

    /// Polls the stack, and returns the frames that it transmits.
    pub fn sent(&mut self) -> Vec<Vec<u8>> {
        self.stack.poll(self.now);
        let mut frames = Vec::new();
        self.stack.transmit(self.link, |frame| {
            frames.push(frame.to_vec());
            true
        });
        frames
    }

    /// The data of the next UDP datagram that any socket has received.
    pub fn datagram(&mut self) -> Option<Vec<u8>> {
        Some(self.stack.udp().next_datagram()?.data.to_vec())
    }

    pub fn counter(&self, name: &str) -> u64 {
        let mut counters = self
            .stack
            .counters()
            .chain(self.stack.link_counters(self.link));
        counters.find(|(mib, _)| *mib == name).expect(name).1
    }
}

/// A header with `socket` as both the source and the destination socket number.
pub fn ipx_header(from: &str, to: &str, socket: u16) -> ipx::Header {
    ipx::Header {
        hops: 0,
        packet_type: ipx::PACKET_EXCHANGE,
        destination: address(to),
        destination_socket: socket,
        source: address(from),
        source_socket: socket,
    }
}

pub fn ipx_packet(header: &ipx::Header, data: &[u8]) -> Vec<u8> {
    let mut packet = vec![0; ipx::HEADER_LEN + data.len()];
    header.emit(&mut packet).copy_from_slice(data);
    packet
}

/// An unfragmented IPX packet with a UDP datagram from port 1025 to port 7. 0x9092 is UDP's IPX
/// socket number.
pub fn udp_packet(from: &str, to: &str, data: &[u8]) -> Vec<u8> {
    let datagram = udp::Datagram {
        source_port: 1025,
        destination_port: 7,
        data,
    };
    let pseudo_header = PseudoHeader {
        protocol: Protocol::Udp,
        source: address(from).into(),
        destination: address(to).into(),
    };
    let mut bytes = vec![0; datagram.wire_len()];
    datagram.emit(&mut bytes, &pseudo_header);
    ipx_packet(&ipx_header(from, to, 0x9092), &bytes)
}

/// The IPX packet in an Ethernet II frame, without padding. Bytes 16 and 17 are its length.
pub fn packet_in(frame: &[u8]) -> &[u8] {
    &frame[14..][..usize::from(u16::from_be_bytes([frame[16], frame[17]]))]
}

/// Test data whose period is a prime, so that a misplaced fragment shows.
pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|n| (n % 251) as u8).collect()
}
