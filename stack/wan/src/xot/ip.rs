//! IP over X.25: maps each destination to a peer, queues its datagrams, and decides when to call it
//! (RFC 1356 §3.7 to §3.11).
//!
//! Here a *port* is what one `--link xot:` or `--link xot-listen:` configures, and a *gateway* is
//! an XOT gateway: the host to which X.25 calls are sent over TCP. A *peer* is another system on
//! X.25. A *call* sets up a circuit to a peer's X.121 address, which resembles a telephone number.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use slotmap::SlotMap;

use crate::context::Context;
use crate::queue::{Class, FairQueue};
use crate::wire::GUARANTEED_PDU;
use crate::wire::call::X121;
use crate::wire::nlpid::Nlpid;
use crate::{Encapsulation, Peer, PortError, StreamId, XotConfig};
use ipxstack::drops::DropReason;
use ipxstack::link::LinkConfig;
use ipxstack::link::{Direction, Discarded};
use ipxstack::network::LinkId;
use ipxstack::wire::ipv4::Header;
use ipxstack::{Instant, Stack};

/// The most source addresses that are learned from one configured peer's datagrams, in order to
/// route replies to it.
const MAX_LEARNED: usize = 64;

/// If a circuit that we opened for IP ends sooner than this, we wait before calling again, as after
/// a failed call.
const MIN_SUCCESSFUL_LIFETIME: Duration = Duration::from_secs(1);

slotmap::new_key_type! {
    pub struct PeerId;
}

#[derive(Default)]
struct PeerState {
    address: X121,
    /// The IP addresses that are routed to the peer. If the port has a gateway, the peer whose
    /// X.121 address is [`XotConfig::remote`] also has the default route.
    hosts: Vec<Ipv4Net>,
    /// Source addresses that the peer has used. They are forgotten when its last circuit closes.
    learned: Vec<Ipv4Net>,
    /// The XOT gateway through which to call the peer. Without one, the peer cannot be called.
    gateway: Option<String>,
    encapsulation: Encapsulation,
    max_circuits: usize,
    /// Whether the peer is absent from the configuration. Such a peer is removed when its last
    /// circuit closes.
    is_unlisted: bool,
    queue: FairQueue,
    /// The number of the peer's circuits, and how many of those still await Call Accepted.
    circuits: usize,
    pending_calls: usize,
    /// After a failed call, the peer is not called again until this time.
    held_down_until: Option<Instant>,
}

impl PeerState {
    /// The protocol identifier that our calls to this peer carry.
    fn call_nlpid(&self) -> Nlpid {
        self.encapsulation.call_for(self.encapsulation.ip())
    }

    /// Whether another source address of the peer's datagrams may be added to `learned`. That is
    /// allowed only if `hosts` is empty or includes the default route (`Ipv4Net::default()`, which
    /// is `0.0.0.0/0`).
    fn may_learn(&self) -> bool {
        let lacks_fixed_addresses =
            self.hosts.is_empty() || self.hosts.contains(&Ipv4Net::default());
        lacks_fixed_addresses && self.learned.len() < MAX_LEARNED
    }
}

/// A call that the port should place, because a peer has datagrams waiting.
pub struct CallRequest {
    pub peer: PeerId,
    pub gateway: String,
    pub address: X121,
    pub nlpid: Nlpid,
}

/// The port's IP link in the stack, and the peers that are reached through it.
pub struct IpOverX25 {
    pub link: LinkId,
    /// The node's own address and prefix. Only addresses inside the prefix are learned.
    subnet: Ipv4Net,
    /// The encapsulation for peers that are absent from the configuration.
    encapsulation: Encapsulation,
    /// How long to wait after a failed call, before calling the same peer again.
    hold_down: Duration,
    peers: SlotMap<PeerId, PeerState>,
    /// For each circuit, its peer and when it opened (`None` while our call is unanswered). A
    /// circuit that the peer opened has [`Instant::ZERO`], so it always seems older than
    /// [`MIN_SUCCESSFUL_LIFETIME`], and its early end does not count as a failed call.
    circuits: BTreeMap<StreamId, (PeerId, Option<Instant>)>,
}

impl IpOverX25 {
    pub fn new(stack: &mut Stack, config: &XotConfig, own: Ipv4Net, mtu: usize) -> Self {
        let mut table = config.peers.clone();
        // Give the default route, `0.0.0.0/0`, to the peer with the address `config.remote`.
        if config.gateway.is_some() {
            if !table.iter().any(|peer| peer.address == config.remote) {
                table.push(Peer {
                    address: config.remote,
                    ..Peer::default()
                });
            }
            let remote = table.iter_mut().filter(|it| it.address == config.remote);
            remote.for_each(|peer| peer.hosts.push(Ipv4Net::default()));
        }
        let mut peers = SlotMap::default();
        for peer in table {
            peers.insert(PeerState {
                address: peer.address,
                hosts: peer.hosts,
                gateway: peer.gateway.or(config.gateway.clone()),
                encapsulation: peer.encapsulation.unwrap_or(config.encapsulation),
                max_circuits: peer.circuits.unwrap_or(config.circuits),
                ..PeerState::default()
            });
        }
        let encapsulations = peers.values().map(|peer: &PeerState| peer.encapsulation);
        // A multiplexed circuit carries several protocols, so a protocol identifier precedes each
        // datagram and reduces the MTU. Allow for the longest identifier that a peer can need. If
        // the port listens, any peer can need one, since any incoming call may ask for a
        // multiplexed circuit. Otherwise, only a peer that is configured to multiplex can.
        let identifier_lens = (encapsulations.chain([config.encapsulation]))
            .filter(|it| config.listens || it.call_for(Nlpid::Ip) == Nlpid::Null)
            .map(|it| it.ip().octets().len());
        let mut link = LinkConfig::tun(own);
        link.mtu = mtu.min(GUARANTEED_PDU - identifier_lens.max().unwrap_or(0));
        // The link is not the stack's default route, so it gets only the packets for our subnet.
        // The default route in a peer's `hosts` only selects the peer for such packets.
        link.default_route = false;
        Self {
            link: stack.add_link(link),
            subnet: own,
            encapsulation: config.encapsulation,
            hold_down: config.hold_down,
            peers,
            circuits: BTreeMap::new(),
        }
    }

    /// Searches every peer's `hosts` and `learned` for the longest prefix that contains `host`.
    /// Returns the prefix's length and its peer. Length 0 is the default route, so only a length of
    /// 1 or more means that the address belongs to the peer.
    fn peer_for(&self, host: Ipv4Addr) -> Option<(u8, PeerId)> {
        let entries = self.peers.iter().flat_map(|(id, peer)| {
            (peer.hosts.iter().chain(&peer.learned)).map(move |hosts| (hosts, id))
        });
        let matching = entries.filter(|(hosts, _)| hosts.contains(&host));
        matching.map(|(hosts, id)| (hosts.prefix_len(), id)).max()
    }

    /// Records that the circuit on `stream` belongs to the peer `id`.
    fn attach(&mut self, stream: StreamId, id: PeerId, opened: Option<Instant>) {
        self.circuits.insert(stream, (id, opened));
        self.peers[id].circuits += 1;
        self.peers[id].pending_calls += usize::from(opened.is_none());
    }

    /// Lets IP use a circuit that [`Self::next_call_request`] did not ask for: an incoming call, or
    /// our own call for IPX. Does nothing unless `remote` is a known peer and the circuit is
    /// suitable. If we can call the peer ourselves, only a circuit with its configured
    /// encapsulation is suitable. Otherwise, any circuit that can carry IP is. (`receive` may still
    /// give the circuit a peer later, if a datagram arrives on it.)
    pub fn share_circuit(
        &mut self,
        stream: StreamId,
        remote: X121,
        nlpid: Nlpid,
        is_incoming: bool,
    ) {
        let is_usable = |peer: &PeerState| match peer.gateway {
            Some(_) => nlpid == peer.call_nlpid(),
            None => nlpid != Nlpid::SnapIpx,
        };
        // An empty calling address identifies nobody, since any caller may omit its address.
        let is_known =
            |peer: &PeerState| peer.address == remote && !(is_incoming && remote.is_empty());
        if let Some((id, _)) = self
            .peers
            .iter()
            .find(|(_, it)| is_known(it) && is_usable(it))
        {
            self.attach(stream, id, is_incoming.then_some(Instant::ZERO));
        }
    }

    /// The next call to place, if any peer needs another circuit and may be called now.
    pub fn next_call_request(&self) -> Option<CallRequest> {
        self.peers.iter().find_map(|(id, peer)| {
            // This runs after transmission, so a queue that is not empty means that the peer has no
            // open circuit, or that its circuits cannot keep up.
            let needs_circuit = !peer.queue.is_empty() && peer.circuits < peer.max_circuits;
            let may_call = peer.pending_calls == 0 && peer.held_down_until.is_none();
            Some(CallRequest {
                peer: id,
                gateway: peer
                    .gateway
                    .as_ref()
                    .filter(|_| needs_circuit && may_call)?
                    .clone(),
                address: peer.address,
                nlpid: peer.call_nlpid(),
            })
        })
    }

    /// Records the result of a [`CallRequest`]: its stream, or `None` if the call could not be
    /// placed.
    pub fn on_call_placed(&mut self, cx: &mut Context, id: PeerId, stream: Option<StreamId>) {
        match stream {
            Some(stream) => self.attach(stream, id, None),
            None => self.hold_down(cx, id),
        }
    }

    pub fn on_call_accepted(&mut self, now: Instant, stream: StreamId) {
        if let Some((id, opened @ None)) = self.circuits.get_mut(&stream) {
            *opened = Some(now);
            self.peers[*id].pending_calls -= 1;
        }
    }

    /// Forgets a circuit that has ended, and delays the next call to its peer if the circuit
    /// failed.
    pub fn detach(&mut self, cx: &mut Context, stream: StreamId, error: Option<&PortError>) {
        let Some((id, opened)) = self.circuits.remove(&stream) else {
            return;
        };
        let peer = &mut self.peers[id];
        peer.circuits -= 1;
        peer.pending_calls -= usize::from(opened.is_none());
        if peer.circuits == 0 {
            peer.learned.clear();
        }
        // `Qualified` means that the call reached a terminal server, which does not carry IP.
        let has_failed = opened.is_none_or(|opened| cx.now - opened < MIN_SUCCESSFUL_LIFETIME)
            || matches!(error, Some(PortError::Qualified(_)));
        // A peer without a gateway cannot be called back. `hold_down` drops its queued datagrams if
        // this was its last circuit.
        if has_failed || peer.gateway.is_none() {
            self.hold_down(cx, id);
        }
        if self.peers[id].is_unlisted && self.peers[id].circuits == 0 {
            self.peers.remove(id);
        }
    }

    /// Stops calls to the peer for a while. If it has no circuit, its queued datagrams are dropped.
    fn hold_down(&mut self, cx: &mut Context, id: PeerId) {
        let peer = &mut self.peers[id];
        peer.held_down_until = Some(cx.now + self.hold_down);
        if peer.circuits == 0 {
            (peer.queue).clear(|packet| {
                cx.port.discard(
                    Direction::Out,
                    DropReason::WanNoCircuit,
                    Discarded::Ip(packet),
                )
            });
        }
    }

    /// Passes a received datagram to the stack, and learns from it which peer has its source
    /// address.
    pub fn receive(&mut self, cx: &mut Context, stream: StreamId, remote: X121, packet: &[u8]) {
        if let Ok((header, _)) = Header::parse(packet) {
            if !self.circuits.contains_key(&stream)
                && let Some(id) = self.find_or_add_peer(remote, header.source)
            {
                self.attach(stream, id, Some(Instant::ZERO));
            }
            self.learn(stream, header.source);
        }
        cx.io.stack().receive(cx.now, self.link, packet);
    }

    /// Assigns `source` to the peer on `stream`, if that peer may learn addresses, and the address
    /// is in our subnet and belongs to no peer yet. Replies then go to that peer, and no other
    /// caller can claim the address.
    fn learn(&mut self, stream: StreamId, source: Ipv4Addr) {
        if let Some(&(id, _)) = self.circuits.get(&stream)
            && self.peers[id].may_learn()
            && self.subnet.contains(&source)
            && !matches!(self.peer_for(source), Some((1.., _)))
        {
            self.peers[id].learned.push(source.into());
        }
    }

    /// Finds the peer for a circuit that has none yet, when a datagram from `source` arrives on it.
    /// A caller that is not in the configuration becomes a peer with the address `source`, unless
    /// another peer has that address (RFC 1356 §3.10) or it is outside our subnet.
    fn find_or_add_peer(&mut self, remote: X121, source: Ipv4Addr) -> Option<PeerId> {
        let is_listed = |peer: &PeerState| peer.address == remote && !remote.is_empty();
        if let Some((id, _)) = self.peers.iter().find(|(_, peer)| is_listed(peer)) {
            return Some(id);
        }
        match self.peer_for(source) {
            // The address has an owner. Use that peer only if it has the caller's X.121 address.
            Some((1.., id)) => Some(id).filter(|&id| self.peers[id].address == remote),
            _ if !self.subnet.contains(&source) => None,
            _ => Some(self.peers.insert(PeerState {
                address: remote,
                hosts: vec![source.into()],
                encapsulation: self.encapsulation,
                is_unlisted: true,
                ..PeerState::default()
            })),
        }
    }

    /// Ends the hold-downs that have expired, and moves the stack's packets to their peers' queues.
    pub fn collect(&mut self, cx: &mut Context) {
        for peer in self.peers.values_mut() {
            peer.held_down_until.take_if(|deadline| *deadline <= cx.now);
        }
        let made_room = cx.io.stack().transmit(self.link, |packet| {
            let routed = Header::parse(packet).ok().and_then(|(header, data)| {
                let (_, id) = self.peer_for(header.destination)?;
                Some((id, Class::of_ipv4(&header, data)))
            });
            let mut discard = |reason, packet: &[u8]| {
                cx.port
                    .discard(Direction::Out, reason, Discarded::Ip(packet))
            };
            let is_reachable = |peer: &PeerState| {
                peer.circuits > 0 || (peer.gateway.is_some() && peer.held_down_until.is_none())
            };
            match routed.filter(|&(id, _)| is_reachable(&self.peers[id])) {
                Some((id, class)) => self.peers[id].queue.push(cx.now, class, packet, |dropped| {
                    discard(DropReason::WanQueueFull, dropped)
                }),
                None => discard(DropReason::WanNoCircuit, packet),
            }
            // The packet has been queued or discarded, so the stack need not keep it.
            true
        });
        cx.port.made_room |= made_room;
    }

    pub fn has_packet(&self, stream: StreamId) -> bool {
        (self.circuits.get(&stream)).is_some_and(|&(id, _)| !self.peers[id].queue.is_empty())
    }

    /// Returns the next packet for `stream`, and the identifier to put before it on a multiplexed
    /// circuit.
    pub fn next_packet(&mut self, stream: StreamId) -> Option<(Nlpid, &[u8])> {
        let peer = &mut self.peers[self.circuits.get(&stream)?.0];
        let packet = peer.queue.pop()?;
        Some((peer.encapsulation.ip(), packet))
    }
}
