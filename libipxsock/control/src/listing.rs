//! What `ipx sockets` shows. The field names of [`SocketRow`] and [`TcpRow`] are those of its JSON.
//!
//! A *gateway* is a TUN device through which the kernel's TCP and UDP reach IPX. A *flow* is the
//! traffic through it between one kernel socket and one peer.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// One socket that a program holds.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketRow {
    /// `tcp`, `udp`, `spx` or `ipx`.
    pub protocol: String,
    /// Such as `LISTEN` or `ESTABLISHED`.
    pub state: String,
    /// The address that the socket is bound to: `*` for any, or `ipx` or `inet` for any address of
    /// that family.
    pub local_host: String,
    /// The local port, or for `spx` and `ipx` the IPX socket number.
    pub local_port: u16,
    /// The peer.
    pub remote_host: Option<String>,
    /// The peer's port or IPX socket number.
    pub remote_port: Option<u16>,
    /// The id of the user who opened the socket.
    pub user: u32,
    /// The bytes that the daemon has received and not yet passed to the program.
    pub receive_queue: u64,
    /// The bytes that the daemon has taken from the program, and that the peer has not acknowledged
    /// yet.
    pub send_queue: u64,
    /// The smoothed round-trip time of a connection in microseconds, once it is measured.
    pub rtt_us: Option<u64>,
    /// Further statistics, for a TCP connection.
    pub tcp: Option<TcpRow>,
}

/// A TCP connection's statistics. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they are named as `ss -i` names them")]
pub struct TcpRow {
    pub congestion: String,
    pub rto_us: u64,
    pub mss: u64,
    pub cwnd: u64,
    pub ssthresh: Option<u64>,
    pub snd_wnd: u64,
    pub bytes_acked: u64,
    pub bytes_received: u64,
    pub retrans: u64,
}

/// Identifies a gateway's flow, by the kernel's port and the peer's IP address and port, as they
/// appear on the TUN device. Flows are listed in the order of this key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FlowKey {
    /// The daemon's number for the gateway.
    pub gateway: u32,
    /// Whether the flow is TCP, and not UDP.
    pub is_tcp: bool,
    /// The port of the kernel's socket. The gateway may translate it to another port of the node.
    pub kernel_port: u16,
    /// The peer's stand-in: the IP address that represents its IPX address. The port is 0 for UDP,
    /// where a flow covers all of the peer's ports.
    pub peer: SocketAddr,
}

/// One flow through a gateway.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowRow {
    /// The flow as it appears on the TUN device.
    pub key: FlowKey,
    /// The flow as it appears on IPX. Its user is the gateway's owner.
    pub socket: SocketRow,
    /// The inode number of the network namespace that has the gateway's device, if it is known.
    pub namespace: Option<u64>,
}
