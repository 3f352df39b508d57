//! One router with one port, and what must hold of it whatever it is sent.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use arbitrary::Arbitrary;
use ipxstack::address::{self, NetworkNumber, Scope};
use ipxstack::udp::SocketId;
use ipxstack_wan::{
    self, Discipline, Encapsulation, Event, Flow, Host, LineConfig, Permanent, PipeId, Port,
    PortConfig, Protocol, Stream, XotConfig,
};
use ipxstack_wan::wire::hdlc::{self, Decoder};
use ipxstack_wan::wire::x25::{Modulo, Packet};
use ipxstack_wan::wire::xot;
use ipxstack::{Config, Instant, Role, Stack};

const MAX_CONNECTIONS: usize = 6;

#[derive(Debug, Arbitrary)]
pub enum Medium {
    Ppp,
    FrameRelay,
    Xot {
        is_extended: bool,
        is_multiplexed: bool,
        is_permanent: bool,
        has_small_packets: bool,
    },
}

impl Medium {
    fn protocol(&self, number: u8) -> Protocol {
        let line = |discipline| {
            Protocol::Line(LineConfig {
                stream: match number {
                    1 => Stream::Device("peer".into()),
                    _ => Stream::Answer,
                },
                discipline,
                escaped: Default::default(),
            })
        };
        match *self {
            Self::Ppp => line(Discipline::Ppp(Some(Duration::from_secs(10)))),
            Self::FrameRelay => line(Discipline::FrameRelay(vec![16, 17])),
            Self::Xot {
                is_extended,
                is_multiplexed,
                is_permanent,
                has_small_packets,
            } => {
                let mut xot = XotConfig::new(Some("peer".into()));
                [xot.local, xot.remote] =
                    [number, 3 - number].map(|it| it.to_string().parse().unwrap());
                xot.ipv4 = format!("192.0.2.{number}/24").parse().ok();
                xot.switched = vec![("9".parse().unwrap(), "peer".into())];
                (xot.listens, xot.circuits, xot.max_connections) = (true, 2, MAX_CONNECTIONS);
                if is_extended {
                    xot.modulo = Modulo::Extended;
                }
                if is_multiplexed {
                    xot.encapsulation = Encapsulation::Null;
                }
                if has_small_packets {
                    xot.flow = Flow::both(128, 7);
                }
                xot.permanent = is_permanent.then(|| Permanent {
                    interfaces: ["s".into(), "s".into()],
                    channels: [1, 1],
                });
                Protocol::Xot(xot.into())
            }
        }
    }
}

#[derive(Default)]
struct Wire {
    written: Vec<u8>,
    decoder: Decoder,
    /// The other router's end of it.
    far_end: Option<PipeId>,
}

struct World {
    now: Instant,
    stack: Stack,
    wires: BTreeMap<PipeId, Wire>,
    most_written: usize,
}

impl Host for World {
    fn now(&self) -> Instant {
        self.now
    }

    fn stack(&mut self) -> &mut Stack {
        &mut self.stack
    }

    fn write(&mut self, pipe: PipeId, bytes: &[u8]) -> usize {
        let taken = &bytes[..bytes.len().min(self.most_written)];
        let wire = self
            .wires
            .get_mut(&pipe)
            .expect("only open pipes are written");
        wire.written.extend(taken);
        taken.len()
    }
}

pub struct Router {
    world: World,
    port: Port,
    number: u8,
    is_xot: bool,
    socket: SocketId,
}

impl Router {
    pub fn new(number: u8, medium: &Medium) -> Self {
        let (primary, mut config) = (NetworkNumber(number.into()), Config::default());
        config.role = Role::Router(primary);
        let mut stack = Stack::new(config, [number; 16]);
        let identity = wan::Router {
            primary,
            name: "FUZZ".into(),
            pool: Some(NetworkNumber(0x10)..=NetworkNumber(0x12)),
            numbers: Default::default(),
        };
        let config = PortConfig::new(medium.protocol(number));
        Self {
            port: Port::new(&mut stack, config, Some(identity), [number; 16]),
            number,
            is_xot: matches!(medium, Medium::Xot { .. }),
            socket: stack.udp_bind(Scope::Unspec.port(9)).unwrap(),
            world: World {
                now: Instant::ZERO + Duration::from_secs(1),
                stack,
                wires: BTreeMap::new(),
                most_written: usize::MAX,
            },
        }
    }

    pub fn turn(&mut self, other: &mut Self) {
        self.port.poll(&mut self.world);
        self.world.stack.poll(self.world.now);
        self.port.transmit(&mut self.world);
        let is_spinning = self.port.deadline().is_some_and(|it| it < self.world.now);
        assert!(!is_spinning, "a deadline stays in the past");
        while let Some(event) = self.port.next_event() {
            match event {
                Event::Open(pipe, _) => {
                    let far_end = other.accept();
                    self.world.wires.entry(pipe).or_default().far_end = far_end;
                    if let Some(wire) = far_end.and_then(|it| other.world.wires.get_mut(&it)) {
                        wire.far_end = Some(pipe);
                    }
                    self.port.opened(&mut self.world, pipe, None);
                }
                Event::Close(pipe) => {
                    other.hang_up(self.world.wires.remove(&pipe).and_then(|it| it.far_end));
                }
                Event::Up(link) => {
                    assert!(link.peer_name.bytes().all(|it| (32..127).contains(&it)))
                }
                Event::Trouble(_) => {}
            }
        }
        assert!(self.port.counters().open_circuits <= MAX_CONNECTIONS as u64);
    }

    pub fn wait(&mut self, time: Duration) {
        self.world.now += time;
    }

    pub fn throttle(&mut self, most: usize) {
        self.world.most_written = most * most;
    }

    pub fn pick(&self, number: u8) -> Option<PipeId> {
        let mut pipes = self.world.wires.keys().cycle();
        pipes.nth(usize::from(number) % 8).copied()
    }

    pub fn accept(&mut self) -> Option<PipeId> {
        let pipe = self.port.accept(&mut self.world)?;
        self.world.wires.insert(pipe, Wire::default());
        Some(pipe)
    }

    pub fn hang_up(&mut self, pipe: Option<PipeId>) {
        if let Some(pipe) = pipe {
            self.world.wires.remove(&pipe);
            self.port.closed(&mut self.world, pipe, "hung up");
        }
    }

    pub fn send_ip(&mut self, len: usize) {
        let to = address::Host::Inet(Ipv4Addr::new(192, 0, 2, 3 - self.number)).port(9);
        _ = (self.world.stack).udp_send(self.world.now, self.socket, to, &vec![0; len]);
    }

    /// Takes the next X.25 packet or frame that it has written, with the pipe that it arrives on.
    pub fn next_unit(&mut self) -> Option<(Option<PipeId>, Vec<u8>)> {
        let may_switch = self.port.counters().switched_calls > 0;
        self.world.wires.values_mut().find_map(|wire| {
            let unit = if self.is_xot {
                let len = xot::record_len(&wire.written).expect("it writes XOT")?;
                let packet: Vec<_> = wire.written.drain(..len).skip(xot::HEADER_LEN).collect();
                assert!(may_switch || Packet::parse(&packet).is_ok());
                packet
            } else {
                let written = std::mem::take(&mut wire.written);
                let mut rest = &written[..];
                let frame = wire.decoder.next_frame(&mut rest)?;
                wire.written = rest.into();
                frame.expect("it writes sound frames").into()
            };
            Some((wire.far_end, unit))
        })
    }

    pub fn receive_unit(&mut self, pipe: Option<PipeId>, unit: &[u8]) {
        let mut bytes = Vec::new();
        match self.is_xot {
            true => bytes = [&(unit.len() as u32).to_be_bytes(), unit].concat(),
            false => hdlc::emit(&[unit], Default::default(), &mut bytes),
        }
        self.receive(pipe, &bytes);
    }

    pub fn receive(&mut self, pipe: Option<PipeId>, bytes: &[u8]) {
        if let Some(pipe) = pipe.filter(|&pipe| self.port.wants_input(pipe)) {
            self.port.receive(&mut self.world, pipe, bytes);
        }
    }

    /// No circuit, link or route may outlive the port.
    pub fn stop(mut self) {
        self.port.stop(&mut self.world);
        assert_eq!(self.port.counters().open_circuits, 0);
        assert_eq!(self.port.links().len(), usize::from(self.is_xot));
        assert_eq!(self.world.stack.routes(None).count(), 1);
    }
}
