//! Switching calls between XOT connections.

use crate::packets::{unhex, xot};
use crate::rig::Rig;

fn switch() -> Rig {
    Rig::listener(|it| {
        let routes = [("", "rest"), ("2", "two"), ("22", "twenty-two")];
        it.switched = (routes.map(|(prefix, to)| (prefix.parse().unwrap(), to.into()))).into();
        it.max_connections = 3;
    })
}

/// With a facility that we do not know, and a protocol that we do not carry.
fn call_to(called: &str) -> String {
    format!("2123 0b 33 {called}111 02 02aa 01000000")
}

#[test]
fn the_longest_prefix_wins_and_our_own_address_is_one() {
    for (called, target) in [("221", "twenty-two"), ("212", "two"), ("999", "rest")] {
        let mut rig = switch();
        let caller = rig.connect();
        rig.gets(caller, &call_to(called));
        let onward = rig.pick_up();
        assert_eq!(rig.wire(onward).target, target);
    }
    let mut rig = switch();
    let caller = rig.connect();
    rig.gets(caller, &call_to("222"));
    rig.sends(caller, &["2123 13 00f9"]);
}

#[test]
fn a_switched_call_passes_unchanged() {
    let mut rig = switch();
    let caller = rig.connect();
    rig.gets(caller, &call_to("999"));
    let onward = rig.pick_up();
    rig.sends(onward, &[&call_to("999")]);
    for packet in [
        "2777 0f",
        "a001 0a 0b 02",
        "2001 23 ff",
        "2001 27",
        "2001 1b 0102",
        "2001 05 7e",
    ] {
        for (from, to) in [(onward, caller), (caller, onward)] {
            rig.gets(from, packet);
            rig.sends(to, &[packet]);
        }
    }
    rig.wait(1000.0);
    rig.gets(caller, "2001 13 0000");
    rig.hang_up(caller);
    rig.sends(onward, &["2001 13 0000"]);
    assert!(rig.wire(onward).is_closed);
}

#[test]
fn a_call_that_gets_nowhere_is_cleared() {
    let mut rig = switch();
    let [first, second] = [(); 2].map(|()| rig.connect());
    rig.gets(first, &call_to("999"));
    rig.gets(second, &call_to("999"));
    rig.sends(second, &["2123 13 0047"]);
    rig.hang_up(rig.dialled[0]);
    rig.sends(first, &["2123 13 0040"]);
}

#[test]
fn a_slow_end_pushes_back_on_the_other() {
    let mut rig = switch();
    let caller = rig.connect();
    rig.gets(caller, &call_to("999"));
    let onward = rig.pick_up();
    rig.wire(onward).is_stuck = true;
    rig.feed(
        caller,
        &xot(&unhex(&format!("2001 0000 {}", "aa".repeat(4096)))).repeat(16),
    );
    assert_eq!(
        [caller, onward].map(|it| rig.port.wants_input(it)),
        [false, true]
    );
}
