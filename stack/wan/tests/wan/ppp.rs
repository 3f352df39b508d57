//! PPP, and lines in general.

use std::time::Duration;

use ipxstack_wan::wire::hdlc::CharacterMap;
use ipxstack_wan::{Discipline, LineConfig, PortConfig, Protocol, State, StreamId, StreamSource};

use crate::fixture::{Fixture, HIGHER, OWN, assert_match, router};
use crate::packets::{frame, hex, information, timer_request, timer_response, unframe};

pub fn line(source: StreamSource, discipline: Discipline) -> PortConfig {
    PortConfig::new(Protocol::Line(LineConfig {
        source,
        discipline,
        accm: CharacterMap::default(),
    }))
}

/// A port on an open line.
pub struct Line {
    pub fixture: Fixture,
    pub stream: StreamId,
}

impl Line {
    pub fn open(config: PortConfig) -> Self {
        let mut fixture = Fixture::new(config, Some(router()));
        let stream = fixture.open_requested();
        Self { fixture, stream }
    }

    pub fn receives(&mut self, contents: &str) {
        self.fixture.feed(self.stream, &frame(contents));
    }

    pub fn written(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.fixture.stream(self.stream).written)
    }

    #[track_caller]
    pub fn sends(&mut self, expected: &[&str]) {
        assert_match(&unframe(&self.written()), expected);
    }

    /// Acknowledges the one request that has been sent, and returns its magic number.
    fn acknowledge(&mut self) -> String {
        let mut request = unframe(&self.written()).remove(0);
        request[4] = 2;
        self.receives(&hex(&request));
        hex(&request[request.len() - 4..])
    }

    /// Opens LCP with the peer asking for `options`, and returns our magic number.
    fn open_lcp(&mut self, options: &str) -> String {
        let (magic, len) = (self.acknowledge(), 4 + options.replace(' ', "").len() / 2);
        self.receives(&format!("ff03 c021 01 07 {len:04x} {options}"));
        let ack = format!("ff03 c021 02 07 {len:04x} {options}");
        self.sends(&[&ack, "ff03 802b 01 02 0004"]);
        magic
    }

    fn bring_up(&mut self, options: &str) -> String {
        let magic = self.open_lcp(options);
        self.receives("ff03 802b 02 02 0004");
        self.receives("ff03 802b 01 01 0004");
        let request = format!("ff03 002b {}", timer_request(OWN, 0));
        self.sends(&["ff03 802b 02 01 0004", &request]);
        self.receives(&format!("ff03 002b {}", timer_request(HIGHER, 0)));
        // The peer may compress both fields.
        self.receives(&format!(
            "2b {}",
            information(2, HIGHER, 330, 0x777, "BETA")
        ));
        let response = format!("ff03 002b {}", timer_response(OWN, 0));
        self.sends(&[&response, "ff03 002b ffff 0063 .."]);
        assert!(self.fixture.has_route(0x777));
        magic
    }
}

fn config(source: StreamSource) -> PortConfig {
    line(source, Discipline::Ppp(Some(Duration::from_secs(10))))
}

fn serial() -> Line {
    Line::open(config(StreamSource::Device("tty".into())))
}

const REQUEST: &str = "ff03 c021 01 01 0010 0206 00000000 0506 ..";

#[test]
fn lcp_is_repeated_ten_times_with_every_control_character_escaped() {
    let mut line = serial();
    line.fixture.wait(29.9);
    let written = line.written();
    assert!(written.iter().all(|&octet| octet >= 0x20));
    assert_match(&unframe(&written), &[REQUEST; 10]);
    line.fixture.wait(0.2);
    assert_eq!(line.fixture.states(), [State::Down]);
    line.fixture.has_logged("does not answer PPP");
    // The device stays open, and a peer that speaks is answered at once.
    line.receives("ff03 c021 01 01 0004");
    line.sends(&["ff03 c021 01 ..", "ff03 c021 02 01 0004"]);
}

#[test]
fn ipx_waits_for_ipxcp_whose_options_are_all_rejected() {
    let mut line = serial();
    line.open_lcp("");
    line.receives(&format!("ff03 002b {}", timer_request(HIGHER, 0)));
    line.receives("ff03 802b 02 02 0004");
    line.receives("ff03 802b 01 05 000e 0106 0000002a 0404 0002");
    line.sends(&["ff03 802b 04 05 000e 0106 0000002a 0404 0002"]);
}

#[test]
fn the_peers_map_and_mru_are_obeyed() {
    let mut line = serial();
    let magic = line.bring_up("0104 0400 0206 000a0000 0702 0802");
    assert_eq!(
        line.fixture.io.stack.link(line.fixture.port.links()[0]).mtu,
        1024
    );
    line.receives("ff03 c021 09 2a 000b 12345678 111213");
    let written = line.written();
    assert!(
        written
            .windows(5)
            .any(|it| it == [0x7d, 0x31, 0x12, 0x7d, 0x33])
    );
    assert_match(
        &unframe(&written),
        &[&format!("ff03 c021 0a 2a 000b {magic} 111213")],
    );
}

#[test]
fn authentication_is_rejected_and_a_small_mru_corrected_five_times() {
    let mut line = serial();
    line.written();
    line.receives("ff03 c021 01 01 000e 0104 0080 0304 c023 6302");
    line.sends(&["ff03 c021 04 01 000a 0304 c023 6302"]);
    for answer in [
        ["03 02 0008 0104 0240"; 5].as_slice(),
        &["04 02 0008 0104 0080"],
    ]
    .concat()
    {
        line.receives("ff03 c021 01 02 0008 0104 0080");
        line.sends(&[&format!("ff03 c021 {answer}")]);
    }
}

#[test]
fn our_request_follows_naks_and_rejects() {
    let mut line = serial();
    line.written();
    line.receives("ff03 c021 03 09 000a 0206 ffffffff");
    line.receives("ff03 c021 03 01 000a 0206 000a0000");
    line.receives("ff03 c021 04 02 000a 0506 00000000");
    line.sends(&[
        "ff03 c021 01 02 0010 0206 000a0000 ..",
        "ff03 c021 01 03 000a 0206 000a0000",
    ]);
    // An acknowledgment of something else counts for nothing.
    line.receives("ff03 c021 02 03 0004");
    line.receives("ff03 c021 01 01 0004");
    line.sends(&["ff03 c021 02 01 0004"]);
}

#[test]
fn unknown_protocols_and_codes_are_rejected() {
    let mut line = serial();
    line.bring_up("");
    line.receives("ff03 8021 01 01 0004");
    line.receives("ff03 c021 0c 01 0005 aa");
    line.receives("ff03 802b 09 01 0004");
    line.sends(&[
        "ff03 c021 08 03 000a 8021 01010004",
        "ff03 c021 07 04 0009 0c010005aa",
        "ff03 802b 07 05 0008 09010004",
    ]);
    assert_eq!(line.fixture.states(), [State::Up]);
}

#[test]
fn routes_are_removed_when_lcp_or_ipxcp_closes() {
    for (packet, answers) in [
        ("c021 05 09 0004", &["ff03 c021 06 09 0004"][..]),
        (
            "802b 05 09 0004",
            &["ff03 802b 06 09 0004", "ff03 c021 05 .."],
        ),
        (
            "c021 01 09 0004",
            &["ff03 c021 01 ..", "ff03 c021 02 09 0004"],
        ),
        ("c021 08 09 0006 002b", &["ff03 c021 05 .."]),
    ] {
        let mut line = serial();
        line.bring_up("");
        line.receives(&format!("ff03 {packet}"));
        line.sends(answers);
        assert!(!line.fixture.has_route(0x777));
    }
}

#[test]
fn three_unanswered_echoes_end_the_link() {
    let mut line = serial();
    let magic = line.bring_up("");
    line.fixture.wait(30.1);
    line.sends(
        &[3, 4, 5]
            .map(|id| format!("ff03 c021 09 0{id} 0008 {magic}"))
            .each_ref()
            .map(|it| &**it),
    );
    line.receives("ff03 c021 0a 05 0008 12345678");
    line.fixture.wait(39.8);
    assert!(line.fixture.has_route(0x777));
    line.fixture.wait(0.2);
    assert!(!line.fixture.has_route(0x777));
    line.fixture.has_logged("stopped answering echo");
}

#[test]
fn a_looped_line_is_noticed_and_goes_quiet() {
    let mut line = serial();
    for _ in 0..20 {
        let written = line.written();
        line.fixture.feed(line.stream, &written);
    }
    line.fixture.has_logged("loopback");
    line.sends(&[]);
}

#[test]
fn a_damaged_frame_is_counted_and_the_next_is_read() {
    let mut line = serial();
    line.written();
    let good = frame("ff03 c021 01 01 0004");
    let mut flipped = good.clone();
    flipped[4] ^= 1;
    let aborted = [&good[..good.len() - 1], &[0x7d, 0x7e]].concat();
    let bytes = [
        b"CONNECT\r\n".into(),
        flipped,
        aborted,
        vec![0xaa; 5000],
        good,
    ]
    .concat();
    bytes
        .chunks(3)
        .for_each(|piece| line.fixture.feed(line.stream, piece));
    line.sends(&["ff03 c021 02 01 0004"]);
    assert_eq!(line.fixture.port.counters().in_errors, 4);
}

#[test]
fn a_tcp_line_reconnects_when_its_peer_fails() {
    let mut line = Line::open(config(StreamSource::Connect("far".into())));
    line.bring_up("");
    line.receives("ff03 c021 05 09 0004");
    assert!(line.fixture.stream(line.stream).is_closed);
    line.fixture.wait(1.5);
    line.stream = line.fixture.open_requested();
    line.bring_up("");
}

#[test]
fn a_new_connection_replaces_only_one_that_is_not_up() {
    let mut fixture = Fixture::new(config(StreamSource::Accept), Some(router()));
    let (silent, stream) = (fixture.connect(), fixture.connect());
    assert!(fixture.stream(silent).is_closed);
    let mut line = Line { fixture, stream };
    line.bring_up("");
    assert_eq!(line.fixture.port.accept(&mut line.fixture.io), None);
}

#[test]
fn a_blocked_line_has_a_bounded_backlog() {
    let mut line = serial();
    line.bring_up("");
    line.fixture.stream(line.stream).is_blocked = true;
    let echo = format!("ff03 c021 09 01 03f0 12345678 {}", "aa".repeat(1000));
    (0..200).for_each(|_| line.receives(&echo));
    line.fixture.stream(line.stream).is_blocked = false;
    line.fixture.iterate();
    assert!((64 << 10..66 << 10).contains(&line.written().len()));
}
