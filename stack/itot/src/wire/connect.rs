//! The connect request (CR) and connect confirm (CC) TPDUs, which share one layout.
//!
//! A TPDU is one packet of the protocol. The *initiator* (the client) sends the CR, and the
//! *responder* answers with the CC. A TSAP selects a service on a host, as a port does.

use super::{ParseError, emit_parameter, parameters};

// The codes of the optional parameters.
const TPDU_SIZE: u8 = 0xc0;
const CALLING_TSAP: u8 = 0xc1;
const CALLED_TSAP: u8 = 0xc2;
const ADDITIONAL_OPTIONS: u8 = 0xc6;
const ALTERNATIVE_CLASSES: u8 = 0xc7;
const PREFERRED_SIZE: u8 = 0xf0;

/// The option "non-use of explicit flow control". It shares an octet with the protocol class, which
/// is in the high four bits.
const NO_FLOW_CONTROL: u8 = 0x01;

bitflags::bitflags! {
    /// The bits of the "additional option selection" parameter (RFC 2126 §6.6).
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct AdditionalOptions: u8 {
        /// Expedited data (urgent messages of up to 16 bytes) may be sent.
        const EXPEDITED = 0x01;
        /// If expedited data has a second TCP connection of its own, the responder opens it.
        /// Without this bit the initiator does. The RFC calls these the reverse and the forward
        /// procedure.
        const REVERSE = 0x08;
        /// Expedited data is acknowledged.
        const ACKNOWLEDGED = 0x20;
        /// Expedited data is sent on both TCP connections, so the sender need not wait for an
        /// acknowledgement. This is unrelated to `O_NONBLOCK`.
        const NON_BLOCKING = 0x40;
    }
}

/// A CR or a CC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Connect<'a> {
    /// The initial credit, from 0 to 15: the window for explicit flow control, which RFC 2126 does
    /// not use.
    pub credit: u8,
    /// The receiver's reference: the number by which the receiver identifies the connection.
    pub destination: u16,
    /// The sender's reference.
    pub source: u16,
    /// The protocol class that a CR prefers, or that a CC selects.
    pub class: u8,
    /// ISO 8073's option "non-use of explicit flow control".
    pub no_flow_control: bool,
    /// The maximum TPDU size, as a base-2 logarithm.
    pub size_log2: Option<u8>,
    /// The preferred maximum TPDU size, in units of 128 octets. Not every peer knows this
    /// parameter.
    pub size_units: Option<u32>,
    /// The initiator's TSAP.
    pub calling_tsap: Option<&'a [u8]>,
    /// The responder's TSAP.
    pub called_tsap: Option<&'a [u8]>,
    /// The options for expedited data.
    pub options: Option<AdditionalOptions>,
    /// Other acceptable classes, each in the high four bits of an octet.
    pub alternatives: &'a [u8],
    /// The user data that follows the header.
    pub data: &'a [u8],
}

impl<'a> Connect<'a> {
    /// Parses a CR or CC. `header` starts at the type code, after the length octet.
    pub(super) fn parse(header: &'a [u8], data: &'a [u8]) -> Result<Self, ParseError> {
        let (&[code, d0, d1, s0, s1, class], variable) =
            header.split_first_chunk().ok_or(ParseError::Truncated)?;
        let mut connect = Self {
            credit: code & 0x0f,
            destination: u16::from_be_bytes([d0, d1]),
            source: u16::from_be_bytes([s0, s1]),
            class: class >> 4,
            no_flow_control: class & NO_FLOW_CONTROL != 0,
            data,
            ..Self::default()
        };
        parameters(variable, |code, value| connect.set_parameter(code, value))?;
        Ok(connect)
    }

    fn set_parameter(&mut self, code: u8, value: &'a [u8]) -> Result<(), ParseError> {
        let number = || (value.iter()).fold(0, |sum, &octet| sum << 8 | u32::from(octet));
        match (code, value) {
            // The value is a base-2 logarithm. ISO 8073 allows 7 to 13 (128 to 8,192 octets), but
            // peers that follow RFC 1006, the predecessor of RFC 2126, send larger values.
            (TPDU_SIZE, &[log2 @ 7..=16]) => self.size_log2 = Some(log2),
            (PREFERRED_SIZE, _) if value.len() <= 4 && number() > 0 => {
                self.size_units = Some(number())
            }
            (ADDITIONAL_OPTIONS, &[bits]) => {
                self.options = Some(AdditionalOptions::from_bits_truncate(bits))
            }
            (TPDU_SIZE | PREFERRED_SIZE | ADDITIONAL_OPTIONS, _) => {
                return Err(ParseError::Parameter(code));
            }
            (CALLING_TSAP, _) => self.calling_tsap = Some(value),
            (CALLED_TSAP, _) => self.called_tsap = Some(value),
            (ALTERNATIVE_CLASSES, _) => self.alternatives = value,
            _ => {}
        }
        Ok(())
    }

    pub(super) fn emit_header(&self, packet: &mut Vec<u8>, code: u8) {
        packet.push(code | self.credit);
        packet.extend(self.destination.to_be_bytes());
        packet.extend(self.source.to_be_bytes());
        packet.push(self.class << 4 | u8::from(self.no_flow_control));

        let size = self.size_log2.map(|log2| [log2]);
        let units = self.size_units.map(u32::to_be_bytes);
        // Send two octets instead of four if the value fits.
        let units = (units.as_ref()).map(|units| units.strip_prefix(&[0, 0]).unwrap_or(units));
        let options = self.options.map(|options| [options.bits()]);
        let alternatives = Some(self.alternatives).filter(|classes| !classes.is_empty());
        for (code, value) in [
            (TPDU_SIZE, size.as_ref().map(|size| &size[..])),
            (CALLING_TSAP, self.calling_tsap),
            (CALLED_TSAP, self.called_tsap),
            (ADDITIONAL_OPTIONS, options.as_ref().map(|bits| &bits[..])),
            (ALTERNATIVE_CLASSES, alternatives),
            (PREFERRED_SIZE, units),
        ] {
            if let Some(value) = value {
                emit_parameter(packet, code, value);
            }
        }
    }
}
