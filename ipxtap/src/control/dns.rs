//! Answers the DNS queries for IPX names that a program's own resolver sends. The preload library
//! or `ipx run` intercepts these queries, and passes them to the daemon.

use std::net::SocketAddr;

use ipxcontrol::dns::DnsQuery;
use ipxcontrol::{Descriptor, Failure, Reply, SocketKey};
use ipxstack::gateway::Answer;
use ipxstack::{Instant, NAME_WAIT};

use super::names::{MAX_WAITING, Names};
use crate::context::Context;
use crate::context::answer::send_answer;
use crate::gateway::NameServer;
use crate::sockets::Sockets;

/// Where a response goes.
enum Recipient {
    /// The reply socket that came with the control request (`Request::Dns`).
    Client(Descriptor),
    /// The UDP socket from which `user` sent the query to `server`. The response goes through its
    /// *companion*, the socket pair that carries that socket's traffic to and from the daemon.
    Socket {
        key: SocketKey,
        user: u32,
        server: SocketAddr,
    },
}

struct Waiting {
    query: DnsQuery,
    recipient: Recipient,
    until: Instant,
}

/// The queries that have no response yet. Their name may still be found by SAP, the protocol by
/// which IPX nodes advertise their names.
#[derive(Default)]
pub(super) struct DnsQueries(Vec<Waiting>);

impl DnsQueries {
    /// Queues a `Request::Dns`, to which [`DnsQueries::serve`] responds. `respond_on` is the
    /// program's UDP socket and the DNS server that it addressed. If it is given, the response goes
    /// to that socket, and `reply_to` gets only `Reply::Done`, at once. Otherwise the response goes
    /// to `reply_to`.
    pub fn add(
        &mut self,
        now: Instant,
        user: u32,
        query: DnsQuery,
        respond_on: Option<(SocketKey, SocketAddr)>,
        reply_to: Descriptor,
    ) {
        let recipient = match respond_on {
            _ if self.0.len() == MAX_WAITING => {
                let reason = "too many names are being looked up: try again";
                return send_answer(reply_to, &Err(Failure::new(libc::EAGAIN, reason)));
            }
            Some((key, server)) => {
                send_answer(reply_to, &Ok(Reply::Done));
                Recipient::Socket { key, user, server }
            }
            None => Recipient::Client(reply_to),
        };
        self.0.push(Waiting {
            query,
            recipient,
            until: now + NAME_WAIT,
        });
    }

    /// Responds to the DNS queries whose name is known or whose wait has timed out. If others
    /// remain, schedules a SAP query for host names.
    pub fn serve(&mut self, cx: &mut Context, names: &Names, sockets: &Sockets) {
        self.0.retain(|waiting| {
            let mut server = NameServer {
                addresses: &mut cx.addresses,
                resolve: &|name| names.resolve_locally(name, cx.stack.address()),
            };
            let (query, may_wait) = (waiting.query.as_bytes(), cx.now < waiting.until);
            let answer = server.answer(query, &|name| cx.stack.resolve(name), may_wait);
            match (answer, &waiting.recipient) {
                (Answer::Later, _) => {
                    cx.stack.ask_for_hosts(cx.now);
                    return true;
                }
                (Answer::Now(response), Recipient::Client(to)) => {
                    send_answer(to, &Ok(Reply::Dns(response)))
                }
                (Answer::Now(response), &Recipient::Socket { key, user, server }) => {
                    sockets.deliver_dns_response(key, user, server, &response)
                }
                (Answer::Never, _) => {}
            }
            false
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.first().map(|waiting| waiting.until)
    }
}
