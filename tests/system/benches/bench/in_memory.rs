//! The stack alone: two nodes on one thread, with no device and no program's socket.

use std::time::Instant;

use ipxstack::address::{Host, IpxAddress, NetworkNumber, Node, Scope};
use ipxstack::network::LinkId;
use ipxstack::tcp::{Event, Options, StreamId};
use ipxstack::{Config, LinkConfig, Stack};

use crate::row::Row;
use crate::settings::{ALLOCATOR, DURATION};
use crate::smoltcp_peer;

/// The number of connections to each server port. One client has too few ephemeral ports to make
/// 100,000 connections to a single port.
const PER_PORT: usize = 20_000;

pub fn run(runs: u64) -> Vec<Row> {
    let (time, memory) = (
        |count| many_connections(count).0,
        |count| many_connections(count).1,
    );
    vec![
        Row::against(
            "The stack alone, in memory",
            "Mbit/s",
            runs,
            |_| bulk(),
            ("smoltcp", |_| smoltcp_peer::in_memory()),
        ),
        Row::against(
            "100,000 connections, time for a packet",
            "ns",
            runs,
            |_| time(100_000),
            ("1,000 connections", |_| time(1000)),
        ),
        Row::against(
            "100,000 connections, memory for each",
            "bytes",
            1,
            |_| memory(100_000),
            ("1,000 connections", |_| memory(1000)),
        ),
    ]
}

struct StackPair {
    /// The client and the server.
    ends: [(Stack, LinkId); 2],
    started: Instant,
    frames: usize,
    buffer: Vec<u8>,
}

fn address(index: usize) -> IpxAddress {
    IpxAddress {
        network: NetworkNumber(0x2a),
        node: Node([2, 0, 0, 0, 0, 1 + index as u8]),
    }
}

impl StackPair {
    fn new() -> Self {
        let ends = [0, 1].map(|index| {
            let mut config = Config::default();
            config.tcp.limits.connections = 200_000;
            let mut stack = Stack::new(config, [index as u8; 16]);
            let link = stack.add_link(LinkConfig::ethernet(
                address(index).network,
                address(index).node,
            ));
            (stack, link)
        });
        Self {
            ends,
            started: Instant::now(),
            frames: 0,
            buffer: vec![0; 1 << 16],
        }
    }

    fn now(&self) -> ipxstack::Instant {
        ipxstack::Instant::ZERO + self.started.elapsed()
    }

    /// Delivers the queued frames once in each direction.
    fn exchange(&mut self) {
        // The ends are swapped after each direction, so they finish in their original order.
        for _ in 0..2 {
            let (now, [(from, out), (to, into)]) = (self.now(), &mut self.ends);
            from.poll(now);
            from.transmit(*out, |frame| {
                to.receive(now, *into, frame);
                self.frames += 1;
                true
            });
            self.ends.swap(0, 1);
        }
    }

    /// Opens `count` connections, and returns the client's streams.
    fn connect(&mut self, count: usize) -> Vec<StreamId> {
        let mut options = Options::default();
        options.no_delay = true;
        let ports = 80..80 + count.div_ceil(PER_PORT) as u16;
        let listeners: Vec<_> = ports
            .map(|port| {
                self.ends[1]
                    .0
                    .tcp_listen(Scope::Unspec.port(port), 128, options)
                    .unwrap()
            })
            .collect();
        let connect = |number: usize| {
            let (now, server) = (
                self.now(),
                Host::Ipx(address(1)).port(80 + (number / PER_PORT) as u16),
            );
            // The handshake takes two exchanges: the SYN and SYN-ACK, and then the ACK.
            let id = self.ends[0]
                .0
                .tcp_connect(now, Scope::Unspec.port(0), server, options)
                .unwrap();
            self.exchange();
            self.exchange();
            self.ends[1]
                .0
                .tcp()
                .accept(listeners[number / PER_PORT])
                .unwrap();
            self.read();
            id
        };
        (0..count).map(connect).collect()
    }

    /// Discards the client's events. Reads every server stream that has an event, and returns the
    /// number of bytes.
    fn read(&mut self) -> usize {
        while self.ends[0].0.tcp().next_event().is_some() {}
        let (tcp, mut bytes) = (self.ends[1].0.tcp(), 0);
        while let Some(event) = tcp.next_event() {
            let mut copy = |[first, _]: [&[u8]; 2]| {
                let len = first.len().min(self.buffer.len());
                self.buffer[..len].copy_from_slice(&first[..len]);
                len
            };
            while let Event::Stream(id) = event
                && let Ok(len @ 1..) = tcp.receive_with(id, &mut copy)
            {
                bytes += len;
            }
        }
        bytes
    }
}

/// The rate of one connection, in Mbit/s.
fn bulk() -> f64 {
    let mut pair = StackPair::new();
    let (id, data) = (pair.connect(1)[0], vec![0; 1 << 16]);
    let (start, mut bytes) = (Instant::now(), 0);
    while start.elapsed() < DURATION {
        while pair.ends[0].0.tcp().send(id, &data).is_ok() {}
        pair.exchange();
        bytes += pair.read();
    }
    bytes as f64 * 8e-6 / start.elapsed().as_secs_f64()
}

/// Returns the nanoseconds per packet while `count` connections send in rotation, and the bytes
/// that one idle connection uses in one node.
fn many_connections(count: usize) -> (f64, f64) {
    const BATCH: usize = 50;
    let mut pair = StackPair::new();
    let before = ALLOCATOR.allocated();
    let ids = pair.connect(count);
    let memory = (ALLOCATOR.allocated() - before) as f64 / (2 * count) as f64;
    let (start, frames) = (Instant::now(), pair.frames);
    for batch in ids
        .chunks(BATCH)
        .cycle()
        .take_while(|_| start.elapsed() < DURATION)
    {
        for &id in batch {
            pair.ends[0].0.tcp().send(id, &[0; 100]).unwrap();
        }
        pair.exchange();
        pair.read();
    }
    (
        start.elapsed().as_nanos() as f64 / (pair.frames - frames) as f64,
        memory,
    )
}
