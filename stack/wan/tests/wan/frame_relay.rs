//! Tests of Frame Relay.
//!
//! A DLCI is the number of a circuit on the serial line. On each circuit, the router under test
//! (`OWN`) starts the IPXWAN handshake with a Timer Request. It becomes the master of a `LOWER`
//! peer, and the slave of a `HIGHER` one. The master then sends the delay and the network number in
//! an Information Request.

use ipxstack::address::NetworkNumber;
use ipxstack_wan::{Discipline, PortConfig, Router, State, Step, StreamSource};

use crate::fixture::{Fixture, HIGHER, LOWER, OWN, router};
use crate::packets::{
    ANY_INFORMATION, INFORMATION_REQUEST, SNAP_IPX, frame, information, on_dlci, timer_request,
    timer_response,
};
use crate::ppp::{Line, line_config};

fn config(dlcis: &[u16]) -> PortConfig {
    line_config(
        StreamSource::Device("tty".into()),
        Discipline::FrameRelay(dlcis.into()),
    )
}

#[test]
fn each_dlci_is_a_link_of_its_own() {
    let mut line = Line::open(config(&[100, 1007]));
    let request = timer_request(OWN, 0);
    line.sends(&[&on_dlci(100, &request), &on_dlci(1007, &request)]);
    // 1a4f is DLCI 100 with the congestion and discard bits set, and 03 is the control octet. The
    // optional pad octet after it is left out.
    line.receives(&format!("1a4f 03 {SNAP_IPX} {}", timer_request(HIGHER, 0)));
    line.receives(&on_dlci(
        100,
        &information(INFORMATION_REQUEST, HIGHER, 330, 0x777, "BETA"),
    ));
    line.sends(&[
        &on_dlci(100, &timer_response(OWN, 0)),
        &on_dlci(100, ANY_INFORMATION),
    ]);
    assert_eq!(
        line.fixture.states(),
        [State::Up, State::Connecting(Step::Ipxwan)]
    );
    // A circuit that fails leaves the other up, and retries.
    // IPXWAN times out after 60 s, and the first retry comes 1 to 1.5 s later.
    line.fixture.wait(60.5);
    assert_eq!(line.fixture.states(), [State::Up, State::Down]);
    line.fixture
        .assert_logged("on DLCI 1007: check that it is a router, and that dlci= agrees");
    line.take_written();
    line.fixture.wait(1.0);
    line.sends(&[&on_dlci(1007, &request)]);
}

#[test]
fn other_circuits_and_protocols_are_counted_and_ignored() {
    let mut line = Line::open(config(&[100]));
    line.take_written();
    line.receives(&on_dlci(101, &timer_request(HIGHER, 0)));
    // Each frame starts with two address octets, and 1841 is DLCI 100. In order: link management on
    // DLCI 0, an IP packet (cc), an address without its end bit, and a truncated frame.
    for frame in ["0001 03 08 00 75", "1841 03 cc 45", "1840 03 00", "1841"] {
        line.receives(frame);
    }
    line.sends(&[]);
    // The frame on DLCI 101 and the next two are discards. The last two are errors.
    let counters = line.fixture.port.drops();
    assert_eq!(
        (
            counters.counter("wanInDiscards"),
            counters.counter("wanInErrors")
        ),
        (3, 2)
    );
}

#[test]
fn a_master_measures_the_delay_with_a_new_request_when_its_slave_starts() {
    let mut line = Line::open(config(&[100]));
    line.take_written();
    line.fixture.wait(8.0);
    // The slave starts late, and answers our first request, which has waited in a buffer.
    let late = [timer_request(LOWER, 0), timer_response(LOWER, 0)];
    line.fixture.feed(
        line.stream,
        &late.map(|it| frame(&on_dlci(100, &it))).concat(),
    );
    line.sends(&[&on_dlci(100, &timer_request(OWN, 1))]);
    line.receives(&on_dlci(100, &timer_response(LOWER, 1)));
    line.sends(&[&on_dlci(
        100,
        &information(INFORMATION_REQUEST, OWN, 330, 0x100, "ALPHA"),
    )]);
}

#[test]
fn a_slave_answers_only_the_last_of_the_requests_that_waited_for_it() {
    let mut line = Line::open(config(&[100]));
    line.take_written();
    let waiting = [0, 1, 2].map(|sequence| frame(&on_dlci(100, &timer_request(HIGHER, sequence))));
    line.fixture.feed(line.stream, &waiting.concat());
    line.sends(&[&on_dlci(100, &timer_response(OWN, 2))]);
}

#[test]
fn circuits_on_a_slow_line_do_not_inflate_each_others_delay() {
    const STEP: f64 = 0.01;
    let dlcis: Vec<_> = (16..28).collect();
    let mut ends = [OWN, LOWER].map(|primary| {
        let mut config = config(&dlcis);
        config.speed = Some(9600);
        let router = Router {
            primary: NetworkNumber(primary),
            pool: Some(NetworkNumber(0x100)..=NetworkNumber(0x1ff)),
            ..router()
        };
        let mut fixture = Fixture::new(config, Some(router));
        let stream = fixture.open_requested();
        Line { fixture, stream }
    });
    for step in 0..6000 {
        // At 9,600 bit/s and ten bits per octet, 9.6 octets cross the line in each step of 10 ms.
        let room = (step + 1) * 96 / 10 - step * 96 / 10;
        let crossing = ends.each_mut().map(|end| {
            end.fixture.wait(STEP);
            let written = &mut end.fixture.stream(end.stream).written;
            written.drain(..room.min(written.len())).collect::<Vec<_>>()
        });
        for (end, bytes) in ends.iter_mut().rev().zip(crossing) {
            end.fixture.feed(end.stream, &bytes);
        }
    }
    let delays: Vec<_> = ends[0]
        .fixture
        .negotiated_links()
        .iter()
        .map(|it| it.delay)
        .collect();
    assert_eq!(delays.len(), dlcis.len());
    // A circuit that has the line to itself measures 7,260 ms.
    assert!(delays.iter().all(|&delay| delay < 2 * 7260), "{delays:?}");
}

#[test]
fn packets_are_written_no_faster_than_the_line() {
    let mut config = config(&[100]);
    config.speed = Some(9600);
    let mut line = Line::open(config);
    let first = line.take_written().len();
    line.receives(&on_dlci(100, &timer_request(HIGHER, 0)));
    // The line carries 960 octets a second, and output may run 20 ms ahead of it.
    line.fixture.wait(first as f64 / 960.0 - 0.03);
    line.sends(&[]);
    line.fixture.wait(0.02);
    // Every IPX packet starts with ffff. This one is the Timer Response.
    line.sends(&[&on_dlci(100, "ffff ..")]);
}
