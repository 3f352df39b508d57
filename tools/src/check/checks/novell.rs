//! Checks of Novell's echo (IPX's ping) and of RIP (IPX's routing protocol). RFC 1791 requires
//! neither, so a protocol's checks are skipped if the peer ignores our first request in it.

use std::time::Duration;

use ipxstack::address::NetworkNumber;
use ipxstack::wire::echo::{self, Echo};
use ipxstack::wire::{ipx, rip};

use super::udp::OTHER_SOCKET;
use crate::check::script::{Check, Peer, Step, fail, require, should, skip};

pub const CHECKS: &[Check] = &[
    Check {
        name: "novell-echo",
        rule: should("Novell IPXPING", "return an echo request's id and data"),
        needs: &["answers"],
        script: |peer| {
            let request = Echo {
                is_reply: false,
                id: 0x1791,
                data: b"ping",
            };
            let Some(answer) =
                send_request(peer, echo::SOCKET, ipx::PACKET_EXCHANGE, &request.emit())?
            else {
                return skip("the peer does not answer Novell's echo");
            };
            let reply = Echo {
                is_reply: true,
                ..request
            };
            require(
                Echo::parse(&answer).ok() == Some(reply),
                "a reply with id 0x1791 and \"ping\"",
                "the packet above",
            )
        },
    },
    Check {
        name: "rip-response",
        rule: should("Novell RIP", "list its routes in RIP's format"),
        needs: &["answers"],
        script: |peer| {
            let Some(routes) = ask_for_routes(peer, rip::ALL_NETWORKS)? else {
                return skip("the peer does not answer RIP");
            };
            require(
                routes.len() <= rip::MAX_ENTRIES,
                "at most 50 routes",
                routes.len().to_string(),
            )?;
            match routes
                .iter()
                .find(|it| !(1..=rip::UNREACHABLE).contains(&it.hops))
            {
                Some(route) => fail(
                    "1 to 16 hops",
                    format!("{} to {}", route.hops, route.network),
                ),
                None => Ok(()),
            }
        },
    },
    Check {
        name: "rip-one-network",
        rule: should("Novell RIP", "answer a request for one network"),
        needs: &["rip-response"],
        script: |peer| {
            let routes = ask_for_routes(peer, rip::ALL_NETWORKS)?.unwrap_or_default();
            let Some(&rip::Entry { network, .. }) =
                routes.iter().find(|it| it.hops < rip::UNREACHABLE)
            else {
                return skip("the peer has no routes");
            };
            // A long routing table takes several packets. Discard the remaining ones, so that none
            // is mistaken for the next answer.
            peer.pause(peer.quiet_time())?;
            let routes = ask_for_routes(peer, network)?.unwrap_or_default();
            require(
                routes.iter().any(|it| it.network == network),
                format!("the route to {network}"),
                "none",
            )
        },
    },
];

/// Sends a request to an IPX socket of the peer, and returns the answer's payload.
fn send_request(
    peer: &mut Peer,
    socket: u16,
    packet_type: u8,
    request: &[u8],
) -> Step<Option<Vec<u8>>> {
    let header = ipx::Header {
        packet_type,
        source_socket: OTHER_SOCKET,
        ..peer.header(socket)
    };
    peer.send(&header, request)?;
    // Only a packet to our node address is an answer. A broadcast is a periodic advertisement, or
    // the peer's own request.
    peer.wait_for(Duration::from_millis(400) + peer.quiet_time(), |it| {
        let is_answer =
            it.header.source_socket == socket && it.header.destination.node == header.source.node;
        is_answer.then_some(it.payload)
    })
}

/// Sends a RIP request for `network`, and returns the routes in the first response, if one comes.
fn ask_for_routes(peer: &mut Peer, network: NetworkNumber) -> Step<Option<Vec<rip::Entry>>> {
    let wanted = rip::Entry {
        network,
        // A request has no distance, so both of RIP's metrics are all ones.
        hops: u16::MAX,
        ticks: u16::MAX,
    };
    let request = rip::emit(rip::Operation::Request, [wanted]);
    let Some(answer) = send_request(peer, rip::SOCKET, rip::PACKET_TYPE, &request)? else {
        return Ok(None);
    };
    match rip::parse(&answer) {
        Ok((rip::Operation::Response, routes)) => Ok(Some(routes.collect())),
        _ => fail("a RIP response", "the packet above"),
    }
}
