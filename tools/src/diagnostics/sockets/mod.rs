//! `ipx sockets`: lists the sockets that programs have open on the node, and the gateways' flows. A
//! gateway is a TUN device through which the kernel's own TCP and UDP reach IPX. A flow is one TCP
//! connection or UDP exchange through a gateway.
//!
//! The daemon supplies the rows, and [`processes`] finds the processes that have each socket open.

mod processes;

use std::net::IpAddr;

use ipxcontrol::{Failure, FlowRow, Reply, Request, SocketKey, SocketRow};
use nix::unistd::User;
use serde::Serialize;

use self::processes::{Process, Processes};
use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::{table, well_known};

const EXAMPLES: &str = "\
Examples:
  ipx sockets
  ipx sockets --json

TCP and UDP ports are decimal, and IPX socket numbers are hex. A member of the daemon's --group
sees only their own sockets. As with `ss -p`, only root sees other users' processes.";

/// The most processes that the table names for one socket. JSON has them all.
const MAX_NAMED: usize = 3;

/// Lists the node's sockets and the gateways' flows, as `ss -ip` does
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Sockets {
    /// Prints JSON
    #[arg(long)]
    json: bool,
}

/// A socket or a flow. The field names are also the keys in the output of `--json`.
#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    socket: SocketRow,
    processes: Vec<Process>,
    /// `Some` only for a flow.
    gateway: Option<KernelSide>,
}

/// A flow as the Linux kernel sees it, on the IP side of the gateway.
#[derive(Serialize)]
struct KernelSide {
    /// The local port of the program's kernel socket.
    kernel_port: u16,
    /// The IP address that represents the flow's IPX peer.
    stand_in: IpAddr,
}

impl Sockets {
    pub fn run(self) -> anyhow::Result<()> {
        let daemon = DaemonConnection::open()?;
        let (sockets, flows) = (read_sockets(&daemon)?, read_flows(&daemon)?);
        let processes = Processes::scan(daemon.pid());
        let sockets = sockets.into_iter().map(|(key, socket)| Row {
            socket,
            processes: processes.holding_pair(key),
            gateway: None,
        });
        let flows = flows.into_iter().map(|flow| flow_row(flow, &processes));
        let mut rows: Vec<_> = sockets.chain(flows).collect();
        rows.sort_by_cached_key(|Row { socket, .. }| {
            (
                socket.protocol.clone(),
                socket.local_port,
                socket.remote_host.clone(),
                socket.remote_port,
            )
        });
        if self.json {
            return Ok(table::print_json(&rows)?);
        }
        // A leading `>` aligns the column to the right.
        let headings = [
            "PROTO", "STATE", ">RECV-Q", ">SEND-Q", "LOCAL", "PEER", "USER", "PROCESS", "INFO",
        ];
        Ok(table::print(headings, rows.iter().map(cells))?)
    }
}

fn read_sockets(daemon: &DaemonConnection) -> Result<Vec<(SocketKey, SocketRow)>, Failure> {
    let (mut rows, mut next) = (Vec::new(), Some(0));
    while let Some(from) = next {
        let (Reply::Sockets(page, after), _) = daemon.request(&Request::Sockets { from })? else {
            return Err(Failure::unexpected());
        };
        rows.extend(page);
        next = after;
    }
    Ok(rows)
}

fn read_flows(daemon: &DaemonConnection) -> Result<Vec<FlowRow>, Failure> {
    let mut rows: Vec<FlowRow> = Vec::new();
    loop {
        let after = rows.last().map(|row| row.key);
        match daemon.request(&Request::Flows { after })? {
            (Reply::Flows(page), _) if page.is_empty() => return Ok(rows),
            (Reply::Flows(page), _) => rows.extend(page),
            _ => return Err(Failure::unexpected()),
        }
    }
}

fn flow_row(flow: FlowRow, processes: &Processes) -> Row {
    let kernel_socket = processes.kernel_socket(&flow);
    Row {
        // `flow.socket.user` is the gateway's owner, but all users of the host share the daemon's
        // `--gateway`. So show the owner of the kernel's socket instead, if it was found.
        socket: SocketRow {
            user: kernel_socket.map_or(flow.socket.user, |socket| socket.user),
            ..flow.socket
        },
        processes: kernel_socket.map_or(Vec::new(), |socket| processes.holding(socket.inode)),
        gateway: Some(KernelSide {
            kernel_port: flow.key.kernel_port,
            stand_in: flow.key.peer.ip(),
        }),
    }
}

fn cells(row: &Row) -> [String; 9] {
    let socket = &row.socket;
    let format_endpoint = |host: &str, port: Option<u16>| {
        let host = if host.contains(':') {
            format!("[{host}]")
        } else {
            host.into()
        };
        match (&*socket.protocol, port) {
            (_, None) => format!("{host}:*"),
            ("ipx" | "spx", Some(port)) => format!(
                "{host}:0x{}",
                well_known::hex_with_name(port, well_known::socket(port))
            ),
            (_, Some(port)) => format!("{host}:{port}"),
        }
    };
    // A flow's data is queued in the kernel, and not in the node.
    let queue = |bytes| table::or_dash(row.gateway.is_none().then_some(bytes));
    let user = User::from_uid(socket.user.into()).ok().flatten();
    [
        socket.protocol.clone(),
        socket.state.clone(),
        queue(socket.receive_queue),
        queue(socket.send_queue),
        format_endpoint(&socket.local_host, Some(socket.local_port)),
        table::or_dash(
            (socket.remote_host.as_ref()).map(|host| format_endpoint(host, socket.remote_port)),
        ),
        user.map_or(socket.user.to_string(), |user| user.name),
        process_list(&row.processes),
        match &row.gateway {
            Some(KernelSide {
                kernel_port,
                stand_in,
            }) => format!("gateway kernel_port:{kernel_port} stand_in:{stand_in}"),
            None => info(socket).join(" "),
        },
    ]
}

/// Formats each process as netstat does, such as `812/nginx`.
fn process_list(processes: &[Process]) -> String {
    let (named, rest) = processes.split_at(processes.len().min(MAX_NAMED));
    let mut words = Vec::from_iter(named.iter().map(|it| format!("{}/{}", it.pid, it.name)));
    words.extend((!rest.is_empty()).then(|| format!("+{}", rest.len())));
    table::or_dash((!words.is_empty()).then(|| words.join(",")))
}

/// The words of the INFO column. As in `ss`, times are in milliseconds and congestion windows in
/// segments.
fn info(row: &SocketRow) -> Vec<String> {
    let mut words = Vec::from_iter(
        row.rtt_us
            .map(|rtt| format!("rtt:{:.3}", rtt as f64 / 1000.0)),
    );
    if let Some(tcp) = &row.tcp {
        let segments = |bytes| bytes / tcp.mss.max(1);
        words.push(format!(
            "rto:{} mss:{} {} cwnd:{}",
            tcp.rto_us / 1000,
            tcp.mss,
            tcp.congestion,
            segments(tcp.cwnd)
        ));
        words.extend(
            tcp.ssthresh
                .map(|bytes| format!("ssthresh:{}", segments(bytes))),
        );
        words.push(format!(
            "bytes_acked:{} bytes_received:{} retrans:{}",
            tcp.bytes_acked, tcp.bytes_received, tcp.retrans
        ));
    }
    words
}
