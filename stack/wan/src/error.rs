//! The errors of a [`Port`](crate::Port): one WAN attachment, such as a serial line. Their messages
//! are for the node's administrator, and name a remedy where there is one.

use ipxaddress::{NetworkNumber, Node};

use super::x25::{diagnostic, pvc_status};
use crate::wire::call::X121;
use crate::wire::x25::CauseCodes;

/// Why a link or a call has failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says it")]
pub enum PortError {
    /// The serial device or TCP connection has ended or could not be opened, for this reason.
    #[error("{0}")]
    Stream(String),

    #[error("IPXWAN needs a router: add --internal-network")]
    NoRouter,
    #[error(
        "both routers have the primary number {0}: give one of them a different --internal-network"
    )]
    SamePrimary(NetworkNumber),
    #[error("this router is the master and must number the link: add --wan-pool FIRST-LAST")]
    NoPool,
    #[error("every number of the pool is in use: give a larger --wan-pool")]
    PoolEmpty,
    #[error("the master chose network {0}, which cannot be used here: change its --wan-pool")]
    NetworkTaken(NetworkNumber),
    #[error("the peer does not answer IPXWAN: check that it is a router with IPXWAN on this link")]
    NoAnswer,
    #[error(
        "the peer does not answer IPXWAN on DLCI {0}: check that it is a router, and that dlci= agrees"
    )]
    NoAnswerOnDlci(u16),
    #[error(
        "the peer does not answer IPXWAN: check that it is a router, or for IP alone give ipx=no"
    )]
    NoAnswerOnSharedCircuit,
    #[error(
        "the peer did not finish IPXWAN: if it is the master, check that it has a free network number to assign"
    )]
    Unfinished,
    #[error("the peer refuses to route by RIP and SAP: allow that on its end of the link")]
    NoCommonRouting,
    #[error("the peer has restarted the link")]
    Restarted,

    #[error("the peer does not answer PPP: check the line, its speed, and what runs at its end")]
    PppNoAnswer,
    #[error("the peer has ended PPP")]
    PppTerminated,
    #[error("the peer has stopped answering echo requests")]
    EchoLost,
    #[error("the line sends our own frames back: check for a loopback, or a modem's echo")]
    LoopedBack,
    #[error("the peer's PPP does not carry IPX: enable IPXCP there")]
    IpxRejected,
    #[error("the peer's PPP agrees to no configuration: check that it asks for no authentication")]
    PppNegotiationFailed,
    #[error(
        "the peer does not answer IPXWAN: if it does not support IPXWAN, as with pppd or a dial-up client, add network=NET"
    )]
    NoAnswerOnPpp,

    #[error("the peer does not answer IPXCP: enable IPX in its PPP")]
    IpxcpNoAnswer,
    #[error("the peer agrees to no IPXCP options: compare the two ends' node numbers")]
    IpxcpNegotiationFailed,
    #[error("neither end has a network number for the link: give one with network=")]
    NoNetwork,
    #[error("the peer insists on network {peer}, not {own}: give both ends the same number")]
    NetworkMismatch {
        own: NetworkNumber,
        peer: NetworkNumber,
    },
    #[error("network {0} is reserved or in use elsewhere: give the link another number")]
    NetworkInUse(NetworkNumber),
    #[error("both ends have the node number {0}: give one of them a different node=")]
    SameNode(Node),

    #[error("the stream is not XOT: it has a wrong version or length")]
    NotXot,
    #[error("dropped a connection that sent no X.25 call")]
    NoCallReceived,
    #[error("the call to {} was not answered", name(.0))]
    CallUnanswered(X121),
    /// The peer or the network refused or closed an X.25 circuit, which X.25 calls clearing.
    #[error(
        "{} cleared the call with cause {} and diagnostic {}",
        name(.0), .1.cause, diagnostic::describe(.1.diagnostic)
    )]
    Cleared(X121, CauseCodes),
    /// This end refused a call. The `u8` is the X.25 diagnostic code that it sent.
    #[error("refused a call from {} with diagnostic {}", name(.0), diagnostic::describe(*.1))]
    Refused(X121, u8),
    #[error(
        "cleared the circuit with {} with diagnostic {}", name(.0), diagnostic::describe(*.1)
    )]
    /// This end cleared (closed) a circuit because the peer violated X.25 or did not answer in
    /// time. The `u8` is the diagnostic code.
    Violation(X121, u8),
    /// The peer set X.25's Q (qualifier) bit, which marks a terminal server's commands. IPX and IP
    /// never use it.
    #[error(
        "{} sent data with the Q bit, as a terminal server does: check the X.121 address",
        name(.0)
    )]
    Qualified(X121),
    #[error("the circuit with {} was idle: to keep it open, raise idle=", name(.0))]
    Idle(X121),
    /// The peer refused our setup of a permanent virtual circuit (PVC), with this status code.
    #[error("the peer refused the permanent circuit: {}", pvc_status::describe(*.0))]
    PvcRefused(u8),
    /// This end refused the peer's setup of a PVC, with this status code.
    #[error("refused a permanent circuit: {}", pvc_status::describe(*.0))]
    PvcMismatch(u8),
}

/// How a message refers to the system at `address`, which may be empty.
fn name(address: &X121) -> String {
    match address.is_empty() {
        true => "the peer".into(),
        false => format!("{:?}", address.as_str()),
    }
}
