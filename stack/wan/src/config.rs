//! The configuration of a wide-area port.
//!
//! A *port* is what one WAN `--link` configures, such as a serial line or a listener for X.25 over
//! TCP (XOT). It is unrelated to TCP ports. An X.25 *call* sets up a virtual circuit to an X.121
//! address, which resembles a telephone number.

use std::time::Duration;

use ipnet::Ipv4Net;
use ipxaddress::{NetworkNumber, Node};

use super::FlowControl;
use crate::wire::call::X121;
use crate::wire::hdlc::CharacterMap;
use crate::wire::nlpid::Nlpid;
use crate::wire::pvc;
use crate::wire::x25::Modulo;

/// The settings of one port.
#[derive(Debug, Clone)]
pub struct PortConfig {
    /// The protocol that the port runs.
    pub protocol: Protocol,
    /// The options for each link that the port adds to the stack, such as the IPX link of one
    /// circuit.
    pub link: LinkOptions,
    /// The line speed in bit/s, counting ten bits per octet (with the start and stop bits). Output
    /// is paced to this rate.
    pub speed: Option<u32>,
}

impl PortConfig {
    /// The default configuration for `protocol`.
    pub fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            link: LinkOptions {
                mtu: 1500,
                timeout: Duration::from_secs(60),
            },
            speed: None,
        }
    }
}

/// The link options that every protocol has.
#[derive(Debug, Clone, Copy)]
pub struct LinkOptions {
    /// The largest IPX or IP packet to send, from 576 to 1,600 octets.
    pub mtu: usize,
    /// The time limit for each step of IPXWAN, the handshake by which two routers start a link.
    pub timeout: Duration,
}

/// The protocol that a port runs, with its configuration.
#[derive(Debug, Clone)]
pub enum Protocol {
    /// PPP or Frame Relay, in HDLC frames on one stream.
    Line(LineConfig),
    /// X.25, on a TCP connection for each circuit.
    Xot(Box<XotConfig>),
}

/// The settings of a line: a serial line, or a TCP connection in its place, that carries PPP or
/// Frame Relay.
#[derive(Debug, Clone)]
pub struct LineConfig {
    /// How the line gets its byte stream.
    pub source: StreamSource,
    /// The protocol inside the frames.
    pub discipline: Discipline,
    /// The async control character map (ACCM): the control characters, such as XON and XOFF, that
    /// the line cannot carry, and that must be escaped.
    pub accm: CharacterMap,
}

/// How a line gets its byte stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum StreamSource {
    /// Open this serial device. It stays open even if the protocol on the line fails.
    Device(String),
    /// Connect to this TCP target, and reconnect if the connection or the protocol on it fails.
    Connect(String),
    /// Accept one TCP connection at a time.
    Accept,
}

/// The line discipline: the protocol inside a line's frames.
#[derive(Debug, Clone)]
pub enum Discipline {
    /// PPP, which gives the stack one link.
    Ppp(PppConfig),
    /// Frame Relay, which gives the stack one link for each of these DLCIs (circuit numbers).
    FrameRelay(Vec<u16>),
}

/// The settings of PPP.
#[derive(Debug, Clone)]
pub struct PppConfig {
    /// The interval between the echo requests of PPP's Link Control Protocol (LCP). `None` means
    /// that none are sent.
    pub echo_interval: Option<Duration>,
    /// If this is set, PPP's IPX Control Protocol (IPXCP) negotiates the link's network number.
    /// Otherwise the IPXWAN handshake does.
    pub ipxcp: Option<IpxcpConfig>,
}

impl Default for PppConfig {
    fn default() -> Self {
        Self {
            echo_interval: Some(Duration::from_secs(10)),
            ipxcp: None,
        }
    }
}

/// The values that this end proposes in IPXCP (RFC 1552).
#[derive(Debug, Clone)]
pub struct IpxcpConfig {
    /// The link's network number, or 0 to ask the peer for it.
    pub network: NetworkNumber,
    /// This end's node address, unless the peer assigns another.
    pub node: Node,
    /// The node address that the peer must use. With `None`, the peer may choose its own.
    pub peer_node: Option<Node>,
    /// The router name that this end sends to the peer. It must not be empty.
    pub name: String,
}

/// How the network protocol of a packet is identified to a peer (RFC 1356 §3.2 to §3.4).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Encapsulation {
    /// One circuit per protocol. The call's user data field names the protocol: IP by the protocol
    /// identifier ([`Nlpid`]) 0xCC, and IPX by a SNAP header, which holds an EtherType.
    #[default]
    Cc,
    /// One circuit per protocol. The call's user data is a SNAP header, for IP and IPX alike.
    Snap,
    /// One multiplexed circuit for both protocols, with 0xCC before each IP packet, and a SNAP
    /// header before each IPX packet.
    Null,
    /// One multiplexed circuit for both protocols, with a SNAP header before each IP or IPX packet.
    NullSnap,
}

impl Encapsulation {
    /// The identifier to put in the user data of a call that will carry `protocol`. A call for a
    /// multiplexed circuit names no protocol, and has [`Nlpid::Null`].
    pub(super) fn call_for(self, protocol: Nlpid) -> Nlpid {
        match self {
            Self::Cc | Self::Snap => protocol,
            Self::Null | Self::NullSnap => Nlpid::Null,
        }
    }

    /// The identifier for IP in this encapsulation.
    pub(super) fn ip(self) -> Nlpid {
        match self {
            Self::Cc | Self::Null => Nlpid::Ip,
            Self::Snap | Self::NullSnap => Nlpid::SnapIp,
        }
    }
}

/// Another system on X.25.
#[derive(Debug, Clone, Default)]
pub struct Peer {
    /// The peer's X.121 address.
    pub address: X121,
    /// The IP addresses that are reached through the peer.
    pub hosts: Vec<Ipv4Net>,
    /// The XOT gateway (a TCP server, as `HOST:PORT`) through which the peer is called. `None`
    /// means [`XotConfig::gateway`].
    pub gateway: Option<String>,
    /// The encapsulation for calls and packets to the peer. `None` means
    /// [`XotConfig::encapsulation`].
    pub encapsulation: Option<Encapsulation>,
    /// The most circuits to open to the peer for IP. `None` means [`XotConfig::circuits`].
    pub circuits: Option<usize>,
}

/// A permanent virtual circuit (PVC), which is configured at both ends and needs no call. Each
/// array holds the local value, then the remote one.
#[derive(Debug, Clone)]
pub struct PvcConfig {
    /// The names of the interfaces, of up to 255 octets.
    pub interfaces: [String; 2],
    /// The logical channel numbers (X.25's circuit numbers) on those interfaces.
    pub channels: [u16; 2],
}

impl PvcConfig {
    /// The local end and the remote end.
    pub(crate) fn ends(&self) -> [pvc::End<'_>; 2] {
        [0, 1].map(|side| pvc::End {
            interface: self.interfaces[side].as_bytes(),
            channel: self.channels[side],
        })
    }
}

/// The settings of X.25 over TCP.
#[derive(Debug, Clone)]
pub struct XotConfig {
    /// The XOT gateway: the TCP peer, as `HOST:PORT`, to which outgoing calls are sent. If this is
    /// set and the port carries IPX, the port keeps an IPX circuit open through the gateway.
    pub gateway: Option<String>,
    /// Whether the port accepts incoming TCP connections.
    pub listens: bool,
    /// The port's own X.121 address. The port accepts calls to any address that starts with it, and
    /// calls that name no address. If it is empty, the port accepts calls to any address.
    pub local: X121,
    /// The X.121 address that the port calls through `gateway` for IPX. The port also calls it for
    /// IP destinations that belong to none of the `peers`.
    pub remote: X121,
    /// The X.121 addresses from which the port accepts calls. If the list is empty, anyone may
    /// call.
    pub allowed: Vec<X121>,
    /// Whether the port carries IPX.
    pub ipx: bool,
    /// The node's IP address and prefix, if the port carries IP.
    pub ipv4: Option<Ipv4Net>,
    /// The table that maps IP addresses to X.121 addresses.
    pub peers: Vec<Peer>,
    /// The default encapsulation for outgoing calls and packets.
    pub encapsulation: Encapsulation,
    /// How many circuits may be opened to one peer for IP.
    pub circuits: usize,
    /// The switching table: each entry has a prefix of X.121 addresses, and the XOT gateway to
    /// which calls for those addresses are forwarded.
    pub switched: Vec<(X121, String)>,
    /// If this is set, IPX uses only this permanent circuit, and no calls.
    pub permanent: Option<PvcConfig>,
    /// The modulus of the sequence numbers (8 or 128) for outgoing calls.
    pub modulo: Modulo,
    /// The X.25 packet sizes and windows that outgoing calls request, and that a permanent circuit
    /// uses.
    pub flow: FlowControl,
    /// The largest packet sizes and windows that incoming calls are granted. The port never
    /// lowers a requested value below [`FlowControl::STANDARD`], even if these limits are below it.
    pub max_flow: FlowControl,
    /// Whether outgoing calls ask the called side to pay.
    pub requests_reverse_charging: bool,
    /// Whether the port accepts calls that ask it to pay.
    pub accepts_reverse_charging: bool,
    /// A circuit that carries nothing for this long is cleared (closed), unless it is permanent, or
    /// belongs to a call that the port only forwards.
    pub idle: Option<Duration>,
    /// A circuit is not cleared as idle until it has been open for this long.
    pub holding_time: Duration,
    /// After a call for IP has failed, how long the port waits before it calls that peer again.
    pub hold_down: Duration,
    /// The most TCP connections at once. A switched (forwarded) call has two.
    pub max_connections: usize,
}

impl XotConfig {
    /// The default configuration for a port that calls through `gateway`. Without a gateway, the
    /// port listens for calls instead.
    pub fn new(gateway: Option<String>) -> Self {
        Self {
            listens: gateway.is_none(),
            gateway,
            local: X121::default(),
            remote: X121::default(),
            allowed: Vec::new(),
            ipx: true,
            ipv4: None,
            peers: Vec::new(),
            encapsulation: Encapsulation::default(),
            circuits: 1,
            switched: Vec::new(),
            permanent: None,
            modulo: Modulo::Basic,
            flow: FlowControl::both(1024, 7),
            max_flow: FlowControl::both(4096, 127),
            requests_reverse_charging: false,
            accepts_reverse_charging: false,
            idle: Some(Duration::from_secs(90)),
            holding_time: Duration::ZERO,
            hold_down: Duration::from_secs(10),
            max_connections: 256,
        }
    }
}
