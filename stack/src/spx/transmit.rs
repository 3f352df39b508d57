//! Runs the SPX connections that the scheduler selects, and sends their packets.

use super::{Address, ConnectionId, Event, Spx, Table};
use crate::Instant;
use crate::drops::DropReason;
use crate::link::{Direction, Discarded, TrafficClass};
use crate::network::ipx::Route;
use crate::network::layers::Layers;
use crate::scheduler::Task;
use crate::wire::ipx;
use crate::wire::spx::{HEADER_LEN, Header, PACKET_TYPE};

impl Spx<'_> {
    /// Handles the timers that have expired, and lets each ready connection send.
    pub(crate) fn poll(&mut self, now: Instant) {
        while let Some(task) = self.table.scheduler.next_task(now) {
            match task {
                Task::RunTimers(id) => self.run_timers(now, id),
                Task::Transmit(id) => self.transmit(now, id),
            }
        }
    }

    fn run_timers(&mut self, now: Instant, id: ConnectionId) {
        let connection = &mut self.table.connections[id];
        if connection.run_timers(now, &mut self.table.counters) || connection.has_ended() {
            self.table.events.insert(Event::Connection(id));
        }
        self.table.scheduler.wake(id);
    }

    /// Sends a connection's packets until it has no more, or its link is full.
    fn transmit(&mut self, now: Instant, id: ConnectionId) {
        let Table {
            connections,
            scheduler,
            counters,
            ..
        } = self.table;
        let (connection, layers) = (&mut connections[id], &mut *self.layers);
        let ends = (connection.local, connection.remote);
        let route = layers.ipx.routes.to(&layers.links, connection.remote.0);
        let mut has_sent = false;
        let blocked_on = loop {
            if let Some(route) =
                route.filter(|route| layers.links[route.link].is_full(TrafficClass::Spx))
            {
                break Some(route.link);
            }
            let Some((header, data)) = connection.next_packet(now, counters) else {
                break None;
            };
            match &route {
                Some(route) => {
                    send(layers, route, ends, &header, data);
                    counters.out_packets += 1;
                    has_sent = true;
                }
                // There is no route, but one may come back. So keep the connection, and treat the
                // packet as lost.
                None => {
                    let ((source, _), (destination, _)) = ends;
                    let reason = DropReason::IpxNoRoute {
                        network: destination.network,
                    };
                    let what = Discarded::between_hosts(source, destination);
                    layers.links.discard(Direction::Out, reason, what);
                }
            }
        };
        scheduler.transmitted(id, blocked_on, has_sent);
        scheduler.set_timer(id, connection.deadline());
    }
}

/// Queues one SPX packet, inside its IPX header, on the link of `route`.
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
        layers.ipx.send(
            &mut layers.links,
            (TrafficClass::Spx, route),
            &outer,
            HEADER_LEN + data.len(),
        ),
    );
}
