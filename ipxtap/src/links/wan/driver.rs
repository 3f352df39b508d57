//! The driver of a wide-area link. It connects one [`Port`] to its byte streams (TCP connections or
//! a serial device) and to the event loop.
//!
//! A port, as on a router, is one attachment that can carry several circuits. [`Port`] holds its
//! protocol state machines, and is unrelated to TCP ports.

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::Context;
use ipnet::Ipv4Net;
use ipxcontrol::LinkStatus;
use ipxstack::address::NetworkNumber;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};
use ipxstack_wan::{Event, Port, PortConfig, Protocol, Router, StreamId};
use socket2::Socket;

use super::config::WanConfig;
use super::serial::SerialSettings;
use super::status;
use super::stream::{Registration, Stream, listen};
use super::streams::{DriverIo, Streams};
use crate::links::lookup::ListenAddress;
use crate::links::{BATCH, Driver, DriverConfig, Io, NodeSettings};
use crate::parse::HostPort;

/// The index that identifies the listening socket in this link's event loop tokens. It is higher
/// than the index of any stream.
const LISTENER: usize = 1 << 16;

/// The most bytes read from one stream in one iteration of the event loop. Between reads, the port
/// can pause a stream's input if its own output queues are filling.
const READ_SIZE: usize = 16 << 10;

/// How long to stop accepting after an error, such as running out of descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_secs(1);

pub(super) struct WanDriver {
    port: Port,
    streams: Streams,
    listener: Option<Socket>,
    /// When to call `accept` next. `None` while no connection is pending.
    accept_at: Option<Instant>,
    /// The device's settings, if the streams are opened on a serial device. Otherwise the streams
    /// are TCP connections.
    serial: Option<SerialSettings>,
    mtu: usize,
}

impl DriverConfig for WanConfig {
    fn open(&self, io: &mut Io, node: &NodeSettings) -> anyhow::Result<Box<dyn Driver>> {
        let router = self.router(io, node)?;
        Ok(Box::new(WanDriver::open(
            io,
            self,
            self.port_on(node),
            router,
        )?))
    }

    fn listen_address(&self) -> Option<&ListenAddress> {
        self.listen.as_ref()
    }

    fn network(&self) -> Option<NetworkNumber> {
        self.ipxcp?.own_network()
    }

    fn ipv4(&self) -> Option<Ipv4Net> {
        match &self.port.protocol {
            Protocol::Xot(xot) => xot.ipv4,
            Protocol::Line(_) => None,
        }
    }
}

impl WanDriver {
    pub fn open(
        io: &mut Io,
        config: &WanConfig,
        port: PortConfig,
        router: Option<Router>,
    ) -> anyhow::Result<Self> {
        let listener = config.listen.as_ref().map(|host_port| {
            listen(host_port, Registration(io.registry, io.token(LISTENER))).with_context(|| {
                format!(
                    "cannot listen on {host_port}: give a free port and an address of this host"
                )
            })
        });
        let (listener, mut seed) = (listener.transpose()?, [0; 16]);
        getrandom::fill(&mut seed)?;
        Ok(Self {
            port: Port::new(io.stack, port, router, seed),
            streams: Streams::default(),
            listener,
            accept_at: None,
            serial: config.serial,
            mtu: config.port.link.mtu,
        })
    }

    fn accept(&mut self, io: &mut Io) {
        let Some(listener) = &self.listener else {
            return;
        };
        for _ in 0..BATCH {
            let registration =
                Registration(io.registry, io.token(self.streams.entries.vacant_key()));
            let accepted = listener.accept().and_then(|(socket, from)| {
                Ok((Stream::accepted(socket, registration)?, from.as_socket()))
            });
            match accepted {
                Ok((stream, from)) => {
                    let name = from.map(|from| from.to_string()).unwrap_or_default();
                    let streams = &mut self.streams;
                    match self.port.accept(&mut DriverIo { io, streams }) {
                        Some(id) => streams.add(id, name, stream),
                        None => io.warn("refused a connection: no circuit is free"),
                    }
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.accept_at = None;
                    return;
                }
                Err(error) => {
                    io.warn(format!("cannot accept a connection: {error}"));
                    self.accept_at = Some(io.now + ACCEPT_BACKOFF);
                    return;
                }
            }
        }
    }

    /// Starts to open a stream that the port has asked for. `target` is a device path or
    /// `HOST:PORT`.
    fn open_stream(&mut self, io: &mut Io, id: StreamId, target: String) {
        let registration = Registration(io.registry, io.token(self.streams.entries.vacant_key()));
        let stream = match self.serial {
            Some(settings) => Stream::serial(&target, settings, registration),
            None => (HostPort::parse(&target, None).map_err(io::Error::other))
                .and_then(|host_port| Stream::start_connect(host_port, registration)),
        };
        match stream {
            Ok(stream) => {
                let speed = match &stream {
                    Stream::Serial(serial) => Some(serial.speed()),
                    _ => None,
                };
                self.streams.add(id, target, stream);
                // A serial device is open at once, so tell the port now, with the device's speed
                // (`None` for a pseudo-terminal). A TCP stream skips this: `handle_ready` tells the
                // port once it has connected.
                if let Some(speed) = speed {
                    let streams = &mut self.streams;
                    self.port.opened(&mut DriverIo { io, streams }, id, speed);
                }
            }
            Err(error) => (self.streams.failed).push((id, format!("{target}: {error}"))),
        }
    }

    /// Handles a ready stream: continues opening it, or reads from it once.
    fn handle_ready(&mut self, io: &mut Io, index: usize, buffer: &mut [u8]) -> io::Result<()> {
        let streams = &mut self.streams;
        let entry = &mut streams.entries[index];
        let (id, wants_input) = (entry.id, entry.wants_input(&self.port));
        if let Some(stream) = entry.stream.take_if(|stream| !stream.is_open()) {
            let stream = stream.advance(Registration(io.registry, io.token(index)))?;
            if entry.stream.insert(stream).is_open() {
                // A TCP stream has no line speed to report.
                self.port.opened(&mut DriverIo { io, streams }, id, None);
            } else {
                streams.ready.remove(&index);
            }
        } else if let Some(stream) = entry.stream.as_mut().filter(|_| wants_input) {
            match stream.read(buffer) {
                Ok(0) => return Err(io::Error::other("the other end has hung up")),
                Ok(len) => (self.port).receive(&mut DriverIo { io, streams }, id, &buffer[..len]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    streams.ready.remove(&index);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Opens and closes streams as the port asks, and logs what it reports.
    fn handle_events(&mut self, io: &mut Io) {
        while let Some(event) = self.port.next_event() {
            match event {
                Event::Open(id, target) => self.open_stream(io, id, target),
                Event::Close(id) => {
                    // Closing a socket with unread input sends a reset, which could discard our
                    // last output. So read first.
                    if let Some(mut stream) = self.streams.remove(id).and_then(|entry| entry.stream)
                    {
                        _ = stream.read(io.buffer);
                    }
                }
                Event::Up(link) => io.info(status::describe_up(&link)),
                Event::Error(error) => io.warn(error.to_string()),
            }
        }
    }
}

impl Driver for WanDriver {
    fn wake(&mut self, descriptor: usize) {
        match descriptor {
            LISTENER => _ = self.accept_at.get_or_insert(Instant::ZERO),
            index => self.streams.wake(index),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let wants_input = |&index: &usize| self.streams.entries[index].wants_input(&self.port);
        let has_work =
            !self.streams.failed.is_empty() || self.streams.ready.iter().any(wants_input);
        let at_once = has_work.then_some(Instant::ZERO);
        [at_once, self.accept_at, self.port.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    fn receive(&mut self, io: &mut Io) {
        // Take the buffer out of `io`, so that both can be borrowed at once. `handle_ready` changes
        // the set of ready streams, so look each next index up afresh.
        let (buffer, mut next_index) = (std::mem::take(&mut io.buffer), 0);
        while let Some(&index) = self.streams.ready.range(next_index..).next() {
            next_index = index + 1;
            if let Err(error) = self.handle_ready(io, index, &mut buffer[..READ_SIZE]) {
                self.streams.fail(self.streams.entries[index].id, &error);
            }
        }
        io.buffer = buffer;
        for (id, reason) in std::mem::take(&mut self.streams.failed) {
            let streams = &mut self.streams;
            (self.port).closed(&mut DriverIo { io, streams }, id, &reason);
        }
        // Accept after the reads, so that a peer that reconnects finds its old connection already
        // removed.
        if self.accept_at.is_some_and(|at| at <= io.now) {
            self.accept(io);
        }
        let streams = &mut self.streams;
        self.port.poll(&mut DriverIo { io, streams });
    }

    fn transmit(&mut self, io: &mut Io) -> bool {
        let streams = &mut self.streams;
        let made_room = self.port.transmit(&mut DriverIo { io, streams });
        self.handle_events(io);
        io.reporter.drain_capture(self.port.capture());
        made_room
    }

    fn links(&self) -> &[LinkId] {
        self.port.links()
    }

    fn status(&self, stack: &Stack) -> Vec<LinkStatus> {
        status::rows(stack, &self.port, &self.streams, self.mtu)
    }

    fn close(&mut self, io: &mut Io) {
        let streams = &mut self.streams;
        self.port.stop(&mut DriverIo { io, streams });
    }
}
