//! A wide-area link's rows in the node's status.

use ipxcontrol::LinkStatus;
use ipxstack::Stack;
use ipxstack_wan::{Port, Status};

use super::pipes::Pipes;
use crate::links::link_status;

/// A row for each IPX circuit. The first also has the port's IP and its counters.
pub(super) fn rows(stack: &Stack, port: &Port, pipes: &Pipes, mtu: usize) -> Vec<LinkStatus> {
    let entries = port.status();
    let mut rows: Vec<_> = entries
        .iter()
        .map(|it| row(stack, it, pipes, mtu))
        .collect();
    if let Some(first) = rows.first_mut() {
        let counters = port.counters().named();
        (first.counters).extend(counters.map(|(name, count)| (name.into(), count)));
    }
    rows
}

fn row(stack: &Stack, entry: &Status, pipes: &Pipes, mtu: usize) -> LinkStatus {
    let mut row = LinkStatus {
        mtu: mtu as u32,
        ..LinkStatus::default()
    };
    if let Some((link, agreement)) = &entry.link {
        row = LinkStatus {
            peer: Some(agreement.peer_name.clone()),
            role: Some(agreement.role.to_string()),
            delay_ms: Some(agreement.delay.into()),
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
    let place = entry.pipe.and_then(|pipe| pipes.name(pipe));
    LinkStatus {
        state: entry.state.to_string(),
        remote: match (circuit, place) {
            (Some(circuit), Some(place)) => Some(format!("{circuit} at {place}")),
            (circuit, place) => circuit.or(place.map(Into::into)),
        },
        reason: entry.problem.as_ref().map(ToString::to_string),
        ..row
    }
}
