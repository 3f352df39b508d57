//! Keeps copies of traffic and of dropped packets for a packet capture, always in the form of
//! Ethernet frames.

use ipxaddress::{Endpoint, Host};

use super::packet::{Packet, Payload, ip_as_ethernet};
use crate::drops::DropReason;
use crate::support::queue::PacketQueue;
use crate::wire::ethernet;
use crate::wire::framing::Framing;

/// The size of the capture queue in bytes. The daemon empties the queue in each iteration of its
/// event loop, and one iteration handles far less traffic than this.
const LIMIT: usize = 16 << 20;

/// How many of the newest frames are searched for the one that carried a dropped packet. It is
/// nearly always the newest.
const SEARCH_DEPTH: usize = 64;

/// Whether a packet was received or sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Received.
    In,
    /// Sent.
    Out,
}

/// What is known of a packet at the place that drops it.
#[derive(Debug, Clone, Copy)]
pub enum Discarded<'a> {
    /// The whole Ethernet frame.
    Frame(&'a [u8]),
    /// The packet without its frame.
    Packet(Packet<'a>),
    /// An IPv4 or IPv6 packet that Linux has sent to a TUN device.
    Ip(&'a [u8]),
    /// Only the source and the destination, because the headers have been removed or were never
    /// built. A port of 0 means that the port is unknown.
    Between(Endpoint, Endpoint),
    /// Nothing is known, as for noise on a serial line.
    Unknown,
}

impl<'a> Discarded<'a> {
    /// An IPX packet, from its header on.
    pub fn ipx(packet: &'a [u8]) -> Self {
        Self::Packet(Packet::unaddressed(Payload::Ipx, packet))
    }

    /// A packet whose hosts are known, but not its ports.
    pub fn between_hosts(source: impl Into<Host>, destination: impl Into<Host>) -> Self {
        Self::Between(source.into().port(0), destination.into().port(0))
    }

    /// Whether the Ethernet frame `frame` contains this packet, in any of the four framings (ways
    /// to put IPX in an Ethernet frame).
    fn is_carried_by(&self, frame: &[u8]) -> bool {
        match self {
            Self::Frame(dropped) => frame == *dropped,
            Self::Packet(packet) => Framing::ALL.iter().any(|framing| {
                (frame.get(ethernet::HEADER_LEN + framing.prefix().len()..))
                    .is_some_and(|body| body.starts_with(packet.bytes))
            }),
            _ => false,
        }
    }
}

/// What a capture knows about one packet, besides its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record {
    /// Whether the packet was on its way in or out.
    pub direction: Direction,
    /// Whether this is a frame that the link has carried. If not, the record only reports a drop.
    pub is_traffic: bool,
    /// Why the packet was dropped, if it was.
    pub drop: Option<DropReason>,
    /// The source and destination of a dropped packet whose bytes are not known.
    pub endpoints: Option<(Endpoint, Endpoint)>,
}

impl Record {
    /// The record of a frame that a link has carried, and that was not dropped.
    pub fn traffic(direction: Direction) -> Self {
        Self {
            direction,
            is_traffic: true,
            drop: None,
            endpoints: None,
        }
    }
}

/// A queue of captured packets, or `None` while no capture is running.
#[derive(Default)]
pub struct Capture(Option<PacketQueue<Record>>);

impl Capture {
    /// Starts or stops capturing.
    pub fn set_enabled(&mut self, on: bool) {
        if on != self.0.is_some() {
            self.0 = on.then(|| PacketQueue::new(LIMIT));
        }
    }

    /// Dequeues the oldest record with its frame, which is empty if the bytes are not known.
    pub fn pop(&mut self) -> Option<(Record, &[u8])> {
        self.0.as_mut()?.pop()
    }

    /// Records an Ethernet frame that a link has carried.
    pub(crate) fn frame(&mut self, direction: Direction, frame: &[u8]) {
        if let Some(records) = &mut self.0 {
            push(records, Record::traffic(direction), frame);
        }
    }

    /// Records a packet that a link other than Ethernet has carried, with a made-up Ethernet
    /// header.
    pub(crate) fn packet(&mut self, direction: Direction, packet: Packet) {
        if self.0.is_some() {
            self.frame(direction, &packet.as_ethernet());
        }
    }

    /// Records a drop. For a received packet, `reason` is added to the record of the frame that
    /// carried it. If that frame is not among the newest in the queue, or the packet was outgoing,
    /// the drop gets a record of its own.
    pub fn dropped(&mut self, direction: Direction, reason: DropReason, what: Discarded) {
        let Some(records) = &mut self.0 else {
            return;
        };
        let is_carrier = |(record, frame): &(&mut Record, &[u8])| {
            record.direction == Direction::In && record.drop.is_none() && what.is_carried_by(frame)
        };
        if direction == Direction::In
            && let Some((record, _)) = records.newest_first().take(SEARCH_DEPTH).find(is_carrier)
        {
            record.drop = Some(reason);
            return;
        }
        let (frame, endpoints) = match what {
            Discarded::Frame(frame) => (frame.to_vec(), None),
            Discarded::Packet(packet) => (packet.as_ethernet(), None),
            Discarded::Ip(packet) => (ip_as_ethernet(packet), None),
            Discarded::Between(source, destination) => (Vec::new(), Some((source, destination))),
            Discarded::Unknown => (Vec::new(), None),
        };
        let record = Record {
            direction,
            is_traffic: false,
            drop: Some(reason),
            endpoints,
        };
        push(records, record, &frame);
    }
}

fn push(records: &mut PacketQueue<Record>, record: Record, frame: &[u8]) {
    if !records.is_full() {
        records.push(record, frame.len()).copy_from_slice(frame);
    }
}
