//! Translates ICMP echo requests from a gateway's kernel (the Linux IP stack behind its TUN device)
//! to Novell's echo protocol for IPX, and the replies back.
//!
//! The data is not changed. ICMP's identifier and sequence number do not fit in Novell's 16-bit id,
//! so the gateway gives each request an id of its own, and stores the two ICMP fields under that
//! id. Peers' requests never get here: the node answers them itself.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::icmp::{Body, Kind};
use super::{GatewayId, Gateways};
use crate::endpoint::{Holder, PortSpace};
use crate::network::Path;
use crate::wire::echo::Echo;
use crate::wire::ipx;

/// How many of its latest requests a gateway remembers. A reply to an older one is not delivered.
const MAX_REQUESTS: usize = 4096;

/// One gateway's recent echo requests.
pub(super) struct Pings {
    /// The IPX socket number (IPX's equivalent of a port) that requests are sent from. It stays
    /// reserved until the gateway is freed.
    pub socket: u16,
    /// The id of the oldest request. The others follow it consecutively.
    first_id: u16,
    /// Each request's destination IP address, and its ICMP identifier and sequence number. A
    /// request is kept even after its reply has arrived, so that `ping` sees duplicates and every
    /// answer to a broadcast.
    requests: VecDeque<(IpAddr, [u8; 4])>,
}

impl Pings {
    /// Remembers a request, and returns its id.
    fn add(&mut self, stand_in: IpAddr, parameters: [u8; 4]) -> u16 {
        if self.requests.len() == MAX_REQUESTS {
            self.requests.pop_front();
            self.first_id = self.first_id.wrapping_add(1);
        }
        let id = self.first_id.wrapping_add(self.requests.len() as u16);
        self.requests.push_back((stand_in, parameters));
        id
    }

    fn get(&self, id: u16) -> Option<(IpAddr, [u8; 4])> {
        let index = id.wrapping_sub(self.first_id);
        self.requests.get(index.into()).copied()
    }
}

impl Gateways<'_> {
    /// Translates a kernel's echo request for `stand_in`, the IP address that represents the peer.
    /// Returns the IPX socket to send from and the Novell request, or `None` if the node has no
    /// free socket.
    pub(super) fn translate_echo_request<'a>(
        &mut self,
        id: GatewayId,
        stand_in: IpAddr,
        request: &Body<'a>,
    ) -> Option<(u16, Echo<'a>)> {
        let first_id = self.state.random.next_u64() as u16;
        let pings = match &mut self.state.gateway(id).pings {
            Some(pings) => pings,
            none => none.insert(Pings {
                // Socket number 0 asks for any free one.
                socket: (self.ports.reserve(PortSpace::Ipx, 0, Holder::Gateway(id.0))).ok()?,
                first_id,
                requests: VecDeque::new(),
            }),
        };
        let echo = Echo {
            is_reply: false,
            id: pings.add(stand_in, request.parameters),
            data: request.data,
        };
        Some((pings.socket, echo))
    }

    /// Delivers a packet if it answers a gateway's echo request, and returns whether it did.
    ///
    /// A reply is accepted from any address, because a router may answer from a different address
    /// than the one that was pinged.
    pub(crate) fn try_receive_echo(&mut self, header: &ipx::Header, data: &[u8]) -> bool {
        if let Ok(reply @ Echo { is_reply: true, .. }) = Echo::parse(data)
            && let Some(id) = self
                .ports
                .gateway(PortSpace::Ipx, header.destination_socket)
            && let gateway = self.state.gateway(GatewayId(id))
            && let Some((from, parameters)) = gateway.pings.as_ref().and_then(|it| it.get(reply.id))
        {
            let data = reply.data;
            let is_queued = gateway.write_icmp(from, Kind::EchoReply, &Body { parameters, data });
            let path = Path {
                local: header.destination.into(),
                remote: header.source.into(),
            };
            self.count_delivery(is_queued, path);
            return true;
        }
        false
    }
}
