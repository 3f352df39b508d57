//! Answers the DNS queries that programs' own resolvers send through the library or `ipx run`.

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
    /// The request's reply socket.
    Client(Descriptor),
    /// The companion of the UDP socket from which `user` sent the query to `server`.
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

/// The queries that have no response yet, because SAP may still find their name.
#[derive(Default)]
pub(super) struct DnsQueries(Vec<Waiting>);

impl DnsQueries {
    /// Takes a `Request::Dns`. [`DnsQueries::serve`] responds to it.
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

    /// Responds to the queries that have succeeded or timed out, and sends a SAP query for the
    /// others.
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
