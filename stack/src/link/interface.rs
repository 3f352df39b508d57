//! The stack's side of a link: its address, its state and its transmit queues.
//!
//! There are two transmit queues. The small *control queue* is mainly for RIP and SAP, which
//! advertise IPX's routes and services. The *ordinary queue* is for everything else.

use std::collections::VecDeque;

use ipxaddress::IpxAddress;

use super::capture::{Capture, Direction, Discarded};
use super::stations::Stations;
use super::{LinkConfig, Medium, Neighbour, Packet, Payload, TrafficClass};
use crate::counters;
use crate::drops::{DropCounts, DropReason};
use crate::support::queue::PacketQueue;
use crate::support::random::Key;
use crate::support::reserve::{QueueReserve, with_reserve};
use crate::wire::ipx::{self, MIN_MTU};

/// The size in bytes of the [control queue](Interface::control): 16 KiB that any sender may fill,
/// plus a reserve for senders that have little queued.
const CONTROL_LIMIT: usize = with_reserve(16 << 10);

/// The bytes that a queued packet's metadata adds to its length, when it counts against a limit.
const PACKET_OVERHEAD: usize = size_of::<(usize, Payload, Neighbour, TrafficClass)>();

/// The ordinary transmit queue compacts its buffer after this many bytes have been dequeued. This
/// is not a size limit: [`LinkConfig`] has those.
const COMPACT_AFTER: usize = 64 << 10;

/// The most log messages that can be queued. Further ones are dropped.
const MAX_NOTICES: usize = 32;

counters! {
    /// The counters of one link, apart from those of [dropped packets](crate::drops).
    Counters {
        in_frames => "ifInPkts",
        in_octets => "ifInOctets",
        out_frames => "ifOutPkts",
        out_octets => "ifOutOctets",
    }
}

/// A message for the node's log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notice {
    /// Whether the administrator should act on it.
    pub is_warning: bool,
    /// The message. It may contain text from the network, so escape it before displaying it.
    pub text: String,
}

/// The state and queues of one link, shared between its [`Link`](super::Link) and the network
/// layers.
pub struct Interface {
    /// The settings. A link may change its MTU, ticks and limits at any time.
    pub config: LinkConfig,
    pub(crate) counters: Counters,
    pub(crate) drops: DropCounts,
    /// The transmit queue for ordinary packets.
    queue: PacketQueue<((Payload, Neighbour), TrafficClass)>,
    /// The bytes in `queue`, indexed by class.
    queued_bytes: [usize; TrafficClass::COUNT],
    /// Keeps one source from taking all the room for forwarded packets.
    forward_reserve: QueueReserve<IpxAddress>,
    /// The transmit queue for RIP, SAP, forwarded IPX echo packets, and this node's replies to echo
    /// and diagnostic requests. Sending alternates between this and `queue`, so that a bulk
    /// transfer on a slow link cannot starve RIP.
    pub(crate) control: PacketQueue<(Payload, Neighbour)>,
    /// Keeps one sender from filling `control`. A sender is this node, or a station whose packets
    /// it answers or forwards.
    control_reserve: QueueReserve<IpxAddress>,
    /// Whether the last packet sent came from `control`.
    control_went_last: bool,
    is_up: bool,
    /// Set when the link goes up or down, and cleared once the IPX layer has been told.
    pub(crate) has_changed: bool,
    pub(crate) notices: VecDeque<Notice>,
    pub(crate) capture: Capture,
    pub(crate) stations: Stations,
}

impl Interface {
    /// Creates an interface, which starts down.
    pub(super) fn new(mut config: LinkConfig, key: Key) -> Self {
        config.mtu = config.mtu.clamp(MIN_MTU, u16::MAX.into());
        Self {
            queue: PacketQueue::new(COMPACT_AFTER),
            control: PacketQueue::new(CONTROL_LIMIT),
            queued_bytes: Default::default(),
            forward_reserve: QueueReserve::new(),
            control_reserve: QueueReserve::new(),
            control_went_last: false,
            config,
            counters: Counters::default(),
            drops: DropCounts::default(),
            is_up: false,
            has_changed: false,
            notices: VecDeque::new(),
            capture: Capture::default(),
            stations: Stations::new(key),
        }
    }

    /// Whether the link is up. IPX runs on a link only while it is up. IPv4 ignores this state.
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

    /// Stops IPX. The routes through the link are withdrawn, and queued packets are dropped.
    pub fn go_down(&mut self) {
        if self.is_up {
            (self.is_up, self.has_changed) = (false, true);
            self.queued_bytes = Default::default();
            while let Some(queued) = (self.control.pop())
                .or_else(|| self.queue.pop().map(|((to, _), bytes)| (to, bytes)))
            {
                let (reason, what) = (
                    DropReason::LinkWentDown,
                    Discarded::Packet(outgoing(queued)),
                );
                self.drops.add(&reason);
                self.capture.dropped(Direction::Out, reason, what);
            }
        }
    }

    /// Returns a received packet, or drops it if the link does not carry its protocol or if it is
    /// IPX and the link is down. The packet may be longer than the MTU.
    #[inline]
    pub fn accept<'a>(&mut self, packet: Packet<'a>) -> Option<Packet<'a>> {
        let reason = if !self.config.carries(packet.payload) {
            DropReason::LinkOtherProtocol
        } else if !self.is_up && packet.payload == Payload::Ipx {
            DropReason::LinkDown
        } else {
            self.record(Direction::In, packet);
            return Some(packet);
        };
        self.discard(Direction::In, reason, Discarded::Packet(packet));
        None
    }

    /// Counts a packet that the link drops, and shows it to any running capture. A received packet
    /// is also [recorded](Self::record) in the capture as having arrived.
    pub fn discard(&mut self, direction: Direction, reason: DropReason, what: Discarded) {
        if let (Direction::In, Discarded::Packet(packet)) = (direction, what) {
            self.record(direction, packet);
        }
        self.drops.add(&reason);
        self.capture.dropped(direction, reason, what);
    }

    /// Whether [`Interface::next_packet`] would return a packet.
    pub fn has_packets(&self) -> bool {
        self.queued_packets() > 0
    }

    /// The number of packets in both transmit queues.
    pub(crate) fn queued_packets(&self) -> usize {
        self.queue.len() + self.control.len()
    }

    /// Dequeues the next packet to send. Call this only when the packet can be sent at once,
    /// because a full queue is what slows the senders down.
    #[inline]
    pub fn next_packet(&mut self) -> Option<Packet<'_>> {
        self.control_went_last = self.is_control_next();
        let packet = outgoing(match self.control_went_last {
            true => self.control.pop()?,
            false => {
                let ((to, class), bytes) = self.queue.pop()?;
                self.queued_bytes[class as usize] -= bytes.len() + PACKET_OVERHEAD;
                (to, bytes)
            }
        });
        // On Ethernet, the real frames are captured instead, as `record` explains.
        if self.config.medium != Medium::Ethernet {
            self.capture.packet(Direction::Out, packet);
        }
        Some(packet)
    }

    fn is_control_next(&self) -> bool {
        !self.control.is_empty() && (self.queue.is_empty() || !self.control_went_last)
    }

    /// Adds a packet to any running capture. A link calls this for the packets that it sends or
    /// consumes itself, such as DOSBox's registration, since those never pass through the queues.
    pub fn record(&mut self, direction: Direction, packet: Packet) {
        // On Ethernet, the link table (`link/table/mod.rs`) captures the real frames instead.
        if self.config.medium != Medium::Ethernet {
            self.capture.packet(direction, packet);
        }
    }

    /// Logs a problem that the administrator should act on.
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

    /// The bytes of one class in the ordinary queue.
    pub(crate) fn queued_bytes(&self, class: TrafficClass) -> usize {
        self.queued_bytes[class as usize]
    }

    /// Whether the ordinary queue holds so much of `class` that its senders must wait.
    pub(crate) fn is_full(&self, class: TrafficClass) -> bool {
        self.queued_bytes(class) >= self.config.queue_limit
    }

    /// Whether there is room for a forwarded packet of `len` bytes from `source`. If so, the packet
    /// is charged to `source`'s share of the queue.
    pub(crate) fn admit_forwarded(&mut self, source: IpxAddress, len: usize) -> bool {
        let used = self.queued_bytes(TrafficClass::Forwarded);
        (self.forward_reserve).admit(self.config.forward_limit, used, source, len)
    }

    /// Whether the control queue has room for a packet that `origin` has sent or asked for. If so,
    /// the packet is charged to `origin`'s share of the queue. Control packets are usually short,
    /// so each is charged a flat [`MIN_MTU`] bytes.
    pub(crate) fn admit_control(&mut self, origin: IpxAddress) -> bool {
        (self.control_reserve).admit(CONTROL_LIMIT, self.control.bytes(), origin, MIN_MTU)
    }

    /// Like `admit_control`, for one of this node's own queries or advertisements.
    pub(crate) fn admit_own_control(&mut self) -> bool {
        self.admit_control(self.config.address())
    }

    /// Adds an IPX packet to the control queue, so that it does not wait behind ordinary packets.
    pub(crate) fn send_control(&mut self, to: Neighbour, header: &ipx::Header, data: &[u8]) {
        let packet = self
            .control
            .push((Payload::Ipx, to), ipx::HEADER_LEN + data.len());
        header.emit(packet).copy_from_slice(data);
    }

    /// Queues a packet of `len` bytes, and returns the buffer for the caller to fill.
    #[inline]
    pub(crate) fn send(
        &mut self,
        class: TrafficClass,
        payload: Payload,
        to: impl Into<Neighbour>,
        len: usize,
    ) -> &mut [u8] {
        self.queued_bytes[class as usize] += len + PACKET_OVERHEAD;
        self.queue.push(((payload, to.into()), class), len)
    }
}

/// Converts an entry of a transmit queue to a [`Packet`].
fn outgoing(((payload, neighbour), bytes): ((Payload, Neighbour), &[u8])) -> Packet<'_> {
    Packet {
        payload,
        neighbour,
        broadcast: neighbour.node == ipxaddress::Node::BROADCAST,
        bytes,
    }
}
