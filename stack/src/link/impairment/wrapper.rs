//! Adds loss, delay and other faults in both directions between a link and its device. This wrapper
//! works on frames, so it suits any kind of link, and needs no support from the link.

use std::ops::Range;

use pnet_packet::ethernet::EtherTypes;

use super::{DelayQueue, Impairment, PushOutcome};
use crate::drops::DropReason;
use crate::link::fingerprint::Fingerprint;
use crate::link::{Direction, Discarded, Framing, Interface, Medium};
use crate::support::queue::PacketQueue;
use crate::wire::{ethernet, ipx, rip, sap};
use crate::{Instant, Random, counters};

counters! {
    /// Counts the frames that were impaired, in both directions. Dropped frames are counted under
    /// their drop reason instead.
    Counters {
        duplicated => "impairDuplicatedPkts",
        reordered => "impairReorderedPkts",
        corrupted => "impairCorruptedPkts",
    }
}

/// The IPX socket numbers of periodic packets: DOSBox's keepalives (2), and the route and service
/// advertisements of RIP and SAP. The XNS echo also uses socket 2, and so counts as background too.
const BACKGROUND_SOCKETS: [u16; 3] = [2, rip::SOCKET, sap::SOCKET];

/// The state of one impaired link.
pub(crate) struct ImpairedLink {
    impairment: Impairment,
    seed: u64,
    medium: Medium,
    /// See [`Link::address_len`](crate::link::Link::address_len).
    address_len: usize,
    /// The frames from the device.
    pub incoming: DelayQueue,
    /// The frames for the device.
    pub outgoing: DelayQueue,
    /// For the incoming and the outgoing direction.
    random_sources: [RandomSource; 2],
    /// The frames that were dropped since the last [`Self::report_drops`]. They cannot be reported
    /// at once, because the link's interface is borrowed while the link transmits.
    dropped: PacketQueue<(Direction, DropReason)>,
    /// The time of the stack's latest poll, which [`Self::deadline`] needs.
    pub polled_at: Instant,
    pub counters: Counters,
}

impl ImpairedLink {
    /// Creates a wrapper that changes nothing yet.
    pub fn new(medium: Medium, address_len: usize) -> Self {
        Self {
            impairment: Impairment::default(),
            seed: 0,
            medium,
            address_len,
            incoming: DelayQueue::default(),
            outgoing: DelayQueue::default(),
            random_sources: RandomSource::for_both_directions(0),
            // The limit of 0 loses no frames, because `PacketQueue::push` does not enforce it.
            dropped: PacketQueue::new(0),
            polled_at: Instant::ZERO,
            counters: Counters::default(),
        }
    }

    /// Applies new settings. If they differ, the frames in flight arrive at once, because a backlog
    /// from a slow line could otherwise hide the change for a long time.
    pub fn configure(&mut self, impairment: Impairment, seed: u64) {
        if (impairment, seed) != (self.impairment, self.seed) {
            (self.impairment, self.seed) = (impairment, seed);
            self.random_sources = RandomSource::for_both_directions(seed);
            self.incoming.release_all();
            self.outgoing.release_all();
        }
    }

    /// Whether the wrapper changes nothing and holds no frame, so that it can be removed.
    pub fn is_unused(&self) -> bool {
        self.impairment == Impairment::default()
            && (self
                .incoming
                .next_arrival()
                .or(self.outgoing.next_arrival()))
            .is_none()
    }

    /// Queues a frame that comes from the device, or is for it.
    pub fn push(&mut self, now: Instant, direction: Direction, frame: &[u8]) {
        let contents = self.contents(frame);
        let (queue, source) = match direction {
            Direction::In => (&mut self.incoming, &mut self.random_sources[0]),
            Direction::Out => (&mut self.outgoing, &mut self.random_sources[1]),
        };
        let random = source.for_frame(frame, &contents);
        // Never corrupt the link's own header: with a changed address, an Ethernet frame would go
        // to another station, and a DOSBox server's UDP datagram to another IP host.
        let corrupt = |frame: &mut [u8], random: &mut Random| {
            flip_one_bit(&mut frame[contents.packet.clone()], random);
        };
        // Only a dropped frame gets past this `match`.
        let reason = match queue.push(now, &self.impairment, random, frame, corrupt) {
            PushOutcome::Lost => DropReason::ImpairLoss,
            PushOutcome::QueueFull => DropReason::ImpairQueueFull,
            PushOutcome::Queued {
                is_duplicated,
                is_reordered,
                is_corrupted,
            } => {
                self.counters.duplicated += u64::from(is_duplicated);
                self.counters.reordered += u64::from(is_reordered);
                self.counters.corrupted += u64::from(is_corrupted);
                return;
            }
        };
        (self.dropped.push((direction, reason), frame.len())).copy_from_slice(frame);
    }

    /// Counts the dropped frames on the link's interface, and shows them to any capture.
    pub fn report_drops(&mut self, interface: &mut Interface) {
        while let Some(((direction, reason), frame)) = self.dropped.pop() {
            let what = match self.medium {
                Medium::Ethernet => Discarded::Frame(frame),
                Medium::Ip => Discarded::Ip(frame),
                _ => Discarded::ipx(frame.get(self.address_len..).unwrap_or_default()),
            };
            interface.discard(direction, reason, what);
        }
    }

    /// Calls `write` for each outgoing frame whose delay is over. Returns `false` if `write`
    /// refuses a frame, which then stays in the queue.
    pub fn write_due(&mut self, now: Instant, write: &mut impl FnMut(&[u8]) -> bool) -> bool {
        while let Some(frame) = self.outgoing.arrived(now) {
            if !write(frame) {
                return false;
            }
            self.outgoing.pop();
        }
        true
    }

    /// The time at which the next frame is due. An outgoing frame that was already due at the last
    /// poll does not count, because it is waiting only for the device to accept it. The daemon's
    /// driver for the device decides when to try again.
    pub fn deadline(&self) -> Option<Instant> {
        let outgoing = self.outgoing.first_arrival_after(self.polled_at);
        outgoing
            .into_iter()
            .chain(self.incoming.next_arrival())
            .min()
    }

    /// Finds the network-layer packet in `frame`, and classifies it.
    fn contents(&self, frame: &[u8]) -> Contents {
        // Describes a frame without a valid IPX packet, whose link header ends at `start`.
        let other = |start: usize, is_background| Contents {
            packet: start.min(frame.len())..frame.len(),
            framing: None,
            is_background,
        };
        let (start, framing) = match self.medium {
            // The first four bits are the IP version. Anything but IPv4 counts as background.
            Medium::Ip => return other(0, frame.first().is_none_or(|first| first >> 4 != 4)),
            Medium::Ethernet => match ethernet::Header::parse(frame) {
                Ok((header, body)) => match Framing::parse(header.ether_type.0, body) {
                    Ok(Some((framing, _))) => {
                        (ethernet::HEADER_LEN + framing.prefix().len(), Some(framing))
                    }
                    _ => return other(ethernet::HEADER_LEN, header.ether_type != EtherTypes::Ipv4),
                },
                Err(_) => return other(ethernet::HEADER_LEN, true),
            },
            _ => (self.address_len, None),
        };
        match frame.get(start..).map(ipx::Header::parse) {
            Some(Ok((header, data))) => Contents {
                packet: start..start + ipx::HEADER_LEN + data.len(),
                framing,
                is_background: [header.source_socket, header.destination_socket]
                    .iter()
                    .any(|socket| BACKGROUND_SOCKETS.contains(socket)),
            },
            _ => other(start, true),
        }
    }
}

/// What a frame carries.
struct Contents {
    /// The position of the network-layer packet in the frame.
    packet: Range<usize>,
    /// The framing, if this is IPX on Ethernet.
    framing: Option<Framing>,
    /// Whether this is RIP, SAP, a keepalive, a frame that cannot be parsed, or a protocol other
    /// than IPX and IPv4. `RandomSource` explains why such frames are treated separately.
    is_background: bool,
}

/// The source of the random choices for one direction.
///
/// Background frames, such as RIP's, appear at times that differ from run to run. They have their
/// own sequence of random numbers, so that a seed affects the same packets of a program in every
/// run.
struct RandomSource {
    background: Random,
    traffic: Random,
    /// The latest IPX packet on Ethernet: its fingerprint (its first bytes), the framing of its
    /// first copy, and the generator that decided its faults.
    latest: Option<(Fingerprint, Framing, Random)>,
}

impl RandomSource {
    /// Returns the sources for the incoming and the outgoing direction.
    fn for_both_directions(seed: u64) -> [Self; 2] {
        let mut random = Random::new(u128::from(seed).to_le_bytes());
        [(); 2].map(|()| Self {
            background: random.fork(),
            traffic: random.fork(),
            latest: None,
        })
    }

    /// Returns the generator that decides one frame's faults. An Ethernet link with `frame=auto`
    /// sends a packet in several framings until it knows which one the receiver uses. Those copies
    /// get identical generators, and so the same faults. Otherwise the packet would have several
    /// chances to arrive, and the loss rate would be too low.
    fn for_frame(&mut self, frame: &[u8], contents: &Contents) -> Random {
        let sequence = match contents.is_background {
            true => &mut self.background,
            false => &mut self.traffic,
        };
        let Some(framing) = contents.framing else {
            return sequence.fork();
        };
        let fingerprint = Fingerprint::of(&frame[contents.packet.clone()]);
        let original = (self.latest.take())
            .filter(|(earlier, first, _)| *earlier == fingerprint && *first != framing);
        let latest = original.unwrap_or_else(|| (fingerprint, framing, sequence.fork()));
        self.latest.insert(latest).2.clone()
    }
}

fn flip_one_bit(bytes: &mut [u8], random: &mut Random) {
    if let Some(bit) = random.next_u64().checked_rem(8 * bytes.len() as u64) {
        bytes[(bit / 8) as usize] ^= 1 << (bit % 8);
    }
}
