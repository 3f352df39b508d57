//! `ipx sockets`: lists the sockets that programs have open on the node.

use ipxcontrol::{Failure, Reply, Request, SocketRow};
use nix::unistd::User;

use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::{table, well_known};

const EXAMPLES: &str = "\
Examples:
  ipx sockets
  ipx sockets --json

TCP and UDP ports are decimal, and IPX socket numbers are hex. A member of the daemon's --group
sees only their own sockets.";

/// Lists the node's sockets, as `ss -i` does
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Sockets {
    /// Prints JSON
    #[arg(long)]
    json: bool,
}

impl Sockets {
    pub fn run(self) -> anyhow::Result<()> {
        let (daemon, mut rows, mut next) = (DaemonConnection::open()?, Vec::new(), Some(0));
        while let Some(from) = next {
            let (Reply::Sockets(page, after), _) = daemon.request(&Request::Sockets { from })?
            else {
                return Err(Failure::unexpected().into());
            };
            rows.extend(page);
            next = after;
        }
        rows.sort_by_key(|row| {
            (
                row.protocol.clone(),
                row.local_port,
                row.remote_host.clone(),
                row.remote_port,
            )
        });
        if self.json {
            return Ok(table::print_json(&rows)?);
        }
        let headings = [
            "PROTO", "STATE", ">RECV-Q", ">SEND-Q", "LOCAL", "PEER", "USER", "INFO",
        ];
        Ok(table::print(headings, rows.iter().map(cells))?)
    }
}

fn cells(row: &SocketRow) -> [String; 8] {
    let format_endpoint = |host: &str, port: u16| {
        let host = if host.contains(':') {
            format!("[{host}]")
        } else {
            host.into()
        };
        match &*row.protocol {
            "ipx" | "spx" => format!(
                "{host}:0x{}",
                well_known::hex_with_name(port, well_known::socket(port))
            ),
            _ => format!("{host}:{port}"),
        }
    };
    let user = User::from_uid(row.user.into()).ok().flatten();
    [
        row.protocol.clone(),
        row.state.clone(),
        row.receive_queue.to_string(),
        row.send_queue.to_string(),
        format_endpoint(&row.local_host, row.local_port),
        table::or_dash(
            row.remote_host
                .as_ref()
                .zip(row.remote_port)
                .map(|(host, port)| format_endpoint(host, port)),
        ),
        user.map_or(row.user.to_string(), |user| user.name),
        info(row).join(" "),
    ]
}

/// As in `ss`, times are in milliseconds and congestion windows in segments.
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
