//! TCP's scripted tests, in the style of packetdrill: each test reads like a packet trace.
//!
//! A test starts from a state such as [`established`], and then says what TCP `receives`, what it
//! must send (`sends` is an assertion), and how long it `waits`. `writes`, `reads` and `closes` are
//! the program's calls, and `sent` takes the sent segments without comparing them with anything.
//! Times are in milliseconds. [`script`] is the harness, and [`segments`] builds the segments. Each
//! other file tests one area of behaviour.
//!
//! Sequence numbers count from each side's SYN, so `data(1..1001)` is the first 1,000 bytes.
//! `established` has an MSS of 1,000, a round trip of 100 ms and an RTO of 300 ms. `closed` is a
//! TCP with no sockets, and `.shift(7)` is a window scale option.

mod script;
mod segments;

mod acks;
mod buffer_options;
mod buffers;
mod close;
mod congestion;
mod cork;
mod counters;
mod defer_accept;
mod drops;
mod handshake;
mod icmp;
mod listen;
mod old_peers;
mod pacing;
mod properties;
mod random_input;
mod recovery;
mod resets;
mod retransmit;
mod scheduling;
mod sending;
mod time_wait;
mod timeouts;
mod timestamps;
mod undo;
mod windows;

use std::num::NonZero;
use std::time::Duration;

use self::script::*;
use self::segments::*;
use super::{Algorithm, Event, KeepAlive, Limits, Options, State};
use crate::Error;
use crate::wire::tcp::Flags;

impl Script {
    /// Sends `count` full segments, and lets a round trip of 100 ms pass without an ACK.
    fn with_flight(mut self, count: i64) -> Self {
        self.writes(count as usize * 1000);
        self.sends_data(1..count * 1000 + 1);
        self.waits(100);
        self
    }

    /// Closes before the peer does, and ends in TIME-WAIT.
    fn in_time_wait(mut self) -> Self {
        self.closes();
        self.sends(fin(1));
        self.receives(fin(1).ack(2));
        self.sends(ack(2));
        assert_eq!(self.state(), State::TimeWait);
        self
    }
}
