//! IPv4 for a host (RFC 791, RFC 1122 §3). It does not forward packets. On Ethernet it sends only
//! within the attached subnet, and never through a router.
//!
//! Start with [`Inet::receive`] and [`Inet::send`]. `routes.rs` chooses the link, `arp.rs` finds
//! the destination's MAC address while datagrams wait in `arp_queue.rs`, and `fragments.rs` handles
//! large datagrams. [`Icmp`] runs on top of [`Inet`].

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
use crate::drops::{DropReason, validate};
use crate::link::{Direction, Discarded, LOOPBACK, Links, Packet, TrafficClass};
use crate::network::reassembly::Abandoned;
use crate::network::{Arrival, IcmpError, IpOptions, LinkId, Path, SendError};
use crate::wire::Protocol;
use crate::wire::ipv4::Header;
use crate::{Instant, Random};

/// The datagram size that every host must accept.
pub(crate) const MIN_MTU: usize = 576;

/// An ICMP error must quote the header and at least this much data, both unchanged (RFC 1122
/// §3.2.2).
const MIN_QUOTED_DATA: usize = 8;

const DEFAULT_TIME_TO_LIVE: u8 = 64;

counters! {
    /// The IPv4 layer's counters.
    Counters {
        in_receives => "ipInReceives",
        out_requests => "ipOutRequests",
    }
}

/// A complete datagram for this node, reassembled if necessary.
pub(crate) struct Datagram<'a> {
    pub header: Header,
    /// The bytes for an ICMP error to quote: the packet as it arrived, or the start of fragment
    /// zero (the one at offset 0).
    quote: Cow<'a, [u8]>,
    pub data: Cow<'a, [u8]>,
    broadcast: bool,
}

impl Datagram<'_> {
    pub fn ip_options(&self) -> IpOptions {
        IpOptions {
            type_of_service: self.header.type_of_service,
            time_to_live: self.header.time_to_live.try_into().ok(),
            dont_fragment: Some(self.header.dont_fragment),
        }
    }

    /// The datagram's addresses, for its transport. IPv4 has no IPX network number, so
    /// `link_network` is 0.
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

/// Tells a transport that a packet it sent could not be delivered.
pub(crate) struct ErrorReport<'a> {
    pub protocol: Protocol,
    pub path: Path,
    /// The start of the transport's header.
    pub quoted: &'a [u8],
    pub error: IcmpError,
}

impl<'a> ErrorReport<'a> {
    /// The report for a packet that we sent with `header`, or `None` if it was not TCP or UDP.
    fn about(header: &Header, quoted: &'a [u8], error: IcmpError) -> Option<Self> {
        // Only fragment zero contains the ports, which the transport needs to find its socket.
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

/// The state of the stack's own IPv4, which is separate from the Linux kernel's.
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

    /// Processes a received packet. Returns a datagram if the packet is either unfragmented or the
    /// last missing fragment.
    pub fn receive<'a>(
        &mut self,
        now: Instant,
        links: &Links,
        link: LinkId,
        incoming: &Packet<'a>,
    ) -> Result<Option<Datagram<'a>>, DropReason> {
        self.counters.in_receives += 1;
        let (mut header, data) = validate::ipv4(incoming.bytes)?;
        let mut broadcast = false;
        if let Some(own) = links[link].config.ipv4.filter(|_| link != LOOPBACK) {
            let Header {
                source,
                destination,
                ..
            } = header;
            broadcast = is_broadcast(own, destination);
            if !broadcast && destination != own.addr() {
                let own = own.addr();
                return Err(DropReason::IpOtherHost { destination, own });
            } else if !broadcast && incoming.broadcast {
                // Drop a link-layer broadcast whose destination is not an IP broadcast address
                // (RFC 1122 §3.3.6).
                return Err(DropReason::IpUnicastInBroadcast);
            } else if is_martian(links, source) {
                return Err(DropReason::IpBadSource { source });
            }
        }
        let (quote, data) = if header.is_fragment() {
            let quote = Header::start_of(incoming.bytes, data.len().min(MIN_QUOTED_DATA));
            // No ICMP error is ever sent about a broadcast, so keep no quote for it.
            let quote = if broadcast { &[] } else { quote };
            let added = self.fragments.receive(now, &header, data, quote);
            let Some(whole) =
                added.map_err(|failure| DropReason::IpReassemblyFailed { failure })?
            else {
                return Ok(None);
            };
            (header.more_fragments, header.offset) = (false, 0);
            (whole.quote.into(), whole.data.into())
        } else {
            (
                Header::start_of(incoming.bytes, data.len()).into(),
                data.into(),
            )
        };
        Ok(Some(Datagram {
            header,
            quote,
            data,
            broadcast,
        }))
    }

    /// Processes an ARP message, and sends the datagrams that were waiting for its sender's
    /// address.
    pub fn receive_arp(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let (mac, pending) = self.arp.receive(now, links, link, packet)?;
        for PendingDatagram { header, data } in pending {
            let copy = |packet: &mut [u8]| packet.copy_from_slice(&data);
            (self.fragments).send(&mut links[link], mac, &header, data.len(), copy);
        }
        Ok(())
    }

    /// Builds the header of a datagram for [`send`](Self::send).
    pub fn header(protocol: u8, source: Ipv4Addr, destination: Ipv4Addr, ip: IpOptions) -> Header {
        Header {
            source,
            destination,
            protocol,
            type_of_service: ip.type_of_service,
            time_to_live: ip.time_to_live.map_or(DEFAULT_TIME_TO_LIVE, u8::from),
            // `send` fills this in, unless Don't Fragment makes it meaningless (RFC 6864 §4.1).
            identification: 0,
            // By default, TCP uses path MTU discovery instead of fragmentation (RFC 1191 §3).
            dont_fragment: ip
                .dont_fragment
                .unwrap_or(protocol == Protocol::Tcp.ip_number()),
            more_fragments: false,
            offset: 0,
        }
    }

    /// Sends the `len` bytes that `fill` writes, or queues them until ARP has resolved the
    /// destination.
    pub fn send(
        &mut self,
        now: Instant,
        links: &mut Links,
        mut header: Header,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        let route = match Route::to(links, header.destination) {
            Some(route) if !header.dont_fragment || len <= route.max_payload => route,
            unusable => {
                let reason = match unusable.map(|route| route.max_payload) {
                    Some(max) => DropReason::IpRouteTooSmall { len, max },
                    None => DropReason::IpNoRoute,
                };
                let what = Discarded::between_hosts(header.source, header.destination);
                links.discard(Direction::Out, reason, what);
                return Err(SendError::NoRoute);
            }
        };
        let interface = &mut links[route.link];
        if interface.is_full(TrafficClass::of_ip(header.protocol)) {
            return Err(SendError::Busy(route.link));
        }
        self.counters.out_requests += 1;
        if !header.dont_fragment {
            header.identification = self.fragments.next_identification(header.destination);
        }
        let mac = match route.delivery {
            Delivery::Neighbour => self.arp.resolve(now, interface, header.destination),
            // A point-to-point link ignores the MAC address.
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

    /// Runs ARP's timers, and calls `report` for each TCP or UDP datagram whose destination did not
    /// reply to ARP.
    pub fn poll(&mut self, now: Instant, links: &mut Links, mut report: impl FnMut(ErrorReport)) {
        self.arp
            .poll(now, links, |PendingDatagram { header, data }| {
                if let Some(error_report) = ErrorReport::about(header, data, IcmpError::Unreachable)
                {
                    report(error_report);
                }
            });
    }

    /// Drops one datagram whose reassembly has timed out or was evicted, and returns the bytes for
    /// ICMP to quote. They are empty if no ICMP error is due: the datagram was evicted, was a
    /// broadcast, or lacks fragment zero.
    fn expire_reassembly(&mut self, now: Instant, links: &mut Links) -> Option<Vec<u8>> {
        let Abandoned { id, failure, quote } = self.fragments.reassembler.next_abandoned(now)?;
        links.discard(
            Direction::In,
            DropReason::IpReassemblyFailed { failure },
            id.hosts(),
        );
        Some(quote)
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
            .chain(self.fragments.counters.named())
            .chain(self.arp.counters.named())
    }
}
