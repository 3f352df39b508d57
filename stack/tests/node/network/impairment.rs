//! Tests of links that add loss, delay or other faults on purpose: each fault, in both directions,
//! in simulated time. The 7 that most tests pass is the random seed.

use ipxstack::address::Scope;
use ipxstack::link::Direction;
use ipxstack::link::impairment::Impairment;
use ipxstack::udp::SocketId;

use super::*;
use crate::fixture::{endpoint, udp_packet};

const BOTH: [Direction; 2] = [Direction::In, Direction::Out];

/// The Ethernet, IPX and UDP headers.
const HEADERS_LEN: usize = 14 + 30 + 8;

/// A node with one impaired link, across which numbered datagrams travel in one direction.
struct Trial {
    stack: Stack,
    link: LinkId,
    socket: SocketId,
    direction: Direction,
    now: Instant,
    /// The number of each datagram that has crossed the link, with its arrival time in
    /// milliseconds.
    arrivals: Vec<(u16, u64)>,
    /// The frames that the node has sent.
    frames: Vec<Vec<u8>>,
}

impl Trial {
    fn new(direction: Direction, impairment: Impairment, seed: u64) -> Self {
        let mut stack = Stack::new(Config::default(), [1; 16]);
        let link = stack.add_link(link(ALPHA));
        stack.impair(link, impairment, seed);
        Self {
            socket: stack.udp_bind(Scope::Unspec.port(7)).unwrap(),
            stack,
            link,
            direction,
            now: Instant::ZERO,
            arrivals: Vec::new(),
            frames: Vec::new(),
        }
    }

    fn receive(&mut self, packet: &[u8]) {
        let [from, to] = [BETA, ALPHA].map(|at| address(at).node);
        let frame = frame(Framing::EthernetII, from, to, packet);
        self.stack.receive(self.now, self.link, &frame);
    }

    /// Sends datagrams in frames of 1,000 bytes, `gap` milliseconds apart.
    fn send(&mut self, numbers: std::ops::Range<u16>, gap: u64) -> &mut Self {
        for number in numbers {
            let data = number.to_be_bytes().repeat((1000 - HEADERS_LEN) / 2);
            match self.direction {
                Direction::In => self.receive(&udp_packet(BETA, ALPHA, &data)),
                Direction::Out => {
                    (self
                        .stack
                        .udp_send(self.now, self.socket, endpoint(BETA, 7), &data))
                    .unwrap()
                }
            }
            self.wait(gap);
        }
        self
    }

    /// Advances the clock from one of the stack's deadlines to the next.
    fn wait(&mut self, millis: u64) -> &mut Self {
        let end = self.now + Duration::from_millis(millis);
        for _ in 0..100_000 {
            self.stack.poll(self.now);
            let time = self.now.as_micros() / 1000;
            let arrival = |data: &[u8]| (u16::from_be_bytes([data[0], data[1]]), time);
            while let Some(datagram) = self.stack.udp().next_datagram() {
                self.arrivals.push(arrival(datagram.data));
            }
            self.stack.transmit(self.link, |frame| {
                self.arrivals.push(arrival(&frame[HEADERS_LEN..]));
                self.frames.push(frame.to_vec());
                true
            });
            if self.now == end {
                return self;
            }
            self.now = self.stack.deadline().unwrap_or(end).clamp(self.now, end);
        }
        panic!("the deadline stays in the past");
    }

    fn numbers(&self) -> Vec<u16> {
        self.arrivals.iter().map(|&(number, _)| number).collect()
    }

    fn counter(&self, name: &str) -> usize {
        let mut all = self.stack.link_report(self.link).counters.into_iter();
        all.find(|&(mib, _)| mib == name).expect(name).1 as usize
    }
}

fn with(change: impl FnOnce(&mut Impairment)) -> Impairment {
    let mut impairment = Impairment::default();
    change(&mut impairment);
    impairment
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[test]
fn loss_takes_its_share_and_the_seed_decides_which() {
    for direction in BOTH {
        let run = |seed| {
            let mut trial = Trial::new(direction, with(|it| it.loss = 0.3), seed);
            let arrived = trial.send(0..1000, 0).numbers();
            assert_eq!(trial.counter("impairLostPkts"), 1000 - arrived.len());
            arrived
        };
        assert!((650..750).contains(&run(7).len()));
        assert_eq!(run(7), run(7));
        assert_ne!(run(7), run(8));
    }
}

#[test]
fn neither_routing_packets_nor_other_impairments_change_which_packets_a_seed_loses() {
    let mut plain = Trial::new(Direction::In, with(|it| it.loss = 0.3), 7);
    let slower = with(|it| (it.loss, it.jitter, it.delay) = (0.3, millis(5), millis(9)));
    let mut other = Trial::new(Direction::In, slower, 7);
    other.send(0..10, 1).receive(&routes_from(BETA, &[]));
    other.send(10..100, 1).wait(100);
    assert_eq!(plain.send(0..100, 0).numbers(), other.numbers());
}

#[test]
fn delay_is_exact_and_jitter_varies_it_without_reordering() {
    for direction in BOTH {
        let mut trial = Trial::new(direction, with(|it| it.delay = millis(40)), 7);
        assert_eq!(trial.send(0..2, 5).wait(100).arrivals, [(0, 40), (1, 45)]);
        assert_eq!(trial.stack.deadline(), None);

        let varying = with(|it| (it.delay, it.jitter) = (millis(40), millis(10)));
        let mut trial = Trial::new(direction, varying, 7);
        let arrivals = trial.send(0..300, 100).arrivals.iter();
        let delays = arrivals.map(|&(number, time)| time - 100 * u64::from(number));
        assert_eq!((delays.clone().min(), delays.max()), (Some(30), Some(49)));
        let numbers = trial.send(300..600, 1).wait(100).numbers();
        assert_eq!(numbers, Vec::from_iter(0..600));
    }
}

#[test]
fn a_reordered_packet_is_overtaken_at_any_pace_and_is_not_lost() {
    for (direction, gap) in BOTH.into_iter().zip([0, 50]) {
        let mut trial = Trial::new(direction, with(|it| it.reorder = 0.05), 7);
        let mut numbers = trial.send(0..1000, gap).wait(200).numbers();
        let late = numbers.windows(2).filter(|pair| pair[0] > pair[1]).count();
        assert!((30..70).contains(&late), "{late}");
        numbers.sort();
        assert_eq!(numbers, Vec::from_iter(0..1000));
    }
    let mut alone = Trial::new(Direction::In, with(|it| it.reorder = 1.0), 7);
    // If nothing overtakes it, a reordered packet is held for 100 ms.
    assert_eq!(alone.send(0..1, 1000).arrivals, [(0, 100)]);
}

#[test]
fn a_duplicate_follows_its_original() {
    for direction in BOTH {
        let mut trial = Trial::new(direction, with(|it| it.duplicate = 1.0), 7);
        assert_eq!(trial.send(0..3, 0).numbers(), [0, 0, 1, 1, 2, 2]);
        assert_eq!(trial.counter("impairDuplicatedPkts"), 3);
    }
}

#[test]
fn corruption_flips_one_bit_and_spares_the_ethernet_header() {
    let [mut clean, mut corrupt] =
        [0.0, 1.0].map(|chance| Trial::new(Direction::Out, with(|it| it.corrupt = chance), 7));
    let frames = clean.send(0..1000, 0).frames.iter();
    for (clean, corrupt) in frames.zip(&corrupt.send(0..1000, 0).frames) {
        let flipped = clean.iter().zip(corrupt).map(|(a, b)| (a ^ b).count_ones());
        assert_eq!((flipped.sum::<u32>(), &clean[..14]), (1, &corrupt[..14]));
    }
    assert_eq!(corrupt.frames.len(), 1000);

    let mut trial = Trial::new(Direction::In, with(|it| it.corrupt = 1.0), 7);
    trial.send(0..100, 0);
    assert_eq!(trial.counter("impairCorruptedPkts"), 100);
}

#[test]
fn a_rate_spaces_packets_and_its_queue_is_bounded() {
    for direction in BOTH {
        let mut trial = Trial::new(direction, with(|it| it.rate = Some(64_000)), 7);
        // A frame takes 125 ms. One is being sent, and 80 KiB may wait behind it.
        let expected = Vec::from_iter((0..82).map(|n| (n, 125 * (u64::from(n) + 1))));
        assert_eq!(trial.send(0..200, 0).wait(60_000).arrivals, expected);
        assert_eq!(trial.counter("impairOverflows"), 200 - 82);
    }
}

#[test]
fn a_long_delay_holds_no_more_than_16_mib() {
    let mut trial = Trial::new(Direction::Out, with(|it| it.delay = millis(60_000)), 7);
    let arrived = trial.send(0..20_000, 0).wait(60_000).arrivals.len();
    assert!(
        (15 << 20..=16 << 20).contains(&(1000 * arrived)),
        "{arrived}"
    );
}

#[test]
fn new_settings_release_the_packets_in_flight_and_the_same_settings_do_not() {
    for direction in BOTH {
        let slow = with(|it| it.delay = millis(60_000));
        let mut trial = Trial::new(direction, slow, 7);
        trial.send(0..2, 5);
        trial.stack.impair(trial.link, slow, 7);
        assert_eq!(trial.wait(5).arrivals, []);
        trial.stack.impair(trial.link, Impairment::default(), 7);
        assert_eq!(trial.send(2..3, 5).arrivals, [(0, 15), (1, 15), (2, 15)]);
    }
}

#[test]
fn a_device_that_refuses_frames_makes_senders_wait_without_a_busy_loop() {
    let mut trial = Trial::new(Direction::Out, with(|it| it.delay = millis(10)), 7);
    trial.send(0..1, 0);
    let (stack, link) = (&mut trial.stack, trial.link);
    let later = Instant::ZERO + millis(20);
    stack.poll(later);
    (stack.udp_send(later, trial.socket, endpoint(BETA, 7), &[0, 1])).unwrap();
    assert!(!stack.transmit(link, |_| false));
    assert_eq!(stack.deadline(), None);
    trial.now = later;
    assert_eq!(trial.wait(100).arrivals, [(0, 20), (1, 30)]);
}
