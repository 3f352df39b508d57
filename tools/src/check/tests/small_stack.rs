//! A small stack with an echo service, against which the checks of `ipx check` are tested. This
//! file has IPX, IPXF (fragmentation), UDP, RIP and Novell's echo, and `small_tcp.rs` has TCP.
//!
//! Each branch that depends on [`SmallStack::has`] is a mistake that a real stack could make. A
//! fault has the name of the check that must find it.

use std::time::Duration;

use ipxstack::address::{IpxAddress, NetworkNumber, Node};
use ipxstack::wire::echo::{self, Echo};
use ipxstack::wire::{Protocol, ipx, ipxf, rip, tcp, udp};

use super::small_tcp::{Fault, Limits, Tcp};
use crate::check::script::packet::{Packet, transport_checksum};
use crate::check::script::segment::Segment;

pub const ADDRESS: IpxAddress = IpxAddress {
    network: NetworkNumber(0x2a),
    node: Node([2, 0, 0, 0, 0, 2]),
};
pub const ECHO_PORT: u16 = 7;
const INTERNAL_NETWORK: NetworkNumber = NetworkNumber(0xbeef);

const TCP: u16 = Protocol::Tcp.ipx_socket();
const UDP: u16 = Protocol::Udp.ipx_socket();

/// The speed, limits and features of a stack. Every profile is correct unless it has a fault.
#[derive(Clone, Copy)]
pub struct Profile {
    /// How often the stack runs.
    pub tick: Duration,
    pub rto: Duration,
    pub mtu: usize,
    pub connections: usize,
    pub window: usize,
    pub reassembly_buffers: usize,
    pub max_datagram: usize,
    /// Whether it has TCP's extensions, RIP and Novell's echo.
    pub has_optional_features: bool,
}

/// A stack that every check applies to.
pub const CAPABLE: Profile = Profile {
    tick: Duration::from_millis(10),
    rto: Duration::from_secs(1),
    mtu: 1500,
    connections: 8,
    window: 4096,
    reassembly_buffers: 4,
    max_datagram: 65_535,
    has_optional_features: true,
};

/// A stack for DOS, which runs only at each tick of the PC's clock.
pub const SLOW: Profile = Profile {
    tick: rip::TICK,
    mtu: 576,
    connections: 1,
    window: 536,
    reassembly_buffers: 1,
    max_datagram: 1024,
    has_optional_features: false,
    ..CAPABLE
};

/// A datagram that is being reassembled.
struct Partial {
    identification: u32,
    source_socket: u16,
    bytes: Vec<Option<u8>>,
    /// The bytes that have arrived, counting repeats.
    arrived: usize,
}

pub struct SmallStack {
    pub profile: Profile,
    fault: Fault,
    has_crashed: bool,
    tcp: Tcp,
    partials: Vec<Partial>,
    identification: u32,
    /// The port of the first UDP client, for the fault "udp-second-client".
    first_client: Option<u16>,
    out: Vec<Vec<u8>>,
}

impl SmallStack {
    pub fn new(profile: Profile, fault: &'static str) -> Self {
        let limits = Limits {
            port: ECHO_PORT,
            connections: profile.connections,
            window: profile.window,
            mss: profile.mtu - ipx::HEADER_LEN - tcp::HEADER_LEN,
            rto: profile.rto,
            has_extensions: profile.has_optional_features,
        };
        Self {
            profile,
            fault: Fault(fault),
            has_crashed: fault == "answers",
            tcp: Tcp::new(limits, Fault(fault)),
            partials: Vec::new(),
            identification: 0,
            first_client: None,
            out: Vec::new(),
        }
    }

    fn has(&self, fault: &str) -> bool {
        self.fault.is(fault)
    }

    /// Processes the packets that have arrived, runs the timers, and returns the packets to send.
    pub fn run(&mut self, now: Duration, packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        for frame in packets {
            self.receive(now, Packet::parse(&frame).unwrap(), &frame);
        }
        for (to, segment) in self.tcp.poll(now) {
            self.send_tcp(to, segment);
        }
        let out = std::mem::take(&mut self.out);
        if self.has_crashed { Vec::new() } else { out }
    }

    fn receive(&mut self, now: Duration, mut packet: Packet, frame: &[u8]) {
        let header = packet.header;
        let is_for_us = [ADDRESS.node, Node::BROADCAST].contains(&header.destination.node);
        if !(is_for_us || self.has("ipx-other-node")) || (header.hops > 0 && self.has("ipx-hops")) {
            return;
        }
        if packet.stated_len > frame.len() {
            if !self.has("ipx-truncated") {
                return;
            }
            packet
                .payload
                .resize(packet.stated_len - ipx::HEADER_LEN, 0);
        }
        // The name of the fault that takes the frame's padding for data.
        let trusts_frame_length = match header.destination_socket {
            TCP => "tcp-padded-frame",
            UDP => "udp-padded-frame",
            _ => "ipxf-padded-frame",
        };
        // The fault spares minimum-size frames, or else the basic checks would fail first.
        if self.has(trusts_frame_length) && frame.len() > 46 {
            packet.payload = frame[ipx::HEADER_LEN..].to_vec();
        }
        self.deliver(now, packet);
    }

    fn deliver(&mut self, now: Duration, packet: Packet) {
        let header = packet.header;
        match (header.destination_socket, header.source_socket) {
            (ipxf::SOCKET, _) => {
                if let Some(whole) = self.reassemble(&packet) {
                    self.deliver(now, whole);
                }
            }
            (TCP, TCP) => self.receive_tcp(now, &packet),
            (TCP, _) if self.has("tcp-source-socket") => self.receive_tcp(now, &packet),
            (_, TCP) if self.has("tcp-destination-socket") => self.receive_tcp(now, &packet),
            (UDP, UDP) => self.receive_udp(&packet),
            (UDP, _) if self.has("udp-source-socket") => self.receive_udp(&packet),
            (UDP, _) if self.has("ipxf-from-other-socket") && packet.is_reassembled => {
                self.receive_udp(&packet)
            }
            (_, UDP) if self.has("udp-destination-socket") => self.receive_udp(&packet),
            (echo::SOCKET, _) if self.profile.has_optional_features => self.answer_echo(&packet),
            (rip::SOCKET, _) if self.profile.has_optional_features => self.answer_rip(&packet),
            _ => {}
        }
    }

    fn reassemble(&mut self, packet: &Packet) -> Option<Packet> {
        let (fault, (header, data)) = (self.fault, packet.fragment()?);
        if fault.is("ipxf-in-order") || usize::from(header.datagram_len) > self.profile.max_datagram
        {
            return None;
        }
        let len = usize::from(header.datagram_len) - ipx::HEADER_LEN;
        let offset = match header.offset {
            offset if fault.is("ipxf-octet-offsets") => offset & !7,
            offset => offset,
        };
        let offset = usize::from(offset);
        // This fault keeps the offset in a signed number, and so writes before its buffer.
        self.has_crashed |= fault.is("ipxf-largest") && offset > i16::MAX as usize;
        if offset + data.len() > len {
            self.has_crashed |= fault.is("ipxf-beyond-length");
            return None;
        }
        let identification = match header.identification {
            _ if fault.is("ipxf-interleaved") => 0,
            id if fault.is("ipxf-long-identification") => id & 0xffff,
            id => id,
        };
        let source_socket = packet.header.source_socket;
        let is_same = |it: &Partial| {
            it.identification == identification
                && it.bytes.len() == len
                && (it.source_socket == source_socket || !fault.is("ipxf-source-socket"))
        };
        if !self.partials.iter().any(is_same) {
            if offset > 0 && fault.is("ipxf-any-order") {
                return None;
            }
            if self.partials.len() == self.profile.reassembly_buffers {
                self.partials.remove(0);
            }
            self.partials.push(Partial {
                identification,
                source_socket,
                bytes: vec![None; len],
                arrived: 0,
            });
        }
        let index = self.partials.iter().position(is_same)?;
        let partial = &mut self.partials[index];
        let place = &mut partial.bytes[offset..][..data.len()];
        if fault.is("ipxf-overlap") && place.iter().any(Option::is_some) {
            return None;
        }
        place
            .iter_mut()
            .zip(data)
            .for_each(|(place, &byte)| *place = Some(byte));
        partial.arrived += data.len();
        let is_complete =
            (fault.is("ipxf-gap") && offset + data.len() == len && partial.bytes[0].is_some())
                || (partial.arrived >= len
                    && (fault.is("ipxf-duplicate") || partial.bytes.iter().all(Option::is_some)));
        let bytes = is_complete.then(|| self.partials.remove(index).bytes)?;
        let destination_socket = match fault.is("ipxf-destination-socket") {
            true => UDP,
            false => header.destination_socket,
        };
        Some(Packet {
            header: ipx::Header {
                destination_socket,
                ..packet.header
            },
            payload: bytes.into_iter().map(Option::unwrap_or_default).collect(),
            is_reassembled: true,
            ..packet.clone()
        })
    }

    fn receive_udp(&mut self, packet: &Packet) {
        let Some(mut datagram) = packet.udp() else {
            return;
        };
        let is_checksum_ignored = self.has("udp-wrong-checksum")
            || (self.has("ipxf-wrong-checksum") && packet.is_reassembled);
        let is_refused = self.has("udp-echo")
            || (packet.wrong_checksum().is_some() && !is_checksum_ignored)
            || (datagram.checksum == 0 && self.has("udp-no-checksum"))
            || (datagram.data.len() % 2 == 1 && self.has("udp-odd-length"))
            || (packet.header.packet_type != 4 && self.has("udp-packet-type"))
            || (datagram.stated_len > packet.payload.len() && !self.has("udp-long-length"))
            || (datagram.stated_len != packet.payload.len() && self.has("udp-padded-frame"))
            || (packet.wire_len() >= 576 && self.has("udp-minimum-mtu"))
            || (datagram.destination_port != ECHO_PORT && !self.has("udp-closed-port"));
        if is_refused {
            return;
        }
        if self.has("udp-short-length") {
            datagram.data = packet.payload[udp::HEADER_LEN..].to_vec();
        }
        // This fault answers only the first client. It spares "ping", so that `udp-echo` passes.
        let port = match self.has("udp-second-client") && datagram.data != b"ping" {
            true => *self.first_client.get_or_insert(datagram.source_port),
            false => datagram.source_port,
        };
        let fields = [
            ECHO_PORT,
            port,
            (udp::HEADER_LEN + datagram.data.len()) as u16,
            0,
        ];
        let bytes = [fields.map(u16::to_be_bytes).as_flattened(), &datagram.data].concat();
        self.send_udp(packet.header.source, bytes);
    }

    fn send_udp(&mut self, to: IpxAddress, mut bytes: Vec<u8>) {
        let mut header = self.header(to, UDP);
        if self.has("udp-sent-sockets") {
            header.source_socket = 0x4003;
        }
        if self.has("udp-sent-source") {
            header.source.network = INTERNAL_NETWORK;
        }
        if self.has("udp-sent-type") {
            header.packet_type = 17;
        }
        let needs_ipxf = match ipx::HEADER_LEN + bytes.len() {
            len if self.has("ipx-sent-size") => len > 2000,
            len => len > self.profile.mtu || self.has("ipxf-null-layer"),
        };
        let mut pseudo = header;
        if self.has("udp-sent-checksum") || (needs_ipxf && self.has("ipxf-sent-checksum")) {
            pseudo.destination_socket = ipxf::SOCKET;
        }
        let checksum = match transport_checksum(&pseudo, &bytes) {
            _ if self.has("udp-makes-checksum") => 0,
            0 if !self.has("udp-checksum-ffff") => 0xffff,
            sum => sum,
        };
        bytes[udp::CHECKSUM_OFFSET..][..2].copy_from_slice(&checksum.to_be_bytes());
        match needs_ipxf {
            true => self.send_fragments(header, &bytes),
            false => self.send(header, &bytes),
        }
    }

    fn send_fragments(&mut self, whole: ipx::Header, bytes: &[u8]) {
        self.identification += u32::from(!self.has("ipxf-sent-new-id"));
        let outer = ipx::Header {
            destination_socket: ipxf::SOCKET,
            source_socket: if self.has("ipxf-sent-sockets") {
                ipxf::SOCKET
            } else {
                whole.source_socket
            },
            packet_type: if self.has("ipxf-sent-type") {
                0
            } else {
                whole.packet_type
            },
            ..whole
        };
        let step = (self.profile.mtu - ipx::HEADER_LEN - ipxf::HEADER_LEN) & !7;
        for (index, chunk) in bytes.chunks(step).enumerate() {
            self.identification += u32::from(self.has("ipxf-sent-same-id"));
            let unit = if self.has("ipxf-sent-offsets") { 8 } else { 1 };
            let ipx_len = if self.has("ipxf-sent-length") {
                0
            } else {
                ipx::HEADER_LEN
            };
            let header = ipxf::Header {
                offset: (index * step / unit) as u16,
                identification: self.identification,
                destination_socket: whole.destination_socket,
                datagram_len: (ipx_len + bytes.len()) as u16,
            };
            let mut payload = vec![0; ipxf::HEADER_LEN + chunk.len()];
            header.emit(&mut payload).copy_from_slice(chunk);
            self.send(outer, &payload);
        }
    }

    fn receive_tcp(&mut self, now: Duration, packet: &Packet) {
        let mut readable = packet.clone();
        if self.has("tcp-data-offset") {
            readable.payload[12] = readable.payload[12].max(5 << 4);
        }
        let Some(segment) = readable.tcp() else {
            return;
        };
        let is_checksum_ignored = self.has("tcp-wrong-checksum")
            || (self.has("tcp-no-checksum")
                && packet.payload[tcp::CHECKSUM_OFFSET..][..2] == [0, 0]);
        let is_refused = (transport_checksum(&packet.header, &packet.payload) != 0
            && !is_checksum_ignored)
            || (segment.data.len() % 2 == 1 && self.has("tcp-odd-length"))
            || (packet.header.packet_type != 4 && self.has("tcp-packet-type"))
            || (packet.header.destination.node == Node::BROADCAST
                && !self.has("tcp-broadcast-syn"))
            || (segment.reserved != 0 && self.has("tcp-reserved-bits"));
        if !segment.parse_options().1 {
            // With this fault, the loop over the options never ends.
            self.has_crashed |= self.has("tcp-option-length");
        } else if !is_refused {
            self.tcp.receive(now, packet.header.source, segment);
        }
    }

    fn send_tcp(&mut self, to: IpxAddress, mut segment: Segment) {
        let mut header = self.header(to, TCP);
        if self.has("tcp-sent-sockets") {
            header.source_socket = 0x4003;
        }
        if self.has("tcp-sent-type") {
            header.packet_type = 6;
        }
        segment.reserved = self.has("tcp-sent-reserved-bits").into();
        let mut bytes = segment.emit();
        // This fault leaves an odd last byte out of the checksum.
        let covered = bytes.len() & !usize::from(self.has("tcp-sent-checksum"));
        let checksum = transport_checksum(&header, &bytes[..covered]);
        bytes[tcp::CHECKSUM_OFFSET..][..2].copy_from_slice(&checksum.to_be_bytes());
        match self.has("tcp-sent-without-ipxf") {
            true => self.send_fragments(header, &bytes),
            false => self.send(header, &bytes),
        }
    }

    fn answer_echo(&mut self, packet: &Packet) {
        if let Ok(request) = Echo::parse(&packet.payload) {
            let id = if self.has("novell-echo") {
                request.id.swap_bytes()
            } else {
                request.id
            };
            self.reply(
                packet,
                &Echo {
                    is_reply: true,
                    id,
                    ..request
                }
                .emit(),
            );
        }
    }

    fn answer_rip(&mut self, packet: &Packet) {
        let hops = if self.has("rip-response") {
            1u16.swap_bytes()
        } else {
            1
        };
        let route = rip::Entry {
            network: INTERNAL_NETWORK,
            hops,
            ticks: 2,
        };
        let is_wanted = |it: rip::Entry| {
            it.network == rip::ALL_NETWORKS
                || (it.network == route.network && !self.has("rip-one-network"))
        };
        if rip::parse(&packet.payload).is_ok_and(|(_, mut wanted)| wanted.any(is_wanted)) {
            self.reply(packet, &rip::emit(rip::Operation::Response, [route]));
        }
    }

    fn reply(&mut self, Packet { header, .. }: &Packet, payload: &[u8]) {
        let reply = ipx::Header {
            destination_socket: header.source_socket,
            ..self.header(header.source, header.destination_socket)
        };
        self.send(reply, payload);
    }

    fn header(&self, destination: IpxAddress, socket: u16) -> ipx::Header {
        let swapped = NetworkNumber(ADDRESS.network.0.swap_bytes());
        ipx::Header {
            hops: self.has("ipx-sent-hops").into(),
            packet_type: ipx::PACKET_EXCHANGE,
            destination,
            destination_socket: socket,
            source: IpxAddress {
                network: if self.has("ipx-sent-addresses") {
                    swapped
                } else {
                    ADDRESS.network
                },
                ..ADDRESS
            },
            source_socket: socket,
        }
    }

    fn send(&mut self, header: ipx::Header, payload: &[u8]) {
        let mut packet = vec![0; ipx::HEADER_LEN + payload.len()];
        header.emit(&mut packet).copy_from_slice(payload);
        if self.has("ipx-sent-length") {
            packet.swap(2, 3);
        }
        self.out.push(packet);
    }
}
