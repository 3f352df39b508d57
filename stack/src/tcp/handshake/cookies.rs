//! SYN cookies. When the node has too many half-open connections (those in SYN-RECEIVED), a
//! listener keeps no state for a SYN. It encodes the SYN's options in its own sequence number,
//! which the peer's ACK brings back.
//!
//! ```text
//! | keyed hash: 24 bits | MSS index: 3 | SACK: 1 | window shift: 4 |
//! ```
//!
//! Timestamps need no bit, since the peer's ACK shows whether it uses them.

use std::hash::BuildHasher;
use std::time::Duration;

use super::peer_syn::PeerSyn;
use crate::Instant;
use crate::endpoint::Flow;
use crate::support::random::Key;
use crate::tcp::seq::Seq;
use crate::wire::tcp::Header;

/// A cookie is valid during the period in which it was made, and during the next.
const PERIOD_SECS: u64 = 64;
pub const LIFETIME: Duration = Duration::from_secs(2 * PERIOD_SECS);

/// The usual MSS values: 526 and 536 are the defaults over IPX and IP, 1374 fits a DOSBox tunnel,
/// and 1450 and 1460 fit IPX and IP on Ethernet. A cookie has room only for an index into this
/// table, so the peer's MSS is rounded down to one of them.
const MSS_TABLE: [usize; 8] = [64, 256, 526, 536, 1024, 1374, 1450, 1460];
/// The cookie's bit for "SACK permitted".
const SACK: u8 = 0x10;
/// The mask of the cookie's window shift. A real shift is at most 14, so a field with all four bits
/// set (15) means that the SYN had no window scale option.
const NO_SHIFT: u8 = 0x0f;

/// The cookie, which is the sequence number for our SYN-ACK. Returns `None` if the peer's MSS is
/// too small to record.
pub fn encode(key: &Key, now: Instant, flow: Flow, syn: &PeerSyn) -> Option<Seq> {
    let mss = MSS_TABLE.iter().rposition(|&mss| mss <= syn.mss)? as u8;
    let bits = mss << 5 | if syn.sack_permitted { SACK } else { 0 } | syn.shift.unwrap_or(NO_SHIFT);
    Some(Seq::initial(sign(key, period(now), flow, syn.seq, bits)))
}

/// Our initial sequence number and the peer's SYN, if `ack` acknowledges a valid cookie.
pub fn decode(key: &Key, now: Instant, flow: Flow, ack: &Header) -> Option<(Seq, PeerSyn)> {
    // Each SYN took one sequence number, so both numbers in the ACK are one past the initial ones.
    let (cookie, seq) = (ack.ack.wrapping_sub(1), ack.seq.wrapping_sub(1));
    let bits = cookie as u8;
    let made_in = |period| sign(key, period, flow, seq, bits) == cookie;
    let syn = PeerSyn {
        seq,
        mss: MSS_TABLE[usize::from(bits >> 5)],
        shift: Some(bits & NO_SHIFT).filter(|&shift| shift != NO_SHIFT),
        sack_permitted: bits & SACK != 0,
        timestamp: ack.options.timestamps.map(|option| option.value),
    };
    (made_in(period(now)) || made_in(period(now).wrapping_sub(1)))
        .then_some((Seq::initial(cookie), syn))
}

fn period(now: Instant) -> u64 {
    (now - Instant::ZERO).as_secs() / PERIOD_SECS
}

/// Builds a cookie from a keyed hash and the option `bits`.
///
/// The hash covers `seq`, the peer's initial sequence number. Otherwise, if the peer's first data
/// segment were lost, a later segment could open the connection, and the missing bytes would go
/// unnoticed.
fn sign(key: &Key, period: u64, flow: Flow, seq: u32, bits: u8) -> u32 {
    (key.hash_one((period, flow, seq, bits)) as u32) << 8 | u32::from(bits)
}
