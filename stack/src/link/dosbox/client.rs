//! The client end of DOSBox's tunnel: registers with a server, and keeps the registration alive.
//! The tunnel carries one IPX packet in each UDP datagram. Its *control packets* are registration
//! requests, keepalives, pings and the replies to those.

use std::time::Duration;

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::datagram::{REGISTRATION_NETWORK, as_packet, control_packet, is_control, with_length};
use crate::Instant;
use crate::drops::{DropReason, validate};
use crate::link::{Direction, Discarded, Interface, Link, Packet, Payload, Report};
use crate::support::queue::PacketQueue;
use crate::wire::ipx::Header;

/// The interval between keepalives, which check that the server still has our registration. They
/// also keep a NAT's mapping open.
const KEEPALIVE: Duration = Duration::from_secs(5);

/// How long to wait for a reply before sending another request.
const RETRY: Duration = Duration::from_secs(1);

/// After this many unanswered requests, the link goes down. The client keeps trying to register.
const MAX_UNANSWERED: u32 = 5;

/// After this many unanswered requests, retries slow down to one every [`KEEPALIVE`].
const QUICK_RETRIES: u32 = 30;

/// A link whose frames are the datagrams of a UDP socket that is connected to the server.
pub struct Client {
    /// Our node address. It is a guess until the server has assigned one.
    node: Node,
    /// The keepalives and registration requests sent since the server last replied.
    unanswered: u32,
    /// When to send the next keepalive or registration request. It is `None` before `connect`.
    next_request: Option<Instant>,
    is_registered: bool,
    /// Our own control packets, which are sent before the packets in the interface's queues.
    control_queue: PacketQueue,
}

impl Default for Client {
    fn default() -> Self {
        Self {
            node: Node::default(),
            unanswered: 0,
            next_request: None,
            is_registered: false,
            control_queue: PacketQueue::new(4 << 10),
        }
    }
}

impl Client {
    /// Starts to register. DOSBox's server derives a client's node address from the client's UDP
    /// address. `node` is derived in the same way from our socket's address, so it is what that
    /// server will assign unless there is a NAT in between.
    pub fn connect(&mut self, now: Instant, interface: &mut Interface, node: Node) {
        interface.go_down();
        *self = Self {
            node,
            next_request: Some(now),
            ..Self::default()
        };
    }

    fn address(&self, interface: &Interface) -> IpxAddress {
        IpxAddress {
            network: interface.config.network,
            node: self.node,
        }
    }

    fn send(&mut self, interface: &mut Interface, packet: &[u8]) {
        match self.control_queue.is_full() {
            true => interface.discard(
                Direction::Out,
                DropReason::LinkQueueFull,
                Discarded::ipx(packet),
            ),
            false => (self.control_queue.push((), packet.len())).copy_from_slice(packet),
        }
    }

    /// Answers a ping, or processes the reply to a keepalive or a registration request.
    fn receive_control(&mut self, now: Instant, interface: &mut Interface, header: &Header) {
        let own = self.address(interface);
        // A control packet for the broadcast address is a ping.
        if header.destination.node == Node::BROADCAST {
            return self.send(interface, &control_packet(own, header.source));
        }
        // A reply's destination is the address that the server has assigned to us. Once we are
        // registered, accept a new node address only in reply to a registration request. `poll`
        // sends a keepalive first, and sends registration requests only if that gets no reply. So a
        // registration request is outstanding only when `unanswered` exceeds 1.
        let is_registering = !self.is_registered || self.unanswered > 1;
        if header.destination.node == Node::default()
            || (header.destination.node != own.node && !is_registering)
        {
            let (destination, own) = (header.destination.node, own.node);
            let reason = DropReason::TunnelStrayControl { destination, own };
            let what = Discarded::between_hosts(header.source, header.destination);
            return interface.discard(Direction::In, reason, what);
        }
        (self.unanswered, self.next_request) = (0, Some(now + KEEPALIVE));
        // A server that has lost our registration may have restarted with another network number.
        // Only a registration reply, which has the source network `REGISTRATION_NETWORK`, tells us
        // that number.
        let is_renumbered = is_registering
            && header.source.network == REGISTRATION_NETWORK
            && interface.config.learns_network
            && header.destination.network != own.network;
        if !self.is_registered || header.destination.node != own.node || is_renumbered {
            (self.node, self.is_registered) = (header.destination.node, true);
            let network = match interface.config.learns_network {
                true => header.destination.network,
                false => own.network,
            };
            let address = IpxAddress {
                network,
                node: self.node,
            };
            interface.come_up(address);
            interface.inform(format!("registered as {address}"));
        }
    }
}

impl Link for Client {
    fn receive<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        frame: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Option<Packet<'a>> {
        let bytes = with_length(frame, scratch);
        match validate::tunnel(bytes) {
            Ok((header, data)) if is_control(&header, data) => {
                interface.record(Direction::In, as_packet(&header, bytes));
                self.receive_control(now, interface, &header);
            }
            Ok((header, _)) => {
                interface.stations.record_source(now, &header);
                return interface.accept(as_packet(&header, bytes));
            }
            Err(reason) => interface.discard(Direction::In, reason, Discarded::ipx(bytes)),
        }
        None
    }

    fn transmit(&mut self, _: Instant, interface: &mut Interface, frame: &mut Vec<u8>) {
        if let Some(((), packet)) = self.control_queue.pop() {
            interface.record(Direction::Out, Packet::unaddressed(Payload::Ipx, packet));
            frame.extend_from_slice(packet);
        } else if let Some(packet) = interface.next_packet() {
            frame.extend_from_slice(packet.bytes);
        }
    }

    fn poll(&mut self, now: Instant, interface: &mut Interface) {
        if self.next_request.is_none_or(|at| now < at) {
            return;
        }
        if self.unanswered == MAX_UNANSWERED {
            self.is_registered = false;
            interface.go_down();
            interface.warn("the server does not answer: retrying until it does".into());
        }
        let own = IpxAddress {
            network: NetworkNumber::LOCAL,
            node: self.node,
        };
        // The keepalive is a packet to ourselves, which the server relays back only if it knows us.
        // We prefer it to registering again, because DOSBox's server logs each registration.
        //
        // A registration request goes to the all-zero address. It has our node address as its
        // source, so that DOSBox's server recognises us if we are still registered, and does not
        // use another of its 15 client slots.
        let is_keepalive = self.is_registered && self.unanswered == 0;
        self.send(
            interface,
            &control_packet(
                own,
                if is_keepalive {
                    own
                } else {
                    IpxAddress::default()
                },
            ),
        );
        self.unanswered = self.unanswered.saturating_add(1);
        self.next_request = Some(
            now + if self.unanswered > QUICK_RETRIES {
                KEEPALIVE
            } else {
                RETRY
            },
        );
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_request
    }

    fn report(&self) -> Report {
        Report {
            state: (!self.is_registered).then_some("registering"),
            role: Some("client"),
            ..Report::default()
        }
    }
}
