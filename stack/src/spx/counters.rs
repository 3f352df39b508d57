//! SPX's counters.

use crate::counters;

counters! {
    /// SPX's counters.
    Counters {
        active_opens => "spxActiveOpens",
        passive_opens => "spxPassiveOpens",
        /// Connections that ended because the peer was silent, or because it stopped accepting data
        /// after the local program had closed its socket.
        timeouts => "spxTimeouts",
        in_packets => "spxInPackets",
        out_packets => "spxOutPackets",
        retransmitted => "spxRetransPackets",
    }
}
