//! The status and the counters that a WAN [`Port`](crate::Port) reports.

use std::fmt;

use ipxaddress::{NetworkNumber, Node};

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
    /// Idle: the port carries only IP, and no IPX. It opens an X.25 circuit (places a call) when it
    /// has an IP packet to send.
    Ready,
    /// Being established. The value is the current step.
    Connecting(Step),
    /// Carrying IPX.
    Up,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Down => "down",
            Self::Listening => "listening",
            Self::Ready => "ready",
            Self::Connecting(_) => "connecting",
            Self::Up => "up",
        })
    }
}

/// The steps by which a circuit comes up. Each kind of circuit takes some of them, in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Opening the serial device or the TCP connection.
    Opening,
    /// Waiting for the answer to an X.25 call, or to the setup of a permanent circuit.
    Calling,
    /// Sending the requests of PPP's Link Control Protocol (LCP) to a peer that has been silent so
    /// far.
    AwaitingPpp,
    /// Negotiating PPP's link options.
    Lcp,
    /// Negotiating IPX on PPP, with the IPX Control Protocol (IPXCP).
    Ipxcp,
    /// Negotiating the link with the other router, in the IPXWAN handshake (RFC 1362).
    Ipxwan,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Opening => "opening the device or connection",
            Self::Calling => "waiting for the peer to accept the X.25 circuit",
            Self::AwaitingPpp => "waiting for the peer to start PPP (LCP)",
            Self::Lcp => "negotiating LCP",
            Self::Ipxcp => "negotiating IPXCP",
            Self::Ipxwan => "negotiating IPXWAN",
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

/// The result of a successful negotiation, by IPXWAN or by IPXCP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NegotiatedLink {
    /// This router's role in IPXWAN. `None` if the link's network number came from IPXCP.
    pub role: Option<Role>,
    /// The peer's name, with all but printable ASCII escaped. It is empty if the peer gave none.
    pub peer_name: String,
    /// The peer's node address on the link, if it is known.
    pub peer_node: Option<Node>,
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
    /// The serial device or TCP connection that carries the circuit.
    pub stream: Option<StreamId>,
    /// On X.25, the peer's X.121 address, which resembles a telephone number. Otherwise it is
    /// empty.
    pub remote: X121,
    /// The circuit's DLCI (circuit number), on Frame Relay.
    pub dlci: Option<u16>,
    /// The link in the stack and its negotiated values, while the circuit is up.
    pub link: Option<(LinkId, NegotiatedLink)>,
    /// The link in the stack that carries the port's IP packets. Only the first of a port's
    /// `Status` entries has it.
    pub ip_link: Option<LinkId>,
    /// How many packets are queued for the circuit.
    pub queued: usize,
    /// Why the circuit is not up. While it is connecting, errors of earlier attempts are left out.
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
    /// The counters of one port, summed over its circuits. The counts of dropped packets are in
    /// [`Port::drops`](crate::Port::drops).
    Counters {
        /// Bytes read from the port's serial device or TCP connections, framing included.
        in_octets => "wanInOctets",
        /// Incoming TCP connections that were closed because the port was full.
        refused_connections => "wanRefusedConnections",
        /// How many times an IPX link has come up.
        link_ups => "wanLinkUps",
        /// X.25 calls (requests for a circuit) that have arrived.
        in_calls => "x25InCalls",
        in_call_refusals => "x25InCallRefusals",
        out_calls => "x25OutCallAttempts",
        out_call_failures => "x25OutCallFailures",
        /// Incoming calls that were forwarded to another XOT (X.25 over TCP) gateway.
        switched_calls => "x25SwitchedCalls",
        /// Completed X.25 resets, which restart a circuit's sequence numbers.
        resets => "x25Resets",
        /// X.25 Interrupt packets (urgent data) that have arrived.
        in_interrupts => "x25InInterrupts",
        /// Circuits that are open now.
        open_circuits => "x25OpenCircuits",
    }
}
