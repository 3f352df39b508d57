//! A property test of two connections that talk to each other. It varies their options, the order
//! of their steps, and how TCP splits their streams. A TSDU is one message, either normal or
//! expedited (urgent). Expedited data may use a second TCP connection: a *forward* one that the
//! initiator (the client) opens, or a *reverse* one that the responder opens.

use ipxstack::Instant;
use ipxstack_itot::{
    Channel, Class, Classes, Connection, Event, Expedited, Options, Release, SecondConnection, Tsdu,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::script::{changed, permissive};

struct End {
    connection: Connection,
    to_send: Vec<Tsdu>,
    /// How many TSDUs of `to_send` the connection has accepted.
    sent: usize,
    received: Vec<Tsdu>,
    is_open: bool,
}

impl End {
    /// Each of `lengths` is the length of a normal TSDU to send, or `None` for an expedited one.
    fn new(connection: Connection, lengths: &[Option<usize>]) -> Self {
        let tsdu = |(n, len): (usize, &Option<usize>)| match len {
            Some(len) => Tsdu::Normal(vec![n as u8; *len]),
            None => Tsdu::Expedited(vec![n as u8]),
        };
        Self {
            connection,
            to_send: lengths.iter().enumerate().map(tsdu).collect(),
            sent: 0,
            received: Vec::new(),
            is_open: false,
        }
    }

    fn send(&mut self, disconnects: bool) {
        let is_sent = match self.to_send.get(self.sent) {
            _ if !self.is_open => return,
            Some(Tsdu::Normal(data)) => self.connection.send(data).is_ok(),
            Some(Tsdu::Expedited(data)) => self.connection.send_expedited(data).is_ok(),
            None if disconnects => return self.connection.disconnect(),
            None => return self.connection.delay_release(false),
        };
        self.sent += usize::from(is_sent);
    }

    fn receive(&mut self) {
        match self.connection.next_event() {
            // The responder numbers the connection 2, and `Event::Join` names it by that number.
            Some(Event::Connect(_)) => self.connection.accept(2, &[]).unwrap(),
            Some(Event::Confirm(_)) => {
                self.is_open = true;
                self.connection.delay_release(true);
            }
            Some(Event::Data(tsdu)) => self.received.push(tsdu),
            _ => {}
        }
    }
}

struct Pair {
    /// The initiator, then the responder.
    ends: [End; 2],
    /// Whether each end disconnects after its last TSDU.
    disconnects: [bool; 2],
    /// The listener's end of a forward connection that has not sent its first TPDU yet.
    unjoined: Option<Connection>,
    has_reverse: bool,
}

/// Moves up to `max` bytes, and any FIN, from one end's output to the other end's input.
fn carry(from: (&mut Connection, Channel), to: (&mut Connection, Channel), max: usize) {
    to.0.receive_with(to.1, |room| {
        let output = from.0.output(from.1);
        let len = output.len().min(room.len()).min(max);
        room[..len].copy_from_slice(&output[..len]);
        from.0.written(from.1, len);
        len
    });
    if from.0.should_send_fin(from.1) {
        to.0.input_ended(to.1, true);
    }
}

impl Pair {
    /// Takes one step. `choice % 2` selects an end. `choice / 2` selects whether it sends (0),
    /// receives (1), writes up to `max` bytes on its first (2) or second (3) TCP connection, or
    /// opens the second (4).
    fn step(&mut self, choice: u8, max: usize) {
        let side = usize::from(choice % 2);
        let [this, other] = self.ends.get_disjoint_mut([side, 1 - side]).unwrap();
        let [normal, second] = [Channel::Normal, Channel::Expedited];
        match (choice / 2, &mut self.unjoined) {
            (0, _) => this.send(self.disconnects[side]),
            (1, _) => this.receive(),
            (2, _) => carry(
                (&mut this.connection, normal),
                (&mut other.connection, normal),
                max,
            ),
            (3, None) => carry(
                (&mut this.connection, second),
                (&mut other.connection, second),
                max,
            ),
            (3, Some(unjoined)) if side == 0 => {
                carry((&mut this.connection, second), (unjoined, normal), max);
                unjoined.advance(Instant::ZERO);
                match unjoined.next_event() {
                    Some(Event::Join(2)) if other.connection.join(unjoined).is_ok() => {}
                    Some(_) => this.connection.input_ended(second, true),
                    None => return,
                }
                self.unjoined = None;
            }
            (3, _) => {}
            _ => match this.connection.second_connection() {
                Some(SecondConnection::Connect) => {
                    this.connection.second_opened();
                    self.has_reverse = side == 1;
                    self.unjoined = (side == 0).then(|| Connection::listen(permissive()).unwrap());
                }
                Some(_) if self.has_reverse => this.connection.second_opened(),
                _ => {}
            },
        }
        for end in &mut self.ends {
            end.connection.advance(Instant::ZERO);
        }
    }
}

fn options() -> impl Strategy<Value = Options> {
    let classes = select(vec![
        Classes::Only(Class::Zero),
        Classes::TwoOrZero,
        Classes::TwoOrZero,
    ]);
    let procedures = vec![Expedited::InBand, Expedited::Forward, Expedited::Reverse];
    let sizes = select(vec![128, 384, 65_531]);
    (classes, select(procedures), sizes, any::<(bool, bool)>()).prop_map(
        |(classes, procedure, size, order)| {
            changed(Options::caller(), |it| {
                (it.classes, it.expedited, it.tpdu_size) = (classes, procedure, size);
                (it.acknowledged, it.non_blocking) = order;
            })
        },
    )
}

fn of_kind(tsdus: &[Tsdu], is_normal: bool) -> Vec<&Tsdu> {
    let is_wanted = |tsdu: &&Tsdu| matches!(tsdu, Tsdu::Normal(_)) == is_normal;
    tsdus.iter().filter(is_wanted).collect()
}

/// For each expedited TSDU, the number of normal TSDUs before it.
fn expedited_positions(tsdus: &[Tsdu]) -> Vec<usize> {
    let at = (0..tsdus.len()).filter(|&at| matches!(tsdus[at], Tsdu::Expedited(_)));
    at.enumerate().map(|(earlier, at)| at - earlier).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    /// Time stands still, except for the one second that a listener waits for a late forward
    /// connection.
    #[test]
    fn all_is_delivered_once_and_in_order_before_an_orderly_release(
        options in options(),
        lengths in [vec(any::<bool>(), 0..8), vec(any::<bool>(), 0..8)],
        len in 0..600usize,
        disconnects in select(vec![[true, false], [false, true], [true, true]]),
        steps in vec((0..10u8, 1..200usize), 0..300),
        late_choice in 0..10u8,
    ) {
        let lengths = lengths.map(|it| it.iter().map(|it| it.then_some(len)).collect::<Vec<_>>());
        let mut pair = Pair {
            ends: [
                End::new(Connection::connect(options, 1, &[]).unwrap(), &lengths[0]),
                End::new(Connection::listen(permissive()).unwrap(), &lengths[1]),
            ],
            disconnects,
            unjoined: None,
            has_reverse: false,
        };
        // After the random steps, run all steps in rotation, but let one kind start late.
        let rounds = (0..3000).map(|n| ((n % 10) as u8, n));
        let rounds = rounds.filter(|&(choice, n)| choice != late_choice || n > 500);
        for (choice, max) in steps.into_iter().chain(rounds.map(|(choice, _)| (choice, 999))) {
            pair.step(choice, max);
        }

        pair.ends[1].connection.advance(Instant::ZERO + std::time::Duration::from_secs(1));

        for (from, to) in [(0, 1), (1, 0)].map(|(from, to)| (&pair.ends[from], &pair.ends[to])) {
            prop_assert_eq!(from.connection.outcome(), Some(Ok(Release::Orderly)));
            for is_normal in [true, false] {
                prop_assert_eq!(of_kind(&to.received, is_normal), of_kind(&from.to_send, is_normal));
            }
            // RFC 2126 §6.8: later normal data never overtakes expedited data that is acknowledged,
            // or that travels on the first TCP connection.
            let terms = from.connection.terms();
            if terms.acknowledged || terms.non_blocking || terms.expedited == Expedited::InBand {
                let mut both = expedited_positions(&to.received).into_iter().zip(expedited_positions(&from.to_send));
                prop_assert!(both.all(|(received, sent)| received <= sent));
            }
        }
    }
}
