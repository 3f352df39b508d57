//! The timestamps option, and protection against wrapped sequence numbers (PAWS).
//!
//! Section numbers refer to RFC 7323. Our timestamp clock ticks once a millisecond.

use std::time::Duration;

use crate::Instant;
use crate::drops::DropReason;
use crate::wire::tcp::{self, Header, TIMESTAMPS_LEN};

/// §5.5: TS.Recent is invalid after 24 days, because the peer's clock may have advanced by half of
/// its range, and new timestamps would then compare as old.
const TS_RECENT_LIFETIME: Duration = Duration::from_secs(24 * 24 * 60 * 60);
/// An echoed timestamp that is older than this is assumed to be bogus, and gives no RTT sample.
const MAX_ECHO_AGE: Duration = Duration::from_secs(120);

pub struct Timestamps {
    /// Snd.TS.OK: whether both ends use the option. It starts as true, so that our SYN offers it.
    enabled: bool,
    /// §7.1: a secret number that is added to our clock, so that timestamps hide our uptime.
    offset: u32,
    /// TS.Recent: the peer's timestamp that we echo.
    recent: u32,
    /// When TS.Recent was stored.
    recent_at: Instant,
}

impl Timestamps {
    pub fn new(offset: u32) -> Self {
        Self {
            enabled: true,
            offset,
            recent: 0,
            recent_at: Instant::ZERO,
        }
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// The bytes that the option takes in each segment.
    pub fn option_len(&self) -> usize {
        TIMESTAMPS_LEN * usize::from(self.enabled)
    }

    /// Keeps the option enabled only if the peer's SYN had a timestamp.
    pub fn negotiate(&mut self, now: Instant, syn_timestamp: Option<u32>) {
        self.enabled = syn_timestamp.is_some();
        (self.recent, self.recent_at) = (syn_timestamp.unwrap_or(0), now);
    }

    /// The option for a segment that is sent at `now`.
    pub fn option(&self, now: Instant) -> Option<tcp::Timestamps> {
        self.enabled.then(|| tcp::Timestamps {
            value: self.clock(now),
            echo: self.recent,
        })
    }

    /// The PAWS test (§5.3 R1): whether the segment's timestamp is older than TS.Recent.
    pub fn is_stale(&self, now: Instant, header: &Header) -> bool {
        let is_older = |option: tcp::Timestamps| precedes(option.value, self.recent);
        self.option_in(header).is_some_and(is_older) && now - self.recent_at < TS_RECENT_LIFETIME
    }

    /// The reason to give for a segment that [is stale](Self::is_stale).
    pub fn drop_reason(&self, header: &Header) -> DropReason {
        DropReason::TcpOldTimestamp {
            value: self.option_in(header).map_or(0, |option| option.value),
            recent: self.recent,
        }
    }

    /// Whether the segment's timestamp proves that it is newer than all of this connection's
    /// segments. A SYN that passes this test may replace a connection in TIME-WAIT. If this
    /// connection did not use timestamps, any timestamp counts as newer (RFC 6191 §2).
    pub fn is_newer(&self, header: &Header) -> bool {
        (header.options.timestamps)
            .is_some_and(|option| !self.enabled || precedes(self.recent, option.value))
    }

    /// Stores the segment's timestamp as TS.Recent (§5.3 R3), unless it is stale.
    pub fn update_recent(&mut self, now: Instant, header: &Header) {
        if let Some(option) = (self.option_in(header)).filter(|_| !self.is_stale(now, header)) {
            (self.recent, self.recent_at) = (option.value, now);
        }
    }

    /// The RTT that the segment's echoed timestamp measures (§4.1). It is at least one tick.
    pub fn round_trip(&self, now: Instant, header: &Header) -> Option<Duration> {
        let ticks = self.clock(now).wrapping_sub(self.option_in(header)?.echo);
        Some(Duration::from_millis(ticks.max(1).into())).filter(|&rtt| rtt < MAX_ECHO_AGE)
    }

    /// Whether the segment echoes a timestamp that we sent before `time`.
    pub fn echoes_before(&self, time: Instant, header: &Header) -> bool {
        // Some stacks echo zero when they have nothing to echo.
        self.option_in(header)
            .is_some_and(|option| option.echo != 0 && precedes(option.echo, self.clock(time)))
    }

    fn clock(&self, now: Instant) -> u32 {
        ((now.as_micros() / 1000) as u32).wrapping_add(self.offset)
    }

    /// The segment's option, which is ignored unless the handshake negotiated timestamps.
    fn option_in(&self, header: &Header) -> Option<tcp::Timestamps> {
        header.options.timestamps.filter(|_| self.enabled)
    }
}

/// Compares timestamps modulo 2^32.
fn precedes(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}
