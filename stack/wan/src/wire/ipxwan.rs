//! IPXWAN packets (RFC 1362 §4).
//!
//! IPXWAN is the handshake by which two routers start a WAN link. Timer packets measure the delay,
//! and decide which router is the *master* and which the *slave*. Information packets then carry
//! the delay and the network number that the master has chosen.

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::{field, take};
use ipxstack::wire::{Malformed, ipx};

/// The IPX socket number of IPXWAN.
pub const SOCKET: u16 = 0x9004;

/// In a timer packet, the option that names a routing protocol.
pub const ROUTING_TYPE: u8 = 0x00;
/// The value of [`ROUTING_TYPE`] for IPX's usual routing and service protocols, RIP and SAP.
pub const RIP_AND_SAP: &[u8] = &[0];
/// In a timer packet, the option that pads the packet to 576 octets, IPX's minimum MTU.
pub const PAD: u8 = 0xff;
/// In an information packet, the option that holds an [`Information`].
pub const INFORMATION: u8 = 0x01;

/// Every IPXWAN packet starts with these octets.
const IDENTIFIER: [u8; 4] = *b"WASM";
/// In octets: the identifier (4), the type (1), the sender's primary network number (4), the
/// sequence number (1) and the option count (1).
const HEADER_LEN: usize = 11;
const OPTION_HEADER_LEN: usize = 4;
const NAME_LEN: usize = 48;

/// The packet type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Both ends send this to start the negotiation.
    TimerRequest = 0,
    /// The slave's answer to a Timer Request.
    TimerResponse = 1,
    /// The master's network number and delay for the link.
    InformationRequest = 2,
    /// The slave's answer to an Information Request.
    InformationResponse = 3,
}

/// One option of an IPXWAN packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WanOption<'a> {
    /// The option number, such as [`ROUTING_TYPE`].
    pub number: u8,
    /// Whether the sender supports the option.
    pub accept: bool,
    /// The option's value.
    pub data: &'a [u8],
}

/// An IPXWAN packet, without its IPX header.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The packet type.
    pub kind: Kind,
    /// The sender's primary network number, which is the number of its internal network and
    /// identifies the router. The RFC calls this field WNode ID.
    pub sender_primary: NetworkNumber,
    /// Pairs a Timer Response with its request.
    pub sequence: u8,
    /// Up to 255 options.
    pub options: Vec<WanOption<'a>>,
}

impl<'a> Packet<'a> {
    /// Parses the payload of an IPX packet that was sent to [`SOCKET`].
    pub fn parse(mut rest: &'a [u8]) -> Result<Self, Malformed> {
        let kind = match (field(&mut rest)?, field(&mut rest)?) {
            (IDENTIFIER, [0]) => Kind::TimerRequest,
            (IDENTIFIER, [1]) => Kind::TimerResponse,
            (IDENTIFIER, [2]) => Kind::InformationRequest,
            (IDENTIFIER, [3]) => Kind::InformationResponse,
            _ => return Err(Malformed::Field),
        };
        let sender_primary = NetworkNumber(u32::from_be_bytes(field(&mut rest)?));
        let [sequence, count] = field(&mut rest)?;
        let option = |_| {
            let [number, accept, len @ ..] = field::<OPTION_HEADER_LEN>(&mut rest)?;
            Ok(WanOption {
                number,
                accept: accept == 1,
                data: take(&mut rest, u16::from_be_bytes(len).into())?,
            })
        };
        Ok(Self {
            kind,
            sender_primary,
            sequence,
            options: (0..count).map(option).collect::<Result<_, _>>()?,
        })
    }

    /// Returns the packet's bytes, with its IPX header. A timer packet is padded to 576 octets, by
    /// resizing its last [`PAD`] option or by adding one.
    pub fn emit(&self) -> Vec<u8> {
        let mut options = self.options.clone();
        let filling: [u8; ipx::MIN_MTU] = std::array::from_fn(|index| index as u8);
        if matches!(self.kind, Kind::TimerRequest | Kind::TimerResponse) {
            pad(&mut options, &filling);
        }
        let mut packet = vec![0; ipx::HEADER_LEN];
        packet.extend(IDENTIFIER);
        packet.push(self.kind as u8);
        packet.extend(self.sender_primary.0.to_be_bytes());
        packet.extend([self.sequence, options.len() as u8]);
        for option in options {
            packet.extend([option.number, option.accept.into()]);
            packet.extend((option.data.len() as u16).to_be_bytes());
            packet.extend(option.data);
        }
        let header = ipx::Header {
            hops: 0,
            packet_type: ipx::PACKET_EXCHANGE,
            destination: IpxAddress {
                network: NetworkNumber::LOCAL,
                node: Node::BROADCAST,
            },
            destination_socket: SOCKET,
            source: IpxAddress::default(),
            source_socket: SOCKET,
        };
        header.emit(&mut packet);
        packet
    }
}

/// Brings a timer packet to 576 octets, with a [`PAD`] option whose data comes from `filling`.
/// The packet stays shorter if it has no such option and no room for one.
fn pad<'a>(options: &mut Vec<WanOption<'a>>, filling: &'a [u8]) {
    let room = |options: &[WanOption]| {
        let lens = options.iter().map(|it| OPTION_HEADER_LEN + it.data.len());
        ipx::MIN_MTU.saturating_sub(ipx::HEADER_LEN + HEADER_LEN + lens.sum::<usize>())
    };
    let empty_pad = WanOption {
        number: PAD,
        accept: true,
        data: &[],
    };
    let fits = options.len() < u8::MAX.into() && room(options) >= OPTION_HEADER_LEN;
    if fits && !options.iter().any(|option| option.number == PAD) {
        options.push(empty_pad);
    }
    if let Some(index) = options.iter().rposition(|option| option.number == PAD) {
        options[index] = empty_pad;
        options[index].data = &filling[..room(options)];
    }
}

/// The contents of the information option: the link's parameters and the sender's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Information<'a> {
    /// The link delay, in milliseconds.
    pub delay: u16,
    /// The link's network number.
    pub network: NetworkNumber,
    /// The name, without its padding. No more than 47 octets are sent.
    pub name: &'a [u8],
}

impl<'a> Information<'a> {
    /// Reads the data of an [`INFORMATION`] option.
    pub fn parse(mut rest: &'a [u8]) -> Result<Self, Malformed> {
        let delay = u16::from_be_bytes(field(&mut rest)?);
        let network = NetworkNumber(u32::from_be_bytes(field(&mut rest)?));
        let padded = take(&mut rest, NAME_LEN)?;
        Ok(Self {
            delay,
            network,
            name: padded.split(|&octet| octet == 0).next().unwrap_or(padded),
        })
    }

    /// The data of the option: the delay (2 octets), the network number (4), and the name padded
    /// with zeros.
    pub fn emit(&self) -> [u8; 6 + NAME_LEN] {
        let mut data = [0; 6 + NAME_LEN];
        let name = &self.name[..self.name.len().min(NAME_LEN - 1)];
        data[..2].copy_from_slice(&self.delay.to_be_bytes());
        data[2..6].copy_from_slice(&self.network.0.to_be_bytes());
        data[6..][..name.len()].copy_from_slice(name);
        data
    }
}
