//! Gives each connection its turn: when a timer is due, a packet or a call has come, or its link has room.

use super::{Address, ConnectionId, Event, Spx, Table};
use crate::Instant;
use crate::network::LinkId;
use crate::network::ipx::Route;
use crate::network::layers::Layers;
use crate::wire::ipx;
use crate::wire::spx::{HEADER_LEN, Header, PACKET_TYPE};

impl Table {
    pub fn deadline(&self) -> Option<Instant> {
        (!self.ready.is_empty())
            .then_some(Instant::ZERO)
            .or(self.timers.first().map(|(at, _)| *at))
    }

    /// Wakes the connections that wait for `link`, in the order that they came.
    pub fn link_has_room(&mut self, link: LinkId) {
        let woken = self.parked.remove(&link).into_iter().flatten();
        woken.for_each(|id| _ = self.ready.replace(id));
    }
}

impl Spx<'_> {
    pub(crate) fn poll(&mut self, now: Instant) {
        while let Some(&(at, id)) = self.table.timers.first().filter(|(at, _)| *at <= now) {
            self.table.timers.remove(&(at, id));
            if let Some(connection) = self.table.connections.get_mut(&id) {
                connection.scheduled = None;
                connection.run_timers(now, &mut self.table.counters);
                if connection.has_ended() {
                    self.table.events.insert(Event::Connection(id));
                }
                self.table.ready.replace(id);
            }
        }
        while let Some(id) = self.table.ready.pop_front() {
            self.transmit(now, id);
        }
    }

    fn transmit(&mut self, now: Instant, id: ConnectionId) {
        let Table {
            connections,
            timers,
            parked,
            counters,
            ..
        } = self.table;
        let Some(connection) = connections.get_mut(&id) else {
            return;
        };
        let ends = (connection.local, connection.remote);
        let route = self
            .layers
            .ipx
            .routes
            .to(&self.layers.links, connection.remote.0);
        loop {
            if let Some(route) = route.filter(|route| self.layers.links[route.link].is_full()) {
                let waiting = parked.entry(route.link).or_default();
                if !waiting.contains(&id) {
                    waiting.push(id);
                }
                break;
            }
            let Some((header, data)) = connection.next_packet(now, counters) else {
                break;
            };
            match &route {
                Some(route) => {
                    send(self.layers, route, ends, &header, data);
                    counters.out_packets += 1;
                }
                // It counts as lost, since the route may come back.
                None => self.layers.ipx.counters.no_routes += 1,
            }
        }
        if let Some(at) = connection.scheduled.take() {
            timers.remove(&(at, id));
        }
        connection.scheduled = connection.deadline();
        timers.extend(connection.scheduled.map(|at| (at, id)));
    }
}

pub(super) fn send(
    layers: &mut Layers,
    route: &Route,
    (local, remote): (Address, Address),
    header: &Header,
    data: &[u8],
) {
    let outer = ipx::Header {
        hops: 0,
        packet_type: PACKET_TYPE,
        destination: remote.0,
        destination_socket: remote.1,
        source: local.0,
        source_socket: local.1,
    };
    header.emit(
        data,
        layers
            .ipx
            .send(&mut layers.links, route, &outer, HEADER_LEN + data.len()),
    );
}
