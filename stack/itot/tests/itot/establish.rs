//! Tests of connect requests, connect confirms and negotiation. The *initiator* is the client, and
//! the *responder* is the listener. `Script` plays the peer of one connection, with the packets
//! (TPDUs) that `tpdus.rs` builds and explains.

use ipxstack_itot::{
    Class, Classes, Connection, Event, Expedited, Failure, Options, Reason, Request, RequestError,
    SecondConnection,
};

use crate::script::{Script, changed, class_2, permissive};
use crate::tpdus::{
    ACKNOWLEDGED, CLASS_0, CLASS_2, CLASS_2_EXTENDED, CLASS_2_WITH_FLOW_CONTROL, CLASS_4,
    EXPEDITED, NEGOTIATION_FAILED, NON_BLOCKING, NOT_ATTACHED, OURS, PEER, REVERSE, alternatives,
    called_tsap, calling_tsap, class_0_data, connect_confirm, connect_request,
    connect_request_with_credit, disconnect_request, option_bits, parameter, preferred_size,
    tpdu_size,
};

fn sized(options: Options, size: usize) -> Options {
    changed(options, |it| it.tpdu_size = size)
}

#[test]
fn request_and_confirm_carry_tsaps_and_connect_data() {
    let options = changed(Options::caller(), |it| {
        (it.calling_tsap, it.called_tsap) = (Some(vec![1, 0]), Some(vec![1, 2]))
    });
    let mut client = Script::new(Connection::connect(options, OURS, b"hi").unwrap());
    client.sends(
        &(connect_request(
            OURS,
            CLASS_0,
            &[&calling_tsap("0100"), &called_tsap("0102")],
        ) + &hex::encode("hi")),
    );
    client.receives(&(connect_confirm(OURS, PEER, CLASS_0, &[]) + &hex::encode("ok")));
    assert_eq!(client.event(), Some(Event::Confirm(b"ok".into())));

    let mut listener = Script::listener(Options::listener());
    listener.receives(
        &(connect_request(
            PEER,
            CLASS_0,
            &[
                &called_tsap("0102"),
                // An unknown parameter, which the listener must ignore.
                &parameter(0x99, "ff"),
                &calling_tsap("0100"),
            ],
        ) + &hex::encode("hi")),
    );
    let request = Request {
        calling_tsap: Some(vec![1, 0]),
        called_tsap: Some(vec![1, 2]),
        data: b"hi".into(),
    };
    assert_eq!(listener.event(), Some(Event::Connect(request)));
    listener.connection.accept(OURS, b"ok").unwrap();
    listener.sends(
        &(connect_confirm(
            PEER,
            OURS,
            CLASS_0,
            &[&calling_tsap("0100"), &called_tsap("0102")],
        ) + &hex::encode("ok")),
    );
}

#[test]
fn the_responder_selects_a_class_by_the_table() {
    let [zero, two] = [Class::Zero, Class::Two].map(Classes::Only);
    let in_0 = &connect_confirm(PEER, OURS, CLASS_0, &[]);
    let in_2 = &connect_confirm(PEER, OURS, CLASS_2, &[&option_bits(0)]);
    let refused = &disconnect_request(PEER, 0, NEGOTIATION_FAILED);
    for (classes, request, answer) in [
        (
            Classes::TwoOrZero,
            &connect_request(PEER, CLASS_0, &[]),
            in_0,
        ),
        (
            Classes::TwoOrZero,
            &connect_request(PEER, CLASS_2, &[]),
            in_2,
        ),
        (
            Classes::TwoOrZero,
            &connect_request(PEER, CLASS_2, &[&alternatives(&[CLASS_0])]),
            in_2,
        ),
        (
            zero,
            &connect_request(PEER, CLASS_2, &[&alternatives(&[CLASS_0])]),
            in_0,
        ),
        (zero, &connect_request(PEER, CLASS_2, &[]), refused),
        (two, &connect_request(PEER, CLASS_0, &[]), refused),
        // Neither explicit flow control nor the extended formats are ever agreed.
        (
            Classes::TwoOrZero,
            &connect_request_with_credit(1, PEER, CLASS_2_WITH_FLOW_CONTROL, &[]),
            refused,
        ),
        (
            Classes::TwoOrZero,
            &connect_request_with_credit(
                1,
                PEER,
                CLASS_2_WITH_FLOW_CONTROL,
                &[&alternatives(&[CLASS_0])],
            ),
            in_0,
        ),
        (
            Classes::TwoOrZero,
            &connect_request(PEER, CLASS_2_EXTENDED, &[]),
            in_2,
        ),
        (
            Classes::TwoOrZero,
            &connect_request(PEER, CLASS_4, &[]),
            refused,
        ),
        (
            Classes::TwoOrZero,
            &connect_request(
                PEER,
                CLASS_4,
                &[&alternatives(&[CLASS_2_WITH_FLOW_CONTROL, CLASS_0])],
            ),
            in_0,
        ),
    ] {
        let mut script = Script::listener(changed(permissive(), |it| it.classes = classes));
        script.receives(request);
        // This fails in the rows in which the connection has already refused the request.
        let _ = script.connection.accept(OURS, &[]);
        script.sends(answer);
    }
}

#[test]
fn the_initiator_falls_back_to_its_alternative_class() {
    let mut script = Script::client(changed(class_2(), |it| it.classes = Classes::TwoOrZero));
    script.sends(&connect_request(
        OURS,
        CLASS_2,
        &[&option_bits(0), &alternatives(&[CLASS_0])],
    ));
    script.receives(&connect_confirm(OURS, PEER, CLASS_0, &[]));
    script.connection.send(&[1]).unwrap();
    script.sends(&class_0_data("01"));
}

#[test]
fn a_confirm_with_what_was_not_proposed_is_rejected() {
    for (confirm, what) in [
        (&connect_confirm(OURS, PEER, CLASS_0, &[]), "class 0"),
        (
            &connect_confirm(OURS, PEER, CLASS_2_WITH_FLOW_CONTROL, &[]),
            "explicit flow control",
        ),
        (
            &connect_confirm(OURS, PEER, CLASS_2, &[&option_bits(EXPEDITED)]),
            "an option for expedited data",
        ),
    ] {
        let mut script = Script::client(class_2());
        script.sends(&connect_request(OURS, CLASS_2, &[&option_bits(0)]));
        script.receives(confirm);
        script.sends(&disconnect_request(PEER, OURS, NEGOTIATION_FAILED));
        script.fails(Failure::Negotiation(what));
    }
}

#[test]
fn the_responder_only_lowers_the_tpdu_size_and_states_it() {
    // Each row has the responder's own limit, the size parameters of the request and of the
    // confirm, and the agreed size. 65,531 is the largest TPDU size, and the default.
    for (own, proposed, stated, size) in [
        (65_531, "", "", 65_531),
        (65_531, &tpdu_size(1024), &tpdu_size(1024), 1024),
        (512, &tpdu_size(1024), &tpdu_size(512), 512),
        (640, "", &tpdu_size(512), 512),
        (8192, "", &tpdu_size(2048), 2048),
        (65_531, &tpdu_size(65_536), &tpdu_size(8192), 8192),
        (
            65_531,
            &(tpdu_size(2048) + &preferred_size(32_768)),
            &preferred_size(32_768),
            32_768,
        ),
        // The preferred size (parameter 0xf0, in units of 128 octets) may also have one octet or
        // four, instead of two.
        (640, &parameter(0xf0, "20"), &preferred_size(640), 640),
        (
            65_531,
            &parameter(0xf0, "ffffffff"),
            &preferred_size(65_408),
            65_408,
        ),
    ] {
        let request = connect_request(PEER, CLASS_0, &[proposed]);
        let mut script = Script::accepting(sized(permissive(), own), &request);
        script.sends(&connect_confirm(PEER, OURS, CLASS_0, &[stated]));
        assert_eq!(script.connection.terms().tpdu_size, size);
    }
}

#[test]
fn the_initiator_keeps_to_the_smaller_tpdu_size() {
    let (default, exact) = (
        &connect_request(OURS, CLASS_0, &[]),
        &connect_request(OURS, CLASS_0, &[&tpdu_size(1024)]),
    );
    let large = &connect_request(OURS, CLASS_0, &[&tpdu_size(2048), &preferred_size(16384)]);
    // Each row has the initiator's own limit, its request, the peer's confirm and the agreed size.
    for (own, request, confirm, size) in [
        (
            65_531,
            default,
            &connect_confirm(OURS, PEER, CLASS_0, &[]),
            65_531,
        ),
        (
            65_531,
            default,
            &connect_confirm(OURS, PEER, CLASS_0, &[&tpdu_size(128)]),
            128,
        ),
        (
            1024,
            exact,
            &connect_confirm(OURS, PEER, CLASS_0, &[]),
            1024,
        ),
        (
            1024,
            exact,
            &connect_confirm(OURS, PEER, CLASS_0, &[&tpdu_size(2048)]),
            1024,
        ),
        (
            16_384,
            large,
            // A preferred size of 0x60 units of 128 octets.
            &connect_confirm(OURS, PEER, CLASS_0, &[&parameter(0xf0, "60")]),
            12_288,
        ),
        (
            16_384,
            large,
            &connect_confirm(OURS, PEER, CLASS_0, &[]),
            2048,
        ),
    ] {
        let mut script = Script::client(sized(Options::caller(), own));
        script.sends(request);
        script.receives(confirm);
        assert_eq!(script.connection.terms().tpdu_size, size);
    }
}

/// A confirm may leave out options that the request proposed, but never adds one.
#[test]
fn a_confirm_only_drops_options() {
    const UNKNOWN_BITS: u8 = 0x96;
    let forward = changed(permissive(), |it| it.expedited = Expedited::Forward);
    for (options, proposed, agreed) in [
        (
            Options::listener(),
            EXPEDITED | REVERSE | ACKNOWLEDGED | NON_BLOCKING,
            0,
        ),
        (
            forward,
            EXPEDITED | REVERSE | ACKNOWLEDGED | NON_BLOCKING,
            EXPEDITED | ACKNOWLEDGED | NON_BLOCKING,
        ),
        (
            permissive(),
            EXPEDITED | ACKNOWLEDGED,
            EXPEDITED | ACKNOWLEDGED,
        ),
        (permissive(), REVERSE | ACKNOWLEDGED | NON_BLOCKING, 0),
        (permissive(), EXPEDITED | UNKNOWN_BITS, EXPEDITED),
    ] {
        let request = connect_request(PEER, CLASS_2, &[&option_bits(proposed)]);
        let mut script = Script::accepting(options, &request);
        script.sends(&connect_confirm(
            PEER,
            OURS,
            CLASS_2,
            &[&option_bits(agreed)],
        ));
    }
    let mut script = Script::accepting(
        permissive(),
        &connect_request(
            PEER,
            CLASS_0,
            &[&option_bits(
                EXPEDITED | REVERSE | ACKNOWLEDGED | NON_BLOCKING,
            )],
        ),
    );
    script.sends(&connect_confirm(
        PEER,
        OURS,
        CLASS_0,
        &[&option_bits(EXPEDITED)],
    ));
}

#[test]
fn a_wrong_tsap_is_refused_with_a_readable_reason() {
    for request in [
        &connect_request(PEER, CLASS_0, &[&called_tsap("0103")]),
        &connect_request(PEER, CLASS_0, &[]),
    ] {
        let options = changed(permissive(), |it| it.called_tsap = Some(vec![1, 2]));
        let mut listener = Script::listener(options);
        listener.receives(request);
        listener.sends(&disconnect_request(PEER, 0, NOT_ATTACHED));
        listener.fails(Failure::Declined(Reason::NOT_ATTACHED));
    }
    let mut client = Script::client(Options::caller());
    client.receives(&disconnect_request(OURS, 0, NOT_ATTACHED));
    let failure = client.connection.outcome().unwrap().unwrap_err();
    let words = "the peer refused the connection: nobody is attached to that TSAP";
    assert_eq!(failure.to_string(), words);
}

/// The reverse connection is a second TCP connection, for expedited data, that the responder opens.
#[test]
fn the_reverse_connection_comes_before_the_confirm() {
    let mut script = Script::accepting(
        permissive(),
        &connect_request(PEER, CLASS_2, &[&option_bits(EXPEDITED | REVERSE)]),
    );
    script.sends("");
    assert_eq!(
        script.connection.second_connection(),
        Some(SecondConnection::Connect)
    );
    script.connection.second_opened();
    script.sends(&connect_confirm(
        PEER,
        OURS,
        CLASS_2,
        &[&option_bits(EXPEDITED | REVERSE)],
    ));
}

/// In the forward procedure, the initiator opens the second TCP connection instead.
#[test]
fn a_reverse_connection_that_hangs_falls_back_to_the_forward_procedure() {
    let mut listener = Script::accepting(
        permissive(),
        &connect_request(PEER, CLASS_2, &[&option_bits(EXPEDITED | REVERSE)]),
    );
    // The responder tries for 5 s to open the reverse connection.
    listener.waits(5);
    listener.sends(&connect_confirm(
        PEER,
        OURS,
        CLASS_2,
        &[&option_bits(EXPEDITED)],
    ));
    assert!(listener.connection.may_be_joined());

    let mut client = Script::client(changed(class_2(), |it| it.expedited = Expedited::Reverse));
    client.receives(&connect_confirm(
        OURS,
        PEER,
        CLASS_2,
        &[&option_bits(EXPEDITED)],
    ));
    assert_eq!(client.connection.terms().expedited, Expedited::Forward);
}

#[test]
fn each_wait_for_the_peer_has_a_limit() {
    let mut listener = Script::listener(permissive());
    listener.waits(29);
    // The first two octets of a packet do not extend the limit of 30 s.
    listener.offer(crate::script::Normal, &[3, 0]);
    assert_eq!(listener.event(), None);
    listener.waits(1);
    listener.fails(Failure::TimedOut("a connect request"));

    let mut client = Script::client(class_2());
    client.waits(30);
    client.fails(Failure::TimedOut("a connect confirm"));

    let mut client = Script::client(changed(class_2(), |it| it.expedited = Expedited::Reverse));
    client.receives(&connect_confirm(
        OURS,
        PEER,
        CLASS_2,
        &[&option_bits(EXPEDITED | REVERSE)],
    ));
    client.waits(30);
    client.fails(Failure::TimedOut("the reverse connection"));
}

#[test]
fn options_that_fit_no_packet_are_refused() {
    // A TSAP has at most 64 octets, and connect data 32. A TPDU size is a multiple of 128, or
    // 65,531.
    let long_tsap = changed(class_2(), |it| it.called_tsap = Some(vec![0; 65]));
    for (options, data_len) in [
        (long_tsap, 0),
        (class_2(), 33),
        (sized(class_2(), 0), 0),
        (sized(class_2(), 1000), 0),
        (sized(class_2(), 65_536), 0),
    ] {
        let result = Connection::connect(options, OURS, &vec![0; data_len]);
        assert!(matches!(result, Err(RequestError::Invalid(_))));
    }
}

#[test]
fn the_longest_request_still_gets_a_confirm() {
    // This TSAP makes the header 254 octets long, which is the maximum.
    let request = connect_request(PEER, CLASS_2, &[&called_tsap(&"00".repeat(246))]);
    let mut script = Script::accepting(sized(permissive(), 128), &request);
    script.sends(&connect_confirm(
        PEER,
        OURS,
        CLASS_2,
        &[&tpdu_size(128), &option_bits(0)],
    ));
}
