//! The output buffers of a WAN port's byte streams (serial devices or TCP connections), and their
//! pacing to the line speed.
//!
//! A packet leaves the [fair queue](crate::queue::FairQueue) only when its stream's buffer is
//! empty. Packets therefore wait in that queue, where a packet of another flow can overtake them,
//! and not in these FIFO buffers.

use std::time::Duration;

use slotmap::SlotMap;

use super::{PortIo, StreamId, earliest, is_due};
use ipxstack::Instant;

/// If this many bytes are unwritten, the peer is not reading. PPP and Frame Relay then drop further
/// frames, and X.25 stops reading the input that would add to the buffer: packets that it
/// would answer, or pass on from a switched call's other connection.
const CONGESTION_THRESHOLD: usize = 64 << 10;

/// The next packet may be written this long before the line has finished the previous one, so that
/// a late timer does not leave the line idle.
const PACING_LEAD: Duration = Duration::from_millis(20);

/// How long a closing stream may take to write its remaining output.
const LINGER: Duration = Duration::from_secs(5);

/// An asynchronous line adds a start bit and a stop bit to each octet.
const BITS_PER_OCTET: u32 = 10;

struct Stream {
    /// False while the device or connection is still being opened.
    is_open: bool,
    output: Vec<u8>,
    /// The line speed in bit/s, if output is paced.
    speed: Option<u32>,
    /// When the line, at its speed, will have finished transmitting the bytes written so far.
    free_at: Instant,
    /// When the event loop must poll the WAN port again, after [`Streams::can_send`] returned
    /// false.
    wake_at: Option<Instant>,
    /// Set once the protocol has closed the stream: when to give up on the remaining output.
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

    /// How long to hold back the next packet, so that output does not outrun the line.
    fn pacing_delay(&self, now: Instant) -> Duration {
        (self.free_at - now).saturating_sub(PACING_LEAD)
    }
}

pub struct Streams {
    /// The port's configured line speed, in bit/s.
    speed: Option<u32>,
    streams: SlotMap<StreamId, Stream>,
    /// Absorbs output for a stream that no longer exists, so that writers need not check.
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

    /// Marks the stream as open. The port's configured speed overrides the device's `speed`.
    pub fn opened(&mut self, id: StreamId, speed: Option<u32>) {
        let stream = &mut self.streams[id];
        (stream.is_open, stream.speed) = (true, self.speed.or(speed));
    }

    pub fn is_open(&self, id: StreamId) -> bool {
        self.streams.get(id).is_some_and(|stream| stream.is_open)
    }

    /// Marks the stream for closing. [`Streams::flush_all`] removes it once its output is written,
    /// or after [`LINGER`]. A stream that is not open yet is removed without waiting.
    pub fn close(&mut self, now: Instant, id: StreamId) {
        if let Some(stream) = self.streams.get_mut(id) {
            stream.close_by = Some(if stream.is_open { now + LINGER } else { now });
        }
    }

    pub fn remove(&mut self, id: StreamId) {
        self.streams.remove(id);
    }

    /// Whether the stream exists, and the protocol has not closed it.
    pub fn is_in_use(&self, id: StreamId) -> bool {
        self.streams
            .get(id)
            .is_some_and(|stream| stream.close_by.is_none())
    }

    /// How many closed streams still have output to write.
    pub fn lingering(&self) -> usize {
        let all = self.streams.values();
        (all.filter(|stream| stream.close_by.is_some() && !stream.output.is_empty())).count()
    }

    pub fn output(&mut self, id: StreamId) -> &mut Vec<u8> {
        self.discard.clear();
        (self.streams.get_mut(id)).map_or(&mut self.discard, |stream| &mut stream.output)
    }

    /// Whether the stream's unwritten output has reached [`CONGESTION_THRESHOLD`].
    pub fn is_congested(&self, id: StreamId) -> bool {
        (self.streams.get(id)).is_some_and(|stream| stream.output.len() >= CONGESTION_THRESHOLD)
    }

    /// How long the stream's line needs to transmit `octets`, if its speed is known.
    pub fn transmission_time(&self, id: StreamId, octets: usize) -> Option<Duration> {
        self.streams.get(id)?.transmission_time(octets)
    }

    /// Flushes the stream, and returns whether it can take another packet now. If it cannot, a
    /// wake-up is scheduled.
    pub fn can_send(&mut self, io: &mut dyn PortIo, id: StreamId) -> bool {
        let now = io.now();
        let Some(stream) = self.streams.get_mut(id) else {
            return false;
        };
        stream.flush(io, id);
        let pacing_delay = stream.pacing_delay(now);
        let can_send = stream.output.is_empty() && pacing_delay.is_zero();
        stream.wake_at = (!can_send).then_some(now + pacing_delay);
        can_send
    }

    /// Flushes every stream. Removes those that have finished closing, and passes each to `close`.
    pub fn flush_all(&mut self, io: &mut dyn PortIo, mut close: impl FnMut(StreamId)) {
        let now = io.now();
        self.streams.retain(|id, stream| {
            let unwritten = stream.output.len();
            stream.flush(io, id);
            // If the wake-up is due and nothing was written, the stream is either empty or blocked,
            // and needs no timer: an empty stream has nothing to write, and the event loop wakes
            // when a blocked one becomes writable. If something was written, the wake-up stays due,
            // so that the port is polled again and can send its next packet.
            if is_due(stream.wake_at, now) && stream.output.len() == unwritten {
                stream.wake_at = None;
            }
            let has_drained = stream.close_by.is_some() && stream.output.is_empty();
            let must_close = has_drained || is_due(stream.close_by, now);
            if must_close {
                close(id);
            }
            !must_close
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest((self.streams.values()).flat_map(|stream| [stream.wake_at, stream.close_by]))
    }
}
