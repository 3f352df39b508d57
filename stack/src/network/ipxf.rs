//! IPXF (RFC 1791 §4), which fragments and reassembles datagrams that exceed the path MTU.

use crate::counters;
use crate::link::Links;
use crate::network::ipx::{Ipx, Route};
use crate::network::reassembly::{DatagramId, Fragment, Reassembler};
use crate::wire::{ipx, ipxf};
use crate::{Instant, Random};

counters! {
    /// IPXF's counters.
    Counters {
        fragments_in => "ipxfReasmReqds",
        reassembled => "ipxfReasmOKs",
        /// Datagrams dropped as malformed or inconsistent, or that were evicted or timed out.
        failures => "ipxfReasmFails",
        fragmented => "ipxfFragOKs",
        fragments_out => "ipxfFragCreates",
    }
}

pub(crate) struct Ipxf {
    pub reassembler: Reassembler,
    /// A reusable buffer for the datagram that is being fragmented.
    outgoing: Vec<u8>,
    /// Starts at random, so that a restarted node's fragments do not mix with its old ones.
    next_identification: u32,
    counters: Counters,
}

impl Ipxf {
    pub fn new(mut random: Random) -> Self {
        Self {
            reassembler: Reassembler::new(&mut random),
            outgoing: Vec::new(),
            next_identification: random.next_u64() as u32,
            counters: Counters::default(),
        }
    }

    /// Processes a fragment. If that completes a datagram, returns its payload and the header that
    /// it would have had without fragmentation.
    pub fn receive(
        &mut self,
        now: Instant,
        outer: &ipx::Header,
        packet: &[u8],
    ) -> Option<(ipx::Header, Vec<u8>)> {
        self.counters.fragments_in += 1;
        let Ok((header, data)) = ipxf::Header::parse(packet) else {
            self.counters.failures += 1;
            return None;
        };
        let id = DatagramId {
            source: outer.source.into(),
            destination: outer.destination.into(),
            identification: header.identification,
        };
        let total = usize::from(header.datagram_len).saturating_sub(ipx::HEADER_LEN);
        if total == 0 || header.destination_socket == ipxf::SOCKET {
            self.reassembler.discard(id);
            return None;
        }
        let fragment = Fragment {
            offset: header.offset.into(),
            data,
            total: Some(total),
            recipient: header.destination_socket,
            sender: outer.source_socket,
            quote: &[],
        };
        let whole = self.reassembler.add(now, id, &fragment)?;
        self.counters.reassembled += 1;
        let restored = ipx::Header {
            destination_socket: header.destination_socket,
            source_socket: whole.sender,
            ..*outer
        };
        Some((restored, whole.data))
    }

    /// Sends the `len` bytes that `fill` writes. If they fit the route's MTU, they go as one
    /// ordinary IPX packet, without an IPXF header.
    pub fn send(
        &mut self,
        ipx: &mut Ipx,
        links: &mut Links,
        route: &Route,
        header: &ipx::Header,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        if len <= route.max_payload() {
            return fill(ipx.send(links, route, header, len));
        }
        self.outgoing.resize(len, 0);
        fill(&mut self.outgoing);

        let outer = ipx::Header {
            destination_socket: ipxf::SOCKET,
            ..*header
        };
        let mut inner = ipxf::Header {
            offset: 0,
            identification: self.next_identification,
            destination_socket: header.destination_socket,
            datagram_len: (ipx::HEADER_LEN + len) as u16,
        };
        for chunk in self.outgoing.chunks(route.max_payload() - ipxf::HEADER_LEN) {
            let packet = ipx.send(links, route, &outer, ipxf::HEADER_LEN + chunk.len());
            inner.emit(packet).copy_from_slice(chunk);
            inner.offset += chunk.len() as u16;
            self.counters.fragments_out += 1;
        }
        self.next_identification = self.next_identification.wrapping_add(1);
        self.counters.fragmented += 1;
    }

    pub fn counters(&self) -> Counters {
        Counters {
            failures: self.counters.failures + self.reassembler.failures,
            ..self.counters
        }
    }
}
