//! Why packets are dropped.
//!
//! Every place that discards a packet names a [`DropReason`], as Linux's `kfree_skb_reason` does.
//! A function on the receive path returns the reason as its error, and [`Stack`](crate::Stack)
//! records it together with the packet. Code that drops a packet elsewhere records it by calling a
//! method such as `Links::discard`.
//!
//! Recording a drop increments one number in a [`DropCounts`], and the SNMP-style counters of
//! dropped packets, such as `ifInErrors`, are sums of those numbers. The packet is copied only
//! while a [capture](crate::link::Capture) runs, and the reason is formatted as text only for a
//! capture that asks for drops.
//!
//! Start with the table in `reasons.rs`, whose macro is in `table.rs`. [`validate`] has the checks
//! that need no state. `details.rs` and `checksum.rs` have the values that reasons carry, and
//! `counts.rs` has the counters.

mod checksum;
mod counts;
mod details;
mod reasons;
mod table;
pub mod validate;

pub use self::checksum::BadChecksum;
pub use self::counts::DropCounts;
pub use self::details::{BadLength, Errno, ReassemblyFailure, SocketNumber, Window};
pub use self::reasons::DropReason;
pub use self::table::{CounterSet, ReasonInfo};
