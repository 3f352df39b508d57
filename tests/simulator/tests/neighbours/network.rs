//! Four stacks in simulated time. [`SERVER`] is a router between two Ethernets: [`HOSTILE`] and
//! [`POLITE`] are on one, and [`FAR`] is on the other.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipxstack::address::{Endpoint, Host, IpxAddress, NetworkNumber, Node, Scope};
use ipxstack::network::LinkId;
use ipxstack::tcp::{self, Limits, ListenerId, StreamId};
use ipxstack::udp::SocketId;
use ipxstack::{Config, Instant, LinkConfig, Role, Stack};

pub const SERVER: usize = 0;
pub const HOSTILE: usize = 1;
pub const POLITE: usize = 2;
pub const FAR: usize = 3;

/// The TCP and UDP port, and the IPX socket number, of every service.
pub const PORT: u16 = 0x4100;

/// The time of one step, which is also how long a frame takes to arrive.
pub const STEP: Duration = Duration::from_millis(1);

/// One station's interface on one Ethernet, like a port of a switch.
struct Port {
    station: usize,
    network: NetworkNumber,
    link: LinkId,
}

pub struct Network {
    pub now: Instant,
    pub stacks: [Stack; 4],
    /// How many frames each of the server's devices takes in a step.
    pub server_frames_per_step: usize,
    /// A station that receives nothing.
    pub deaf: Option<usize>,
    ports: Vec<Port>,
}

pub fn address(station: usize) -> IpxAddress {
    IpxAddress {
        network: NetworkNumber(if station == FAR { 2 } else { 1 }),
        node: Node([2, 0, 0, 0, 0, station as u8]),
    }
}

/// The IPv4 address of a station on the first Ethernet.
pub fn ipv4_address(station: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, 1 + station as u8)
}

pub fn endpoint(station: usize) -> Endpoint {
    Host::Ipx(address(station)).port(PORT)
}

impl Network {
    pub fn new() -> Self {
        Self::with_limits(|_| ())
    }

    /// A network whose routes have been learned. `change` sets the limits of the server's TCP.
    pub fn with_limits(change: impl Fn(&mut Limits)) -> Self {
        let mut stacks = [SERVER, HOSTILE, POLITE, FAR].map(|station| {
            let mut config = Config::default();
            config.role = Role::Host;
            if station == SERVER {
                config.role = Role::Router(NetworkNumber(0xa1));
                change(&mut config.tcp.limits);
            }
            Stack::new(config, [station as u8; 16])
        });
        let attach = |(station, network): (usize, u32)| {
            let mut config = LinkConfig::ethernet(NetworkNumber(network), address(station).node);
            let subnet = format!("{}/16", ipv4_address(station));
            config.ipv4 = (network == 1).then(|| subnet.parse().unwrap());
            Port {
                station,
                network: config.network,
                link: stacks[station].add_link(config),
            }
        };
        let ports = [
            (SERVER, 1),
            (HOSTILE, 1),
            (POLITE, 1),
            (SERVER, 2),
            (FAR, 2),
        ]
        .map(attach);
        let mut network = Self {
            now: Instant::ZERO,
            stacks,
            server_frames_per_step: usize::MAX,
            deaf: None,
            ports: ports.into(),
        };
        network.run(2000, |_| ());
        network
    }

    /// Runs for a number of steps. As in the daemon, `programs` runs before the stacks are polled.
    pub fn run(&mut self, steps: usize, mut programs: impl FnMut(&mut Self)) {
        for _ in 0..steps {
            programs(self);
            self.stacks.iter_mut().for_each(|it| it.poll(self.now));
            let sent: Vec<_> = (0..self.ports.len()).map(|at| self.transmit(at)).collect();
            self.now += STEP;
            for (from, frames) in sent.iter().enumerate() {
                frames.iter().for_each(|frame| self.deliver(from, frame));
            }
        }
    }

    /// Returns the frames that the interface `self.ports[port]` sends. For an interface on the
    /// first Ethernet, `port` is its station's index, such as `HOSTILE`.
    pub fn transmit(&mut self, port: usize) -> Vec<Vec<u8>> {
        let (Port { station, link, .. }, mut frames) = (&self.ports[port], Vec::new());
        self.stacks[*station].transmit(*link, |frame| {
            let has_room = *station != SERVER || frames.len() < self.server_frames_per_step;
            frames.extend(has_room.then(|| frame.to_vec()));
            has_room
        });
        frames
    }

    /// Passes a frame from the port `from` to the stations that it is for.
    pub fn deliver(&mut self, from: usize, frame: &[u8]) {
        let Port {
            station: sender,
            network,
            ..
        } = self.ports[from];
        for port in self.ports.iter().filter(|port| port.network == network) {
            let addresses = [address(port.station).node, Node::BROADCAST];
            if addresses.iter().any(|node| frame.starts_with(&node.0))
                && ![Some(sender), self.deaf].contains(&Some(port.station))
            {
                self.stacks[port.station].receive(self.now, port.link, frame);
            }
        }
    }

    pub fn tcp_listen(&mut self, station: usize, backlog: usize) -> ListenerId {
        let (binding, options) = (Scope::Unspec.port(PORT), tcp::Options::default());
        (self.stacks[station].tcp_listen(binding, backlog, options)).unwrap()
    }

    pub fn tcp_connect(&mut self, from: usize, to: usize) -> StreamId {
        let (binding, options) = (Scope::Unspec.port(0), tcp::Options::default());
        (self.stacks[from].tcp_connect(self.now, binding, endpoint(to), options)).unwrap()
    }

    pub fn udp_bind(&mut self, station: usize) -> SocketId {
        (self.stacks[station].udp_bind(Scope::Unspec.port(PORT))).unwrap()
    }

    /// Sends a datagram of `len` bytes, and returns whether the link had room for it.
    pub fn udp_send(
        &mut self,
        (from, socket): (usize, SocketId),
        to: Endpoint,
        len: usize,
    ) -> bool {
        (self.stacks[from].udp_send(self.now, socket, to, &vec![0; len])).is_ok()
    }

    /// Reads all of a station's datagrams, and returns how many came from `sender`.
    pub fn udp_count(&mut self, station: usize, sender: Endpoint) -> usize {
        let udp = self.stacks[station].udp();
        let senders = std::iter::from_fn(|| Some(udp.next_datagram()?.flow.remote));
        senders.filter(|&remote| remote == sender).count()
    }

    pub fn counter(&self, station: usize, name: &str) -> u64 {
        let mut counters = self.stacks[station].counters();
        counters.find(|&(other, _)| other == name).unwrap().1
    }
}

/// Writes as much as a connection takes.
pub fn tcp_fill(stack: &mut Stack, id: StreamId) {
    let _ = (stack.tcp()).send_with(id, usize::MAX, |[first, second]| first.len() + second.len());
}

/// Reads all that a connection has received, and returns its length.
pub fn tcp_drain(stack: &mut Stack, id: StreamId) -> usize {
    let taken = (stack.tcp()).receive_with(id, |[first, second]| first.len() + second.len());
    taken.unwrap_or(0)
}
