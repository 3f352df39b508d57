//! Keeps TCP within `--tcp-memory`, by resetting stalled connections when memory is short.
//!
//! A connection's memory is its buffers in the stack, and the data in its socket pair. Neither can
//! be taken back from a connection whose reader has stopped, so enough such connections would leave
//! nothing for the others. RFC 6429 allows a host to abort them in that case.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use ipxstack::Instant;
use ipxstack::address::Host;

use super::Sockets;
use super::stack_socket::StackSocket;
use crate::context::Context;
use crate::sockets::common::Next;

/// While memory is short, connections are checked at this interval. One that has made no progress
/// since the previous check is stalled.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// The state of a shortage of memory.
#[derive(Default)]
pub(super) struct MemoryPressure {
    /// `None` while memory is not short.
    pub next_check: Option<Instant>,
    /// The stalled connections that have been reset since the daemon started.
    pub resets: usize,
}

/// A stalled connection: its index in the table, and the bytes that it holds.
type Stalled = (usize, usize);

impl Sockets {
    /// The gauges and counters of TCP's memory outside the stack.
    pub fn memory_counters(&self) -> [(&'static str, usize); 2] {
        [
            ("tcpCurrPairBytes", self.accounts.pair_bytes()),
            ("tcpStalledResets", self.memory_pressure.resets),
        ]
    }

    /// If memory is short and a check is due, resets stalled connections until it no longer is.
    pub(super) fn relieve_memory_pressure(&mut self, cx: &mut Context) {
        let mut excess = self.accounts.excess_memory(cx);
        let next_check = &mut self.memory_pressure.next_check;
        if excess == 0 || next_check.is_some_and(|time| cx.now < time) {
            next_check.take_if(|time| *time <= cx.now);
            return;
        }
        *next_check = Some(cx.now + CHECK_INTERVAL);
        cx.warnings.warn(format_args!(
            "TCP's memory is short, so stalled connections will be reset: raise --tcp-memory"
        ));
        for (index, bytes) in in_reset_order(self.stalled_connections(cx)) {
            self.reset_stalled(cx, index);
            excess = excess.saturating_sub(bytes);
            if excess == 0 {
                break;
            }
        }
    }

    /// The connections that hold data and have made no progress for a whole interval, by peer.
    fn stalled_connections(&mut self, cx: &mut Context) -> HashMap<Host, Vec<Stalled>> {
        let mut by_peer = HashMap::<_, Vec<_>>::new();
        for (index, entry) in &mut self.entries {
            if let StackSocket::Tcp(stream) = &mut entry.stack_socket
                && let Some(info) = cx.stack.tcp().info(stream.id)
                && stream.time_without_progress(cx.now, &info) >= CHECK_INTERVAL
                && let bytes @ 1.. =
                    entry.charge.pair_bytes() + info.send_queue + info.receive_queue
            {
                let stalled = by_peer.entry(info.flow.remote.host).or_default();
                stalled.push((index, bytes));
            }
        }
        by_peer
    }

    fn reset_stalled(&mut self, cx: &mut Context, index: usize) {
        let entry = &mut self.entries[index];
        if let StackSocket::Tcp(stream) = &mut entry.stack_socket {
            self.memory_pressure.resets += 1;
            match stream.reset(cx, &entry.pair, libc::ENOBUFS) {
                Next::Pause => self.pause(cx, index),
                _ => self.remove(cx, index),
            }
        }
    }
}

/// Orders stalled connections so that each comes from the peer that then has the most of them. A
/// peer that stalls many connections therefore cannot cost another peer its one paused download.
fn in_reset_order<Peer>(by_peer: HashMap<Peer, Vec<Stalled>>) -> impl Iterator<Item = Stalled> {
    let mut by_rank = BTreeMap::<_, Vec<_>>::new();
    for mut stalled in by_peer.into_values() {
        // A peer's largest connection gets its highest rank, and so goes first.
        stalled.sort_by_key(|&(_, bytes)| bytes);
        for (rank, connection) in stalled.into_iter().enumerate() {
            by_rank.entry(Reverse(rank)).or_default().push(connection);
        }
    }
    by_rank.into_values().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peer_with_the_most_stalled_connections_loses_its_largest_first() {
        let by_peer = HashMap::from([
            ("paused", vec![(0, 900)]),
            ("greedy", vec![(1, 20), (2, 30), (3, 10)]),
        ]);
        let first_two: Vec<_> = in_reset_order(by_peer).take(2).collect();
        assert_eq!(first_two, [(2, 30), (1, 20)]);
    }
}
