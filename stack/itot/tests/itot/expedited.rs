//! Expedited data, in band and on a second connection.

use ipxstack_itot::{Event, Expedited, Failure, Release, RequestError, SecondConnection};

use crate::script::{Normal, OURS, Script, Second, bytes, packet, permissive};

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
    script.sends("02 10 80 01");
    for tpdu in ["02 f0 80 01", "02 f0 00 02", "02 10 80 03", "02 f0 80 04"] {
        script.receives(tpdu);
    }
    script.delivers(&["01", "!03", "0204"]);
}

#[test]
fn expedited_data_must_be_agreed_and_of_1_to_16_bytes() {
    let is_invalid = |result| matches!(result, Err(RequestError::Invalid(_)));
    assert!(is_invalid(
        Script::open_class_2(0).connection.send_expedited(&[1])
    ));
    let mut script = Script::open_class_2(1);
    assert!(is_invalid(script.connection.send_expedited(&[])));
    assert!(is_invalid(script.connection.send_expedited(&[0; 17])));
    assert_eq!(script.connection.send_expedited(&[0; 16]), Ok(Normal));
}

#[test]
fn nothing_follows_expedited_data_until_it_is_acknowledged() {
    let mut script = Script::open_class_2(0x21);
    script.connection.send_expedited(&[1]).unwrap();
    script.sends("04 10 bbbb 80 01");
    assert_eq!(script.connection.send(&[2]), Err(RequestError::WouldBlock));
    assert_eq!(
        script.connection.send_expedited(&[2]),
        Err(RequestError::WouldBlock)
    );
    script.receives("04 10 aaaa 85 09");
    script.sends("04 20 bbbb 05");
    script.receives("04 20 aaaa 00");
    script.connection.send_expedited(&[2]).unwrap();
    script.sends("04 10 bbbb 81 02");
}

#[test]
fn an_acknowledgement_is_found_behind_unread_data_up_to_a_limit() {
    let tsdu = packet(&[&bytes("04 f0 aaaa 80")[..], &[0; 1 << 15]].concat());
    let mut script = Script::open_class_2(0x21);
    for mebibytes in [8, 40] {
        script.connection.send_expedited(&[1]).unwrap();
        script.take_output(Normal);
        let stream = [tsdu.repeat(32 * mebibytes), packet(&bytes("04 20 aaaa 00"))];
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
    let mut script = Script::open_class_2(0x01);
    script.receives("04 10 aaaa 80 09");
    script.connection.send_expedited(&[1]).unwrap();
    script.connection.send_expedited(&[2]).unwrap();
    script.sends("04 10 bbbb 80 01, 04 10 bbbb 81 02");
    assert_eq!(script.connection.can_send(), Ok(()));
}

#[test]
fn the_forward_connection_is_made_for_the_first_expedited_data() {
    let mut script = Script::client_class_2(Expedited::Forward, 0x01);
    assert_eq!(script.connection.second_connection(), None);
    assert_eq!(script.connection.send_expedited(&[1]), Ok(Second));
    assert_eq!(
        script.connection.second_connection(),
        Some(SecondConnection::Open)
    );
    script.connection.second_opened();
    script.sends_on(Second, "04 10 bbbb 80 01");
    script.sends("");
}

#[test]
fn a_forward_connection_is_recombined_and_only_acknowledgements_go_back_on_it() {
    let mut script = Script::open_class_2(0x21);
    script.receives("04 f0 aaaa 80 01");
    script
        .connection
        .join(&mut forward_connection("04 10 aaaa 80 02").connection)
        .unwrap();
    script.delivers(&["!02", "01"]);
    script.connection.send_expedited(&[3]).unwrap();
    script.sends_on(Second, "04 20 bbbb 00");
    script.sends("04 10 bbbb 80 03");
    script.receives_on(Second, "04 f0 aaaa 80 04");
    script.delivers(&["04"]);
}

#[test]
fn only_a_connection_that_expects_one_can_be_joined_and_only_once() {
    let mut joined = Script::open_class_2(0x01);
    (joined
        .connection
        .join(&mut forward_connection("04 10 aaaa 80 01").connection))
    .unwrap();
    let (no_expedited, reverse) = (Script::open_class_2(0x00), Script::open_class_2(0x09));
    for mut script in [joined, no_expedited, reverse, Script::open_class_0()] {
        let mut client = forward_connection("04 10 aaaa 80 01");
        assert_eq!(
            script.connection.join(&mut client.connection),
            Err(RequestError::Closed)
        );
        client.connection.refuse_join();
        client.sends("04 70 0000 00");
    }
}

#[test]
fn non_blocking_data_goes_on_both_connections_and_holds_nothing_up() {
    let mut script = Script::client_class_2(Expedited::Forward, 0x41);
    script.connection.send_expedited(&[1]).unwrap();
    script.sends("04 10 bbbb 80 01");
    script.connection.send(&[2]).unwrap();
    script.sends("04 f0 bbbb 80 02");
    script.sends_on(Second, "04 10 bbbb 80 01");
}

#[test]
fn of_two_copies_the_first_is_delivered() {
    let mut script = Script::open_class_2(0x49);
    script.receives_on(Second, "04 10 aaaa 80 01");
    script.receives("04 10 aaaa 80 01");
    script.receives("04 10 aaaa 81 02");
    script.receives("04 f0 aaaa 80 ff");
    script.receives_on(Second, "04 10 aaaa 81 02");
    script.receives_on(Second, "04 10 aaaa 82 03");
    script.receives("04 10 aaaa 82 03");
    script.delivers(&["!01", "!02", "!03", "ff"]);
}

#[test]
fn a_duplicate_acknowledgement_does_not_acknowledge_the_next_data() {
    let mut script = Script::open_class_2(0x69);
    script.connection.send_expedited(&[1]).unwrap();
    script.receives_on(Second, "04 20 aaaa 00");
    script.connection.send_expedited(&[2]).unwrap();
    script.receives("04 20 aaaa 00");
    assert_eq!(
        script.connection.send_expedited(&[3]),
        Err(RequestError::WouldBlock)
    );
}

#[test]
fn a_full_normal_connection_does_not_block_the_second() {
    let mut script = Script::open_class_2(0x09);
    let flood = packet(&bytes("04 f0 aaaa 80 00")).repeat(100_000);
    assert!(script.offer(Normal, &flood) < flood.len());
    script.receives_on(Second, "04 10 aaaa 80 01");
    assert_eq!(script.connection.next_expedited(), Some(vec![1]));
}

#[test]
fn expedited_data_that_lags_behind_a_non_disruptive_disconnect_is_delivered() {
    let mut script = Script::open_class_2(0x01);
    script.receives("09 80 aaaa bbbb 80 e00180");
    script.delivers(&[]);
    script.sends("05 c0 bbbb aaaa");
    script.receives_fin(Normal);
    script.delivers(&[]);
    script
        .connection
        .join(&mut forward_connection("04 10 aaaa 80 01").connection)
        .unwrap();
    script.delivers(&["!01"]);
    script.receives_fin(Second);
    script.ends(Release::Orderly);
}

#[test]
fn the_second_connection_is_closed_first_and_must_not_be_rejected() {
    for is_rejected in [false, true] {
        let mut script = Script::client_class_2(Expedited::Forward, 0x01);
        script.connection.send_expedited(&[1]).unwrap();
        script.connection.disconnect();
        script.sends("");
        script.connection.second_opened();
        script.sends_on(Second, "04 10 bbbb 80 01");
        script.sends("09 80 bbbb aaaa 80 e00180");
        script.receives("05 c0 aaaa bbbb");
        assert!(script.connection.is_finished(Second) && !script.connection.is_finished(Normal));
        if is_rejected {
            script.receives_on(Second, "04 70 0000 00");
            script.fails(Failure::ExpeditedLost);
        } else {
            script.receives_fin(Second);
            script.ends(Release::Orderly);
        }
    }
}

#[test]
fn a_fin_on_the_second_connection_may_overtake_the_disconnect_confirm() {
    let mut script = Script::client_class_2(Expedited::Reverse, 0x09);
    script.connection.send_expedited(&[1]).unwrap();
    script.connection.disconnect();
    script.take_output(Second);
    script.take_output(Normal);
    script.receives_fin(Second);
    script.receives("05 c0 aaaa bbbb");
    script.ends(Release::Orderly);
}

#[test]
fn the_loss_of_the_second_connection_is_fatal_unless_non_blocking() {
    let mut script = Script::open_class_2(0x09);
    script.receives_fin(Second);
    assert_eq!(
        script.connection.send_expedited(&[1]),
        Err(RequestError::Closed)
    );
    script.waits(5);
    script.sends("06 80 bbbb aaaa 00");
    script.fails(Failure::ExpeditedLost);

    let mut script = Script::open_class_2(0x49);
    script.connection.input_ended(Second, false);
    script.waits(60);
    assert_eq!(script.connection.send_expedited(&[1]), Ok(Normal));
}

#[test]
fn queued_expedited_data_and_acknowledgements_are_limited() {
    let mut script = Script::open_class_2(0x01);
    let taken = (0..2000).take_while(|_| script.connection.send_expedited(&[1]).is_ok());
    assert_eq!(taken.count(), 1024);

    let mut script = Script::open_class_2(0x21);
    for _ in 0..1025 {
        script.receives("04 10 aaaa 80 01");
        script.connection.next_expedited();
    }
    script.sends("06 80 bbbb aaaa 85");
}
