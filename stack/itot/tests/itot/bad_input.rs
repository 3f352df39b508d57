//! What a broken peer sends.

use ipxstack_itot::wire::Fault;
use ipxstack_itot::{Failure, Reason};

use crate::script::{Normal, Script, agreeable, bytes, changed};

#[test]
fn a_bad_tpkt_ends_the_connection_without_a_word() {
    for (stream, fault) in [
        ("47", Fault::Version(0x47)),
        ("02 00 0007 02f080", Fault::Version(2)),
        ("03 00 0000", Fault::Length(0)),
        ("03 00 0006", Fault::Length(6)),
    ] {
        for mut itot in [Script::listener(agreeable()), Script::open_0()] {
            itot.offer(Normal, &bytes(stream));
            itot.fails(Failure::Malformed(fault));
            assert!(!itot.itot.is_finished(Normal));
        }
    }
}

#[test]
fn a_bad_first_tpdu_is_rejected() {
    let early = Failure::Unexpected("data before a connect request");
    for (tpdu, cause, failure) in [
        ("02 f0 80 01", 0, early),
        ("07 e0 0000 bbbb 00", 0, Fault::Overrun.into()),
        ("04 e0 0000 bb", 0, Fault::Truncated.into()),
        ("00 e0 00", 0, Fault::Truncated.into()),
        ("09 e0 0000 bbbb 00 c20501", 0, Fault::Truncated.into()),
        ("07 e0 0000 bbbb 00 c2", 0, Fault::Truncated.into()),
        (
            "09 e0 0000 bbbb 00 c00106",
            3,
            Fault::Parameter(0xc0).into(),
        ),
        (
            "09 e0 0000 bbbb 00 f00100",
            3,
            Fault::Parameter(0xf0).into(),
        ),
        ("02 30 00", 2, Fault::Type(0x30).into()),
    ] {
        let mut itot = Script::listener(agreeable());
        itot.receives(tpdu);
        itot.sends(&format!("04 70 0000 {cause:02x}"));
        itot.fails(failure);
    }
}

#[test]
fn class_0_has_no_credit_and_no_numbers() {
    let mut itot = Script::listener(agreeable());
    itot.receives("06 e1 0000 bbbb 00");
    itot.sends("06 80 bbbb 0000 85");
    itot.fails(Failure::Declined(Reason::PROTOCOL_ERROR));

    let mut itot = Script::open_0();
    itot.receives("02 f0 81 01");
    itot.sends("04 70 bbbb 00");
    itot.fails(Failure::Unexpected("a TPDU number in class 0"));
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
        let mut itot = Script::open_2(options);
        itot.receives(tpdu);
        itot.sends("06 80 bbbb aaaa 85");
        assert!(matches!(itot.itot.outcome(), Some(Err(_))), "{tpdu}");
    }
}

#[test]
fn a_tsdu_over_the_limit_ends_the_connection() {
    let options = changed(agreeable(), |it| it.max_tsdu = 2);
    let mut itot = Script::accepting(options, "06 e0 0000 bbbb 00").opened();
    for tpdu in ["02 f0 80 0102", "02 f0 00 0304", "02 f0 00 05"] {
        itot.receives(tpdu);
    }
    itot.sends("04 70 bbbb 00");
    itot.delivers(&["0102", "Disconnect(Err(TooLong(2)))"]);
}

#[test]
fn a_last_word_that_tcp_will_not_take_is_given_up() {
    let mut itot = Script::open_0();
    itot.receives("02 f0 81 01");
    assert_eq!(itot.event(), None);
    itot.waits(5);
    assert!(itot.itot.outcome().is_some() && !itot.itot.is_finished(Normal));
}
