//! The header of XOT (X.25 over TCP), which delimits X.25 packets in a TCP stream (RFC 1613 §4.1).

use std::ops::RangeInclusive;

use super::x25::Packet;
use ipxstack::wire::Malformed;

/// The well-known TCP port of XOT.
pub const PORT: u16 = 1998;

/// The length of the header.
pub const HEADER_LEN: usize = 4;

/// The legal lengths of an X.25 packet: from X.25's 3-octet header alone, up to its 4-octet header
/// (for sequence numbers modulo 128) with 4,096 octets of data.
const LEGAL_LENGTHS: RangeInclusive<usize> = 3..=4100;

/// The length of the first record (XOT header and X.25 packet) in `stream`, or `None` if the record
/// is incomplete.
pub fn record_len(stream: &[u8]) -> Result<Option<usize>, Malformed> {
    let Some(&[version @ .., high, low]) = stream.first_chunk::<HEADER_LEN>() else {
        return Ok(None);
    };
    let len = u16::from_be_bytes([high, low]).into();
    if version != [0, 0] {
        return Err(Malformed::Field);
    }
    if !LEGAL_LENGTHS.contains(&len) {
        return Err(Malformed::Length);
    }
    Ok(Some(HEADER_LEN + len).filter(|&whole| whole <= stream.len()))
}

/// Appends an XOT header and `packet`.
pub fn emit(packet: &Packet, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([0; HEADER_LEN]);
    packet.emit(out);
    let len = (out.len() - start - HEADER_LEN) as u16;
    out[start + 2..][..2].copy_from_slice(&len.to_be_bytes());
}
