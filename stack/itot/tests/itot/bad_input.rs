//! What a broken peer sends.

use ipxstack_itot::wire::ParseError;
use ipxstack_itot::{Failure, Reason};

use crate::script::{Normal, Script, bytes, changed, permissive};

#[test]
fn a_bad_tpkt_resets_the_connection_without_a_reply() {
    for (stream, error) in [
        ("47", ParseError::Version(0x47)),
        ("02 00 0007 02f080", ParseError::Version(2)),
        ("03 00 0000", ParseError::Length(0)),
        ("03 00 0006", ParseError::Length(6)),
    ] {
        for mut script in [Script::listener(permissive()), Script::open_class_0()] {
            script.offer(Normal, &bytes(stream));
            script.fails(Failure::Malformed(error));
            assert!(!script.connection.is_finished(Normal));
        }
    }
}

#[test]
fn a_bad_first_tpdu_is_rejected() {
    let early = Failure::Unexpected("data before a connect request");
    for (tpdu, cause, failure) in [
        ("02 f0 80 01", 0, early),
        ("07 e0 0000 bbbb 00", 0, ParseError::Overrun.into()),
        ("04 e0 0000 bb", 0, ParseError::Truncated.into()),
        ("00 e0 00", 0, ParseError::Truncated.into()),
        ("09 e0 0000 bbbb 00 c20501", 0, ParseError::Truncated.into()),
        ("07 e0 0000 bbbb 00 c2", 0, ParseError::Truncated.into()),
        (
            "09 e0 0000 bbbb 00 c00106",
            3,
            ParseError::Parameter(0xc0).into(),
        ),
        (
            "09 e0 0000 bbbb 00 f00100",
            3,
            ParseError::Parameter(0xf0).into(),
        ),
        ("02 30 00", 2, ParseError::Type(0x30).into()),
    ] {
        let mut script = Script::listener(permissive());
        script.receives(tpdu);
        script.sends(&format!("04 70 0000 {cause:02x}"));
        script.fails(failure);
    }
}

#[test]
fn class_0_has_no_credit_and_no_numbers() {
    let mut script = Script::listener(permissive());
    script.receives("06 e1 0000 bbbb 00");
    script.sends("06 80 bbbb 0000 85");
    script.fails(Failure::Declined(Reason::PROTOCOL_ERROR));

    let mut script = Script::open_class_0();
    script.receives("02 f0 81 01");
    script.sends("04 70 bbbb 00");
    script.fails(Failure::Unexpected("a TPDU number in class 0"));
}

#[test]
fn a_protocol_error_in_class_2_disconnects() {
    let too_long = format!("04 10 aaaa 80 {}", "00".repeat(17));
    for (options, tpdu) in [
        (0, "04 f0 aaab 80 01"),
        (0, "02 f0 80 01"),
        (0, "04 10 aaaa 80 01"),
        (0, "06 e0 0000 bbbb 21"),
        (0, "05 c0 aaaa bbbb"),
        (0, "04 61 aaaa 00"),
        (1, "04 20 aaaa 00"),
        (1, "04 10 aaaa 80"),
        (1, "04 10 aaaa 00 01"),
        (1, &too_long),
    ] {
        let mut script = Script::open_class_2(options);
        script.receives(tpdu);
        script.sends("06 80 bbbb aaaa 85");
        assert!(
            matches!(script.connection.outcome(), Some(Err(_))),
            "{tpdu}"
        );
    }
}

#[test]
fn a_tsdu_over_the_limit_ends_the_connection() {
    let options = changed(permissive(), |it| it.max_tsdu = 2);
    let mut script = Script::accepting(options, "06 e0 0000 bbbb 00").opened();
    for tpdu in ["02 f0 80 0102", "02 f0 00 0304", "02 f0 00 05"] {
        script.receives(tpdu);
    }
    script.sends("04 70 bbbb 00");
    script.delivers(&["0102", "Disconnect(Err(TooLong(2)))"]);
}

#[test]
fn an_error_tpdu_that_tcp_does_not_accept_times_out() {
    let mut script = Script::open_class_0();
    script.receives("02 f0 81 01");
    assert_eq!(script.event(), None);
    script.waits(5);
    assert!(script.connection.outcome().is_some() && !script.connection.is_finished(Normal));
}
