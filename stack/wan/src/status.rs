//! The status and the counters that a port reports.

use std::fmt;

use ipxaddress::NetworkNumber;

use super::{PortError, StreamId};
use crate::wire::call::X121;
use ipxstack::counters;
use ipxstack::network::LinkId;

/// The state of a port or of one circuit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// Waiting to retry after a failure.
    Down,
    /// Waiting for an incoming connection.
    Listening,
    /// Idle: the port carries no IPX, and places a call when it has IP to send.
    Ready,
    /// Opening the stream, placing a call, or negotiating.
    Connecting,
    /// Carrying IPX.
    Up,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Down => "down",
            Self::Listening => "listening",
            Self::Ready => "ready",
            Self::Connecting => "connecting",
            Self::Up => "up",
        })
    }
}

/// This router's role in IPXWAN.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// This router chose the network number and measured the delay.
    Master,
    /// This router adopted the master's values.
    Slave,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Master => "master",
            Self::Slave => "slave",
        })
    }
}

/// The result of a successful IPXWAN negotiation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NegotiatedLink {
    /// This router's role.
    pub role: Role,
    /// The other router's name, with all but printable ASCII escaped.
    pub peer_name: String,
    /// The other router's primary network number.
    pub peer: NetworkNumber,
    /// The link's network number.
    pub network: NetworkNumber,
    /// The link delay, in milliseconds.
    pub delay: u16,
}

/// The status of a port, or of one of its IPX circuits.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    /// The state of the port or circuit.
    pub state: State,
    /// The stream that carries the circuit.
    pub stream: Option<StreamId>,
    /// The peer's X.121 address, on X.25.
    pub remote: X121,
    /// The circuit's DLCI, on Frame Relay.
    pub dlci: Option<u16>,
    /// The link in the stack and its negotiated values, while the circuit is up.
    pub link: Option<(LinkId, NegotiatedLink)>,
    /// The link in the stack that carries the port's IP.
    pub ip_link: Option<LinkId>,
    /// How many packets are queued for the circuit.
    pub queued: usize,
    /// Why the circuit is not up.
    pub error: Option<PortError>,
}

impl Status {
    pub(super) fn new(state: State) -> Self {
        Self {
            state,
            stream: None,
            remote: X121::default(),
            dlci: None,
            link: None,
            ip_link: None,
            queued: 0,
            error: None,
        }
    }
}

counters! {
    /// The counters of one port, summed over its circuits. Those of dropped packets are in
    /// [`Port::drops`](crate::Port::drops).
    Counters {
        in_octets => "wanInOctets",
        /// Incoming TCP connections that were closed because the port was full.
        refused_connections => "wanRefusedConnections",
        /// How often IPXWAN has completed.
        link_ups => "wanLinkUps",
        in_calls => "x25InCalls",
        in_call_refusals => "x25InCallRefusals",
        out_calls => "x25OutCallAttempts",
        out_call_failures => "x25OutCallFailures",
        switched_calls => "x25SwitchedCalls",
        resets => "x25Resets",
        in_interrupts => "x25InInterrupts",
        /// Circuits that are open now.
        open_circuits => "x25OpenCircuits",
    }
}
