//! The configuration options of PPP's IPX Control Protocol, IPXCP (RFC 1552 §3).

use ipxaddress::{NetworkNumber, Node};

use super::ppp::ConfigOption;

/// The option type IPX-Network-Number.
pub const NETWORK: u8 = 1;
/// The option type IPX-Node-Number.
pub const NODE: u8 = 2;
/// The option type IPX-Routing-Protocol.
pub const ROUTING: u8 = 4;
/// The option type IPX-Router-Name.
pub const NAME: u8 = 5;
/// The option type IPX-Configuration-Complete.
pub const COMPLETE: u8 = 6;

/// The value of the [`ROUTING`] option with which an end asks for no routing updates.
pub const NO_ROUTING: u16 = 0;
/// The default value of the [`ROUTING`] option: IPX's RIP for routes, together with SAP for
/// services.
pub const RIP_AND_SAP: u16 = 2;

/// §3.5: the most characters in a router name.
pub const MAX_NAME_LEN: usize = 47;

/// An option that we support. IPX-Compression-Protocol is not among them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IpxcpOption<'a> {
    /// The link's network number. In a request, 0 asks the receiver for one.
    Network(NetworkNumber),
    /// The requester's node address. In a request, 0 asks the receiver for one.
    Node(Node),
    /// A routing protocol whose updates the requester wants to receive.
    Routing(u16),
    /// The requester's name, without padding, and cut to [`MAX_NAME_LEN`].
    Name(&'a [u8]),
    /// The requester needs nothing beyond the options in this request.
    Complete,
}

impl<'a> IpxcpOption<'a> {
    /// Returns `None` if the option has an unsupported type or a wrong length.
    pub fn parse(option: ConfigOption<'a>) -> Option<Self> {
        Some(match (option.kind, option.value) {
            (NETWORK, number) => {
                Self::Network(NetworkNumber(u32::from_be_bytes(number.try_into().ok()?)))
            }
            (NODE, number) => Self::Node(Node(number.try_into().ok()?)),
            (ROUTING, &[high, low, ..]) => Self::Routing(u16::from_be_bytes([high, low])),
            (NAME, padded @ [_, ..]) => {
                let name = padded.split(|&octet| octet == 0).next()?;
                Self::Name(&name[..name.len().min(MAX_NAME_LEN)])
            }
            (COMPLETE, []) => Self::Complete,
            _ => return None,
        })
    }

    /// The option's type.
    pub fn kind(&self) -> u8 {
        match self {
            Self::Network(_) => NETWORK,
            Self::Node(_) => NODE,
            Self::Routing(_) => ROUTING,
            Self::Name(_) => NAME,
            Self::Complete => COMPLETE,
        }
    }

    /// The octets that follow the option's type and length.
    pub fn value(&self) -> Vec<u8> {
        match *self {
            Self::Network(network) => network.0.to_be_bytes().into(),
            Self::Node(node) => node.0.into(),
            Self::Routing(protocol) => protocol.to_be_bytes().into(),
            Self::Name(name) => name[..name.len().min(MAX_NAME_LEN)].into(),
            Self::Complete => Vec::new(),
        }
    }
}
