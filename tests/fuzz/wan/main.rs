//! Two routers on a wide-area link, whose traffic the input edits, drops, repeats and invents.
#![no_main]

mod router;

use std::time::Duration;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;

use crate::router::{Medium, Router};

#[derive(Debug, Arbitrary)]
struct Input {
    medium: Medium,
    steps: Vec<(bool, Step)>,
}

/// What happens to one of the routers. A number picks one of its pipes.
#[derive(Debug, Arbitrary)]
enum Step {
    /// Everything on its way arrives, in both directions, a few times over.
    Converse,
    /// The next packet or frame on its way here arrives with these octets changed, and cut short.
    Edit(Vec<(u8, u8)>, Option<u8>),
    Lose,
    Repeat,
    /// Bytes in a sound XOT record or HDLC frame.
    Invent(u8, Vec<u8>),
    Noise(u8, Vec<u8>),
    /// A stranger connects.
    Connect,
    HangUp(u8),
    /// Its pipes take this many bytes at a time.
    Throttle(u8),
    SendIp(u16),
    Wait(u8),
}

fuzz_target!(|input: Input| {
    let mut routers = [1, 2].map(|number| Router::new(number, &input.medium));
    for (side, step) in input.steps.into_iter().take(200) {
        let [first, second] = &mut routers;
        let (own, other) = if side {
            (first, second)
        } else {
            (second, first)
        };
        match step {
            Step::Converse => (0..4).for_each(|_| converse(own, other)),
            Step::Edit(changes, cut) => {
                if let Some((pipe, mut unit)) = other.next_unit() {
                    for (at, value) in changes {
                        unit.get_mut(usize::from(at))
                            .into_iter()
                            .for_each(|it| *it = value);
                    }
                    unit.truncate(cut.map_or(usize::MAX, usize::from));
                    own.receive_unit(pipe, &unit);
                }
            }
            Step::Lose => _ = other.next_unit(),
            Step::Repeat => {
                if let Some((pipe, unit)) = other.next_unit() {
                    (0..2).for_each(|_| own.receive_unit(pipe, &unit));
                }
            }
            Step::Invent(pipe, unit) => own.receive_unit(own.pick(pipe), &unit),
            Step::Noise(pipe, bytes) => own.receive(own.pick(pipe), &bytes),
            Step::Connect => _ = own.accept(),
            Step::HangUp(pipe) => own.hang_up(own.pick(pipe)),
            Step::Throttle(most) => own.throttle(most.into()),
            Step::SendIp(len) => own.send_ip(usize::from(len) % 4000),
            Step::Wait(seconds) => {
                for router in [&mut *own, &mut *other] {
                    router.wait(Duration::from_secs(seconds.into()));
                }
            }
        }
        own.turn(other);
        other.turn(own);
    }
    routers.into_iter().for_each(Router::stop);
});

fn converse(own: &mut Router, other: &mut Router) {
    for _ in 0..2 {
        while let Some((pipe, unit)) = other.next_unit() {
            own.receive_unit(pipe, &unit);
        }
        own.turn(other);
        while let Some((pipe, unit)) = own.next_unit() {
            other.receive_unit(pipe, &unit);
        }
        other.turn(own);
    }
}
