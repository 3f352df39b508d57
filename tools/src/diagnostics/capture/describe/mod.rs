//! Decodes a frame into a one-line summary, and into the fields that filters test. Any text that
//! comes from the network is escaped.
//!
//! Start with [`describe`]. Each layer has a method of [`Decoder`]: Ethernet and IP here, and the
//! others in `ipx.rs` and `transport.rs`. Each method runs the stack's `validate` functions, which
//! are the checks that need only the packet itself, and the first fault is recorded. Decoding then
//! goes on as far as it can, so that a bad packet still shows its addresses.

mod ipx;
mod transport;

use std::net::IpAddr;

use ipxcontrol::network::Dropped;
use ipxstack::address::{Endpoint, Host, IpxAddress, Node};
use ipxstack::drops::{DropReason, validate};
use ipxstack::wire::framing::Framing;
use ipxstack::wire::{Protocol, arp, icmp, ip, ipv4};
use pnet_packet::ethernet::EtherTypes;

use super::packet::Packet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Source,
    Destination,
}

/// A value that a filter can test.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Protocol(&'static str),
    /// A MAC address, in a frame whose IPX addresses cannot be read or that has none.
    Node(Node),
    Ipx(IpxAddress),
    Ip(IpAddr),
    /// An IPX socket number.
    Socket(u16),
    /// A TCP or UDP port.
    Port(u16),
}

impl From<Host> for Field {
    fn from(host: Host) -> Self {
        match host {
            Host::Ipx(address) => Self::Ipx(address),
            Host::Inet(address) => Self::Ip(address.into()),
        }
    }
}

/// The fields of all of a packet's layers. The side is `None` for a `Field::Protocol`.
pub type Fields = Vec<(Option<Side>, Field)>;

#[derive(Default)]
pub struct Description {
    pub source: String,
    pub destination: String,
    /// The highest layer that was recognised.
    pub protocol: &'static str,
    pub summary: String,
    pub fields: Fields,
    /// Why the node dropped the packet or, for a packet from a file, why any receiver would.
    pub drop: Option<Dropped>,
}

pub fn describe(packet: &Packet) -> Description {
    let mut decoder = Decoder {
        is_truncated: packet.frame.len() < packet.len,
        ..Decoder::default()
    };
    decoder.set_addresses("?", "?");
    let mut parts = vec![match &packet.drop {
        Some(drop) if packet.frame.is_empty() => decoder.without_frame(drop),
        _ => decoder.ethernet(&packet.frame),
    }];
    if decoder.is_truncated {
        parts.push(format!("[only {} bytes were captured]", packet.frame.len()));
    }
    let mut description = decoder.description;
    description.drop = packet.drop.clone();
    match decoder.fault {
        Some(reason) if packet.is_from_file() => {
            description.drop = Some(Dropped {
                reason: reason.name().into(),
                detail: reason.to_string(),
                endpoints: None,
            });
        }
        // In a live capture, only the daemon says what was dropped, and it has not reported this
        // faulty packet. It may, for example, have forwarded the packet without checking the faulty
        // layer.
        Some(reason) if packet.drop.is_none() => parts.push(format!("malformed: {reason}")),
        _ => {}
    }
    parts.retain(|part| !part.is_empty());
    description.summary = parts.join(" ");
    description
}

/// Each layer's method overwrites the addresses and the protocol that the layer below has set, and
/// returns the summary.
#[derive(Default)]
struct Decoder {
    description: Description,
    /// The first reason to drop the packet.
    fault: Option<DropReason>,
    /// Whether the capture kept only the start of the frame.
    is_truncated: bool,
    /// How many bytes of the network layer's payload the capture left out.
    uncaptured_len: usize,
}

impl Decoder {
    /// Takes the outcome of a `validate` function, and returns what it parsed or records its fault.
    /// Lengths and checksums cannot be judged in a frame that the capture has truncated, so no
    /// fault is recorded there.
    fn check<T>(&mut self, outcome: Result<T, DropReason>) -> Option<T> {
        match self.is_truncated {
            true => outcome.ok(),
            false => self.check_header(outcome),
        }
    }

    /// Like [`check`](Self::check), but records the fault even in a truncated frame. It is for a
    /// check that reads only a header that was captured.
    fn check_header<T>(&mut self, outcome: Result<T, DropReason>) -> Option<T> {
        outcome
            .inspect_err(|&reason| _ = self.fault.get_or_insert(reason))
            .ok()
    }

    /// Records that decoding has reached `protocol`, which is now the highest layer.
    fn set_protocol(&mut self, protocol: &'static str) {
        self.description.protocol = protocol;
        self.add_protocol(protocol);
    }

    /// Makes filters for `protocol` match the packet, without showing it as the highest layer.
    fn add_protocol(&mut self, protocol: &'static str) {
        self.description
            .fields
            .push((None, Field::Protocol(protocol)));
    }

    /// Adds a source and a destination value for filters to test. `field` is their variant of
    /// [`Field`].
    fn add_pair<T>(&mut self, field: impl Fn(T) -> Field, source: T, destination: T) {
        self.description.fields.extend([
            (Some(Side::Source), field(source)),
            (Some(Side::Destination), field(destination)),
        ]);
    }

    fn set_addresses(&mut self, source: impl ToString, destination: impl ToString) {
        self.description.source = source.to_string();
        self.description.destination = destination.to_string();
    }

    /// The length of a payload, including what the capture left out.
    fn bytes(&self, data: &[u8]) -> String {
        format!("{} bytes", data.len() + self.uncaptured_len)
    }

    /// Describes a dropped packet whose bytes the daemon did not supply. The protocol is inferred
    /// from the name of the drop reason, which usually starts with the protocol's name.
    fn without_frame(&mut self, drop: &Dropped) -> String {
        match drop.endpoints.map(|(source, _)| source.host) {
            Some(Host::Ipx(_)) => self.set_protocol("ipx"),
            Some(Host::Inet(_)) => self.set_ip_protocol("ipv4"),
            None => self.set_protocol("?"),
        }
        let protocols = ["tcp", "udp", "ipxf", "spx"].into_iter();
        for protocol in protocols.filter(|protocol| drop.reason.starts_with(protocol)) {
            self.set_protocol(protocol);
        }
        let Some((source, destination)) = drop.endpoints else {
            return String::new();
        };
        self.set_addresses(source.host, destination.host);
        self.add_pair(Field::from, source.host, destination.host);
        let [Endpoint { port: from, .. }, Endpoint { port: to, .. }] = [source, destination];
        match self.description.protocol {
            // The drop has addresses, but no ports.
            _ if to == 0 => String::new(),
            "tcp" | "udp" => {
                self.add_pair(Field::Port, from, to);
                format!("{from} > {to}")
            }
            _ if drop.reason.starts_with("ipx") => {
                self.add_pair(Field::Socket, from, to);
                format!("socket {from:04x} > {to:04x}")
            }
            _ => {
                // A program's datagram socket may be UDP or raw IPX, so the numbers may be ports or
                // IPX socket numbers.
                self.add_pair(Field::Socket, from, to);
                self.add_pair(Field::Port, from, to);
                format!("port {from} > {to}, or socket {from:04x} > {to:04x}")
            }
        }
    }

    fn ethernet(&mut self, frame: &[u8]) -> String {
        self.set_protocol("ethernet");
        let Some((header, body)) = self.check(validate::ethernet(frame)) else {
            return String::new();
        };
        self.set_addresses(header.source, header.destination);
        let summary = match (
            header.ether_type,
            validate::framing(header.ether_type.0, body),
        ) {
            (EtherTypes::Ipv4, _) => self.ipv4(body),
            (EtherTypes::Ipv6, _) => self.ipv6(body),
            (EtherTypes::Arp, _) => self.arp(body),
            (_, Ok((Framing::EthernetII, packet))) => self.ipx(packet),
            (_, Ok((framing, packet))) => format!("{} [{framing}]", self.ipx(packet)),
            (ether_type, Err(reason)) => {
                // A frame of another protocol is not faulty, though the node has no use for it.
                if let DropReason::FrameBadLength { .. } = reason {
                    self.check_header::<()>(Err(reason));
                }
                format!("type {:04x}, {} bytes", ether_type.0, body.len())
            }
        };
        // Filters see the MAC addresses only if the frame has no IPX addresses.
        let fields = &self.description.fields;
        if !fields
            .iter()
            .any(|(_, field)| matches!(field, Field::Ipx(_)))
        {
            self.add_pair(Field::Node, header.source, header.destination);
        }
        summary
    }

    fn arp(&mut self, packet: &[u8]) -> String {
        self.add_protocol("arp");
        if let Ok(message) = arp::Message::parse(packet) {
            self.add_pair(Field::Ip, message.sender.into(), message.target.into());
        }
        format!("ARP, {} bytes", packet.len())
    }

    fn set_ip_protocol(&mut self, version: &'static str) {
        self.add_protocol("ip");
        self.set_protocol(version);
    }

    fn ipv4(&mut self, packet: &[u8]) -> String {
        self.set_ip_protocol("ipv4");
        let valid = self.check(validate::ipv4(packet));
        // `parse_quoted` verifies neither length nor checksum, so it also reads a bad header.
        let Some((header, data)) = valid.or(ipv4::Header::parse_quoted(packet).ok()) else {
            return String::new();
        };
        if self.is_truncated {
            let stated = u16::from_be_bytes([packet[2], packet[3]]);
            self.uncaptured_len = usize::from(stated).saturating_sub(packet.len());
        }
        let (source, destination) = (header.source, header.destination);
        self.set_addresses(source, destination);
        self.add_pair(Field::Ip, source.into(), destination.into());
        match Protocol::from_ip_number(header.protocol) {
            _ if header.is_fragment() => {
                format!("fragment at {}, {}", header.offset, self.bytes(data))
            }
            Some(protocol) => self.transport(protocol, source.into(), destination.into(), data),
            None if header.protocol == icmp::PROTOCOL => {
                self.add_protocol("icmp");
                self.check(validate::icmp(data));
                format!("ICMP, {}", self.bytes(data))
            }
            None => format!("protocol {}, {}", header.protocol, self.bytes(data)),
        }
    }

    /// IPv6 is decoded but not validated, because the stack has no IPv6. The daemon handles IPv6
    /// only on a gateway, the TUN device between the kernel and the daemon.
    fn ipv6(&mut self, packet: &[u8]) -> String {
        self.set_ip_protocol("ipv6");
        let Ok(packet) = ip::Packet::parse(packet) else {
            return String::new();
        };
        self.set_addresses(packet.source, packet.destination);
        self.add_pair(Field::Ip, packet.source, packet.destination);
        match Protocol::from_ip_number(packet.protocol).filter(|_| packet.fragment.is_none()) {
            Some(protocol) => self.transport_header(protocol, packet.data),
            None => format!("protocol {}, {}", packet.protocol, self.bytes(packet.data)),
        }
    }
}
