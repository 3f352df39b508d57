//! Tests with a peer that sends malformed or forbidden packets. A TPDU is one packet of ISO
//! transport, and a TPKT is the header that gives its length in the TCP stream. `tpdus.rs` builds
//! the valid packets, and explains the other abbreviations.

use ipxstack_itot::wire::ParseError;
use ipxstack_itot::{Failure, Reason};

use crate::script::{Normal, Script, changed, permissive};
use crate::tpdus::{
    CLASS_0, CLASS_2, EXPEDITED, INVALID_PARAMETER_VALUE, INVALID_TPDU_TYPE, NO_CAUSE, OURS, PEER,
    PROTOCOL_ERROR, bytes, class_0_data, class_0_partial_data, connect_request,
    connect_request_with_credit, disconnect_confirm, disconnect_request, error_tpdu, expedited_ack,
    expedited_data, normal_data,
};

/// A data TPDU of class 0 with the number 1, although class 0 allows only 0. The octets are the
/// header length, the type, the end mark (0x80) plus the number, and one octet of data.
const NUMBERED_DATA: &str = "02 f0 81 01";

#[test]
fn a_bad_tpkt_resets_the_connection_without_a_reply() {
    // A TPKT has the version (3), a reserved octet, and a total length of at least 7. 0x47 is the
    // "G" of an HTTP request.
    for (stream, error) in [
        ("47", ParseError::Version(0x47)),
        ("02 00 0007 02f080", ParseError::Version(2)),
        ("03 00 0000", ParseError::Length(0)),
        ("03 00 0006", ParseError::Length(6)),
    ] {
        for mut script in [Script::listener(permissive()), Script::open_class_0()] {
            script.offer(Normal, &bytes(stream));
            script.fails(Failure::Malformed(error));
            assert!(!script.connection.should_send_fin(Normal));
        }
    }
}

#[test]
fn a_bad_first_tpdu_is_rejected() {
    let early = Failure::Unexpected("data before a connect request");
    for (tpdu, cause, failure) in [
        (&*class_0_data("01"), NO_CAUSE, early),
        // A connect request has a header length, the type (e0), two connection numbers, the class,
        // and parameters (code, length, value). Here the header length is one too high.
        ("07 e0 0000 bbbb 00", NO_CAUSE, ParseError::Overrun.into()),
        // These two headers end before the class.
        ("04 e0 0000 bb", NO_CAUSE, ParseError::Truncated.into()),
        ("00 e0 00", NO_CAUSE, ParseError::Truncated.into()),
        // Parameter c2 claims five octets, and has one.
        (
            "09 e0 0000 bbbb 00 c20501",
            NO_CAUSE,
            ParseError::Truncated.into(),
        ),
        // Parameter c2 has no length.
        (
            "07 e0 0000 bbbb 00 c2",
            NO_CAUSE,
            ParseError::Truncated.into(),
        ),
        // A TPDU size of 2^6 octets, which is below the minimum of 128.
        (
            "09 e0 0000 bbbb 00 c00106",
            INVALID_PARAMETER_VALUE,
            ParseError::Parameter(0xc0).into(),
        ),
        // A preferred TPDU size of 0.
        (
            "09 e0 0000 bbbb 00 f00100",
            INVALID_PARAMETER_VALUE,
            ParseError::Parameter(0xf0).into(),
        ),
        // No TPDU has the type 30.
        ("02 30 00", INVALID_TPDU_TYPE, ParseError::Type(0x30).into()),
    ] {
        let mut script = Script::listener(permissive());
        script.receives(tpdu);
        script.sends(&error_tpdu(0, cause));
        script.fails(failure);
    }
}

/// Credit is the window of ISO 8073's own flow control.
#[test]
fn class_0_has_no_credit_and_no_numbers() {
    let mut script = Script::listener(permissive());
    script.receives(&connect_request_with_credit(1, PEER, CLASS_0, &[]));
    script.sends(&disconnect_request(PEER, 0, PROTOCOL_ERROR));
    script.fails(Failure::Declined(Reason::PROTOCOL_ERROR));

    let mut script = Script::open_class_0();
    script.receives(NUMBERED_DATA);
    script.sends(&error_tpdu(PEER, NO_CAUSE));
    script.fails(Failure::Unexpected("a TPDU number in class 0"));
}

#[test]
fn a_protocol_error_in_class_2_disconnects() {
    let too_long = expedited_data(OURS, 0, &"00".repeat(17));
    // Each row has the agreed option bits, and a TPDU that is forbidden with them.
    for (options, tpdu) in [
        (0, &*normal_data(OURS + 1, "01")),
        (0, &class_0_data("01")),
        (0, &expedited_data(OURS, 0, "01")),
        (0, &connect_request(PEER, CLASS_2, &[])),
        (0, &disconnect_confirm(OURS, PEER)),
        // An acknowledgement of normal data (AK), which only ISO 8073's own flow control uses.
        (0, "04 61 aaaa 00"),
        (EXPEDITED, &expedited_ack(OURS, 0)),
        (EXPEDITED, &expedited_data(OURS, 0, "")),
        // Expedited data without the end-of-message mark (0x80 in the fifth octet).
        (EXPEDITED, "04 10 aaaa 00 01"),
        (EXPEDITED, &too_long),
    ] {
        let mut script = Script::open_class_2(options);
        script.receives(tpdu);
        script.sends(&disconnect_request(PEER, OURS, PROTOCOL_ERROR));
        assert!(
            matches!(script.connection.outcome(), Some(Err(_))),
            "{tpdu}"
        );
    }
}

#[test]
fn a_tsdu_over_the_limit_ends_the_connection() {
    let options = changed(permissive(), |it| it.max_tsdu = 2);
    let mut script = Script::accepting(options, &connect_request(PEER, CLASS_0, &[])).opened();
    for tpdu in [
        &class_0_data("0102"),
        &class_0_partial_data("0304"),
        &class_0_partial_data("05"),
    ] {
        script.receives(tpdu);
    }
    script.sends(&error_tpdu(PEER, NO_CAUSE));
    script.delivers(&["0102", "Disconnect(Err(TooLong(2)))"]);
}

#[test]
fn an_error_tpdu_that_tcp_does_not_accept_times_out() {
    let mut script = Script::open_class_0();
    script.receives(NUMBERED_DATA);
    assert_eq!(script.event(), None);
    // TCP gets 5 s to take the error TPDU.
    script.waits(5);
    assert!(script.connection.outcome().is_some() && !script.connection.should_send_fin(Normal));
}
