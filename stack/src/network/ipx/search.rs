//! The search for a router on one link. It sends *probes*, and records which router last confirmed
//! the network number. A probe is three broadcasts: a RIP request for routes, and two SAP queries
//! for services.

use std::time::Duration;

use ipxaddress::{NetworkNumber, Node};

use super::distance_vector::Recipient;
use super::received::Received;
use super::service::Service;
use crate::Instant;
use crate::link::{Framings, Interface, Neighbour};
use crate::wire::{rip, sap};

/// The number of probes to send. On a LAN the intervals are 1, 2, 4, 8 and 16 s, so the last probe
/// is sent after 31 s, when a switch's 30 s spanning tree delay has passed. After that, we rely on
/// routers' periodic updates.
const PROBES: u32 = 6;

/// Any router may replace a learned network number that no router has confirmed for this long.
const LEARNED_NETWORK_LIFETIME: Duration = Duration::from_secs(180);

/// The state of the search on one link.
pub(super) struct RouterSearch {
    /// How many probes have been sent.
    probes: u32,
    next_probe: Option<Instant>,
    /// Whether any router's RIP response has arrived.
    has_router: bool,
    /// The router that last confirmed the link's network number, with the Ethernet framings that it
    /// used, and the time. This starts empty each time the link comes up, because the link may now
    /// be plugged into another network.
    confirmed: Option<(Neighbour, Instant)>,
}

impl RouterSearch {
    pub fn new(now: Instant) -> Self {
        Self {
            probes: 0,
            next_probe: Some(now),
            has_router: false,
            confirmed: None,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_probe
    }

    /// Sends a probe if one is due. Returns how many probes came before it, or `None` if none was
    /// due.
    pub fn poll(&mut self, now: Instant, interface: &mut Interface) -> Option<u32> {
        self.next_probe.filter(|&at| at <= now)?;
        self.send_probe(interface);
        // A slow WAN link must have time to carry the answer.
        let wait = Duration::from_secs(1).max(rip::TICK * interface.config.ticks.into());
        self.next_probe = (self.probes + 1 < PROBES).then(|| now + wait * (1 << self.probes));
        self.probes += 1;
        Some(self.probes - 1)
    }

    /// Records a router's RIP response. `agrees` says that the router has the same network number
    /// for this link as we do.
    pub fn on_response(&mut self, now: Instant, received: &Received, agrees: bool) {
        // Only a unicast reply ends the probing, since it shows that a probe arrived. A broadcast
        // update may be partial, and lists no services.
        if received.header.destination.node != Node::BROADCAST {
            self.next_probe = None;
        }
        self.has_router = true;
        if agrees {
            self.confirm(now, received);
        }
    }

    /// Records that the sender of `received` has confirmed the network number in that packet's
    /// framing.
    fn confirm(&mut self, now: Instant, received: &Received) {
        let (node, mut framings) = (received.sender(), received.neighbour.framings);
        if let Some((earlier, _)) = self.confirmed.filter(|(earlier, _)| earlier.node == node) {
            framings |= earlier.framings;
        }
        self.confirmed = Some((Neighbour { node, framings }, now));
    }

    /// Whether this packet may replace the learned network number. Any packet may if no router has
    /// confirmed the number recently. Otherwise the packet must come from the router that last
    /// confirmed the number, and in a framing in which that router did so. In another framing, the
    /// same router may serve a different network.
    pub fn may_renumber(&self, now: Instant, received: &Received) -> bool {
        self.confirmed.is_none_or(|(router, at)| {
            let is_same = router.node == received.sender()
                && router.framings.contains(received.neighbour.framings);
            is_same || now - at > LEARNED_NETWORK_LIFETIME
        })
    }

    /// The broadcast recipient for a request. Until a router's response has arrived, we do not know
    /// the router's Ethernet framing, so requests go out in all four framings.
    fn recipient(&self, socket: u16) -> Recipient {
        let mut recipient = Recipient::broadcast(socket);
        if !self.has_router {
            recipient.neighbour.framings = Framings::all();
        }
        recipient
    }

    fn send_probe(&self, interface: &mut Interface) {
        let everything = rip::Entry {
            network: rip::ALL_NETWORKS,
            hops: u16::MAX,
            ticks: u16::MAX,
        };
        let request = rip::emit(rip::Operation::Request, [everything]);
        (self.recipient(rip::SOCKET)).send::<NetworkNumber>(interface, &request);
        self.ask_for_services(interface, sap::ALL_TYPES);
        // Some servers, such as the NetWare emulator mars_nwe, answer only a query for their own
        // type.
        self.ask_for_services(interface, sap::FILE_SERVER_TYPE);
    }

    pub fn ask_for_services(&self, interface: &mut Interface, service_type: u16) {
        let query = sap::Message::Query {
            nearest: false,
            service_type,
        };
        if interface.admit_own_control() {
            (self.recipient(sap::SOCKET)).send::<Service>(interface, &query.emit());
        }
    }
}
