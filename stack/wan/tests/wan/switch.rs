//! Tests of switching: forwarding an X.25 call (a request for a circuit), and then its packets,
//! from one TCP connection to another. To *clear* a call is to refuse or close it.

use crate::fixture::Fixture;
use crate::packets::{unhex, xot};
use crate::x25::{MOD_128, diagnostic, qualified};

/// A listener with the X.25 address 222. Each route is an address prefix, and the TCP peer for it.
fn switch() -> Fixture {
    Fixture::listener(|it| {
        let routes = [("", "rest"), ("2", "two"), ("22", "twenty-two")];
        it.switched = (routes.map(|(prefix, to)| (prefix.parse().unwrap(), to.into()))).into();
        it.max_connections = 3;
    })
}

/// A call with an option (02) that the switch does not know, and for a protocol (01, for terminals)
/// that it does not carry.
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
    // The switch's own address is the longest match, so it handles this call itself, and refuses
    // the protocol.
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
    // A forwarded call has no idle time-out.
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
    // The first call's onward connection has reached the limit of three connections.
    fixture.receives(second, &call_to("999"));
    fixture.sends(
        second,
        &[&MOD_128.channel(0x123).clear(diagnostic::NO_CHANNEL)],
    );
    // That onward connection then fails.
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
