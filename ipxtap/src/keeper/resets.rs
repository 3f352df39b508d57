//! Resets a program's TCP connections through its gateway, after the daemon has exited. The gateway
//! is the TUN device through which the kernel's TCP, in the program's network namespace, reaches
//! IPX.
//!
//! A killed daemon sends no resets, so the program would wait for ever. A reset needs the right
//! sequence number, which only the kernel knows. The keeper therefore injects a SYN, and takes the
//! number from the challenge ACK that the kernel sends in reply (RFC 5961 §4).

use std::fs;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;

use ipnet::Ipv4Net;
use ipxcontrol::is_routed_through_node;
use ipxstack::gateway::KernelPacket;
use ipxstack::wire::tcp::{self, Flags};
use ipxstack::wire::{Protocol, ip};
use rustix::io::{Errno, ReadWriteFlags};

use crate::device::offload;
use crate::host::KernelSocketRow;

/// The most packets that one call of `reset_queued_segments` reads. This is more than a TUN device
/// queues.
const BATCH: usize = 1024;

/// Resets every connection that goes through the gateway. The keeper runs in the program's network
/// namespace, so `/proc/self/net` lists the program's connections. `pool` is the range of IPv4
/// addresses that represent IPX nodes.
pub(super) fn reset_all(device: BorrowedFd, pool: Ipv4Net, scratch: &mut [u8]) {
    for table in ["/proc/self/net/tcp", "/proc/self/net/tcp6"] {
        let table = fs::read_to_string(table).unwrap_or_default();
        // Connections to real IP hosts, or to the device's own address, do not go through the
        // gateway.
        let uses_gateway = |KernelSocketRow { local, remote, .. }: &KernelSocketRow| {
            is_routed_through_node(remote.ip(), &[pool]) && remote.ip() != local.ip()
        };
        for KernelSocketRow { local, remote, .. } in
            KernelSocketRow::all(&table).filter(uses_gateway)
        {
            send(device, remote, local, Flags::SYN, 0);
            let _ = reset_queued_segments(device, scratch);
        }
    }
}

/// Reads the packets that are queued on `device`, and sends a reset for each TCP segment that has
/// ACK but not RST. The SYN of a new connection is thus ignored, so that its retransmission can
/// reach the next daemon.
pub(super) fn reset_queued_segments(
    device: BorrowedFd,
    scratch: &mut [u8],
) -> rustix::io::Result<()> {
    for _ in 0..BATCH {
        match offload::read(device, scratch, ReadWriteFlags::empty()) {
            Ok(packet) => _ = reset_segment(device, packet.bytes),
            Err(Errno::AGAIN) => break,
            Err(errno) => return Err(errno),
        }
    }
    Ok(())
}

fn reset_segment(device: BorrowedFd, packet: &[u8]) -> Option<()> {
    let is_tcp = |packet: &ip::Packet| packet.protocol == Protocol::Tcp.ip_number();
    let packet = ip::Packet::parse(packet).ok().filter(is_tcp)?;
    let pseudo = ip::pseudo_header(Protocol::Tcp, packet.source, packet.destination);
    let (segment, _) = tcp::Header::parse(&pseudo, packet.data).ok()?;
    let from = (packet.destination, segment.destination_port).into();
    let to = (packet.source, segment.source_port).into();
    (segment.flags & (Flags::ACK | Flags::RST) == Flags::ACK)
        .then(|| send(device, from, to, Flags::RST, segment.ack))
}

/// Writes a TCP segment without data to `device`, for the kernel to receive.
fn send(device: BorrowedFd, from: SocketAddr, to: SocketAddr, flags: Flags, seq: u32) {
    let header = ip::Header {
        source: from.ip(),
        destination: to.ip(),
        protocol: Protocol::Tcp.ip_number(),
    };
    let segment = tcp::Header {
        source_port: from.port(),
        destination_port: to.port(),
        seq,
        flags,
        ..tcp::Header::default()
    };
    let mut packet = vec![0; header.wire_len() + segment.wire_len()];
    let pseudo = ip::pseudo_header(Protocol::Tcp, from.ip(), to.ip());
    segment.emit(&pseudo, header.emit(&mut packet));
    let _ = offload::write(
        device,
        KernelPacket::single(&packet),
        ReadWriteFlags::empty(),
    );
}
