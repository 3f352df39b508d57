//! The test fixture: a router with one WAN [`Port`], whose streams and clock the test controls.
//!
//! A stream is a TCP connection or a serial line. The methods are named from the port's point of
//! view. `receives` gives it a packet, and `sends` asserts on its output. Packets are hex strings.
//!
//! XOT is X.25 over TCP, and strings such as "222" are X.25 addresses. IPXWAN is the handshake that
//! starts an IPX link. In it, the router with the higher primary network number is the *master*.

use std::collections::BTreeMap;
use std::time::Duration;

use ipxstack::address::NetworkNumber;
use ipxstack::{Config, Instant, Stack};
use ipxstack_wan::{
    Event, NegotiatedLink, NetworkAllocator, Port, PortConfig, PortIo, Protocol, Router, State,
    StreamId, XotConfig,
};

use crate::packets::{hex, unhex, xot};
use crate::x25::{MOD_8, packet_sizes, windows};

/// The primary network number of the router under test.
pub const OWN: u32 = 0x50;
/// A peer's primary number that makes the router under test the IPXWAN master.
pub const LOWER: u32 = 0x10;
/// A peer's primary number that makes the router under test the IPXWAN slave.
pub const HIGHER: u32 = 0x9000_0000;

#[derive(Default)]
pub struct TestStream {
    pub target: String,
    pub written: Vec<u8>,
    pub is_closed: bool,
    /// Writes to the stream would block.
    pub is_blocked: bool,
}

pub struct TestIo {
    pub now: Instant,
    pub stack: Stack,
    pub streams: BTreeMap<StreamId, TestStream>,
}

impl PortIo for TestIo {
    fn now(&self) -> Instant {
        self.now
    }

    fn stack(&mut self) -> &mut Stack {
        &mut self.stack
    }

    fn write(&mut self, stream: StreamId, bytes: &[u8]) -> usize {
        let stream = self.streams.entry(stream).or_default();
        let taken = if stream.is_blocked { &[] } else { bytes };
        stream.written.extend(taken);
        taken.len()
    }
}

pub struct Fixture {
    pub io: TestIo,
    pub port: Port,
    /// Streams that the port has asked to open, and that the test has not handled yet.
    pub requested: Vec<StreamId>,
    pub log: Vec<String>,
}

/// The router under test. As master, it numbers its links from `pool`.
pub fn router() -> Router {
    Router {
        primary: NetworkNumber(OWN),
        name: "ALPHA".into(),
        pool: Some(NetworkNumber(0x100)..=NetworkNumber(0x101)),
        allocator: NetworkAllocator::default(),
    }
}

impl Fixture {
    pub fn new(config: PortConfig, router: Option<Router>) -> Self {
        let mut stack = Stack::new(Config::default(), [1; 16]);
        let mut fixture = Self {
            port: Port::new(&mut stack, config, router, [2; 16]),
            io: TestIo {
                now: Instant::ZERO + Duration::from_secs(1000),
                stack,
                streams: BTreeMap::new(),
            },
            requested: Vec::new(),
            log: Vec::new(),
        };
        fixture.iterate();
        fixture
    }

    /// An XOT listener at the address 222.
    pub fn listener(change: impl FnOnce(&mut XotConfig)) -> Self {
        Self::new(listener_config(change), Some(router()))
    }

    /// An XOT port at the address 111, that calls 222 through the TCP peer "hub".
    pub fn caller(change: impl FnOnce(&mut XotConfig)) -> Self {
        let mut xot = XotConfig::new(Some("hub".into()));
        (xot.local, xot.remote) = ("111".parse().unwrap(), "222".parse().unwrap());
        change(&mut xot);
        Self::new(PortConfig::new(Protocol::Xot(xot.into())), Some(router()))
    }

    /// Runs one iteration of the event loop, and records the events of the port.
    pub fn iterate(&mut self) {
        self.port.poll(&mut self.io);
        self.io.stack.poll(self.io.now);
        self.port.transmit(&mut self.io);
        while let Some(event) = self.port.next_event() {
            match event {
                Event::Open(stream, target) => {
                    self.stream(stream).target = target;
                    self.requested.push(stream);
                }
                Event::Close(stream) => self.stream(stream).is_closed = true,
                Event::Up(_) => {}
                Event::Error(error) => self.log.push(error.to_string()),
            }
        }
    }

    /// Advances the clock, and runs an iteration at each deadline of the port and at no other time.
    pub fn wait(&mut self, seconds: f64) {
        let end = self.io.now + Duration::from_secs_f64(seconds);
        while let Some(deadline) = self.port.deadline().filter(|&deadline| deadline <= end) {
            self.io.now = self.io.now.max(deadline);
            self.iterate();
            assert!(self.port.deadline().is_none_or(|next| next > self.io.now));
        }
        self.io.now = end;
    }

    pub fn stream(&mut self, stream: StreamId) -> &mut TestStream {
        self.io.streams.entry(stream).or_default()
    }

    /// A peer opens a TCP connection to the port.
    pub fn connect(&mut self) -> StreamId {
        let stream = self.port.accept(&mut self.io).expect("there is room");
        self.iterate();
        stream
    }

    /// Opens the single stream that the port has asked for.
    #[track_caller]
    pub fn open_requested(&mut self) -> StreamId {
        let [stream] = std::mem::take(&mut self.requested)[..] else {
            panic!("the port should have asked for one stream");
        };
        self.port.opened(&mut self.io, stream, None);
        self.iterate();
        stream
    }

    pub fn hang_up(&mut self, stream: StreamId) {
        self.requested.retain(|&other| other != stream);
        self.port.closed(&mut self.io, stream, "hung up");
        self.iterate();
    }

    /// The peer sends raw bytes.
    pub fn feed(&mut self, stream: StreamId, bytes: &[u8]) {
        self.port.receive(&mut self.io, stream, bytes);
        self.iterate();
    }

    /// The peer sends an X.25 packet.
    pub fn receives(&mut self, stream: StreamId, packet: &str) {
        self.feed(stream, &xot(&unhex(packet)));
    }

    /// Takes the X.25 packets that the port has sent since the last call.
    pub fn take_sent(&mut self, stream: StreamId) -> Vec<Vec<u8>> {
        let written = std::mem::take(&mut self.stream(stream).written);
        let (mut rest, mut packets) = (&written[..], Vec::new());
        while let [0, 0, high, low, after @ ..] = rest {
            let packet;
            (packet, rest) = after.split_at(u16::from_be_bytes([*high, *low]).into());
            packets.push(packet.into());
        }
        assert!(rest.is_empty());
        packets
    }

    /// Asserts that the port has sent exactly these packets. One that ends in ".." is matched as a
    /// prefix.
    #[track_caller]
    pub fn sends(&mut self, stream: StreamId, expected: &[&str]) {
        assert_match(&self.take_sent(stream), expected);
    }

    #[track_caller]
    pub fn assert_logged(&self, text: &str) {
        let has_logged = self.log.iter().any(|line| line.contains(text));
        assert!(has_logged, "{text:?} is not in {:?}", self.log);
    }

    pub fn states(&self) -> Vec<State> {
        self.port.status().iter().map(|it| it.state).collect()
    }

    /// The error in the first entry of the port's status.
    pub fn status_error(&self) -> Option<String> {
        self.port.status()[0]
            .error
            .as_ref()
            .map(ToString::to_string)
    }

    pub fn negotiated_links(&self) -> Vec<NegotiatedLink> {
        let links = self.port.status().into_iter().filter_map(|it| it.link);
        links.map(|(_, negotiated)| negotiated).collect()
    }

    pub fn has_route(&self, network: u32) -> bool {
        self.io.stack.has_route(NetworkNumber(network))
    }
}

pub fn listener_config(change: impl FnOnce(&mut XotConfig)) -> PortConfig {
    let mut xot = XotConfig::new(None);
    xot.local = "222".parse().unwrap();
    change(&mut xot);
    PortConfig::new(Protocol::Xot(xot.into()))
}

/// Compares packets with hex patterns. A pattern that ends in ".." is matched as a prefix.
#[track_caller]
pub fn assert_match(packets: &[Vec<u8>], expected: &[&str]) {
    let expected: Vec<_> = expected.iter().map(|it| it.replace(' ', "")).collect();
    let shown = packets.iter().enumerate().map(|(index, packet)| {
        match expected.get(index).and_then(|it| it.strip_suffix("..")) {
            Some(start) => hex(&packet[..packet.len().min(start.len() / 2)]) + "..",
            None => hex(packet),
        }
    });
    assert_eq!(shown.collect::<Vec<_>>(), expected);
}

/// The test's end of an open circuit of modulo 8. It tracks the sequence numbers. Each X.25 data
/// packet holds a whole PDU (one IPX or IP packet).
pub struct Circuit {
    pub stream: StreamId,
    sent: u8,
    received: u8,
}

impl Circuit {
    pub fn on(stream: StreamId) -> Self {
        Self {
            stream,
            sent: 0,
            received: 0,
        }
    }

    /// Calls the port from the address `caller`, and asserts that it accepts.
    #[track_caller]
    pub fn call(fixture: &mut Fixture, caller: &str, user_data: &str) -> Self {
        let stream = fixture.connect();
        let facilities = [&*packet_sizes(4096, 4096), &windows(7, 7)];
        fixture.receives(stream, &MOD_8.call("222", caller, &facilities, user_data));
        let expected = xot(&unhex(&MOD_8.accepted(&facilities)));
        let accepted = fixture.stream(stream).written.drain(..expected.len());
        assert_eq!(hex(accepted.as_slice()), hex(&expected));
        Self::on(stream)
    }

    pub fn port_receives(&mut self, fixture: &mut Fixture, pdu: &str) {
        let packet = MOD_8.data(self.sent, self.received, pdu);
        self.sent = (self.sent + 1) % 8;
        fixture.receives(self.stream, &packet);
    }

    /// Asserts that the port has sent exactly these PDUs, and acknowledges them.
    #[track_caller]
    pub fn port_sends(&mut self, fixture: &mut Fixture, expected: &[&str]) {
        let mut pdus = Vec::new();
        // Octet 2 is the type. Its low five bits are 1 in an acknowledgement (Receive Ready), which
        // is skipped. In data they must be twice the next sequence number, without the M (more)
        // bit.
        for packet in fixture
            .take_sent(self.stream)
            .iter()
            .filter(|it| it[2] & 0x1f != 1)
        {
            assert_eq!(packet[2] & 0x1f, self.received << 1, "{}", hex(packet));
            self.received = (self.received + 1) % 8;
            pdus.push(packet[3..].into());
        }
        assert_match(&pdus, expected);
        fixture.receives(self.stream, &MOD_8.receive_ready(self.received));
    }
}
