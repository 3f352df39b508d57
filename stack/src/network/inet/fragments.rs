//! IPv4 fragmentation and reassembly (RFC 791 §3.2).

use std::hash::BuildHasher;
use std::net::Ipv4Addr;

use ipxaddress::Node;

use crate::counters;
use crate::drops::ReassemblyFailure;
use crate::link::{Interface, Payload, TrafficClass};
use crate::network::reassembly::{DatagramId, Fragment, Reassembled, Reassembler};
use crate::support::random::Key;
use crate::wire::ipv4::{FRAGMENT_UNIT, HEADER_LEN, Header, MAX_PAYLOAD};
use crate::{Instant, Random};

/// The number of counters from which the IP header's Identification field is taken. All
/// destinations share them.
const ID_COUNTERS: usize = 256;

counters! {
    /// The counters of IPv4 fragmentation and reassembly.
    Counters {
        fragments_in => "ipReasmReqds",
        reassembled => "ipReasmOKs",
        fragmented => "ipFragOKs",
        fragments_out => "ipFragCreates",
    }
}

pub(crate) struct Fragments {
    pub reassembler: Reassembler,
    /// A reusable buffer for the datagram that is being fragmented.
    outgoing: Vec<u8>,
    /// The counters that give datagrams their identifications. A keyed hash of the destination
    /// selects the counter, so that one peer can seldom predict the identifications that another
    /// peer gets.
    identifications: [u16; ID_COUNTERS],
    key: Key,
    pub counters: Counters,
}

impl Fragments {
    pub fn new(random: &mut Random) -> Self {
        Self {
            reassembler: Reassembler::new(random),
            outgoing: Vec::new(),
            identifications: std::array::from_fn(|_| random.next_u64() as u16),
            key: random.key(),
            counters: Counters::default(),
        }
    }

    /// Processes a fragment, and returns the datagram if it is now complete. `quote` is the part of
    /// the fragment that an ICMP error would include.
    pub(super) fn receive(
        &mut self,
        now: Instant,
        header: &Header,
        data: &[u8],
        quote: &[u8],
    ) -> Result<Option<Reassembled>, ReassemblyFailure> {
        self.counters.fragments_in += 1;
        let id = DatagramId {
            source: header.source.into(),
            destination: header.destination.into(),
            // An identification is unique only within one protocol.
            identification: u32::from(header.protocol) << 16 | u32::from(header.identification),
        };
        let end = header.offset + data.len();
        // Offsets count units of 8 bytes. So if a fragment other than the last ends between two
        // units, the next fragment cannot start where it ends.
        let leaves_a_gap = header.more_fragments && !end.is_multiple_of(FRAGMENT_UNIT);
        if data.is_empty() || leaves_a_gap || end > MAX_PAYLOAD {
            self.reassembler.discard(id);
            let (offset, len) = (header.offset, data.len());
            return Err(ReassemblyFailure::BadFragment { offset, len });
        }
        let fragment = Fragment {
            offset: header.offset,
            data,
            total: (!header.more_fragments).then_some(end),
            recipient: header.protocol.into(),
            // Only IPX has a source socket in its network header.
            sender: 0,
            quote,
        };
        let whole = self.reassembler.add(now, id, &fragment)?;
        self.counters.reassembled += u64::from(whole.is_some());
        Ok(whole)
    }

    /// The identification for a new datagram that we or a router may fragment.
    pub(super) fn next_identification(&mut self, destination: Ipv4Addr) -> u16 {
        let last = &mut self.identifications[self.key.hash_one(destination) as usize % ID_COUNTERS];
        *last = last.wrapping_add(1);
        *last
    }

    /// Sends the `len` bytes that `fill` writes, in fragments if they and the header exceed the
    /// link's MTU.
    pub(super) fn send(
        &mut self,
        interface: &mut Interface,
        to: Node,
        header: &Header,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let class = TrafficClass::of_ip(header.protocol);
        let room = interface.config.mtu - HEADER_LEN;
        if len <= room {
            return fill(header.emit(interface.send(class, Payload::Ipv4, to, HEADER_LEN + len)));
        }
        self.outgoing.resize(len, 0);
        fill(&mut self.outgoing);

        let mut header = *header;
        for chunk in self.outgoing.chunks(room - room % FRAGMENT_UNIT) {
            header.more_fragments = header.offset + chunk.len() < len;
            let packet = interface.send(class, Payload::Ipv4, to, HEADER_LEN + chunk.len());
            header.emit(packet).copy_from_slice(chunk);
            header.offset += chunk.len();
            self.counters.fragments_out += 1;
        }
        self.counters.fragmented += 1;
    }
}
