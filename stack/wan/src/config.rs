//! The settings of a node's wide-area ports.

use std::time::Duration;

use ipnet::Ipv4Net;

use super::FlowControl;
use crate::wire::call::X121;
use crate::wire::hdlc::CharacterMap;
use crate::wire::nlpid::Nlpid;
use crate::wire::pvc;
use crate::wire::x25::Modulo;

/// The settings of one port.
#[derive(Debug, Clone)]
pub struct PortConfig {
    /// What it speaks.
    pub protocol: Protocol,
    /// What its links are like.
    pub link: LinkOptions,
    /// The speed of the line in bits a second, at ten bits an octet. Packets are written no faster.
    pub speed: Option<u32>,
}

impl PortConfig {
    /// The defaults.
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

/// What the links of a port are like, on any medium.
#[derive(Debug, Clone, Copy)]
pub struct LinkOptions {
    /// The largest packet to send, from 576 to 1,600.
    pub mtu: usize,
    /// How long each step of IPXWAN may take.
    pub timeout: Duration,
}

/// What a port speaks.
#[derive(Debug, Clone)]
pub enum Protocol {
    /// Frames, on one stream.
    Line(LineConfig),
    /// X.25, on a TCP connection for each circuit.
    Xot(Box<XotConfig>),
}

/// The settings of a line.
#[derive(Debug, Clone)]
pub struct LineConfig {
    /// Where its stream comes from.
    pub source: StreamSource,
    /// What its frames hold.
    pub discipline: Discipline,
    /// The control characters that it cannot carry.
    pub accm: CharacterMap,
}

/// Where the stream of a line comes from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum StreamSource {
    /// This device, which stays open when the peer fails.
    Device(String),
    /// A connection to this target, which is made anew when the peer fails.
    Connect(String),
    /// One caller at a time.
    Accept,
}

/// What the frames of a line hold.
#[derive(Debug, Clone)]
pub enum Discipline {
    /// PPP, with this time between echo requests.
    Ppp(Option<Duration>),
    /// Frame Relay, with a link on each of these circuits.
    FrameRelay(Vec<u16>),
}

/// How packets are named to a peer (RFC 1356 §3.2 to §3.4).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Encapsulation {
    /// A circuit for each protocol: IP called with CC, and IPX with its SNAP header.
    #[default]
    Cc,
    /// A circuit for each protocol, each called with its SNAP header.
    Snap,
    /// One circuit for both, with CC before each IP packet.
    Null,
    /// One circuit for both, with a SNAP header before each IP packet.
    NullSnap,
}

impl Encapsulation {
    /// The user data of a call for `protocol`.
    pub(super) fn call_for(self, protocol: Nlpid) -> Nlpid {
        match self {
            Self::Cc | Self::Snap => protocol,
            Self::Null | Self::NullSnap => Nlpid::Null,
        }
    }

    /// How IP is named.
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
    /// Its X.121 address.
    pub address: X121,
    /// The IP addresses that are reached through it.
    pub hosts: Vec<Ipv4Net>,
    /// Where its calls go, if not to the port's gateway.
    pub gateway: Option<String>,
    /// What it is sent, if not the port's encapsulation.
    pub encapsulation: Option<Encapsulation>,
    /// How many circuits may be opened to it for IP, if not the port's number.
    pub circuits: Option<usize>,
}

/// A permanent circuit. Each pair is for this end, then for the other.
#[derive(Debug, Clone)]
pub struct PvcConfig {
    /// The names of the interfaces, of up to 255 octets.
    pub interfaces: [String; 2],
    /// The channels on them.
    pub channels: [u16; 2],
}

impl PvcConfig {
    /// This end, and the other.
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
    /// Where calls go. With one, the port keeps an IPX circuit open.
    pub gateway: Option<String>,
    /// Callers can reach the port.
    pub listens: bool,
    /// The port's own address. Without one it answers to any.
    pub local: X121,
    /// Whom to call through the gateway, for IPX and for IP addresses that no peer has.
    pub remote: X121,
    /// The only callers that are taken, unless it is empty.
    pub allowed: Vec<X121>,
    /// The port carries IPX.
    pub ipx: bool,
    /// The node's IP address and prefix, if the port carries IP.
    pub ipv4: Option<Ipv4Net>,
    /// The table of IP and X.121 addresses.
    pub peers: Vec<Peer>,
    /// What peers are sent.
    pub encapsulation: Encapsulation,
    /// How many circuits may be opened to one peer for IP.
    pub circuits: usize,
    /// Calls to addresses under each prefix are passed on to its target.
    pub switched: Vec<(X121, String)>,
    /// IPX goes over this circuit, and over no call.
    pub permanent: Option<PvcConfig>,
    /// The modulo of the calls that the port makes.
    pub modulo: Modulo,
    /// What its calls ask for.
    pub flow: FlowControl,
    /// The most that callers get.
    pub max_flow: FlowControl,
    /// Its calls ask the called side to pay.
    pub requests_reverse_charging: bool,
    /// It takes calls that ask it to pay.
    pub accepts_reverse_charging: bool,
    /// A circuit that carries nothing for this long is cleared.
    pub idle: Option<Duration>,
    /// But not before it is this old.
    pub holding_time: Duration,
    /// How long a peer is not called for IP after a call has failed.
    pub hold_down: Duration,
    /// The most TCP connections at once. A switched call has two.
    pub max_connections: usize,
}

impl XotConfig {
    /// The defaults, for a port that calls through `gateway`, or else listens.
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
