//! Connect requests, their answers, and what is agreed.

use ipxstack_itot::{
    Class, Classes, Connection, Event, Expedited, Failure, Options, Reason, Request, RequestError,
    SecondConnection,
};

use crate::script::{OURS, Script, changed, class_2, permissive};

fn sized(options: Options, size: usize) -> Options {
    changed(options, |it| it.tpdu_size = size)
}

#[test]
fn request_and_confirm_carry_tsaps_and_connect_data() {
    let options = changed(Options::caller(), |it| {
        (it.calling_tsap, it.called_tsap) = (Some(vec![1, 0]), Some(vec![1, 2]))
    });
    let mut client = Script::new(Connection::connect(options, OURS, b"hi").unwrap());
    client.sends("0e e0 0000 aaaa 00 c1020100 c2020102 6869");
    client.receives("06 d0 aaaa bbbb 00 6f6b");
    assert_eq!(client.event(), Some(Event::Confirm(b"ok".into())));

    let mut listener = Script::listener(Options::listener());
    listener.receives("11 e0 0000 bbbb 00 c2020102 9901ff c1020100 6869");
    let request = Request {
        calling_tsap: Some(vec![1, 0]),
        called_tsap: Some(vec![1, 2]),
        data: b"hi".into(),
    };
    assert_eq!(listener.event(), Some(Event::Connect(request)));
    listener.connection.accept(OURS, b"ok").unwrap();
    listener.sends("0e d0 bbbb aaaa 00 c1020100 c2020102 6f6b");
}

#[test]
fn the_responder_selects_a_class_by_the_table() {
    let [zero, two] = [Class::Zero, Class::Two].map(Classes::Only);
    let in_0 = "06 d0 bbbb aaaa 00";
    let in_2 = "09 d0 bbbb aaaa 21 c60100";
    let refused = "06 80 bbbb 0000 82";
    for (classes, request, answer) in [
        (Classes::TwoOrZero, "06 e0 0000 bbbb 00", in_0),
        (Classes::TwoOrZero, "06 e0 0000 bbbb 21", in_2),
        (Classes::TwoOrZero, "09 e0 0000 bbbb 21 c70100", in_2),
        (zero, "09 e0 0000 bbbb 21 c70100", in_0),
        (zero, "06 e0 0000 bbbb 21", refused),
        (two, "06 e0 0000 bbbb 00", refused),
        // Explicit flow control is never agreed, and nor are the extended formats.
        (Classes::TwoOrZero, "06 e1 0000 bbbb 20", refused),
        (Classes::TwoOrZero, "09 e1 0000 bbbb 20 c70100", in_0),
        (Classes::TwoOrZero, "06 e0 0000 bbbb 23", in_2),
        (Classes::TwoOrZero, "06 e0 0000 bbbb 40", refused),
        (Classes::TwoOrZero, "0a e0 0000 bbbb 40 c7022000", in_0),
    ] {
        let mut script = Script::listener(changed(permissive(), |it| it.classes = classes));
        script.receives(request);
        let _ = script.connection.accept(OURS, &[]);
        script.sends(answer);
    }
}

#[test]
fn the_initiator_falls_back_to_its_alternative_class() {
    let mut script = Script::client(changed(class_2(), |it| it.classes = Classes::TwoOrZero));
    script.sends("0c e0 0000 aaaa 21 c60100 c70100");
    script.receives("06 d0 aaaa bbbb 00");
    script.connection.send(&[1]).unwrap();
    script.sends("02 f0 80 01");
}

#[test]
fn a_confirm_with_what_was_not_proposed_is_rejected() {
    for (confirm, what) in [
        ("06 d0 aaaa bbbb 00", "class 0"),
        ("06 d0 aaaa bbbb 20", "explicit flow control"),
        ("09 d0 aaaa bbbb 21 c60101", "an option for expedited data"),
    ] {
        let mut script = Script::client(class_2());
        script.sends("09 e0 0000 aaaa 21 c60100");
        script.receives(confirm);
        script.sends("06 80 bbbb aaaa 82");
        script.fails(Failure::Negotiation(what));
    }
}

#[test]
fn the_responder_only_lowers_the_tpdu_size_and_states_it() {
    for (own, proposed, stated, size) in [
        (65_531, "", "", 65_531),
        (65_531, "c0010a", "c0010a", 1024),
        (512, "c0010a", "c00109", 512),
        (640, "", "c00109", 512),
        (8192, "", "c0010b", 2048),
        (65_531, "c00110", "c0010d", 8192),
        (65_531, "c0010b f0020100", "f0020100", 32_768),
        (640, "f00120", "f0020005", 640),
        (65_531, "f004ffffffff", "f00201ff", 65_408),
    ] {
        let len = |parameters: &str| 6 + parameters.replace(' ', "").len() / 2;
        let request = format!("{:02x} e0 0000 bbbb 00 {proposed}", len(proposed));
        let mut script = Script::accepting(sized(permissive(), own), &request);
        script.sends(&format!("{:02x} d0 bbbb aaaa 00 {stated}", len(stated)));
        assert_eq!(script.connection.terms().tpdu_size, size);
    }
}

#[test]
fn the_initiator_keeps_to_the_smaller_tpdu_size() {
    let (default, exact) = ("06 e0 0000 aaaa 00", "09 e0 0000 aaaa 00 c0010a");
    let large = "0d e0 0000 aaaa 00 c0010b f0020080";
    for (own, request, confirm, size) in [
        (65_531, default, "06 d0 aaaa bbbb 00", 65_531),
        (65_531, default, "09 d0 aaaa bbbb 00 c00107", 128),
        (1024, exact, "06 d0 aaaa bbbb 00", 1024),
        (1024, exact, "09 d0 aaaa bbbb 00 c0010b", 1024),
        (16_384, large, "09 d0 aaaa bbbb 00 f00160", 12_288),
        (16_384, large, "06 d0 aaaa bbbb 00", 2048),
    ] {
        let mut script = Script::client(sized(Options::caller(), own));
        script.sends(request);
        script.receives(confirm);
        assert_eq!(script.connection.terms().tpdu_size, size);
    }
}

#[test]
fn a_confirm_only_drops_options() {
    let forward = changed(permissive(), |it| it.expedited = Expedited::Forward);
    for (options, proposed, agreed) in [
        (Options::listener(), 0x69, 0x00),
        (forward, 0x69, 0x61),
        (permissive(), 0x21, 0x21),
        (permissive(), 0x68, 0x00),
        (permissive(), 0x97, 0x01),
    ] {
        let request = format!("09 e0 0000 bbbb 21 c601{proposed:02x}");
        let mut script = Script::accepting(options, &request);
        script.sends(&format!("09 d0 bbbb aaaa 21 c601{agreed:02x}"));
    }
    let mut script = Script::accepting(permissive(), "09 e0 0000 bbbb 00 c60169");
    script.sends("09 d0 bbbb aaaa 00 c60101");
}

#[test]
fn a_wrong_tsap_is_refused_with_a_readable_reason() {
    for request in ["0a e0 0000 bbbb 00 c2020103", "06 e0 0000 bbbb 00"] {
        let options = changed(permissive(), |it| it.called_tsap = Some(vec![1, 2]));
        let mut listener = Script::listener(options);
        listener.receives(request);
        listener.sends("06 80 bbbb 0000 02");
        listener.fails(Failure::Declined(Reason::NOT_ATTACHED));
    }
    let mut client = Script::client(Options::caller());
    client.receives("06 80 aaaa 0000 02");
    let failure = client.connection.outcome().unwrap().unwrap_err();
    let words = "the peer refused the connection: nobody is attached to that TSAP";
    assert_eq!(failure.to_string(), words);
}

#[test]
fn the_reverse_connection_comes_before_the_confirm() {
    let mut script = Script::accepting(permissive(), "09 e0 0000 bbbb 21 c60109");
    script.sends("");
    assert_eq!(
        script.connection.second_connection(),
        Some(SecondConnection::Open)
    );
    script.connection.second_opened();
    script.sends("09 d0 bbbb aaaa 21 c60109");
}

#[test]
fn a_reverse_connection_that_hangs_falls_back_to_the_forward_procedure() {
    let mut listener = Script::accepting(permissive(), "09 e0 0000 bbbb 21 c60109");
    listener.waits(5);
    listener.sends("09 d0 bbbb aaaa 21 c60101");
    assert!(listener.connection.may_be_joined());

    let mut client = Script::client(changed(class_2(), |it| it.expedited = Expedited::Reverse));
    client.receives("09 d0 aaaa bbbb 21 c60101");
    assert_eq!(client.connection.terms().expedited, Expedited::Forward);
}

#[test]
fn each_wait_for_the_peer_has_a_limit() {
    let mut listener = Script::listener(permissive());
    listener.waits(29);
    listener.offer(crate::script::Normal, &[3, 0]);
    assert_eq!(listener.event(), None);
    listener.waits(1);
    listener.fails(Failure::TimedOut("a connect request"));

    let mut client = Script::client(class_2());
    client.waits(30);
    client.fails(Failure::TimedOut("a connect confirm"));

    let mut client = Script::client(changed(class_2(), |it| it.expedited = Expedited::Reverse));
    client.receives("09 d0 aaaa bbbb 21 c60109");
    client.waits(30);
    client.fails(Failure::TimedOut("the reverse connection"));
}

#[test]
fn options_that_fit_no_packet_are_refused() {
    let long_tsap = changed(class_2(), |it| it.called_tsap = Some(vec![0; 65]));
    for (options, data) in [
        (long_tsap, 0),
        (class_2(), 33),
        (sized(class_2(), 0), 0),
        (sized(class_2(), 1000), 0),
        (sized(class_2(), 65_536), 0),
    ] {
        let result = Connection::connect(options, OURS, &vec![0; data]);
        assert!(matches!(result, Err(RequestError::Invalid(_))));
    }
}

#[test]
fn the_longest_request_still_gets_a_confirm() {
    let request = format!("fe e0 0000 bbbb 21 c2f6{}", "00".repeat(246));
    let mut script = Script::accepting(sized(permissive(), 128), &request);
    script.sends("0c d0 bbbb aaaa 21 c00107 c60100");
}
