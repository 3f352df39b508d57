//! The TPKT header, which delimits TPDUs (ISO transport's protocol data units) in TCP's byte stream
//! (RFC 2126 §4.3). In this file, a *packet* is a TPKT header and the TPDU that follows it.

use super::ParseError;

/// The length of the header.
pub const HEADER_LEN: usize = 4;

/// The longest packet.
pub const MAX_LEN: usize = u16::MAX as usize;

/// The shortest TPDU is an empty data TPDU (DT) of class 0, which has three octets.
const MIN_LEN: usize = HEADER_LEN + 3;

const VERSION: u8 = 3;

/// The total length of the first packet in `stream`, or `None` if its header is incomplete.
pub fn packet_len(stream: &[u8]) -> Result<Option<usize>, ParseError> {
    match *stream {
        [version, ..] if version != VERSION => Err(ParseError::Version(version)),
        // §6.10: the reserved octet is ignored.
        [_, _, high, low, ..] => match u16::from_be_bytes([high, low]) {
            len if usize::from(len) < MIN_LEN => Err(ParseError::Length(len)),
            len => Ok(Some(len.into())),
        },
        _ => Ok(None),
    }
}

/// The header for a packet whose total length is `len`.
pub fn header(len: usize) -> [u8; HEADER_LEN] {
    let len = u16::try_from(len).expect("TSDUs are segmented to fit a TPKT");
    let [high, low] = len.to_be_bytes();
    [VERSION, 0, high, low]
}
