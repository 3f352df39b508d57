//! IPXF, the fragmentation layer of IPX (RFC 1791 §4). It fragments and reassembles datagrams that
//! exceed the path MTU.

use crate::counters;
use crate::drops::{DropReason, ReassemblyFailure, validate};
use crate::link::{Direction, Links, TrafficClass};
use crate::network::ipx::{Ipx, Route};
use crate::network::reassembly::{DatagramId, Fragment, Reassembler};
use crate::wire::{ipx, ipxf};
use crate::{Instant, Random};

counters! {
    /// IPXF's counters.
    Counters {
        fragments_in => "ipxfReasmReqds",
        reassembled => "ipxfReasmOKs",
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
    pub counters: Counters,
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

    /// Processes a fragment, whose IPX header is `outer`. If that completes a datagram, returns its
    /// payload and the header that it would have had without fragmentation.
    pub fn receive(
        &mut self,
        now: Instant,
        outer: &ipx::Header,
        packet: &[u8],
    ) -> Result<Option<(ipx::Header, Vec<u8>)>, DropReason> {
        self.counters.fragments_in += 1;
        let id = |header: &ipxf::Header| DatagramId {
            source: outer.source.into(),
            destination: outer.destination.into(),
            identification: header.identification,
        };
        // An invalid fragment also discards the earlier fragments of its datagram, if its header is
        // complete enough to say which datagram that is.
        let (header, data) = validate::ipxf(packet).inspect_err(|_| {
            if let Ok((header, _)) = ipxf::Header::parse(packet) {
                self.reassembler.discard(id(&header));
            }
        })?;
        let fragment = Fragment {
            offset: header.offset.into(),
            data,
            total: Some(header.payload_len()),
            recipient: header.destination_socket,
            sender: outer.source_socket,
            // IPX has no ICMP errors, so there is nothing to quote.
            quote: &[],
        };
        let added = self.reassembler.add(now, id(&header), &fragment);
        let Some(whole) = added.map_err(|failure| drop_reason_for(&header, data.len(), failure))?
        else {
            return Ok(None);
        };
        self.counters.reassembled += 1;
        let restored = ipx::Header {
            destination_socket: header.destination_socket,
            source_socket: whole.sender,
            ..*outer
        };
        Ok(Some((restored, whole.data)))
    }

    /// Abandons the incomplete datagrams that have timed out. Records a drop for each of them, and
    /// for each datagram that the reassembler has evicted.
    pub fn poll(&mut self, now: Instant, links: &mut Links) {
        while let Some(datagram) = self.reassembler.next_abandoned(now) {
            let id = datagram.id.identification;
            let reason = match datagram.failure {
                ReassemblyFailure::TimedOut {
                    arrived,
                    gap,
                    total,
                } => {
                    let dg_len = ipx::HEADER_LEN + total.unwrap_or_default();
                    DropReason::IpxfTimeout {
                        id,
                        dg_len,
                        arrived,
                        gap,
                    }
                }
                _ => DropReason::IpxfEvicted { id },
            };
            links.discard(Direction::In, reason, datagram.id.hosts());
        }
    }

    /// Sends the `len` bytes that `fill` writes. If they fit the route's MTU, they go as one
    /// ordinary IPX packet, without an IPXF header.
    pub fn send(
        &mut self,
        ipx: &mut Ipx,
        links: &mut Links,
        (class, route): (TrafficClass, &Route),
        header: &ipx::Header,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        if len <= route.max_payload() {
            return fill(ipx.send(links, (class, route), header, len));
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
            let packet = ipx.send(
                links,
                (class, route),
                &outer,
                ipxf::HEADER_LEN + chunk.len(),
            );
            inner.emit(packet).copy_from_slice(chunk);
            inner.offset += chunk.len() as u16;
            self.counters.fragments_out += 1;
        }
        self.next_identification = self.next_identification.wrapping_add(1);
        self.counters.fragmented += 1;
    }
}

/// Explains, in IPXF's terms, why the reassembler has refused a fragment of `len` bytes.
fn drop_reason_for(header: &ipxf::Header, len: usize, failure: ReassemblyFailure) -> DropReason {
    let (offset, dg_len) = (header.offset, header.datagram_len);
    match failure {
        ReassemblyFailure::LengthDiffers { earlier, .. } => DropReason::IpxfLengthDiffers {
            offset,
            dg_len,
            earlier: ipx::HEADER_LEN + earlier,
        },
        ReassemblyFailure::RecipientDiffers { stated, earlier } => DropReason::IpxfSocketDiffers {
            offset,
            dg_len,
            socket: stated,
            earlier,
        },
        ReassemblyFailure::DataDiffers { at } => DropReason::IpxfDataDiffers { offset, dg_len, at },
        _ => DropReason::IpxfPastEnd {
            offset,
            len,
            dg_len,
        },
    }
}
