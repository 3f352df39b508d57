//! IPX on one WAN circuit: a link of the stack, with its output queue.
//!
//! Before the link comes up, the two routers run the IPXWAN handshake, which gives the link a
//! network number. The handshake has two phases. First, Timer Requests measure the delay and make
//! one router the master. Then the master sends the network number in an Information Request.
//! IPXWAN is skipped if PPP's IPX Control Protocol (IPXCP) has already agreed on that number.
//!
//! `cx.port` is the WAN attachment, such as a serial line, that carries this circuit.

use std::time::Duration;

use ipxaddress::{NetworkNumber, Node};

use crate::context::Context;
use crate::ipxwan::{Exchange, link_delay, node_address, router};
use crate::queue::{Class, FairQueue, Origin};
use crate::wire::ipxwan::{self, Kind, Packet};
use crate::{Event, LinkOptions, NegotiatedLink, PortError, State, Status, Step};
use ipxstack::Instant;
use ipxstack::drops::DropReason;
use ipxstack::link::{Direction, Discarded, LinkConfig};
use ipxstack::network::LinkId;
use ipxstack::wire::{ipx, rip, sap};

/// How many bytes the node's own sockets may have queued before they block. Without the limit,
/// their traffic would keep the circuit's queue full, and the queue would drop packets.
const SOCKET_BACKLOG: usize = 2 * ipx::MIN_MTU;

/// How many bytes of the node's own RIP and SAP (route and service advertisements) may be queued.
/// Further packets wait in the stack, because a full table of routes or services may be larger than
/// the whole queue.
const ROUTING_BACKLOG: usize = 32 << 10;

/// What the two ends of a PPP link have agreed on in IPXCP.
pub struct IpxcpOutcome {
    pub network: NetworkNumber,
    pub node: Node,
    pub peer_node: Option<Node>,
    pub peer_name: String,
    /// Whether the peer wants RIP's and SAP's broadcasts. Its queries are answered either way.
    pub peer_wants_routing: bool,
}

/// The IPX state of one circuit. Call [`Session::reset`] before dropping it, to remove its link and
/// free its network number.
pub struct Session {
    /// The IPXWAN handshake.
    exchange: Exchange,
    mtu: usize,
    /// The link in the stack and its negotiated values, while the link is up.
    link: Option<(LinkId, NegotiatedLink)>,
    /// False only if the peer has declined RIP's and SAP's broadcasts in IPXCP.
    peer_wants_routing: bool,
    queue: FairQueue,
    /// The packet that [`Session::next_packet`] last returned.
    sending: Vec<u8>,
}

impl Session {
    /// `peer_may_be_absent` is true if the circuit can be open while no router runs at its other
    /// end, as on Frame Relay.
    pub fn new(now: Instant, link_options: LinkOptions, peer_may_be_absent: bool) -> Self {
        Self {
            exchange: Exchange::new(now, link_options.timeout, peer_may_be_absent),
            mtu: link_options.mtu,
            link: None,
            peer_wants_routing: true,
            queue: FairQueue::default(),
            sending: Vec::new(),
        }
    }

    /// Brings the link up at once, without IPXWAN. `round_trip` is the time that the line needs to
    /// carry 576 octets there and back, which IPXWAN would have measured.
    pub fn skip_ipxwan(
        &mut self,
        cx: &mut Context,
        outcome: IpxcpOutcome,
        round_trip: Duration,
    ) -> Result<(), PortError> {
        self.exchange.skip(cx, outcome.network)?;
        self.peer_wants_routing = outcome.peer_wants_routing;
        let negotiated = NegotiatedLink {
            role: None,
            peer_name: outcome.peer_name,
            peer_node: outcome.peer_node,
            network: outcome.network,
            delay: link_delay(round_trip),
        };
        self.add_link(cx, negotiated, outcome.node);
        Ok(())
    }

    pub fn is_up(&self) -> bool {
        self.link.is_some()
    }

    /// Whether IPXWAN has a Timer Request that waits to be sent.
    pub fn has_pending_timer_request(&self) -> bool {
        self.exchange.has_pending_timer_request()
    }

    /// Whether IPXWAN is in its second phase.
    pub fn is_exchanging_information(&self) -> bool {
        self.exchange.is_exchanging_information()
    }

    /// Removes the link and its routes from the stack, and restarts IPXWAN.
    pub fn reset(&mut self, cx: &mut Context) {
        if let Some((link, _)) = self.link.take() {
            cx.io.remove_link(link);
            cx.port.links.retain(|&other| other != link);
            // Sockets that were waiting for room in the link's queue must try again.
            cx.port.made_room = true;
        }
        (self.queue).clear(|packet| {
            cx.port.discard(
                Direction::Out,
                DropReason::WanWentDown,
                Discarded::ipx(packet),
            )
        });
        self.peer_wants_routing = true;
        self.exchange.reset(cx);
    }

    pub fn receive(&mut self, cx: &mut Context, packet: &[u8]) -> Result<(), PortError> {
        match (ipx::Header::parse(packet), &self.link) {
            // `is_ipxwan` excludes a packet that a router has forwarded. Such a packet is not from
            // our neighbour, and must not be able to reset the link.
            (Ok((header, data)), _) if is_ipxwan(&header) => {
                cx.io.capture(Direction::In, packet);
                match Packet::parse(data) {
                    Ok(packet) => return self.negotiate(cx, &packet),
                    Err(problem) => cx.port.discard_malformed("IPXWAN", problem),
                }
            }
            (_, Some((link, _))) => cx.io.stack().receive(cx.now, *link, packet),
            (_, None) => {
                cx.port
                    .discard(Direction::In, DropReason::WanNotUp, Discarded::ipx(packet))
            }
        }
        Ok(())
    }

    /// Processes an IPXWAN packet, and adds the link if the packet completes the handshake.
    fn negotiate(&mut self, cx: &mut Context, packet: &Packet) -> Result<(), PortError> {
        if let Some((_, negotiated)) = &self.link {
            if packet.kind != Kind::TimerRequest {
                cx.port.discard_received(DropReason::WanUnexpected {
                    packet: "this IPXWAN packet",
                });
                return Ok(());
            }
            // A Timer Request on a link that is up starts IPXWAN again. If IPXWAN brought the link
            // up, `role` is set, and the request means that the peer has restarted (RFC 1362 §3).
            // If IPXCP did, the request is no error, and IPXWAN's values replace IPXCP's (RFC 1552
            // §2.4 and §3.1).
            if negotiated.role.is_some() {
                cx.report(PortError::Restarted);
            }
            self.reset(cx);
        }
        // Queue our own Timer Request before any response to the peer's.
        self.exchange.poll(cx)?;
        if let Some(negotiated) = self.exchange.receive(cx, packet)? {
            // Our node address on the link is derived from this router's primary network number,
            // which is the number of its internal network.
            let node = node_address(router(cx.port)?.primary);
            self.add_link(cx, negotiated, node);
        }
        Ok(())
    }

    fn add_link(&mut self, cx: &mut Context, negotiated: NegotiatedLink, node: Node) {
        let mut config = LinkConfig::point_to_point(self.mtu);
        config.network = negotiated.network;
        config.node = node;
        // RIP's metric is the delay in ticks of about 1/18 s.
        config.ticks = (negotiated.delay / rip::TICK.as_millis() as u16).max(1);
        config.queue_limit = SOCKET_BACKLOG;
        let link = cx.io.stack().add_link(config);
        cx.port.links.push(link);
        self.link = Some((link, negotiated.clone()));
        cx.port.counters.link_ups += 1;
        cx.port.error = None;
        cx.port.events.push_back(Event::Up(negotiated));
    }

    pub fn poll(&mut self, cx: &mut Context) -> Result<(), PortError> {
        self.exchange.poll(cx)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.exchange.deadline()
    }

    /// Moves outgoing packets from the link's queue in the stack to this circuit's queue.
    pub fn collect(&mut self, cx: &mut Context) {
        if let Some((link, _)) = self.link {
            // If the closure returns false, the packet and all later ones stay in the stack.
            let made_room = cx.io.stack().transmit(link, |packet| {
                if self.is_routing_backlog_full() {
                    return false;
                }
                let mut discard = |reason, packet: &[u8]| {
                    cx.port
                        .discard(Direction::Out, reason, Discarded::ipx(packet))
                };
                match ipx::Header::parse(packet) {
                    // Drop a program's packet that looks like IPXWAN, or the peer would restart the
                    // link.
                    Ok((header, _)) if is_ipxwan(&header) => {
                        discard(DropReason::WanReservedSocket, packet)
                    }
                    Ok((header, _))
                        if !self.peer_wants_routing && is_routing_broadcast(&header) =>
                    {
                        discard(DropReason::WanRoutingUnwanted, packet)
                    }
                    _ => self
                        .queue
                        .push(cx.now, Class::of_ipx(packet), packet, |dropped| {
                            discard(DropReason::WanQueueFull, dropped)
                        }),
                }
                true
            });
            cx.port.made_room |= made_room;
            self.limit_senders(cx);
        }
    }

    fn is_routing_backlog_full(&self) -> bool {
        self.queue.bytes_from(Origin::Routing) >= ROUTING_BACKLOG
    }

    pub fn has_packet(&self) -> bool {
        self.exchange.has_packet() || !self.queue.is_empty()
    }

    /// Returns the next packet to send. IPXWAN packets go before queued data.
    pub fn next_packet(&mut self, cx: &mut Context) -> Option<&[u8]> {
        let was_full = self.is_routing_backlog_full();
        match self.exchange.next_packet(cx.now) {
            Some(packet) => {
                cx.io.capture(Direction::Out, &packet);
                self.sending = packet;
            }
            None => self.queue.pop()?.clone_into(&mut self.sending),
        }
        // If the queue held its limit of RIP and SAP, more packets may be waiting in the stack, so
        // collect them. `collect` also calls `limit_senders`.
        match was_full {
            true => self.collect(cx),
            false => self.limit_senders(cx),
        }
        cx.port.made_room = true;

        Some(&self.sending)
    }

    /// Tells the stack how many more bytes the node's own sockets may send on the link.
    fn limit_senders(&self, cx: &mut Context) {
        if let Some((link, _)) = self.link {
            let room = SOCKET_BACKLOG.saturating_sub(self.queue.bytes_from(Origin::Socket));
            cx.io.stack().limit_senders(link, room);
        }
    }

    pub fn status(&self) -> Status {
        let state = match self.link {
            Some(_) => State::Up,
            None => State::Connecting(Step::Ipxwan),
        };
        Status {
            link: self.link.clone(),
            queued: self.queue.len(),
            error: self.exchange.known_error().filter(|_| !self.is_up()),
            ..Status::new(state)
        }
    }
}

/// Whether the packet is IPXWAN between the two ends of the link: no router has forwarded it, and
/// it is addressed to network 0 ("this network").
fn is_ipxwan(header: &ipx::Header) -> bool {
    header.destination_socket == ipxwan::SOCKET
        && header.hops == 0
        && header.destination.network == NetworkNumber::LOCAL
}

/// Whether the packet is a broadcast of this node's RIP or SAP, as opposed to an answer to a query.
fn is_routing_broadcast(header: &ipx::Header) -> bool {
    [rip::SOCKET, sap::SOCKET].contains(&header.destination_socket)
        && header.destination.node == Node::BROADCAST
        && header.hops == 0
}
