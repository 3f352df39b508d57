//! Handles the requests about the node's status, links, routes, services and neighbouring stations.
//! It also opens packet captures, and the divert sockets through which `ipx check` exchanges whole
//! IPX packets.

use std::collections::HashMap;

use ipxcontrol::network::{NetworkReply, NetworkRequest, Path, Route, Service, ServiceKey};
use ipxcontrol::{Failure, LinkStatus, MAX_MESSAGE, Status, encode};
use ipxstack::network::LinkId;
use ipxstack::wire::sap::Name;
use ipxstack::{Instant, RouteEntry};
use serde::Serialize;
use socket2::Socket;

use super::RequestHandler;
use crate::sockets::Requester;

/// The space reserved in a reply for everything except the rows of its table. The node's counters
/// need most of this space.
const OTHER_FIELDS_LEN: usize = 16 << 10;

impl RequestHandler<'_> {
    /// Returns the reply. For a capture or a divert socket, also returns the client's end of the
    /// socket pair that carries the packets.
    pub(super) fn handle_network_request(
        &mut self,
        request: NetworkRequest,
        requester: Requester,
    ) -> Result<(NetworkReply, Option<Socket>), Failure> {
        let (stack, now, names) = (&self.cx.stack, self.cx.now, self.links.names());
        let reply = match request {
            NetworkRequest::Links { skip } => NetworkReply::Links(self.link_page(skip as usize)),
            NetworkRequest::Routes { after } => {
                let routes = stack.routes(after).map(|(network, entry)| Route {
                    network,
                    ticks: entry.ticks,
                    path: path(now, &names, entry),
                });
                NetworkReply::Routes(page(routes))
            }
            NetworkRequest::Services { after } => {
                let after = after.map(|key| {
                    ipxstack::Service::new(
                        Name::new(&key.name),
                        key.service_type,
                        key.address,
                        key.socket,
                    )
                });
                let services = stack.services(after).map(|(service, entry)| Service {
                    key: ServiceKey {
                        name: service.name.as_bytes().to_vec(),
                        service_type: service.service_type,
                        address: service.address,
                        socket: service.socket,
                    },
                    is_contested: stack.has_name_conflict(&service),
                    path: path(now, &names, entry),
                });
                NetworkReply::Services(page(services))
            }
            NetworkRequest::Stations { after } => {
                NetworkReply::Stations(page(self.links.stations(stack, now, after)))
            }
            NetworkRequest::Divert { peer } if requester.is_privileged => {
                let (diversion, socket) = self.diverts.open(self.cx, peer)?;
                return Ok((NetworkReply::Diverting(diversion), Some(socket)));
            }
            NetworkRequest::Divert { .. } => {
                let reason = "`ipx check` can send any packet in this node's name: run it as root or as the daemon's user";
                return Err(Failure::new(libc::EACCES, reason));
            }
            NetworkRequest::Capture | NetworkRequest::CaptureDrops if requester.is_privileged => {
                let wants_drops = matches!(request, NetworkRequest::CaptureDrops);
                return Ok((
                    NetworkReply::Capturing,
                    Some(self.links.capture.add_reader(wants_drops)?),
                ));
            }
            NetworkRequest::Capture | NetworkRequest::CaptureDrops => {
                let reason =
                    "a capture shows everybody's traffic: run it as root or as the daemon's user";
                return Err(Failure::new(libc::EACCES, reason));
            }
        };
        Ok((reply, None))
    }

    pub(super) fn status(&mut self) -> Status {
        let tcp = self.cx.stack.tcp().usage();
        let gauges = [
            ("tcpCurrConnections", tcp.connections),
            ("tcpCurrTimeWait", tcp.time_wait),
            ("tcpCurrBufferBytes", tcp.buffer_bytes),
        ];
        let stack = &self.cx.stack;
        Status {
            address: stack.address().map(|address| address.to_string()),
            name: self.names.own_name.clone(),
            path_mtu: self.path_mtu as u32,
            links: self.link_page(0),
            counters: stack
                .counters()
                .chain(
                    gauges
                        .into_iter()
                        .chain(self.sockets.memory_counters())
                        .map(|(name, value)| (name, value as u64)),
                )
                .map(|(name, count)| (name.into(), count))
                .collect(),
        }
    }

    fn link_page(&self, skip: usize) -> Vec<LinkStatus> {
        page(self.links.status(&self.cx.stack).into_iter().skip(skip))
    }
}

/// Describes how a route or a service is reached: its link, next hop, distance and expiry.
fn path(now: Instant, link_names: &HashMap<LinkId, &str>, entry: RouteEntry) -> Path {
    Path {
        link: entry
            .link
            .and_then(|link| Some((*link_names.get(&link)?).into())),
        via: entry.via,
        hops: entry.hops,
        expires_in: entry.expires.map(|at| (at - now).as_secs() as u32),
    }
}

/// As many rows as fit in one message. The client asks again for the following rows.
fn page<T: Serialize>(rows: impl Iterator<Item = T>) -> Vec<T> {
    let mut len = OTHER_FIELDS_LEN;
    let fits = |row: &T| {
        len += encode(row).len();
        len <= MAX_MESSAGE
    };
    rows.take_while(fits).collect()
}
