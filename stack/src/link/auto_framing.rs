//! The `auto` framing mode, which learns the framing that each station on an Ethernet uses.

use std::hash::BuildHasher;
use std::time::Duration;

use hashlink::LruCache;
use ipxaddress::Node;

use super::{Framing, Framings};
use crate::Instant;
use crate::support::random::Key;
use crate::wire::{ipx, rip, sap};

/// The most stations to remember. The least recently seen is evicted first.
const MAX_STATIONS: usize = 4096;

/// If a station repeats a packet in another framing within this time, it is sending in several
/// framings at once, and has not switched to a new one.
pub(super) const COPY_WINDOW: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Station {
    /// The framing of the station's latest packet, not counting probes and their replies.
    framing: Option<Framing>,
    /// The framings of the station's latest round of probes (broadcast RIP or SAP requests). Any
    /// ordinary packet clears this.
    probes: Framings,
    last_probe: Instant,
    /// The hash of the station's latest broadcast, its arrival time, and the framings it came in.
    last_broadcast: Option<(u64, Instant, Framings)>,
}

pub(super) struct AutoFraming {
    stations: LruCache<Node, Station, Key>,
    /// Every framing that any station has used for an ordinary packet.
    seen: Framings,
    key: Key,
}

impl AutoFraming {
    pub fn new(key: Key) -> Self {
        Self {
            stations: LruCache::with_hasher(MAX_STATIONS, key.clone()),
            seen: Framings::empty(),
            key,
        }
    }

    /// Learns from a received packet. Returns `true` if the packet only duplicates the station's
    /// previous broadcast in another framing, and should be dropped.
    pub fn learn_and_detect_duplicate(
        &mut self,
        now: Instant,
        from: Node,
        framing: Framing,
        broadcast: bool,
        packet: &[u8],
    ) -> bool {
        // Fast path: another unicast from the latest station, in the framing that we already know.
        if !broadcast
            && self.newest(from).is_some_and(|station| {
                station.framing == Some(framing) && station.probes.is_empty()
            })
        {
            return false;
        }
        let Ok((header, data)) = ipx::Header::parse(packet) else {
            return false;
        };
        if !self.stations.contains_key(&from) {
            self.stations.insert(from, Station::default());
        }
        let Some(station) = self.stations.get_mut(&from) else {
            return false;
        };
        let is_request = match header.destination_socket {
            rip::SOCKET => matches!(rip::parse(data), Ok((rip::Operation::Request, _))),
            sap::SOCKET => matches!(sap::Message::parse(data), Ok(sap::Message::Query { .. })),
            _ => false,
        };
        // A station that is searching for a router probes in every framing, so a probe does not
        // show which one it will use.
        if broadcast && is_request {
            if now - std::mem::replace(&mut station.last_probe, now) > COPY_WINDOW {
                station.probes = Framings::empty();
            }
            station.probes |= framing.into();
            return false;
        }
        // Our own probes get a reply in every framing too, so a reply must not change a known
        // framing.
        let is_answer = !broadcast && [rip::SOCKET, sap::SOCKET].contains(&header.source_socket);
        if is_answer && station.framing.is_some() {
            return false;
        }
        self.seen |= framing.into();
        if broadcast {
            let hash = self.key.hash_one((
                header.destination,
                header.destination_socket,
                header.source,
                header.source_socket,
                data,
            ));
            if let Some((earlier, at, framings)) = &mut station.last_broadcast
                && *earlier == hash
                && now - *at < COPY_WINDOW
                && !framings.contains(framing.into())
            {
                *framings |= framing.into();
                return true;
            }
            station.last_broadcast = Some((hash, now, framing.into()));
        }
        (station.framing, station.probes) = (Some(framing), Framings::empty());
        false
    }

    /// The entry of `node`, if it is the most recently seen station. This avoids a hash lookup.
    fn newest(&self, node: Node) -> Option<&Station> {
        let (&newest, station) = self.stations.iter().next_back()?;
        (newest == node).then_some(station)
    }

    /// The framings in which to send to a station. For an unknown station or a broadcast, that is
    /// every framing seen on the link, or Ethernet II if none has been seen.
    pub fn framings_for(&self, to: Node) -> Framings {
        match self.newest(to).or_else(|| self.stations.peek(&to)) {
            // Use the known framing, unless the station's later probes left it out. That means that
            // the station was restarted with another framing.
            Some(&Station {
                framing: Some(framing),
                probes,
                ..
            }) if probes.is_empty() || probes.contains(framing.into()) => framing.into(),
            Some(Station { probes, .. }) if probes.each().count() == 1 => *probes,
            _ if self.seen.is_empty() => Framings::ETHERNET_II,
            _ => self.seen,
        }
    }
}
