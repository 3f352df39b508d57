//! A router with one port, whose pipes lead to the test.

use std::collections::BTreeMap;
use std::time::Duration;

use ipxstack::address::NetworkNumber;
use ipxstack::{Config, Instant, Stack};
use ipxstack_wan::{
    Agreement, Event, Host, Numbers, PipeId, Port, PortConfig, Protocol, Router, State, XotConfig,
};

use crate::packets::{hex, unhex, xot};

/// The primary number of the router under test. Its pool is 100 and 101.
pub const OWN: u32 = 0x50;
pub const LOWER: u32 = 0x10;
pub const HIGHER: u32 = 0x9000_0000;

#[derive(Default)]
pub struct Wire {
    pub target: String,
    pub written: Vec<u8>,
    pub is_closed: bool,
    /// It takes no bytes.
    pub is_stuck: bool,
}

pub struct World {
    pub now: Instant,
    pub stack: Stack,
    pub wires: BTreeMap<PipeId, Wire>,
}

impl Host for World {
    fn now(&self) -> Instant {
        self.now
    }

    fn stack(&mut self) -> &mut Stack {
        &mut self.stack
    }

    fn write(&mut self, pipe: PipeId, bytes: &[u8]) -> usize {
        let wire = self.wires.entry(pipe).or_default();
        let taken = if wire.is_stuck { &[] } else { bytes };
        wire.written.extend(taken);
        taken.len()
    }
}

pub struct Rig {
    pub world: World,
    pub port: Port,
    /// Pipes that the port has asked for, and the test has not yet seen.
    pub dialled: Vec<PipeId>,
    pub log: Vec<String>,
}

pub fn router() -> Router {
    Router {
        primary: NetworkNumber(OWN),
        name: "ALPHA".into(),
        pool: Some(NetworkNumber(0x100)..=NetworkNumber(0x101)),
        numbers: Numbers::default(),
    }
}

impl Rig {
    pub fn new(config: PortConfig, router: Option<Router>) -> Self {
        let mut stack = Stack::new(Config::default(), [1; 16]);
        let mut rig = Self {
            port: Port::new(&mut stack, config, router, [2; 16]),
            world: World {
                now: Instant::ZERO + Duration::from_secs(1000),
                stack,
                wires: BTreeMap::new(),
            },
            dialled: Vec::new(),
            log: Vec::new(),
        };
        rig.turn();
        rig
    }

    /// An XOT listener at the address 222.
    pub fn listener(change: impl FnOnce(&mut XotConfig)) -> Self {
        Self::new(listener(change), Some(router()))
    }

    /// An XOT port at the address 111, that calls 222 through "hub".
    pub fn caller(change: impl FnOnce(&mut XotConfig)) -> Self {
        let mut xot = XotConfig::new(Some("hub".into()));
        (xot.local, xot.remote) = ("111".parse().unwrap(), "222".parse().unwrap());
        change(&mut xot);
        Self::new(PortConfig::new(Protocol::Xot(xot.into())), Some(router()))
    }

    pub fn turn(&mut self) {
        self.port.poll(&mut self.world);
        self.world.stack.poll(self.world.now);
        self.port.transmit(&mut self.world);
        while let Some(event) = self.port.next_event() {
            match event {
                Event::Open(pipe, target) => {
                    self.wire(pipe).target = target;
                    self.dialled.push(pipe);
                }
                Event::Close(pipe) => self.wire(pipe).is_closed = true,
                Event::Up(_) => {}
                Event::Trouble(problem) => self.log.push(problem.to_string()),
            }
        }
    }

    /// Lets time pass, with a turn at each deadline and no other.
    pub fn wait(&mut self, seconds: f64) {
        let end = self.world.now + Duration::from_secs_f64(seconds);
        while let Some(deadline) = self.port.deadline().filter(|&deadline| deadline <= end) {
            self.world.now = self.world.now.max(deadline);
            self.turn();
            assert!(
                self.port
                    .deadline()
                    .is_none_or(|next| next > self.world.now)
            );
        }
        self.world.now = end;
    }

    pub fn wire(&mut self, pipe: PipeId) -> &mut Wire {
        self.world.wires.entry(pipe).or_default()
    }

    pub fn connect(&mut self) -> PipeId {
        let pipe = self.port.accept(&mut self.world).expect("there is room");
        self.turn();
        pipe
    }

    /// Opens the one pipe that the port has asked for.
    #[track_caller]
    pub fn pick_up(&mut self) -> PipeId {
        let [pipe] = std::mem::take(&mut self.dialled)[..] else {
            panic!("the port should have asked for one pipe");
        };
        self.port.opened(&mut self.world, pipe, None);
        self.turn();
        pipe
    }

    pub fn hang_up(&mut self, pipe: PipeId) {
        self.dialled.retain(|&other| other != pipe);
        self.port.closed(&mut self.world, pipe, "hung up");
        self.turn();
    }

    pub fn feed(&mut self, pipe: PipeId, bytes: &[u8]) {
        self.port.receive(&mut self.world, pipe, bytes);
        self.turn();
    }

    /// The peer sends an X.25 packet.
    pub fn gets(&mut self, pipe: PipeId, packet: &str) {
        self.feed(pipe, &xot(&unhex(packet)));
    }

    /// The X.25 packets that the port has sent since the last look.
    pub fn sent(&mut self, pipe: PipeId) -> Vec<Vec<u8>> {
        let written = std::mem::take(&mut self.wire(pipe).written);
        let (mut rest, mut packets) = (&written[..], Vec::new());
        while let [0, 0, high, low, after @ ..] = rest {
            let packet;
            (packet, rest) = after.split_at(u16::from_be_bytes([*high, *low]).into());
            packets.push(packet.into());
        }
        assert!(rest.is_empty());
        packets
    }

    /// Requires exactly these packets. One that ends in ".." need only start so.
    #[track_caller]
    pub fn sends(&mut self, pipe: PipeId, expected: &[&str]) {
        assert_match(&self.sent(pipe), expected);
    }

    #[track_caller]
    pub fn has_logged(&self, text: &str) {
        let has_logged = self.log.iter().any(|line| line.contains(text));
        assert!(has_logged, "{text:?} is not in {:?}", self.log);
    }

    pub fn states(&self) -> Vec<State> {
        self.port.status().iter().map(|it| it.state).collect()
    }

    /// Why its first entry is not up.
    pub fn reason(&self) -> Option<String> {
        self.port.status()[0]
            .problem
            .as_ref()
            .map(ToString::to_string)
    }

    pub fn agreements(&self) -> Vec<Agreement> {
        let links = self.port.status().into_iter().filter_map(|it| it.link);
        links.map(|(_, agreement)| agreement).collect()
    }

    pub fn has_route(&self, network: u32) -> bool {
        self.world.stack.has_route(NetworkNumber(network))
    }
}

pub fn listener(change: impl FnOnce(&mut XotConfig)) -> PortConfig {
    let mut xot = XotConfig::new(None);
    xot.local = "222".parse().unwrap();
    change(&mut xot);
    PortConfig::new(Protocol::Xot(xot.into()))
}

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

/// The test's end of an open circuit of modulo 8, whose packets hold a whole PDU each.
pub struct Circuit {
    pub pipe: PipeId,
    sent: u8,
    received: u8,
}

impl Circuit {
    pub fn on(pipe: PipeId) -> Self {
        Self {
            pipe,
            sent: 0,
            received: 0,
        }
    }

    /// Calls from `caller`, which has three digits.
    #[track_caller]
    pub fn call(rig: &mut Rig, caller: &str, user_data: &str) -> Self {
        let pipe = rig.connect();
        rig.gets(
            pipe,
            &format!("1001 0b 33 222{caller} 06 420c0c 430707 {user_data}"),
        );
        let accepted: Vec<_> = rig.wire(pipe).written.drain(..15).collect();
        assert_match(&[accepted], &["0000 000b 1001 0f 00 06 420c0c 430707"]);
        Self::on(pipe)
    }

    pub fn send(&mut self, rig: &mut Rig, pdu: &str) {
        let kind = self.received << 5 | self.sent << 1;
        self.sent = (self.sent + 1) % 8;
        rig.gets(self.pipe, &format!("1001 {kind:02x} {pdu}"));
    }

    /// Requires exactly these PDUs, and acknowledges them.
    #[track_caller]
    pub fn gets(&mut self, rig: &mut Rig, expected: &[&str]) {
        let mut pdus = Vec::new();
        for packet in rig.sent(self.pipe).iter().filter(|it| it[2] & 0x1f != 1) {
            assert_eq!(packet[2] & 0x1f, self.received << 1, "{}", hex(packet));
            self.received = (self.received + 1) % 8;
            pdus.push(packet[3..].into());
        }
        assert_match(&pdus, expected);
        rig.gets(self.pipe, &format!("1001 {:02x}", self.received << 5 | 1));
    }
}
