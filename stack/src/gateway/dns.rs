//! Answers DNS queries from a gateway's kernel (the Linux IP stack behind its TUN device). A query
//! may have to wait until SAP, IPX's Service Advertising Protocol, has found its name.

use std::time::Duration;

use super::{Answer, Directory, Gateways, Query};
use crate::drops::DropReason;
use crate::link::{Direction, Discarded};
use crate::wire::udp::Datagram;
use crate::{Instant, NAME_WAIT};

pub(super) const DNS_PORT: u16 = 53;

/// The most queries that may wait for SAP. Further ones are answered at once, from the names that
/// are already known.
const MAX_WAITING: usize = 64;
/// The longest query that may wait, in bytes. A longer one is answered at once.
const MAX_LEN: usize = 512;

/// The interval at which waiting queries are retried.
const RETRY: Duration = Duration::from_millis(20);

impl Gateways<'_> {
    /// Answers a query or, if its name is not known yet, asks the network for host names and keeps
    /// the query for a retry. A query that has waited for `NAME_WAIT` is answered even if its name
    /// is still unknown.
    pub(super) fn answer_or_queue(
        &mut self,
        now: Instant,
        query: Query,
        directory: &mut impl Directory,
    ) {
        let has_room = self.state.queries.len() < MAX_WAITING && query.data.len() <= MAX_LEN;
        let may_wait = has_room && now - query.asked_at < NAME_WAIT;
        let advertised = |name: &str| self.layers.ipx.resolve(&self.layers.links, name);
        let answer = directory.answer(&query.data, &advertised, may_wait);
        match (answer, self.state.gateways.get_mut(&query.gateway)) {
            // The gateway was freed while the query waited.
            (_, None) => {}
            (Answer::Never, _) => (self.layers.links).discard(
                Direction::Out,
                DropReason::GatewayBadQuery,
                Discarded::Unknown,
            ),
            (Answer::Later, _) => {
                self.layers.ipx.ask_for_hosts(now);
                self.state.queries.push(query);
                self.state.next_query_retry.get_or_insert(now + RETRY);
            }
            (Answer::Now(data), Some(gateway)) => {
                let datagram = Datagram {
                    source_port: DNS_PORT,
                    destination_port: query.port,
                    data: &data,
                };
                if !gateway.write_udp(query.server, &datagram) {
                    (self.layers.links).discard(
                        Direction::In,
                        DropReason::GatewayQueueFull,
                        Discarded::Unknown,
                    );
                }
            }
        }
    }

    pub(super) fn retry_queries(&mut self, now: Instant, directory: &mut impl Directory) {
        if self
            .state
            .next_query_retry
            .take_if(|at| *at <= now)
            .is_some()
        {
            for query in std::mem::take(&mut self.state.queries) {
                self.answer_or_queue(now, query, directory);
            }
        }
    }
}
