//! The transmission control block: all that is known of one connection (RFC 9293 §3.3.1).

use ipxaddress::Family;

use super::buffer::{Pool, Ring};
use super::congestion::Congestion;
use super::handshake::Handshake;
use super::receive::delayed_ack::DelayedAck;
use super::receive::reassembly::Reassembly;
use super::receive::window::Window;
use super::recovery::Recovery;
use super::recovery::rack::Rack;
use super::recovery::scoreboard::Scoreboard;
use super::rtt::Rtt;
use super::secrets::Origin;
use super::seq::Seq;
use super::timers::Timers;
use super::timestamps::Timestamps;
use super::{ListenerId, Options, State};
use crate::endpoint::Flow;
use crate::network::Network;
use crate::wire::tcp::{HEADER_LEN, TIMESTAMPS_LEN};
use crate::{Error, Instant, RateLimiter};

pub struct Connection {
    pub flow: Flow,
    pub state: State,
    pub owner: Owner,
    pub options: Options,
    /// Why it ended, if it ended badly.
    pub error: Option<Error>,
    /// What to blame in place of a timeout (RFC 9293 §3.9.2.2).
    pub soft_error: Option<Error>,
    /// Something has happened that the program should hear of.
    pub news: bool,
    pub due: Due,
    pub timers: Timers,
    pub last_heard: Instant,

    // What the handshake settled.
    pub handshake: Handshake,
    pub sack: bool,
    pub timestamps: Timestamps,
    /// The peer's MSS, lowered by any ICMP report.
    pub peer_mss: usize,
    /// What fits the path MTU, lowered by the program's wish.
    pub path_mss: usize,

    // Sending.
    pub snd: Sender,
    pub scoreboard: Scoreboard,
    pub rtt: Rtt,
    pub rack: Rack,
    pub recovery: Recovery,
    pub congestion: Congestion,

    // Receiving.
    pub rcv: Reassembly,
    pub window: Window,
    pub delayed_ack: DelayedAck,
    /// Last.ACK.sent (RFC 7323 §4.3).
    pub last_ack_sent: Seq,
    /// A duplicate to report in the next ACK (RFC 2883).
    pub dsack: Option<std::ops::Range<Seq>>,
    pub challenges: RateLimiter,

    pub segments_in: u64,
    pub segments_out: u64,
    pub retransmits: u64,
}

/// Who answers for a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    /// A listener, while the handshake lasts.
    Listener(ListenerId),
    /// A listener's queue of connections to accept.
    Backlog,
    Program,
    /// The program has gone, but its last bytes may still be on their way to us.
    Departed,
    /// The id has been given up.
    Nobody,
}

impl Owner {
    pub fn holds_id(self) -> bool {
        matches!(self, Self::Program | Self::Departed)
    }

    pub fn is_gone(self) -> bool {
        matches!(self, Self::Departed | Self::Nobody)
    }
}

bitflags::bitflags! {
    /// What the connection must send on its next turn, besides any data that the windows allow.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Due: u8 {
        const SYN = 1 << 0;
        const ACK = 1 << 1;
        /// An ACK that does not wait for the turn, because the peer counts them.
        const ACK_AT_ONCE = 1 << 2;
        const RESET = 1 << 3;
        /// An old sequence number, which makes the peer answer with its window.
        const PROBE = 1 << 4;
        const LOSS_PROBE = 1 << 5;
        /// Whatever fits the peer's window, however little.
        const SLIVER = 1 << 6;
    }
}

/// The send sequence space, and the data in it.
#[derive(Default)]
pub struct Sender {
    /// Every byte that the program has written and the peer has not acknowledged.
    pub buffer: Ring,
    pub iss: Seq,
    pub una: Seq,
    pub nxt: Seq,
    /// Just after the last byte written, which is where the FIN goes.
    pub end: Seq,
    /// The program has written its last byte.
    pub closed: bool,
    pub wnd: usize,
    pub wl1: Seq,
    /// The largest window that the peer has offered.
    pub max_wnd: usize,
    /// Snd.Wind.Shift, if both ends scale.
    pub shift: Option<u8>,
    /// The end of the last segment that was less than full.
    pub small_end: Seq,
    /// Data up to here was sent while the congestion window was in full use.
    pub cwnd_used_to: Seq,
    pub last_data_at: Instant,
}

impl Sender {
    /// Just after all that there is to send, FIN included.
    pub fn limit(&self) -> Seq {
        self.end + usize::from(self.closed)
    }

    pub fn window_edge(&self) -> Seq {
        self.una + self.wnd
    }

    pub fn unsent(&self) -> usize {
        (self.end - self.nxt).min(self.buffer.len())
    }

    /// FlightSize.
    pub fn flight(&self) -> usize {
        self.nxt - self.una
    }

    pub fn all_acknowledged(&self) -> bool {
        self.una == self.limit()
    }
}

impl Connection {
    /// A connection in SYN-SENT, whose SYN is due.
    pub fn new(pool: &Pool, flow: Flow, origin: Origin, owner: Owner, options: Options) -> Self {
        let iss = origin.iss;
        Self {
            flow,
            state: State::SynSent,
            owner,
            options,
            error: None,
            soft_error: None,
            news: false,
            due: Due::SYN,
            timers: Timers::default(),
            last_heard: Instant::ZERO,
            handshake: Handshake::default(),
            sack: true,
            timestamps: Timestamps::new(origin.timestamp_offset),
            peer_mss: default_mss(flow),
            path_mss: default_mss(flow),
            snd: Sender {
                iss,
                una: iss,
                nxt: iss,
                end: iss + 1,
                ..Sender::default()
            },
            scoreboard: Scoreboard::default(),
            rtt: Rtt::new(),
            rack: Rack::default(),
            recovery: Recovery::default(),
            congestion: Congestion::new(options.congestion),
            rcv: Reassembly::default(),
            window: Window::new(pool, options.receive_limit()),
            delayed_ack: DelayedAck::new(),
            last_ack_sent: Seq::default(),
            dsack: None,
            challenges: RateLimiter::default(),
            segments_in: 0,
            segments_out: 0,
            retransmits: 0,
        }
    }

    /// Eff.snd.MSS (RFC 9293 §3.7.1): the data in a full segment, once options have had their share.
    pub fn mss(&self) -> usize {
        let options = TIMESTAMPS_LEN * usize::from(self.timestamps.enabled);
        self.peer_mss
            .min(self.path_mss)
            .saturating_sub(options)
            .max(1)
    }

    /// Looks up the path MTU, which changes if the route does.
    pub fn measure_path(&mut self, network: &impl Network) {
        self.consult_route(network);
        let room = network.max_payload(self.flow.remote.host);
        let wish = self.options.max_segment.filter(|&mss| mss > 0);
        self.path_mss = (room.saturating_sub(HEADER_LEN)).min(wish.unwrap_or(u16::MAX).into());
    }
}

/// What a SYN without the option means: a packet of 576 bytes, less the headers.
pub fn default_mss(flow: Flow) -> usize {
    match flow.remote.host.family() {
        Family::Ipx => 526,
        Family::Inet => 536,
    }
}
