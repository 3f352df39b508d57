//! Encodes the daemon's statistics as Linux's `struct tcp_info`.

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
    // The numbers are offsets in `struct tcp_info`. Bytes 0, 5 and 6 are `tcpi_state`,
    // `tcpi_options` and the two window scales.
    bytes[0] = info.state;
    bytes[5] = u8::from(info.timestamps)
        | u8::from(info.sack) << 1
        | u8::from(info.window_scale.is_some()) << 2;
    bytes[6] = if cfg!(target_endian = "little") {
        peer_scale | own_scale << 4
    } else {
        own_scale | peer_scale << 4
    };
    for (offset, value) in [
        (8, info.rto),
        (16, info.mss),
        (24, segments(info.in_flight)),
        (68, info.rtt),
        (72, info.rtt_var),
        (76, info.ssthresh.map_or(NO_THRESHOLD, segments)),
        (80, segments(info.cwnd)),
        (100, info.retransmits),
        (136, info.segments_out),
        (140, info.segments_in),
        (144, info.unsent),
        (148, info.min_rtt),
        (228, info.send_window),
        (232, info.receive_window),
    ] {
        bytes[offset..][..4].copy_from_slice(&value.to_ne_bytes());
    }
    for (offset, value) in [(120, info.bytes_acked), (128, info.bytes_received)] {
        bytes[offset..][..8].copy_from_slice(&value.to_ne_bytes());
    }
    bytes
}
