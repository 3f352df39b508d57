//! A fair queue for the packets that wait for a slow link.
//!
//! Each flow has its own queue, and the flows share the line equally by bytes (self-clocked fair
//! queueing). So a RIP update or a ping waits for about one packet of each other flow, however
//! much a bulk transfer has queued. A flow with a *standing queue*, one that is long and does not
//! drain, loses packets. Dropping is the only way to slow down a sender on another node.
//!
//! RIP and SAP are IPX's protocols for advertising routes and services.

use std::collections::VecDeque;
use std::time::Duration;

use ipxstack::Instant;
use ipxstack::wire::{Protocol, echo, ipv4, ipx, ipxf, rip, sap};

/// The limit on the bytes of all flows together. Beyond it, the flow with the most queued bytes
/// loses its newest packet, even one that is marked `is_exempt`.
const MAX_BYTES: usize = 128 << 10;

/// The most flows with a queue of their own. Packets of further flows join the newest flow's queue.
const MAX_FLOWS: usize = 64;

/// A queue is standing only if its first packet has waited longer than this.
const STANDING_DELAY: Duration = Duration::from_millis(200);

/// A standing queue must also hold at least this many packets, and at least `STANDING_PACKETS` ×
/// 576 bytes (576 is IPX's minimum MTU). If a shorter queue dropped packets, TCP would reduce its
/// window so far that the line would be idle.
const STANDING_PACKETS: usize = 8;

/// Who sent a packet. The queue counts the bytes of each origin, so that the `Session` that owns
/// the queue can block this node's sockets and routing protocols before their packets would be
/// dropped.
#[derive(Debug, Clone, Copy, Default)]
pub enum Origin {
    /// A sender that is never blocked: another node, or the code that answers IPX pings on this
    /// node. All IP packets count here too, even those that this node sends.
    #[default]
    Other,
    /// A socket of this node.
    Socket,
    /// This node's RIP or SAP.
    Routing,
}

/// Which flow a packet belongs to, and how it is treated.
#[derive(Debug, Clone, Copy, Default)]
pub struct Class {
    /// The flow's key: 24 octets for the addresses and IPX socket numbers, then 4 for the TCP or
    /// UDP ports. For IPv4, the first 24 hold only the destination address and the protocol.
    flow: [u8; 28],
    /// Whether the packet is never dropped from a standing queue. This holds for this node's own
    /// RIP and SAP, and for fragments (of IP, or of IPXF, the fragmentation layer over IPX). Losing
    /// such a packet would slow no sender, and would leave a table of routes or services, or a
    /// whole datagram, incomplete.
    is_exempt: bool,
    origin: Origin,
}

impl Class {
    pub fn of_ipx(packet: &[u8]) -> Self {
        let mut class = Self::default();
        let Ok((header, data)) = ipx::Header::parse(packet) else {
            return class;
        };
        let socket = header.source_socket;
        // Octets 6 to 29 of the header are the destination and the source, with their sockets.
        class.flow[..24].copy_from_slice(&packet[6..ipx::HEADER_LEN]);
        // TCP and UDP each use one fixed IPX socket number, so only their ports tell flows apart.
        if Protocol::from_ipx_socket(socket).is_some() {
            class.set_ports(data);
        }
        // A hop count of 0 means that no router has forwarded the packet, so this node sent it.
        let is_routing = [rip::SOCKET, sap::SOCKET].contains(&socket);
        class.is_exempt =
            (is_routing && header.hops == 0) || header.destination_socket == ipxf::SOCKET;
        class.origin = match header.hops {
            0 if is_routing => Origin::Routing,
            0 if socket != echo::SOCKET => Origin::Socket,
            _ => Origin::Other,
        };
        class
    }

    pub fn of_ipv4(header: &ipv4::Header, data: &[u8]) -> Self {
        let mut class = Self::default();
        class.flow[..4].copy_from_slice(&header.destination.octets());
        class.flow[4] = header.protocol;
        class.is_exempt = header.is_fragment();
        if !header.is_fragment() && Protocol::from_ip_number(header.protocol).is_some() {
            class.set_ports(data);
        }
        class
    }

    /// Adds the two ports at the start of a TCP or UDP header to the flow's key.
    fn set_ports(&mut self, data: &[u8]) {
        self.flow[24..].copy_from_slice(data.first_chunk().unwrap_or(&[0; 4]));
    }
}

struct QueuedPacket {
    packet: Vec<u8>,
    queued_at: Instant,
    origin: Origin,
    /// The virtual time, counted in bytes, by which this packet should have been sent. It is
    /// `start + length`, where `start` is the finish time of the flow's previous packet or, if the
    /// flow was empty, the queue's `virtual_time`. The packet with the lowest finish time is sent
    /// first.
    finish_time: u64,
}

struct Flow {
    key: [u8; 28],
    /// Never empty.
    packets: VecDeque<QueuedPacket>,
    bytes: usize,
}

impl Flow {
    fn is_standing(&self, now: Instant) -> bool {
        self.packets.len() >= STANDING_PACKETS
            && self.bytes >= STANDING_PACKETS * ipx::MIN_MTU
            && now - self.packets[0].queued_at > STANDING_DELAY
    }
}

#[derive(Default)]
pub struct FairQueue {
    flows: Vec<Flow>,
    /// The finish time of the packet that was sent last.
    virtual_time: u64,
    /// The queued bytes, indexed by [`Origin`].
    bytes: [usize; 3],
    /// Buffers for reuse, so that queueing a packet seldom allocates. The last one holds the packet
    /// that `pop` has just returned.
    spare_packets: Vec<Vec<u8>>,
    spare_flows: Vec<VecDeque<QueuedPacket>>,
}

impl FairQueue {
    /// Spare buffers beyond this number are freed.
    const MAX_SPARES: usize = 16;

    pub fn is_empty(&self) -> bool {
        self.flows.is_empty()
    }

    pub fn len(&self) -> usize {
        self.flows.iter().map(|flow| flow.packets.len()).sum()
    }

    pub fn bytes_from(&self, origin: Origin) -> usize {
        self.bytes[origin as usize]
    }

    /// Queues a packet. Each packet that the queue drops, possibly this one, is passed to
    /// `discard`.
    pub fn push(
        &mut self,
        now: Instant,
        class: Class,
        packet: &[u8],
        mut discard: impl FnMut(&[u8]),
    ) {
        let index = self.flow_for(class.flow);
        let flow = &mut self.flows[index];
        if flow.is_standing(now) && !class.is_exempt {
            return discard(packet);
        }
        let mut buffer = self.spare_packets.pop().unwrap_or_default();
        packet.clone_into(&mut buffer);
        let start = flow
            .packets
            .back()
            .map_or(self.virtual_time, |last| last.finish_time);
        flow.packets.push_back(QueuedPacket {
            packet: buffer,
            queued_at: now,
            origin: class.origin,
            finish_time: start + packet.len() as u64,
        });
        flow.bytes += packet.len();
        self.bytes[class.origin as usize] += packet.len();

        while self.bytes.iter().sum::<usize>() > MAX_BYTES
            && let Some(longest) = (0..self.flows.len()).max_by_key(|&at| self.flows[at].bytes)
            && let Some(dropped) = self.remove(longest, VecDeque::pop_back)
        {
            discard(dropped);
        }
    }

    pub fn pop(&mut self) -> Option<&[u8]> {
        let firsts = self.flows.iter().map(|flow| flow.packets[0].finish_time);
        let (finish_time, index) = firsts.zip(0..).min()?;
        self.virtual_time = finish_time;
        self.remove(index, VecDeque::pop_front)
    }

    /// Drops every packet, and passes each to `discard`.
    pub fn clear(&mut self, mut discard: impl FnMut(&[u8])) {
        for flow in std::mem::take(self).flows {
            flow.packets
                .iter()
                .for_each(|queued| discard(&queued.packet));
        }
    }

    /// The index of the flow with `key`, which is added if it is new. If there is no room for it,
    /// returns the newest flow's index.
    fn flow_for(&mut self, key: [u8; 28]) -> usize {
        let known = self.flows.iter().position(|flow| flow.key == key);
        if known.is_none() && self.flows.len() < MAX_FLOWS {
            let packets = self.spare_flows.pop().unwrap_or_default();
            self.flows.push(Flow {
                key,
                packets,
                bytes: 0,
            });
        }
        known.unwrap_or(self.flows.len() - 1)
    }

    /// Removes a packet from the flow at `index`. `end` pops either the oldest or the newest.
    fn remove(
        &mut self,
        index: usize,
        end: fn(&mut VecDeque<QueuedPacket>) -> Option<QueuedPacket>,
    ) -> Option<&[u8]> {
        let flow = &mut self.flows[index];
        let QueuedPacket { packet, origin, .. } = end(&mut flow.packets)?;
        flow.bytes -= packet.len();
        self.bytes[origin as usize] -= packet.len();
        if flow.packets.is_empty() {
            self.spare_flows.truncate(Self::MAX_SPARES - 1);
            self.spare_flows.push(self.flows.remove(index).packets);
        }
        self.spare_packets.truncate(Self::MAX_SPARES - 1);
        self.spare_packets.push(packet);
        self.spare_packets.last().map(Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Instant = Instant::ZERO;

    fn class(flow: u8) -> Class {
        Class {
            flow: [flow; 28],
            ..Class::default()
        }
    }

    /// Returns how many packets the queue has dropped.
    fn push(queue: &mut FairQueue, now: Instant, class: Class, packet: &[u8]) -> u64 {
        let mut dropped = 0;
        queue.push(now, class, packet, |_| dropped += 1);
        dropped
    }

    /// Empties the queue, and returns the first byte of each packet in the order of sending.
    fn served(queue: &mut FairQueue) -> Vec<u8> {
        std::iter::from_fn(|| Some(queue.pop()?[0])).collect()
    }

    #[test]
    fn flows_take_turns_and_a_small_packet_goes_first() {
        let mut queue = FairQueue::default();
        // `mark` fills the packet, and identifies it in the order of sending below.
        for (flow, mark, len) in [
            (1, 1, 576),
            (1, 2, 576),
            (1, 3, 576),
            (2, 4, 576),
            (3, 5, 60),
        ] {
            assert_eq!(push(&mut queue, NOW, class(flow), &vec![mark; len]), 0);
        }
        assert_eq!(served(&mut queue), [5, 1, 4, 2, 3]);
    }

    #[test]
    fn a_standing_queue_drops_packets_but_a_burst_does_not() {
        let mut queue = FairQueue::default();
        let burst: u64 = (0..20)
            .map(|_| push(&mut queue, NOW, class(1), &[1; 576]))
            .sum();
        let later = NOW + STANDING_DELAY * 2;
        assert_eq!(
            (burst, push(&mut queue, later, class(1), &[1; 576])),
            (0, 1)
        );
        assert_eq!(push(&mut queue, later, class(2), &[2; 576]), 0);
    }

    #[test]
    fn a_full_queue_drops_from_its_longest_flow() {
        let mut queue = FairQueue::default();
        let dropped: u64 = (0..200)
            .map(|_| push(&mut queue, NOW, class(1), &[1; 1024]))
            .sum();
        // The queue holds 128 of the 200 packets. Flow 2's packet then displaces one more of them.
        assert_eq!(
            (dropped, push(&mut queue, NOW, class(2), &[2; 60])),
            (72, 1)
        );
        assert_eq!(served(&mut queue)[..2], [2, 1]);
    }

    #[test]
    fn flows_beyond_the_limit_share_a_queue() {
        let mut queue = FairQueue::default();
        (0..=255).for_each(|flow| _ = push(&mut queue, NOW, class(flow), &[flow; 60]));
        assert_eq!(
            (queue.flows.len(), served(&mut queue).len()),
            (MAX_FLOWS, 256)
        );
    }
}
