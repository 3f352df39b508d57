//! Simulates two nodes that exchange messages over SPX, Novell's reliable transport. The network's
//! speed, delay and faults come from a scenario.

use std::time::Duration;

use ipxstack::address::{IpxAddress, NetworkNumber, Node};
use ipxstack::network::LinkId;
use ipxstack::spx::{ConnectionId, Event, MAX_MESSAGE, MAX_PACKET_DATA, Message};
use ipxstack::{Config, Error, Instant, LinkConfig, Stack};

use crate::checks::{Violation, pattern};
use crate::medium::{Faults, Medium};
use crate::random::{self, Rng};
use crate::scenario::Scenario;

const SOCKET: u16 = 0x8060;
const MAX_ITERATIONS: usize = 5_000_000;

/// The results of a successful run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Outcome {
    /// When the server had read every message and seen the disconnect. `None` if SPX's watchdog
    /// (its keepalive) timed the connection out.
    pub finished: Option<Duration>,
    /// The total length of the messages in both directions.
    pub bytes: usize,
    /// The number of retransmitted packets.
    pub retransmitted: u64,
    /// How often a program got a part of a message before the rest had arrived.
    pub splits: usize,
}

/// A program that sends its own messages and reads its peer's. The client disconnects when it has
/// done both.
#[derive(Default)]
struct Program {
    connection: Option<ConnectionId>,
    sent: usize,
    read: usize,
    /// How many bytes of the next message it has read.
    offset: usize,
    splits: usize,
    /// The program reads nothing before this time, so that its receive window (SPX's allocation)
    /// closes.
    reads_from: Instant,
    /// How the connection ended: the time of an orderly disconnect, or the error.
    ending: Option<Result<Instant, Error>>,
}

fn address(index: usize) -> IpxAddress {
    IpxAddress {
        network: NetworkNumber(0x2a),
        node: Node([2, 0, 0, 0, 0, index as u8]),
    }
}

fn message(sender: usize, number: usize, len: usize) -> Message<'static> {
    Message {
        // The datastream type is a label on each message. 254 and 255 are reserved for
        // disconnecting.
        datastream: (number % 254) as u8,
        is_end: true,
        // The arbitrary factor gives each message different bytes.
        data: pattern(sender, number * 101, len),
    }
}

/// Whether `part` is the part of `whole` at `offset`, and is marked as the end only if it is.
fn is_part(part: &Message, whole: &Message, offset: usize) -> bool {
    part.datastream == whole.datastream
        && whole.data[offset..].starts_with(part.data)
        && part.is_end == (offset + part.data.len() == whole.data.len())
}

impl Program {
    /// Sends and reads as many messages as possible. `index` is 0 for the client and 1 for the
    /// server, and `lens` has the message lengths of both.
    fn serve(
        &mut self,
        now: Instant,
        index: usize,
        stack: &mut Stack,
        lens: &[Vec<usize>; 2],
    ) -> Result<(), Violation> {
        let Some(id) = self.connection.filter(|_| self.ending.is_none()) else {
            return Ok(());
        };
        let (ours, theirs) = (&lens[index], &lens[1 - index]);
        while ours.get(self.sent).is_some_and(|&len| {
            stack
                .spx()
                .send(id, &message(index, self.sent, len))
                .is_ok()
        }) {
            self.sent += 1;
        }
        while now >= self.reads_from && self.ending.is_none() {
            match stack.spx().peek(id) {
                Ok(Some(got)) => {
                    let len = theirs.get(self.read);
                    let whole = len.map(|&len| message(1 - index, self.read, len));
                    if !whole.is_some_and(|whole| is_part(&got, &whole, self.offset)) {
                        return Err(Violation::WrongBytes(index, self.read));
                    }
                    self.splits += usize::from(!got.is_end && self.offset == 0);
                    (self.read, self.offset) = match got.is_end {
                        true => (self.read + 1, 0),
                        false => (self.read, self.offset + got.data.len()),
                    };
                    stack.spx().consume(id);
                }
                Ok(None) if self.read < theirs.len() => {
                    return Err(Violation::EarlyEof(index, self.read));
                }
                Ok(None) => self.ending = Some(Ok(now)),
                Err(Error::WouldBlock) => break,
                Err(error) => self.ending = Some(Err(error)),
            }
        }
        if self.ending.is_some() {
            stack.spx().forget(id);
        } else if index == 0
            && (self.sent, self.read) == (ours.len(), theirs.len())
            && stack.spx().has_room(id)
        {
            stack.spx().disconnect(id);
        }
        Ok(())
    }
}

/// Returns the message lengths of the client and the server, and how long each waits before
/// reading.
fn random_workload(rng: &mut Rng) -> ([Vec<usize>; 2], [Duration; 2]) {
    let mut lens = || {
        let max_len = rng.pick(&[0, 10, MAX_PACKET_DATA, 3000, MAX_MESSAGE]);
        let count = rng.within(1..=if max_len == MAX_MESSAGE { 6 } else { 300 });
        let mut len = || {
            let any = rng.within(0..=max_len);
            rng.pick(&[any, any, max_len])
        };
        (0..count).map(|_| len()).collect()
    };
    (
        [lens(), lens()],
        [(); 2].map(|()| Duration::from_secs(rng.pick(&[0, 0, 0, 5, 100]))),
    )
}

/// Sends random messages in both directions.
pub fn exchange(scenario: &Scenario) -> Result<Outcome, Violation> {
    let (lens, pauses) = random_workload(&mut Rng::new(scenario.seed, 0));
    run(scenario, &lens, pauses)
}

/// Sends messages with the lengths in `lens`. Each program starts reading after its entry in
/// `pauses`. Both arrays have the client first.
pub fn run(
    scenario: &Scenario,
    lens: &[Vec<usize>; 2],
    pauses: [Duration; 2],
) -> Result<Outcome, Violation> {
    // SPX has no checksum. It relies on the link's CRC, which turns corruption into loss.
    let faults = Faults {
        loss: scenario.faults.loss + scenario.faults.corruption,
        corruption: 0.0,
        ..scenario.faults.clone()
    };
    let mut medium = Medium::new(&scenario.line, &faults, Rng::new(scenario.seed, 1));
    let mut nodes = [0, 1].map(|index| node(scenario, &mut medium, index));
    let mut programs = pauses.map(|pause| Program {
        reads_from: Instant::ZERO + pause,
        ..Program::default()
    });
    let mut now = Instant::ZERO;
    let [(_, client), (_, server)] = &mut nodes;
    (server.spx().listen(SOCKET, 1)).map_err(|error| Violation::Refused(1, error))?;
    let connection = client.spx().connect(now, 0, (address(1), SOCKET));
    programs[0].connection = Some(connection.map_err(|error| Violation::Refused(0, error))?);

    for _ in 0..MAX_ITERATIONS {
        while let Some((to, frame)) = medium.receive(now) {
            let (link, stack) = &mut nodes[to];
            stack.receive(now, *link, &frame);
        }
        let mut wakes = Vec::new();
        for (index, ((link, stack), program)) in nodes.iter_mut().zip(&mut programs).enumerate() {
            stack.poll(now);
            if take_events(now, stack, program) {
                program.serve(now, index, stack, lens)?;
            }
            stack.transmit(*link, |frame| {
                medium
                    .send(now, index, frame)
                    .map_err(|retry| wakes.push(retry))
                    .is_ok()
            });
            wakes.extend(stack.deadline());
            wakes.extend(Some(program.reads_from).filter(|&from| from > now));
        }
        match wakes.into_iter().chain(medium.next_arrival()).min() {
            Some(next) => now = now.max(next),
            None => return check_finished(nodes.map(|(_, stack)| stack), &programs, lens),
        }
    }
    Err(Violation::BusyLoop(0))
}

fn node(scenario: &Scenario, medium: &mut Medium, index: usize) -> (LinkId, Stack) {
    let mut stack = Stack::new(
        Config::default(),
        random::key(scenario.seed, 2 + index as u8),
    );
    let own = address(index);
    medium.attach(own.node);
    (
        stack.add_link(LinkConfig::ethernet(own.network, own.node)),
        stack,
    )
}

/// Drains the stack's events, and returns whether the program should run. Apart from the start of
/// its reading, it runs only on an event, so an event that the stack fails to raise stalls the run.
fn take_events(now: Instant, stack: &mut Stack, program: &mut Program) -> bool {
    let mut should_run = now == program.reads_from;
    while let Some(event) = stack.spx().next_event() {
        should_run = true;
        if event == Event::Listener(SOCKET) {
            program.connection = stack.spx().accept(SOCKET);
            stack.spx().close_listener(SOCKET);
        }
    }
    should_run
}

fn check_finished(
    mut stacks: [Stack; 2],
    programs: &[Program; 2],
    lens: &[Vec<usize>; 2],
) -> Result<Outcome, Violation> {
    for (index, (stack, program)) in stacks.iter_mut().zip(programs).enumerate() {
        match program.ending {
            _ if stack.spx().connections() > 0 => return Err(Violation::Unfinished(index)),
            Some(Err(error)) if !matches!(error, Error::TimedOut | Error::Closed) => {
                return Err(Violation::Broken(index, error));
            }
            _ => {}
        }
    }
    let counters = stacks.iter().flat_map(Stack::counters);
    Ok(Outcome {
        finished: programs[1]
            .ending
            .and_then(Result::ok)
            .map(|at| at - Instant::ZERO),
        splits: programs.iter().map(|program| program.splits).sum(),
        bytes: lens.iter().flatten().sum(),
        retransmitted: counters
            .filter(|(name, _)| *name == "spxRetransPackets")
            .map(|(_, count)| count)
            .sum(),
    })
}
