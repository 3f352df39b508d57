//! The flow table, which finds the TCP connection or connected UDP socket for a packet. A *flow* is
//! the four-tuple of local and remote address and port.

use std::cell::Cell;
use std::collections::hash_map::Entry;

use super::{Flow, aliases};
use crate::network::{Arrival, Path};
use crate::support::random::KeyedMap;
use crate::{Error, Random};

/// The connected sockets of one transport, by flow. `C` is the type of their ids.
pub(crate) struct FlowTable<C> {
    connected: KeyedMap<Flow, C>,
    /// The last flow that was found. Packets come in bursts, so this saves most of the hashing.
    last_found: Cell<Option<(Flow, C)>>,
    /// The number of flows on each local port.
    flows_by_port: KeyedMap<u16, usize>,
}

impl<C: Copy> FlowTable<C> {
    pub fn new(mut random: Random) -> Self {
        Self {
            connected: random.map(),
            last_found: Cell::new(None),
            flows_by_port: random.map(),
        }
    }

    /// The connected socket that gets a packet. In IPX, network 0 means "this network". So in both
    /// of the packet's addresses, 0 and the link's network number match each other: see
    /// [`aliases`].
    pub fn find_connected(
        &self,
        arrival: &Arrival,
        local_port: u16,
        remote_port: u16,
    ) -> Option<C> {
        let exact = arrival.path.flow(local_port, remote_port);
        if let Some((_, id)) = self.last_found.get().filter(|(flow, _)| *flow == exact) {
            return Some(id);
        }
        aliases(arrival.path.remote, arrival.link_network).find_map(|remote| {
            aliases(arrival.path.local, arrival.link_network)
                .find_map(|local| self.get(Path { local, remote }.flow(local_port, remote_port)))
        })
    }

    /// The socket that has exactly this flow.
    pub fn get(&self, flow: Flow) -> Option<C> {
        let id = *self.connected.get(&flow)?;
        self.last_found.set(Some((flow, id)));
        Some(id)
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
        self.last_found.set(None);
        if self.connected.remove(&flow).is_some()
            && let Entry::Occupied(mut flows) = self.flows_by_port.entry(flow.local.port)
        {
            *flows.get_mut() -= 1;
            if *flows.get() == 0 {
                flows.remove();
            }
        }
    }

    /// Whether any flow has `port` as its local port.
    pub fn uses_port(&self, port: u16) -> bool {
        self.flows_by_port.contains_key(&port)
    }
}
