//! What TCP counts, for the whole node.

use crate::counters;

counters! {
    /// TCP's counters. Those without a description are the TCP MIB's.
    Counters {
        active_opens => "tcpActiveOpens",
        passive_opens => "tcpPassiveOpens",
        attempt_fails => "tcpAttemptFails",
        estab_resets => "tcpEstabResets",
        in_segs => "tcpInSegs",
        out_segs => "tcpOutSegs",
        retrans_segs => "tcpRetransSegs",
        in_errs => "tcpInErrs",
        /// Resets sent.
        out_rsts => "tcpOutRsts",
        /// Segments dropped for being sent to every station.
        in_broadcasts => "tcpInBroadcasts",
        /// Segments dropped for their sequence or acknowledgment number.
        unacceptable => "tcpUnacceptable",
        /// Segments dropped for an old timestamp.
        paws_drops => "tcpPawsDrops",
        /// ACKs sent in answer to a doubtful segment.
        challenge_acks => "tcpChallengeAcks",
        /// Segments that arrived beyond a gap.
        out_of_order => "tcpOutOfOrder",
        /// Segments that were dropped or cut for want of memory.
        memory_drops => "tcpMemoryDrops",
        /// Handshake segments dropped because a backlog or the connection table was full.
        listen_drops => "tcpListenDrops",
        /// SYNs answered with a cookie.
        cookies_sent => "tcpCookiesSent",
        /// Connections made from a cookie.
        cookies_accepted => "tcpCookiesAccepted",
        /// ACKs dropped for holding no valid cookie.
        cookies_failed => "tcpCookiesFailed",
        /// Fast recoveries begun.
        fast_recoveries => "tcpFastRecoveries",
        /// Expiries of the retransmission timer.
        timeouts => "tcpTimeouts",
        /// Tail loss probes sent.
        loss_probes => "tcpLossProbes",
        /// Recoveries that proved needless, and were undone.
        undos => "tcpUndos",
        /// Times that a peer took back a SACK.
        sack_reneges => "tcpSackReneges",
        /// Zero-window probes.
        window_probes => "tcpWindowProbes",
        /// Keep-alive probes.
        keep_alives => "tcpKeepAlives",
        /// Connections given up because the peer was silent or stuck for too long.
        given_up => "tcpGivenUp",
        /// Connections reset because there were too many orphans.
        orphan_overflows => "tcpOrphanOverflows",
        /// Connections that skipped TIME-WAIT because too many were in it.
        time_wait_overflows => "tcpTimeWaitOverflows",
        /// Connections in TIME-WAIT that gave way to a new one.
        time_wait_reuses => "tcpTimeWaitReuses",
    }
}
