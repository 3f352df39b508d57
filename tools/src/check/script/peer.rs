//! [`Peer`]: the stack under test, as the script of a check sees it.

use std::collections::VecDeque;
use std::time::Duration;

use ipxcontrol::network::Diversion;
use ipxstack::address::{IpxAddress, Node};
use ipxstack::wire::tcp::{CHECKSUM_OFFSET, Flags};
use ipxstack::wire::{Protocol, ipx};

use super::build::Alterations;
use super::packet::Packet;
use super::reassembly::Reassembler;
use super::segment::Segment;
use super::trace::Trace;
use super::wire::{Step, Wire, fail, skip};

/// How many received packets are kept for [`Peer::expect_of_all_received`]. Later ones are not
/// kept. A run of `ipx check` receives about a thousand.
const MAX_HISTORY: usize = 4096;

/// Packets that are already queued are still read after a deadline, but only for this long. Without
/// a limit, a peer that floods us would prolong a wait for ever.
const GRACE: Duration = Duration::from_secs(1);

/// How many of the latest resets are kept for [`Peer::repeat_resets`].
const MAX_RESETS: usize = 4;

/// A node address (the six bytes that identify a station) that is very unlikely to be in use,
/// derived from one that is.
pub fn other_node(mut node: Node) -> Node {
    node.0[2] ^= 0x55;
    node
}

/// Sends packets to the stack under test, and receives and records its answers.
pub struct Peer {
    wire: Box<dyn Wire>,
    pub address: IpxAddress,
    /// The port of the peer's echo service.
    pub echo_port: u16,
    /// Our address and ports, and the MTUs on the way to the peer.
    pub route: Diversion,
    pub(super) random: fastrand::Rng,
    /// The smoothed time that the peer takes to answer.
    round_trip: Duration,
    /// The port that the script is using now. Packets for the other ports in `route.ports` are left
    /// over from earlier connections and datagrams.
    port: u16,
    check_name: &'static str,
    check_started: Duration,
    pub(super) trace: Trace,
    reassembler: Reassembler,
    /// A datagram that the last fragment completed, and that the script has not received yet.
    reassembled: Option<Packet>,
    /// The latest resets with which we have ended connections, as IPX packets.
    resets: VecDeque<Vec<u8>>,
    /// The first `MAX_HISTORY` packets that the peer has sent during the run, each with the name of
    /// the check at that time.
    history: Vec<(&'static str, Packet)>,
}

impl Peer {
    pub fn new(
        wire: Box<dyn Wire>,
        address: IpxAddress,
        echo_port: u16,
        route: Diversion,
        mut random: fastrand::Rng,
    ) -> Self {
        Self {
            wire,
            address,
            echo_port,
            port: random.u16(route.ports.clone()),
            route,
            random,
            round_trip: Duration::ZERO,
            check_name: "",
            check_started: Duration::ZERO,
            trace: Trace::default(),
            reassembler: Reassembler::default(),
            reassembled: None,
            resets: VecDeque::new(),
            history: Vec::new(),
        }
    }

    /// Starts a new trace (the record of the packets sent and received) for the check `name`.
    pub fn begin(&mut self, name: &'static str) {
        (self.check_name, self.check_started) = (name, self.now());
        (self.trace, self.reassembler, self.reassembled) = Default::default();
    }

    /// The packets of the current check, with one line of text for each.
    pub fn exchange(&self) -> Vec<String> {
        self.trace.lines(self.route.source, self.address)
    }

    /// The time since the run began.
    pub fn now(&self) -> Duration {
        self.wire.now()
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trip
    }

    /// Records that the peer has just answered a packet that was sent at the time `sent`.
    pub fn sample_round_trip(&mut self, sent: Duration) {
        let sample = self.now() - sent;
        self.round_trip = match self.round_trip {
            Duration::ZERO => sample,
            smoothed => (smoothed + sample) / 2,
        };
    }

    /// How long to wait for an answer that the peer should send at once.
    pub fn answer_timeout(&self) -> Duration {
        Duration::from_secs(2) + 4 * self.round_trip
    }

    /// How long to wait for one of the peer's timers. The longest initial retransmission timeout in
    /// common use is that of BSD's TCP, 6 s.
    pub fn timer_timeout(&self) -> Duration {
        Duration::from_secs(7) + 4 * self.round_trip
    }

    /// How long to wait before concluding that the peer has rightly sent nothing.
    pub fn quiet_time(&self) -> Duration {
        Duration::from_millis(100) + 2 * self.round_trip
    }

    /// A port on which the peer is unlikely to have a service. IANA has assigned neither 4 nor 6.
    pub fn closed_port(&self) -> u16 {
        if self.echo_port == 4 { 6 } else { 4 }
    }

    /// Skips the check unless the peer is on our Ethernet. Only there does a packet with altered
    /// IPX addresses still reach the peer, without reaching any other station.
    pub fn skip_unless_on_ethernet(&self) -> Step {
        match self.route.is_on_ethernet {
            true => Ok(()),
            false => skip("the peer is not on the same Ethernet as this node"),
        }
    }

    /// Moves on to our next port, and returns it. From now on, `receive` hides the packets for the
    /// previous port from the script.
    pub fn next_port(&mut self) -> u16 {
        self.port = self.port_after(self.port);
        self.port
    }

    /// The port that follows `port` in our range, which wraps around.
    pub(super) fn port_after(&self, port: u16) -> u16 {
        match port == *self.route.ports.end() {
            true => *self.route.ports.start(),
            false => port + 1,
        }
    }

    /// The header of a normal packet to the peer, from and to the IPX socket number `socket`.
    pub fn header(&self, socket: u16) -> ipx::Header {
        ipx::Header {
            hops: 0,
            packet_type: ipx::PACKET_EXCHANGE,
            destination: self.address,
            destination_socket: socket,
            source: self.route.source,
            source_socket: socket,
        }
    }

    /// Sends an IPX packet with exactly this header and payload.
    pub fn send(&mut self, header: &ipx::Header, payload: &[u8]) -> Step {
        self.send_bytes(&Alterations::default().packet(header, payload))
    }

    pub(super) fn send_bytes(&mut self, bytes: &[u8]) -> Step {
        if let Some(packet) = Packet::parse(bytes) {
            // `true` marks the packet as sent, and `false` would mark it as received.
            self.trace
                .record(self.now() - self.check_started, true, packet);
        }
        Ok(self.wire.send(bytes)?)
    }

    /// Ends a connection with a reset that is not part of the check, and so is left out of the
    /// trace.
    pub(super) fn reset(&mut self, [source_port, destination_port]: [u16; 2], seq: u32) -> Step {
        let reset = Segment {
            source_port,
            destination_port,
            seq,
            flags: Flags::RST,
            ..Segment::default()
        };
        let packet = self.tcp_packet(&reset, Alterations::default());
        self.wire.send(&packet)?;
        self.resets.push_front(packet);
        self.resets.truncate(MAX_RESETS);
        Ok(())
    }

    /// Sends the latest resets again. If one was lost, a peer that supports only one connection
    /// would still have the old one open, and would refuse the connections of all later checks.
    pub(super) fn repeat_resets(&mut self) -> Step {
        Ok((self.resets.iter()).try_for_each(|packet| self.wire.send(packet))?)
    }

    /// Sends a segment whose every field the caller has filled in.
    pub fn send_segment(&mut self, segment: &Segment, alterations: Alterations) -> Step {
        self.send_bytes(&self.tcp_packet(segment, alterations))
    }

    fn tcp_packet(&self, segment: &Segment, alterations: Alterations) -> Vec<u8> {
        let header = alterations.header(self.header(Protocol::Tcp.ipx_socket()));
        let mut bytes = segment.emit();
        alterations.finish(&header, &mut bytes, CHECKSUM_OFFSET);
        alterations.packet(&header, &bytes)
    }

    /// Waits for the next packet that is not for one of our earlier ports, until the time
    /// `deadline`. Each fragment is returned as it arrives. After the one that completes a
    /// datagram, the next call returns the reassembled datagram.
    pub fn receive(&mut self, deadline: Duration) -> Step<Option<Packet>> {
        while let Some(packet) = self.next_packet(deadline)? {
            let segment = packet.tcp();
            let port = (segment.as_ref().map(|segment| segment.destination_port))
                .or_else(|| Some(packet.udp()?.destination_port));
            // Skip the traffic of other programs that use the daemon. Also skip the peer's answers
            // to a check that used `other_node` to forge our source address.
            if port.is_some_and(|port| !self.route.ports.contains(&port))
                || packet.header.destination.node == other_node(self.route.source.node)
            {
                continue;
            }
            if self.history.len() < MAX_HISTORY {
                self.history.push((self.check_name, packet.clone()));
            }
            if port.is_none_or(|port| port == self.port) {
                (self.trace).record(self.now() - self.check_started, false, packet.clone());
                return Ok(Some(packet));
            }
            // The packet is for one of our earlier ports. Answer as a closed port does, so that a
            // peer that supports only one connection is free for the next.
            if let Some(old) = segment.filter(|it| it.has(Flags::ACK) && !it.has(Flags::RST)) {
                self.reset([old.destination_port, old.source_port], old.ack)?;
            }
        }
        Ok(None)
    }

    /// Returns the datagram that the last fragment completed, if any, or else the next packet from
    /// the wire.
    fn next_packet(&mut self, deadline: Duration) -> Step<Option<Packet>> {
        while self.reassembled.is_none() && self.now() < deadline + GRACE {
            let Some(bytes) = self.wire.receive(deadline)? else {
                break;
            };
            if let Some(packet) = Packet::parse(&bytes) {
                self.reassembled = self.reassembler.add(&packet);
                return Ok(Some(packet));
            }
        }
        Ok(self.reassembled.take())
    }

    /// Waits up to `timeout` for a packet that `select` accepts, and returns `select`'s result.
    pub fn wait_for<T>(
        &mut self,
        timeout: Duration,
        mut select: impl FnMut(Packet) -> Option<T>,
    ) -> Step<Option<T>> {
        let deadline = self.now() + timeout;
        while let Some(packet) = self.receive(deadline)? {
            if let Some(selected) = select(packet) {
                return Ok(Some(selected));
            }
        }
        Ok(None)
    }

    /// Lets time pass. What arrives is recorded as usual, but is not returned to the script.
    pub fn pause(&mut self, time: Duration) -> Step {
        self.wait_for(time, |_| None::<()>).map(drop)
    }

    /// Judges the packets that the peer has sent so far in the run. Each one that `applies` selects
    /// must pass `is_right`, which `expected` describes. The check is skipped if no packet is
    /// selected.
    pub fn expect_of_all_received(
        &mut self,
        applies: impl Fn(&Packet) -> bool,
        expected: &str,
        is_right: impl Fn(&Packet) -> bool,
    ) -> Step {
        let mut selected = self.history.iter().filter(|(_, it)| applies(it)).peekable();
        if selected.peek().is_none() {
            return skip("the peer has sent no such packet");
        }
        let Some((check, packet)) = selected.find(|(_, it)| !is_right(it)) else {
            return Ok(());
        };
        // Show the wrong packet in this check's trace, as received (`false`) at time 0.
        self.trace.record(Duration::ZERO, false, packet.clone());
        fail(expected, format!("this packet, during the check {check}"))
    }
}

/// The text for the `got` argument of `fail` when nothing arrived within `timeout`.
pub(super) fn none_within(timeout: Duration) -> String {
    format!("none within {:.1} s", timeout.as_secs_f64())
}
