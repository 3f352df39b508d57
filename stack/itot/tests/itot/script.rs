//! The test fixture: one connection, whose peer and clock the test controls.
//!
//! The methods are named from the connection's point of view. `receives` gives it a packet, and
//! `sends` asserts on its output. Packets (TPDUs) are given in hex. The *initiator* is the client,
//! and the *responder* is the listener.

use std::time::Duration;

use ipxstack::Instant;
pub use ipxstack_itot::Channel::{Expedited as Second, Normal};
use ipxstack_itot::{
    Channel, Class, Classes, Connection, Event, Expedited, Failure, Options, Release, Tsdu,
};

use crate::tpdus::{
    ACKNOWLEDGED, CLASS_0, CLASS_2, EXPEDITED, NON_BLOCKING, OURS, PEER, bytes, connect_confirm,
    connect_request, option_bits, tpkt,
};

pub fn changed(mut options: Options, change: impl FnOnce(&mut Options)) -> Options {
    change(&mut options);
    options
}

/// The options of a listener that agrees to everything.
pub fn permissive() -> Options {
    changed(Options::listener(), |it| it.expedited = Expedited::Reverse)
}

pub fn class_2() -> Options {
    changed(Options::caller(), |it| {
        it.classes = Classes::Only(Class::Two)
    })
}

pub struct Script {
    pub connection: Connection,
    now: Instant,
}

impl Script {
    pub fn client(options: Options) -> Self {
        Self::new(Connection::connect(options, OURS, &[]).unwrap())
    }

    pub fn listener(options: Options) -> Self {
        Self::new(Connection::listen(options).unwrap())
    }

    pub fn new(mut connection: Connection) -> Self {
        let now = Instant::ZERO;
        connection.advance(now);
        Self { connection, now }
    }

    /// A responder that has accepted `request`, and has not written its confirm yet.
    pub fn accepting(options: Options, request: &str) -> Self {
        let mut script = Self::listener(options);
        script.receives(request);
        assert!(matches!(script.event(), Some(Event::Connect(_))));
        script.connection.accept(OURS, &[]).unwrap();
        script
    }

    pub fn open_class_0() -> Self {
        Self::accepting(
            permissive(),
            &connect_request(PEER, CLASS_0, &[&option_bits(EXPEDITED)]),
        )
        .opened()
    }

    /// An open responder in class 2, with these option bits, such as `EXPEDITED`. 0 means no
    /// options.
    pub fn open_class_2(options: u8) -> Self {
        let request = connect_request(PEER, CLASS_2, &[&option_bits(options)]);
        Self::accepting(permissive(), &request).opened()
    }

    /// An open initiator in class 2, whose peer has agreed to these option bits.
    pub fn client_class_2(expedited: Expedited, options: u8) -> Self {
        let mut script = Self::client(changed(class_2(), |it| {
            it.expedited = expedited;
            (it.acknowledged, it.non_blocking) =
                (options & ACKNOWLEDGED != 0, options & NON_BLOCKING != 0);
        }));
        script.sends(&connect_request(OURS, CLASS_2, &[&option_bits(options)]));
        script.receives(&connect_confirm(
            OURS,
            PEER,
            CLASS_2,
            &[&option_bits(options)],
        ));
        script.opened()
    }

    /// Completes establishment: reports any second connection as open, discards the output, and
    /// consumes the confirm event.
    pub fn opened(mut self) -> Self {
        self.connection.second_opened();
        self.take_output(Normal);
        assert_eq!(self.event(), Some(Event::Confirm(Vec::new())));
        self
    }

    /// Advances the clock. `waits(0)` only lets the connection process what is pending.
    pub fn waits(&mut self, seconds: u64) {
        self.connection.advance(self.now);
        self.now += Duration::from_secs(seconds);
        self.connection.advance(self.now);
    }

    /// Gives the connection raw bytes, and returns how many it read.
    pub fn offer(&mut self, channel: Channel, stream: &[u8]) -> usize {
        let mut rest = stream;
        self.waits(0);
        while !rest.is_empty() && self.connection.wants_input(channel) {
            (self.connection).receive_with(channel, |room| {
                std::io::Read::read(&mut rest, room).unwrap()
            });
            self.waits(0);
        }
        stream.len() - rest.len()
    }

    #[track_caller]
    pub fn receives_on(&mut self, channel: Channel, tpdu: &str) {
        let packet = tpkt(&bytes(tpdu));
        assert_eq!(self.offer(channel, &packet), packet.len(), "not read");
    }

    #[track_caller]
    pub fn receives(&mut self, tpdu: &str) {
        self.receives_on(Normal, tpdu);
    }

    pub fn receives_fin(&mut self, channel: Channel) {
        self.connection.input_ended(channel, true);
        self.waits(0);
    }

    pub fn take_output(&mut self, channel: Channel) -> Vec<u8> {
        self.waits(0);
        let output = self.connection.output(channel).to_vec();
        self.connection.written(channel, output.len());
        self.waits(0);
        output
    }

    /// Asserts that the output on `channel` is exactly these TPDUs, which are separated by commas.
    #[track_caller]
    pub fn sends_on(&mut self, channel: Channel, tpdus: &str) {
        let packets = tpdus.split_terminator(',').map(|it| tpkt(&bytes(it)));
        let expected = hex::encode(packets.collect::<Vec<_>>().concat());
        assert_eq!(hex::encode(self.take_output(channel)), expected);
    }

    #[track_caller]
    pub fn sends(&mut self, tpdus: &str) {
        self.sends_on(Normal, tpdus);
    }

    /// The next event. It asks twice, because a call that finds no data left allows the peer's
    /// release to be confirmed, which can produce an event.
    pub fn event(&mut self) -> Option<Event> {
        self.waits(0);
        self.connection.next_event().or_else(|| {
            self.waits(0);
            self.connection.next_event()
        })
    }

    /// Asserts on all pending events. Data is shown in hex, with `!` before expedited data.
    #[track_caller]
    pub fn delivers(&mut self, expected: &[&str]) {
        let show = |event| match event {
            Event::Data(Tsdu::Normal(data)) => hex::encode(data),
            Event::Data(Tsdu::Expedited(data)) => format!("!{}", hex::encode(data)),
            other => format!("{other:?}"),
        };
        let events: Vec<_> = std::iter::from_fn(|| self.event()).map(show).collect();
        assert_eq!(events, expected);
    }

    #[track_caller]
    pub fn ends(&mut self, release: Release) {
        assert_eq!(self.event(), Some(Event::Disconnect(Ok(release))));
    }

    #[track_caller]
    pub fn fails(&mut self, failure: Failure) {
        assert_eq!(self.event(), Some(Event::Disconnect(Err(failure))));
    }
}
