//! PPP's frame header, and the packets of its control protocols (RFC 1661 §2, §5 and §6).

use super::{field, take};
use ipxstack::wire::Malformed;

/// The protocol number of the Link Control Protocol.
pub const LCP: u16 = 0xc021;
/// The protocol number of the IPX Control Protocol.
pub const IPXCP: u16 = 0x802b;
/// The protocol number of IPX.
pub const IPX: u16 = 0x002b;

/// The length of a control packet's header.
pub const CONTROL_HEADER_LEN: usize = 4;

/// The Maximum-Receive-Unit (the most data in a frame) that applies until LCP negotiates another.
pub const DEFAULT_MRU: usize = 1500;

/// The first two octets of a frame. HDLC defines these fields, and in PPP they never vary.
const ADDRESS_AND_CONTROL: [u8; 2] = [0xff, 0x03];

/// Returns a frame's protocol number and its data. The address and control fields may be absent,
/// and the protocol field may be compressed to one octet.
pub fn parse(frame: &[u8]) -> Result<(u16, &[u8]), Malformed> {
    match frame.strip_prefix(&ADDRESS_AND_CONTROL).unwrap_or(frame) {
        // Only the last octet of a protocol number is odd, which shows the field's length.
        [low, data @ ..] if low & 1 == 1 => Ok(((*low).into(), data)),
        [high, low, data @ ..] if low & 1 == 1 => Ok((u16::from_be_bytes([*high, *low]), data)),
        [_, _, ..] => Err(Malformed::Field),
        _ => Err(Malformed::Truncated),
    }
}

/// The uncompressed frame header for `protocol`.
pub fn header(protocol: u16) -> [u8; 4] {
    let ([address, control], [high, low]) = (ADDRESS_AND_CONTROL, protocol.to_be_bytes());
    [address, control, high, low]
}

/// The type of a control packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Code(pub u8);

impl Code {
    /// Proposes options.
    pub const CONFIGURE_REQUEST: Self = Self(1);
    /// Accepts all proposed options.
    pub const CONFIGURE_ACK: Self = Self(2);
    /// Suggests other values for some options.
    pub const CONFIGURE_NAK: Self = Self(3);
    /// Lists the options that are unknown or not negotiable.
    pub const CONFIGURE_REJECT: Self = Self(4);
    /// Asks to close the protocol.
    pub const TERMINATE_REQUEST: Self = Self(5);
    /// Confirms a Terminate-Request.
    pub const TERMINATE_ACK: Self = Self(6);
    /// Rejects a packet with an unknown code.
    pub const CODE_REJECT: Self = Self(7);
    /// Rejects a frame of an unknown protocol. Only LCP has this code and the following ones.
    pub const PROTOCOL_REJECT: Self = Self(8);
    /// Tests whether the peer is alive.
    pub const ECHO_REQUEST: Self = Self(9);
    /// Answers an Echo-Request.
    pub const ECHO_REPLY: Self = Self(10);
    /// Tests the line in one direction. The receiver discards it.
    pub const DISCARD_REQUEST: Self = Self(11);
}

/// A packet of LCP or IPXCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Control<'a> {
    /// The packet type.
    pub code: Code,
    /// Matches a reply with its request.
    pub identifier: u8,
    /// The options, or other data that depends on the code.
    pub data: &'a [u8],
}

impl<'a> Control<'a> {
    /// Reads a packet. Whatever follows the stated length is padding.
    pub fn parse(packet: &'a [u8]) -> Result<Self, Malformed> {
        let [code, identifier, len @ ..] = field::<CONTROL_HEADER_LEN>(&mut &*packet)?;
        let data = packet.get(CONTROL_HEADER_LEN..u16::from_be_bytes(len).into());
        Ok(Self {
            code: Code(code),
            identifier,
            data: data.ok_or(Malformed::Length)?,
        })
    }

    /// The header that precedes `data`.
    pub fn header(&self) -> [u8; CONTROL_HEADER_LEN] {
        let [high, low] = ((CONTROL_HEADER_LEN + self.data.len()) as u16).to_be_bytes();
        [self.code.0, self.identifier, high, low]
    }
}

/// One option of a Configure packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ConfigOption<'a> {
    /// The option type.
    pub kind: u8,
    /// The option's value, of up to 253 octets.
    pub value: &'a [u8],
}

impl<'a> ConfigOption<'a> {
    /// Reads the data of a Configure packet.
    pub fn parse_all(mut rest: &'a [u8]) -> Result<Vec<Self>, Malformed> {
        let mut all = Vec::new();
        while !rest.is_empty() {
            let [kind, len] = field(&mut rest)?;
            // The length includes the type octet and the length octet.
            let len = len.checked_sub(2).ok_or(Malformed::Length)?;
            let value = take(&mut rest, len.into())?;
            all.push(Self { kind, value });
        }
        Ok(all)
    }

    /// Appends the option.
    pub fn emit(&self, out: &mut Vec<u8>) {
        out.extend([self.kind, self.value.len() as u8 + 2]);
        out.extend(self.value);
    }
}
