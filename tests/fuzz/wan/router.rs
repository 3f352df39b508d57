//! One router with one WAN `Port` (a serial line, or an endpoint of X.25 over TCP, XOT), and the
//! invariants that must hold whatever it receives. The two routers have the numbers 1 and 2.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use arbitrary::Arbitrary;
use ipxstack::address::{self, NetworkNumber, Node, Scope};
use ipxstack::udp::SocketId;
use ipxstack::{Config, Instant, Role, Stack};
use ipxstack_wan::wire::hdlc::{self, Decoder};
use ipxstack_wan::wire::x25::{Modulo, Packet};
use ipxstack_wan::wire::xot;
use ipxstack_wan::{
    Discipline, Encapsulation, Event, FlowControl, IpxcpConfig, LineConfig, Port, PortConfig,
    PortIo, PppConfig, Protocol, PvcConfig, StreamId, StreamSource, XotConfig,
};

const MAX_CONNECTIONS: usize = 6;

#[derive(Debug, Arbitrary)]
pub enum Medium {
    Ppp,
    /// PPP on which the IPX Control Protocol (IPXCP) gives the link its network number. Each array
    /// has one item for each router. A router without a network number uses the IPXWAN handshake
    /// instead.
    Ipxcp {
        networks: [Option<u8>; 2],
        nodes: [u8; 2],
        peer_nodes: [Option<u8>; 2],
    },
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
                source: match number {
                    1 => StreamSource::Device("peer".into()),
                    _ => StreamSource::Accept,
                },
                discipline,
                accm: Default::default(),
            })
        };
        match *self {
            Self::Ppp => line(Discipline::Ppp(PppConfig::default())),
            Self::Ipxcp {
                networks,
                nodes,
                peer_nodes,
            } => {
                let (own, node) = (usize::from(number) - 1, |last| Node([2, 0, 0, 0, 0, last]));
                line(Discipline::Ppp(PppConfig {
                    ipxcp: networks[own].map(|network| IpxcpConfig {
                        network: NetworkNumber(network.into()),
                        node: node(nodes[own]),
                        peer_node: peer_nodes[own].map(node),
                        name: "FUZZ".into(),
                    }),
                    ..PppConfig::default()
                }))
            }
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
                    xot.flow = FlowControl::both(128, 7);
                }
                xot.permanent = is_permanent.then(|| PvcConfig {
                    interfaces: ["s".into(), "s".into()],
                    channels: [1, 1],
                });
                Protocol::Xot(xot.into())
            }
        }
    }
}

#[derive(Default)]
struct TestStream {
    written: Vec<u8>,
    decoder: Decoder,
    /// The other router's identifier for this stream.
    far_end: Option<StreamId>,
}

struct TestIo {
    now: Instant,
    stack: Stack,
    streams: BTreeMap<StreamId, TestStream>,
    max_write: usize,
    has_written: bool,
}

impl PortIo for TestIo {
    fn now(&self) -> Instant {
        self.now
    }

    fn stack(&mut self) -> &mut Stack {
        &mut self.stack
    }

    fn write(&mut self, stream: StreamId, bytes: &[u8]) -> usize {
        let taken = &bytes[..bytes.len().min(self.max_write)];
        let entry = self
            .streams
            .get_mut(&stream)
            .expect("only open streams are written");
        entry.written.extend(taken);
        self.has_written |= !taken.is_empty();
        taken.len()
    }
}

pub struct Router {
    io: TestIo,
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
        let identity = ipxstack_wan::Router {
            primary,
            name: "FUZZ".into(),
            pool: Some(NetworkNumber(0x10)..=NetworkNumber(0x12)),
            allocator: Default::default(),
        };
        let config = PortConfig::new(medium.protocol(number));
        Self {
            port: Port::new(&mut stack, config, Some(identity), [number; 16]),
            number,
            is_xot: matches!(medium, Medium::Xot { .. }),
            socket: stack.udp_bind(Scope::Unspec.port(9)).unwrap(),
            io: TestIo {
                now: Instant::ZERO + Duration::from_secs(1),
                stack,
                streams: BTreeMap::new(),
                max_write: usize::MAX,
                has_written: false,
            },
        }
    }

    pub fn iterate(&mut self, other: &mut Self) {
        // A deadline may stay in the past while a stream takes its output in parts. And the retry
        // timer of the IPXWAN handshake restarts only when its packet has been sent, which may take
        // a second round. So only two idle rounds with a past deadline show a busy loop.
        let is_spinning = (0..2).all(|_| {
            self.io.has_written = false;
            self.port.poll(&mut self.io);
            self.io.stack.poll(self.io.now);
            self.port.transmit(&mut self.io);
            !self.io.has_written && self.port.deadline().is_some_and(|it| it < self.io.now)
        });
        assert!(!is_spinning, "a deadline stays in the past");
        while let Some(event) = self.port.next_event() {
            match event {
                Event::Open(stream, _) => {
                    let far_end = other.accept();
                    self.io.streams.entry(stream).or_default().far_end = far_end;
                    if let Some(entry) = far_end.and_then(|it| other.io.streams.get_mut(&it)) {
                        entry.far_end = Some(stream);
                    }
                    self.port.opened(&mut self.io, stream, None);
                }
                Event::Close(stream) => {
                    other.hang_up(self.io.streams.remove(&stream).and_then(|it| it.far_end));
                }
                Event::Up(link) => {
                    assert!(link.peer_name.bytes().all(|it| (32..127).contains(&it)))
                }
                Event::Error(_) => {}
            }
        }
        assert!(self.port.counters().open_circuits <= MAX_CONNECTIONS as u64);
    }

    pub fn wait(&mut self, time: Duration) {
        self.io.now += time;
    }

    pub fn limit_writes(&mut self, max: usize) {
        self.io.max_write = max * max;
    }

    pub fn pick(&self, number: u8) -> Option<StreamId> {
        let mut streams = self.io.streams.keys().cycle();
        streams.nth(usize::from(number) % 8).copied()
    }

    pub fn accept(&mut self) -> Option<StreamId> {
        let stream = self.port.accept(&mut self.io)?;
        self.io.streams.insert(stream, TestStream::default());
        Some(stream)
    }

    pub fn hang_up(&mut self, stream: Option<StreamId>) {
        if let Some(stream) = stream {
            self.io.streams.remove(&stream);
            self.port.closed(&mut self.io, stream, "hung up");
        }
    }

    pub fn send_ip(&mut self, len: usize) {
        let to = address::Host::Inet(Ipv4Addr::new(192, 0, 2, 3 - self.number)).port(9);
        _ = (self.io.stack).udp_send(self.io.now, self.socket, to, &vec![0; len]);
    }

    /// Takes the next X.25 packet or frame that this router has written, with the other router's
    /// stream on which it should arrive.
    pub fn next_packet(&mut self) -> Option<(Option<StreamId>, Vec<u8>)> {
        let may_switch = self.port.counters().switched_calls > 0;
        self.io.streams.values_mut().find_map(|entry| {
            let packet = if self.is_xot {
                let len = xot::record_len(&entry.written).expect("it writes XOT")?;
                let packet: Vec<_> = entry.written.drain(..len).skip(xot::HEADER_LEN).collect();
                // A switched (forwarded) call passes the fuzzer's malformed packets on unchanged.
                assert!(may_switch || Packet::parse(&packet).is_ok());
                packet
            } else {
                let written = std::mem::take(&mut entry.written);
                let mut rest = &written[..];
                let frame = entry.decoder.next_frame(&mut rest)?;
                entry.written = rest.into();
                frame.expect("it writes sound frames").into()
            };
            Some((entry.far_end, packet))
        })
    }

    pub fn receive_packet(&mut self, stream: Option<StreamId>, packet: &[u8]) {
        let mut bytes = Vec::new();
        match self.is_xot {
            true => bytes = [&(packet.len() as u32).to_be_bytes(), packet].concat(),
            false => hdlc::emit(&[packet], Default::default(), &mut bytes),
        }
        self.receive(stream, &bytes);
    }

    pub fn receive(&mut self, stream: Option<StreamId>, bytes: &[u8]) {
        if let Some(stream) = stream.filter(|&stream| self.port.wants_input(stream)) {
            self.port.receive(&mut self.io, stream, bytes);
        }
    }

    /// No circuit, link or route may outlive the port.
    pub fn stop(mut self) {
        self.port.stop(&mut self.io);
        assert_eq!(self.port.counters().open_circuits, 0);
        // Only XOT's link for IP is left, for the caller to remove, and only the route to the
        // router's own internal network.
        assert_eq!(self.port.links().len(), usize::from(self.is_xot));
        assert_eq!(self.io.stack.routes(None).count(), 1);
    }
}
