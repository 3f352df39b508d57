//! Joins one port of the stack to its descriptors.

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::Context;
use ipxcontrol::LinkStatus;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};
use ipxstack_wan::{Event, PipeId, Port, Router};
use socket2::Socket;

use super::pipe::{Pipe, Watch, listen};
use super::pipes::{Pipes, Surroundings};
use super::plan::WanPlan;
use super::serial::SerialSettings;
use super::status;
use crate::links::place::Place;
use crate::links::{BATCH, Driver, Io};

/// The listener's part of the tokens, which no pipe's index reaches.
const LISTENER: usize = 1 << 16;

/// The most that one pipe brings in a turn. The port is asked in between whether it wants more.
const READ_SIZE: usize = 16 << 10;

/// How long callers wait when no descriptor is to be had.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct WanDriver {
    port: Port,
    pipes: Pipes,
    listener: Option<Socket>,
    /// When to look for callers.
    accept_at: Option<Instant>,
    serial: Option<SerialSettings>,
    mtu: usize,
}

impl WanDriver {
    pub fn open(io: &mut Io, plan: &WanPlan, router: Option<Router>) -> anyhow::Result<Self> {
        let listener = plan.listen.as_ref().map(|place| {
            listen(place, Watch(io.registry, io.token(LISTENER))).with_context(|| {
                format!("cannot listen on {place}: give a free port and an address of this host")
            })
        });
        let (listener, mut seed) = (listener.transpose()?, [0; 16]);
        getrandom::fill(&mut seed)?;
        Ok(Self {
            port: Port::new(io.stack, plan.config.clone(), router, seed),
            pipes: Pipes::default(),
            listener,
            accept_at: None,
            serial: plan.serial,
            mtu: plan.config.link.mtu,
        })
    }

    fn accept(&mut self, io: &mut Io) {
        let Some(listener) = &self.listener else {
            return;
        };
        for _ in 0..BATCH {
            let watch = Watch(io.registry, io.token(self.pipes.entries.vacant_key()));
            let accepted = listener
                .accept()
                .and_then(|(socket, from)| Ok((Pipe::answered(socket, watch)?, from.as_socket())));
            match accepted {
                Ok((pipe, from)) => {
                    let name = from.map(|from| from.to_string()).unwrap_or_default();
                    let pipes = &mut self.pipes;
                    match self.port.accept(&mut Surroundings { io, pipes }) {
                        Some(id) => pipes.add(id, name, pipe),
                        None => io.warn("a caller was turned away, since every circuit is in use"),
                    }
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.accept_at = None;
                    return;
                }
                Err(error) => {
                    io.warn(format!("cannot take a caller: {error}"));
                    self.accept_at = Some(io.now + ACCEPT_PAUSE);
                    return;
                }
            }
        }
    }

    fn open_pipe(&mut self, io: &mut Io, id: PipeId, target: String) {
        let watch = Watch(io.registry, io.token(self.pipes.entries.vacant_key()));
        let pipe = match self.serial {
            Some(settings) => Pipe::serial(&target, settings, watch),
            None => (Place::parse(&target, None).map_err(io::Error::other))
                .and_then(|place| Pipe::dial(place, watch)),
        };
        match pipe {
            Ok(pipe) => {
                let speed = match &pipe {
                    Pipe::Serial(serial) => Some(serial.speed()),
                    _ => None,
                };
                self.pipes.add(id, target, pipe);
                if let Some(speed) = speed {
                    let pipes = &mut self.pipes;
                    self.port.opened(&mut Surroundings { io, pipes }, id, speed);
                }
            }
            Err(error) => (self.pipes.lost).push((id, format!("{target}: {error}"))),
        }
    }

    /// Gives a pipe that has had an event its turn.
    fn serve(&mut self, io: &mut Io, index: usize, buffer: &mut [u8]) -> io::Result<()> {
        let pipes = &mut self.pipes;
        let entry = &mut pipes.entries[index];
        let (id, is_wanted) = (entry.id, entry.is_worth_reading(&self.port));
        if let Some(pipe) = entry.pipe.take_if(|pipe| !pipe.is_open()) {
            let pipe = pipe.advance(Watch(io.registry, io.token(index)))?;
            if entry.pipe.insert(pipe).is_open() {
                self.port.opened(&mut Surroundings { io, pipes }, id, None);
            } else {
                pipes.woken.remove(&index);
            }
        } else if let Some(pipe) = entry.pipe.as_mut().filter(|_| is_wanted) {
            match pipe.read(buffer) {
                Ok(0) => return Err(io::Error::other("the other end has hung up")),
                Ok(len) => (self.port).receive(&mut Surroundings { io, pipes }, id, &buffer[..len]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    pipes.woken.remove(&index);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn serve_events(&mut self, io: &mut Io) {
        while let Some(event) = self.port.next_event() {
            match event {
                Event::Open(id, target) => self.open_pipe(io, id, target),
                Event::Close(id) => {
                    // Closing on unread input sends a reset, which can overtake our last words.
                    if let Some(mut pipe) = self.pipes.remove(id).and_then(|entry| entry.pipe) {
                        _ = pipe.read(io.buffer);
                    }
                }
                Event::Up(link) => io.inform(format!(
                    "up to {} as {}, on network {}, with a delay of {} ms",
                    link.peer_name, link.role, link.network, link.delay
                )),
                Event::Trouble(problem) => io.warn(problem.to_string()),
            }
        }
    }
}

impl Driver for WanDriver {
    fn wake(&mut self, part: usize) {
        match part {
            LISTENER => _ = self.accept_at.get_or_insert(Instant::ZERO),
            index => self.pipes.wake(index),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let is_wanted = |&index: &usize| self.pipes.entries[index].is_worth_reading(&self.port);
        let has_work = !self.pipes.lost.is_empty() || self.pipes.woken.iter().any(is_wanted);
        let now = has_work.then_some(Instant::ZERO);
        [now, self.accept_at, self.port.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    fn receive(&mut self, io: &mut Io) {
        let (buffer, mut from) = (std::mem::take(&mut io.buffer), 0);
        while let Some(&index) = self.pipes.woken.range(from..).next() {
            from = index + 1;
            if let Err(error) = self.serve(io, index, &mut buffer[..READ_SIZE]) {
                self.pipes.fail(self.pipes.entries[index].id, &error);
            }
        }
        io.buffer = buffer;
        for (id, reason) in std::mem::take(&mut self.pipes.lost) {
            let pipes = &mut self.pipes;
            (self.port).closed(&mut Surroundings { io, pipes }, id, &reason);
        }
        // After the reads, so that a caller finds the room that its last connection has left.
        if self.accept_at.is_some_and(|at| at <= io.now) {
            self.accept(io);
        }
        let pipes = &mut self.pipes;
        self.port.poll(&mut Surroundings { io, pipes });
    }

    fn transmit(&mut self, io: &mut Io) -> bool {
        let pipes = &mut self.pipes;
        let made_room = self.port.transmit(&mut Surroundings { io, pipes });
        self.serve_events(io);
        made_room
    }

    fn links(&self) -> &[LinkId] {
        self.port.links()
    }

    fn status(&self, stack: &Stack) -> Vec<LinkStatus> {
        status::rows(stack, &self.port, &self.pipes, self.mtu)
    }

    fn close(&mut self, io: &mut Io) {
        let pipes = &mut self.pipes;
        self.port.stop(&mut Surroundings { io, pipes });
    }
}
