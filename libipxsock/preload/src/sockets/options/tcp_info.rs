//! Encodes the daemon's statistics for a TCP connection as Linux's `struct tcp_info`.

use ipxcontrol::StreamInfo;

/// The length up to and including `tcpi_rcv_wnd`. libc's own definition stops at
/// `tcpi_total_retrans`.
const LEN: usize = 236;

/// What Linux shows for a slow-start threshold that has never been set.
const NO_THRESHOLD: u32 = i32::MAX as u32;

/// Encodes `info`. Fields for which the stack has no value are zero.
pub fn encode(info: &StreamInfo) -> [u8; LEN] {
    let segments = |bytes: u32| bytes.div_ceil(info.mss.max(1));
    let (peer_scale, own_scale) = info.window_scale.unwrap_or_default();
    let mut bytes = [0; LEN];
    // The numbers are byte offsets in `struct tcp_info`.
    bytes[0] = info.state; // tcpi_state

    // tcpi_options
    bytes[5] = u8::from(info.timestamps) // TCPI_OPT_TIMESTAMPS
        | u8::from(info.sack) << 1 // TCPI_OPT_SACK
        | u8::from(info.window_scale.is_some()) << 2; // TCPI_OPT_WSCALE

    // The four-bit fields tcpi_snd_wscale (the peer's scale) and tcpi_rcv_wscale (our own).
    bytes[6] = if cfg!(target_endian = "little") {
        peer_scale | own_scale << 4
    } else {
        own_scale | peer_scale << 4
    };
    for (offset, value) in [
        (8, info.rto),                                      // tcpi_rto
        (16, info.mss),                                     // tcpi_snd_mss
        (24, segments(info.in_flight)),                     // tcpi_unacked
        (68, info.rtt),                                     // tcpi_rtt
        (72, info.rtt_var),                                 // tcpi_rttvar
        (76, info.ssthresh.map_or(NO_THRESHOLD, segments)), // tcpi_snd_ssthresh
        (80, segments(info.cwnd)),                          // tcpi_snd_cwnd
        (100, info.retransmits),                            // tcpi_total_retrans
        (136, info.segments_out),                           // tcpi_segs_out
        (140, info.segments_in),                            // tcpi_segs_in
        (144, info.unsent),                                 // tcpi_notsent_bytes
        (148, info.min_rtt),                                // tcpi_min_rtt
        (228, info.send_window),                            // tcpi_snd_wnd
        (232, info.receive_window),                         // tcpi_rcv_wnd
    ] {
        bytes[offset..][..4].copy_from_slice(&value.to_ne_bytes());
    }
    for (offset, value) in [
        (120, info.bytes_acked),    // tcpi_bytes_acked
        (128, info.bytes_received), // tcpi_bytes_received
    ] {
        bytes[offset..][..8].copy_from_slice(&value.to_ne_bytes());
    }
    bytes
}
