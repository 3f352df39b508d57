//! Builds the rows that `ipx sockets` prints.

use ipxcontrol::{Local, Reply, SocketOption, SocketRow, TcpRow};
use ipxstack::address::{Binding, Endpoint, Family, Host, Scope};
use ipxstack::{spx, tcp};

use super::Sockets;
use super::stack_socket::StackSocket;
use crate::context::Context;
use crate::sockets::common::accounts::Requester;
use crate::sockets::datagram::id::DatagramId;
use crate::sockets::listener::id::ListenerId;

/// The most rows in one *page*, the part of the listing that one reply carries. This many fit in a
/// message, and building them does not stall the event loop.
const PAGE: usize = 256;

impl Sockets {
    /// Returns the page that starts at index `from` of the socket table, with the index of the next
    /// page if there is one. A user who is admitted through the daemon's `--group` sees only their
    /// own sockets.
    pub fn page(&self, cx: &mut Context, requester: Requester, from: usize) -> Reply {
        let end = from.saturating_add(PAGE);
        let entries = (from..end).filter_map(|index| self.entries.get(index));
        let rows = entries
            .filter(|entry| !requester.is_group_member || entry.charge.owner.user == requester.user)
            .filter_map(|entry| {
                let row = SocketRow {
                    user: entry.charge.owner.user,
                    ..row(cx, &entry.stack_socket)?
                };
                Some((entry.pair.key, row))
            });
        Reply::Sockets(
            rows.collect(),
            (end < self.entries.capacity()).then_some(end as u32),
        )
    }
}

fn row(cx: &mut Context, stack_socket: &StackSocket) -> Option<SocketRow> {
    Some(match stack_socket {
        StackSocket::Idle => return None,
        StackSocket::Tcp(stream) => tcp_row(&cx.stack.tcp().info(stream.id)?),
        StackSocket::Spx(stream) => spx_row(&cx.stack.spx().info(stream.id)?),
        StackSocket::Listener(listener) => match listener.id {
            ListenerId::Tcp(id) => bound_row("tcp", "LISTEN", cx.stack.tcp().binding(id)?),
            ListenerId::Spx(socket) => {
                bound_row("spx", "LISTEN", Scope::Family(Family::Ipx).port(socket))
            }
        },
        StackSocket::Datagram(datagram) => {
            let protocol = match datagram.id {
                DatagramId::Udp(_) => "udp",
                DatagramId::Raw(_) => "ipx",
            };
            let peer = datagram.peer.map(|peer| peer.endpoint);
            let (remote_host, remote_port) =
                peer.map(|peer| (peer.host.to_string(), peer.port)).unzip();
            let state = remote_port.map_or("UNCONNECTED", |_| "CONNECTED");
            let mut binding = datagram.binding;
            // If a raw IPX socket is bound to one network, show the node's address on that network
            // as the socket's local address.
            if let Local::RawOn(network, _) = datagram.local
                && let Some(address) = cx.stack.address_on(network)
            {
                binding.scope = Scope::Host(address.into());
            }
            SocketRow {
                remote_host,
                remote_port,
                ..bound_row(protocol, state, binding)
            }
        }
    })
}

/// A row with only a local address.
fn bound_row(protocol: &str, state: impl ToString, binding: Binding) -> SocketRow {
    SocketRow {
        protocol: protocol.into(),
        state: state.to_string(),
        local_host: match binding.scope {
            Scope::Host(host) => host.to_string(),
            Scope::Family(Family::Ipx) => "ipx".into(),
            Scope::Family(_) => "inet".into(),
            _ => "*".into(),
        },
        local_port: binding.port,
        ..SocketRow::default()
    }
}

/// A row for a connection, with the lengths of its receive and send queues.
fn connected_row(
    protocol: &str,
    state: impl ToString,
    [local, remote]: [Endpoint; 2],
    [received, unacknowledged]: [usize; 2],
) -> SocketRow {
    SocketRow {
        remote_host: Some(remote.host.to_string()),
        remote_port: Some(remote.port),
        receive_queue: received as u64,
        send_queue: unacknowledged as u64,
        ..bound_row(protocol, state, Scope::Host(local.host).port(local.port))
    }
}

fn tcp_row(info: &tcp::Info) -> SocketRow {
    SocketRow {
        rtt_us: Some(info.rtt.as_micros() as u64).filter(|&rtt| rtt > 0),
        tcp: Some(TcpRow {
            congestion: SocketOption::ALGORITHMS
                [usize::from(info.congestion != tcp::Algorithm::Cubic)]
            .into(),
            rto_us: info.rto.as_micros() as u64,
            mss: info.mss as u64,
            cwnd: info.cwnd as u64,
            ssthresh: info.ssthresh.map(|bytes| bytes as u64),
            snd_wnd: info.send_window as u64,
            bytes_acked: info.bytes_acked,
            bytes_received: info.bytes_received,
            retrans: info.retransmits,
        }),
        ..connected_row(
            "tcp",
            info.state,
            [info.flow.local, info.flow.remote],
            [info.receive_queue, info.send_queue],
        )
    }
}

fn spx_row(info: &spx::Info) -> SocketRow {
    let state = match info.state {
        spx::State::Connecting => "CONNECTING",
        spx::State::Established => "ESTABLISHED",
        spx::State::Disconnecting => "DISCONNECTING",
        spx::State::Ended(_) => "CLOSED",
    };
    let ends = [info.local, info.remote].map(|(node, socket)| Host::Ipx(node).port(socket));
    SocketRow {
        rtt_us: info.rtt.map(|rtt| rtt.as_micros() as u64),
        ..connected_row("spx", state, ends, [info.receive_queue, info.send_queue])
    }
}
