//! Byte streams: what waits to be written to each, and how fast it may go.
//!
//! A packet is framed only when its pipe has written all else. So packets wait in a fair queue,
//! where a later one can pass them, and not in a buffer.

use std::time::Duration;

use slotmap::SlotMap;

use super::{PortIo, StreamId, earliest, is_due};
use ipxstack::Instant;

/// With this much unwritten, the other end is not reading, and nothing more is answered.
const CONGESTION_THRESHOLD: usize = 64 << 10;

/// How far a paced pipe is written ahead of the line, so that a late timer leaves no gap.
const PACING_LEAD: Duration = Duration::from_millis(20);

/// How long a closing pipe may take over its last bytes.
const LINGER: Duration = Duration::from_secs(5);

/// On an asynchronous line, with the start bit and the stop bit.
const BITS_PER_OCTET: u32 = 10;

struct Stream {
    is_open: bool,
    output: Vec<u8>,
    /// In bits a second.
    speed: Option<u32>,
    /// When the line will have carried all that was written.
    free_at: Instant,
    /// When to ask again, after [`Streams::is_ready`] said no.
    wake_at: Option<Instant>,
    close_by: Option<Instant>,
}

impl Stream {
    fn flush(&mut self, io: &mut dyn PortIo, id: StreamId) {
        if self.is_open && !self.output.is_empty() {
            let written = io.write(id, &self.output);
            self.output.drain(..written);
            if let Some(time) = self.transmission_time(written) {
                self.free_at = self.free_at.max(io.now()) + time;
            }
        }
    }

    fn transmission_time(&self, octets: usize) -> Option<Duration> {
        let bits = octets as u64 * u64::from(BITS_PER_OCTET);
        Some(Duration::from_secs(bits) / self.speed?.max(1))
    }

    fn pacing_delay(&self, now: Instant) -> Duration {
        (self.free_at - now).saturating_sub(PACING_LEAD)
    }
}

pub struct Streams {
    speed: Option<u32>,
    streams: SlotMap<StreamId, Stream>,
    /// Takes the last words to a pipe that is gone.
    discard: Vec<u8>,
}

impl Streams {
    pub fn new(speed: Option<u32>) -> Self {
        Self {
            speed,
            streams: SlotMap::default(),
            discard: Vec::new(),
        }
    }

    pub fn add(&mut self) -> StreamId {
        self.streams.insert(Stream {
            is_open: false,
            output: Vec::new(),
            speed: None,
            free_at: Instant::ZERO,
            wake_at: None,
            close_by: None,
        })
    }

    pub fn opened(&mut self, id: StreamId, speed: Option<u32>) {
        let stream = &mut self.streams[id];
        (stream.is_open, stream.speed) = (true, self.speed.or(speed));
    }

    pub fn is_open(&self, id: StreamId) -> bool {
        self.streams.get(id).is_some_and(|stream| stream.is_open)
    }

    pub fn close(&mut self, now: Instant, id: StreamId) {
        if let Some(stream) = self.streams.get_mut(id) {
            stream.close_by = Some(if stream.is_open { now + LINGER } else { now });
        }
    }

    pub fn remove(&mut self, id: StreamId) {
        self.streams.remove(id);
    }

    /// Whether it exists, and has not been given up.
    pub fn is_in_use(&self, id: StreamId) -> bool {
        self.streams
            .get(id)
            .is_some_and(|stream| stream.close_by.is_none())
    }

    /// How many pipes are given up but still have bytes to write.
    pub fn lingering(&self) -> usize {
        let all = self.streams.values();
        (all.filter(|stream| stream.close_by.is_some() && !stream.output.is_empty())).count()
    }

    pub fn output(&mut self, id: StreamId) -> &mut Vec<u8> {
        self.discard.clear();
        (self.streams.get_mut(id)).map_or(&mut self.discard, |stream| &mut stream.output)
    }

    pub fn is_congested(&self, id: StreamId) -> bool {
        (self.streams.get(id)).is_some_and(|stream| stream.output.len() >= CONGESTION_THRESHOLD)
    }

    /// How long its line takes over so many octets, if its speed is known.
    pub fn transmission_time(&self, id: StreamId, octets: usize) -> Option<Duration> {
        self.streams.get(id)?.transmission_time(octets)
    }

    pub fn is_ready(&mut self, io: &mut dyn PortIo, id: StreamId) -> bool {
        let now = io.now();
        let Some(stream) = self.streams.get_mut(id) else {
            return false;
        };
        stream.flush(io, id);
        let pacing_delay = stream.pacing_delay(now);
        let is_ready = stream.output.is_empty() && pacing_delay.is_zero();
        stream.wake_at = (!is_ready).then_some(now + pacing_delay);
        is_ready
    }

    /// Writes what each pipe takes, and hands over those whose closing is complete.
    pub fn flush_all(&mut self, io: &mut dyn PortIo, mut close: impl FnMut(StreamId)) {
        let now = io.now();
        self.streams.retain(|id, stream| {
            let unwritten = stream.output.len();
            stream.flush(io, id);
            // A pipe that takes nothing wakes its owner when it has room, and needs no timer.
            if is_due(stream.wake_at, now) && stream.output.len() == unwritten {
                stream.wake_at = None;
            }
            let is_done = stream.close_by.is_some() && stream.output.is_empty();
            let is_over = is_done || is_due(stream.close_by, now);
            if is_over {
                close(id);
            }
            !is_over
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest((self.streams.values()).flat_map(|stream| [stream.wake_at, stream.close_by]))
    }
}
