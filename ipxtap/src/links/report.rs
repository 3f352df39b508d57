//! Reports on links: their log messages, their captured frames and their rows in `ipx status` and
//! `ipx stations`.

use hashlink::LruCache;
use ipxcontrol::LinkStatus;
use ipxcontrol::network::Station;
use ipxstack::address::Node;
use ipxstack::link::{self, Direction, Packet, Payload, Record};
use ipxstack::network::LinkId;
use ipxstack::{Instant, RateLimiter, Stack};
use log::Level;

use crate::capture::Capture;

/// The most warnings that one link logs in a minute, including [`OVERFLOW_NOTICE`]. Messages of
/// other levels have a separate, equal limit.
const LINES_PER_MINUTE: u32 = 30;

const OVERFLOW_NOTICE: &str = "too much to log; more follows within a minute";

type PerMinute = RateLimiter<60>;

/// One link's name and log limits. The limits keep the link's peers from filling the log.
pub(super) struct LinkLog {
    name: String,
    /// A limiter for each recent warning text, so that a repeated warning does not hide the others.
    repeats: LruCache<String, PerMinute>,
    warnings: PerMinute,
    other_lines: PerMinute,
}

impl LinkLog {
    pub fn new(name: String) -> Self {
        Self {
            name,
            repeats: LruCache::new(LINES_PER_MINUTE as usize),
            warnings: PerMinute::default(),
            other_lines: PerMinute::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Applies the limits to `text`, and returns the line to log, if any.
    fn admit<'a>(&mut self, now: Instant, level: Level, text: &'a str) -> Option<&'a str> {
        let limiter = match level {
            Level::Warn if self.is_repeat(now, text) => return None,
            Level::Warn => &mut self.warnings,
            _ => &mut self.other_lines,
        };
        if !limiter.take(now, 1, LINES_PER_MINUTE) {
            return None;
        }
        // The last line allowed in a minute is replaced by a notice that lines are being dropped.
        // To detect that line, ask the limiter for 0 more, against a limit that is one lower. That
        // counts nothing, and fails only if this line has reached the real limit.
        let is_last = !limiter.take(now, 0, LINES_PER_MINUTE - 1);
        Some(if is_last { OVERFLOW_NOTICE } else { text })
    }

    /// Whether the same warning was logged within the last minute.
    fn is_repeat(&mut self, now: Instant, text: &str) -> bool {
        if !self.repeats.contains_key(text) {
            self.repeats.insert(text.into(), PerMinute::default());
        }
        (self.repeats.get_mut(text)).is_some_and(|limiter| !limiter.take(now, 1, 1))
    }
}

/// Writes one link's messages to the log, and its frames to the captures.
pub(super) struct Reporter<'a> {
    pub now: Instant,
    pub log: &'a mut LinkLog,
    pub capture: &'a mut Capture,
}

impl Reporter<'_> {
    /// Takes the log messages and captured frames that the stack has queued for `link`.
    pub fn drain(&mut self, stack: &mut Stack, link: LinkId) {
        while let Some(notice) = stack.next_notice(link) {
            let level = match notice.is_warning {
                true => Level::Warn,
                false => Level::Info,
            };
            self.log(level, &notice.text);
        }
        while let Some((record, frame)) = stack.next_captured(link) {
            self.capture.record(&self.log.name, record, frame);
        }
    }

    /// Takes the captured frames from a queue that is not the stack's, such as a WAN link's own.
    /// Enables that queue only while a capture is running.
    pub fn drain_capture(&mut self, capture: &mut link::Capture) {
        while let Some((record, frame)) = capture.pop() {
            self.capture.record(&self.log.name, record, frame);
        }
        capture.set_enabled(self.capture.is_enabled());
    }

    /// Captures an IPX packet that has no link header, by wrapping it in a synthetic Ethernet
    /// frame.
    pub fn capture(&mut self, direction: Direction, packet: &[u8]) {
        if self.capture.is_enabled() {
            let frame = Packet::unaddressed(Payload::Ipx, packet).as_ethernet();
            self.capture
                .record(&self.log.name, Record::traffic(direction), &frame);
        }
    }

    pub fn log(&mut self, level: Level, text: &str) {
        if let Some(line) = self.log.admit(self.now, level, text) {
            log::log!(level, "{}: {}", self.log.name, printable(line));
        }
    }
}

/// Escapes everything but printable ASCII, since `text` may quote a peer.
fn printable(text: &str) -> String {
    let escape = |c: char| match c {
        ' '..='~' => c.to_string(),
        _ => c.escape_default().to_string(),
    };
    text.chars().map(escape).collect()
}

/// A row for `ipx status`, filled with everything that the stack knows about `link`.
pub(crate) fn link_status(stack: &Stack, link: LinkId) -> LinkStatus {
    let (config, report) = (stack.link(link), stack.link_report(link));
    let has_address = config.carries(Payload::Ipx) && config.node != Node::default();
    let counters = stack.link_counters(link).chain(report.counters);
    let state = if stack.is_link_up(link) { "up" } else { "down" };
    LinkStatus {
        state: report.state.unwrap_or(state).into(),
        address: has_address.then(|| config.address().to_string()),
        network: has_address.then(|| config.network.to_string()),
        ipv4: config.ipv4.map(|ipv4| ipv4.to_string()),
        mtu: stack.link_mtu(link) as u32,
        frames: report.framings.each().map(|it| it.to_string()).collect(),
        detects_frame: !report.framings.is_empty() && config.framing.is_none(),
        role: report.role.map(Into::into),
        counters: counters.map(|(name, count)| (name.into(), count)).collect(),
        ..LinkStatus::default()
    }
}

/// The rows for `ipx stations`, which lists the neighbours on a link, sorted by node address.
/// `name` is the link's name.
pub(super) fn stations(stack: &Stack, now: Instant, link: LinkId, name: &str) -> Vec<Station> {
    let rows = stack.stations(link).map(|(node, station)| Station {
        link: name.into(),
        link_id: link.number(),
        node,
        network: station.network,
        framing: station.framing.map(|framing| framing.to_string()),
        age: (now - station.last_packet_at).as_secs(),
        packets: station.packets,
        remote: station.remote.map(|address| address.to_string()),
    });
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|row| row.node);
    rows
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(seconds: u64) -> Instant {
        Instant::ZERO + Duration::from_secs(seconds)
    }

    #[test]
    fn a_repeated_warning_is_logged_once_a_minute_and_hides_no_other() {
        let mut log = LinkLog::new("tap:tap0".into());
        let logged = (0..130).filter(|&time| log.admit(at(time), Level::Warn, "down").is_some());
        assert_eq!(Vec::from_iter(logged), [0, 60, 120]);
        assert_eq!(log.admit(at(130), Level::Warn, "gone"), Some("gone"));
    }

    #[test]
    fn a_flood_ends_with_one_notice_and_hides_no_other_level() {
        let mut log = LinkLog::new("tap:tap0".into());
        let lines = Vec::from_iter((0..100).filter_map(|_| log.admit(at(0), Level::Info, "up")));
        assert_eq!(lines, [&["up"; 29][..], &[OVERFLOW_NOTICE]].concat());
        assert_eq!(log.admit(at(59), Level::Info, "up"), None);
        assert_eq!(log.admit(at(59), Level::Warn, "down"), Some("down"));
        assert_eq!(log.admit(at(60), Level::Info, "up"), Some("up"));
    }
}
