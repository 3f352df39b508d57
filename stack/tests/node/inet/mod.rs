//! Tests of the stack's own IPv4, which it runs beside IPX without the kernel's help. This file has
//! their fixtures and packet builders.

mod arp;
mod families;
mod icmp;
mod packets;
mod routes;

use std::net::Ipv4Addr;
use std::time::Duration;

use ipxstack::address::{Endpoint, Host, Node, Scope};
use ipxstack::tcp::{Options, StreamId};
use ipxstack::udp::SocketId;
use ipxstack::wire::arp::{Message, Operation};
use ipxstack::wire::checksum::{PseudoHeader, checksum};
use ipxstack::wire::{Protocol, ipv4, tcp, udp};
use ipxstack::{Config, Error, LinkConfig};

use crate::fixture::*;

const ALPHA_IP: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);
const BETA_IP: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 2);
/// An address on the subnet that no station has.
const ABSENT: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 3);
const SUBNET_BROADCAST: Ipv4Addr = Ipv4Addr::new(10, 1, 255, 255);
const OFF_SUBNET: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

// EtherTypes.
const IPV4: [u8; 2] = [8, 0];
const ARP: [u8; 2] = [8, 6];

// IP protocol numbers.
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const UNKNOWN_PROTOCOL: u8 = 253;

/// An IPv4 address and a port.
fn at(host: Ipv4Addr, port: u16) -> Endpoint {
    Host::Inet(host).port(port)
}

fn dual_stack(ipx: &str, ip: Ipv4Addr) -> Station {
    let mut link = LinkConfig::ethernet(address(ipx).network, address(ipx).node);
    link.ipv4 = ipnet::Ipv4Net::new(ip, 16).ok();
    Station::on(link, Config::default())
}

fn alpha() -> Station {
    dual_stack(ALPHA, ALPHA_IP)
}

/// Beta, with an empty ARP cache.
fn beta_without_arp_entry() -> Station {
    dual_stack(BETA, BETA_IP)
}

/// Beta, with alpha in its ARP cache.
fn beta() -> Station {
    let mut beta = beta_without_arp_entry();
    beta.receives_arp(Operation::Reply, ALPHA_IP, BETA_IP);
    beta
}

impl Station {
    /// Receives a frame from alpha's MAC address.
    fn receives(&mut self, ether_type: [u8; 2], packet: &[u8]) {
        let (to, from) = (self.stack.link(self.link).node, address(ALPHA).node);
        self.receive(&[&to.0[..], &from.0, &ether_type, packet].concat());
    }

    fn receives_arp(&mut self, operation: Operation, sender: Ipv4Addr, target: Ipv4Addr) {
        let packet = arp_packet(operation, address(ALPHA).node, sender, target);
        self.receives(ARP, &packet);
    }

    /// Advances the clock, and returns the frames that the station then sends.
    fn waits(&mut self, seconds: u64) -> Vec<Vec<u8>> {
        self.now += Duration::from_secs(seconds);
        self.sent()
    }

    fn sends(&mut self, socket: SocketId, to: Endpoint, data: &[u8]) {
        self.stack.udp_send(self.now, socket, to, data).unwrap();
    }

    fn connects(&mut self, to: Endpoint) -> Result<StreamId, Error> {
        (self.stack).tcp_connect(self.now, Scope::Unspec.port(0), to, Options::default())
    }
}

/// Passes frames in both directions until neither station has any to send.
fn exchange_frames(one: &mut Station, other: &mut Station) {
    for _ in 0..100 {
        let (there, back) = (one.sent(), other.sent());
        if there.is_empty() && back.is_empty() {
            return;
        }
        there.iter().for_each(|frame| other.receive(frame));
        back.iter().for_each(|frame| one.receive(frame));
    }
    panic!("the two never fall silent");
}

/// Requires that there is exactly one frame, and returns it.
#[track_caller]
fn only(mut frames: Vec<Vec<u8>>) -> Vec<u8> {
    assert_eq!(frames.len(), 1);
    frames.remove(0)
}

fn arp_packet(operation: Operation, station: Node, sender: Ipv4Addr, target: Ipv4Addr) -> [u8; 28] {
    let mut packet = [0; 28];
    let message = Message {
        operation,
        sender_mac: station,
        sender,
        target_mac: Node::default(),
        target,
    };
    message.emit(&mut packet);
    packet
}

fn ip_header(protocol: u8, source: Ipv4Addr, destination: Ipv4Addr) -> ipv4::Header {
    ipv4::Header {
        source,
        destination,
        protocol,
        type_of_service: 0,
        time_to_live: 64,
        identification: 1,
        dont_fragment: false,
        more_fragments: false,
        offset: 0,
    }
}

fn ip_packet(header: &ipv4::Header, data: &[u8]) -> Vec<u8> {
    [&header.octets(data.len()), data].concat()
}

/// Adds four bytes of IP options to a packet of fewer than 252 bytes.
fn with_options(packet: &[u8]) -> Vec<u8> {
    // Insert three no-ops and end-of-options. Then update the header length, the total length and
    // the checksum.
    let mut packet = [&packet[..20], &[1, 1, 1, 0], &packet[20..]].concat();
    packet[0] += 1;
    packet[3] += 4;
    packet[10..12].fill(0);
    let sum = checksum(&packet[..24]);
    packet[10..12].copy_from_slice(&sum.to_be_bytes());
    packet
}

/// The IPv4 packet in a frame.
#[track_caller]
fn ip_in(frame: &[u8]) -> (ipv4::Header, &[u8]) {
    assert_eq!(frame[12..14], IPV4);
    ipv4::Header::parse(&frame[14..]).unwrap()
}

fn pseudo_header(protocol: Protocol, source: Ipv4Addr, destination: Ipv4Addr) -> PseudoHeader {
    PseudoHeader {
        protocol,
        source: source.into(),
        destination: destination.into(),
    }
}

/// A packet with a datagram from port 1025 to port 7.
fn udp_over_ip(from: Ipv4Addr, to: Ipv4Addr, data: &[u8]) -> Vec<u8> {
    let datagram = udp::Datagram {
        source_port: 1025,
        destination_port: 7,
        data,
    };
    let mut bytes = vec![0; datagram.wire_len()];
    datagram.emit(&mut bytes, &pseudo_header(Protocol::Udp, from, to));
    ip_packet(&ip_header(UDP, from, to), &bytes)
}

/// A packet with a SYN from port 1025 to port 7.
fn syn_over_ip(from: Ipv4Addr, to: Ipv4Addr) -> Vec<u8> {
    let header = tcp::Header {
        source_port: 1025,
        destination_port: 7,
        flags: tcp::Flags::SYN,
        ..tcp::Header::default()
    };
    let mut bytes = vec![0; header.wire_len()];
    header.emit(&pseudo_header(Protocol::Tcp, from, to), &mut bytes);
    ip_packet(&ip_header(TCP, from, to), &bytes)
}

/// Splits a packet into two fragments, after 16 bytes of its payload.
fn two_fragments(packet: &[u8]) -> [Vec<u8>; 2] {
    let (mut header, data) = ipv4::Header::parse(packet).unwrap();
    [(0, true, &data[..16]), (16, false, &data[16..])].map(|(offset, more, chunk)| {
        (header.offset, header.more_fragments) = (offset, more);
        ip_packet(&header, chunk)
    })
}
