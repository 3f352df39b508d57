//! Keeps TCP within `--tcp-memory` by resetting stalled connections. In the same way, keeps each
//! *group member* (a user who is admitted only through `--group`) within a quarter of that limit.
//! Memory is *short* once TCP uses more than three quarters of the limit.
//!
//! A connection's memory is its buffers in the stack, and the data in the Unix socket pair that
//! leads to its program. Neither can be taken back from a connection whose reader has stopped, so
//! enough such connections would leave nothing for the others. RFC 6429 allows a host to abort them
//! in that case.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use ipxstack::Instant;
use ipxstack::address::Host;
use ipxstack::tcp::{Limits, StreamId};

use super::Sockets;
use super::stack_socket::{Handle, StackSocket};
use crate::context::{Context, RETRY_DELAY};
use crate::sockets::common::Next;

/// While memory is short, connections are checked at this interval.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// A connection is stalled if, at its current rate, it would need more than this many check
/// intervals (one minute) to deliver what it holds. So a reader cannot avoid a reset by reading a
/// byte now and then.
const MAX_INTERVALS_TO_DELIVER: u64 = 30;

/// The state of a shortage of memory.
#[derive(Default)]
pub(super) struct MemoryPressure {
    /// The earliest time of the next check. `None` lets a check run as soon as memory is short.
    pub next_check: Option<Instant>,
    /// The stalled connections that have been reset since the daemon started.
    pub resets: usize,
    /// The connections that held more than the minimum buffer size (`Limits::MIN_BUFFER`) at the
    /// previous check of this shortage.
    samples: HashMap<StreamId, Sample>,
}

/// One connection at the time of a check.
#[derive(Clone, Copy)]
struct Sample {
    /// The bytes of memory that it holds.
    held: usize,
    /// The bytes that it has delivered so far, in both directions: the sent bytes that the peer has
    /// acknowledged, plus the received bytes that have left the stack's receive buffer.
    delivered: u64,
}

impl Sample {
    fn is_stalled_since(self, previous: Self) -> bool {
        // Compare the progress with the smaller of the two values of `held`, so that data which has
        // only just been queued does not count.
        let progress = self.delivered.saturating_sub(previous.delivered);
        progress.saturating_mul(MAX_INTERVALS_TO_DELIVER) < self.held.min(previous.held) as u64
    }
}

impl Sockets {
    /// The gauges and counters of TCP's memory outside the stack.
    pub fn memory_counters(&self) -> [(&'static str, usize); 2] {
        [
            ("tcpCurrPairBytes", self.accounts.pair_bytes()),
            ("tcpStalledResets", self.memory_pressure.resets),
        ]
    }

    /// If a check is due, resets stalled connections until memory is no longer short, and no group
    /// member holds too much.
    pub(super) fn relieve_memory_pressure(&mut self, cx: &mut Context) {
        if (self.memory_pressure.next_check).is_some_and(|time| cx.now < time) {
            return;
        }
        let must_recount = self.accounts.anyone_holds_too_much();
        if must_recount {
            self.recount_datagrams();
        }
        let pressure = &mut self.memory_pressure;
        if self.accounts.is_memory_short(cx) {
            cx.warnings.warn(format_args!(
                "TCP's memory is short, so stalled connections will be reset: raise --tcp-memory"
            ));
        } else if self.accounts.anyone_holds_too_much() {
            cx.warnings.warn(format_args!(
                "a group member holds a quarter of TCP's memory, so that user's stalled connections will be reset"
            ));
        } else {
            if pressure.next_check.take().is_some() {
                pressure.samples = HashMap::new();
            }
            // A member who stays near the limit must not cause a recount in every iteration of the
            // event loop.
            pressure.next_check = must_recount.then(|| cx.now + RETRY_DELAY);
            return;
        }
        pressure.next_check = Some(cx.now + CHECK_INTERVAL);

        // First reset the connections of group members who are at their limit. That may free enough
        // memory to spare other users' connections.
        let mut others = Vec::new();
        for id in in_reset_order(self.stalled_connections(cx)) {
            let owner = (self.index_of(id)).map(|index| self.entries[index].charge.owner);
            match owner.is_some_and(|owner| self.accounts.holds_too_much(owner)) {
                true => self.reset_stalled(cx, id),
                false => others.push(id),
            }
        }
        for id in others {
            if self.accounts.is_memory_short(cx) {
                self.reset_stalled(cx, id);
            }
        }
    }

    /// Recounts the bytes in each group member's datagram sockets that held data at the last count.
    /// No event tells the daemon that a program has read its datagrams, so these sockets may be
    /// charged for more bytes than they hold.
    fn recount_datagrams(&mut self) {
        for (_, entry) in &mut self.entries {
            if let StackSocket::Datagram(datagram) = &entry.stack_socket
                && entry.charge.buffered() > 0
            {
                // The 0 is `pair_bytes`, which is only for TCP. `datagram.buffered` includes this
                // socket's pair.
                (self.accounts)
                    .update_buffered(&mut entry.charge, 0, || datagram.buffered(&entry.pair));
            }
        }
    }

    /// The index of the connection's entry. It has none before it is accepted, or after its program
    /// has closed it.
    fn index_of(&self, id: StreamId) -> Option<usize> {
        self.by_handle.get(&Handle::Tcp(id)).copied()
    }

    /// Samples all of the stack's connections. Returns, by peer, those that have been stalled since
    /// the previous check, each with the bytes that it holds.
    fn stalled_connections(&mut self, cx: &mut Context) -> HashMap<Host, Vec<(StreamId, usize)>> {
        let previous = std::mem::take(&mut self.memory_pressure.samples);
        let mut by_peer = HashMap::<_, Vec<_>>::new();
        for (id, info) in cx.stack.tcp().connections() {
            let in_pair = (self.index_of(id)).map_or(0, |at| self.entries[at].charge.pair_bytes());
            let sample = Sample {
                held: info.buffer_memory + in_pair,
                delivered: info.bytes_acked + info.bytes_received - info.receive_queue as u64,
            };
            // Never reset a connection that holds only the smallest buffer, such as an interactive
            // session with one keystroke queued during an outage.
            if sample.held <= Limits::MIN_BUFFER {
                continue;
            }
            self.memory_pressure.samples.insert(id, sample);
            if (previous.get(&id)).is_some_and(|&previous| sample.is_stalled_since(previous)) {
                let stalled = by_peer.entry(info.flow.remote.host).or_default();
                stalled.push((id, sample.held));
            }
        }
        by_peer
    }

    fn reset_stalled(&mut self, cx: &mut Context, id: StreamId) {
        self.memory_pressure.resets += 1;
        let Some(index) = self.index_of(id) else {
            return cx.stack.tcp().abort_any(id);
        };
        let entry = &mut self.entries[index];
        if let StackSocket::Tcp(stream) = &mut entry.stack_socket {
            // From now on the socket is charged nothing, for its pair or for the stack's buffers.
            self.accounts.update_buffered(&mut entry.charge, 0, || 0);
            match stream.reset(cx, &entry.pair, libc::ENOBUFS) {
                Next::Pause => self.pause(cx, index),
                _ => self.remove(cx, index),
            }
        }
    }
}

/// Orders stalled connections so that the next to be reset always belongs to the peer that has the
/// most of them left. So if one peer stalls many connections, they are reset before another peer's
/// single paused download.
fn in_reset_order<Peer, Id>(by_peer: HashMap<Peer, Vec<(Id, usize)>>) -> impl Iterator<Item = Id> {
    let mut by_rank = BTreeMap::<_, Vec<_>>::new();
    for mut stalled in by_peer.into_values() {
        // A connection's rank is its position among its peer's connections, in increasing order of
        // bytes held. The highest ranks are reset first, and only the peers with the most
        // connections have those.
        stalled.sort_by_key(|&(_, bytes)| bytes);
        for (rank, (id, _)) in stalled.into_iter().enumerate() {
            by_rank.entry(Reverse(rank)).or_default().push(id);
        }
    }
    by_rank.into_values().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peer_with_the_most_stalled_connections_loses_its_largest_first() {
        // Each connection is an id and the bytes that it holds.
        let by_peer = HashMap::from([
            ("paused", vec![(0, 900)]),
            ("greedy", vec![(1, 20), (2, 30), (3, 10)]),
        ]);
        let first_two: Vec<_> = in_reset_order(by_peer).take(2).collect();
        assert_eq!(first_two, [2, 1]);
    }

    #[test]
    fn a_trickle_is_a_stall_and_a_buffer_that_has_just_filled_is_not() {
        let sample = |held, delivered| Sample { held, delivered };
        // To deliver 400,000 bytes in 30 intervals takes 13,334 bytes in each.
        assert!(sample(400_000, 1000).is_stalled_since(sample(400_000, 0)));
        assert!(!sample(400_000, 14_000).is_stalled_since(sample(400_000, 0)));
        // This buffer held only 4,096 bytes at the previous check.
        assert!(!sample(400_000, 4000).is_stalled_since(sample(4096, 0)));
    }
}
