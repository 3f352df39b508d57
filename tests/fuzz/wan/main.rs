//! Fuzzes two routers on a wide-area link. The input edits, drops, repeats and injects their
//! packets.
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

/// What happens to one of the routers. In `Inject`, `Noise` and `HangUp`, the `u8` selects one of
/// its streams (TCP connections, or the serial line).
#[derive(Debug, Arbitrary)]
enum Step {
    /// Delivers all packets in transit, in both directions, for a few rounds.
    Exchange,
    /// Delivers the next packet or frame for this router, after changes. Each pair is an offset and
    /// its new value. The option is a length to truncate to.
    Edit(Vec<(u8, u8)>, Option<u8>),
    Lose,
    Repeat,
    /// Delivers arbitrary bytes inside valid framing: the header of X.25 over TCP (XOT), or HDLC's.
    Inject(u8, Vec<u8>),
    /// Delivers arbitrary bytes without framing.
    Noise(u8, Vec<u8>),
    /// A third party opens a TCP connection.
    Connect,
    HangUp(u8),
    /// Limits each write to the square of this many bytes.
    LimitWrites(u8),
    /// Sends a UDP datagram over IPv4, whose length this selects.
    SendIp(u16),
    /// Advances both routers' clocks by this many seconds.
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
            Step::Exchange => (0..4).for_each(|_| exchange(own, other)),
            Step::Edit(changes, cut) => {
                if let Some((stream, mut packet)) = other.next_packet() {
                    for (at, value) in changes {
                        packet
                            .get_mut(usize::from(at))
                            .into_iter()
                            .for_each(|it| *it = value);
                    }
                    packet.truncate(cut.map_or(usize::MAX, usize::from));
                    own.receive_packet(stream, &packet);
                }
            }
            Step::Lose => _ = other.next_packet(),
            Step::Repeat => {
                if let Some((stream, packet)) = other.next_packet() {
                    (0..2).for_each(|_| own.receive_packet(stream, &packet));
                }
            }
            Step::Inject(stream, packet) => own.receive_packet(own.pick(stream), &packet),
            Step::Noise(stream, bytes) => own.receive(own.pick(stream), &bytes),
            Step::Connect => _ = own.accept(),
            Step::HangUp(stream) => own.hang_up(own.pick(stream)),
            Step::LimitWrites(max) => own.limit_writes(max.into()),
            Step::SendIp(len) => own.send_ip(usize::from(len) % 4000),
            Step::Wait(seconds) => {
                for router in [&mut *own, &mut *other] {
                    router.wait(Duration::from_secs(seconds.into()));
                }
            }
        }
        own.iterate(other);
        other.iterate(own);
    }
    routers.into_iter().for_each(Router::stop);
});

fn exchange(own: &mut Router, other: &mut Router) {
    for _ in 0..2 {
        while let Some((stream, packet)) = other.next_packet() {
            own.receive_packet(stream, &packet);
        }
        own.iterate(other);
        while let Some((stream, packet)) = own.next_packet() {
            other.receive_packet(stream, &packet);
        }
        other.iterate(own);
    }
}
