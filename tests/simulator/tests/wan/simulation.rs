//! Two sites in simulated time: each a host and a router on a LAN, with a slow serial line between
//! the two routers.

use std::collections::VecDeque;
use std::time::Duration;

use ipxstack::address::{NetworkNumber, Node};
use ipxstack::network::LinkId;
use ipxstack::{Config, Instant, LinkConfig, Role, Stack};
use ipxstack_wan::{
    Discipline, Event, LineConfig, NetworkAllocator, Port, PortConfig, PortIo, Protocol, Router,
    StreamId, StreamSource, XotConfig,
};

/// The bytes that a serial driver buffers before writes block.
const DEVICE_BUFFER: u32 = 4096;

/// A serial port's hardware delivers its input in pieces of this many octets.
const FIFO: usize = 16;

/// The longest step of the clock. The simulated programs have timers too, but report no deadlines.
const LONGEST_STEP: Duration = Duration::from_millis(50);

const PROPAGATION: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Ppp,
    FrameRelay,
    /// X.25 over TCP (XOT), but with its byte stream written straight to the line, without TCP and
    /// IP.
    X25,
}

impl Medium {
    /// The octets of framing that the medium adds to each packet.
    pub fn framing(self) -> usize {
        match self {
            Self::Ppp => 8,
            Self::FrameRelay => 14,
            Self::X25 => 7,
        }
    }

    fn protocol(self, is_caller: bool) -> Protocol {
        let line = |discipline| {
            Protocol::Line(LineConfig {
                source: StreamSource::Device("line".into()),
                discipline,
                accm: Default::default(),
            })
        };
        match self {
            Self::Ppp => line(Discipline::Ppp(Default::default())),
            Self::FrameRelay => line(Discipline::FrameRelay(vec![100])),
            Self::X25 => Protocol::Xot(XotConfig::new(is_caller.then(|| "line".into())).into()),
        }
    }
}

/// A router's stack, and the direction of the line on which the router sends.
pub struct RouterIo {
    now: Instant,
    pub stack: Stack,
    octet_time: Duration,
    /// When the line will have sent every octet that was written to it.
    free_at: Instant,
    in_flight: VecDeque<(Instant, Vec<u8>)>,
    /// While this is set, the line accepts octets but delivers none.
    pub is_cut: bool,
}

impl PortIo for RouterIo {
    fn now(&self) -> Instant {
        self.now
    }

    fn stack(&mut self) -> &mut Stack {
        &mut self.stack
    }

    fn write(&mut self, _: StreamId, bytes: &[u8]) -> usize {
        let mut written = 0;
        for piece in bytes.chunks(FIFO) {
            if self.free_at - self.now > self.octet_time * DEVICE_BUFFER {
                break;
            }
            self.free_at = self.free_at.max(self.now) + self.octet_time * piece.len() as u32;
            (self.in_flight).push_back((self.free_at + PROPAGATION, piece.into()));
            written += piece.len();
        }
        written
    }
}

pub struct Site {
    pub host: Stack,
    pub router_io: RouterIo,
    pub port: Port,
    stream: Option<StreamId>,
    /// The LAN's link in the host's stack and in the router's.
    lan: [LinkId; 2],
}

impl Site {
    /// `number` is the site's index plus one. Number 1 has the LAN 0x11, and its router the
    /// internal network 0x10. Number 2 has 0x21 and 0x20.
    fn new(number: u8, medium: Medium, speed: u32) -> Self {
        let [primary, lan] = [0, 1].map(|n| NetworkNumber(u32::from(number) * 0x10 + n));
        let node = |role, station: u8| {
            let mut config = Config::default();
            config.role = role;
            let mut stack = Stack::new(config, [number * 2 + station; 16]);
            let link = stack.add_link(LinkConfig::ethernet(
                lan,
                Node([2, 0, 0, 0, number, station]),
            ));
            (stack, link)
        };
        let (host, mut router) = (node(Role::Host, 0), node(Role::Router(primary), 1));
        let mut config = PortConfig::new(medium.protocol(number == 1));
        config.speed = Some(speed);
        let identity = Router {
            primary,
            name: "SITE".into(),
            pool: Some(NetworkNumber(0x100)..=NetworkNumber(0x1ff)),
            allocator: NetworkAllocator::default(),
        };
        Self {
            port: Port::new(&mut router.0, config, Some(identity), [number; 16]),
            stream: None,
            lan: [host.1, router.1],
            host: host.0,
            router_io: RouterIo {
                now: Instant::ZERO,
                stack: router.0,
                // An octet takes ten bits, with its start and stop bits.
                octet_time: Duration::from_secs(10) / speed,
                free_at: Instant::ZERO,
                in_flight: VecDeque::new(),
                is_cut: false,
            },
        }
    }

    fn iterate(&mut self, now: Instant, other: &mut RouterIo) {
        let Self {
            host,
            router_io,
            port,
            lan,
            ..
        } = self;
        router_io.now = now;
        while other.in_flight.front().is_some_and(|(at, _)| *at <= now)
            && let Some((_, piece)) = other.in_flight.pop_front()
        {
            self.stream = self.stream.or_else(|| port.accept(router_io));
            if !other.is_cut {
                port.receive(router_io, self.stream.unwrap(), &piece);
            }
        }
        port.poll(router_io);
        router_io.stack.poll(now);
        let mut is_busy = true;
        while is_busy {
            host.poll(now);
            is_busy = carry(now, (host, lan[0]), (&mut router_io.stack, lan[1]))
                | carry(now, (&mut router_io.stack, lan[1]), (host, lan[0]));
        }
        port.transmit(router_io);
        while let Some(event) = port.next_event() {
            if let Event::Open(stream, _) = event {
                self.stream = Some(stream);
                port.opened(router_io, stream, None);
                port.transmit(router_io);
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let arrival = self.router_io.in_flight.front().map(|(at, _)| *at);
        let stacks = [&self.host, &self.router_io.stack].map(Stack::deadline);
        [arrival, self.port.deadline()]
            .into_iter()
            .chain(stacks)
            .flatten()
            .min()
    }
}

/// Delivers one stack's queued LAN frames to the other, and returns whether there were any.
fn carry(now: Instant, from: (&mut Stack, LinkId), to: (&mut Stack, LinkId)) -> bool {
    let mut carried = false;
    from.0.transmit(from.1, |frame| {
        to.0.receive(now, to.1, frame);
        carried = true;
        true
    });
    carried
}

/// One of the four nodes, with the index of its site.
#[derive(Debug, Clone, Copy)]
pub enum NodeId {
    Host(usize),
    Router(usize),
}

pub struct Simulation {
    pub now: Instant,
    pub sites: [Site; 2],
}

impl Simulation {
    /// Returns once the link is up, the routes are known, and the line is idle again.
    pub fn new(medium: Medium, speed: u32) -> Self {
        let mut simulation = Self {
            now: Instant::ZERO,
            sites: [1, 2].map(|number| Site::new(number, medium, speed)),
        };
        simulation.run_until(|simulation| {
            simulation.sites[0].host.has_route(NetworkNumber(0x21))
                && simulation.sites[1].host.has_route(NetworkNumber(0x11))
        });
        let quiet = simulation.now + Duration::from_secs(5);
        simulation.run_until(|simulation| simulation.now >= quiet);
        simulation
    }

    pub fn stack(&mut self, node: NodeId) -> &mut Stack {
        match node {
            NodeId::Host(site) => &mut self.sites[site].host,
            NodeId::Router(site) => &mut self.sites[site].router_io.stack,
        }
    }

    /// Calls `program` after every iteration until it returns true. Returns the simulated time that
    /// passed.
    pub fn run_until(&mut self, mut program: impl FnMut(&mut Self) -> bool) -> Duration {
        let started = self.now;
        for _ in 0..10_000_000 {
            let [first, second] = &mut self.sites;
            first.iterate(self.now, &mut second.router_io);
            second.iterate(self.now, &mut first.router_io);
            if program(self) {
                return self.now - started;
            }
            let next = self.sites.iter().filter_map(Site::deadline).min();
            let next = next.expect("RIP never ends").min(self.now + LONGEST_STEP);
            self.now = self.now.max(next);
            assert!(
                self.now - started < Duration::from_secs(3600),
                "it is stuck"
            );
        }
        panic!("time stands still");
    }
}
