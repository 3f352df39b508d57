//! The test harness. A [`Script`] has one TCP and a clock, and plays both the peer and the program.
//!
//! A script must account for every segment that TCP sends. The harness checks the checksum, size
//! and data of each, and that no deadline is left in the past.

use std::collections::{HashMap, VecDeque};
use std::ops::{Deref, DerefMut, Range};
use std::time::Duration;

use ipxaddress::{Binding, Host, IpxAddress, NetworkNumber, Node, Scope};

use super::segments::*;
use crate::drops::{DropCounts, DropReason};
use crate::endpoint::PortManager;
use crate::network::{Arrival, IcmpError, IpOptions, LinkId, Network, Path, SendError};
use crate::tcp::{Config, Event, Info, Limits, ListenerId, Options, State, StreamId, Tcp};
use crate::wire::Protocol;
use crate::wire::checksum::PseudoHeader;
use crate::wire::tcp::{Flags, Header, Timestamps};
use crate::{Error, Instant, Random};

pub const LINK: LinkId = LinkId(0);
pub const PORT: u16 = 80;
pub const PEER_PORT: u16 = 5000;
pub const SECOND: u64 = 1000;
pub const MINUTE: u64 = 60 * SECOND;

pub fn ipx(network: u32, node: u8) -> Host {
    Host::Ipx(IpxAddress {
        network: NetworkNumber(network),
        node: Node([2, 0, 0, 0, 0, node]),
    })
}

/// A network that records the packets that TCP sends.
pub struct MockNetwork {
    pub path: Path,
    pub max_payload: usize,
    /// The delay that RIP reports for the route.
    pub path_delay: Duration,
    /// How many more packets the link accepts before it reports that it is busy.
    pub room: usize,
    pub has_route: bool,
    pub packets: VecDeque<(Path, Vec<u8>)>,
}

impl Network for MockNetwork {
    fn is_local(&self, host: Host) -> bool {
        host == self.path.local
    }

    fn is_broadcast(&self, host: Host) -> bool {
        matches!(host, Host::Ipx(address) if address.node == Node::BROADCAST)
    }

    fn source_for(&self, _: Host) -> Option<Host> {
        self.has_route.then_some(self.path.local)
    }

    fn max_payload(&self, _: Host) -> usize {
        self.max_payload
    }

    fn path_delay(&self, _: Host) -> Duration {
        self.path_delay
    }

    fn send(
        &mut self,
        _: Instant,
        _: Protocol,
        path: Path,
        _: IpOptions,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        assert!(len <= self.max_payload, "{len} bytes exceed the path MTU");
        if !self.has_route {
            return Err(SendError::NoRoute);
        }
        self.room = self.room.checked_sub(1).ok_or(SendError::Busy(LINK))?;
        let mut packet = vec![0xee; len];
        fill(&mut packet);
        self.packets.push_back((path, packet));
        Ok(())
    }
}

pub struct Script {
    tcp: Tcp,
    ports: PortManager,
    pub network: MockNetwork,
    pub now: Instant,
    pub stream: StreamId,
    pub listener: ListenerId,
    pub local_port: u16,
    pub drops: DropCounts,
    /// Why the latest segment was dropped, if it was.
    pub last_drop: Option<DropReason>,
    /// For each port of the peer, our initial sequence number and our timestamp at `started`, as
    /// they are on the wire. A script writes both as 0.
    initial_numbers: HashMap<u16, (u32, u32)>,
    started: Instant,
    /// The peer's initial sequence number.
    pub irs: u32,
    /// The peer's next sequence number, and its last ACK, window and timestamp. They fill in the
    /// fields that a script leaves out.
    peer: Seg,
    /// The sequence numbers of the next bytes that the program writes and reads.
    written: i64,
    read: i64,
}

impl Deref for Script {
    type Target = Tcp;

    fn deref(&self) -> &Tcp {
        &self.tcp
    }
}

impl DerefMut for Script {
    fn deref_mut(&mut self) -> &mut Tcp {
        &mut self.tcp
    }
}

/// A TCP with no sockets.
pub fn closed() -> Script {
    with_limits(|_| {})
}

pub fn with_limits(change: impl FnOnce(&mut Limits)) -> Script {
    with_config(|config| change(&mut config.limits))
}

pub fn with_config(change: impl FnOnce(&mut Config)) -> Script {
    let mut config = Config::default();
    change(&mut config);
    let (local, remote) = (ipx(0x2a, 1), ipx(0x2a, 2));
    let script = Script {
        tcp: Tcp::new(config, Random::new([7; 16])),
        ports: PortManager::new(Random::new([7; 16])),
        network: MockNetwork {
            path: Path { local, remote },
            max_payload: 1470,
            path_delay: Duration::ZERO,
            room: usize::MAX,
            has_route: true,
            packets: VecDeque::new(),
        },
        now: Instant::ZERO,
        stream: StreamId::default(),
        listener: ListenerId::default(),
        local_port: PORT,
        initial_numbers: HashMap::new(),
        started: Instant::ZERO,
        irs: 0,
        peer: ack(1).seq(1).window(60_000),
        drops: DropCounts::default(),
        last_drop: None,
        written: 1,
        read: 1,
    };
    // So every test that transfers 1,500 bytes also tests the wrap of sequence numbers.
    script.wrapping_at(1500)
}

pub fn listening() -> Script {
    closed().listens(8)
}

pub fn syn_received() -> Script {
    let mut tcp = listening();
    tcp.receives(syn().mss(1000).sack_permitted());
    tcp.sends(syn_ack());
    tcp
}

pub fn syn_sent() -> Script {
    let mut tcp = closed();
    tcp.connects();
    tcp.sends(syn());
    tcp
}

/// A connection with segments of 1,000 bytes, SACK, and a round trip of 100 ms, which makes the RTO
/// 300 ms.
pub fn established() -> Script {
    closed().connected_to(syn_ack().mss(1000).sack_permitted())
}

/// Like [`established`], without SACK.
pub fn established_without_sack() -> Script {
    closed().connected_to(syn_ack().mss(1000))
}

/// Like [`established`], with timestamps. Their option takes 12 bytes of the MSS.
pub fn established_with_timestamps() -> Script {
    closed().connected_to(syn_ack().mss(1012).sack_permitted().timestamp(500).echo(0))
}

impl Script {
    /// Makes both ends' 32-bit sequence numbers wrap to zero at the script's number `seq`.
    pub fn wrapping_at(mut self, seq: u32) -> Self {
        let flow = self.network.path.flow(PORT, PEER_PORT);
        self.irs = seq.wrapping_neg();
        let at_zero = self
            .secrets()
            .initial_numbers(Instant::ZERO, flow)
            .iss
            .wire();
        // The ISS clock ticks every 4 µs, so the script starts at the time that gives the wanted
        // ISS.
        let ticks = self.irs.wrapping_sub(at_zero);
        self.now = Instant::ZERO + Duration::from_micros(4 * u64::from(ticks));
        self.started = self.now;
        self
    }

    pub fn listens(mut self, backlog: usize) -> Self {
        let binding = Scope::Unspec.port(PORT);
        self.listener = self.listen(binding, backlog, Options::default()).unwrap();
        self
    }

    /// Completes an active open, in which the peer sends `answer` after 100 ms.
    pub fn connected_to(mut self, answer: Seg) -> Self {
        self.connects();
        self.sends(syn());
        self.waits(100);
        self.receives(answer);
        self.sends(ack(1));
        self.events();
        self
    }

    // The program.

    pub fn listen(
        &mut self,
        binding: Binding,
        backlog: usize,
        options: Options,
    ) -> Result<ListenerId, Error> {
        self.tcp.listen(&mut self.ports, binding, backlog, options)
    }

    pub fn close_listener(&mut self, id: ListenerId) {
        self.tcp.close_listener(&mut self.ports, id);
    }

    /// Starts an active open that does not become the script's connection. A `port` of 0 selects an
    /// ephemeral one.
    pub fn try_connect(&mut self, port: u16, peer_port: u16) -> Result<StreamId, Error> {
        let (local, remote) = (
            Scope::Unspec.port(port),
            self.network.path.remote.port(peer_port),
        );
        self.tcp.connect(
            self.now,
            &self.network,
            &mut self.ports,
            local,
            remote,
            Options::default(),
        )
    }

    /// Starts an active open from `PORT` to `PEER_PORT`, and makes it the script's connection.
    pub fn connects(&mut self) {
        self.connects_with(Options::default());
    }

    pub fn connects_with(&mut self, options: Options) {
        let (local, remote) = (
            Scope::Unspec.port(PORT),
            self.network.path.remote.port(PEER_PORT),
        );
        self.stream = (self.tcp.connect(
            self.now,
            &self.network,
            &mut self.ports,
            local,
            remote,
            options,
        ))
        .unwrap();
    }

    #[track_caller]
    pub fn accepts(&mut self) {
        self.stream = self.tcp.accept(self.listener).expect("nothing to accept");
    }

    pub fn try_write(&mut self, len: usize) -> Result<usize, Error> {
        let written = self.tcp.send(self.stream, &bytes(self.written, len))?;
        self.written += written as i64;
        Ok(written)
    }

    #[track_caller]
    pub fn writes(&mut self, len: usize) {
        assert_eq!(self.try_write(len), Ok(len));
    }

    /// Reads up to `max_len` bytes, and checks them. `Ok(0)` is end-of-file.
    pub fn reads(&mut self, max_len: usize) -> Result<usize, Error> {
        let len = self.tcp.receive_with(self.stream, |slices| {
            let all = slices.concat();
            assert!(all == bytes(self.read, all.len()), "the data is wrong");
            all.len().min(max_len)
        })?;
        self.read += len as i64;
        Ok(len)
    }

    pub fn reads_all(&mut self) -> Result<usize, Error> {
        self.reads(usize::MAX)
    }

    pub fn shuts_down(&mut self) {
        self.tcp.shutdown(self.stream);
    }

    pub fn closes(&mut self) {
        self.tcp.close(self.stream);
    }

    /// Closes with a reset, as `SO_LINGER` with a time of 0 does.
    pub fn aborts(&mut self) {
        self.tcp.abort(self.stream);
    }

    pub fn sets(&mut self, change: impl FnOnce(&mut Options)) {
        let mut options = self.connection(self.stream).unwrap().options();
        change(&mut options);
        self.tcp.set_options(self.stream, options);
    }

    /// `Ok(true)` once the handshake is complete, `Ok(false)` before, or the error that ended the
    /// connection.
    pub fn status(&self) -> Result<bool, Error> {
        self.tcp.status(self.stream)
    }

    pub fn info(&self) -> Info {
        self.connection(self.stream).unwrap().info()
    }

    /// The state of the script's connection, or of any other connection if the script has none.
    pub fn state(&self) -> State {
        let own = self.connection(self.stream).map(|it| it.info());
        (own.or_else(|| Some(self.connections().next()?.1)))
            .map_or(State::Closed, |info| info.state)
    }

    /// The sequence number of our SYN, as it was on the wire.
    pub fn iss(&self) -> u32 {
        self.initial_numbers[&PEER_PORT].0
    }

    pub fn events(&mut self) -> Vec<Event> {
        std::iter::from_fn(|| self.tcp.next_event()).collect()
    }

    /// Checks that no connection, buffer or timer is left.
    #[track_caller]
    pub fn holds_nothing(&mut self) {
        self.sends_nothing();
        let mut usage = self.usage();
        usage.listeners = 0;
        assert_eq!((usage, self.deadline()), Default::default());
    }

    // The peer.

    #[track_caller]
    pub fn receives(&mut self, segment: Seg) {
        self.receives_batch([segment]);
    }

    /// Delivers all the segments before it polls TCP for its output. Fails if a sent segment is
    /// still unchecked.
    #[track_caller]
    pub fn receives_batch(&mut self, segments: impl IntoIterator<Item = Seg>) {
        self.sends_nothing();
        for segment in segments {
            let packet = self.encode(segment);
            self.receives_packet(&packet, false);
        }
        self.polls();
    }

    pub fn receives_packet(&mut self, packet: &[u8], broadcast: bool) {
        let arrival = Arrival {
            path: self.network.path,
            link_network: NetworkNumber(0x2a),
            broadcast,
        };
        let outcome =
            (self.tcp).receive(self.now, &mut self.network, &self.ports, &arrival, packet);
        self.last_drop = outcome.err().inspect(|reason| self.drops.add(reason));
    }

    /// Delivers an ICMP error about our segment at `seq`.
    pub fn receives_icmp(&mut self, icmp: IcmpError, seq: i64) {
        let seq = self.initial_numbers[&PEER_PORT].0.wrapping_add(seq as u32);
        let ports = [PORT, PEER_PORT].map(u16::to_be_bytes).concat();
        let quoted = [&ports[..], &seq.to_be_bytes()].concat();
        self.tcp
            .on_icmp_error(self.now, self.network.path, &quoted, icmp);
    }

    /// Expects the next segment that TCP has sent to match `expected`, and returns it.
    #[track_caller]
    pub fn sends(&mut self, expected: Seg) -> Seg {
        self.polls();
        let sent = self.next_sent().expect("nothing was sent");
        assert!(
            expected.matches(&sent),
            "\nexpected {expected:?}\n but got {sent:?}"
        );
        sent
    }

    /// Expects the bytes with the sequence numbers `range`, in segments of 1,000 bytes.
    #[track_caller]
    pub fn sends_data(&mut self, range: Range<i64>) {
        for start in range.clone().step_by(1000) {
            self.sends(data(start..range.end.min(start + 1000)));
        }
    }

    /// Expects silence for exactly `millis`, and then the segment.
    #[track_caller]
    pub fn sends_after(&mut self, millis: u64, expected: Seg) {
        self.waits(millis - 1);
        self.sends_nothing();
        self.waits(1);
        self.sends(expected);
    }

    #[track_caller]
    pub fn sends_nothing(&mut self) {
        assert_eq!(self.sent(), []);
    }

    /// Takes every sent segment that the script has not checked yet.
    pub fn sent(&mut self) -> Vec<Seg> {
        self.polls();
        std::iter::from_fn(|| self.next_sent()).collect()
    }

    // Time.

    pub fn waits(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        self.polls();
        while let Some(deadline) = self.deadline().filter(|&deadline| deadline <= end) {
            self.now = deadline;
            self.polls();
        }
        self.now = end;
    }

    fn polls(&mut self) {
        self.tcp.poll(self.now, &mut self.network);
        assert!(self.deadline().is_none_or(|deadline| deadline > self.now));
    }

    // Conversion between the script's relative numbers and real packets.

    pub fn encode(&mut self, segment: Seg) -> Vec<u8> {
        let port = segment.port.unwrap_or(PEER_PORT);
        let (iss, timestamp_base) = self.initial_numbers.get(&port).copied().unwrap_or_default();
        // Converts a script's number for one of our bytes to its number on the wire.
        let ours = |seq: i64| iss.wrapping_add(seq as u32);
        let peer = &mut self.peer;
        let seq = segment.seq.or(peer.seq).unwrap();
        let fin = segment.flags.contains(Flags::FIN);
        peer.seq = peer
            .seq
            .max(Some(seq + segment.len as i64 + i64::from(fin)));
        peer.ack = segment.ack.or(peer.ack);
        peer.window = segment.window.or(peer.window);
        peer.timestamp = segment.timestamp.or(peer.timestamp);

        let mut header = Header {
            source_port: port,
            destination_port: self.local_port,
            seq: self.irs.wrapping_add(seq as u32),
            ack: ours(peer.ack.unwrap()),
            flags: segment.flags,
            window: peer.window.unwrap(),
            urgent: u16::from(segment.flags.contains(Flags::URG)),
            ..Header::default()
        };
        header.options.mss = segment.mss;
        header.options.window_scale = segment.shift;
        header.options.sack_permitted = segment.sack_permitted;
        header.options.timestamps = peer.timestamp.map(|value| Timestamps {
            value: value as u32,
            echo: (segment.echo).map_or(0, |echo| timestamp_base.wrapping_add(echo as u32)),
        });
        let blocks = segment.sack.iter().flatten();
        header.options.sack = blocks.map(|b| (ours(b.start), ours(b.end))).collect();

        let first_byte = seq + i64::from(segment.flags.contains(Flags::SYN));
        let mut packet = vec![0; header.wire_len()];
        packet.extend(&segment.raw_options);
        packet.extend(bytes(first_byte, segment.len));
        let pseudo = pseudo_header(self.network.path.remote, self.network.path.local);
        header.emit(&pseudo, &mut packet);
        // Extend the data offset (byte 12) over the raw options, and compute the checksum (bytes 16
        // and 17) again.
        packet[12] += ((segment.raw_options.len() / 4) as u8) << 4;
        packet[16..18].fill(0);
        let checksum = pseudo.checksum(&packet);
        packet[16..18].copy_from_slice(&checksum.to_be_bytes());
        packet
    }

    fn next_sent(&mut self) -> Option<Seg> {
        let (path, packet) = self.network.packets.pop_front()?;
        let pseudo = pseudo_header(path.local, path.remote);
        let (header, data) = Header::parse(&pseudo, &packet).unwrap();
        let (port, option) = (header.destination_port, header.options.timestamps);
        if header.flags.contains(Flags::SYN) && !self.initial_numbers.contains_key(&port) {
            let flow = path.flow(header.source_port, port);
            let offset = self
                .secrets()
                .initial_numbers(self.now, flow)
                .timestamp_offset;
            let timestamp_base = offset.wrapping_add((self.started.as_micros() / 1000) as u32);
            self.initial_numbers
                .insert(port, (header.seq, timestamp_base));
        }
        let (iss, timestamp_base) = self.initial_numbers.get(&port).copied().unwrap_or_default();
        let since = |origin: u32, number: u32| i64::from(number.wrapping_sub(origin) as i32);
        let theirs = |seq| since(self.irs, seq);
        let seq = since(iss, header.seq);
        assert!(data == bytes(seq, data.len()), "the data at {seq} is wrong");
        let blocks = header.options.sack.iter();
        Some(Seg {
            flags: header.flags,
            len: data.len(),
            seq: Some(seq),
            ack: Some(theirs(header.ack)),
            window: Some(header.window),
            mss: header.options.mss,
            shift: header.options.window_scale,
            sack_permitted: header.options.sack_permitted,
            sack: Some(blocks.map(|&(l, r)| theirs(l)..theirs(r)).collect()),
            timestamp: option.map(|option| since(timestamp_base, option.value)),
            echo: option.map(|option| option.echo.into()),
            raw_options: Vec::new(),
            port: Some(port),
        })
    }
}

fn pseudo_header(source: Host, destination: Host) -> PseudoHeader {
    PseudoHeader {
        protocol: Protocol::Tcp,
        source,
        destination,
    }
}
