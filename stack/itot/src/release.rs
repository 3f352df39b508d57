//! Tracks how far each end has come in releasing (closing) the connection (RFC 2126 §4.2.3).

/// How a connection ended, if it did not fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Release {
    /// By a non-disruptive disconnect, which first delivers all data, or, in class 0, by closing
    /// TCP.
    Orderly,
    /// By a disruptive disconnect, which may have dropped messages (TSDUs).
    Disruptive,
}

#[derive(Debug, Default)]
pub(crate) struct ReleaseTracker {
    /// The user (the local application) has asked for an orderly release.
    is_requested: bool,
    /// Our disconnect request (DR), or in class 0 our FIN, has been queued.
    is_sent: bool,
    /// The peer has started a release.
    has_peer_started: bool,
    /// Since the peer started its release, the user has tried to read and found no data left.
    is_all_delivered: bool,
    /// The user wants to keep sending, so the peer's release is not confirmed until the user asks
    /// for a release too.
    is_delayed: bool,
    /// The peer has sent its last packet (TPDU) on the TCP connection for normal data (expedited
    /// data may have a second one), so its FIN need not be awaited. That packet is a disconnect
    /// confirm or, in class 0, a DR.
    has_final_tpdu: bool,
    /// The user has sent normal data on this connection.
    has_sent_data: bool,
}

impl ReleaseTracker {
    pub fn request(&mut self) {
        self.is_requested = true;
    }

    pub fn is_requested(&self) -> bool {
        self.is_requested
    }

    pub fn on_sent(&mut self) {
        self.is_sent = true;
    }

    pub fn is_sent(&self) -> bool {
        self.is_sent
    }

    pub fn on_peer_started(&mut self) {
        self.has_peer_started = true;
    }

    pub fn has_peer_started(&self) -> bool {
        self.has_peer_started
    }

    pub fn on_final_tpdu(&mut self) {
        self.has_final_tpdu = true;
    }

    pub fn has_final_tpdu(&self) -> bool {
        self.has_final_tpdu
    }

    pub fn set_delayed(&mut self, is_delayed: bool) {
        self.is_delayed = is_delayed;
    }

    pub fn on_data_sent(&mut self) {
        self.has_sent_data = true;
    }

    /// Whether we have sent data, and the peer's last packet has not yet confirmed that all was
    /// read. A TCP reset may then mean that data was lost.
    pub fn has_unconfirmed_data(&self) -> bool {
        self.has_sent_data && !self.has_final_tpdu
    }

    /// Records that the user has asked for data, and that none is left.
    pub fn on_all_delivered(&mut self) {
        self.is_all_delivered |= self.awaits_delivery();
    }

    /// Whether the peer's release waits only for the user to finish reading.
    pub fn awaits_delivery(&self) -> bool {
        self.has_peer_started && !self.is_delayed && !self.is_all_delivered
    }

    /// Whether it is time to confirm the peer's release.
    pub fn may_confirm(&self) -> bool {
        self.has_peer_started && (self.is_requested || self.is_all_delivered)
    }
}
