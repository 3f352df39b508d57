//! Tests of switching calls between XOT connections.

use crate::fixture::Fixture;
use crate::packets::{unhex, xot};
use crate::x25::{MOD_128, diagnostic, qualified};

fn switch() -> Fixture {
    Fixture::listener(|it| {
        let routes = [("", "rest"), ("2", "two"), ("22", "twenty-two")];
        it.switched = (routes.map(|(prefix, to)| (prefix.parse().unwrap(), to.into()))).into();
        it.max_connections = 3;
    })
}

/// A call with a facility that the port does not know, and for a protocol that it does not carry.
fn call_to(called: &str) -> String {
    MOD_128
        .channel(0x123)
        .call(called, "111", &["02 aa"], "01000000")
}

#[test]
fn the_longest_prefix_wins_and_our_own_address_is_one() {
    for (called, target) in [("221", "twenty-two"), ("212", "two"), ("999", "rest")] {
        let mut fixture = switch();
        let caller = fixture.connect();
        fixture.receives(caller, &call_to(called));
        let onward = fixture.open_requested();
        assert_eq!(fixture.stream(onward).target, target);
    }
    let mut fixture = switch();
    let caller = fixture.connect();
    fixture.receives(caller, &call_to("222"));
    fixture.sends(
        caller,
        &[&MOD_128.channel(0x123).clear(diagnostic::UNKNOWN_PROTOCOL)],
    );
}

#[test]
fn a_switched_call_passes_unchanged() {
    let mut fixture = switch();
    let caller = fixture.connect();
    fixture.receives(caller, &call_to("999"));
    let onward = fixture.open_requested();
    fixture.sends(onward, &[&call_to("999")]);
    for packet in [
        &MOD_128.channel(0x777).accepted(&[]),
        &qualified(&MOD_128.more_data(5, 5, "02")),
        &MOD_128.interrupt("ff"),
        &MOD_128.interrupt_confirm(),
        &MOD_128.reset(1, 2),
        &MOD_128.receive_not_ready(63),
    ] {
        for (from, to) in [(onward, caller), (caller, onward)] {
            fixture.receives(from, packet);
            fixture.sends(to, &[packet]);
        }
    }
    fixture.wait(1000.0);
    fixture.receives(caller, &MOD_128.clear(0));
    fixture.hang_up(caller);
    fixture.sends(onward, &[&MOD_128.clear(0)]);
    assert!(fixture.stream(onward).is_closed);
}

#[test]
fn a_call_that_cannot_be_forwarded_is_cleared() {
    let mut fixture = switch();
    let [first, second] = [(); 2].map(|()| fixture.connect());
    fixture.receives(first, &call_to("999"));
    fixture.receives(second, &call_to("999"));
    fixture.sends(
        second,
        &[&MOD_128.channel(0x123).clear(diagnostic::NO_CHANNEL)],
    );
    fixture.hang_up(fixture.requested[0]);
    fixture.sends(
        first,
        &[&MOD_128.channel(0x123).clear(diagnostic::CALL_FAILED)],
    );
}

#[test]
fn a_slow_end_pushes_back_on_the_other() {
    let mut fixture = switch();
    let caller = fixture.connect();
    fixture.receives(caller, &call_to("999"));
    let onward = fixture.open_requested();
    fixture.stream(onward).is_blocked = true;
    fixture.feed(
        caller,
        &xot(&unhex(&MOD_128.data(0, 0, &"aa".repeat(4096)))).repeat(16),
    );
    assert_eq!(
        [caller, onward].map(|it| fixture.port.wants_input(it)),
        [false, true]
    );
}
