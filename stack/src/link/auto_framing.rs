//! `auto` framing: which framing each station on an Ethernet understands.

use std::hash::BuildHasher;
use std::time::Duration;

use hashlink::LruCache;
use ipxaddress::Node;

use super::{Framing, Framings};
use crate::Instant;
use crate::support::random::Key;
use crate::wire::{ipx, rip, sap};

/// How many stations are remembered. The one heard from longest ago goes first.
const MAX_STATIONS: usize = 4096;

/// The same packet in another framing within this time is a copy, not a change of mind.
const DUPLICATE_WINDOW: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Station {
    /// The framing that it last used in earnest.
    framing: Option<Framing>,
    /// Those of its latest round of requests, if that came after it last spoke.
    probes: Framings,
    last_probe: Instant,
    /// A hash of its latest broadcast, when that came, and in which framings.
    last_broadcast: Option<(u64, Instant, Framings)>,
}

pub(super) struct AutoFraming {
    stations: LruCache<Node, Station, Key>,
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

    /// Returns whether the packet is only a copy of the last broadcast, in another framing.
    pub fn learn(
        &mut self,
        now: Instant,
        from: Node,
        framing: Framing,
        broadcast: bool,
        packet: &[u8],
    ) -> bool {
        // The commonest case by far, and it teaches nothing.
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
        // A station that looks for a router tries every framing, and means none of them yet.
        if broadcast && is_request {
            if now - std::mem::replace(&mut station.last_probe, now) > DUPLICATE_WINDOW {
                station.probes = Framings::empty();
            }
            station.probes |= framing.into();
            return false;
        }
        // It gets an answer in each too.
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
                && now - *at < DUPLICATE_WINDOW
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

    /// `node`'s entry if it spoke last, which takes no hashing to find.
    fn newest(&self, node: Node) -> Option<&Station> {
        let (&newest, station) = self.stations.iter().next_back()?;
        (newest == node).then_some(station)
    }

    /// A station that has not spoken is tried in every framing that any has used.
    pub fn framings_for(&self, to: Node) -> Framings {
        match self.newest(to).or_else(|| self.stations.peek(&to)) {
            // One that has since probed without it was restarted with another.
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
