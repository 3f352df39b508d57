//! The `auto` framing mode, which learns the framing that each station on an Ethernet uses. A
//! *framing* is one of the four ways to put an IPX packet in an Ethernet frame.
//!
//! Until it has learned something about a station's framing, the link sends to it in all four.
//! Other `auto` stations do the same, so the link must also recognise the copies that they send.
//!
//! A *probe* is a broadcast request of RIP (IPX's routing protocol) or of SAP (its Service
//! Advertising Protocol). At start-up, a station sends its probes in several framings, so they show
//! which framings it might use, but not which one it will. An *ordinary packet* does show that: it
//! is any packet other than a probe or the reply to one.

use std::collections::VecDeque;

use hashlink::LruCache;
use ipxaddress::{IpxAddress, Node};

use super::fingerprint::{COPY_WINDOW, Fingerprint};
use super::{Framing, Framings, Interface};
use crate::Instant;
use crate::support::random::Key;
use crate::wire::{ipx, rip, sap};

/// The most stations to remember. The least recently seen is evicted first.
const MAX_STATIONS: usize = 4096;

/// How many packets to remember, so as to recognise their copies. A copy directly follows its
/// original, unless another station's packets come between.
const MAX_RECENT: usize = 32;

/// Whether a packet repeats a recent one in another framing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CopyCheck {
    Original,
    Copy,
    /// A copy of a probe or of the reply to one. This node's RIP and SAP need every copy, because
    /// each framing on one Ethernet may be a separate IPX network.
    RoutingCopy,
}

#[derive(Default)]
struct Station {
    /// The framing of the station's latest ordinary packet. Until there is one, the first reply to
    /// a probe counts as ordinary.
    framing: Option<Framing>,
    /// The framings of the station's latest round of probes, which is a series with no gap longer
    /// than [`COPY_WINDOW`]. Any ordinary packet clears this.
    probes: Framings,
    /// When the station's latest probe arrived.
    last_probe: Instant,
    /// Whether the station is in `auto` mode too, and so treats all framings as one network. It is
    /// set when the station has probed in all four framings and its SAP query asks for all
    /// services. No other kind of station does both. A NetWare server asks only in the framings
    /// that it is configured for. A station that is choosing its framing, as Windows does when it
    /// starts, asks just for routes or for the nearest server, not for all services.
    is_auto: bool,
    /// Whether [`AutoFraming::announce_framing`] has answered the station's latest round of probes.
    is_answered: bool,
}

impl Station {
    /// The framing of the station's ordinary packets, or else that of its probes if they all had
    /// the same one.
    fn known_framing(&self) -> Option<Framing> {
        match self.framing {
            // Trust the known framing unless the station's later probes left it out, which shows
            // that the station was restarted with another.
            Some(known) if self.probes.is_empty() || self.probes.contains(known.into()) => {
                Some(known)
            }
            _ => (self.probes.each().next()).filter(|&only| self.probes == only.into()),
        }
    }
}

/// A packet that may be followed by copies.
#[derive(Clone, Copy)]
struct Original {
    fingerprint: Fingerprint,
    framing: Framing,
    at: Instant,
    /// The value of [`RecentPackets::unicasts_sent`] when the packet arrived.
    unicasts_sent: u64,
}

#[derive(Default)]
struct RecentPackets {
    /// The latest packet is first.
    originals: VecDeque<Original>,
    /// How many unicast packets the link has sent.
    unicasts_sent: u64,
}

impl RecentPackets {
    fn add(&mut self, now: Instant, framing: Framing, packet: &[u8]) {
        self.originals.truncate(MAX_RECENT - 1);
        self.originals.push_front(Original {
            fingerprint: Fingerprint::of(packet),
            framing,
            at: now,
            unicasts_sent: self.unicasts_sent,
        });
    }

    /// Returns the recent packet that `packet` repeats in another framing. If there is none,
    /// records `packet` as an original.
    fn find_or_add(&mut self, now: Instant, framing: Framing, packet: &[u8]) -> Option<Original> {
        let fingerprint = Fingerprint::of(packet);
        let original = self.originals.iter().copied().find(|it| {
            it.framing != framing && now - it.at < COPY_WINDOW && it.fingerprint == fingerprint
        });
        if original.is_none() {
            self.add(now, framing, packet);
        }
        original
    }
}

/// What one `auto` link has learned about its stations.
pub(super) struct AutoFraming {
    stations: LruCache<Node, Station, Key>,
    /// Every framing that any station has used for an ordinary packet.
    seen: Framings,
    /// Whether any station has been [`Station::is_auto`].
    has_auto_station: bool,
    /// The MAC address and IPX address of an `auto` station that has just probed, until
    /// [`Self::announce_framing`] answers it.
    new_auto_station: Option<(Node, IpxAddress)>,
    recent: RecentPackets,
}

impl AutoFraming {
    /// `key` is the random key of the station table's hash function.
    pub fn new(key: Key) -> Self {
        Self {
            stations: LruCache::with_hasher(MAX_STATIONS, key),
            seen: Framings::empty(),
            has_auto_station: false,
            new_auto_station: None,
            recent: RecentPackets::default(),
        }
    }

    /// Learns the framing of the station with the MAC address `from`, and tells whether its IPX
    /// packet is a copy. `broadcast` says that the frame was sent to the broadcast MAC address.
    pub fn learn(
        &mut self,
        now: Instant,
        from: Node,
        framing: Framing,
        broadcast: bool,
        packet: &[u8],
    ) -> CopyCheck {
        // Fast path: another unicast from the latest station, in the framing that we already know.
        if let Some(station) = self.newest(from).filter(|_| !broadcast)
            && station.framing == Some(framing)
            && station.probes.is_empty()
        {
            self.recent.add(now, framing, packet);
            return CopyCheck::Original;
        }
        let Ok((header, data)) = ipx::Header::parse(packet) else {
            return CopyCheck::Original;
        };
        if !self.stations.contains_key(&from) {
            self.stations.insert(from, Station::default());
        }
        let Some(station) = self.stations.get_mut(&from) else {
            return CopyCheck::Original;
        };
        let original = self.recent.find_or_add(now, framing, packet);
        // The result to return if the packet turns out to be a probe or the reply to one.
        let routing_check = original.map_or(CopyCheck::Original, |_| CopyCheck::RoutingCopy);
        // A station that is searching for a router probes in every framing, so a probe does not
        // show which one it will use.
        if let Some(request) = Request::parse(&header, data).filter(|_| broadcast) {
            if now - std::mem::replace(&mut station.last_probe, now) > COPY_WINDOW {
                (station.probes, station.is_answered) = (Framings::empty(), false);
            }
            station.probes |= framing.into();
            if request == Request::AllServices {
                station.is_auto = station.probes == Framings::all();
                self.has_auto_station |= station.is_auto;
                if station.is_auto && !std::mem::replace(&mut station.is_answered, true) {
                    self.new_auto_station = Some((from, header.source));
                }
            }
            return routing_check;
        }
        // A unicast from RIP's or SAP's socket is taken to be a reply to a probe. Our own probes
        // may get a reply in every framing, so a reply must not change a known framing.
        let is_answer = !broadcast && [rip::SOCKET, sap::SOCKET].contains(&header.source_socket);
        if is_answer && station.framing.is_some() {
            return routing_check;
        }
        // A repeated broadcast is always a copy. A unicast that is repeated in another framing may
        // instead be a retry by a station that missed our answer to the original, and has changed
        // its framing. We take it for a copy if the sender is an `auto` station. We may have missed
        // the probes that show `auto` mode, so we also take it for a copy if we have sent no
        // unicast since the original, because then there was no answer to miss.
        let is_unanswered = |it: Original| it.unicasts_sent == self.recent.unicasts_sent;
        if original.is_some_and(|it| broadcast || station.is_auto || is_unanswered(it)) {
            return CopyCheck::Copy;
        }
        self.seen |= framing.into();
        (station.framing, station.probes) = (Some(framing), Framings::empty());
        CopyCheck::Original
    }

    /// If another `auto` station has just probed, sends it a unicast SAP query for host names. Only
    /// the query's framing matters: the station learns our framing from it, even if we have nothing
    /// to advertise in reply to the probe, and then sends to us in that one framing instead of all
    /// four. We send a query and not an empty SAP response, which would work too, because Wireshark
    /// reports an empty response as malformed.
    pub fn announce_framing(&mut self, interface: &mut Interface) {
        let Some((node, destination)) = self.new_auto_station.take() else {
            return;
        };
        let header = ipx::Header {
            hops: 0,
            packet_type: ipx::PACKET_EXCHANGE,
            destination,
            destination_socket: sap::SOCKET,
            source: interface.config.address(),
            source_socket: sap::SOCKET,
        };
        let query = sap::Message::Query {
            nearest: false,
            service_type: sap::HOST_TYPE,
        };
        if interface.admit_control(destination) {
            interface.send_control(node.into(), &header, &query.emit());
        }
    }

    /// Records that the link has sent a unicast packet.
    pub fn on_unicast_sent(&mut self) {
        self.recent.unicasts_sent += 1;
    }

    /// The entry of `node`, if it is the most recently seen station. This avoids a hash lookup.
    fn newest(&self, node: Node) -> Option<&Station> {
        let (&newest, station) = self.stations.iter().next_back()?;
        (newest == node).then_some(station)
    }

    fn station(&self, node: Node) -> Option<&Station> {
        self.newest(node).or_else(|| self.stations.peek(&node))
    }

    /// The framings that a station probably uses. For an unknown station or a broadcast, that is
    /// every framing that an ordinary packet has used, or Ethernet II if none has arrived.
    pub fn likely_framings(&self, to: Node) -> Framings {
        match self.station(to).and_then(Station::known_framing) {
            Some(known) => known.into(),
            None if self.seen.is_empty() => Framings::ETHERNET_II,
            None => self.seen,
        }
    }

    /// The framings in which to send a packet, so that it arrives even if the station's framing is
    /// unknown. Once any station has sent an ordinary packet, or has probed in `auto` mode, a
    /// broadcast goes only in the [likely framings](Self::likely_framings).
    pub fn possible_framings(&self, to: Node) -> Framings {
        match self.station(to) {
            Some(station) => match station.known_framing() {
                Some(known) => known.into(),
                // An `auto` station accepts any framing, so one copy is enough.
                None if station.is_auto => {
                    let first = self.seen.each().next();
                    first.map_or(Framings::ETHERNET_II, Framings::from)
                }
                None if station.probes.is_empty() => Framings::all(),
                None => station.probes,
            },
            None if to == Node::BROADCAST && (self.has_auto_station || !self.seen.is_empty()) => {
                self.likely_framings(to)
            }
            None => Framings::all(),
        }
    }
}

/// What a RIP or SAP request asks for.
#[derive(PartialEq, Eq)]
enum Request {
    /// Every service of every type.
    AllServices,
    /// Routes, the nearest server, or services of one type.
    Other,
}

impl Request {
    fn parse(header: &ipx::Header, data: &[u8]) -> Option<Self> {
        match header.destination_socket {
            rip::SOCKET => match rip::parse(data) {
                Ok((rip::Operation::Request, _)) => Some(Self::Other),
                _ => None,
            },
            sap::SOCKET => match sap::Message::parse(data) {
                Ok(sap::Message::Query {
                    nearest: false,
                    service_type: sap::ALL_TYPES,
                }) => Some(Self::AllServices),
                Ok(sap::Message::Query { .. }) => Some(Self::Other),
                _ => None,
            },
            _ => None,
        }
    }
}
