//! Fuzzes ISO transport: the parser with arbitrary bytes, and a connection with arbitrary packets,
//! user requests and time steps.
//!
//! A TSDU is one message of the user (the application), a TPDU is one packet, and a TPKT is the
//! header that gives a TPDU's length. *Expedited* (urgent) data may use a second TCP connection.
#![no_main]

use std::io::Read;
use std::time::Duration;

use arbitrary::Arbitrary;
use ipxstack::Instant;
use ipxstack_itot::wire::{Tpdu, tpkt};
use ipxstack_itot::{Channel, Classes, Connection, Event, Expedited, Options, Reason, Tsdu};
use libfuzzer_sys::fuzz_target;

/// The number by which packets identify the connection under test.
const REFERENCE: u16 = 0;
const MAX_TSDU: usize = 40;

#[derive(Debug, Arbitrary)]
struct Run<'a> {
    /// For a client: its options `expedited`, `acknowledged` and `non_blocking`. `None` makes a
    /// listener.
    client: Option<(u8, bool, bool)>,
    steps: Vec<Step<'a>>,
}

/// One input to the connection. A leading `bool` selects the second TCP connection.
#[derive(Debug, Arbitrary)]
enum Step<'a> {
    Bytes(bool, &'a [u8]),
    Packet(bool, &'a [u8]),
    /// A connect request or confirm in class 2, with these options.
    Connect(u8),
    /// The input ends: with a FIN if the second `bool` is true, and otherwise with an error.
    InputEnds(bool, bool),
    /// TCP takes up to this many bytes of the output.
    Written(bool, u8),
    WriteFails(bool),
    SecondOpens,
    SecondFails,
    /// A new TCP connection starts with this packet, and may become the second connection.
    Join(&'a [u8]),
    Event,
    Refuse,
    Send(&'a [u8]),
    SendExpedited(&'a [u8]),
    Disconnect,
    Abort,
    Wait(u8),
}

fn channel(is_second: bool) -> Channel {
    Channel::BOTH[usize::from(!is_second)]
}

fn listener() -> Connection {
    let mut options = Options::listener();
    (options.expedited, options.max_tsdu) = (Expedited::Reverse, MAX_TSDU);
    Connection::listen(options).unwrap()
}

fn client((procedure, acknowledged, non_blocking): (u8, bool, bool)) -> Connection {
    let procedures = [Expedited::InBand, Expedited::Forward, Expedited::Reverse];
    let mut options = Options::caller();
    (options.classes, options.max_tsdu) = (Classes::TwoOrZero, MAX_TSDU);
    options.expedited = procedures[usize::from(procedure % 3)];
    (options.acknowledged, options.non_blocking) = (acknowledged, non_blocking);
    Connection::connect(options, REFERENCE, &[]).unwrap()
}

fn feed(connection: &mut Connection, channel: Channel, mut bytes: &[u8]) {
    connection.receive_with(channel, |room| {
        assert!(!room.is_empty(), "a read of nothing would pass for the end");
        bytes.read(room).unwrap()
    });
}

/// Wraps `body` in a TPKT. On the way, checks that whatever parses survives a round trip.
fn packet(body: &[u8]) -> Vec<u8> {
    let body = &body[..body.len().min(200)];
    if let Ok((tpdu, _)) = Tpdu::parse(body) {
        let mut again = Vec::new();
        tpdu.emit(&mut again);
        assert_eq!(Tpdu::parse(&again[tpkt::HEADER_LEN..]), Ok((tpdu, &[][..])));
    }
    [&tpkt::header(tpkt::HEADER_LEN + body.len()), body].concat()
}

struct Fixture {
    connection: Connection,
    is_client: bool,
    now: Instant,
    written: [Vec<u8>; 2],
    has_ended: bool,
}

impl Fixture {
    fn step(&mut self, step: Step) {
        let connection = &mut self.connection;
        match step {
            Step::Bytes(second, bytes) => feed(connection, channel(second), bytes),
            Step::Packet(second, body) => feed(connection, channel(second), &packet(body)),
            Step::Connect(options) => {
                let code = if self.is_client { 0xd0 } else { 0xe0 };
                // The header length, the type (0xd0 confirms, 0xe0 requests), our connection number
                // (0) and the peer's (1), class 2, and the options parameter (0xc6) with one octet.
                let body = [9, code, 0, 0, 0, 1, 0x21, 0xc6, 1, options];
                feed(connection, Channel::Normal, &packet(&body));
            }
            Step::InputEnds(second, is_orderly) => {
                connection.input_ended(channel(second), is_orderly)
            }
            Step::Written(second, max) => {
                let output = connection.output(channel(second));
                let len = output.len().min(max.into());
                self.written[usize::from(second)].extend(&output[..len]);
                connection.written(channel(second), len);
            }
            Step::WriteFails(second) => {
                connection.output_failed(channel(second));
                self.written[usize::from(second)].clear();
            }
            Step::SecondOpens => connection.second_opened(),
            Step::SecondFails => connection.second_failed(),
            Step::Join(body) => {
                let mut other = listener();
                feed(&mut other, Channel::Normal, &packet(body));
                other.advance(self.now);
                if let Some(Event::Join(_)) = other.next_event() {
                    let _ = connection.join(&mut other);
                }
            }
            Step::Event => self.take_event(),
            Step::Refuse => connection.refuse(Reason::UNSPECIFIED),
            Step::Send(data) => drop(connection.send(data)),
            Step::SendExpedited(data) => drop(connection.send_expedited(data)),
            Step::Disconnect => connection.disconnect(),
            Step::Abort => connection.abort(),
            Step::Wait(seconds) => self.now += Duration::from_secs(seconds.into()),
        }
        self.connection.advance(self.now);
        assert!(self.connection.deadline().is_none_or(|it| it > self.now));
    }

    fn take_event(&mut self) {
        let Some(event) = self.connection.next_event() else {
            return;
        };
        assert!(!self.has_ended, "{event:?} follows the disconnect");
        match event {
            Event::Connect(_) => drop(self.connection.accept(REFERENCE, &[])),
            Event::Join(_) => self.connection.refuse_join(),
            Event::Data(Tsdu::Normal(data)) => assert!(data.len() <= MAX_TSDU),
            Event::Data(Tsdu::Expedited(data)) => assert!((1..=16).contains(&data.len())),
            Event::Confirm(_) => {}
            Event::Disconnect(_) => self.has_ended = true,
        }
    }

    /// With TCP working and the peer silent, a disconnect must come to an end.
    fn run_to_end(&mut self) {
        for _ in 0..2000 {
            if self.has_ended {
                return;
            }
            let [first, second] = [false, true].map(|second| Step::Written(second, 255));
            let others = [
                Step::Event,
                Step::Disconnect,
                Step::SecondOpens,
                Step::Wait(99),
            ];
            others
                .into_iter()
                .chain([first, second])
                .for_each(|step| self.step(step));
        }
        panic!("it never ends: {:?}", self.connection);
    }
}

fuzz_target!(|run: Run| {
    let mut fixture = Fixture {
        connection: run.client.map_or_else(listener, client),
        is_client: run.client.is_some(),
        now: Instant::ZERO,
        written: Default::default(),
        has_ended: false,
    };
    run.steps.into_iter().for_each(|step| fixture.step(step));
    fixture.run_to_end();

    // However much output was dropped, what was written must be well-formed packets.
    for mut stream in fixture.written.iter().map(Vec::as_slice) {
        while let Some((packet, rest)) =
            (tpkt::packet_len(stream).unwrap()).and_then(|len| stream.split_at_checked(len))
        {
            Tpdu::parse(&packet[tpkt::HEADER_LEN..]).unwrap();
            stream = rest;
        }
    }
});
