//! What links tell the log, the captures and `ipx status`.

use std::time::Duration;

use hashlink::LruCache;
use ipxcontrol::LinkStatus;
use ipxstack::address::Node;
use ipxstack::link::{Direction, Packet, Payload};
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};
use log::Level;

use crate::capture::Capture;

/// A link logs the same warning once in this time, and at most `LINES` of each level.
const PERIOD: Duration = Duration::from_secs(60);
const LINES: usize = 30;

/// Keeps a link's peers from filling the log.
pub(super) struct LinkLog {
    name: String,
    recent_warnings: LruCache<String, Instant>,
    period_began: Instant,
    /// The warnings, and the other lines, of this period.
    lines: [usize; 2],
}

impl LinkLog {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn new(name: String) -> Self {
        Self {
            name,
            recent_warnings: LruCache::new(LINES),
            period_began: Instant::ZERO,
            lines: [0; 2],
        }
    }
}

pub(super) struct Reporter<'a> {
    pub now: Instant,
    pub log: &'a mut LinkLog,
    pub capture: &'a mut Capture,
}

impl Reporter<'_> {
    pub fn drain(&mut self, stack: &mut Stack, link: LinkId) {
        while let Some(notice) = stack.next_notice(link) {
            let level = match notice.is_warning {
                true => Level::Warn,
                false => Level::Info,
            };
            self.log(level, &notice.text);
        }
        while let Some((direction, frame)) = stack.next_captured(link) {
            self.capture.record(&self.log.name, direction, frame);
        }
    }

    pub fn capture(&mut self, direction: Direction, packet: &[u8]) {
        if self.capture.is_enabled() {
            let frame = Packet::unaddressed(Payload::Ipx, packet).as_ethernet();
            self.capture.record(&self.log.name, direction, &frame);
        }
    }

    pub fn log(&mut self, level: Level, text: &str) {
        let (now, log) = (self.now, &mut *self.log);
        if now - log.period_began >= PERIOD {
            (log.period_began, log.lines) = (now, [0; 2]);
        }
        if level == Level::Warn {
            if (log.recent_warnings.get(text)).is_some_and(|&at| now - at < PERIOD) {
                return;
            }
            log.recent_warnings.insert(text.into(), now);
        }
        let lines = &mut log.lines[usize::from(level != Level::Warn)];
        *lines += 1;
        match *lines {
            ..LINES => log::log!(level, "{}: {}", log.name, printable(text)),
            LINES => log::log!(
                level,
                "{}: too much to log; more follows within a minute",
                log.name
            ),
            _ => {}
        }
    }
}

/// `text` with everything escaped that is not printable ASCII.
fn printable(text: &str) -> String {
    let escape = |c: char| match c {
        ' '..='~' => c.to_string(),
        _ => c.escape_default().to_string(),
    };
    text.chars().map(escape).collect()
}

/// A row of the node's status, with all that the stack knows of the link.
pub(crate) fn link_status(stack: &Stack, link: LinkId) -> LinkStatus {
    let (config, report) = (stack.link(link), stack.link_report(link));
    let has_address = config.carries(Payload::Ipx) && config.node != Node::default();
    let counters = stack.link_counters(link).named().chain(report.counters);
    let state = if stack.is_link_up(link) { "up" } else { "down" };
    LinkStatus {
        state: report.state.unwrap_or(state).into(),
        address: has_address.then(|| config.address().to_string()),
        network: has_address.then(|| config.network.to_string()),
        ipv4: config.ipv4.map(|ipv4| ipv4.to_string()),
        mtu: stack.link_mtu(link) as u32,
        frames: report.framings.each().map(|it| it.to_string()).collect(),
        role: report.role.map(Into::into),
        counters: counters.map(|(name, count)| (name.into(), count)).collect(),
        ..LinkStatus::default()
    }
}

/// The same, for a link whose device has lost `out_errors` frames that it was given.
pub(super) fn device_status(stack: &Stack, link: LinkId, out_errors: u64) -> LinkStatus {
    let mut status = link_status(stack, link);
    status.counters.insert("ifOutErrors".into(), out_errors);
    status
}
