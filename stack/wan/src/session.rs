//! IPX on one circuit: the IPXWAN negotiation, and then a link of the stack with its output queue.

use ipxaddress::{NetworkNumber, Node};

use crate::context::Context;
use crate::ipxwan::{Exchange, router};
use crate::queue::{Class, FairQueue, Origin};
use crate::wire::ipxwan::{self, Kind, Packet};
use crate::{Event, LinkOptions, NegotiatedLink, PortError, State, Status};
use ipxstack::Instant;
use ipxstack::drops::DropReason;
use ipxstack::link::{Direction, Discarded, LinkConfig};
use ipxstack::network::LinkId;
use ipxstack::wire::{ipx, rip};

/// How many bytes the node's own sockets may have queued before they block. Blocking them keeps
/// their flows from forming a standing queue, which would lose packets.
const SOCKET_BACKLOG: usize = 2 * ipx::MIN_MTU;

/// How many bytes of the node's own RIP and SAP may be queued. The rest waits in the stack, because
/// a full table may be larger than the whole queue.
const ROUTING_BACKLOG: usize = 32 << 10;

/// The IPX state of one circuit. Call [`Session::reset`] before dropping it, to remove its link and
/// free its network number.
pub struct Session {
    exchange: Exchange,
    mtu: usize,
    link: Option<(LinkId, NegotiatedLink)>,
    queue: FairQueue,
    /// The packet that [`Session::next_packet`] last returned.
    sending: Vec<u8>,
}

impl Session {
    /// `peer_may_be_absent` is true if the circuit can exist without a peer, as on Frame Relay.
    pub fn new(now: Instant, link_options: LinkOptions, peer_may_be_absent: bool) -> Self {
        Self {
            exchange: Exchange::new(now, link_options.timeout, peer_may_be_absent),
            mtu: link_options.mtu,
            link: None,
            queue: FairQueue::default(),
            sending: Vec::new(),
        }
    }

    pub fn is_up(&self) -> bool {
        self.link.is_some()
    }

    pub fn has_pending_timer_request(&self) -> bool {
        self.exchange.has_pending_timer_request()
    }

    pub fn is_exchanging_information(&self) -> bool {
        self.exchange.is_exchanging_information()
    }

    /// Removes the link and its routes from the stack, and restarts IPXWAN.
    pub fn reset(&mut self, cx: &mut Context) {
        if let Some((link, _)) = self.link.take() {
            cx.io.remove_link(link);
            cx.port.links.retain(|&other| other != link);
            cx.port.made_room = true;
        }
        (self.queue).clear(|packet| {
            cx.port.discard(
                Direction::Out,
                DropReason::WanWentDown,
                Discarded::ipx(packet),
            )
        });
        self.exchange.reset(cx);
    }

    pub fn receive(&mut self, cx: &mut Context, packet: &[u8]) -> Result<(), PortError> {
        match (ipx::Header::parse(packet), &self.link) {
            // A forwarded packet does not count as IPXWAN. It is not from our neighbour, and must
            // not be able to reset the link.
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

    fn negotiate(&mut self, cx: &mut Context, packet: &Packet) -> Result<(), PortError> {
        // RFC 1362 §3: a Timer Request may be the only sign that the peer has restarted.
        if packet.kind == Kind::TimerRequest && self.is_up() {
            cx.report(PortError::Restarted);
            self.reset(cx);
        }
        // Queue our own Timer Request before any response to the peer's.
        self.exchange.poll(cx)?;
        let Some(negotiated) = self.exchange.receive(cx, packet)? else {
            return Ok(());
        };
        let mut config = LinkConfig::point_to_point(self.mtu);
        config.network = negotiated.network;
        config.node = node_address(router(cx.port)?.primary);
        config.ticks = (negotiated.delay / rip::TICK.as_millis() as u16).max(1);
        config.queue_limit = SOCKET_BACKLOG;
        let link = cx.io.stack().add_link(config);
        cx.port.links.push(link);
        self.link = Some((link, negotiated.clone()));
        cx.port.counters.link_ups += 1;
        cx.port.error = None;
        cx.port.events.push_back(Event::Up(negotiated));
        Ok(())
    }

    pub fn poll(&mut self, cx: &mut Context) -> Result<(), PortError> {
        self.exchange.poll(cx)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.exchange.deadline()
    }

    /// Moves the stack's packets to the queue.
    pub fn collect(&mut self, cx: &mut Context) {
        if let Some((link, _)) = self.link {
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
            None => State::Connecting,
        };
        Status {
            link: self.link.clone(),
            queued: self.queue.len(),
            ..Status::new(state)
        }
    }
}

/// Whether the packet is IPXWAN from the directly connected router.
fn is_ipxwan(header: &ipx::Header) -> bool {
    header.destination_socket == ipxwan::SOCKET
        && header.hops == 0
        && header.destination.network == NetworkNumber::LOCAL
}

/// RFC 1362 §4: a router's node address on a link is its primary number followed by two zero
/// octets.
fn node_address(primary: NetworkNumber) -> Node {
    let [a, b, c, d] = primary.0.to_be_bytes();
    Node([a, b, c, d, 0, 0])
}
