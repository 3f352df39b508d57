//! Parses and emits the packets of the X.25 packet layer.
//!
//! A *call* sets up a virtual circuit, and *clearing* closes it. XOT is X.25 over TCP (RFC 1613).

use super::{call, field, pvc};
use ipxstack::wire::Malformed;

// The packet types, which are in the third octet. In modulo 8, `READY`, `NOT_READY` and `REJECT`
// use only its low five bits, and the top three hold an acknowledgement.
const CALL: u8 = 0x0b;
const ACCEPTED: u8 = 0x0f;
const CLEAR: u8 = 0x13;
const CLEAR_CONFIRM: u8 = 0x17;
const RESET: u8 = 0x1b;
const RESET_CONFIRM: u8 = 0x1f;
const INTERRUPT: u8 = 0x23;
const INTERRUPT_CONFIRM: u8 = 0x27;
const PVC_SETUP: u8 = 0xf5;
const READY: u8 = 0x01;
const NOT_READY: u8 = 0x05;
const REJECT: u8 = 0x09;
/// The packet types Diagnostic, Registration and Restart, and the confirmations of the last two.
/// See [`is_local`].
const LOCAL_TYPES: [u8; 5] = [0xf1, 0xf3, 0xf7, 0xfb, 0xff];

/// The Q (qualifier) bit of a data packet, which marks a terminal server's commands. In a call
/// packet the same bit selects a longer address format, which is not supported.
const QUALIFIER: u8 = 0x80;

/// The modulus of a circuit's sequence numbers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Modulo {
    /// Modulo 8: sequence numbers have three bits.
    #[default]
    Basic = 8,
    /// Modulo 128: sequence numbers have seven bits.
    Extended = 128,
}

impl Modulo {
    /// The highest sequence number, and so the largest window.
    pub fn max(self) -> u8 {
        self as u8 - 1
    }

    /// The number after `number`.
    pub fn next(self, number: u8) -> u8 {
        (number + 1) & self.max()
    }

    /// How far `to` is ahead of `from`.
    pub fn distance(self, from: u8, to: u8) -> u8 {
        to.wrapping_sub(from) & self.max()
    }
}

/// The first two octets of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The size of the sequence numbers.
    pub modulo: Modulo,
    /// The logical channel number, of 12 bits, which identifies the circuit on its interface.
    pub channel: u16,
}

impl Header {
    /// Parses the first two octets of a packet, and ignores the rest.
    pub fn parse(mut packet: &[u8]) -> Result<Self, Malformed> {
        let start: [u8; 2] = field(&mut packet)?;
        // From the top, the first octet holds two flag bits, two bits for the modulo, and the high
        // four bits of the channel.
        let modulo = match start[0] >> 4 & 3 {
            1 => Modulo::Basic,
            2 => Modulo::Extended,
            _ => return Err(Malformed::Field),
        };
        let channel = u16::from_be_bytes(start) & 0x0fff;
        Ok(Self { modulo, channel })
    }
}

/// A data packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Data<'a> {
    /// The Q (qualifier) bit, which marks commands to or from a terminal server.
    pub qualified: bool,
    /// The M (more) bit: the next packet continues this one.
    pub more: bool,
    /// P(S): this packet's sequence number.
    pub send_seq: u8,
    /// P(R): the next sequence number that the sender expects. It acknowledges all earlier packets.
    pub receive_seq: u8,
    /// The user data.
    pub data: &'a [u8],
}

/// Why a circuit is cleared or reset.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CauseCodes {
    /// The cause code. Zero means that an endpoint, not the network, cleared or reset the circuit.
    pub cause: u8,
    /// The diagnostic code, which gives the detailed reason.
    pub diagnostic: u8,
}

/// The type of a packet, with its fields.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Body<'a> {
    /// Call Request: asks for a circuit.
    Call(call::Setup<'a>),
    /// Call Accepted.
    Accepted(call::Setup<'a>),
    /// Clear Request: refuses a call, or ends a circuit.
    Clear(CauseCodes),
    /// Answers a Clear.
    ClearConfirm,
    /// Carries data.
    Data(Data<'a>),
    /// Receive Ready (RR): acknowledges the packets before this sequence number, the P(R).
    Ready(u8),
    /// Receive Not Ready (RNR): acknowledges as RR does, but asks the peer to stop sending data.
    NotReady(u8),
    /// Carries a few octets that bypass flow control.
    Interrupt(&'a [u8]),
    /// Answers an Interrupt.
    InterruptConfirm,
    /// Reset Request: restarts the sequence numbers, and discards data in transit.
    Reset(CauseCodes),
    /// Answers a Reset.
    ResetConfirm,
    /// Sets up a permanent circuit over XOT.
    PvcSetup(pvc::Setup<'a>),
    /// A packet type that is none of the above.
    Unknown(u8),
}

/// One X.25 packet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The modulo and the logical channel.
    pub header: Header,
    /// The type and the remaining fields.
    pub body: Body<'a>,
}

/// Whether `packet` is a Restart, Reject, Diagnostic or Registration. These have meaning only
/// between an endpoint and its own network, so XOT does not carry them (RFC 1613 §6.4).
pub fn is_local(packet: &[u8]) -> bool {
    (packet.get(2)).is_some_and(|kind| LOCAL_TYPES.contains(kind) || kind & 0x1f == REJECT)
}

/// Whether `packet` has the type of a Call Request, even if the rest is malformed.
pub fn is_call(packet: &[u8]) -> bool {
    packet.get(2) == Some(&CALL)
}

/// Whether `packet` has the type of a permanent virtual circuit's (PVC's) setup packet, even if the
/// rest is malformed.
pub fn is_pvc_setup(packet: &[u8]) -> bool {
    packet.get(2) == Some(&PVC_SETUP)
}

impl<'a> Packet<'a> {
    /// Reads a whole packet.
    pub fn parse(packet: &'a [u8]) -> Result<Self, Malformed> {
        let header = Header::parse(packet)?;
        let mut rest = packet;
        let [first, _, kind] = field(&mut rest)?;
        let qualified = first & QUALIFIER != 0;
        // These are used only if the packet is a Clear or a Reset. A missing code counts as 0.
        let codes = CauseCodes {
            cause: rest.first().copied().unwrap_or(0),
            diagnostic: rest.get(1).copied().unwrap_or(0),
        };
        // In a data packet the low bit of the type octet is 0, and the other bits hold sequence
        // numbers. Modulo 128 needs a second octet for the acknowledgement, P(R).
        let body = match (kind, header.modulo) {
            (CALL | ACCEPTED, _) if qualified => return Err(Malformed::Field),
            (CALL, _) => Body::Call(call::Setup::parse(rest)?),
            (ACCEPTED, _) => Body::Accepted(call::Setup::parse(rest)?),
            (CLEAR, _) => Body::Clear(codes),
            (CLEAR_CONFIRM, _) => Body::ClearConfirm,
            (RESET, _) => Body::Reset(codes),
            (RESET_CONFIRM, _) => Body::ResetConfirm,
            (INTERRUPT, _) => Body::Interrupt(rest),
            (INTERRUPT_CONFIRM, _) => Body::InterruptConfirm,
            (PVC_SETUP, _) => Body::PvcSetup(pvc::Setup::parse(rest)?),
            (_, Modulo::Basic) if kind & 1 == 0 => Body::Data(Data {
                qualified,
                more: kind & 0x10 != 0,
                send_seq: kind >> 1 & 7,
                receive_seq: kind >> 5,
                data: rest,
            }),
            (_, Modulo::Extended) if kind & 1 == 0 => {
                let [second] = field(&mut rest)?;
                Body::Data(Data {
                    qualified,
                    more: second & 1 != 0,
                    send_seq: kind >> 1,
                    receive_seq: second >> 1,
                    data: rest,
                })
            }
            (_, Modulo::Basic) if kind & 0x1f == READY => Body::Ready(kind >> 5),
            (_, Modulo::Basic) if kind & 0x1f == NOT_READY => Body::NotReady(kind >> 5),
            (READY, Modulo::Extended) => Body::Ready(field::<1>(&mut rest)?[0] >> 1),
            (NOT_READY, Modulo::Extended) => Body::NotReady(field::<1>(&mut rest)?[0] >> 1),
            _ => Body::Unknown(kind),
        };
        Ok(Self { header, body })
    }

    /// Appends the packet.
    pub fn emit(&self, out: &mut Vec<u8>) {
        let Header { modulo, channel } = self.header;
        let qualified = matches!(self.body, Body::Data(data) if data.qualified);
        let format = match modulo {
            Modulo::Basic => 0x10,
            Modulo::Extended => 0x20,
        } | if qualified { QUALIFIER } else { 0 };
        let [high, low] = channel.to_be_bytes();
        out.extend([format | high, low]);

        // Appends the rest of an RR or RNR packet.
        let flow = |out: &mut Vec<u8>, kind: u8, receive_seq: u8| match modulo {
            Modulo::Basic => out.push(receive_seq << 5 | kind),
            Modulo::Extended => out.extend([kind, receive_seq << 1]),
        };
        match &self.body {
            Body::Call(setup) => {
                out.push(CALL);
                setup.emit(out);
            }
            Body::Accepted(setup) => {
                out.push(ACCEPTED);
                setup.emit(out);
            }
            Body::Clear(codes) => out.extend([CLEAR, codes.cause, codes.diagnostic]),
            Body::ClearConfirm => out.push(CLEAR_CONFIRM),
            Body::Data(data) => {
                let (send_seq, more) = (data.send_seq << 1, u8::from(data.more));
                match modulo {
                    Modulo::Basic => out.push(data.receive_seq << 5 | more << 4 | send_seq),
                    Modulo::Extended => out.extend([send_seq, data.receive_seq << 1 | more]),
                }
                out.extend(data.data);
            }
            Body::Ready(receive_seq) => flow(out, READY, *receive_seq),
            Body::NotReady(receive_seq) => flow(out, NOT_READY, *receive_seq),
            Body::Interrupt(data) => {
                out.push(INTERRUPT);
                out.extend(*data);
            }
            Body::InterruptConfirm => out.push(INTERRUPT_CONFIRM),
            Body::Reset(codes) => out.extend([RESET, codes.cause, codes.diagnostic]),
            Body::ResetConfirm => out.push(RESET_CONFIRM),
            Body::PvcSetup(setup) => {
                out.push(PVC_SETUP);
                setup.emit(out);
            }
            Body::Unknown(kind) => out.push(*kind),
        }
    }
}
