//! Expedited data, in band and on a second connection.

use ipxstack_itot::{Event, Expedited, Failure, Refusal, Release, SecondConnection};

use crate::script::{Normal, OURS, Script, Second, agreeable, bytes, packet};

fn knock(tpdu: &str) -> Script {
    let mut caller = Script::listener(agreeable());
    caller.receives(tpdu);
    assert_eq!(caller.event(), Some(Event::Join(OURS)));
    caller
}

#[test]
fn class_0_has_an_expedited_tpdu_of_its_own() {
    let mut itot = Script::open_0();
    itot.itot.send_expedited(&[1]).unwrap();
    itot.sends("02 10 80 01");
    for tpdu in ["02 f0 80 01", "02 f0 00 02", "02 10 80 03", "02 f0 80 04"] {
        itot.receives(tpdu);
    }
    itot.delivers(&["01", "!03", "0204"]);
}

#[test]
fn expedited_data_must_be_agreed_and_of_1_to_16_bytes() {
    let is_invalid = |result| matches!(result, Err(Refusal::Invalid(_)));
    assert!(is_invalid(Script::open_2(0).itot.send_expedited(&[1])));
    let mut itot = Script::open_2(1);
    assert!(is_invalid(itot.itot.send_expedited(&[])));
    assert!(is_invalid(itot.itot.send_expedited(&[0; 17])));
    assert_eq!(itot.itot.send_expedited(&[0; 16]), Ok(Normal));
}

#[test]
fn nothing_follows_expedited_data_until_it_is_acknowledged() {
    let mut itot = Script::open_2(0x21);
    itot.itot.send_expedited(&[1]).unwrap();
    itot.sends("04 10 bbbb 80 01");
    assert_eq!(itot.itot.send(&[2]), Err(Refusal::WouldBlock));
    assert_eq!(itot.itot.send_expedited(&[2]), Err(Refusal::WouldBlock));
    itot.receives("04 10 aaaa 85 09");
    itot.sends("04 20 bbbb 05");
    itot.receives("04 20 aaaa 00");
    itot.itot.send_expedited(&[2]).unwrap();
    itot.sends("04 10 bbbb 81 02");
}

#[test]
fn an_acknowledgement_is_found_behind_unread_data_up_to_a_limit() {
    let tsdu = packet(&[&bytes("04 f0 aaaa 80")[..], &[0; 1 << 15]].concat());
    let mut itot = Script::open_2(0x21);
    for mebibytes in [8, 40] {
        itot.itot.send_expedited(&[1]).unwrap();
        itot.take_output(Normal);
        let stream = [tsdu.repeat(32 * mebibytes), packet(&bytes("04 20 aaaa 00"))];
        itot.offer(Normal, &stream.concat());
        assert_eq!(itot.itot.can_send().is_ok(), mebibytes == 8);
    }
    itot.waits(30);
    assert!(matches!(
        itot.itot.outcome(),
        Some(Err(Failure::TimedOut(_)))
    ));
}

#[test]
fn without_acknowledgement_nothing_waits() {
    let mut itot = Script::open_2(0x01);
    itot.receives("04 10 aaaa 80 09");
    itot.itot.send_expedited(&[1]).unwrap();
    itot.itot.send_expedited(&[2]).unwrap();
    itot.sends("04 10 bbbb 80 01, 04 10 bbbb 81 02");
    assert_eq!(itot.itot.can_send(), Ok(()));
}

#[test]
fn the_forward_connection_is_made_for_the_first_expedited_data() {
    let mut itot = Script::calling_2(Expedited::Forward, 0x01);
    assert_eq!(itot.itot.second_connection(), None);
    assert_eq!(itot.itot.send_expedited(&[1]), Ok(Second));
    assert_eq!(itot.itot.second_connection(), Some(SecondConnection::Open));
    itot.itot.second_opened();
    itot.sends_on(Second, "04 10 bbbb 80 01");
    itot.sends("");
}

#[test]
fn a_forward_connection_is_recombined_and_only_acknowledgements_go_back_on_it() {
    let mut itot = Script::open_2(0x21);
    itot.receives("04 f0 aaaa 80 01");
    itot.itot.join(&mut knock("04 10 aaaa 80 02").itot).unwrap();
    itot.delivers(&["!02", "01"]);
    itot.itot.send_expedited(&[3]).unwrap();
    itot.sends_on(Second, "04 20 bbbb 00");
    itot.sends("04 10 bbbb 80 03");
    itot.receives_on(Second, "04 f0 aaaa 80 04");
    itot.delivers(&["04"]);
}

#[test]
fn only_a_connection_that_expects_one_can_be_joined_and_only_once() {
    let mut joined = Script::open_2(0x01);
    (joined.itot.join(&mut knock("04 10 aaaa 80 01").itot)).unwrap();
    let (no_expedited, reverse) = (Script::open_2(0x00), Script::open_2(0x09));
    for mut itot in [joined, no_expedited, reverse, Script::open_0()] {
        let mut caller = knock("04 10 aaaa 80 01");
        assert_eq!(itot.itot.join(&mut caller.itot), Err(Refusal::Closed));
        caller.itot.refuse_join();
        caller.sends("04 70 0000 00");
    }
}

#[test]
fn non_blocking_data_goes_on_both_connections_and_holds_nothing_up() {
    let mut itot = Script::calling_2(Expedited::Forward, 0x41);
    itot.itot.send_expedited(&[1]).unwrap();
    itot.sends("04 10 bbbb 80 01");
    itot.itot.send(&[2]).unwrap();
    itot.sends("04 f0 bbbb 80 02");
    itot.sends_on(Second, "04 10 bbbb 80 01");
}

#[test]
fn of_two_copies_the_first_is_delivered() {
    let mut itot = Script::open_2(0x49);
    itot.receives_on(Second, "04 10 aaaa 80 01");
    itot.receives("04 10 aaaa 80 01");
    itot.receives("04 10 aaaa 81 02");
    itot.receives("04 f0 aaaa 80 ff");
    itot.receives_on(Second, "04 10 aaaa 81 02");
    itot.receives_on(Second, "04 10 aaaa 82 03");
    itot.receives("04 10 aaaa 82 03");
    itot.delivers(&["!01", "!02", "!03", "ff"]);
}

#[test]
fn the_acknowledgement_of_a_second_copy_frees_nothing() {
    let mut itot = Script::open_2(0x69);
    itot.itot.send_expedited(&[1]).unwrap();
    itot.receives_on(Second, "04 20 aaaa 00");
    itot.itot.send_expedited(&[2]).unwrap();
    itot.receives("04 20 aaaa 00");
    assert_eq!(itot.itot.send_expedited(&[3]), Err(Refusal::WouldBlock));
}

#[test]
fn a_full_normal_connection_does_not_block_the_second() {
    let mut itot = Script::open_2(0x09);
    let flood = packet(&bytes("04 f0 aaaa 80 00")).repeat(100_000);
    assert!(itot.offer(Normal, &flood) < flood.len());
    itot.receives_on(Second, "04 10 aaaa 80 01");
    assert_eq!(itot.itot.next_expedited(), Some(vec![1]));
}

#[test]
fn expedited_data_that_lags_behind_a_non_disruptive_disconnect_is_delivered() {
    let mut itot = Script::open_2(0x01);
    itot.receives("09 80 aaaa bbbb 80 e00180");
    itot.delivers(&[]);
    itot.sends("05 c0 bbbb aaaa");
    itot.receives_fin(Normal);
    itot.delivers(&[]);
    itot.itot.join(&mut knock("04 10 aaaa 80 01").itot).unwrap();
    itot.delivers(&["!01"]);
    itot.receives_fin(Second);
    itot.ends(Release::Orderly);
}

#[test]
fn the_second_connection_is_closed_first_and_must_not_be_rejected() {
    for is_rejected in [false, true] {
        let mut itot = Script::calling_2(Expedited::Forward, 0x01);
        itot.itot.send_expedited(&[1]).unwrap();
        itot.itot.disconnect();
        itot.sends("");
        itot.itot.second_opened();
        itot.sends_on(Second, "04 10 bbbb 80 01");
        itot.sends("09 80 bbbb aaaa 80 e00180");
        itot.receives("05 c0 aaaa bbbb");
        assert!(itot.itot.is_finished(Second) && !itot.itot.is_finished(Normal));
        if is_rejected {
            itot.receives_on(Second, "04 70 0000 00");
            itot.fails(Failure::ExpeditedLost);
        } else {
            itot.receives_fin(Second);
            itot.ends(Release::Orderly);
        }
    }
}

#[test]
fn a_fin_on_the_second_connection_may_overtake_the_disconnect_confirm() {
    let mut itot = Script::calling_2(Expedited::Reverse, 0x09);
    itot.itot.send_expedited(&[1]).unwrap();
    itot.itot.disconnect();
    itot.take_output(Second);
    itot.take_output(Normal);
    itot.receives_fin(Second);
    itot.receives("05 c0 aaaa bbbb");
    itot.ends(Release::Orderly);
}

#[test]
fn the_loss_of_the_second_connection_ends_the_first_unless_all_goes_twice() {
    let mut itot = Script::open_2(0x09);
    itot.receives_fin(Second);
    assert_eq!(itot.itot.send_expedited(&[1]), Err(Refusal::Closed));
    itot.waits(5);
    itot.sends("06 80 bbbb aaaa 00");
    itot.fails(Failure::ExpeditedLost);

    let mut itot = Script::open_2(0x49);
    itot.itot.input_ended(Second, false);
    itot.waits(60);
    assert_eq!(itot.itot.send_expedited(&[1]), Ok(Normal));
}

#[test]
fn what_waits_for_a_blocked_connection_has_a_limit() {
    let mut itot = Script::open_2(0x01);
    let taken = (0..2000).take_while(|_| itot.itot.send_expedited(&[1]).is_ok());
    assert_eq!(taken.count(), 1024);

    let mut itot = Script::open_2(0x21);
    for _ in 0..1025 {
        itot.receives("04 10 aaaa 80 01");
        itot.itot.next_expedited();
    }
    itot.sends("06 80 bbbb aaaa 85");
}
