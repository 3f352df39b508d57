//! A summary of what one ACK says about the segments that we sent.

use std::ops::Range;
use std::time::Duration;

use crate::tcp::seq::Seq;

#[derive(Default)]
pub struct Delivery {
    /// SND.UNA before this ACK.
    pub old_una: Seq,
    /// DeliveredData (RFC 6937): the bytes that this ACK is the first to acknowledge or SACK.
    pub bytes: usize,
    /// Whether it is a duplicate ACK, as RFC 5681 §2 defines it.
    pub is_duplicate: bool,
    /// Data that the peer received twice (RFC 2883).
    pub dsack: Option<Range<Seq>>,
    /// The RTT sample, if this ACK gives one.
    pub rtt: Option<Duration>,
}
