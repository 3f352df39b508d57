//! The ways in which a connection ends.

use ipxstack_itot::{Event, Failure, Reason, Refusal, Release, Tsdu};

use crate::script::{Normal, Script, bytes};

const THEIR_ORDERLY: &str = "09 80 aaaa bbbb 80 e00180";
const OUR_ORDERLY: &str = "09 80 bbbb aaaa 80 e00180";
const OUR_CONFIRM: &str = "05 c0 bbbb aaaa";

#[test]
fn class_0_is_released_by_closing_tcp() {
    let mut itot = Script::open_0();
    itot.itot.send(&[1]).unwrap();
    itot.itot.disconnect();
    itot.waits(0);
    assert!(!itot.itot.is_finished(Normal));
    itot.sends("02 f0 80 01");
    assert!(itot.itot.is_finished(Normal));
    itot.receives("02 f0 80 02");
    itot.receives_fin(Normal);
    itot.delivers(&["02", "Disconnect(Ok(Orderly))"]);
}

#[test]
fn a_disconnect_request_in_class_0_counts_as_a_close() {
    let mut itot = Script::open_0();
    itot.receives("06 80 0001 0001 00 00");
    itot.ends(Release::Orderly);
    itot.sends("");
}

#[test]
fn a_non_disruptive_disconnect_follows_the_data() {
    let mut itot = Script::open_2(0);
    itot.itot.send(&[1]).unwrap();
    itot.itot.disconnect();
    assert_eq!(itot.itot.can_send(), Err(Refusal::Closed));
    itot.sends(&format!("04 f0 bbbb 80 01, {OUR_ORDERLY}"));
    assert_eq!(itot.event(), None);
    itot.receives("05 c0 aaaa bbbb");
    itot.ends(Release::Orderly);
}

#[test]
fn it_is_confirmed_only_when_the_user_has_had_all() {
    let mut itot = Script::open_2(0);
    itot.receives("04 f0 aaaa 80 01");
    itot.receives(THEIR_ORDERLY);
    itot.waits(1000);
    assert_eq!(itot.event(), Some(Event::Data(Tsdu::Normal(vec![1]))));
    itot.itot.send(&[2]).unwrap();
    itot.itot.delay_release(true);
    itot.delivers(&[]);
    itot.sends("04 f0 bbbb 80 02");
    itot.itot.delay_release(false);
    itot.delivers(&[]);
    itot.sends(OUR_CONFIRM);
    itot.receives_fin(Normal);
    itot.ends(Release::Orderly);
}

#[test]
fn a_disruptive_disconnect_drops_all_but_the_packet_under_way() {
    let mut itot = Script::open_2(0);
    itot.itot.send(&[0; 200_000]).unwrap();
    itot.itot.written(Normal, 65_535 + 65_533);
    itot.itot.abort();
    let rest = bytes("0000  0300000b 06 80 bbbb aaaa 80");
    assert_eq!(itot.take_output(Normal), rest);
    assert_eq!(itot.itot.is_flushed(Normal), Err(Refusal::Closed));
    itot.receives("04 f0 aaaa 80 01");
    itot.receives("05 c0 aaaa bbbb");
    itot.ends(Release::Disruptive);
}

#[test]
fn a_disruptive_disconnect_is_confirmed_at_once() {
    let mut itot = Script::open_2(0);
    itot.itot.send(&[1]).unwrap();
    itot.receives("04 f0 aaaa 80 02");
    itot.receives("06 80 aaaa bbbb 80");
    itot.sends(OUR_CONFIRM);
    itot.delivers(&["02", "Disconnect(Ok(Disruptive))"]);
}

#[test]
fn an_abort_in_class_0_is_a_reset() {
    let mut itot = Script::open_0();
    itot.itot.abort();
    itot.ends(Release::Disruptive);
    assert!(!itot.itot.is_finished(Normal));
}

#[test]
fn disconnect_requests_that_cross_confirm_each_other() {
    let mut itot = Script::open_2(0);
    itot.itot.disconnect();
    itot.sends(OUR_ORDERLY);
    itot.receives(THEIR_ORDERLY);
    itot.sends("");
    itot.receives_fin(Normal);
    itot.ends(Release::Orderly);
}

#[test]
fn another_reason_is_a_failure() {
    let mut itot = Script::open_2(0);
    itot.receives("06 80 aaaa bbbb 85");
    itot.sends(OUR_CONFIRM);
    itot.fails(Failure::Disconnected(Reason::PROTOCOL_ERROR));
}

#[test]
fn a_close_does_not_release_class_2_and_a_reset_releases_neither() {
    let mut itot = Script::open_2(0);
    itot.receives_fin(Normal);
    itot.fails(Failure::Closed("a disconnect request"));

    let mut itot = Script::open_0();
    itot.itot.input_ended(Normal, false);
    itot.fails(Failure::Network);

    // A write can take the reset, and leave the read an end-of-file.
    let mut itot = Script::open_0();
    itot.itot.output_failed(Normal);
    itot.receives_fin(Normal);
    itot.fails(Failure::Network);
}

#[test]
fn an_end_in_the_middle_of_a_tsdu_is_an_error_and_delivers_none_of_it() {
    let cut = ["01", "Disconnect(Err(Truncated))"];
    for scrap in ["03000008 02f000 02", "03000009 02f080 02", "03"] {
        let mut itot = Script::open_0();
        itot.receives("02 f0 80 01");
        itot.offer(Normal, &bytes(scrap));
        itot.receives_fin(Normal);
        itot.delivers(&cut);
    }
    for request in [THEIR_ORDERLY, "06 80 aaaa bbbb 80"] {
        let mut itot = Script::open_2(0);
        itot.receives("04 f0 aaaa 80 01");
        itot.receives("04 f0 aaaa 00 02");
        itot.receives(request);
        itot.take_output(Normal);
        itot.receives_fin(Normal);
        itot.delivers(&cut);
    }
}

#[test]
fn a_disconnect_waits_for_a_peer_that_is_slow_but_not_for_one_that_is_silent() {
    let mut itot = Script::open_2(0);
    itot.itot.disconnect();
    itot.waits(1000);
    itot.sends(OUR_ORDERLY);
    for _ in 0..3 {
        itot.waits(599);
        itot.receives("04 f0 aaaa 80 01");
        itot.delivers(&["01"]);
    }
    itot.waits(599);
    itot.itot.receive_with(Normal, |_| 0);
    itot.waits(1);
    itot.fails(Failure::TimedOut("a disconnect confirm"));
    assert!(itot.itot.is_finished(Normal), "a reset would drop data");
}

#[test]
fn class_0_is_not_released_until_the_peer_has_closed() {
    let mut itot = Script::open_0();
    itot.itot.disconnect();
    itot.waits(600);
    itot.fails(Failure::TimedOut("the peer to close"));
}

#[test]
fn a_reset_after_the_peers_disconnect_is_a_failure_if_it_had_data_to_read() {
    for outcome in [Ok(Release::Orderly), Err(Failure::Network)] {
        let mut itot = Script::open_2(0);
        itot.receives(THEIR_ORDERLY);
        if outcome.is_err() {
            itot.itot.send(&[1]).unwrap();
        }
        itot.delivers(&[]);
        itot.take_output(Normal);
        itot.itot.input_ended(Normal, false);
        assert_eq!(itot.event(), Some(Event::Disconnect(outcome)));
    }
}

#[test]
fn a_peer_that_leaves_without_its_acknowledgement_or_its_fin_is_not_awaited_for_ever() {
    let mut itot = Script::open_2(0x21);
    itot.itot.send_expedited(&[1]).unwrap();
    itot.take_output(Normal);
    itot.receives(THEIR_ORDERLY);
    itot.waits(30);
    itot.sends(OUR_CONFIRM);
    itot.waits(30);
    itot.ends(Release::Orderly);
}
