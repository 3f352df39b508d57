//! The descriptors of one wide-area link, and the face that they show to its port.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, ErrorKind};

use ipxstack::link::Direction;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};
use ipxstack_wan::{Host, PipeId, Port};
use slab::Slab;

use super::pipe::Pipe;
use crate::links::Io;

pub(super) struct Entry {
    pub id: PipeId,
    /// `None` only while it is being advanced.
    pub pipe: Option<Pipe>,
    /// The device, or the address at the other end.
    pub name: String,
    /// It has refused a write, and had no event since.
    pub is_full: bool,
    /// A write has failed. What the peer said before it went may tell why, so a read ends it.
    pub is_broken: bool,
}

impl Entry {
    pub fn is_worth_reading(&self, port: &Port) -> bool {
        self.is_broken || port.wants_input(self.id)
    }
}

/// Each has the index that its events come with.
#[derive(Default)]
pub(super) struct Pipes {
    pub entries: Slab<Entry>,
    indexes: HashMap<PipeId, usize>,
    /// Those that may have something to read, or have come a step further.
    pub woken: BTreeSet<usize>,
    /// Those that the port has still to be told are gone, with the reason.
    pub lost: Vec<(PipeId, String)>,
}

impl Pipes {
    /// Takes the index that `entries` has vacant.
    pub fn add(&mut self, id: PipeId, name: String, pipe: Pipe) {
        let index = self.entries.insert(Entry {
            id,
            pipe: Some(pipe),
            name,
            is_full: false,
            is_broken: false,
        });
        self.indexes.insert(id, index);
        self.woken.insert(index);
    }

    pub fn wake(&mut self, index: usize) {
        if let Some(entry) = self.entries.get_mut(index) {
            entry.is_full = false;
            self.woken.insert(index);
        }
    }

    pub fn name(&self, id: PipeId) -> Option<&str> {
        Some(&self.entries[*self.indexes.get(&id)?].name)
    }

    pub fn remove(&mut self, id: PipeId) -> Option<Entry> {
        let index = self.indexes.remove(&id)?;
        self.woken.remove(&index);
        Some(self.entries.remove(index))
    }

    pub fn fail(&mut self, id: PipeId, error: &io::Error) {
        if let Some(entry) = self.remove(id) {
            self.lost.push((id, format!("{}: {error}", entry.name)));
        }
    }
}

pub(super) struct Surroundings<'a, 'io> {
    pub io: &'a mut Io<'io>,
    pub pipes: &'a mut Pipes,
}

impl Host for Surroundings<'_, '_> {
    fn now(&self) -> Instant {
        self.io.now
    }

    fn stack(&mut self) -> &mut Stack {
        self.io.stack
    }

    fn write(&mut self, id: PipeId, bytes: &[u8]) -> usize {
        let Some(&index) = self.pipes.indexes.get(&id) else {
            return 0;
        };
        let entry = &mut self.pipes.entries[index];
        let mut written = 0;
        // Only a refusal makes sure of an event when there is room again.
        while written < bytes.len()
            && !entry.is_full
            && let Some(pipe) = &mut entry.pipe
        {
            match pipe.write(&bytes[written..]) {
                Ok(len @ 1..) => written += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    (entry.is_full, entry.is_broken) = (true, true);
                    self.pipes.woken.insert(index);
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
