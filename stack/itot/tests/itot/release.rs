//! The ways in which a connection ends.

use ipxstack_itot::{Event, Failure, Reason, Release, RequestError, Tsdu};

use crate::script::{Normal, Script, bytes};

const THEIR_ORDERLY: &str = "09 80 aaaa bbbb 80 e00180";
const OUR_ORDERLY: &str = "09 80 bbbb aaaa 80 e00180";
const OUR_CONFIRM: &str = "05 c0 bbbb aaaa";

#[test]
fn class_0_is_released_by_closing_tcp() {
    let mut script = Script::open_class_0();
    script.connection.send(&[1]).unwrap();
    script.connection.disconnect();
    script.waits(0);
    assert!(!script.connection.is_finished(Normal));
    script.sends("02 f0 80 01");
    assert!(script.connection.is_finished(Normal));
    script.receives("02 f0 80 02");
    script.receives_fin(Normal);
    script.delivers(&["02", "Disconnect(Ok(Orderly))"]);
}

#[test]
fn a_disconnect_request_in_class_0_counts_as_a_close() {
    let mut script = Script::open_class_0();
    script.receives("06 80 0001 0001 00 00");
    script.ends(Release::Orderly);
    script.sends("");
}

#[test]
fn a_non_disruptive_disconnect_follows_the_data() {
    let mut script = Script::open_class_2(0);
    script.connection.send(&[1]).unwrap();
    script.connection.disconnect();
    assert_eq!(script.connection.can_send(), Err(RequestError::Closed));
    script.sends(&format!("04 f0 bbbb 80 01, {OUR_ORDERLY}"));
    assert_eq!(script.event(), None);
    script.receives("05 c0 aaaa bbbb");
    script.ends(Release::Orderly);
}

#[test]
fn a_disconnect_is_confirmed_only_after_the_user_has_read_everything() {
    let mut script = Script::open_class_2(0);
    script.receives("04 f0 aaaa 80 01");
    script.receives(THEIR_ORDERLY);
    script.waits(1000);
    assert_eq!(script.event(), Some(Event::Data(Tsdu::Normal(vec![1]))));
    script.connection.send(&[2]).unwrap();
    script.connection.delay_release(true);
    script.delivers(&[]);
    script.sends("04 f0 bbbb 80 02");
    script.connection.delay_release(false);
    script.delivers(&[]);
    script.sends(OUR_CONFIRM);
    script.receives_fin(Normal);
    script.ends(Release::Orderly);
}

#[test]
fn a_disruptive_disconnect_drops_all_but_a_partly_written_packet() {
    let mut script = Script::open_class_2(0);
    script.connection.send(&[0; 200_000]).unwrap();
    script.connection.written(Normal, 65_535 + 65_533);
    script.connection.abort();
    let rest = bytes("0000  0300000b 06 80 bbbb aaaa 80");
    assert_eq!(script.take_output(Normal), rest);
    assert_eq!(
        script.connection.is_flushed(Normal),
        Err(RequestError::Closed)
    );
    script.receives("04 f0 aaaa 80 01");
    script.receives("05 c0 aaaa bbbb");
    script.ends(Release::Disruptive);
}

#[test]
fn a_disruptive_disconnect_is_confirmed_at_once() {
    let mut script = Script::open_class_2(0);
    script.connection.send(&[1]).unwrap();
    script.receives("04 f0 aaaa 80 02");
    script.receives("06 80 aaaa bbbb 80");
    script.sends(OUR_CONFIRM);
    script.delivers(&["02", "Disconnect(Ok(Disruptive))"]);
}

#[test]
fn an_abort_in_class_0_is_a_reset() {
    let mut script = Script::open_class_0();
    script.connection.abort();
    script.ends(Release::Disruptive);
    assert!(!script.connection.is_finished(Normal));
}

#[test]
fn disconnect_requests_that_cross_confirm_each_other() {
    let mut script = Script::open_class_2(0);
    script.connection.disconnect();
    script.sends(OUR_ORDERLY);
    script.receives(THEIR_ORDERLY);
    script.sends("");
    script.receives_fin(Normal);
    script.ends(Release::Orderly);
}

#[test]
fn a_disconnect_with_an_abnormal_reason_is_a_failure() {
    let mut script = Script::open_class_2(0);
    script.receives("06 80 aaaa bbbb 85");
    script.sends(OUR_CONFIRM);
    script.fails(Failure::Disconnected(Reason::PROTOCOL_ERROR));
}

#[test]
fn a_close_does_not_release_class_2_and_a_reset_releases_neither() {
    let mut script = Script::open_class_2(0);
    script.receives_fin(Normal);
    script.fails(Failure::Closed("a disconnect request"));

    let mut script = Script::open_class_0();
    script.connection.input_ended(Normal, false);
    script.fails(Failure::Network);

    // A write can take the reset, and leave the read an end-of-file.
    let mut script = Script::open_class_0();
    script.connection.output_failed(Normal);
    script.receives_fin(Normal);
    script.fails(Failure::Network);
}

#[test]
fn an_end_in_the_middle_of_a_tsdu_is_an_error_and_delivers_none_of_it() {
    let cut = ["01", "Disconnect(Err(Truncated))"];
    for fragment in ["03000008 02f000 02", "03000009 02f080 02", "03"] {
        let mut script = Script::open_class_0();
        script.receives("02 f0 80 01");
        script.offer(Normal, &bytes(fragment));
        script.receives_fin(Normal);
        script.delivers(&cut);
    }
    for request in [THEIR_ORDERLY, "06 80 aaaa bbbb 80"] {
        let mut script = Script::open_class_2(0);
        script.receives("04 f0 aaaa 80 01");
        script.receives("04 f0 aaaa 00 02");
        script.receives(request);
        script.take_output(Normal);
        script.receives_fin(Normal);
        script.delivers(&cut);
    }
}

#[test]
fn a_disconnect_waits_for_a_peer_that_is_slow_but_not_for_one_that_is_silent() {
    let mut script = Script::open_class_2(0);
    script.connection.disconnect();
    script.waits(1000);
    script.sends(OUR_ORDERLY);
    for _ in 0..3 {
        script.waits(599);
        script.receives("04 f0 aaaa 80 01");
        script.delivers(&["01"]);
    }
    script.waits(599);
    script.connection.receive_with(Normal, |_| 0);
    script.waits(1);
    script.fails(Failure::TimedOut("a disconnect confirm"));
    assert!(
        script.connection.is_finished(Normal),
        "a reset would drop data"
    );
}

#[test]
fn class_0_is_not_released_until_the_peer_has_closed() {
    let mut script = Script::open_class_0();
    script.connection.disconnect();
    script.waits(600);
    script.fails(Failure::TimedOut("the peer to close"));
}

#[test]
fn a_reset_after_the_peers_disconnect_is_a_failure_if_it_had_data_to_read() {
    for outcome in [Ok(Release::Orderly), Err(Failure::Network)] {
        let mut script = Script::open_class_2(0);
        script.receives(THEIR_ORDERLY);
        if outcome.is_err() {
            script.connection.send(&[1]).unwrap();
        }
        script.delivers(&[]);
        script.take_output(Normal);
        script.connection.input_ended(Normal, false);
        assert_eq!(script.event(), Some(Event::Disconnect(outcome)));
    }
}

#[test]
fn a_peer_that_leaves_without_its_acknowledgement_or_its_fin_is_not_awaited_for_ever() {
    let mut script = Script::open_class_2(0x21);
    script.connection.send_expedited(&[1]).unwrap();
    script.take_output(Normal);
    script.receives(THEIR_ORDERLY);
    script.waits(30);
    script.sends(OUR_CONFIRM);
    script.waits(30);
    script.ends(Release::Orderly);
}
