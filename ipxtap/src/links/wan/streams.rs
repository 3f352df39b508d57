//! The table of a wide-area link's open byte streams: its serial device or TCP connections. The
//! link's protocol state machine, a [`Port`], writes to them through [`PortIo`].

use std::collections::{BTreeSet, HashMap};
use std::io::{self, ErrorKind};

use ipxstack::link::Direction;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};
use ipxstack_wan::{Port, PortIo, StreamId};
use slab::Slab;

use super::stream::Stream;
use crate::links::Io;

pub(super) struct Entry {
    pub id: StreamId,
    /// `None` only during [`Stream::advance`], which takes the stream by value.
    pub stream: Option<Stream>,
    /// The device path or the remote address, for messages and `ipx status`.
    pub name: String,
    /// A write would have blocked or has failed, and the stream has had no event since.
    pub is_full: bool,
    /// A write has failed. The stream is still read to its end, because the peer's last data may
    /// give the reason.
    pub is_broken: bool,
}

impl Entry {
    /// Whether to read the stream. The [`Port`] may pause the reading, but a stream on which a
    /// write has failed is always read.
    pub fn wants_input(&self, port: &Port) -> bool {
        self.is_broken || port.wants_input(self.id)
    }
}

/// The streams of one link. A stream's index in `entries` is also its token index in the event
/// loop.
#[derive(Default)]
pub(super) struct Streams {
    pub entries: Slab<Entry>,
    indexes: HashMap<StreamId, usize>,
    /// The streams that may be readable, or whose name lookup or connection attempt may have
    /// finished.
    pub ready: BTreeSet<usize>,
    /// Streams that have failed, with the reason. The port has not been told yet.
    pub failed: Vec<(StreamId, String)>,
}

impl Streams {
    /// Adds a stream at `entries.vacant_key()`. The caller must have used that index to register
    /// the stream with the event loop.
    pub fn add(&mut self, id: StreamId, name: String, stream: Stream) {
        let index = self.entries.insert(Entry {
            id,
            stream: Some(stream),
            name,
            is_full: false,
            is_broken: false,
        });
        self.indexes.insert(id, index);
        self.ready.insert(index);
    }

    pub fn wake(&mut self, index: usize) {
        if let Some(entry) = self.entries.get_mut(index) {
            entry.is_full = false;
            self.ready.insert(index);
        }
    }

    pub fn name(&self, id: StreamId) -> Option<&str> {
        Some(&self.entries[*self.indexes.get(&id)?].name)
    }

    pub fn remove(&mut self, id: StreamId) -> Option<Entry> {
        let index = self.indexes.remove(&id)?;
        self.ready.remove(&index);
        Some(self.entries.remove(index))
    }

    /// Closes a stream after `error`, and queues the reason in `failed`.
    pub fn fail(&mut self, id: StreamId, error: &io::Error) {
        if let Some(entry) = self.remove(id) {
            self.failed.push((id, format!("{}: {error}", entry.name)));
        }
    }
}

/// The event loop's services and the link's streams, combined to implement [`PortIo`].
pub(super) struct DriverIo<'a, 'io> {
    pub io: &'a mut Io<'io>,
    pub streams: &'a mut Streams,
}

impl PortIo for DriverIo<'_, '_> {
    fn now(&self) -> Instant {
        self.io.now
    }

    fn stack(&mut self) -> &mut Stack {
        self.io.stack
    }

    fn write(&mut self, id: StreamId, bytes: &[u8]) -> usize {
        let Some(&index) = self.streams.indexes.get(&id) else {
            return 0;
        };
        let entry = &mut self.streams.entries[index];
        let mut written = 0;
        // Events are edge-triggered, so write until `WouldBlock` to be sure of an event when there
        // is room again.
        while written < bytes.len()
            && !entry.is_full
            && let Some(stream) = &mut entry.stream
        {
            match stream.write(&bytes[written..]) {
                Ok(len @ 1..) => written += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    (entry.is_full, entry.is_broken) = (true, true);
                    self.streams.ready.insert(index);
                }
                _ => entry.is_full = true,
            }
        }
        written
    }

    fn remove_link(&mut self, link: LinkId) {
        self.io.remove_link(link);
    }

    fn capture(&mut self, direction: Direction, packet: &[u8]) {
        self.io.capture(direction, packet);
    }
}
