//! Answers the requests by which other stations find and test this node: Novell's echo, the older
//! echo of XNS (Xerox Network Systems, from which IPX derives), and Novell's diagnostic request,
//! which asks a station to describe itself.

use ipxaddress::{IpxAddress, Node};

use super::addresses::is_station;
use super::{Ipx, Received};
use crate::drops::DropReason;
use crate::link::{LinkId, Links, Medium, Neighbour};
use crate::wire::diagnostic::{self, Attachment};
use crate::wire::echo::Echo;
use crate::wire::ipx::{HEADER_LEN, Header};
use crate::wire::{rip, sap, xns_echo};

impl Ipx {
    /// The IPX sockets that [`Ipx::respond`] serves, unless a program has bound them. A NetWare
    /// server that runs on this node, for example, binds the diagnostic socket to answer for
    /// itself. Novell's echo is not listed, because `Ipx::receive` always answers it.
    pub const RESPONDER_SOCKETS: [u16; 2] = [xns_echo::SOCKET, diagnostic::SOCKET];

    /// Answers a packet for one of [`Ipx::RESPONDER_SOCKETS`].
    pub fn respond(
        &mut self,
        links: &mut Links,
        (link, neighbour): (LinkId, Neighbour),
        header: &Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        let received = Received {
            link,
            neighbour,
            header,
            data,
        };
        match header.destination_socket {
            xns_echo::SOCKET => self.answer_xns_echo(links, &received),
            _ => self.answer_diagnostic(links, &received),
        }
    }

    pub(super) fn answer_echo(
        &mut self,
        links: &mut Links,
        received: &Received,
        request: Echo,
    ) -> Result<(), DropReason> {
        self.counters.echoes += 1;
        let echo = Echo {
            is_reply: true,
            ..request
        };
        reply(links, received, &echo.emit())
    }

    fn answer_xns_echo(
        &mut self,
        links: &mut Links,
        received: &Received,
    ) -> Result<(), DropReason> {
        let data = xns_echo::parse_request(received.data)
            .map_err(|problem| DropReason::XnsEchoMalformed { problem })?;
        // An XNS echo reply starts with the same bytes as a RIP or SAP response, and the requester
        // chooses the rest. So a request with RIP's or SAP's socket forged as its source could make
        // this node send any route or service advertisement.
        if [rip::SOCKET, sap::SOCKET].contains(&received.header.source_socket) {
            return Err(DropReason::XnsEchoFromRouting);
        }
        self.counters.echoes += 1;
        reply(links, received, &xns_echo::emit_reply(data))
    }

    fn answer_diagnostic(
        &mut self,
        links: &mut Links,
        received: &Received,
    ) -> Result<(), DropReason> {
        // A request starts with a count of the stations that must not answer. A response starts
        // with the version number 1, so it also parses as a request that excludes one station. If
        // we answered it, two responders could answer each other endlessly. So from another
        // responder's socket, accept only a request that excludes nobody.
        let may_be_response = received.data.first().is_some_and(|&count| count != 0);
        if may_be_response && received.header.source_socket == diagnostic::SOCKET {
            return Err(DropReason::DiagnosticResponse);
        }
        let request = diagnostic::Request::parse(received.data).map_err(|_| {
            let len = received.data.len();
            DropReason::DiagnosticTooShort { len }
        })?;
        self.counters.diagnostic_requests += 1;
        if request.excludes(reply_source(links, received).node) {
            return Ok(());
        }
        let response = match links.internal_address() {
            Some(internal) => diagnostic::emit_router(&networks_of_router(links, internal)),
            None => diagnostic::emit_host(),
        };
        reply(links, received, &response)
    }
}

/// A router's networks, for its diagnostic response: the internal (virtual) one, then each link's.
fn networks_of_router(links: &Links, internal: IpxAddress) -> Vec<(Attachment, IpxAddress)> {
    let attached = links.running().map(|(_, link)| match link.medium {
        Medium::PointToPoint => (Attachment::Remote, link.address()),
        _ => (Attachment::Lan, link.address()),
    });
    let internal = std::iter::once((Attachment::Virtual, internal));
    internal.chain(attached).collect()
}

/// The source address for a reply: the address to which the request was sent or, for a broadcast,
/// our address on the link where it arrived.
fn reply_source(links: &Links, received: &Received) -> IpxAddress {
    match received.header.destination.node {
        Node::BROADCAST => links[received.link].config.address(),
        _ => received.header.destination,
    }
}

/// Sends the reply to a request. It goes straight to the previous hop without a route lookup, so
/// only the link's MTU limits its length, and `--path-mtu` does not.
fn reply(links: &mut Links, received: &Received, data: &[u8]) -> Result<(), DropReason> {
    let request = received.header;
    let header = Header {
        hops: 0,
        destination: request.source,
        destination_socket: request.source_socket,
        source: reply_source(links, received),
        source_socket: request.destination_socket,
        ..*request
    };
    let interface = &mut links[received.link];
    let (len, mtu) = (HEADER_LEN + data.len(), interface.config.mtu);
    if len > mtu {
        return Err(DropReason::EchoTooLong { len, mtu });
    } else if !is_station(header.source.node) {
        return Err(DropReason::EchoNoAddress);
    } else if !interface.admit_control(request.source) {
        return Err(DropReason::RequestOverload);
    }
    interface.send_control(received.neighbour, &header, data);
    Ok(())
}
