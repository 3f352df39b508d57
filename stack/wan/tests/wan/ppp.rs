//! Tests of PPP, and of the behaviour that PPP and Frame Relay lines share.
//!
//! A link comes up in three steps: PPP's Link Control Protocol (LCP), its IPX Control Protocol
//! (IPXCP), and the routers' IPXWAN handshake. Frames are hex strings. The number in a call of
//! `control` is the packet's identifier, and "12345678" is the peer's magic number.

use ipxstack_wan::wire::hdlc::CharacterMap;
use ipxstack_wan::{
    Discipline, LineConfig, PortConfig, PppConfig, Protocol, State, Step, StreamId, StreamSource,
};

use crate::fixture::{Fixture, HIGHER, OWN, assert_match, router};
use crate::packets::{
    ANY_INFORMATION, INFORMATION_REQUEST, frame, hex, information, timer_request, timer_response,
    unframe,
};
use crate::ppp_packets::{
    ADDRESS_COMPRESSION, CODE_REJECT, CONFIGURE_ACK, CONFIGURE_NAK, CONFIGURE_REJECT,
    CONFIGURE_REQUEST, ECHO_REPLY, ECHO_REQUEST, IPCP, IPXCP, LCP, PROTOCOL_COMPRESSION,
    PROTOCOL_REJECT, TERMINATE_ACK, TERMINATE_REQUEST, accm, any_control, config_option, control,
    control_packet, ipx_frame, magic_number, mru, pap_authentication, with_any_magic,
};

pub fn line_config(source: StreamSource, discipline: Discipline) -> PortConfig {
    PortConfig::new(Protocol::Line(LineConfig {
        source,
        discipline,
        accm: CharacterMap::default(),
    }))
}

/// A WAN port on an open line: a serial device, or a TCP connection that stands for one.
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

    /// Removes and returns the bytes that the port has written. Tests also call it to discard
    /// output that they do not check.
    pub fn take_written(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.fixture.stream(self.stream).written)
    }

    #[track_caller]
    pub fn sends(&mut self, expected: &[&str]) {
        assert_match(&unframe(&self.take_written()), expected);
    }

    /// Acknowledges the one request that has been sent, and returns its magic number.
    pub fn acknowledge(&mut self) -> String {
        let mut request = unframe(&self.take_written()).remove(0);
        // The code follows PPP's header of four octets, and the magic number comes last.
        request[4] = CONFIGURE_ACK;
        self.receives(&hex(&request));
        hex(&request[request.len() - 4..])
    }

    /// Opens LCP with the peer asking for `options`, and returns our magic number.
    fn open_lcp(&mut self, options: &[&str]) -> String {
        let magic = self.acknowledge();
        self.receives(&control(LCP, CONFIGURE_REQUEST, 7, options));
        let ack = control(LCP, CONFIGURE_ACK, 7, options);
        self.sends(&[&ack, &control(IPXCP, CONFIGURE_REQUEST, 2, &[])]);
        magic
    }

    /// Completes LCP, IPXCP and IPXWAN, so that the link has network 0x777. Returns our magic
    /// number.
    fn bring_up(&mut self, options: &[&str]) -> String {
        let magic = self.open_lcp(options);
        self.receives(&control(IPXCP, CONFIGURE_ACK, 2, &[]));
        self.receives(&control(IPXCP, CONFIGURE_REQUEST, 1, &[]));
        let request = ipx_frame(&timer_request(OWN, 0));
        self.sends(&[&control(IPXCP, CONFIGURE_ACK, 1, &[]), &request]);
        self.receives(&ipx_frame(&timer_request(HIGHER, 0)));
        // The peer may leave out the address and control fields, and shorten IPX's protocol number
        // to the one octet 2b.
        self.receives(&format!(
            "2b {}",
            information(INFORMATION_REQUEST, HIGHER, 330, 0x777, "BETA")
        ));
        let response = ipx_frame(&timer_response(OWN, 0));
        self.sends(&[&response, &ipx_frame(ANY_INFORMATION)]);
        assert!(self.fixture.has_route(0x777));
        magic
    }
}

/// PPP with an echo request every 10 s.
fn config(source: StreamSource) -> PortConfig {
    line_config(source, Discipline::Ppp(PppConfig::default()))
}

fn serial() -> Line {
    Line::open(config(StreamSource::Device("tty".into())))
}

#[test]
fn lcp_is_repeated_ten_times_with_every_control_character_escaped() {
    let mut line = serial();
    // Ten requests go out, 3 s apart.
    line.fixture.wait(29.9);
    let written = line.take_written();
    assert!(written.iter().all(|&octet| octet >= 0x20));
    let request = control(LCP, CONFIGURE_REQUEST, 1, &[&accm(0), &magic_number(0)]);
    assert_match(&unframe(&written), &[&*with_any_magic(&request); 10]);
    line.fixture.wait(0.2);
    assert_eq!(line.fixture.states(), [State::Down]);
    line.fixture.assert_logged("does not answer PPP");
    // The device stays open, and a request from the peer restarts LCP at once.
    line.receives(&control(LCP, CONFIGURE_REQUEST, 1, &[]));
    line.sends(&[
        &any_control(LCP, CONFIGURE_REQUEST),
        &control(LCP, CONFIGURE_ACK, 1, &[]),
    ]);
}

#[test]
fn ipx_waits_for_ipxcp_whose_options_are_all_rejected() {
    let mut line = serial();
    line.open_lcp(&[]);
    line.receives(&ipx_frame(&timer_request(HIGHER, 0)));
    line.receives(&control(IPXCP, CONFIGURE_ACK, 2, &[]));
    // The options are a network number (1) and a routing protocol (4).
    line.receives(&control(
        IPXCP,
        CONFIGURE_REQUEST,
        5,
        &[&config_option(1, "0000002a"), &config_option(4, "0002")],
    ));
    line.sends(&[&control(
        IPXCP,
        CONFIGURE_REJECT,
        5,
        &[&config_option(1, "0000002a"), &config_option(4, "0002")],
    )]);
}

#[test]
fn status_shows_the_current_step_and_not_the_last_failure() {
    let mut line = serial();
    line.fixture.wait(30.1);
    assert!(
        line.fixture
            .status_error()
            .unwrap()
            .contains("does not answer PPP")
    );
    line.take_written();
    let assert_step = |line: &Line, step| {
        let status = (line.fixture.states(), line.fixture.status_error());
        assert_eq!(status, (vec![State::Connecting(step)], None));
    };
    line.fixture.wait(1.5);
    assert_step(&line, Step::AwaitingPpp);
    line.acknowledge();
    assert_step(&line, Step::Lcp);
    line.receives(&control(LCP, CONFIGURE_REQUEST, 1, &[]));
    assert_step(&line, Step::Ipxcp);
    line.receives(&control(IPXCP, CONFIGURE_ACK, 3, &[]));
    line.receives(&control(IPXCP, CONFIGURE_REQUEST, 1, &[]));
    assert_step(&line, Step::Ipxwan);

    // A peer that answers echoes but has no IPXWAN, such as pppd.
    for _ in 0..3 {
        line.receives(&control(LCP, ECHO_REPLY, 0, &["12345678"]));
        line.fixture.wait(20.1);
    }
    assert!(
        line.fixture
            .status_error()
            .unwrap()
            .contains("add network=NET")
    );
}

/// The map (ACCM) lists the control characters to escape. The MRU is the most data in a frame.
#[test]
fn the_peers_map_and_mru_are_obeyed() {
    let mut line = serial();
    let magic = line.bring_up(&[
        &mru(1024),
        &accm(0xa0000),
        PROTOCOL_COMPRESSION,
        ADDRESS_COMPRESSION,
    ]);
    assert_eq!(
        line.fixture.io.stack.link(line.fixture.port.links()[0]).mtu,
        1024
    );
    // The map 0xa0000 escapes 0x11 and 0x13 (XON and XOFF), but not 0x12.
    line.receives(&control(LCP, ECHO_REQUEST, 42, &["12345678", "111213"]));
    let written = line.take_written();
    assert!(
        written
            .windows(5)
            .any(|it| it == [0x7d, 0x31, 0x12, 0x7d, 0x33])
    );
    assert_match(
        &unframe(&written),
        &[&control(LCP, ECHO_REPLY, 42, &[&magic, "111213"])],
    );
}

#[test]
fn authentication_is_rejected_and_a_small_mru_corrected_five_times() {
    let mut line = serial();
    line.take_written();
    line.receives(&control(
        LCP,
        CONFIGURE_REQUEST,
        1,
        &[&mru(128), &pap_authentication(), &config_option(99, "")],
    ));
    line.sends(&[&control(
        LCP,
        CONFIGURE_REJECT,
        1,
        &[&pap_authentication(), &config_option(99, "")],
    )]);
    let nak = control(LCP, CONFIGURE_NAK, 2, &[&mru(576)]);
    let reject = control(LCP, CONFIGURE_REJECT, 2, &[&mru(128)]);
    for answer in [&nak; 5].into_iter().chain([&reject]) {
        line.receives(&control(LCP, CONFIGURE_REQUEST, 2, &[&mru(128)]));
        line.sends(&[answer]);
    }
}

#[test]
fn our_request_follows_naks_and_rejects() {
    let mut line = serial();
    line.take_written();
    // The first Nak has an identifier that matches no request, and is ignored.
    line.receives(&control(LCP, CONFIGURE_NAK, 9, &[&accm(0xffffffff)]));
    line.receives(&control(LCP, CONFIGURE_NAK, 1, &[&accm(0xa0000)]));
    line.receives(&control(LCP, CONFIGURE_REJECT, 2, &[&magic_number(0)]));
    line.sends(&[
        &with_any_magic(&control(
            LCP,
            CONFIGURE_REQUEST,
            2,
            &[&accm(0xa0000), &magic_number(0)],
        )),
        &control(LCP, CONFIGURE_REQUEST, 3, &[&accm(0xa0000)]),
    ]);
    // A Configure-Ack whose options differ from our request is ignored.
    line.receives(&control(LCP, CONFIGURE_ACK, 3, &[]));
    line.receives(&control(LCP, CONFIGURE_REQUEST, 1, &[]));
    line.sends(&[&control(LCP, CONFIGURE_ACK, 1, &[])]);
}

#[test]
fn unknown_protocols_and_codes_are_rejected() {
    const UNKNOWN_CODE: u8 = 12;
    let mut line = serial();
    line.bring_up(&[]);
    line.receives(&control(IPCP, CONFIGURE_REQUEST, 1, &[]));
    line.receives(&control(LCP, UNKNOWN_CODE, 1, &["aa"]));
    line.receives(&control(IPXCP, ECHO_REQUEST, 1, &[]));
    line.sends(&[
        &control(
            LCP,
            PROTOCOL_REJECT,
            3,
            &[
                &format!("{IPCP:04x}"),
                &control_packet(CONFIGURE_REQUEST, 1, &[]),
            ],
        ),
        &control(
            LCP,
            CODE_REJECT,
            4,
            &[&control_packet(UNKNOWN_CODE, 1, &["aa"])],
        ),
        &control(
            IPXCP,
            CODE_REJECT,
            5,
            &[&control_packet(ECHO_REQUEST, 1, &[])],
        ),
    ]);
    assert_eq!(line.fixture.states(), [State::Up]);
}

#[test]
fn routes_are_removed_when_lcp_or_ipxcp_closes() {
    for (packet, answers) in [
        (
            &control(LCP, TERMINATE_REQUEST, 9, &[]),
            &[&*control(LCP, TERMINATE_ACK, 9, &[])][..],
        ),
        (
            &control(IPXCP, TERMINATE_REQUEST, 9, &[]),
            &[
                &control(IPXCP, TERMINATE_ACK, 9, &[]),
                &any_control(LCP, TERMINATE_REQUEST),
            ],
        ),
        (
            &control(LCP, CONFIGURE_REQUEST, 9, &[]),
            &[
                &any_control(LCP, CONFIGURE_REQUEST),
                &control(LCP, CONFIGURE_ACK, 9, &[]),
            ],
        ),
        (
            // 002b is IPX's protocol number.
            &control(LCP, PROTOCOL_REJECT, 9, &["002b"]),
            &[&any_control(LCP, TERMINATE_REQUEST)],
        ),
    ] {
        let mut line = serial();
        line.bring_up(&[]);
        line.receives(packet);
        line.sends(answers);
        assert!(!line.fixture.has_route(0x777));
    }
}

#[test]
fn three_unanswered_echoes_end_the_link() {
    let mut line = serial();
    let magic = line.bring_up(&[]);
    line.fixture.wait(30.1);
    line.sends(
        &[3, 4, 5]
            .map(|id| control(LCP, ECHO_REQUEST, id, &[&magic]))
            .each_ref()
            .map(|it| &**it),
    );
    line.receives(&control(LCP, ECHO_REPLY, 5, &["12345678"]));
    // Three more requests go unanswered, and the link ends when the fourth is due, at 70 s.
    line.fixture.wait(39.8);
    assert!(line.fixture.has_route(0x777));
    line.fixture.wait(0.2);
    assert!(!line.fixture.has_route(0x777));
    line.fixture.assert_logged("stopped answering echo");
}

#[test]
fn a_looped_line_is_noticed_and_goes_quiet() {
    let mut line = serial();
    for _ in 0..20 {
        let written = line.take_written();
        line.fixture.feed(line.stream, &written);
    }
    line.fixture.assert_logged("loopback");
    line.sends(&[]);
}

#[test]
fn a_damaged_frame_is_counted_and_the_next_is_read() {
    let mut line = serial();
    line.take_written();
    let good = frame(&control(LCP, CONFIGURE_REQUEST, 1, &[]));
    let mut flipped = good.clone();
    flipped[4] ^= 1;
    // An escape (0x7d) just before the closing flag (0x7e) aborts a frame.
    let aborted = [&good[..good.len() - 1], &[0x7d, 0x7e]].concat();
    // Four errors: a modem's message, a wrong checksum, an aborted frame and an overlong one.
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
    line.sends(&[&control(LCP, CONFIGURE_ACK, 1, &[])]);
    assert_eq!(line.fixture.port.drops().counter("wanInErrors"), 4);
}

#[test]
fn a_tcp_line_reconnects_when_its_peer_fails() {
    let mut line = Line::open(config(StreamSource::Connect("far".into())));
    line.bring_up(&[]);
    line.receives(&control(LCP, TERMINATE_REQUEST, 9, &[]));
    assert!(line.fixture.stream(line.stream).is_closed);
    // The first retry comes after 1 s plus up to 50% of jitter.
    line.fixture.wait(1.5);
    line.stream = line.fixture.open_requested();
    line.bring_up(&[]);
}

#[test]
fn a_new_connection_replaces_only_one_that_is_not_up() {
    let mut fixture = Fixture::new(config(StreamSource::Accept), Some(router()));
    let (silent, stream) = (fixture.connect(), fixture.connect());
    assert!(fixture.stream(silent).is_closed);
    let mut line = Line { fixture, stream };
    line.bring_up(&[]);
    assert_eq!(line.fixture.port.accept(&mut line.fixture.io), None);
}

#[test]
fn a_blocked_line_has_a_bounded_backlog() {
    let mut line = serial();
    line.bring_up(&[]);
    line.fixture.stream(line.stream).is_blocked = true;
    let echo = control(LCP, ECHO_REQUEST, 1, &["12345678", &"aa".repeat(1000)]);
    (0..200).for_each(|_| line.receives(&echo));
    line.fixture.stream(line.stream).is_blocked = false;
    line.fixture.iterate();
    // Of 200 replies of 1 kB, the port has kept only 64 KiB and the frame that crossed that limit.
    assert!((64 << 10..66 << 10).contains(&line.take_written().len()));
}
