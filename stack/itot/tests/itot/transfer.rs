//! Tests of normal data: segmentation, reassembly and flow control. A TSDU is one message of the
//! user (the application). It is split into TPDUs, and a four-octet TPKT header gives the length of
//! each in the TCP stream.

use ipxstack_itot::{Event, RequestError, Tsdu};

use crate::script::{Normal, Script, permissive};
use crate::tpdus::{
    ACKNOWLEDGED, CLASS_0, CLASS_2, EXPEDITED, OURS, PEER, bytes, class_0_data,
    class_0_partial_data, connect_request, expedited_ack, normal_data, partial_data, tpdu_size,
    tpkt,
};

#[test]
fn a_tsdu_is_segmented_to_the_tpdu_size_including_the_header() {
    // Of 128 octets, the header takes 3 in class 0, and 5 in class 2.
    for (class, room) in [(CLASS_0, 125), (CLASS_2, 123)] {
        let segments = |data: &str| match class {
            CLASS_0 => (class_0_partial_data(data), class_0_data(data)),
            _ => (partial_data(PEER, data), normal_data(PEER, data)),
        };
        let request = connect_request(PEER, class, &[&tpdu_size(128)]);
        let mut script = Script::accepting(permissive(), &request).opened();
        let (full_partial, full_last) = segments(&"07".repeat(room));
        let (_, short_last) = segments("07");
        script.connection.send(&vec![7; room]).unwrap();
        script.sends(&full_last);
        script.connection.send(&vec![7; room + 1]).unwrap();
        script.sends(&[full_partial, short_last].join(","));
    }
}

#[test]
fn the_default_size_fills_a_tpkt() {
    let mut script = Script::open_class_0();
    // The longest TPKT has 65,535 octets, of which 7 are headers. Send one octet more than fits.
    script.connection.send(&[0; 65_529]).unwrap();
    let output = script.take_output(Normal);
    let first = class_0_partial_data(&"00".repeat(65_528));
    assert!(output[..65_535] == tpkt(&bytes(&first)));
    assert_eq!(output[65_535..], tpkt(&bytes(&class_0_data("00"))));
}

#[test]
fn only_the_end_mark_ends_a_tsdu() {
    let mut script = Script::open_class_0();
    script.receives(&class_0_partial_data("01"));
    script.receives(&class_0_partial_data(""));
    script.delivers(&[]);
    script.receives(&class_0_data("02"));
    script.receives(&class_0_data(""));
    script.delivers(&["0102", ""]);
}

#[test]
fn packets_may_come_byte_by_byte_or_all_at_once() {
    let tpdus = [
        connect_request(PEER, CLASS_0, &[]),
        class_0_partial_data("01"),
        class_0_data("02"),
    ];
    let stream = tpdus.map(|tpdu| tpkt(&bytes(&tpdu))).concat();
    for piece in [1, 2, 5, stream.len()] {
        let mut script = Script::listener(permissive());
        let mut events = Vec::new();
        for piece in stream.chunks(piece) {
            assert_eq!(script.offer(Normal, piece), piece.len());
            while let Some(event) = script.event() {
                // This succeeds only after the first event, which is the connect request.
                let _ = script.connection.accept(1, &[]);
                events.push(event);
            }
        }
        // The first two events are `Connect` and `Confirm`.
        assert_eq!(events[2..], [Event::Data(Tsdu::Normal(vec![1, 2]))]);
    }
}

#[test]
fn the_reserved_octet_is_ignored() {
    let mut script = Script::open_class_0();
    let mut packet = tpkt(&bytes(&class_0_data("01")));
    packet[1] = 0xff;
    script.offer(Normal, &packet);
    script.delivers(&["01"]);
}

#[test]
fn an_acknowledgement_may_share_its_tpkt() {
    let mut script = Script::open_class_2(EXPEDITED | ACKNOWLEDGED);
    script.connection.send_expedited(&[1]).unwrap();
    script.take_output(Normal);
    script.receives(&(expedited_ack(OURS, 0) + &normal_data(OURS, "02")));
    script.delivers(&["02"]);
    assert_eq!(script.connection.can_send(), Ok(()));
}

#[test]
fn a_user_who_does_not_read_holds_the_sender_back() {
    for len in [0, 60_000] {
        let mut script = Script::open_class_0();
        let tsdu = tpkt(&[&bytes(&class_0_data(""))[..], &vec![0; len]].concat());
        let stream = tsdu.repeat((4 << 20) / tsdu.len());
        let taken = script.offer(Normal, &stream);
        // Of about 4 MiB, it reads only what fits its queue and its buffer, of 256 KiB each.
        assert!(taken < 600 << 10, "it took {taken} bytes");
        let delivered = std::iter::from_fn(|| script.event()).count();
        assert_eq!(delivered, taken / tsdu.len());
        assert!(script.connection.wants_input(Normal));
    }
}

#[test]
fn a_second_tsdu_is_refused_until_tcp_has_taken_the_first() {
    let mut script = Script::open_class_0();
    script.connection.send(&[1]).unwrap();
    assert_eq!(script.connection.send(&[2]), Err(RequestError::WouldBlock));
    script.sends(&class_0_data("01"));
    assert_eq!(script.connection.send(&[2]), Ok(()));
}

#[test]
fn what_tcp_takes_at_once_and_what_is_queued_make_the_same_stream() {
    let tsdu: Vec<_> = (0..=255).cycle().take(10_000).collect();
    let open = || {
        Script::accepting(
            permissive(),
            &connect_request(PEER, CLASS_2, &[&tpdu_size(128)]),
        )
        .opened()
    };
    for tsdu in [&tsdu[..], &tsdu[..300], &[]] {
        let mut queued = open();
        queued.connection.send(tsdu).unwrap();
        let expected = queued.take_output(Normal);
        // TCP takes `max` bytes at once. A packet has 9 bytes of headers, and 132 in all.
        for max in [1, 9, 131, 132, 133, 300, usize::MAX] {
            let (mut script, mut stream) = (open(), Vec::<u8>::new());
            let write = |parts: &[std::io::IoSlice]| {
                stream.extend(parts.iter().flat_map(|part| part.iter()).take(max));
                stream.len()
            };
            script.connection.send_with(tsdu, write).unwrap();
            stream.extend(script.take_output(Normal));
            assert!(stream == expected, "{max}");
        }
    }
}
