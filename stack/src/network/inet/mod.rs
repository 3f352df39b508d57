//! The IPv4 network layer of a host (RFC 791, RFC 1122 §3). It forwards nothing.

mod arp;
mod arp_queue;
mod fragments;
mod icmp;
mod routes;

use std::borrow::Cow;
use std::net::Ipv4Addr;

use ipxaddress::{NetworkNumber, Node};

use self::arp::Arp;
use self::arp_queue::PendingDatagram;
use self::fragments::Fragments;
pub(crate) use self::icmp::{Icmp, UnreachableKind};
pub(crate) use self::routes::{Delivery, Route, is_local};
use self::routes::{is_broadcast, is_martian};
use crate::counters;
use crate::link::{LOOPBACK, Links, Packet};
use crate::network::{Arrival, IcmpError, LinkId, Path, SendError};
use crate::wire::Protocol;
use crate::wire::ipv4::Header;
use crate::{Instant, Random};

/// Every host takes a datagram of this size.
pub(crate) const MIN_MTU: usize = 576;

/// RFC 1122 §3.2.2: an error quotes the header and at least this much data, both unchanged.
const MIN_QUOTED_DATA: usize = 8;

const TIME_TO_LIVE: u8 = 64;

counters! {
    /// What the IPv4 layer has seen.
    Counters {
        in_receives => "ipInReceives",
        /// Too short, or a wrong version, length or checksum.
        in_header_errors => "ipInHdrErrors",
        /// For another host, or from an address that no other host can have.
        in_address_errors => "ipInAddrErrors",
        in_unknown_protocols => "ipInUnknownProtos",
        out_requests => "ipOutRequests",
        no_routes => "ipOutNoRoutes",
    }
}

/// A whole datagram for this node.
pub(crate) struct Datagram<'a> {
    pub header: Header,
    /// The packet as it arrived, or the start of fragment zero, for an error to quote.
    quote: Cow<'a, [u8]>,
    pub data: Cow<'a, [u8]>,
    broadcast: bool,
}

impl Datagram<'_> {
    pub fn arrival(&self) -> Arrival {
        Arrival {
            path: Path {
                local: self.header.destination.into(),
                remote: self.header.source.into(),
            },
            link_network: NetworkNumber::LOCAL,
            broadcast: self.broadcast,
        }
    }
}

/// Bad news of a packet that we sent, for its transport.
pub(crate) struct ErrorReport<'a> {
    pub protocol: Protocol,
    pub path: Path,
    /// The start of the transport's header.
    pub quoted: &'a [u8],
    pub error: IcmpError,
}

impl<'a> ErrorReport<'a> {
    fn about(header: &Header, quoted: &'a [u8], error: IcmpError) -> Option<Self> {
        // A later fragment has data where the ports would be.
        let protocol = Protocol::from_ip_number(header.protocol).filter(|_| header.offset == 0)?;
        let path = Path {
            local: header.source.into(),
            remote: header.destination.into(),
        };
        Some(Self {
            protocol,
            path,
            quoted,
            error,
        })
    }
}

pub(crate) struct Inet {
    arp: Arp,
    fragments: Fragments,

    counters: Counters,
}

impl Inet {
    pub fn new(mut random: Random) -> Self {
        Self {
            arp: Arp::new(&mut random),
            fragments: Fragments::new(&mut random),

            counters: Counters::default(),
        }
    }

    /// The datagram that a packet is or completes, if it is sound and for this node.
    pub fn receive<'a>(
        &mut self,
        now: Instant,
        links: &Links,
        link: LinkId,
        incoming: &Packet<'a>,
    ) -> Option<Datagram<'a>> {
        self.counters.in_receives += 1;
        let Ok((mut header, data)) = Header::parse(incoming.bytes) else {
            self.counters.in_header_errors += 1;
            return None;
        };
        let mut broadcast = false;
        if link != LOOPBACK {
            let own = links[link].config.ipv4?;
            broadcast = is_broadcast(own, header.destination);
            // RFC 1122 §3.3.6: a frame for every station must hold a datagram for every host.
            let unicast = header.destination == own.addr() && !incoming.broadcast;
            if !(unicast || broadcast) || is_martian(links, header.source) {
                self.counters.in_address_errors += 1;
                return None;
            }
        }
        let (quote, data) = if header.is_fragment() {
            let quote = Header::start_of(incoming.bytes, data.len().min(MIN_QUOTED_DATA));
            // No error is sent about a broadcast, so nothing is kept for one.
            let quote = if broadcast { &[] } else { quote };
            let whole = self.fragments.receive(now, &header, data, quote)?;
            (header.more_fragments, header.offset) = (false, 0);
            (whole.quote.into(), whole.data.into())
        } else {
            (
                Header::start_of(incoming.bytes, data.len()).into(),
                data.into(),
            )
        };
        Some(Datagram {
            header,
            quote,
            data,
            broadcast,
        })
    }

    /// Takes in an ARP message, and sends what waited for it.
    pub fn receive_arp(&mut self, now: Instant, links: &mut Links, link: LinkId, packet: &[u8]) {
        let Some((mac, pending)) = self.arp.receive(now, links, link, packet) else {
            return;
        };
        for PendingDatagram { header, data } in pending {
            let copy = |packet: &mut [u8]| packet.copy_from_slice(&data);
            (self.fragments).send(&mut links[link], mac, &header, data.len(), copy);
        }
    }

    /// The header of a datagram to [`send`](Self::send).
    pub fn header(protocol: u8, source: Ipv4Addr, destination: Ipv4Addr) -> Header {
        Header {
            source,
            destination,
            protocol,
            time_to_live: TIME_TO_LIVE,
            // RFC 6864 §4.1: it means nothing in a packet that cannot be cut up.
            identification: 0,
            // RFC 1191 §3: TCP fits its segments to the path instead.
            dont_fragment: protocol == Protocol::Tcp.ip_number(),
            more_fragments: false,
            offset: 0,
        }
    }

    /// Sends the `len` bytes that `fill` writes, or holds them while ARP finds the neighbour.
    pub fn send(
        &mut self,
        now: Instant,
        links: &mut Links,
        mut header: Header,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        let route = Route::to(links, header.destination);
        let Some(route) = route.filter(|route| !header.dont_fragment || len <= route.max_payload)
        else {
            self.counters.no_routes += 1;
            return Err(SendError::NoRoute);
        };
        let interface = &mut links[route.link];
        if interface.is_full() {
            return Err(SendError::Busy(route.link));
        }
        self.counters.out_requests += 1;
        if !header.dont_fragment {
            header.identification = self.fragments.next_identification(header.destination);
        }
        let mac = match route.delivery {
            Delivery::Neighbour => self.arp.resolve(now, interface, header.destination),
            Delivery::Broadcast | Delivery::PointToPoint => Some(Node::BROADCAST),
        };
        if let Some(mac) = mac {
            self.fragments.send(interface, mac, &header, len, fill);
        } else {
            let mut data = vec![0; len];
            fill(&mut data);
            self.arp
                .enqueue(now, links, route.link, PendingDatagram { header, data });
        }
        Ok(())
    }

    /// Runs the timers that are due, and reports each packet whose neighbour was not found.
    pub fn poll(&mut self, now: Instant, links: &mut Links, mut report: impl FnMut(ErrorReport)) {
        self.arp
            .poll(now, links, |PendingDatagram { header, data }| {
                if let Some(error_report) = ErrorReport::about(header, data, IcmpError::Unreachable)
                {
                    report(error_report);
                }
            });
    }

    /// Drops one datagram whose reassembly has timed out, and returns the bytes for ICMP to quote.
    fn expire_reassembly(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.fragments.reassembler.expire_one(now)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [self.arp.deadline(), self.fragments.reassembler.deadline()];
        deadlines.into_iter().flatten().min()
    }

    pub fn reassembly_bytes(&self) -> usize {
        self.fragments.reassembler.bytes()
    }

    pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        (self.counters.named())
            .chain(self.fragments.counters().named())
            .chain(self.arp.counters().named())
    }
}
