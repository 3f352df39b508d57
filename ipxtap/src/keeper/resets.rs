//! Resets the connections of a namespace whose gateway has gone.
//!
//! A killed daemon tells nobody, and a program would wait for ever. Only the kernel knows the sequence
//! number that a reset needs, so a SYN makes it say: it answers with a challenge ACK (RFC 5961 §4).

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::BorrowedFd;

use nix::errno::Errno;
use nix::unistd::{read, write};
use pnet_packet::Packet;
use pnet_packet::ip::IpNextHeaderProtocols::Tcp;
use pnet_packet::ipv4::{self, Ipv4Packet, MutableIpv4Packet};
use pnet_packet::ipv6::{Ipv6Packet, MutableIpv6Packet};
use pnet_packet::tcp::{self, MutableTcpPacket, TcpFlags, TcpPacket};

/// More packets than a TUN device queues.
const BATCH: usize = 1024;

const TCP_LEN: usize = 20;

/// Resets every connection that leaves the namespace that this process is in.
pub(super) fn reset_all(device: BorrowedFd, scratch: &mut [u8]) {
    for table in ["/proc/self/net/tcp", "/proc/self/net/tcp6"] {
        let table = fs::read_to_string(table).unwrap_or_default();
        // Those to loopback, and to the device's own address, never went through the gateway.
        let leaves = |(local, remote): &(SocketAddr, SocketAddr)| {
            remote.port() != 0 && !remote.ip().is_loopback() && remote.ip() != local.ip()
        };
        for (local, remote) in table.lines().filter_map(connection).filter(leaves) {
            send(device, remote, local, TcpFlags::SYN, 0);
            let _ = answer_all(device, scratch);
        }
    }
}

/// Answers the packets that wait. A SYN gets nothing, so that it reaches the next daemon when it is resent.
pub(super) fn answer_all(device: BorrowedFd, scratch: &mut [u8]) -> nix::Result<()> {
    for _ in 0..BATCH {
        match read(device, scratch) {
            Ok(len) => _ = answer(device, &scratch[..len]),
            Err(Errno::EAGAIN) => break,
            Err(errno) => return Err(errno),
        }
    }
    Ok(())
}

fn answer(device: BorrowedFd, packet: &[u8]) -> Option<()> {
    let reset = |source: IpAddr, destination: IpAddr, segment: &[u8]| {
        let segment = TcpPacket::new(segment)?;
        let (from, to) = (
            (destination, segment.get_destination()).into(),
            (source, segment.get_source()).into(),
        );
        (segment.get_flags() & (TcpFlags::ACK | TcpFlags::RST) == TcpFlags::ACK).then(|| {
            send(
                device,
                from,
                to,
                TcpFlags::RST,
                segment.get_acknowledgement(),
            )
        })
    };
    if packet.first()? >> 4 == 4 {
        let ip = Ipv4Packet::new(packet).filter(|ip| ip.get_next_level_protocol() == Tcp)?;
        return reset(
            ip.get_source().into(),
            ip.get_destination().into(),
            ip.payload(),
        );
    }
    let ip = Ipv6Packet::new(packet).filter(|ip| ip.get_next_header() == Tcp)?;
    reset(
        ip.get_source().into(),
        ip.get_destination().into(),
        ip.payload(),
    )
}

fn send(device: BorrowedFd, from: SocketAddr, to: SocketAddr, flags: u8, sequence: u32) {
    let _ = packet(from, to, flags, sequence).map(|packet| write(device, &packet));
}

fn packet(from: SocketAddr, to: SocketAddr, flags: u8, sequence: u32) -> Option<Vec<u8>> {
    let mut segment = MutableTcpPacket::owned(vec![0; TCP_LEN])?;
    segment.set_source(from.port());
    segment.set_destination(to.port());
    segment.set_sequence(sequence);
    segment.set_data_offset(5);
    segment.set_flags(flags);
    match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            segment.set_checksum(tcp::ipv4_checksum(&segment.to_immutable(), &from, &to));
            let mut ip = MutableIpv4Packet::owned(vec![0; 20 + TCP_LEN])?;
            ip.set_version(4);
            ip.set_header_length(5);
            ip.set_total_length(20 + TCP_LEN as u16);
            ip.set_ttl(64);
            ip.set_next_level_protocol(Tcp);
            ip.set_source(from);
            ip.set_destination(to);
            ip.set_payload(segment.packet());
            ip.set_checksum(ipv4::checksum(&ip.to_immutable()));
            Some(ip.packet().to_vec())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            segment.set_checksum(tcp::ipv6_checksum(&segment.to_immutable(), &from, &to));
            let mut ip = MutableIpv6Packet::owned(vec![0; 40 + TCP_LEN])?;
            ip.set_version(6);
            ip.set_payload_length(TCP_LEN as u16);
            ip.set_hop_limit(64);
            ip.set_next_header(Tcp);
            ip.set_source(from);
            ip.set_destination(to);
            ip.set_payload(segment.packet());
            Some(ip.packet().to_vec())
        }
        _ => None,
    }
}

/// The local and remote ends in a line of the kernel's table.
fn connection(line: &str) -> Option<(SocketAddr, SocketAddr)> {
    let mut ends = line.split_whitespace().skip(1).map(end);
    Some((ends.next()??, ends.next()??))
}

/// An address is written as 32-bit words in the machine's own byte order.
fn end(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let word = |start| {
        Some(
            u32::from_str_radix(address.get(start..start + 8)?, 16)
                .ok()?
                .to_ne_bytes(),
        )
    };
    let octets = (0..address.len())
        .step_by(8)
        .map(word)
        .collect::<Option<Vec<_>>>()?
        .concat();
    let address = match <[u8; 4]>::try_from(octets) {
        Ok(octets) => IpAddr::from(octets),
        Err(octets) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?),
    };
    Some((address.to_canonical(), u16::from_str_radix(port, 16).ok()?).into())
}
