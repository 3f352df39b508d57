//! Serves DNS over TCP (RFC 7766) at an address behind a TUN device. The daemon uses it for its
//! gateways, the TUN devices through which the kernel reaches IPX. So does `ipx-relay`, the helper
//! process that gives a program in its own network namespace the host's DNS.
//!
//! The kernel routes the name server's address to the TUN device. The address is therefore not
//! local, and no kernel socket can listen on it. Instead, a separate instance of our userspace
//! [`Stack`] (the *private stack*) has that address on its only link, and gets the kernel's packets
//! for it. That stack also answers `ping`.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipxstack::address::Scope;
use ipxstack::gateway::Answer;
use ipxstack::network::LinkId;
use ipxstack::tcp::{self, ListenerId, StreamId, Tcp};
use ipxstack::wire::{Protocol, icmp, ipv4};
use ipxstack::{Error, Instant, LinkConfig, NAME_WAIT, Stack};

const DNS_PORT: u16 = 53;

/// The most open connections. At this limit, a new connection replaces the one that has been idle
/// for longest.
const MAX_CONNECTIONS: usize = 32;

/// A connection is reset if no whole query arrives on it for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// The size of the length field that precedes each message.
const PREFIX_LEN: usize = 2;

/// The longest query.
const MAX_QUERY_LEN: usize = 1024;

/// The size of each connection's send and receive buffers.
const BUFFER_LEN: usize = 4096;

/// The interval at which a query is retried after [`Answer::Later`].
const RETRY: Duration = Duration::from_millis(20);

/// A function that answers a query. Its response may have at most 65,535 bytes. The second argument
/// says whether it may return `Answer::Later`, to give SAP (IPX's Service Advertising Protocol)
/// time to find the name. The third is state for the function's own use. That starts as
/// `State::default()` for each query, and is kept while that query is retried.
type Respond<'a, State> = &'a mut dyn FnMut(&[u8], bool, &mut State) -> Answer;

/// The TCP side of a name server. `State` is what the caller keeps for each unanswered query.
pub struct TcpNameServer<State = ()> {
    stack: Stack,
    link: LinkId,
    listener: ListenerId,
    connections: Vec<Connection<State>>,
    /// When `serve` must next run, apart from the stack's own timers.
    next_check: Option<Instant>,
}

/// One client. Its queries are answered one at a time, in order.
struct Connection<State> {
    id: StreamId,
    /// As much of the next query as has arrived, with its length prefix.
    query: Vec<u8>,
    state: State,
    /// The rest of the previous response, for which the send buffer has had no room.
    unsent: Vec<u8>,
    /// When the connection was accepted, or its latest query had fully arrived.
    last_query: Instant,
}

/// Why no further query can be answered on a connection now.
enum Pause {
    /// It waits for the client to send or to read.
    Blocked,
    /// The answer to its query was `Answer::Later`.
    WaitingForAnswer,
    /// The client has closed its direction.
    Finished,
    /// The connection was reset, or the client sent something other than a query.
    Failed,
}

impl From<Error> for Pause {
    fn from(error: Error) -> Self {
        match error {
            Error::WouldBlock => Self::Blocked,
            _ => Self::Failed,
        }
    }
}

impl TcpNameServer {
    /// Whether a packet from the kernel is for the private stack at `address`: TCP or ICMP.
    pub fn wants(address: Ipv4Addr, packet: &[u8]) -> bool {
        // Every packet comes here, so look at its destination before parsing it.
        const DESTINATION: std::ops::Range<usize> = 16..20;
        packet.get(DESTINATION) == Some(&address.octets())
            && ipv4::Header::parse(packet).is_ok_and(|(header, _)| {
                [Protocol::Tcp.ip_number(), icmp::PROTOCOL].contains(&header.protocol)
            })
    }
}

impl<State: Default> TcpNameServer<State> {
    /// A server on port 53 of `address`.
    pub fn new(address: Ipv4Addr) -> anyhow::Result<Self> {
        let (mut config, mut seed) = (ipxstack::Config::default(), [0; 16]);
        config.tcp.limits = tcp::Limits {
            connections: 8 * MAX_CONNECTIONS,
            half_open: MAX_CONNECTIONS,
            backlog: 2 * MAX_CONNECTIONS,
            time_wait: MAX_CONNECTIONS,
            orphans: MAX_CONNECTIONS,
            buffer: BUFFER_LEN,
            ..config.tcp.limits
        };
        getrandom::fill(&mut seed)?;
        let mut stack = Stack::new(config, seed);
        let link = stack.add_link(LinkConfig::tun(address.into()));
        let mut options = tcp::Options::default();
        options.no_delay = true;
        // `usize::MAX` is the backlog, which `limits.backlog` above then caps.
        let listener = stack.tcp_listen(Scope::Unspec.port(DNS_PORT), usize::MAX, options)?;
        Ok(Self {
            stack,
            link,
            listener,
            connections: Vec::new(),
            next_check: None,
        })
    }

    /// Takes a packet from the kernel. [`serve`](Self::serve) must follow.
    pub fn receive(&mut self, now: Instant, packet: &[u8]) {
        self.stack.receive(now, self.link, packet);
        self.next_check = Some(now);
    }

    /// When [`serve`](Self::serve) must next run.
    pub fn deadline(&self) -> Option<Instant> {
        self.next_check
            .into_iter()
            .chain(self.stack.deadline())
            .min()
    }

    /// Answers the queries that have arrived, and passes the packets for the kernel to `write`.
    pub fn serve(&mut self, now: Instant, respond: Respond<State>, mut write: impl FnMut(&[u8])) {
        if self.deadline().is_none_or(|deadline| now < deadline) {
            return;
        }
        self.accept(now);
        let (tcp, mut next_check) = (self.stack.tcp(), None::<Instant>);
        // There are few connections, so discard the stack's events and visit every connection.
        while tcp.next_event().is_some() {}
        self.connections.retain_mut(|connection| {
            let Err(pause) = connection.answer_queries(now, tcp, respond);
            let expiry = connection.last_query + IDLE_TIMEOUT;
            let next = match pause {
                Pause::WaitingForAnswer => now + RETRY,
                Pause::Blocked if now < expiry => expiry,
                Pause::Finished => {
                    tcp.close(connection.id);
                    return false;
                }
                Pause::Blocked | Pause::Failed => {
                    tcp.abort(connection.id);
                    return false;
                }
            };
            next_check = Some(next_check.map_or(next, |other| other.min(next)));
            true
        });
        self.next_check = next_check;
        self.stack.poll(now);
        self.stack.transmit(self.link, |packet| {
            write(packet);
            // The packet was taken, so the stack may pass the next one.
            true
        });
    }

    fn accept(&mut self, now: Instant) {
        let tcp = self.stack.tcp();
        while let Some(id) = tcp.accept(self.listener) {
            if self.connections.len() == MAX_CONNECTIONS
                && let Some(idlest) =
                    (0..MAX_CONNECTIONS).min_by_key(|&n| self.connections[n].last_query)
            {
                tcp.abort(self.connections.remove(idlest).id);
            }
            self.connections.push(Connection {
                id,
                query: Vec::new(),
                state: State::default(),
                unsent: Vec::new(),
                last_query: now,
            });
        }
    }
}

impl<State: Default> Connection<State> {
    /// Answers queries until the connection must pause, at the latest when its receive buffer is
    /// empty. The reason is returned as the error, so the result is never `Ok`.
    fn answer_queries(
        &mut self,
        now: Instant,
        tcp: &mut Tcp,
        respond: Respond<State>,
    ) -> Result<Infallible, Pause> {
        loop {
            while !self.unsent.is_empty() {
                let sent = tcp.send(self.id, &self.unsent)?;
                self.unsent.drain(..sent);
            }
            self.read_query(now, tcp)?;
            let may_wait = now - self.last_query < NAME_WAIT;
            let response = match respond(&self.query[PREFIX_LEN..], may_wait, &mut self.state) {
                Answer::Now(response) => response,
                Answer::Later => return Err(Pause::WaitingForAnswer),
                Answer::Never => return Err(Pause::Failed),
            };
            let len = u16::try_from(response.len()).or(Err(Pause::Failed))?;
            self.unsent = [&len.to_be_bytes(), &response[..]].concat();
            self.query.clear();
            self.state = State::default();
        }
    }

    /// Reads until `query` is complete.
    fn read_query(&mut self, now: Instant, tcp: &mut Tcp) -> Result<(), Pause> {
        loop {
            let len = (self.query.first_chunk()).map_or(0, |&len| u16::from_be_bytes(len).into());
            if len > MAX_QUERY_LEN {
                return Err(Pause::Failed);
            }
            let missing = PREFIX_LEN + len - self.query.len();
            if missing == 0 {
                return Ok(());
            }
            let taken = tcp.receive_with(self.id, |slices| {
                let before = self.query.len();
                self.query
                    .extend(slices.into_iter().flatten().take(missing));
                self.query.len() - before
            })?;
            if taken == 0 {
                return Err(Pause::Finished);
            }
            // Record the time once the whole query has arrived. While `len` is 0, the bytes just
            // read were only the length prefix.
            if taken == missing && len > 0 {
                self.last_query = now;
            }
        }
    }
}
