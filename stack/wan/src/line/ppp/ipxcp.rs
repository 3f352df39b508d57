//! The negotiation of the options of PPP's IPX Control Protocol, IPXCP (RFC 1552 §3). The options
//! can give a link its network number, which otherwise comes from IPXWAN, a later handshake between
//! two routers.
//!
//! The two ends are symmetric. Each requests the network number and its own node address. An end
//! that lacks a value requests 0, and the other end supplies the value in a Configure-Nak. If
//! neither end has a network number, IPXWAN must assign one. [`Ipxcp::outcome`] gives the result.

use std::collections::BTreeSet;

use ipxaddress::{NetworkNumber, Node};

use super::automaton::{ControlProtocol, Verdict};
use crate::context::Context;
use crate::router::is_free;
use crate::session::IpxcpOutcome;
use crate::wire::ipxcp::{self, IpxcpOption, NO_ROUTING, RIP_AND_SAP};
use crate::wire::ppp::{ConfigOption, IPXCP};
use crate::{IpxcpConfig, PortError};

/// The node address for a peer that asks for one, unless another is configured.
const DEFAULT_PEER_NODE: Node = Node([0, 0, 0, 0, 0, 2]);

/// IPXCP's options on one link. The inner value is `None` if IPXWAN is to assign the network
/// number. IPXCP then still runs, but requests no options, and rejects all of the peer's (RFC 1362
/// §1.1).
pub struct Ipxcp(Option<Negotiation>);

struct Negotiation {
    /// Our settings. The network number and node address change if we accept the peer's
    /// suggestions.
    own: IpxcpConfig,
    /// The types of the options that we no longer request, because the peer refused them.
    refused: BTreeSet<u8>,
    /// A network number that the peer wants and that we cannot accept. It returns to `None` when
    /// the peer proposes an acceptable number.
    disputed_network: Option<NetworkNumber>,
    peer: PeerOptions,
}

/// The options of the peer's request that we last acknowledged.
#[derive(Default)]
struct PeerOptions {
    network: Option<NetworkNumber>,
    node: Option<Node>,
    name: String,
    /// The peer wants no routing updates: `NO_ROUTING` was its only routing option.
    declines_routing: bool,
}

impl Ipxcp {
    pub fn new(config: Option<IpxcpConfig>) -> Self {
        Self(config.map(|own| Negotiation {
            own,
            refused: BTreeSet::new(),
            disputed_network: None,
            peer: PeerOptions::default(),
        }))
    }

    /// What the two ends have agreed on, once IPXCP is open. `None` means that the link has no
    /// network number, so IPXWAN must give it one (RFC 1552 §2.4).
    pub fn outcome(&self) -> Result<Option<IpxcpOutcome>, PortError> {
        // A link that is configured for IPXWAN negotiates no options.
        let Some(negotiation @ Negotiation { own, peer, .. }) = &self.0 else {
            return Ok(None);
        };
        // After too many Configure-Naks, an end rejects the other's network number, and the other
        // stops requesting it. IPXCP can then open, so being open does not prove agreement. The
        // ends agree if the peer did not reject our number, or requested the same number itself.
        // `LOCAL` is network 0: no number yet.
        let has_agreed = own.network != NetworkNumber::LOCAL
            && (!negotiation.refused.contains(&ipxcp::NETWORK)
                || peer.network == Some(own.network));
        if let Some(error) = negotiation.network_number_error().filter(|_| !has_agreed) {
            return Err(error);
        }
        if peer.node == Some(own.node) {
            return Err(PortError::SameNode(own.node));
        }
        Ok((own.network != NetworkNumber::LOCAL).then(|| IpxcpOutcome {
            network: own.network,
            node: own.node,
            peer_node: peer.node,
            peer_name: peer.name.clone(),
            peer_wants_routing: !peer.declines_routing,
        }))
    }
}

impl Negotiation {
    /// The error for an unresolved disagreement about the network number. We refuse a number that
    /// is higher than ours only if it is one of the two highest, which no link may have, or if we
    /// already have a route to that network. So a higher number gives `NetworkInUse`. A lower
    /// number is a plain mismatch.
    fn network_number_error(&self) -> Option<PortError> {
        let (own, peer) = (self.own.network, self.disputed_network?);
        Some(match peer > own {
            true => PortError::NetworkInUse(peer),
            false => PortError::NetworkMismatch { own, peer },
        })
    }

    /// Whether the link may have the peer's `network`. If not, records it in `disputed_network`.
    /// The higher of the two ends' numbers wins (§3.1), unless we already have a route to a network
    /// with that number.
    fn consider_network(&mut self, cx: &mut Context, network: NetworkNumber) -> bool {
        let is_acceptable = network == self.own.network
            || (network > self.own.network && is_free(cx.io.stack(), network));
        if network != NetworkNumber::LOCAL {
            self.disputed_network = (!is_acceptable).then_some(network);
        }
        is_acceptable
    }

    fn check_peer_network(&mut self, cx: &mut Context, network: NetworkNumber) -> Verdict {
        match (self.consider_network(cx, network), self.own.network) {
            (true, _) => Verdict::Ack,
            // We have no number of our own to suggest.
            (false, NetworkNumber::LOCAL) => Verdict::Reject,
            (false, own) => Verdict::Nak(IpxcpOption::Network(own).value()),
        }
    }

    /// Acknowledges the node address that the peer requests for itself, or suggests another.
    fn check_peer_node(&self, cx: &mut Context, node: Node) -> Verdict {
        // The address that is configured for the peer, unless we have that address ourselves.
        let assigned = self.own.peer_node.filter(|&it| it != self.own.node);
        let suggested = match assigned {
            Some(assigned) => assigned,
            None if is_station(node) && node != self.own.node => node,
            None if !is_station(node) && self.own.node != DEFAULT_PEER_NODE => DEFAULT_PEER_NODE,
            // The peer's address, or the default that it would get, equals ours. Both ends may then
            // correct each other at once. With a fixed suggestion they would collide again, so
            // suggest a random, locally administered MAC address.
            None => {
                let [.., a, b, c, d, e] = cx.port.random.next_u64().to_be_bytes();
                Node([2, a, b, c, d, e])
            }
        };
        match suggested == node {
            true => Verdict::Ack,
            false => Verdict::Nak(IpxcpOption::Node(suggested).value()),
        }
    }
}

impl ControlProtocol for Ipxcp {
    const PROTOCOL: u16 = IPXCP;

    fn emit_options(&self, out: &mut Vec<u8>) {
        let Some(Negotiation { own, refused, .. }) = &self.0 else {
            return;
        };
        let options = [
            Some(IpxcpOption::Network(own.network)),
            Some(IpxcpOption::Node(own.node)),
            Some(IpxcpOption::Routing(RIP_AND_SAP)),
            Some(IpxcpOption::Name(own.name.as_bytes())),
            (own.network != NetworkNumber::LOCAL).then_some(IpxcpOption::Complete),
        ];
        for option in options.into_iter().flatten() {
            let (kind, value) = (option.kind(), &option.value());
            if !refused.contains(&kind) {
                ConfigOption { kind, value }.emit(out);
            }
        }
    }

    fn check_option(
        &mut self,
        cx: &mut Context,
        option: ConfigOption,
    ) -> Result<Verdict, PortError> {
        let (Some(negotiation), Some(option)) = (&mut self.0, IpxcpOption::parse(option)) else {
            return Ok(Verdict::Reject);
        };
        Ok(match option {
            IpxcpOption::Network(network) => negotiation.check_peer_network(cx, network),
            IpxcpOption::Node(node) => negotiation.check_peer_node(cx, node),
            IpxcpOption::Routing(NO_ROUTING | RIP_AND_SAP) => Verdict::Ack,
            // Once the peer drops the rejected option, it gets the default: RIP and SAP.
            IpxcpOption::Routing(_) => Verdict::Reject,
            IpxcpOption::Name(_) | IpxcpOption::Complete => Verdict::Ack,
        })
    }

    fn apply_acknowledged(&mut self, options: &[ConfigOption]) {
        let Some(Negotiation { own, peer, .. }) = &mut self.0 else {
            return;
        };
        *peer = PeerOptions::default();
        let mut routing = BTreeSet::new();
        for option in options.iter().copied().filter_map(IpxcpOption::parse) {
            match option {
                IpxcpOption::Network(network) => {
                    (own.network, peer.network) = (own.network.max(network), Some(network));
                }
                IpxcpOption::Node(node) => peer.node = Some(node),
                IpxcpOption::Routing(protocol) => _ = routing.insert(protocol),
                IpxcpOption::Name(name) => peer.name = name.escape_ascii().to_string(),
                IpxcpOption::Complete => {}
            }
        }
        peer.declines_routing = routing.into_iter().eq([NO_ROUTING]);
    }

    fn on_nak(&mut self, cx: &mut Context, option: ConfigOption) {
        let Some(negotiation) = &mut self.0 else {
            return;
        };
        match IpxcpOption::parse(option) {
            Some(IpxcpOption::Network(network)) => {
                if negotiation.consider_network(cx, network) {
                    negotiation.own.network = network;
                }
            }
            Some(IpxcpOption::Node(node)) => {
                if is_station(node) && negotiation.peer.node != Some(node) {
                    negotiation.own.node = node;
                }
            }
            // The other options have only one value that we can request. So after a Nak, stop
            // requesting the option, as after a Reject.
            _ => self.on_reject(option),
        }
    }

    fn on_reject(&mut self, option: ConfigOption) {
        if let Some(negotiation) = &mut self.0 {
            negotiation.refused.insert(option.kind);
        }
    }

    fn failure(&self, has_peer_responded: bool) -> PortError {
        match self.0.as_ref().and_then(Negotiation::network_number_error) {
            Some(error) => error,
            None if has_peer_responded => PortError::IpxcpNegotiationFailed,
            None => PortError::IpxcpNoAnswer,
        }
    }
}

/// Whether `node` can be one machine's address: it is neither the broadcast address nor zero.
fn is_station(node: Node) -> bool {
    node != Node::BROADCAST && node != Node::default()
}
