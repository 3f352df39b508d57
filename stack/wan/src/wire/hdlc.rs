//! HDLC-like framing on a byte stream: flags, escapes and a 16-bit frame check sequence, or FCS
//! (RFC 1662 §4). A *flag* is the octet that starts and ends each frame.

use crc::{CRC_16_IBM_SDLC, Crc};

use super::MAX_PDU;
use ipxstack::wire::Malformed;

const FLAG: u8 = 0x7e;
const ESCAPE: u8 = 0x7d;
const ESCAPE_XOR: u8 = 0x20;
const FCS: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_SDLC);

/// The largest packet, plus room for any header and the FCS.
const MAX_FRAME: usize = MAX_PDU + 16;

/// An async control character map (ACCM): the characters that a serial line cannot carry. Bit N
/// stands for the control character with code N.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct CharacterMap(pub u32);

impl CharacterMap {
    /// All control characters. PPP uses this map until the two ends negotiate another.
    pub const ALL: Self = Self(u32::MAX);

    fn has(self, octet: u8) -> bool {
        octet < 32 && self.0 >> octet & 1 != 0
    }
}

/// Appends one frame whose contents are the concatenation of `parts`. The control characters in
/// `map` are escaped.
pub fn emit(parts: &[&[u8]], map: CharacterMap, out: &mut Vec<u8>) {
    let mut digest = FCS.digest();
    parts.iter().for_each(|part| digest.update(part));
    let fcs = digest.finalize().to_le_bytes();
    out.push(FLAG);
    for &octet in parts.iter().copied().flatten().chain(&fcs) {
        match octet == FLAG || octet == ESCAPE || map.has(octet) {
            true => out.extend([ESCAPE, octet ^ ESCAPE_XOR]),
            false => out.push(octet),
        }
    }
    out.push(FLAG);
}

/// Extracts frames from a stream that may arrive in pieces of any size.
#[derive(Debug, Default)]
pub struct Decoder {
    /// Characters that the line may insert, such as XON. The sender escapes them in its data, so
    /// unescaped ones are dropped.
    ignored: CharacterMap,
    frame: Vec<u8>,
    /// The previous octet was `ESCAPE`.
    escaped: bool,
    /// The frame is longer than `MAX_FRAME`, so the rest of it is being skipped.
    overflowed: bool,
    /// Whether the last call returned `frame`, which must then be cleared.
    finished: bool,
}

impl Decoder {
    /// A decoder that skips the characters of `ignored`, unless they are escaped.
    pub fn new(ignored: CharacterMap) -> Self {
        Self {
            ignored,
            ..Self::default()
        }
    }

    /// Consumes `stream` up to the end of the next frame, and returns the frame without its FCS.
    /// Returns `None` if `stream` ends first, and keeps the partial frame for the next call.
    pub fn next_frame(&mut self, stream: &mut &[u8]) -> Option<Result<&[u8], Malformed>> {
        if std::mem::take(&mut self.finished) {
            self.frame.clear();
            (self.escaped, self.overflowed) = (false, false);
        }
        loop {
            match *stream.split_off_first()? {
                FLAG if self.frame.is_empty() => self.escaped = false,
                FLAG => break,
                octet if self.ignored.has(octet) => {}
                ESCAPE if !self.escaped => self.escaped = true,
                _ if self.frame.len() == MAX_FRAME => self.overflowed = true,
                octet if std::mem::take(&mut self.escaped) => self.frame.push(octet ^ ESCAPE_XOR),
                octet => self.frame.push(octet),
            }
        }
        self.finished = true;
        Some(match self.frame.split_last_chunk() {
            _ if self.overflowed => Err(Malformed::Length),
            // A sender aborts a frame by putting an escape before the closing flag.
            _ if self.escaped => Err(Malformed::Truncated),
            None | Some(([], _)) => Err(Malformed::Truncated),
            Some((frame, &fcs)) if FCS.checksum(frame) == u16::from_le_bytes(fcs) => Ok(frame),
            Some(_) => Err(Malformed::Checksum),
        })
    }
}
