//! The stations (other machines or programs) from which a link has received packets.

use std::net::SocketAddrV4;

use hashlink::LruCache;
use ipxaddress::{NetworkNumber, Node};

use super::Framing;
use super::fingerprint::COPY_WINDOW;
use crate::Instant;
use crate::support::random::Key;
use crate::wire::{ipx, rip, sap};

/// The most stations to remember. The least recently seen is evicted first.
const MAX_STATIONS: usize = 4096;

/// What is known of one station.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Station {
    /// The source network of the latest packet that the station sent from its own node address.
    pub network: Option<NetworkNumber>,
    /// On Ethernet, the framing (frame type) of its latest packet. If that was sent in several
    /// framings, this is the first of them.
    pub framing: Option<Framing>,
    /// The station's UDP address, if it is a client of our DOSBox server.
    pub remote: Option<SocketAddrV4>,
    /// When its latest IPX packet arrived.
    pub last_packet_at: Instant,
    /// How many IPX packets the link has received from it.
    pub packets: u64,
}

/// The stations of one link, by node address.
pub(crate) struct Stations(LruCache<Node, Station, Key>);

impl Stations {
    pub fn new(key: Key) -> Self {
        Self(LruCache::with_hasher(MAX_STATIONS, key))
    }

    /// Records an IPX packet from the station `from`. `header` is `None` if the packet is
    /// malformed.
    pub fn record(
        &mut self,
        now: Instant,
        from: Node,
        framing: Option<Framing>,
        header: Option<&ipx::Header>,
    ) -> &mut Station {
        let station = self.entry(from);
        // A station may send its broadcasts and its routing packets (RIP and SAP) in several
        // framings at once. It starts with the framing that it prefers, so keep that one.
        let may_be_copy = |header: &ipx::Header| {
            header.destination.node == Node::BROADCAST
                || [rip::SOCKET, sap::SOCKET].contains(&header.source_socket)
        };
        let is_in_burst = station.packets > 0 && now - station.last_packet_at < COPY_WINDOW;
        if !(is_in_burst && header.is_some_and(may_be_copy)) {
            station.framing = framing;
        }
        // Take the network number only from a packet that the station has sent from its own address
        // on this link. A router's other packets have other source networks: it forwards packets,
        // and sends from an address on its internal (virtual) network.
        if let Some(header) = header.filter(|it| it.hops == 0 && it.source.node == from) {
            station.network = Some(header.source.network);
        }
        (station.last_packet_at, station.packets) = (now, station.packets + 1);
        station
    }

    /// Records the source in a packet's IPX header as a station, for links whose frames have no
    /// addresses. A forwarded packet is ignored, because its source is on another network.
    pub fn record_source(&mut self, now: Instant, header: &ipx::Header) {
        let source = header.source.node;
        if header.hops == 0 && ![Node::default(), Node::BROADCAST].contains(&source) {
            self.record(now, source, None, Some(header));
        }
    }

    /// Records that a station has this address, though it may never send IPX. A DOSBox server that
    /// is bridged to this Ethernet then does not give the address to any of its clients.
    pub fn record_address(&mut self, node: Node) {
        self.entry(node);
    }

    pub fn contains(&self, node: Node) -> bool {
        self.0.peek(&node).is_some()
    }

    /// The stations that have sent IPX, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (Node, Station)> {
        let all = self.0.iter().map(|(&node, &station)| (node, station));
        all.filter(|(_, station)| station.packets > 0)
    }

    /// Finds or adds a station, and makes it the most recently seen.
    fn entry(&mut self, node: Node) -> &mut Station {
        // Consecutive frames mostly come from one station, which then needs no hash lookup.
        let is_newest = (self.0.iter().next_back()).is_some_and(|(&newest, _)| newest == node);
        if !is_newest && self.0.get(&node).is_none() {
            self.0.insert(node, Station::default());
        }
        let newest = self.0.iter_mut().next_back();
        newest.expect("the station was just found or added").1
    }
}
