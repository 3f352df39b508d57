//! SPX's counters.

use crate::counters;

counters! {
    /// SPX's counters.
    Counters {
        active_opens => "spxActiveOpens",
        passive_opens => "spxPassiveOpens",
        /// Connections ended because the peer was silent, or stopped accepting data after the
        /// program had closed its socket.
        timeouts => "spxTimeouts",
        in_packets => "spxInPackets",
        /// Packets that were too short, too long, of the wrong type or broadcast.
        in_errors => "spxInErrors",
        /// Packets for no connection, and requests that found the backlog or the connection table
        /// full.
        in_discards => "spxInDiscards",
        out_packets => "spxOutPackets",
        retransmitted => "spxRetransPackets",
    }
}
