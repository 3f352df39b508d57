//! The stack's side of a link: its address, its state, and the packets that wait in each direction.

use std::collections::VecDeque;

use ipxaddress::IpxAddress;

use super::capture::{Capture, Direction};
use super::{LinkConfig, Medium, Neighbour, Packet, Payload};
use crate::counters;
use crate::support::queue::PacketQueue;
use crate::wire::ipx::{self, MIN_MTU};

/// How many bytes of routing updates and echoes may wait, beside the others.
const CONTROL_LIMIT: usize = 16 << 10;

/// How many notices wait for the log. Later ones are dropped.
const MAX_NOTICES: usize = 32;

counters! {
    /// What one link has carried.
    Counters {
        in_frames => "ifInPkts",
        in_octets => "ifInOctets",
        /// Frames that are malformed.
        in_errors => "ifInErrors",
        /// Frames for another station or protocol.
        in_discards => "ifInDiscards",
        out_frames => "ifOutPkts",
        out_octets => "ifOutOctets",
        /// Packets dropped for a full queue, for their size, or because the link went down.
        out_discards => "ifOutDiscards",
    }
}

/// Something for the node's log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notice {
    /// Somebody should act on it.
    pub is_warning: bool,
    /// It may quote the network, so escape it before showing it.
    pub text: String,
}

/// Received packets, each with its network layer, its sender and whether it was broadcast.
pub(crate) type Inbox = PacketQueue<(Payload, Neighbour, bool)>;

/// What a [`Link`](super::Link) works on.
pub struct Interface {
    /// The settings. A link may change its MTU, ticks and limits at any time.
    pub config: LinkConfig,
    /// A link counts its own errors and discards here.
    pub counters: Counters,
    pub(crate) queue: PacketQueue<(Payload, Neighbour)>,
    /// Takes turns with `queue`, so that a transfer on a slow line cannot starve RIP.
    pub(crate) control: PacketQueue<(Payload, Neighbour)>,
    control_went_last: bool,
    pub(crate) inbox: Inbox,
    is_up: bool,
    /// It has gone up or down since the routes were last told.
    pub(crate) has_changed: bool,
    pub(crate) notices: VecDeque<Notice>,
    pub(crate) capture: Capture,
}

impl Interface {
    /// An interface that is down.
    pub(super) fn new(mut config: LinkConfig) -> Self {
        config.mtu = config.mtu.clamp(MIN_MTU, u16::MAX.into());
        Self {
            queue: PacketQueue::new(64 << 10),
            control: PacketQueue::new(CONTROL_LIMIT),
            control_went_last: false,
            inbox: PacketQueue::new(64 << 10),
            config,
            counters: Counters::default(),
            is_up: false,
            has_changed: false,
            notices: VecDeque::new(),
            capture: Capture::default(),
        }
    }

    /// Whether IPX runs on it. IPv4 does not ask, so that a packet can make a link call its peer.
    pub fn is_up(&self) -> bool {
        self.is_up
    }

    /// Starts IPX, with this node at `address`. RIP and SAP begin at once.
    pub fn come_up(&mut self, address: IpxAddress) {
        if !self.is_up || address != self.config.address() {
            (self.config.network, self.config.node) = (address.network, address.node);
            (self.is_up, self.has_changed) = (true, true);
        }
    }

    /// Stops IPX. The routes through the link go, and so do the packets that waited for it.
    pub fn go_down(&mut self) {
        if self.is_up {
            (self.is_up, self.has_changed) = (false, true);
            self.counters.out_discards += (self.queue.len() + self.control.len()) as u64;
            self.queue.clear();
            self.control.clear();
        }
    }

    /// Passes a received packet to the network layers. It may be longer than the MTU.
    pub fn deliver(&mut self, packet: Packet) {
        let is_wanted = self.is_up || packet.payload != Payload::Ipx;
        if !is_wanted || !self.config.carries(packet.payload) {
            self.counters.in_discards += 1;
            return;
        }
        self.record(Direction::In, packet);
        let metadata = (packet.payload, packet.neighbour, packet.broadcast);
        (self.inbox.push(metadata, packet.bytes.len())).copy_from_slice(packet.bytes);
    }

    /// Whether [`Interface::next_packet`] has one.
    pub fn has_packets(&self) -> bool {
        !self.queue.is_empty() || !self.control.is_empty()
    }

    /// Takes the next packet to send. Leave it until it can go: senders wait while it does.
    pub fn next_packet(&mut self) -> Option<Packet<'_>> {
        self.control_went_last = self.is_control_next();
        let packet = outgoing(match self.control_went_last {
            true => self.control.pop()?,
            false => self.queue.pop()?,
        });
        if self.config.medium != Medium::Ethernet {
            self.capture.packet(Direction::Out, packet);
        }
        Some(packet)
    }

    fn is_control_next(&self) -> bool {
        !self.control.is_empty() && (self.queue.is_empty() || !self.control_went_last)
    }

    /// Shows in captures a packet that the link itself sent or consumed, such as IPXWAN's.
    pub fn record(&mut self, direction: Direction, packet: Packet) {
        // Ethernet's frames are captured as they are.
        if self.config.medium != Medium::Ethernet {
            self.capture.packet(direction, packet);
        }
    }

    /// Logs something that somebody should act on.
    pub fn warn(&mut self, text: String) {
        self.notice(true, text);
    }

    /// Logs an ordinary event.
    pub fn inform(&mut self, text: String) {
        self.notice(false, text);
    }

    fn notice(&mut self, is_warning: bool, text: String) {
        if self.notices.len() < MAX_NOTICES {
            self.notices.push_back(Notice { is_warning, text });
        }
    }

    /// Whether the node's own senders must wait.
    pub(crate) fn is_full(&self) -> bool {
        self.queue.bytes() >= self.config.queue_limit
    }

    /// Queues an IPX packet that does not wait behind the others.
    pub(crate) fn send_control(&mut self, to: Neighbour, header: &ipx::Header, data: &[u8]) {
        let packet = self
            .control
            .push((Payload::Ipx, to), ipx::HEADER_LEN + data.len());
        header.emit(packet).copy_from_slice(data);
    }

    /// Queues a packet, and returns the `len` bytes that it goes in.
    pub(crate) fn send(
        &mut self,
        payload: Payload,
        to: impl Into<Neighbour>,
        len: usize,
    ) -> &mut [u8] {
        self.queue.push((payload, to.into()), len)
    }
}

fn outgoing(((payload, neighbour), bytes): ((Payload, Neighbour), &[u8])) -> Packet<'_> {
    Packet {
        payload,
        neighbour,
        broadcast: neighbour.node == ipxaddress::Node::BROADCAST,
        bytes,
    }
}
