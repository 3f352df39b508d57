//! Tests of expedited data (urgent messages), both on the TCP connection for normal data and on a
//! second TCP connection. `Script::delivers` shows data in hex, with `!` before expedited data.
//!
//! The second connection is of one of two kinds. The initiator (the client) opens a *forward*
//! connection when it first needs one, and the responder (the server) joins that to the transport
//! connection. Or the responder opens a *reverse* connection before it confirms. With the option
//! `NON_BLOCKING`, which is unrelated to `O_NONBLOCK`, expedited data travels on both connections.

use ipxstack_itot::{Event, Expedited, Failure, Release, RequestError, SecondConnection};

use crate::script::{Normal, Script, Second, permissive};
use crate::tpdus::{
    ACKNOWLEDGED, EXPEDITED, NO_CAUSE, NON_BLOCKING, OURS, PEER, PROTOCOL_ERROR, REVERSE,
    UNSPECIFIED, bytes, class_0_data, class_0_expedited, class_0_partial_data, disconnect_confirm,
    disconnect_request, error_tpdu, expedited_ack, expedited_data, non_disruptive_disconnect,
    normal_data, tpkt,
};

/// A newly accepted TCP connection whose first packet is `tpdu`, and that asks to be joined.
fn forward_connection(tpdu: &str) -> Script {
    let mut client = Script::listener(permissive());
    client.receives(tpdu);
    assert_eq!(client.event(), Some(Event::Join(OURS)));
    client
}

#[test]
fn class_0_has_an_expedited_tpdu_of_its_own() {
    let mut script = Script::open_class_0();
    script.connection.send_expedited(&[1]).unwrap();
    script.sends(&class_0_expedited("01"));
    for tpdu in [
        &class_0_data("01"),
        &class_0_partial_data("02"),
        &class_0_expedited("03"),
        &class_0_data("04"),
    ] {
        script.receives(tpdu);
    }
    // The expedited data arrived between the two parts of the message 0204.
    script.delivers(&["01", "!03", "0204"]);
}

#[test]
fn expedited_data_must_be_agreed_and_of_1_to_16_bytes() {
    let is_invalid = |result| matches!(result, Err(RequestError::Invalid(_)));
    assert!(is_invalid(
        Script::open_class_2(0).connection.send_expedited(&[1])
    ));
    let mut script = Script::open_class_2(EXPEDITED);
    assert!(is_invalid(script.connection.send_expedited(&[])));
    assert!(is_invalid(script.connection.send_expedited(&[0; 17])));
    assert_eq!(script.connection.send_expedited(&[0; 16]), Ok(Normal));
}

#[test]
fn nothing_follows_expedited_data_until_it_is_acknowledged() {
    let mut script = Script::open_class_2(EXPEDITED | ACKNOWLEDGED);
    script.connection.send_expedited(&[1]).unwrap();
    script.sends(&expedited_data(PEER, 0, "01"));
    assert_eq!(script.connection.send(&[2]), Err(RequestError::WouldBlock));
    assert_eq!(
        script.connection.send_expedited(&[2]),
        Err(RequestError::WouldBlock)
    );
    script.receives(&expedited_data(OURS, 5, "09"));
    script.sends(&expedited_ack(PEER, 5));
    script.receives(&expedited_ack(OURS, 0));
    script.connection.send_expedited(&[2]).unwrap();
    script.sends(&expedited_data(PEER, 1, "02"));
}

#[test]
fn an_acknowledgement_is_found_behind_unread_data_up_to_a_limit() {
    let tsdu = tpkt(&[&bytes(&normal_data(OURS, ""))[..], &[0; 1 << 15]].concat());
    let mut script = Script::open_class_2(EXPEDITED | ACKNOWLEDGED);
    // The connection reads at most 32 MiB ahead in search of an acknowledgement.
    for mebibytes in [8, 40] {
        script.connection.send_expedited(&[1]).unwrap();
        script.take_output(Normal);
        let stream = [
            // Each TSDU (message) has 32 KiB, so 32 of them make one MiB.
            tsdu.repeat(32 * mebibytes),
            tpkt(&bytes(&expedited_ack(OURS, 0))),
        ];
        script.offer(Normal, &stream.concat());
        assert_eq!(script.connection.can_send().is_ok(), mebibytes == 8);
    }
    script.waits(30);
    assert!(matches!(
        script.connection.outcome(),
        Some(Err(Failure::TimedOut(_)))
    ));
}

#[test]
fn without_acknowledgement_nothing_waits() {
    let mut script = Script::open_class_2(EXPEDITED);
    script.receives(&expedited_data(OURS, 0, "09"));
    script.connection.send_expedited(&[1]).unwrap();
    script.connection.send_expedited(&[2]).unwrap();
    script.sends(&[expedited_data(PEER, 0, "01"), expedited_data(PEER, 1, "02")].join(","));
    assert_eq!(script.connection.can_send(), Ok(()));
}

#[test]
fn the_forward_connection_is_made_for_the_first_expedited_data() {
    let mut script = Script::client_class_2(Expedited::Forward, EXPEDITED);
    assert_eq!(script.connection.second_connection(), None);
    assert_eq!(script.connection.send_expedited(&[1]), Ok(Second));
    assert_eq!(
        script.connection.second_connection(),
        Some(SecondConnection::Connect)
    );
    script.connection.second_opened();
    script.sends_on(Second, &expedited_data(PEER, 0, "01"));
    script.sends("");
}

#[test]
fn a_forward_connection_is_recombined_and_only_acknowledgements_go_back_on_it() {
    let mut script = Script::open_class_2(EXPEDITED | ACKNOWLEDGED);
    script.receives(&normal_data(OURS, "01"));
    script
        .connection
        .join(&mut forward_connection(&expedited_data(OURS, 0, "02")).connection)
        .unwrap();
    script.delivers(&["!02", "01"]);
    script.connection.send_expedited(&[3]).unwrap();
    script.sends_on(Second, &expedited_ack(PEER, 0));
    script.sends(&expedited_data(PEER, 0, "03"));
    script.receives_on(Second, &normal_data(OURS, "04"));
    script.delivers(&["04"]);
}

#[test]
fn only_a_connection_that_expects_one_can_be_joined_and_only_once() {
    let mut joined = Script::open_class_2(EXPEDITED);
    (joined
        .connection
        .join(&mut forward_connection(&expedited_data(OURS, 0, "01")).connection))
    .unwrap();
    let (no_expedited, reverse) = (
        Script::open_class_2(0),
        Script::open_class_2(EXPEDITED | REVERSE),
    );
    for mut script in [joined, no_expedited, reverse, Script::open_class_0()] {
        let mut client = forward_connection(&expedited_data(OURS, 0, "01"));
        assert_eq!(
            script.connection.join(&mut client.connection),
            Err(RequestError::Closed)
        );
        client.connection.refuse_join();
        client.sends(&error_tpdu(0, NO_CAUSE));
    }
}

#[test]
fn non_blocking_data_goes_on_both_connections_and_holds_nothing_up() {
    let mut script = Script::client_class_2(Expedited::Forward, EXPEDITED | NON_BLOCKING);
    script.connection.send_expedited(&[1]).unwrap();
    script.sends(&expedited_data(PEER, 0, "01"));
    script.connection.send(&[2]).unwrap();
    script.sends(&normal_data(PEER, "02"));
    script.sends_on(Second, &expedited_data(PEER, 0, "01"));
}

#[test]
fn of_two_copies_the_first_is_delivered() {
    let mut script = Script::open_class_2(EXPEDITED | REVERSE | NON_BLOCKING);
    script.receives_on(Second, &expedited_data(OURS, 0, "01"));
    script.receives(&expedited_data(OURS, 0, "01"));
    script.receives(&expedited_data(OURS, 1, "02"));
    script.receives(&normal_data(OURS, "ff"));
    script.receives_on(Second, &expedited_data(OURS, 1, "02"));
    script.receives_on(Second, &expedited_data(OURS, 2, "03"));
    script.receives(&expedited_data(OURS, 2, "03"));
    script.delivers(&["!01", "!02", "!03", "ff"]);
}

#[test]
fn a_duplicate_acknowledgement_does_not_acknowledge_the_next_data() {
    let mut script = Script::open_class_2(EXPEDITED | REVERSE | ACKNOWLEDGED | NON_BLOCKING);
    script.connection.send_expedited(&[1]).unwrap();
    script.receives_on(Second, &expedited_ack(OURS, 0));
    script.connection.send_expedited(&[2]).unwrap();
    script.receives(&expedited_ack(OURS, 0));
    assert_eq!(
        script.connection.send_expedited(&[3]),
        Err(RequestError::WouldBlock)
    );
}

#[test]
fn a_full_normal_connection_does_not_block_the_second() {
    let mut script = Script::open_class_2(EXPEDITED | REVERSE);
    let flood = tpkt(&bytes(&normal_data(OURS, "00"))).repeat(100_000);
    assert!(script.offer(Normal, &flood) < flood.len());
    script.receives_on(Second, &expedited_data(OURS, 0, "01"));
    assert_eq!(script.connection.next_expedited(), Some(vec![1]));
}

#[test]
fn expedited_data_that_lags_behind_a_non_disruptive_disconnect_is_delivered() {
    let mut script = Script::open_class_2(EXPEDITED);
    script.receives(&non_disruptive_disconnect(OURS, PEER));
    script.delivers(&[]);
    script.sends(&disconnect_confirm(PEER, OURS));
    script.receives_fin(Normal);
    script.delivers(&[]);
    script
        .connection
        .join(&mut forward_connection(&expedited_data(OURS, 0, "01")).connection)
        .unwrap();
    script.delivers(&["!01"]);
    script.receives_fin(Second);
    script.ends(Release::Orderly);
}

#[test]
fn the_second_connection_is_closed_first_and_must_not_be_rejected() {
    for is_rejected in [false, true] {
        let mut script = Script::client_class_2(Expedited::Forward, EXPEDITED);
        script.connection.send_expedited(&[1]).unwrap();
        script.connection.disconnect();
        script.sends("");
        script.connection.second_opened();
        script.sends_on(Second, &expedited_data(PEER, 0, "01"));
        script.sends(&non_disruptive_disconnect(PEER, OURS));
        script.receives(&disconnect_confirm(OURS, PEER));
        assert!(
            script.connection.should_send_fin(Second) && !script.connection.should_send_fin(Normal)
        );
        if is_rejected {
            // The peer could not join the second connection, so the expedited data is lost.
            script.receives_on(Second, &error_tpdu(0, NO_CAUSE));
            script.fails(Failure::ExpeditedLost);
        } else {
            script.receives_fin(Second);
            script.ends(Release::Orderly);
        }
    }
}

#[test]
fn a_fin_on_the_second_connection_may_overtake_the_disconnect_confirm() {
    let mut script = Script::client_class_2(Expedited::Reverse, EXPEDITED | REVERSE);
    script.connection.send_expedited(&[1]).unwrap();
    script.connection.disconnect();
    script.take_output(Second);
    script.take_output(Normal);
    script.receives_fin(Second);
    script.receives(&disconnect_confirm(OURS, PEER));
    script.ends(Release::Orderly);
}

#[test]
fn the_loss_of_the_second_connection_is_fatal_unless_non_blocking() {
    let mut script = Script::open_class_2(EXPEDITED | REVERSE);
    script.receives_fin(Second);
    assert_eq!(
        script.connection.send_expedited(&[1]),
        Err(RequestError::Closed)
    );
    // A disconnect request has 5 s to arrive and explain the FIN.
    script.waits(5);
    script.sends(&disconnect_request(PEER, OURS, UNSPECIFIED));
    script.fails(Failure::ExpeditedLost);

    let mut script = Script::open_class_2(EXPEDITED | REVERSE | NON_BLOCKING);
    // `false` means that the connection ended with an error, and not with a FIN.
    script.connection.input_ended(Second, false);
    script.waits(60);
    assert_eq!(script.connection.send_expedited(&[1]), Ok(Normal));
}

#[test]
fn queued_expedited_data_and_acknowledgements_are_limited() {
    let mut script = Script::open_class_2(EXPEDITED);
    let taken = (0..2000).take_while(|_| script.connection.send_expedited(&[1]).is_ok());
    assert_eq!(taken.count(), 1024);

    let mut script = Script::open_class_2(EXPEDITED | ACKNOWLEDGED);
    // TCP takes none of our acknowledgements, and only 1024 of them may be queued.
    for _ in 0..1025 {
        script.receives(&expedited_data(OURS, 0, "01"));
        script.connection.next_expedited();
    }
    script.sends(&disconnect_request(PEER, OURS, PROTOCOL_ERROR));
}
