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
        out_packets => "spxOutPackets",
        retransmitted => "spxRetransPackets",
    }
}
