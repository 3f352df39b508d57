//! SPX's counters.

use crate::counters;

counters! {
    /// What SPX has seen.
    Counters {
        active_opens => "spxActiveOpens",
        passive_opens => "spxPassiveOpens",
        /// Connections that the watchdog ended.
        timeouts => "spxTimeouts",
        in_packets => "spxInPackets",
        /// Too short, too long, or sent to every station.
        in_errors => "spxInErrors",
        /// For no connection, or a request that found no room.
        in_discards => "spxInDiscards",
        out_packets => "spxOutPackets",
        retransmitted => "spxRetransPackets",
    }
}
