//! RFC 1791 §6: the one table that matches a packet to an endpoint.

use std::collections::hash_map::Entry;
use std::ops::RangeInclusive;

use ipxaddress::{Binding, Endpoint, Host, IpxAddress, NetworkNumber, Scope};

pub(crate) use self::lent::{Claim, Ports};
use crate::network::{Arrival, Network, Path};
use crate::support::random::KeyedMap;
use crate::{Error, Random};

mod lent;
#[cfg(test)]
mod tests;

/// RFC 6056 §3.2 wants a wide range. This is Linux's, which leaves servers the ports they expect.
const EPHEMERAL_PORTS: RangeInclusive<u16> = 32768..=60999;

/// Both ends of a connection, or of a connected UDP socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow {
    /// This node's end.
    pub local: Endpoint,
    /// The peer's end.
    pub remote: Endpoint,
}

impl Flow {
    pub(crate) fn path(self) -> Path {
        Path {
            local: self.local.host,
            remote: self.remote.host,
        }
    }
}

impl Path {
    /// The path that a socket bound to `scope` takes to `remote`.
    pub(crate) fn choose(
        network: &impl Network,
        scope: Scope,
        remote: Host,
    ) -> Result<Self, Error> {
        let source = network.source_for(remote).filter(|_| scope.reaches(remote));
        let local = match (source, scope) {
            (None, _) => return Err(Error::Unreachable),
            (_, Scope::Host(host)) if network.is_local(host) => host,
            (_, Scope::Host(_)) => return Err(Error::AddressNotAvailable),
            (Some(source), _) => source,
        };
        Ok(Self { local, remote })
    }

    pub(crate) fn flow(self, local_port: u16, remote_port: u16) -> Flow {
        Flow {
            local: self.local.port(local_port),
            remote: self.remote.port(remote_port),
        }
    }
}

/// The endpoints of one transport: `C` names a connected one, and `B` one that is only bound.
///
/// A connected endpoint holds its flow, not its port. So a server can restart while its old
/// connections linger, and can listen on the port of a live connection.
pub(crate) struct Table<C, B> {
    connected: KeyedMap<Flow, C>,
    bound: KeyedMap<Binding, B>,
    /// How many connected endpoints each local port has.
    flows_by_port: KeyedMap<u16, usize>,
    /// What gateways hold, and how many times over.
    lent: KeyedMap<Claim, usize>,
    random: Random,
}

impl<C: Copy, B: Copy> Table<C, B> {
    pub fn new(mut random: Random) -> Self {
        Self {
            connected: random.map(),
            bound: random.map(),
            flows_by_port: random.map(),
            lent: random.map(),
            random,
        }
    }

    /// The connected endpoint for a packet. It is more specific than any bound one, so ask first.
    pub fn find_connected(
        &self,
        arrival: &Arrival,
        local_port: u16,
        remote_port: u16,
    ) -> Option<C> {
        aliases(arrival.path.remote, arrival.link_network).find_map(|remote| {
            aliases(arrival.path.local, arrival.link_network)
                .find_map(|local| self.holder(Path { local, remote }.flow(local_port, remote_port)))
        })
    }

    /// The most specific bound endpoint in the packet's family, or else one in no family.
    pub fn find_bound(&self, arrival: &Arrival, port: u16) -> Option<B> {
        let local = arrival.path.local;
        aliases(local, arrival.link_network)
            .map(Scope::Host)
            .chain([Scope::Family(local.family()), Scope::Unspec, Scope::Spare])
            .find_map(|scope| self.bound.get(&scope.port(port)).copied())
    }

    /// The endpoint that holds exactly this flow.
    pub fn holder(&self, flow: Flow) -> Option<C> {
        self.connected.get(&flow).copied()
    }

    pub fn connect(&mut self, flow: Flow, id: C) -> Result<(), Error> {
        if self.connected.contains_key(&flow) {
            return Err(Error::AddressInUse);
        }
        self.connected.insert(flow, id);
        *self.flows_by_port.entry(flow.local.port).or_default() += 1;
        Ok(())
    }

    pub fn disconnect(&mut self, flow: Flow) {
        if self.connected.remove(&flow).is_some()
            && let Entry::Occupied(mut flows) = self.flows_by_port.entry(flow.local.port)
        {
            *flows.get_mut() -= 1;
            if *flows.get() == 0 {
                flows.remove();
            }
        }
    }

    /// `port`, if no connected endpoint has it. For 0, a random one that no wildcard has either.
    pub fn unconnected_port(&mut self, port: u16) -> Option<u16> {
        let mut ephemeral = self.ephemeral_ports();
        let is_unconnected = |port: &u16| !self.flows_by_port.contains_key(port);
        let is_unbound = |&port: &u16| {
            [Scope::Unspec, Scope::Spare]
                .iter()
                .all(|scope| !self.is_taken(scope.port(port)))
        };
        match port {
            0 => ephemeral.find(|port| is_unconnected(port) && is_unbound(port)),
            port => Some(port).filter(is_unconnected),
        }
    }

    /// Binds `id`, and returns the binding with a port of 0 filled in.
    pub fn bind(&mut self, mut binding: Binding, id: B) -> Result<Binding, Error> {
        if binding.port == 0 {
            let mut ports = self.ephemeral_ports();
            let free = ports.find(|&port| !self.is_taken(binding.scope.port(port)));
            binding.port = free.ok_or(Error::AddressNotAvailable)?;
        } else if self.is_taken(binding) {
            return Err(Error::AddressInUse);
        }
        self.bound.insert(binding, id);
        Ok(binding)
    }

    fn is_taken(&self, binding: Binding) -> bool {
        self.bound.contains_key(&binding) || self.is_port_lent(binding.port)
    }

    pub fn unbind(&mut self, binding: Binding) {
        self.bound.remove(&binding);
    }

    /// Every ephemeral port once, in an order that a peer cannot guess (RFC 6056 §3.3.2).
    pub fn ephemeral_ports(&mut self) -> impl Iterator<Item = u16> + use<C, B> {
        // Any stride that shares no factor with the count visits every port. Unlike a stride of
        // one, it does not favour the port after a run of taken ones.
        const COUNT: u64 = (*EPHEMERAL_PORTS.end() - *EPHEMERAL_PORTS.start()) as u64 + 1;
        const _: () = assert!(COUNT == 8 * 3529, "3529 is prime");
        let start = self.random.next_u64() % COUNT;
        let stride = (self.random.next_u64() % 3528) | 1;
        (0..COUNT).map(move |n| EPHEMERAL_PORTS.start() + ((start + n * stride) % COUNT) as u16)
    }
}

/// `host`, and its other name if it has one: on a link, network 0 means the link's own number.
pub(crate) fn aliases(host: Host, link: NetworkNumber) -> impl Iterator<Item = Host> {
    let renumbered = |address, network| Some(Host::Ipx(IpxAddress { network, ..address }));
    let alias = match host {
        _ if link == NetworkNumber::LOCAL => None,
        Host::Ipx(address) if address.network == link => renumbered(address, NetworkNumber::LOCAL),
        Host::Ipx(address) if address.network == NetworkNumber::LOCAL => renumbered(address, link),
        _ => None,
    };
    std::iter::once(host).chain(alias)
}
