//! Tests of the ways in which a connection ends. A *non-disruptive* disconnect, or orderly release,
//! first delivers all data. A *disruptive* one, or abort, drops it. The *user* is the application,
//! and a TSDU is one of its messages. The argument of `open_class_2` is the agreed option bits.

use ipxstack_itot::{Event, Failure, Reason, Release, RequestError, Tsdu};

use crate::script::{Normal, Script};
use crate::tpdus::{
    ACKNOWLEDGED, EXPEDITED, NORMAL, OURS, PEER, PROTOCOL_ERROR, UNSPECIFIED, bytes, class_0_data,
    class_0_partial_data, disconnect_confirm, disconnect_request, non_disruptive_disconnect,
    normal_data, partial_data, tpkt,
};

#[test]
fn class_0_is_released_by_closing_tcp() {
    let mut script = Script::open_class_0();
    script.connection.send(&[1]).unwrap();
    script.connection.disconnect();
    script.waits(0);
    assert!(!script.connection.should_send_fin(Normal));
    script.sends(&class_0_data("01"));
    assert!(script.connection.should_send_fin(Normal));
    script.receives(&class_0_data("02"));
    script.receives_fin(Normal);
    script.delivers(&["02", "Disconnect(Ok(Orderly))"]);
}

#[test]
fn a_disconnect_request_in_class_0_counts_as_a_close() {
    let mut script = Script::open_class_0();
    // As python-snap7 (a client for Siemens controllers) sends it: with 1 in place of both ends'
    // connection numbers, and a stray octet.
    script.receives(&(disconnect_request(1, 1, UNSPECIFIED) + "00"));
    script.ends(Release::Orderly);
    script.sends("");
}

#[test]
fn a_non_disruptive_disconnect_follows_the_data() {
    let mut script = Script::open_class_2(0);
    script.connection.send(&[1]).unwrap();
    script.connection.disconnect();
    assert_eq!(script.connection.can_send(), Err(RequestError::Closed));
    script.sends(
        &[
            normal_data(PEER, "01"),
            non_disruptive_disconnect(PEER, OURS),
        ]
        .join(","),
    );
    assert_eq!(script.event(), None);
    script.receives(&disconnect_confirm(OURS, PEER));
    script.ends(Release::Orderly);
}

#[test]
fn a_disconnect_is_confirmed_only_after_the_user_has_read_everything() {
    let mut script = Script::open_class_2(0);
    script.receives(&normal_data(OURS, "01"));
    script.receives(&non_disruptive_disconnect(OURS, PEER));
    script.waits(1000);
    assert_eq!(script.event(), Some(Event::Data(Tsdu::Normal(vec![1]))));
    script.connection.send(&[2]).unwrap();
    // While the user delays the release, finding nothing left to read does not confirm it.
    script.connection.delay_release(true);
    script.delivers(&[]);
    script.sends(&normal_data(PEER, "02"));
    script.connection.delay_release(false);
    script.delivers(&[]);
    script.sends(&disconnect_confirm(PEER, OURS));
    script.receives_fin(Normal);
    script.ends(Release::Orderly);
}

#[test]
fn a_disruptive_disconnect_drops_all_but_a_partly_written_packet() {
    let mut script = Script::open_class_2(0);
    script.connection.send(&[0; 200_000]).unwrap();
    // TCP has taken one packet of the maximum length, and all but two octets of the next.
    script.connection.written(Normal, 65_535 + 65_533);
    script.connection.abort();
    let rest = [
        vec![0; 2],
        tpkt(&bytes(&disconnect_request(PEER, OURS, NORMAL))),
    ]
    .concat();
    assert_eq!(script.take_output(Normal), rest);
    assert_eq!(
        script.connection.is_flushed(Normal),
        Err(RequestError::Closed)
    );
    // Data that arrives after the abort is not delivered.
    script.receives(&normal_data(OURS, "01"));
    script.receives(&disconnect_confirm(OURS, PEER));
    script.ends(Release::Disruptive);
}

#[test]
fn a_disruptive_disconnect_is_confirmed_at_once() {
    let mut script = Script::open_class_2(0);
    script.connection.send(&[1]).unwrap();
    script.receives(&normal_data(OURS, "02"));
    script.receives(&disconnect_request(OURS, PEER, NORMAL));
    script.sends(&disconnect_confirm(PEER, OURS));
    script.delivers(&["02", "Disconnect(Ok(Disruptive))"]);
}

#[test]
fn an_abort_in_class_0_is_a_reset() {
    let mut script = Script::open_class_0();
    script.connection.abort();
    script.ends(Release::Disruptive);
    assert!(!script.connection.should_send_fin(Normal));
}

#[test]
fn disconnect_requests_that_cross_confirm_each_other() {
    let mut script = Script::open_class_2(0);
    script.connection.disconnect();
    script.sends(&non_disruptive_disconnect(PEER, OURS));
    script.receives(&non_disruptive_disconnect(OURS, PEER));
    script.sends("");
    script.receives_fin(Normal);
    script.ends(Release::Orderly);
}

#[test]
fn a_disconnect_with_an_abnormal_reason_is_a_failure() {
    let mut script = Script::open_class_2(0);
    script.receives(&disconnect_request(OURS, PEER, PROTOCOL_ERROR));
    script.sends(&disconnect_confirm(PEER, OURS));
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

    // A write may consume the reset's error, so that the next read sees a plain end-of-file.
    let mut script = Script::open_class_0();
    script.connection.output_failed(Normal);
    script.receives_fin(Normal);
    script.fails(Failure::Network);
}

#[test]
fn an_end_in_the_middle_of_a_tsdu_is_an_error_and_delivers_none_of_it() {
    let cut = ["01", "Disconnect(Err(Truncated))"];
    let (unfinished, whole) = (
        tpkt(&bytes(&class_0_partial_data("02"))),
        tpkt(&bytes(&class_0_data("0203"))),
    );
    for fragment in [&unfinished, &whole[..whole.len() - 1], &whole[..1]] {
        let mut script = Script::open_class_0();
        script.receives(&class_0_data("01"));
        script.offer(Normal, fragment);
        script.receives_fin(Normal);
        script.delivers(&cut);
    }
    for request in [
        &non_disruptive_disconnect(OURS, PEER),
        &disconnect_request(OURS, PEER, NORMAL),
    ] {
        let mut script = Script::open_class_2(0);
        script.receives(&normal_data(OURS, "01"));
        script.receives(&partial_data(OURS, "02"));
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
    script.sends(&non_disruptive_disconnect(PEER, OURS));
    // Each packet from the peer restarts the release timeout of 600 s.
    for _ in 0..3 {
        script.waits(599);
        script.receives(&normal_data(OURS, "01"));
        script.delivers(&["01"]);
    }
    script.waits(599);
    // A read that returns no bytes does not restart it.
    script.connection.receive_with(Normal, |_| 0);
    script.waits(1);
    script.fails(Failure::TimedOut("a disconnect confirm"));
    assert!(
        script.connection.should_send_fin(Normal),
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
        script.receives(&non_disruptive_disconnect(OURS, PEER));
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
    let mut script = Script::open_class_2(EXPEDITED | ACKNOWLEDGED);
    script.connection.send_expedited(&[1]).unwrap();
    script.take_output(Normal);
    script.receives(&non_disruptive_disconnect(OURS, PEER));
    script.waits(30);
    script.sends(&disconnect_confirm(PEER, OURS));
    script.waits(30);
    script.ends(Release::Orderly);
}
