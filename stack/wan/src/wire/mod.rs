//! The packet formats of wide-area links. These modules only parse and emit, and hold no protocol
//! state.

pub mod call;
pub mod frame_relay;
pub mod hdlc;
pub mod ipxcp;
pub mod ipxwan;
pub mod nlpid;
pub mod ppp;
pub mod pvc;
pub mod x25;
pub mod xot;

use ipxstack::wire::Malformed;

/// The largest protocol data unit, or PDU (one IPX or IP packet), that is accepted from a link,
/// whatever its MTU. RFC 1356 §3.6 requires at least 1,600.
pub const MAX_PDU: usize = 4096;

/// The largest PDU that every system on X.25 must accept (RFC 1356 §3.6).
pub const GUARANTEED_PDU: usize = 1600;

/// Takes `len` octets off the front of `rest`.
fn take<'a>(rest: &mut &'a [u8], len: usize) -> Result<&'a [u8], Malformed> {
    rest.split_off(..len).ok_or(Malformed::Truncated)
}

/// Takes a field of fixed size off the front of `rest`.
fn field<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Malformed> {
    let (field, after) = rest.split_first_chunk().ok_or(Malformed::Truncated)?;
    *rest = after;
    Ok(*field)
}
