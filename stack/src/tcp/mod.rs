//! TCP (RFC 9293). The same code runs over IPX and over IP.
//!
//! # Structure
//!
//! There are three levels. Each calls the one below it, and never the one above.
//!
//! 1. [`Tcp`], in `sockets/`, holds all connections and listeners of a node. It finds the
//!    connection for each segment, and decides which connection sends next.
//! 2. `Connection`, in `connection/`, is the state machine of one connection.
//! 3. A connection is made of these parts. Each owns its state and keeps its fields private.
//!
//! | Part | Where | Job |
//! |---|---|---|
//! | `Handshake` | `handshake/` | SYNs and their options, initial sequence numbers, SYN cookies |
//! | `Sender` | `send/` | The send buffer, the SND.* variables, the size of each segment |
//! | `Receiver` | `receive/` | Reassembly, the receive window, when to send an ACK |
//! | `LossRecovery` | `recovery/` | Which segments are lost (RFC 6675, 6582, 8985, 6937) |
//! | `Congestion` | `congestion/` | How much may be in flight (RFC 5681, 9438) |
//! | `RttEstimator` | `rtt.rs` | The round-trip time and the retransmission timeout (RFC 6298) |
//! | `Timestamps` | `timestamps.rs` | The timestamps option and PAWS (RFC 7323) |
//! | `Timers` | `timers.rs` | The deadline of each timer |
//!
//! # Input changes state, and polling sends
//!
//! A segment, a timer or a program's call changes a connection and puts it in the scheduler's ready
//! queue. When the stack is next polled, each ready connection sends what it can and then sets its
//! timers. So a batch of segments gets one ACK, and most socket calls need neither the current time
//! nor access to the network layer.
//!
//! Three answers do not wait for the poll: an ACK that the peer's loss recovery needs at once, a
//! SYN-ACK with a cookie, and the reset for a segment that has no connection.
//!
//! Start reading at `Connection::on_segment` in `connection/input.rs`, and at
//! `Connection::transmit` in `connection/output.rs`.
//!
//! # Where a segment is retransmitted
//!
//! 1. `LossRecovery`, in `recovery/mod.rs`, marks the segment as lost in the scoreboard, its record
//!    of the segments in flight. There are five causes:
//!    - ACKs show a gap (`on_ack`).
//!    - RACK has waited long enough for a reordered segment (`on_reorder_timeout`).
//!    - The retransmission timer expires (`on_retransmit_timeout`).
//!    - The persist timer expires while the peer's window is zero, so the peer has dropped whatever
//!      was in flight. `connection/timeouts.rs`, which handles all timers, calls `mark_all_lost`.
//!    - An ICMP "too big" error lowers the MSS. `connection/input.rs` calls `mark_all_lost`.
//! 2. At the next poll, `Connection::send_data` in `connection/output.rs` takes lost segments
//!    before new data. `send_range` builds each one again from the send buffer.
//!
//! Two retransmissions need no mark in the scoreboard: a tail loss probe (`send_loss_probe`) and a
//! repeated SYN (`send_syn`). Both are in `connection/output.rs` too.

// Public types.
mod config;
mod counters;
mod id;
mod info;
mod state;

// Levels 1 and 2.
mod connection;
mod sockets;

// The parts of a connection.
mod congestion;
mod handshake;
mod receive;
mod recovery;
pub(crate) mod rtt;
mod send;
mod timers;
mod timestamps;

// Basic types that the parts share.
mod buffer;
mod segment;
mod seq;

#[cfg(test)]
mod tests;

pub use self::config::{Algorithm, Config, KeepAlive, Limits, Options};
pub use self::counters::Counters;
pub use self::id::{Event, ListenerId, StreamId};
pub use self::info::{Info, Usage};
pub use self::sockets::Tcp;
pub use self::state::State;
