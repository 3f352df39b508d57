//! Byte streams: what waits to be written to each, and how fast it may go.
//!
//! A packet is framed only when its pipe has written all else. So packets wait in a fair queue,
//! where a later one can pass them, and not in a buffer.

use std::time::Duration;

use slotmap::SlotMap;

use super::{Host, earliest, is_due};
use ipxstack::Instant;

/// With this much unwritten, the other end is not reading, and nothing more is answered.
const CONGESTED: usize = 64 << 10;

/// How far a paced pipe is written ahead of the line, so that a late timer leaves no gap.
const LEAD: Duration = Duration::from_millis(20);

/// How long a closing pipe may take over its last bytes.
const LINGER: Duration = Duration::from_secs(5);

/// On an asynchronous line, with the start bit and the stop bit.
const BITS_PER_OCTET: u32 = 10;

slotmap::new_key_type! {
    /// A byte stream: a TCP connection, or a serial device while it is open.
    pub struct PipeId;
}

struct Pipe {
    is_open: bool,
    output: Vec<u8>,
    /// In bits a second.
    speed: Option<u32>,
    /// When the line will have carried all that was written.
    free_at: Instant,
    /// When to ask again, after [`Pipes::is_ready`] said no.
    wake_at: Option<Instant>,
    close_by: Option<Instant>,
}

impl Pipe {
    fn flush(&mut self, host: &mut dyn Host, id: PipeId) {
        if self.is_open && !self.output.is_empty() {
            let written = host.write(id, &self.output);
            self.output.drain(..written);
            if let Some(time) = self.time_for(written) {
                self.free_at = self.free_at.max(host.now()) + time;
            }
        }
    }

    fn time_for(&self, octets: usize) -> Option<Duration> {
        let bits = octets as u64 * u64::from(BITS_PER_OCTET);
        Some(Duration::from_secs(bits) / self.speed?.max(1))
    }

    fn wait(&self, now: Instant) -> Duration {
        (self.free_at - now).saturating_sub(LEAD)
    }
}

pub struct Pipes {
    speed: Option<u32>,
    pipes: SlotMap<PipeId, Pipe>,
    /// Takes the last words to a pipe that is gone.
    void: Vec<u8>,
}

impl Pipes {
    pub fn new(speed: Option<u32>) -> Self {
        Self {
            speed,
            pipes: SlotMap::default(),
            void: Vec::new(),
        }
    }

    pub fn add(&mut self) -> PipeId {
        self.pipes.insert(Pipe {
            is_open: false,
            output: Vec::new(),
            speed: None,
            free_at: Instant::ZERO,
            wake_at: None,
            close_by: None,
        })
    }

    pub fn opened(&mut self, id: PipeId, speed: Option<u32>) {
        let pipe = &mut self.pipes[id];
        (pipe.is_open, pipe.speed) = (true, self.speed.or(speed));
    }

    pub fn is_open(&self, id: PipeId) -> bool {
        self.pipes.get(id).is_some_and(|pipe| pipe.is_open)
    }

    pub fn close(&mut self, now: Instant, id: PipeId) {
        if let Some(pipe) = self.pipes.get_mut(id) {
            pipe.close_by = Some(if pipe.is_open { now + LINGER } else { now });
        }
    }

    pub fn remove(&mut self, id: PipeId) {
        self.pipes.remove(id);
    }

    /// Whether it exists, and has not been given up.
    pub fn is_in_use(&self, id: PipeId) -> bool {
        self.pipes
            .get(id)
            .is_some_and(|pipe| pipe.close_by.is_none())
    }

    /// How many pipes are given up but still have bytes to write.
    pub fn lingering(&self) -> usize {
        let all = self.pipes.values();
        (all.filter(|pipe| pipe.close_by.is_some() && !pipe.output.is_empty())).count()
    }

    pub fn output(&mut self, id: PipeId) -> &mut Vec<u8> {
        self.void.clear();
        (self.pipes.get_mut(id)).map_or(&mut self.void, |pipe| &mut pipe.output)
    }

    pub fn is_congested(&self, id: PipeId) -> bool {
        (self.pipes.get(id)).is_some_and(|pipe| pipe.output.len() >= CONGESTED)
    }

    /// How long its line takes over so many octets, if its speed is known.
    pub fn time_for(&self, id: PipeId, octets: usize) -> Option<Duration> {
        self.pipes.get(id)?.time_for(octets)
    }

    pub fn is_ready(&mut self, host: &mut dyn Host, id: PipeId) -> bool {
        let now = host.now();
        let Some(pipe) = self.pipes.get_mut(id) else {
            return false;
        };
        pipe.flush(host, id);
        let wait = pipe.wait(now);
        let is_ready = pipe.output.is_empty() && wait.is_zero();
        pipe.wake_at = (!is_ready).then_some(now + wait);
        is_ready
    }

    /// Writes what each pipe takes, and hands over those whose closing is complete.
    pub fn flush_all(&mut self, host: &mut dyn Host, mut close: impl FnMut(PipeId)) {
        let now = host.now();
        self.pipes.retain(|id, pipe| {
            let unwritten = pipe.output.len();
            pipe.flush(host, id);
            // A pipe that takes nothing wakes its owner when it has room, and needs no timer.
            if is_due(pipe.wake_at, now) && pipe.output.len() == unwritten {
                pipe.wake_at = None;
            }
            let is_done = pipe.close_by.is_some() && pipe.output.is_empty();
            let is_over = is_done || is_due(pipe.close_by, now);
            if is_over {
                close(id);
            }
            !is_over
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest((self.pipes.values()).flat_map(|pipe| [pipe.wake_at, pipe.close_by]))
    }
}
