//! A node (one stack), the socket calls that its program can make, and the invariants that must
//! hold for any input.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::num::NonZero;
use std::time::Duration;

use arbitrary::Arbitrary;
use ipxstack::address::{Endpoint, Host, IpxAddress, Scope};
use ipxstack::network::LinkId;
use ipxstack::tcp::{Event, KeepAlive, ListenerId, Options, StreamId};
use ipxstack::udp::SocketId;
use ipxstack::{Config, Instant, LinkConfig, Stack};

const PORT: u16 = 7;
const MTU: usize = 600;
static DATA: [u8; 1 << 16] = [0x55; 1 << 16];

/// A socket call. `over_ip` selects IPv4 instead of IPX, `looped` the node's own address instead of
/// the peer's, and `closed_port` a port without a socket. `stream` selects a TCP connection.
#[derive(Debug, Arbitrary)]
pub enum Call {
    Connect {
        over_ip: bool,
        looped: bool,
        closed_port: bool,
    },
    Send {
        stream: u8,
        len: u16,
    },
    Receive {
        stream: u8,
        len: u16,
    },
    Shutdown {
        stream: u8,
    },
    Close {
        stream: u8,
    },
    Abort {
        stream: u8,
    },
    SetOptions {
        stream: u8,
        no_delay: bool,
        keep_alive: bool,
        user_timeout: Option<u8>,
        cork: bool,
        thin_linear_timeouts: bool,
        /// In units of 100 bytes a second, so that a full buffer drains within minutes.
        pacing_rate: u8,
        unsent_limit: u16,
    },
    /// `MSG_OOB`. The urgent byte may be one that is never written.
    SetUrgent {
        stream: u8,
        upcoming: Option<u16>,
    },
    SendDatagram {
        over_ip: bool,
        looped: bool,
        closed_port: bool,
        len: u16,
    },
    ConnectDatagrams {
        over_ip: bool,
    },
}

pub struct Node {
    pub sent: VecDeque<Vec<u8>>,
    stack: Stack,
    /// The last byte of the peer's address, and of this node's.
    numbers: [u8; 2],
    ethernet: LinkId,
    tun: LinkId,
    listener: ListenerId,
    socket: SocketId,
    streams: Vec<StreamId>,
}

fn ipx(number: u8) -> IpxAddress {
    [0, 0, 0, 0x2a, 2, 0, 0, 0, 0, number].into()
}

impl Node {
    pub fn new(own: u8, peer: u8) -> Self {
        // Limits small enough for a short input to reach.
        let mut config = Config::default();
        config.tcp.limits.connections = 12;
        config.tcp.limits.half_open = 2;
        config.tcp.limits.time_wait = 2;
        config.tcp.limits.orphans = 3;
        config.tcp.limits.buffer = 16 << 10;
        config.tcp.limits.memory = 128 << 10;
        let mut stack = Stack::new(config, [own; 16]);

        let mut link = LinkConfig::ethernet(ipx(own).network, ipx(own).node);
        (link.mtu, link.ipv4) = (MTU, format!("10.0.0.{own}/24").parse().ok());
        let mut tun = LinkConfig::tun("10.0.1.1/24".parse().unwrap());
        tun.mtu = MTU;
        let binding = Scope::Unspec.port(PORT);
        Self {
            sent: VecDeque::new(),
            numbers: [peer, own],
            ethernet: stack.add_link(link),
            tun: stack.add_link(tun),
            listener: stack.tcp_listen(binding, 4, Options::default()).unwrap(),
            socket: stack.udp_bind(binding).unwrap(),
            streams: Vec::new(),
            stack,
        }
    }

    pub fn receive(&mut self, now: Instant, frame: &[u8]) {
        self.stack.receive(now, self.ethernet, frame);
    }

    pub fn receive_on_tun(&mut self, now: Instant, packet: &[u8]) {
        self.stack.receive(now, self.tun, packet);
    }

    fn endpoint(&self, over_ip: bool, looped: bool, closed_port: bool) -> Endpoint {
        let number = self.numbers[usize::from(looped)];
        let host = match over_ip {
            true => Host::Inet(Ipv4Addr::new(10, 0, 0, number)),
            false => Host::Ipx(ipx(number)),
        };
        host.port(PORT + u16::from(closed_port))
    }

    /// Makes a socket call. Errors are ignored, and the stream may already be closed.
    pub fn call(&mut self, now: Instant, call: Call) {
        let at = |n: u8| self.streams.get(usize::from(n) % self.streams.len().max(1));
        let id = |n: u8| at(n).copied().unwrap_or_default();
        match call {
            Call::Connect {
                over_ip,
                looped,
                closed_port,
            } => {
                let (from, to) = (
                    Scope::Unspec.port(0),
                    self.endpoint(over_ip, looped, closed_port),
                );
                (self.streams).extend(self.stack.tcp_connect(now, from, to, Options::default()));
            }
            Call::Send { stream, len } => {
                _ = self.stack.tcp().send(id(stream), &DATA[..len.into()])
            }
            Call::Receive { stream, len } => {
                // Like the daemon, stop before an urgent byte, and then take it alone.
                let before_urgent = self.stack.tcp().bytes_before_urgent(id(stream));
                let len = before_urgent.map_or(len.into(), |before| before.max(1).min(len.into()));
                let take = |[a, b]: [&[u8]; 2]| (a.len() + b.len()).min(len);
                _ = self.stack.tcp().receive_with(id(stream), take);
            }
            Call::Shutdown { stream } => self.stack.tcp().shutdown(id(stream)),
            Call::Close { stream } => self.stack.tcp().close(id(stream)),
            Call::Abort { stream } => self.stack.tcp().abort(id(stream)),
            Call::SetOptions {
                stream,
                no_delay,
                keep_alive,
                user_timeout,
                cork,
                thin_linear_timeouts,
                pacing_rate,
                unsent_limit,
            } => {
                let mut options = Options::default();
                options.no_delay = no_delay;
                options.keep_alive = keep_alive.then(KeepAlive::default);
                options.user_timeout = user_timeout.map(|secs| Duration::from_secs(secs.into()));
                (options.cork, options.thin_linear_timeouts) = (cork, thin_linear_timeouts);
                options.max_pacing_rate = NonZero::new(100 * u32::from(pacing_rate));
                options.unsent_limit = NonZero::new(unsent_limit.into());
                self.stack.tcp().set_options(id(stream), options);
            }
            Call::SetUrgent { stream, upcoming } => {
                (self.stack.tcp()).set_urgent(id(stream), upcoming.map(usize::from))
            }
            Call::SendDatagram {
                over_ip,
                looped,
                closed_port,
                len,
            } => {
                let (to, data) = (
                    self.endpoint(over_ip, looped, closed_port),
                    &DATA[..len.into()],
                );
                _ = self.stack.udp_send(now, self.socket, to, data);
            }
            Call::ConnectDatagrams { over_ip } => {
                _ = (self.stack).udp_connect(self.socket, self.endpoint(over_ip, false, false));
            }
        }
    }

    /// Polls the node until it is idle at `now`, and panics if it never becomes idle.
    pub fn poll(&mut self, now: Instant) {
        for _ in 0..1000 {
            self.stack.poll(now);
            while let Some(event) = self.stack.tcp().next_event() {
                if let Event::Listener(id) = event {
                    (self.streams).extend(std::iter::from_fn(|| self.stack.tcp().accept(id)));
                }
            }
            while self.stack.udp().next_datagram().is_some() {}
            self.stack.transmit(self.tun, |packet| {
                assert!(packet.len() <= MTU);
                true
            });
            self.stack.transmit(self.ethernet, |frame| {
                // From Ethernet's minimum frame up to its header plus the MTU.
                assert!((60..=14 + MTU).contains(&frame.len()));
                self.sent.push_back(frame.to_vec());
                true
            });
            if self.stack.deadline().is_none_or(|deadline| deadline > now) {
                return;
            }
        }
        panic!("the deadline stays in the past");
    }

    /// Closes every socket and stops delivering frames. All connections, timers and buffers must
    /// then expire.
    pub fn finish(mut self, mut now: Instant) {
        self.stack.tcp_close_listener(self.listener);
        self.streams
            .drain(..)
            .for_each(|id| self.stack.tcp().close(id));
        let end = now + Duration::from_secs(3600);
        while let Some(deadline) = self.stack.deadline() {
            assert!(deadline < end, "a timer outlives its program by an hour");
            now = now.max(deadline);
            self.poll(now);
        }
        let usage = self.stack.tcp().usage();
        assert_eq!((usage.connections, usage.buffer_bytes), (0, 0));
        assert_eq!(self.stack.reassembly_bytes(), 0);
    }
}
