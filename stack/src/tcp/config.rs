//! TCP's settings: [`Config`] for the whole node, and [`Options`] for each socket.

use std::num::{NonZeroU8, NonZeroU16, NonZeroU32};
use std::time::Duration;

use crate::network::IpOptions;

/// The settings that apply to every TCP connection of a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Bounds on connections and memory.
    pub limits: Limits,
    /// Whether to cap the congestion window of connections with a very short round trip, because on
    /// such a path a large window only fills queues. Those with much data to send divide 256 KiB
    /// among them, but the cap is never below 32 KiB each. Very short means a minimum RTT of at
    /// most 0.5 ms and a smoothed RTT of at most 10 ms. This is on by default.
    pub short_rtt_clamp: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            limits: Limits::default(),
            short_rtt_clamp: true,
        }
    }
}

/// Limits on the connections and memory that peers and programs can make TCP use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// Connections in any state. At this limit, `connect` fails and SYNs are dropped. Once three
    /// quarters are in use, SYNs are accepted only from peers that have few connections.
    pub connections: usize,
    /// Passive opens that wait for the handshake's last ACK. At this limit, SYNs are answered with
    /// SYN cookies.
    pub half_open: usize,
    /// The largest backlog that a listener can ask for.
    pub backlog: usize,
    /// Connections in TIME-WAIT. At this limit, further connections skip that state.
    pub time_wait: usize,
    /// Orphans: open connections whose program has closed its socket. At this limit, further
    /// orphans are reset. The last quarter of the limit is reserved for peers that have few
    /// connections.
    pub orphans: usize,
    /// Bytes that one connection buffers in one direction, rounded down to a power of two
    /// between [`Limits::MIN_BUFFER`] and 32 MiB.
    pub buffer: usize,
    /// Bytes in all buffers. Near this limit, buffers stop growing. So that no connection starves,
    /// each can always have [`Limits::MIN_BUFFER`] in each direction, even beyond the limit.
    pub memory: usize,
}

impl Limits {
    /// The smallest buffer.
    pub const MIN_BUFFER: usize = 2048;
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 65_536,
            half_open: 1024,
            backlog: 4096,
            time_wait: 16_384,
            orphans: 32_768,
            buffer: 4 << 20,
            memory: 32 << 20,
        }
    }
}

/// The options of one connection. An incoming connection inherits those of its listener.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// `TCP_NODELAY`: send small segments without waiting for an acknowledgment.
    pub no_delay: bool,
    /// `SO_KEEPALIVE`: probe a silent peer.
    pub keep_alive: Option<KeepAlive>,
    /// `TCP_USER_TIMEOUT`: how long data may stay unacknowledged. Zero means the default.
    pub user_timeout: Option<Duration>,
    /// `TCP_MAXSEG`: a lower MSS than the path's. Zero means the path's MSS.
    pub max_segment: Option<u16>,
    /// `TCP_CONGESTION`: the congestion control algorithm.
    pub congestion: Algorithm,
    /// `SO_SNDBUF`: the most bytes that may be written and not yet acknowledged. A value below
    /// [`Limits::MIN_BUFFER`] is raised to that minimum.
    pub send_buffer: Option<usize>,
    /// `SO_RCVBUF`: the most bytes that may be received and not yet read, with the same minimum.
    /// It limits the receive window, but lowering it does not shrink a window already advertised.
    pub receive_buffer: Option<usize>,
    /// `TCP_WINDOW_CLAMP`: the largest window to advertise. The lower of this and `receive_buffer`
    /// applies.
    pub window_clamp: Option<NonZeroU32>,
    /// `TCP_CORK`: hold back a segment that is not full, until 200 ms after everything before it
    /// was acknowledged. [`Tcp::push`](crate::tcp::Tcp::push) and a FIN release it sooner.
    pub cork: bool,
    /// If set, the connection opens with `TCP_QUICKACK` off, so that even its first ACKs are
    /// delayed. For an open connection, see [`Tcp::set_quick_ack`](crate::tcp::Tcp::set_quick_ack).
    pub delay_first_acks: bool,
    /// `TCP_SYNCNT`: how many times to retransmit a SYN or a SYN-ACK before giving up.
    pub syn_retries: Option<NonZeroU8>,
    /// `TCP_LINGER2`: how long to wait in FIN-WAIT-2 after the program has closed its socket. With
    /// zero, the connection is reset instead of waiting, as with a negative value in Linux.
    pub fin_wait_2_seconds: Option<u8>,
    /// `TCP_DEFER_ACCEPT`: how long a new connection stays out of the accept queue if its peer
    /// sends neither data nor a FIN.
    pub defer_accept_seconds: Option<NonZeroU16>,
    /// `SO_MAX_PACING_RATE`: the most bytes of data to send in a second, retransmissions included.
    pub max_pacing_rate: Option<NonZeroU32>,
    /// `TCP_THIN_LINEAR_TIMEOUTS`: while fewer than four segments are in flight, the first six
    /// retransmission timeouts do not double the RTO.
    pub thin_linear_timeouts: bool,
    /// `TCP_NOTSENT_LOWAT`: the most bytes that may be written beyond what the congestion window
    /// and the peer's window allow to be sent. The minimum is [`Limits::MIN_BUFFER`].
    pub unsent_limit: Option<NonZeroU32>,
    /// `IP_TOS` and `IP_TTL`.
    pub ip: IpOptions,
}

impl Options {
    pub(super) fn user_timeout(&self) -> Option<Duration> {
        self.user_timeout.filter(|timeout| !timeout.is_zero())
    }

    pub(super) fn send_limit(&self) -> usize {
        (self.send_buffer).map_or(usize::MAX, |bytes| bytes.max(Limits::MIN_BUFFER))
    }

    pub(super) fn receive_limit(&self) -> u32 {
        (self.receive_buffer)
            .and_then(|bytes| bytes.try_into().ok())
            .unwrap_or(u32::MAX)
            .min(self.window_clamp.map_or(u32::MAX, NonZeroU32::get))
            .max(Limits::MIN_BUFFER as u32)
    }
}

/// When to probe a silent peer, and when to give up on it (RFC 9293 §3.8.4).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeepAlive {
    /// How long the peer must be silent before the first probe.
    pub idle: Duration,
    /// The time between probes.
    pub interval: Duration,
    /// How many probes may go unanswered before the connection fails. If `TCP_USER_TIMEOUT` is set,
    /// that time limit applies instead.
    pub probes: u32,
}

impl Default for KeepAlive {
    fn default() -> Self {
        Self {
            idle: Duration::from_secs(2 * 60 * 60),
            interval: Duration::from_secs(75),
            probes: 9,
        }
    }
}

/// A congestion control algorithm.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// RFC 9438.
    #[default]
    Cubic,
    /// RFC 5681 and RFC 6582.
    NewReno,
}
