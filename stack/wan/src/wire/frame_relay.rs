//! The header of a Frame Relay frame with a two-octet address (RFC 1294).

use super::field;
use super::nlpid::Nlpid;
use ipxstack::wire::Malformed;

/// The control field of a frame that carries data without sequence numbers.
const UNNUMBERED_INFORMATION: u8 = 0x03;
/// An optional octet after the control field, which aligns the rest of the header.
const PAD: u8 = 0x00;

/// Returns the frame's DLCI (circuit number), and its payload if that is an IPX packet.
pub fn parse(mut frame: &[u8]) -> Result<(u16, Option<&[u8]>), Malformed> {
    let [high, low, control] = field(&mut frame)?;
    // The low bit marks the last octet of the address, so it must be 0 in `high` and 1 in `low`.
    // The DLCI's upper six bits are in the first octet, and its lower four in the second.
    if high & 1 != 0 || low & 1 == 0 {
        return Err(Malformed::Field);
    }
    let dlci = u16::from(high >> 2) << 4 | u16::from(low >> 4);
    match Nlpid::split(frame.strip_prefix(&[PAD]).unwrap_or(frame)) {
        Some((Nlpid::SnapIpx, packet)) if control == UNNUMBERED_INFORMATION => {
            Ok((dlci, Some(packet)))
        }
        _ => Ok((dlci, None)),
    }
}

/// The header for an IPX packet on the circuit `dlci`: the two address octets, the control field,
/// the pad, and the six octets that identify IPX.
pub fn ipx_header(dlci: u16) -> [u8; 10] {
    let (high, low) = ((dlci >> 4 << 2) as u8, (dlci << 4) as u8 | 1);
    let mut header = [0; 10];
    header[..4].copy_from_slice(&[high, low, UNNUMBERED_INFORMATION, PAD]);
    header[4..].copy_from_slice(Nlpid::SnapIpx.octets());
    header
}
