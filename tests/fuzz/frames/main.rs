//! Fuzzes the stack's receive path. Two nodes (stacks) talk over IPX and IPv4, and the fuzzer
//! controls the network, the clock and both programs.
//!
//! An input is a list of [`Step`]s that edit, duplicate, drop and inject frames. Edited real
//! traffic has valid sequence numbers, so it reaches states that random bytes never would. A
//! separate [`Router`] receives packets to forward, and those of RIP (routing), SAP (service names)
//! and SPX (Novell's transport).
#![no_main]

mod checksums;
mod node;
mod router;

use std::time::Duration;

use arbitrary::Arbitrary;
use ipxstack::Instant;
use ipxstack::wire::{ethernet, ipv4};
use libfuzzer_sys::fuzz_target;

use self::node::{Call, Node};
use self::router::{Event, Router};

/// The most frames in flight in each direction.
const IN_FLIGHT: usize = 256;

/// One action of the fuzzer. `which` selects one of the frames that a node has in flight.
#[derive(Debug, Arbitrary)]
enum Step {
    /// Delivers everything in flight, both ways.
    Exchange,
    /// Delivers one frame out of order. With `keep_copy`, it also stays in flight.
    Deliver {
        which: u8,
        keep_copy: bool,
    },
    Lose {
        which: u8,
    },
    /// Adds to some bytes of a frame, and delivers it. Each edit is an offset and an addend.
    Edit {
        which: u8,
        edits: Vec<(u8, u8)>,
        fix_checksums: bool,
        keep_copy: bool,
    },
    /// Keeps the first `keep` bytes of a frame, appends `tail`, and delivers the result.
    Splice {
        which: u8,
        keep: u8,
        tail: Vec<u8>,
        fix_checksums: bool,
    },
    /// Answers an IPv4 packet with an ICMP message that quotes it.
    IcmpError {
        which: u8,
        header: [u8; 8],
    },
    /// Delivers a frame of the fuzzer's own bytes.
    Inject {
        frame: Vec<u8>,
        on_tun: bool,
        fix_checksums: bool,
    },
    Call(Call),
    Router(Event),
    /// Advances the clock by `millis << (shift % 12)` milliseconds.
    Wait {
        millis: u8,
        shift: u8,
    },
}

/// Returns one of the frames that `node` has in flight, and removes it unless `keep_copy` is set.
fn take(node: &mut Node, which: u8, keep_copy: bool) -> Option<Vec<u8>> {
    let at = usize::from(which).checked_rem(node.sent.len())?;
    match keep_copy {
        true => Some(node.sent[at].clone()),
        false => node.sent.remove(at),
    }
}

fn icmp_error(frame: &[u8], icmp_header: [u8; 8]) -> Option<Vec<u8>> {
    let (link, packet) = ethernet::Header::parse(frame).ok()?;
    let (quoted, _) = ipv4::Header::parse(packet).ok()?;
    let header = ipv4::Header {
        source: quoted.destination,
        destination: quoted.source,
        protocol: 1,
        more_fragments: false,
        offset: 0,
        ..quoted
    };
    // An ICMP error has 8 bytes of header, and quotes 28: the IP header and 8 bytes of its data.
    let (to, from, ip) = (link.source.0, link.destination.0, header.octets(8 + 28));
    let frame = [
        &to[..],
        &from,
        &checksums::IPV4,
        &ip,
        &icmp_header,
        &packet[..28],
    ]
    .concat();
    Some(checksums::with_checksums(frame, true))
}

/// Applies `step` to the node `near`, or to a frame that `near` has sent to `far`. Returns `None`
/// if the step is impossible, for example because no frame is in flight.
fn run(
    step: Step,
    now: &mut Instant,
    near: &mut Node,
    far: &mut Node,
    router: &mut Router,
) -> Option<()> {
    match step {
        Step::Exchange => exchange(*now, near, far),
        Step::Deliver { which, keep_copy } => far.receive(*now, &take(near, which, keep_copy)?),
        Step::Lose { which } => drop(take(near, which, false)),
        Step::Edit {
            which,
            edits,
            fix_checksums,
            keep_copy,
        } => {
            let mut frame = take(near, which, keep_copy)?;
            for (at, addend) in edits {
                let at = usize::from(at) % frame.len();
                frame[at] = frame[at].wrapping_add(addend);
            }
            far.receive(*now, &checksums::with_checksums(frame, fix_checksums));
        }
        Step::Splice {
            which,
            keep,
            tail,
            fix_checksums,
        } => {
            let mut frame = take(near, which, true)?;
            frame.truncate(keep.into());
            frame.extend(tail);
            checksums::fix_length(&mut frame);
            far.receive(*now, &checksums::with_checksums(frame, fix_checksums));
        }
        Step::IcmpError { which, header } => {
            let error = icmp_error(&take(near, which, false)?, header)?;
            near.receive(*now, &error);
        }
        Step::Inject {
            frame,
            on_tun,
            fix_checksums,
        } => {
            let frame = checksums::with_checksums(frame, fix_checksums);
            match on_tun {
                true => near.receive_on_tun(*now, frame.get(ethernet::HEADER_LEN..)?),
                false => near.receive(*now, &frame),
            }
        }
        Step::Router(event) => router.apply(*now, event),
        Step::Call(call) => near.call(*now, call),
        Step::Wait { millis, shift } => {
            *now += Duration::from_millis(millis.into()) * (1 << (shift % 12))
        }
    }
    Some(())
}

fn exchange(now: Instant, one: &mut Node, other: &mut Node) {
    one.sent
        .drain(..)
        .for_each(|frame| other.receive(now, &frame));
    other
        .sent
        .drain(..)
        .for_each(|frame| one.receive(now, &frame));
}

fuzz_target!(|steps: Vec<(bool, Step)>| {
    let mut now = Instant::ZERO;
    let [mut one, mut other] = [Node::new(1, 2), Node::new(2, 1)];
    let mut router = Router::new();
    for over_ip in [false, true] {
        one.call(
            now,
            Call::Connect {
                over_ip,
                looped: false,
                closed_port: false,
            },
        );
    }
    // Five exchanges let both connections open before the fuzzer's own steps.
    let handshake = [(); 5].map(|()| (true, Step::Exchange));
    for (forward, step) in handshake.into_iter().chain(steps) {
        match forward {
            true => run(step, &mut now, &mut one, &mut other, &mut router),
            false => run(step, &mut now, &mut other, &mut one, &mut router),
        };
        for node in [&mut one, &mut other] {
            node.poll(now);
            node.sent.truncate(IN_FLIGHT);
        }
    }
    one.finish(now);
    other.finish(now);
    router.finish(now);
});
