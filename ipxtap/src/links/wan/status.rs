//! Builds a wide-area link's rows for `ipx status`, and its log message when it comes up.

use ipxcontrol::LinkStatus;
use ipxstack::Stack;
use ipxstack::drops::CounterSet;
use ipxstack_wan::{NegotiatedLink, Port, State, Status};

use super::streams::Streams;
use crate::links::link_status;

/// One row for each virtual circuit that carries IPX, or a single row if there is none. `port` is
/// the whole serial line or X.25 attachment. Its counters and its `ipv4=` address go in the first
/// row. `mtu` is the configured MTU, which a row shows while its circuit is not up.
pub(super) fn rows(stack: &Stack, port: &Port, streams: &Streams, mtu: usize) -> Vec<LinkStatus> {
    let entries = port.status();
    let mut rows: Vec<_> = entries
        .iter()
        .map(|it| row(stack, it, streams, mtu))
        .collect();
    if let Some(first) = rows.first_mut() {
        let counters = (port.counters().named()).chain(port.drops().counters(CounterSet::Wan));
        (first.counters).extend(counters.map(|(name, count)| (name.into(), count)));
    }
    rows
}

/// The peer's name or, if it gave none, its address on the link.
fn peer_name(link: &NegotiatedLink) -> Option<String> {
    match link.peer_name.is_empty() {
        true => link
            .peer_node
            .map(|node| format!("{}.{node}", link.network)),
        false => Some(link.peer_name.clone()),
    }
}

/// The log message for a link that has come up.
pub(super) fn describe_up(link: &NegotiatedLink) -> String {
    let NegotiatedLink { network, delay, .. } = link;
    let peer = Some(&*link.peer_name)
        .filter(|name| !name.is_empty())
        .unwrap_or("the peer");
    // Only IPXWAN, the handshake between two routers, gives each end a role (master or slave).
    // Without a role, PPP's IPXCP negotiated the link.
    match (link.role, link.peer_node) {
        (Some(role), _) => {
            format!("up to {peer} as {role}, on network {network}, with a delay of {delay} ms")
        }
        (None, Some(node)) => {
            format!("up to {peer} by IPXCP, on network {network}, where the peer is node {node}")
        }
        (None, None) => format!("up to {peer} by IPXCP, on network {network}"),
    }
}

/// The row of one circuit. If the port carries IP, the stack has one separate link for that, which
/// the port's first `entry` names. That link's IPv4 address and counters are merged into the row.
fn row(stack: &Stack, entry: &Status, streams: &Streams, mtu: usize) -> LinkStatus {
    let mut row = LinkStatus {
        mtu: mtu as u32,
        ..LinkStatus::default()
    };
    if let Some((link, negotiated)) = &entry.link {
        row = LinkStatus {
            peer: peer_name(negotiated),
            role: negotiated.role.map(|role| role.to_string()),
            delay_ms: Some(negotiated.delay.into()),
            ..link_status(stack, *link)
        };
        row.counters.insert("ifOutQLen".into(), entry.queued as u64);
    }
    if let Some(ip) = entry.ip_link.map(|link| link_status(stack, link)) {
        (row.ipv4, row.mtu) = (ip.ipv4, row.mtu.min(ip.mtu));
        for (name, count) in ip.counters {
            *row.counters.entry(name).or_default() += count;
        }
    }
    // A DLCI is the number of a Frame Relay circuit. An X.25 circuit is shown by its peer's
    // address.
    let circuit = match entry.dlci {
        Some(dlci) => Some(format!("DLCI {dlci}")),
        None => (!entry.remote.is_empty()).then(|| entry.remote.to_string()),
    };
    // The stream is the serial device or TCP connection that carries the circuit.
    let stream_name = entry.stream.and_then(|stream| streams.name(stream));
    LinkStatus {
        state: entry.state.to_string(),
        remote: match (circuit, stream_name) {
            (Some(circuit), Some(stream_name)) => Some(format!("{circuit} at {stream_name}")),
            (circuit, stream_name) => circuit.or(stream_name.map(Into::into)),
        },
        reason: match (&entry.error, entry.state) {
            (Some(error), _) => Some(error.to_string()),
            (None, State::Connecting(step)) => Some(step.to_string()),
            (None, _) => None,
        },
        ..row
    }
}
