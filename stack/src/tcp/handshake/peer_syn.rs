//! The initial sequence number and the options of the peer's SYN.

use crate::endpoint::Flow;
use crate::tcp::send::default_mss;
use crate::wire::tcp::{Header, MAX_SHIFT};

/// What a connection needs from the peer's SYN. It is read from the SYN, or from a SYN cookie.
pub struct PeerSyn {
    pub seq: u32,
    pub mss: usize,
    /// The window scale option.
    pub shift: Option<u8>,
    pub sack_permitted: bool,
    pub timestamp: Option<u32>,
}

impl PeerSyn {
    pub fn new(flow: Flow, syn: &Header) -> Self {
        let options = &syn.options;
        // No data could be sent with an MSS of zero, so treat it as a missing option.
        let mss = options.mss.filter(|&mss| mss > 0);
        Self {
            seq: syn.seq,
            mss: mss.map_or(default_mss(flow), usize::from),
            shift: options.window_scale.map(|shift| shift.min(MAX_SHIFT)),
            sack_permitted: options.sack_permitted,
            timestamp: options.timestamps.map(|option| option.value),
        }
    }
}
