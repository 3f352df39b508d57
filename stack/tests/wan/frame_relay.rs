//! Frame Relay.

use ipxstack::wan::{Discipline, PortConfig, State, Stream};

use crate::packets::{information, timer_request, timer_response};
use crate::ppp::{Line, line};
use crate::rig::{HIGHER, LOWER, OWN};

const SNAP: &str = "80 000000 8137";

fn config(dlcis: &[u16]) -> PortConfig {
    line(
        Stream::Device("tty".into()),
        Discipline::FrameRelay(dlcis.into()),
    )
}

fn on(address: &str, packet: &str) -> String {
    format!("{address} 03 00 {SNAP} {packet}")
}

#[test]
fn each_dlci_is_a_link_of_its_own() {
    let mut line = Line::open(config(&[100, 1007]));
    let request = timer_request(OWN, 0);
    line.sends(&[&on("1841", &request), &on("f8f1", &request)]);
    // The congestion and discard bits may be set, and the pad may be missing.
    line.gets(&format!("1a4f 03 {SNAP} {}", timer_request(HIGHER, 0)));
    line.gets(&on("1841", &information(2, HIGHER, 330, 0x777, "BETA")));
    line.sends(&[
        &on("1841", &timer_response(OWN, 0)),
        &on("1841", "ffff 0063 .."),
    ]);
    assert_eq!(line.rig.states(), [State::Up, State::Connecting]);
    // One that fails leaves the other up, and tries again.
    line.rig.wait(60.5);
    assert_eq!(line.rig.states(), [State::Up, State::Down]);
    line.written();
    line.rig.wait(1.0);
    line.sends(&[&on("f8f1", &request)]);
}

#[test]
fn other_circuits_and_protocols_are_counted_and_ignored() {
    let mut line = Line::open(config(&[100]));
    line.written();
    line.gets(&on("1851", &timer_request(HIGHER, 0)));
    for frame in ["0001 03 08 00 75", "1841 03 cc 45", "1840 03 00", "1841"] {
        line.gets(frame);
    }
    line.sends(&[]);
    let counters = line.rig.port.counters();
    assert_eq!((counters.in_discards, counters.in_errors), (3, 2));
}

#[test]
fn a_master_asks_again_soon_when_its_slave_turns_up() {
    let mut line = Line::open(config(&[100]));
    line.written();
    line.rig.wait(5.0);
    line.gets(&on("1841", &timer_request(LOWER, 0)));
    line.rig.wait(3.1);
    line.sends(&[&on("1841", &timer_request(OWN, 1))]);
}

#[test]
fn packets_are_written_no_faster_than_the_line() {
    let mut config = config(&[100, 101]);
    config.speed = Some(9600);
    let mut line = Line::open(config);
    let first = line.written().len();
    line.rig.wait(first as f64 / 960.0 - 0.03);
    line.sends(&[]);
    line.rig.wait(0.02);
    line.sends(&[&on("1851", "ffff ..")]);
}
