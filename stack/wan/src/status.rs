//! What a port can tell of itself.

use std::fmt;

use ipxaddress::NetworkNumber;

use super::{PortError, StreamId};
use crate::wire::call::X121;
use ipxstack::counters;
use ipxstack::network::LinkId;

/// How far a port or a circuit has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It waits to try again.
    Down,
    /// It waits for a caller.
    Listening,
    /// It has no IPX to carry, and calls when there is IP to send.
    Ready,
    /// It is opening its pipe, calling, or negotiating.
    Connecting,
    /// It carries IPX.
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

/// This router's part in IPXWAN.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It chose the network and measured the delay.
    Master,
    /// It took them as given.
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

/// What IPXWAN has settled.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NegotiatedLink {
    /// This router's part.
    pub role: Role,
    /// The other router's name, with all but printable ASCII escaped.
    pub peer_name: String,
    /// Its primary network number.
    pub peer: NetworkNumber,
    /// The link's network number.
    pub network: NetworkNumber,
    /// The link delay, in milliseconds.
    pub delay: u16,
}

/// A port, or one of its IPX circuits.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    /// How far it has come.
    pub state: State,
    /// Its pipe.
    pub stream: Option<StreamId>,
    /// The X.121 address at its other end.
    pub remote: X121,
    /// Its Frame Relay circuit.
    pub dlci: Option<u16>,
    /// Its link in the stack and the terms of that, while it is up.
    pub link: Option<(LinkId, NegotiatedLink)>,
    /// The link in the stack for the port's IP.
    pub ip_link: Option<LinkId>,
    /// How many packets wait for it.
    pub queued: usize,
    /// Why it is not up.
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
    /// What one port has seen, on all its circuits.
    Counters {
        in_octets => "wanInOctets",
        /// Frames and packets that cannot be read.
        in_errors => "wanInErrors",
        /// Those for another circuit or protocol, or that came before the link was up.
        in_discards => "wanInDiscards",
        /// Packets dropped from a queue, or for want of a circuit.
        out_discards => "wanOutDiscards",
        /// TCP connections that found no room.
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
