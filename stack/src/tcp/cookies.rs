//! SYN cookies: when there is no room to remember a SYN, our sequence number remembers it.
//!
//! ```text
//! | keyed hash: 24 bits | MSS index: 3 | SACK: 1 | window shift: 4 |
//! ```
//!
//! Timestamps need no bit, since the peer's ACK shows whether it uses them.

use std::hash::BuildHasher;
use std::time::Duration;

use super::handshake::Offer;
use super::seq::Seq;
use crate::Instant;
use crate::endpoint::Flow;
use crate::support::random::Key;
use crate::wire::tcp::Header;

/// A cookie is good in the period that it was made in, and the next.
const PERIOD_SECS: u64 = 64;
pub const LIFETIME: Duration = Duration::from_secs(2 * PERIOD_SECS);

/// The usual sizes for IPX and IP. The peer's is rounded down to one of them.
const MSS_TABLE: [usize; 8] = [64, 256, 526, 536, 1024, 1374, 1450, 1460];
const SACK: u8 = 0x10;
const NO_SHIFT: u8 = 0x0f;

/// The sequence number for our SYN-ACK, unless the peer's MSS is too small to record.
pub fn make(key: &Key, now: Instant, flow: Flow, offer: &Offer) -> Option<Seq> {
    let mss = MSS_TABLE.iter().rposition(|&mss| mss <= offer.mss)? as u8;
    let bits = mss << 5 | if offer.sack { SACK } else { 0 } | offer.shift.unwrap_or(NO_SHIFT);
    Some(Seq::initial(sign(key, period(now), flow, offer.seq, bits)))
}

/// Our sequence number and the peer's offer, if `ack` returns a good cookie.
pub fn check(key: &Key, now: Instant, flow: Flow, ack: &Header) -> Option<(Seq, Offer)> {
    let (cookie, seq) = (ack.ack.wrapping_sub(1), ack.seq.wrapping_sub(1));
    let bits = cookie as u8;
    let made_in = |period| sign(key, period, flow, seq, bits) == cookie;
    let offer = Offer {
        seq,
        mss: MSS_TABLE[usize::from(bits >> 5)],
        shift: Some(bits & NO_SHIFT).filter(|&shift| shift != NO_SHIFT),
        sack: bits & SACK != 0,
        timestamp: ack.options.timestamps.map(|stamps| stamps.value),
    };
    (made_in(period(now)) || made_in(period(now).wrapping_sub(1)))
        .then_some((Seq::initial(cookie), offer))
}

fn period(now: Instant) -> u64 {
    (now - Instant::ZERO).as_secs() / PERIOD_SECS
}

/// The hash covers the peer's sequence number. Otherwise, if its first bytes were lost, a later
/// segment could open the connection and they would never be missed.
fn sign(key: &Key, period: u64, flow: Flow, seq: u32, bits: u8) -> u32 {
    (key.hash_one((period, flow, seq, bits)) as u32) << 8 | u32::from(bits)
}
