//! Builds a wide-area link's rows for `ipx status`.

use ipxcontrol::LinkStatus;
use ipxstack::Stack;
use ipxstack::drops::CounterSet;
use ipxstack_wan::{Port, Status};

use super::streams::Streams;
use crate::links::link_status;

/// One row for each IPX circuit, or one for the port if it has none. The first row also has the
/// port's IP address and its counters.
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

fn row(stack: &Stack, entry: &Status, streams: &Streams, mtu: usize) -> LinkStatus {
    let mut row = LinkStatus {
        mtu: mtu as u32,
        ..LinkStatus::default()
    };
    if let Some((link, negotiated)) = &entry.link {
        row = LinkStatus {
            peer: Some(negotiated.peer_name.clone()),
            role: Some(negotiated.role.to_string()),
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
    let circuit = match entry.dlci {
        Some(dlci) => Some(format!("DLCI {dlci}")),
        None => (!entry.remote.is_empty()).then(|| entry.remote.to_string()),
    };
    let stream_name = entry.stream.and_then(|stream| streams.name(stream));
    LinkStatus {
        state: entry.state.to_string(),
        remote: match (circuit, stream_name) {
            (Some(circuit), Some(stream_name)) => Some(format!("{circuit} at {stream_name}")),
            (circuit, stream_name) => circuit.or(stream_name.map(Into::into)),
        },
        reason: entry.error.as_ref().map(ToString::to_string),
        ..row
    }
}
