//! Parses and emits TPDUs (transport protocol data units), the packets of ISO 8073. Each has a
//! header length, a type code, a fixed part, optional parameters and user data.
//!
//! A *reference* is the number by which one end identifies a connection. A TSDU is one message of
//! the application, and a TPKT is a TPDU with the length header that delimits it in TCP. [`Tpdu`]
//! explains the two-letter type names.

use super::{Connect, ParseError, Reason, emit_parameter, parameters, tpkt};

const ED: u8 = 0x10;
const EA: u8 = 0x20;
const ER: u8 = 0x70;
const DR: u8 = 0x80;
const DC: u8 = 0xc0;
const CC: u8 = 0xd0;
const CR: u8 = 0xe0;
const DT: u8 = 0xf0;

/// Marks the last segment of a TSDU. It is the top bit of the octet that holds the TPDU number.
const END_OF_TSDU: u8 = 0x80;

/// The code of an optional parameter of a DR.
const ADDITIONAL_INFORMATION: u8 = 0xe0;

/// The value of "additional information" that marks a DR as non-disruptive: data in transit is
/// still delivered (RFC 2126 §4.2.3).
const NON_DISRUPTIVE: &[u8] = &[0x80];

/// The fields of a DT or ED TPDU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Segment<'a> {
    /// The receiver's reference, which class 0 leaves out.
    pub destination: Option<u16>,
    /// Whether this segment is the last of its TSDU.
    pub is_last: bool,
    /// The TPDU number, from 0 to 127.
    pub number: u8,
    /// The user's data.
    pub data: &'a [u8],
}

/// A TPDU. `destination` is the receiver's reference, and `source` the sender's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are described with their TPDU")]
pub enum Tpdu<'a> {
    /// CR: asks for a connection.
    ConnectRequest(Connect<'a>),
    /// CC: accepts a CR.
    ConnectConfirm(Connect<'a>),
    /// DR: refuses a CR, or ends a connection.
    DisconnectRequest {
        destination: u16,
        source: u16,
        reason: Reason,
        is_non_disruptive: bool,
    },
    /// DC: confirms a DR.
    DisconnectConfirm { destination: u16, source: u16 },
    /// DT: a segment of normal data.
    Data(Segment<'a>),
    /// ED: expedited data, an urgent message of up to 16 bytes.
    Expedited(Segment<'a>),
    /// EA: acknowledges the ED with this number.
    ExpeditedAck { destination: u16, number: u8 },
    /// ER: reports a protocol error. The cause is 0 (unspecified), 1 (invalid parameter code), 2
    /// (invalid TPDU type) or 3 (invalid parameter value).
    Error { destination: u16, cause: u8 },
}

impl<'a> Tpdu<'a> {
    /// Parses the first TPDU in the body of a TPKT, and also returns the bytes after it. ISO 8073
    /// lets a TPDU without user data be followed by another in the same TPKT.
    pub fn parse(body: &'a [u8]) -> Result<(Self, &'a [u8]), ParseError> {
        // The first octet is the length of the header that follows it. The value 255 is reserved.
        let (header, data) = (body.split_first())
            .filter(|(len, _)| **len < u8::MAX)
            .and_then(|(len, rest)| rest.split_at_checked((*len).into()))
            .ok_or(ParseError::Overrun)?;
        let octet = |at: usize| header.get(at).copied().ok_or(ParseError::Truncated);
        let reference = |at| Ok(u16::from_be_bytes([octet(at)?, octet(at + 1)?]));
        let segment = || {
            // The header has two octets in class 0. In class 2 it also holds a reference.
            let destination = (header.len() > 2).then(|| reference(1)).transpose()?;
            let mark = octet(if destination.is_some() { 3 } else { 1 })?;
            Ok(Segment {
                destination,
                is_last: mark & END_OF_TSDU != 0,
                number: mark & !END_OF_TSDU,
                data,
            })
        };
        let tpdu = match octet(0)? {
            code if code & 0xf0 == CR => Self::ConnectRequest(Connect::parse(header, data)?),
            code if code & 0xf0 == CC => Self::ConnectConfirm(Connect::parse(header, data)?),
            DT => Self::Data(segment()?),
            ED => Self::Expedited(segment()?),
            DR => Self::DisconnectRequest {
                destination: reference(1)?,
                source: reference(3)?,
                reason: Reason(octet(5)?),
                is_non_disruptive: is_non_disruptive(&header[6..])?,
            },
            DC => Self::DisconnectConfirm {
                destination: reference(1)?,
                source: reference(3)?,
            },
            EA => Self::ExpeditedAck {
                destination: reference(1)?,
                number: octet(3)? & !END_OF_TSDU,
            },
            ER => Self::Error {
                destination: reference(1)?,
                cause: octet(3)?,
            },
            code => return Err(ParseError::Type(code)),
        };
        // After a type that has no user data, the remaining bytes are the next TPDU.
        let has_no_data = matches!(header[0], DC | EA | ER);
        Ok((tpdu, if has_no_data { data } else { &[] }))
    }

    /// Appends the TPDU to `stream`, in a TPKT of its own.
    pub fn emit(&self, stream: &mut Vec<u8>) {
        let data = self.emit_headers(stream);
        stream.extend_from_slice(data);
    }

    /// Appends the TPKT and TPDU headers to `stream`, and returns the user data that must follow
    /// them.
    pub fn emit_headers(&self, stream: &mut Vec<u8>) -> &'a [u8] {
        let start = stream.len();
        let header_len_at = start + tpkt::HEADER_LEN;
        stream.resize(header_len_at + 1, 0);
        let data = self.emit_header(stream);
        let header_len = stream.len() - header_len_at - 1;
        stream[header_len_at] = header_len
            .try_into()
            .expect("TSAPs are short enough for the header");
        let header = tpkt::header(stream.len() - start + data.len());
        stream[start..header_len_at].copy_from_slice(&header);
        data
    }

    /// Appends the TPDU header from its type code onwards, and returns the user data.
    fn emit_header(&self, stream: &mut Vec<u8>) -> &'a [u8] {
        let mut fixed = |code, references: &[u16], last: Option<u8>| {
            stream.push(code);
            stream.extend(references.iter().flat_map(|it| it.to_be_bytes()));
            stream.extend(last);
        };
        match *self {
            Self::ConnectRequest(connect) | Self::ConnectConfirm(connect) => {
                let is_request = matches!(self, Self::ConnectRequest(_));
                connect.emit_header(stream, if is_request { CR } else { CC });
                return connect.data;
            }
            Self::Data(segment) | Self::Expedited(segment) => {
                let code = if let Self::Data(_) = self { DT } else { ED };
                let mark = segment.number | if segment.is_last { END_OF_TSDU } else { 0 };
                fixed(code, segment.destination.as_slice(), Some(mark));
                return segment.data;
            }
            Self::DisconnectRequest {
                destination,
                source,
                reason,
                is_non_disruptive,
            } => {
                fixed(DR, &[destination, source], Some(reason.0));
                if is_non_disruptive {
                    emit_parameter(stream, ADDITIONAL_INFORMATION, NON_DISRUPTIVE);
                }
            }
            Self::DisconnectConfirm {
                destination,
                source,
            } => fixed(DC, &[destination, source], None),
            Self::ExpeditedAck {
                destination,
                number,
            } => fixed(EA, &[destination], Some(number)),
            Self::Error { destination, cause } => fixed(ER, &[destination], Some(cause)),
        }
        &[]
    }
}

/// Whether `variable`, the optional parameters of a DR, marks the DR as non-disruptive.
fn is_non_disruptive(variable: &[u8]) -> Result<bool, ParseError> {
    let mut is_found = false;
    parameters(variable, |code, value| {
        is_found |= code == ADDITIONAL_INFORMATION && value == NON_DISRUPTIVE;
        Ok(())
    })?;
    Ok(is_found)
}
