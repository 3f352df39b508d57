//! A node against a scripted peer, whose packets are those of Novell's and Linux's SPX.
//!
//! Each packet is written as a tuple, such as `(SYSTEM, 0, 0, 0, 31)`: control bits, datastream
//! type (the application's tag), sequence number, acknowledgement number and allocation. The
//! allocation is the highest sequence number that the packet's sender will accept. The node's
//! receive window is 32 packets, so its first allocation is 31. The peer's is usually 3. A packet
//! of 576 bytes holds 534 bytes of data, and one of 1,500 bytes holds 1,458.

use std::time::Duration;

use ipxaddress::IpxAddress;

use super::{ConnectionId, MAX_MESSAGE, Message, State};
use crate::network::LinkId;
use crate::wire::ipx;
use crate::wire::spx::{Control, Header};
use crate::{Config, Error, Instant, LinkConfig, Stack};

const SOCKET: u16 = 0x8060;
const BACKLOG: usize = 5;
const PEERS_SOCKET: u16 = 0x4003;
const PEERS_ID: u16 = 0x1234;

// Values of the control field.
/// A system packet that asks for an acknowledgement: a connection request, or a probe.
const SYSTEM_SEND_ACK: u8 = 0xc0;
/// A system packet, which has no data. With this bit alone, it is an acknowledgement.
const SYSTEM: u8 = 0x80;
/// Data that asks for an acknowledgement.
const DATA: u8 = 0x40;
/// Like [`DATA`], and the end of its message.
const LAST: u8 = 0x50;
/// The bits by which a peer offers SPX II, a later version of the protocol.
const SPX_II_BITS: u8 = 0x0c;

// The reserved datastream types.
const END_OF_CONNECTION: u8 = 0xfe;
const END_OF_CONNECTION_ACK: u8 = 0xff;

/// The destination id in a connection request.
const UNKNOWN_ID: u16 = 0xffff;

/// An address on network 0x2a. The node under test is 1, and its peer is 2.
fn address(node: u8) -> IpxAddress {
    format!("2a.0200000000{node:02}").parse().unwrap()
}

struct Fixture {
    stack: Stack,
    link: LinkId,
    now: Instant,
    /// The node's id for the connection.
    id: u16,
    /// The last byte of the peer's node number, and the peer's socket.
    from: (u8, u16),
}

/// The fields of an SPX header: control, datastream, sequence, acknowledgement and allocation.
/// The allocation is the highest sequence number that the sender of the header will accept.
type Fields = (u8, u8, u16, u16, u16);

impl Fixture {
    fn new() -> Self {
        let mut stack = Stack::new(Config::default(), [1; 16]);
        let link = stack.add_link(LinkConfig::ethernet(address(1).network, address(1).node));
        Self {
            stack,
            link,
            now: Instant::ZERO,
            id: UNKNOWN_ID,
            from: (2, PEERS_SOCKET),
        }
    }

    /// A connection that the peer has opened, with a receive window of four packets.
    fn established() -> (Self, ConnectionId) {
        let mut fixture = Self::new();
        fixture.stack.spx().listen(SOCKET, BACKLOG).unwrap();
        fixture.receives((SYSTEM_SEND_ACK, 0, 0, 0, 3), b"");
        assert_eq!(fixture.sent(), [(SYSTEM, 0, 0, 0, 31)]);
        let id = fixture.stack.spx().accept(SOCKET).unwrap();
        fixture.id = fixture.stack.spx().table.connections[id].local_id;
        (fixture, id)
    }

    /// Gives the node a packet from the peer.
    fn receives(
        &mut self,
        (control, datastream, sequence, acknowledgement, allocation): Fields,
        data: &[u8],
    ) {
        let numbers =
            [PEERS_ID, self.id, sequence, acknowledgement, allocation].map(u16::to_be_bytes);
        self.receives_bytes(&[&[control, datastream], numbers.as_flattened(), data].concat());
    }

    /// Gives the node an Ethernet II frame (type 0x8137) with an IPX packet of SPX's type, 5.
    fn receives_bytes(&mut self, bytes: &[u8]) {
        let header = ipx::Header {
            hops: 0,
            packet_type: 5,
            destination: address(1),
            destination_socket: SOCKET,
            source: address(self.from.0),
            source_socket: self.from.1,
        };
        let mut packet = vec![0; ipx::HEADER_LEN + bytes.len()];
        header.emit(&mut packet).copy_from_slice(bytes);
        let frame = [
            &address(1).node.0[..],
            &header.source.node.0,
            &[0x81, 0x37],
            &packet,
        ]
        .concat();
        self.stack.receive(self.now, self.link, &frame);
    }

    /// The IPX and SPX headers of the packets that the node sends now. Each follows the 14 bytes of
    /// an Ethernet header.
    fn headers(&mut self) -> Vec<(ipx::Header, Header)> {
        let mut sent = Vec::new();
        self.stack.poll(self.now);
        self.stack.transmit(self.link, |frame| {
            let (outer, packet) = ipx::Header::parse(&frame[14..]).unwrap();
            sent.push((outer, Header::parse(packet).unwrap().0));
            true
        });
        sent
    }

    fn sent(&mut self) -> Vec<Fields> {
        let fields = |(_, it): (_, Header)| {
            (
                it.control.bits(),
                it.datastream,
                it.sequence,
                it.acknowledgement,
                it.allocation,
            )
        };
        self.headers().into_iter().map(fields).collect()
    }

    /// Advances to the next deadline. Returns the time in seconds, and the packets that the node
    /// then sends.
    fn at_next_deadline(&mut self) -> (u64, Vec<Fields>) {
        self.now = self.stack.deadline().unwrap();
        (self.now.as_micros() / 1_000_000, self.sent())
    }

    /// Queues a message of `len` bytes, with the datastream type 7.
    fn send(&mut self, id: ConnectionId, len: usize) {
        self.stack
            .spx()
            .send(
                id,
                &Message {
                    datastream: 7,
                    is_end: true,
                    data: &vec![0; len],
                },
            )
            .unwrap();
    }

    /// The length, datastream type and end mark of the next message.
    fn read(&mut self, id: ConnectionId) -> Result<Option<(usize, u8, bool)>, Error> {
        let message = self
            .stack
            .spx()
            .peek(id)?
            .map(|it| (it.data.len(), it.datastream, it.is_end));
        self.stack.spx().consume(id);
        Ok(message)
    }
}

#[test]
fn a_repeated_request_is_answered_again_and_opens_nothing() {
    let (mut fixture, _) = Fixture::established();
    fixture.id = UNKNOWN_ID;
    fixture.receives((SYSTEM_SEND_ACK, 0, 0, 0, 3), b"");
    assert_eq!(fixture.sent(), [(SYSTEM, 0, 0, 0, 31)]);
    assert_eq!(fixture.stack.spx().accept(SOCKET), None);
}

#[test]
fn an_spx_ii_request_is_answered_as_spx() {
    let mut fixture = Fixture::new();
    fixture.stack.spx().listen(SOCKET, BACKLOG).unwrap();
    fixture.receives((SYSTEM_SEND_ACK | SPX_II_BITS, 0, 0, 0, 3), b"");
    assert_eq!(fixture.sent(), [(SYSTEM, 0, 0, 0, 31)]);
}

#[test]
fn a_request_with_destination_id_0_is_accepted() {
    let mut fixture = Fixture::new();
    fixture.stack.spx().listen(SOCKET, BACKLOG).unwrap();
    fixture.id = 0;
    for _ in 0..2 {
        fixture.receives((SYSTEM_SEND_ACK, 0, 0, 0, 3), b"");
        assert_eq!(fixture.sent(), [(SYSTEM, 0, 0, 0, 31)]);
    }
    fixture.receives((LAST, 0, 0, 0, 3), b"for no connection");
    assert_eq!(fixture.sent(), []);
    assert_eq!(fixture.stack.spx().connections(), 1);
}

/// The node connects to socket 0x9000, and the answer comes from `PEERS_SOCKET`.
#[test]
fn a_server_may_answer_from_another_socket() {
    let mut fixture = Fixture::new();
    let id = fixture
        .stack
        .spx()
        .connect(fixture.now, SOCKET, (address(2), 0x9000))
        .unwrap();
    let [(outer, request)] = fixture.headers()[..] else {
        panic!()
    };
    assert_eq!(
        (outer.packet_type, request.control, request.destination_id),
        (5, Control::from_bits_retain(SYSTEM_SEND_ACK), UNKNOWN_ID)
    );
    fixture.id = request.source_id;
    fixture.receives((SYSTEM, 0, 0, 0, 0), b"");
    fixture.send(id, 1);
    let [(outer, data)] = fixture.headers()[..] else {
        panic!()
    };
    assert_eq!(
        (outer.destination_socket, data.destination_id),
        (PEERS_SOCKET, PEERS_ID)
    );
}

#[test]
fn a_request_that_nobody_answers_times_out_after_thirty_seconds() {
    let mut fixture = Fixture::new();
    let id = fixture
        .stack
        .spx()
        .connect(fixture.now, 0, (address(2), 0x9000))
        .unwrap();
    let mut requests = fixture.sent().len();
    for _ in 0..20 {
        if fixture.stack.deadline().is_some() {
            requests += fixture.at_next_deadline().1.len();
        }
    }
    assert!(requests > 10);
    assert_eq!(
        (fixture.now - Instant::ZERO, fixture.read(id)),
        (Duration::from_secs(30), Err(Error::TimedOut))
    );
}

#[test]
fn a_long_message_is_cut_and_sent_within_the_allocation() {
    let (mut fixture, id) = Fixture::established();
    fixture.send(id, 534 * 4 + 1);
    assert_eq!(fixture.sent(), [(DATA, 7, 0, 0, 31), (DATA, 7, 1, 0, 31)]);
    fixture.receives((SYSTEM, 0, 0, 2, 3), b"");
    assert_eq!(fixture.sent(), [(DATA, 7, 2, 0, 31), (DATA, 7, 3, 0, 31)]);
    fixture.receives((SYSTEM, 0, 0, 4, 3), b"");
    assert_eq!(fixture.sent(), []);
    assert_eq!(
        fixture.at_next_deadline().1,
        [(SYSTEM_SEND_ACK, 0, 4, 0, 31)],
        "it asks for room"
    );
    fixture.receives((SYSTEM, 0, 0, 4, 4), b"");
    assert_eq!(fixture.sent(), [(LAST, 7, 4, 0, 31)]);
}

#[test]
fn connections_blocked_on_a_full_link_all_resume() {
    let (mut fixture, first) = Fixture::established();
    (fixture.id, fixture.from.1) = (UNKNOWN_ID, PEERS_SOCKET + 1);
    fixture.receives((SYSTEM_SEND_ACK, 0, 0, 0, 3), b"");
    fixture.sent();
    let second = fixture.stack.spx().accept(SOCKET).unwrap();

    // One packet fills the link's queue.
    fixture.stack.limit_senders(fixture.link, 1);
    for id in [first, second] {
        fixture.send(id, 534 * 2);
    }
    // Each pair is a connection (0 for the first) and the sequence number that it sends.
    for expected in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        assert_eq!(fixture.stack.deadline(), Some(Instant::ZERO));
        let [(outer, header)] = fixture.headers()[..] else {
            panic!("not exactly one packet")
        };
        assert_eq!(
            (outer.destination_socket - PEERS_SOCKET, header.sequence),
            expected
        );
    }
    assert_eq!(fixture.sent(), []);
}

#[test]
fn packets_are_put_in_order_and_joined_once() {
    let (mut fixture, id) = Fixture::established();
    fixture.receives((LAST, 9, 1, 0, 3), b"end");
    assert_eq!(
        (fixture.sent(), fixture.read(id)),
        (vec![(SYSTEM, 0, 0, 0, 31)], Err(Error::WouldBlock))
    );
    for _ in 0..2 {
        fixture.receives((DATA, 9, 0, 0, 3), &[0; 534]);
    }
    assert_eq!(fixture.read(id), Ok(Some((537, 9, true))));
    assert_eq!(fixture.read(id), Err(Error::WouldBlock));
}

#[test]
fn a_peer_that_marks_no_end_is_read_in_parts() {
    let (mut fixture, id) = Fixture::established();
    fixture.receives((DATA, 1, 0, 0, 3), b"short");
    fixture.receives((DATA, 1, 1, 0, 3), &[0; 534]);
    fixture.receives((DATA, 2, 2, 0, 3), &[0; 534]);
    fixture.receives((DATA, END_OF_CONNECTION, 3, 0, 3), b"");
    let parts = [(5, 1, false), (534, 1, false), (534, 2, false)];
    assert_eq!([(); 3].map(|()| fixture.read(id).unwrap().unwrap()), parts);
    assert_eq!(fixture.read(id), Ok(None));
}

/// Lets `millis` pass. The peer answers each probe with `next` as its next sequence number, or with
/// `None` ignores it.
fn answer_probes_for(fixture: &mut Fixture, millis: u64, next: Option<u16>) {
    for _ in 0..millis / 5 {
        let is_probed = fixture.sent().iter().any(|it| it.0 == SYSTEM_SEND_ACK);
        if let Some(next) = next.filter(|_| is_probed) {
            fixture.receives((SYSTEM, 0, next, 0, 3), b"");
        }
        fixture.now += Duration::from_millis(5);
    }
}

#[test]
fn a_full_last_packet_without_an_end_mark_is_delivered_and_later_ones_do_not_wait() {
    // The packet's length, the sequence number in the peer's answers to probes (`None` if it does
    // not answer), and the time by which the node must deliver the packet.
    for (len, next, millis) in [(534, Some(1), 400), (1458, Some(1), 400), (534, None, 650)] {
        let (mut fixture, id) = Fixture::established();
        fixture.receives((DATA, 0, 0, 0, 3), &vec![0; len]);
        while fixture.stack.spx().next_event().is_some() {}
        answer_probes_for(&mut fixture, millis, next);
        assert!(fixture.stack.spx().next_event().is_some());
        assert_eq!(fixture.read(id), Ok(Some((len, 0, false))));
        fixture.receives((DATA, 0, 1, 0, 3), &vec![0; len]);
        assert_eq!(fixture.read(id), Ok(Some((len, 0, false))));
    }
}

#[test]
fn a_peer_that_has_marked_an_end_still_has_its_messages_joined() {
    let (mut fixture, id) = Fixture::established();
    fixture.receives((LAST, 0, 0, 0, 3), b"marked");
    fixture.read(id).unwrap();
    fixture.receives((DATA, 0, 1, 0, 3), &[0; 534]);
    answer_probes_for(&mut fixture, 400, Some(2));
    assert_eq!(fixture.read(id), Ok(Some((534, 0, false))));
    fixture.receives((DATA, 0, 2, 0, 3), &[0; 534]);
    fixture.receives((LAST, 0, 3, 0, 3), b"end");
    assert_eq!(fixture.read(id), Ok(Some((537, 0, true))));
}

#[test]
fn a_message_is_not_split_by_a_lost_packet_or_an_outage() {
    let (mut fixture, id) = Fixture::established();
    fixture.receives((DATA, 0, 0, 0, 3), &[0; 534]);
    // The peer says that it has sent packet 1, which is lost. Then it is silent for 20 s.
    answer_probes_for(&mut fixture, 5000, Some(2));
    answer_probes_for(&mut fixture, 20_000, None);
    fixture.receives((LAST, 0, 1, 0, 3), b"end");
    assert_eq!(fixture.read(id), Ok(Some((537, 0, true))));
}

#[test]
fn a_gap_keeps_a_message_together_even_if_the_peer_answers_no_probe() {
    let (mut fixture, id) = Fixture::established();
    fixture.receives((DATA, 0, 0, 0, 3), &[0; 534]);
    fixture.receives((LAST, 0, 2, 0, 3), b"end");
    answer_probes_for(&mut fixture, 5000, None);
    fixture.receives((DATA, 0, 1, 0, 3), &[0; 534]);
    assert_eq!(fixture.read(id), Ok(Some((1071, 0, true))));
}

#[test]
fn acknowledged_data_is_delivered_ahead_of_a_timeout() {
    let (mut fixture, id) = Fixture::established();
    fixture.receives((DATA, 0, 0, 0, 3), &[0; 534]);
    answer_probes_for(&mut fixture, 10, Some(1));
    answer_probes_for(&mut fixture, 31_000, None);
    assert_eq!(fixture.read(id), Ok(Some((534, 0, false))));
    assert_eq!(fixture.read(id), Err(Error::TimedOut));
}

#[test]
fn joined_packets_have_one_length_so_that_a_reader_can_separate_them() {
    let (mut fixture, id) = Fixture::established();
    for (sequence, len) in (0..).zip([600, 600, 700, 700, 650]) {
        fixture.receives((DATA, 0, sequence, 0, 3), &vec![0; len]);
    }
    for (packet_len, len) in [(600, 1200), (700, 2050)] {
        assert_eq!(fixture.stack.spx().packet_len(id), packet_len);
        assert_eq!(fixture.read(id), Ok(Some((len, 0, false))));
    }
}

#[test]
fn a_program_that_does_not_read_closes_the_allocation_and_reading_opens_it() {
    let (mut fixture, id) = Fixture::established();
    let mut sequence = 0;
    for _ in 0..1000 {
        fixture.receives((DATA, 0, sequence, 0, 3), &[0; 1458]);
        sequence = fixture.sent().last().unwrap().3;
    }
    assert!(usize::from(sequence) * 1458 < 2 * MAX_MESSAGE);
    // 44 full packets are the most that fit `MAX_MESSAGE`.
    assert_eq!(fixture.read(id), Ok(Some((44 * 1458, 0, false))));
    assert_eq!(fixture.sent(), [(SYSTEM, 0, 0, sequence, sequence + 31)]);
}

#[test]
fn the_watchdog_answers_probes_sends_its_own_and_gives_up() {
    let (mut fixture, id) = Fixture::established();
    fixture.receives((SYSTEM_SEND_ACK, 0, 0, 0, 3), b"");
    assert_eq!(fixture.sent(), [(SYSTEM, 0, 0, 0, 31)]);
    // Probes start after 6 s of silence and repeat every 3 s. The connection fails at 30 s.
    for second in (6..30).step_by(3) {
        assert_eq!(
            fixture.at_next_deadline(),
            (second, vec![(SYSTEM_SEND_ACK, 0, 0, 0, 31)])
        );
    }
    assert_eq!(fixture.at_next_deadline(), (30, vec![]));
    assert_eq!(
        (fixture.read(id), fixture.stack.deadline()),
        (Err(Error::TimedOut), None)
    );
}

#[test]
fn the_disconnect_waits_for_the_data_and_is_sent_until_it_is_answered() {
    let (mut fixture, id) = Fixture::established();
    fixture.send(id, 1);
    fixture.stack.spx().disconnect(id);
    assert_eq!(fixture.sent(), [(LAST, 7, 0, 0, 31)]);
    fixture.receives((SYSTEM, 0, 0, 1, 4), b"");
    assert_eq!(fixture.sent(), [(DATA, END_OF_CONNECTION, 1, 0, 31)]);
    assert_eq!(
        fixture.at_next_deadline().1,
        [(DATA, END_OF_CONNECTION, 1, 0, 31)]
    );
    fixture.receives((0, END_OF_CONNECTION_ACK, 0, 0, 4), b"");
    assert_eq!(
        fixture.read(id),
        Err(Error::Closed),
        "the peer may have had more to say"
    );
}

#[test]
fn a_disconnect_after_a_gap_is_an_error_and_is_answered_even_once_forgotten() {
    let (mut fixture, id) = Fixture::established();
    for _ in 0..2 {
        fixture.receives((DATA, END_OF_CONNECTION, 1, 0, 3), b"");
        assert_eq!(fixture.sent(), [(0, END_OF_CONNECTION_ACK, 0, 2, 2)]);
        assert!(matches!(
            fixture.read(id),
            Err(Error::Reset | Error::Closed)
        ));
        fixture.stack.spx().forget(id);
    }
}

#[test]
fn an_abandoned_connection_gives_up_on_a_peer_that_answers_but_takes_nothing() {
    let (mut fixture, id) = Fixture::established();
    // The allocation is one below the next sequence number, so the window is closed.
    fixture.receives((SYSTEM, 0, 0, 0, 0xffff), b"");
    fixture.send(id, 1);
    fixture.stack.spx().abandon(fixture.now, id, false);
    fixture.sent();
    let ended = (0..1000).find_map(|_| {
        let (second, _) = fixture.at_next_deadline();
        fixture.receives((SYSTEM, 0, 0, 0, 0xffff), b"");
        fixture.sent();
        fixture.stack.deadline().is_none().then_some(second)
    });
    // A connection that its program has abandoned has 300 s to deliver its data.
    assert!((300..310).contains(&ended.unwrap()));
}

#[test]
fn packets_from_other_peers_and_bad_packets_are_dropped_and_counted() {
    let (mut fixture, id) = Fixture::established();
    // Two errors: one byte less than an SPX header, and one byte more data than the node accepts.
    fixture.receives_bytes(&[0x50; 11]);
    fixture.receives((LAST, 0, 0, 0, 3), &[0; 1459]);
    // Four discards: two packets from another node, and two from another socket of the peer.
    for from in [(3, PEERS_SOCKET), (2, PEERS_SOCKET + 1)] {
        fixture.from = from;
        fixture.receives((LAST, 0, 0, 0, 3), b"forged");
        fixture.receives((DATA, END_OF_CONNECTION, 0, 0, 3), b"");
    }
    assert_eq!(
        fixture.stack.spx().info(id).unwrap().state,
        State::Established
    );
    assert_eq!(fixture.read(id), Err(Error::WouldBlock));
    let counters = &fixture.stack.spx().layers.links.drops;
    assert_eq!(
        ["spxInErrors", "spxInDiscards"].map(|name| counters.counter(name)),
        [2, 4]
    );
}

#[test]
fn requests_fill_only_the_backlog_and_the_socket_is_free_once_all_have_gone() {
    let mut fixture = Fixture::new();
    fixture.stack.spx().listen(SOCKET, BACKLOG).unwrap();
    for socket in 0..1000 {
        fixture.from.1 = socket;
        fixture.receives((SYSTEM_SEND_ACK, 0, 0, 0, 3), b"");
    }
    assert_eq!(fixture.stack.spx().connections(), BACKLOG);
    let id = fixture.stack.spx().accept(SOCKET).unwrap();
    fixture.stack.spx().close_listener(SOCKET);
    assert_eq!(fixture.stack.raw_bind(SOCKET), Err(Error::AddressInUse));
    fixture.stack.spx().forget(id);
    assert_eq!((fixture.sent(), fixture.stack.deadline()), (vec![], None));
    // The socket number is free now. A raw socket takes it, which in turn keeps SPX out.
    assert_eq!(fixture.stack.raw_bind(SOCKET), Ok(SOCKET));
    assert_eq!(
        fixture.stack.spx().listen(SOCKET, BACKLOG),
        Err(Error::AddressInUse)
    );
}

#[test]
fn a_disconnect_is_not_clean_if_either_side_missed_something() {
    for (acknowledged, ending) in [(0, Err(Error::Reset)), (1, Ok(None))] {
        let (mut fixture, id) = Fixture::established();
        fixture.send(id, 1);
        fixture.sent();
        fixture.receives((DATA, END_OF_CONNECTION, 0, acknowledged, 3), b"");
        assert_eq!(fixture.read(id), ending);
    }

    let (mut fixture, id) = Fixture::established();
    // The node discards this unread. It reports that by giving its disconnect request the sequence
    // number 1, although it has sent no packet 0.
    fixture.receives((LAST, 0, 0, 0, 3), b"unread");
    fixture.stack.spx().abandon(fixture.now, id, false);
    fixture.stack.spx().disconnect(id);
    assert_eq!(
        fixture.sent().last(),
        Some(&(DATA, END_OF_CONNECTION, 1, 1, 32))
    );
}
