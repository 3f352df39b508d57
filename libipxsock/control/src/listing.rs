//! What `ipx sockets` shows. The field names are those of its JSON.

use serde::{Deserialize, Serialize};

/// One socket that a program holds.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketRow {
    /// `tcp`, `udp`, `spx` or `ipx`.
    pub protocol: String,
    /// Such as `LISTEN` or `ESTABLISHED`.
    pub state: String,
    /// The host that it is bound to: `*` for any, or `ipx` or `inet` for any of that family.
    pub local_host: String,
    /// Its port, or for `spx` and `ipx` its IPX socket.
    pub local_port: u16,
    /// The peer.
    pub remote_host: Option<String>,
    /// The peer's port or IPX socket.
    pub remote_port: Option<u16>,
    /// The id of the user who opened it.
    pub user: u32,
    /// The bytes in the stack that the program has not been given yet.
    pub receive_queue: u64,
    /// The bytes in the stack that the peer has not acknowledged yet.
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
