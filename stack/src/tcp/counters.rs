//! TCP's counters, which cover the whole node. The counters of dropped segments are not here: they
//! are derived from [drop reasons](crate::drops).

use crate::counters;

counters! {
    /// TCP's counters. Those without a description are defined by the TCP MIB (RFC 4022).
    Counters {
        active_opens => "tcpActiveOpens",
        passive_opens => "tcpPassiveOpens",
        attempt_fails => "tcpAttemptFails",
        estab_resets => "tcpEstabResets",
        in_segs => "tcpInSegs",
        out_segs => "tcpOutSegs",
        retrans_segs => "tcpRetransSegs",
        /// Resets sent.
        out_rsts => "tcpOutRsts",
        /// ACKs sent in answer to a suspect segment (RFC 5961).
        challenge_acks => "tcpChallengeAcks",
        /// Segments that arrived out of order.
        out_of_order => "tcpOutOfOrder",
        /// SYNs answered with a cookie.
        cookies_sent => "tcpCookiesSent",
        /// Connections opened from a SYN cookie.
        cookies_accepted => "tcpCookiesAccepted",
        /// Fast recoveries begun.
        fast_recoveries => "tcpFastRecoveries",
        /// Expiries of the retransmission timer.
        timeouts => "tcpTimeouts",
        /// Tail loss probes sent.
        loss_probes => "tcpLossProbes",
        /// Recoveries that proved spurious, and were undone.
        undos => "tcpUndos",
        /// Timeouts at which the peer had discarded data that it had SACKed.
        sack_reneges => "tcpSackReneges",
        /// Zero-window probes sent.
        window_probes => "tcpWindowProbes",
        /// Keep-alive probes sent.
        keep_alives => "tcpKeepAlives",
        /// Connections ended because the peer was silent, or accepted no data, for too long.
        given_up => "tcpGivenUp",
        /// Connections reset because there were too many orphans (open connections whose program
        /// has closed its socket).
        orphan_overflows => "tcpOrphanOverflows",
        /// Connections that skipped TIME-WAIT because too many were in it.
        time_wait_overflows => "tcpTimeWaitOverflows",
        /// Connections in TIME-WAIT that a new connection replaced.
        time_wait_reuses => "tcpTimeWaitReuses",
    }
}
